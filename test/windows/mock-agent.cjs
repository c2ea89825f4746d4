// Runs under Wine, in place of the agents of Windows: `node mock-agent.cjs pipe|cygwin|silent PATH KEY-FILE`.
// ssh2 speaks the agent protocol.
const { existsSync, readFileSync, writeFileSync } = require('node:fs');
const { createServer } = require('node:net');
const { AgentProtocol, utils } = require('C:/mock/node_modules/ssh2');

const [kind, path, keyFile] = process.argv.slice(2);
const key = utils.parseKey(readFileSync(keyFile));
const SECRET = { text: '01020304-05060708-090A0B0C-0D0E0F10', hex: '04030201080706050c0b0a09100f0e0d' };

function serve(socket) {
  const agent = new AgentProtocol(false);
  agent.on('identities', (request) => agent.getIdentitiesReply(request, [key]));
  agent.on('sign', (request, _, data) => agent.signReply(request, key.sign(data)));
  socket.pipe(agent).pipe(socket);
}

/** Cygwin echoes the secret, and then each side gives its process, user and group. */
function shakeHands(socket) {
  socket.once('data', (secret) => {
    if (secret.toString('hex') !== SECRET.hex) return socket.destroy();
    socket.write(secret);
    socket.once('data', () => {
      socket.write(Buffer.alloc(12, 1));
      serve(socket);
    });
  });
}

const server = createServer({ pipe: serve, cygwin: shakeHands, silent() {} }[kind]);
server.on('connection', (socket) => socket.on('error', () => {}));
server.listen(kind === 'pipe' ? { path } : { host: '127.0.0.1', port: 0 }, () => {
  if (kind !== 'pipe') writeFileSync(path, `!<socket >${server.address().port} s ${SECRET.text}\0`);
  console.log('listening');
});

// A signal from Linux does not reach this process, so the test ends it with a file.
setInterval(() => existsSync('stop') && process.exit(), 100);
