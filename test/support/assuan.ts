// A scripted Assuan peer, for the GnuPG daemons and devices that cannot run in a test.
import { createServer } from 'node:net';
import { createInterface } from 'node:readline';

export const dataLines = (data) =>
  (data.toString('hex').match(/.{1,600}/g) ?? []).map((hex) => `D ${hex.replace(/../g, '%$&')}`);

export const sexp = (item) =>
  Array.isArray(item)
    ? Buffer.concat([Buffer.from('('), ...item.map(sexp), Buffer.from(')')])
    : Buffer.concat([Buffer.from(`${item.length}:`), Buffer.from(item)]);

/**
 * `answer(command, inquire)` returns the reply's lines; an OK follows unless the last is an ERR. Returns the commands
 * that were received.
 */
export async function assuanPeer(box, path, answer) {
  const received = [];
  const server = createServer(async (socket) => {
    const lines = createInterface({ input: socket.on('error', () => {}) })
      .on('error', () => {})
      [Symbol.asyncIterator]();
    async function inquire(keyword) {
      socket.write(`INQUIRE ${keyword}\n`);
      let text = '';
      for (let { value } = await lines.next(); value !== 'END'; { value } = await lines.next()) {
        if (!value?.startsWith('D ')) return null;
        text += value.slice(2);
      }
      return Buffer.from(unescape(text), 'latin1');
    }
    socket.write('OK Pleased to meet you\n');
    for (let next = await lines.next(); !next.done; next = await lines.next()) {
      received.push(next.value);
      const reply = (await answer(next.value, inquire)) ?? [];
      socket.write([...reply, ...(reply.at(-1)?.startsWith('ERR') ? [] : ['OK']), ''].join('\n'));
    }
  });
  await new Promise((ready) => server.listen(box.path(path), ready));
  box.onClose(() => void server.close());
  return received;
}
