// A signed rebase by the stock ssh-keygen, through `keysign agent share` and through ssh-agent.
import { spawn } from 'node:child_process';
import { existsSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { REBASED, rebase } from './agent.js';
import { SSH } from './keys.js';
import { expectMatches, KEYSIGN, printHeading } from './measure.js';

const ROUNDS = 15;

/** Starts a program that listens at `name`, and gives the variable that leads ssh-keygen to it. */
async function listening(bench, name, [program, ...args], env) {
  const child = spawn(program, args, { cwd: bench.dir, env: { ...bench.env, ...env }, stdio: 'ignore' });
  bench.cleanups.push(() => child.kill());
  child.unref();
  while (!existsSync(bench.path(name)) && child.exitCode === null) await setTimeout(10);
  return { SSH_AUTH_SOCK: bench.path(name) };
}

export async function share(bench) {
  // With no private key beside it, ssh-keygen cannot sign without the socket.
  const key = bench.write('shared.pub', bench.read('ssh.pub'));
  const sshAgent = await listening(bench, 'stock.sock', ['ssh-agent', '-D', '-a', bench.path('stock.sock')]);
  bench.run({ words: ['ssh-add', '-q', 'ssh'], env: sshAgent });
  const sharing = (name, keyName, env) =>
    listening(bench, name, [KEYSIGN, 'agent', 'share', '--socket', name, '--log', `${name}.log`, keyName], env);
  const command = rebase(bench, SSH, 'share');
  const through = (env) => command(SSH.stock, { key, env }, REBASED);

  printHeading(`Signed rebase through \`agent share\`, ${REBASED} commits`, 'ssh-agent');
  const rows = [
    ['A key file', through(await sharing('file.sock', bench.path('ssh')))],
    ['A key in ssh-agent', through(await sharing('relay.sock', key, sshAgent))],
  ];
  bench.compare(through(sshAgent), rows, ROUNDS);
  for (const name of ['file.sock', 'relay.sock'])
    expectMatches(/granted: signing/g, REBASED * (ROUNDS + 1))(bench.read(`${name}.log`));
}
