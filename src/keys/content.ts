// From the bytes of a key file, wherever they came from, to what they hold.
import { about, KeysignError } from '../errors.js';
import type { Context } from '../host/context.js';
import { type KeyContent, readKey, recogniseKey } from '../sources/file/content.js';
import type { Holding, KeyOrigin } from '../sources/holding.js';
import { SOURCES } from '../sources/table.js';

const KINDS_READ = 'a key file may be OpenSSH, OpenPGP, PuTTY, PKCS#12, TSS2, PEM or DER';

function naming<T>({ label }: KeyOrigin, work: Promise<T>): Promise<T> {
  return work.catch((error: unknown) => Promise.reject(about(label, error, 'copy or export the key again, whole')));
}

/** Null when the bytes are no kind of key. */
export function recogniseContent(data: Buffer, origin: KeyOrigin): Promise<KeyContent | null> {
  return naming(origin, recogniseKey(data));
}

export function readContent(context: Context, content: KeyContent, origin: KeyOrigin): Promise<Holding> {
  return naming(origin, readKey(context, content, origin, SOURCES));
}

export function noKeyIn({ label }: KeyOrigin, data: Buffer): KeysignError {
  const state = data.length === 0 ? 'is empty' : 'holds no key that keysign knows';
  return new KeysignError('malformed', `${label} ${state}`, KINDS_READ);
}

export async function openContent(context: Context, data: Buffer, origin: KeyOrigin): Promise<Holding> {
  const content = await recogniseContent(data, origin);
  if (!content) throw noKeyIn(origin, data);
  return readContent(context, content, origin);
}
