// The files that a list is about: their names in it, and their digests.
import { createHash } from 'node:crypto';
import { realpathSync } from 'node:fs';
import { basename, dirname, isAbsolute, join, relative, sep } from 'node:path';
import type { Context } from '../../host/context.js';
import { cannotRead, statIfThere, streamFile } from '../../host/files/reading.js';
import { feed } from '../../host/payload.js';
import type { SumHash } from './hashes.js';

export interface Hashing {
  readonly context: Context;
  /** Told how many bytes of a file have been read. */
  progress?(file: { name: string; size: number | null }, bytes: number): void;
}

/** With every link followed. */
export function realPath(path: string): string {
  try {
    return realpathSync.native(path);
  } catch (error) {
    throw cannotRead(path, error);
  }
}

/** The name of a path below a directory, with `/` on every system; null if it is not below. */
export function nameBelow(directory: string, path: string): string | null {
  const name = relative(directory, path);
  return isAbsolute(name) || name.split(sep)[0] === '..' ? null : name.replaceAll(sep, '/');
}

/** Like `nameBelow`, with links followed in the path's directory, but not in its last part. */
export function realNameOf(directory: string, path: string): string | null {
  return nameBelow(directory, join(realPath(dirname(path)), basename(path)));
}

/**
 * The path's name below `directory` as it was written, without following links there: `new/app` stays `new/app` even if
 * `new` is a link to `old`. Null if the path does not pass through the directory, or leaves it again.
 */
export function writtenNameOf(directory: string, path: string): string | null {
  const ancestors: string[] = [];
  for (let above = dirname(path); above !== ancestors[0]; above = dirname(above)) ancestors.unshift(above);
  for (const ancestor of ancestors.filter((one) => realPath(one) === directory)) {
    const name = nameBelow(directory, join(directory, path.slice(ancestor.length)));
    if (name !== null) return name;
  }
  return null;
}

/** Reads the file once, for all the hashes. */
export async function digestsOf(
  { context, progress }: Hashing,
  { name, path }: { name: string; path: string },
  hashes: readonly SumHash[],
): Promise<{ digests: Map<SumHash, string>; size: number }> {
  const states = [...new Set(hashes)].map((hash) => [hash, createHash(hash)] as const);
  const file = { name, size: statIfThere(path)?.size || null };
  let bytes = 0;
  const counter = {
    update({ length }: Uint8Array) {
      bytes += length;
      progress?.(file, bytes);
    },
  };
  await feed(streamFile(path, name), [...states.map(([, state]) => state), counter], context.signal);
  return { digests: new Map(states.map(([hash, state]) => [hash, state.digest('hex')])), size: bytes };
}
