import { createHash } from 'node:crypto';
import { latin1AsUtf8 } from '../encoding/bytes.js';
import { malformed } from '../errors.js';
import { OBJECT_LIMIT, overLimit } from '../limits.js';
import type { GitObject, ObjectReader } from './objects.js';

export const TREE_MODE = '40000';

export interface TreeEntry {
  readonly mode: string;
  readonly name: string;
  /** The name's bytes as Latin-1. Names that are not UTF-8 may differ in this alone. */
  readonly rawName: string;
  readonly id: string;
}

export function parseTree(data: Buffer, idLength: number, isWanted = (_name: string): boolean => true): TreeEntry[] {
  const text = data.toString('latin1');
  const entries: TreeEntry[] = [];
  for (let start = 0; start < data.length; ) {
    const blank = text.indexOf(' ', start);
    const end = text.indexOf('\0', start);
    const next = end + 1 + idLength / 2;
    if (blank < 0 || end < blank || next > data.length) throw malformed('a tree is damaged');
    const rawName = text.slice(blank + 1, end);
    const name = latin1AsUtf8(rawName);
    if (isWanted(name))
      entries.push({
        mode: text.slice(start, blank).replace(/^0+/, ''),
        name,
        rawName,
        id: data.toString('hex', end + 1, next),
      });
    start = next;
  }
  return entries;
}

export function contentOf(object: GitObject, type: string): Buffer {
  if (object.type !== type) throw malformed(`${object.id} is not a ${type}`);
  if (!object.data) throw overLimit(`the ${type} ${object.id}`, OBJECT_LIMIT);
  return object.data;
}

export async function readContent(objects: ObjectReader, id: string, type: string): Promise<Buffer> {
  return contentOf(await objects.read(id), type);
}

export async function readTree(objects: ObjectReader, id: string): Promise<TreeEntry[]> {
  return parseTree(await readContent(objects, id, 'tree'), id.length);
}

/** The id that a tree would have without its entry of that name. */
export function treeIdWithout(data: Buffer, idLength: number, name: string): string {
  const parts: Buffer[] = [];
  for (let start = 0; start < data.length; ) {
    const end = data.indexOf(0, start);
    if (end < 0) throw malformed('a tree is damaged');
    const next = end + 1 + idLength / 2;
    if (data.toString('latin1', data.indexOf(' ', start) + 1, end) !== name) parts.push(data.subarray(start, next));
    start = next;
  }
  const rest = Buffer.concat(parts);
  const hash = createHash(idLength === 40 ? 'sha1' : 'sha256');
  return hash.update(`tree ${rest.length}\0`).update(rest).digest('hex');
}
