import { PassThrough, Readable } from 'node:stream';
import { setImmediate } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { AssuanClient } from '../../../src/host/assuan.js';
import { bytes, forAll, mutated, resultOrTypedError } from '../../support/property.js';

function clientOf(data, chunkSize = 7) {
  async function* chunks() {
    for (let at = 0; at < data.length; at += chunkSize) yield data.subarray(at, at + chunkSize);
  }
  return new AssuanClient(Readable.from(chunks()), () => {}, 'the peer');
}

test('data comes back as it went in, however the lines and chunks fall', () =>
  forAll([fc.array(bytes()), fc.integer({ min: 1, max: 50 })], async (parts, chunkSize) => {
    const escaped = (part) => part.toString('latin1').replace(/[%\r\n]/g, encodeURIComponent);
    const text = `# remark\nS PROGRESS\n${parts.map((part) => `D ${escaped(part)}\n`).join('')}OK done\n`;
    expect(await clientOf(Buffer.from(text, 'latin1'), chunkSize).reply()).toMatchObject({
      ok: true,
      data: Buffer.concat(parts),
    });
  }));

test('an error keeps its code, without the source', async () => {
  expect(await clientOf(Buffer.from('ERR 83886179 Operation cancelled <Pinentry>\n')).reply()).toMatchObject({
    ok: false,
    code: 99,
  });
});

test('a damaged reply is read or refused', () =>
  forAll(
    [mutated('S KEYINFO x\nINQUIRE PINENTRY_LAUNCHED 1\nD a%25b\nOK\n')],
    (data) => resultOrTypedError(() => clientOf(data).reply()),
    1000,
  ));

test('what a peer sends unasked waits in its stream, and is read whole when its turn comes', async () => {
  const stream = new PassThrough();
  const client = new AssuanClient(stream, () => {}, 'the peer');
  for (let count = 0; count < 1000; count++) stream.write(`D ${'x'.repeat(998)}\n`);
  stream.end('OK\n');
  await setImmediate();
  expect(stream.readableLength + stream.writableLength).toBeGreaterThan(900_000);
  expect((await client.reply()).data).toHaveLength(998_000);
});

test('a peer that has gone, or whose line has no end, is an error', async () => {
  const gone = new PassThrough().destroy();
  await setImmediate();
  await expect(new AssuanClient(gone, () => {}, 'the peer').reply()).rejects.toThrow('ended before it answered');
  await expect(clientOf(Buffer.from('S PROGRESS\nOK')).reply()).rejects.toThrow('ended before it answered');
  await expect(clientOf(Buffer.alloc(100_000, 'x'), 1000).reply()).rejects.toThrow('a line without end');
});
