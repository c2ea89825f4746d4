// The files that a list is about: their names in it, and their digests.
import { createHash } from 'node:crypto';
import { realpathSync } from 'node:fs';
import { basename, dirname, isAbsolute, join, relative, sep } from 'node:path';
import type { Context } from '../../host/context.js';
import { cannotRead, statIfThere, streamFile } from '../../host/files.js';
import { feed } from '../../host/payload.js';
import type { SumHash } from './list.js';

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

/** The same for a file that the user has named. If it is a link, it goes by its own name. */
export function nameOfGiven(directory: string, path: string): string | null {
  return nameBelow(directory, join(realPath(dirname(path)), basename(path)));
}

/** Reads the file once, for all the hashes. */
export async function digestsOf(
  { context, progress }: Hashing,
  { name, path }: { name: string; path: string },
  hashes: readonly SumHash[],
): Promise<Map<SumHash, string>> {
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
  return new Map(states.map(([hash, state]) => [hash, state.digest('hex')]));
}
