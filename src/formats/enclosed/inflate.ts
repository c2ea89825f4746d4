// The content of an OpenPGP compressed packet: RFC 9580 sections 5.6 and 9.4.
import { createInflate, createInflateRaw, type Inflate } from 'node:zlib';
import { malformed, systemCode, unsupported } from '../../errors.js';
import { DECOMPRESSED_LIMIT, KIB, overLimit } from '../../limits.js';
import { readBzip2 } from './bzip2.js';
import { damagedCompression } from './bzip2-block.js';
import { readWith } from './input.js';

const ALGORITHM = { none: 0, zip: 1, zlib: 2, bzip2: 3 } as const;

/** Writes until the source or the compressed stream ends. Returns how many bytes it has taken. */
async function pump(source: AsyncIterable<Uint8Array>, inflater: Inflate): Promise<number> {
  let total = 0;
  for await (const chunk of source) {
    total += chunk.length;
    // Until it is done with a chunk, the source must not reuse that memory.
    await new Promise<void>((done) => {
      const finish = (): void => {
        inflater.off('close', finish);
        done();
      };
      inflater.on('close', finish).write(chunk, finish);
    });
    if (inflater.bytesWritten < total) break;
  }
  inflater.end();
  return total;
}

async function* withinLimit(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  let size = 0;
  for await (const chunk of chunks) {
    size += chunk.length;
    if (size > DECOMPRESSED_LIMIT.bytes) throw overLimit('the content', DECOMPRESSED_LIMIT);
    yield chunk;
  }
}

async function* inflate(source: AsyncIterable<Uint8Array>, inflater: Inflate): AsyncGenerator<Uint8Array> {
  // Errors surface below, from the iterator or the pump. Without a listener, a late one would crash the process.
  inflater.on('error', () => {});
  const pumped = pump(source, inflater);
  const stopped = pumped.catch((error: Error) => inflater.destroy(error));
  try {
    yield* withinLimit(inflater.iterator({ destroyOnReturn: false }));
    // zlib stops at the end of its stream, and says nothing of what follows.
    if ((await pumped) !== inflater.bytesWritten) throw malformed('data that is not signed follows the signed message');
  } catch (error) {
    throw String(systemCode(error)).startsWith('Z_') ? damagedCompression() : error;
  } finally {
    inflater.destroy();
    await stopped;
  }
}

export function decompress(algorithm: number, source: AsyncIterable<Uint8Array>): AsyncIterable<Uint8Array> {
  const options = { chunkSize: 64 * KIB };
  if (algorithm === ALGORITHM.none) return source;
  if (algorithm === ALGORITHM.zip) return inflate(source, createInflateRaw(options));
  if (algorithm === ALGORITHM.zlib) return inflate(source, createInflate(options));
  if (algorithm === ALGORITHM.bzip2) return withinLimit(readWith(source, readBzip2));
  throw unsupported(
    `the message is compressed with algorithm ${algorithm}, and keysign reads only ZIP, ZLIB and BZip2`,
  );
}
