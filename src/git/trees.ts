import { malformed } from '../errors.js';
import { OBJECT_LIMIT, overLimit } from '../limits.js';
import type { ObjectReader } from './objects.js';

export const TREE_MODE = '40000';

export interface TreeEntry {
  readonly mode: string;
  readonly name: string;
  readonly id: string;
}

export function parseTree(data: Buffer, idLength: number): TreeEntry[] {
  const entries: TreeEntry[] = [];
  for (let start = 0; start < data.length; ) {
    const [blank, end] = [data.indexOf(0x20, start), data.indexOf(0, start)];
    const next = end + 1 + idLength / 2;
    if (blank < 0 || end < blank || next > data.length) throw malformed('a tree is damaged');
    entries.push({
      mode: data.toString('latin1', start, blank).replace(/^0+/, ''),
      name: data.toString('utf8', blank + 1, end),
      id: data.toString('hex', end + 1, next),
    });
    start = next;
  }
  return entries;
}

export async function readContent(objects: ObjectReader, id: string, type: string): Promise<Buffer> {
  const object = await objects.read(id);
  if (object.type !== type) throw malformed(`${id} is not a ${type}`);
  if (!object.data) throw overLimit(`the ${type} ${id}`, OBJECT_LIMIT);
  return object.data;
}

export async function readTree(objects: ObjectReader, id: string): Promise<TreeEntry[]> {
  return parseTree(await readContent(objects, id, 'tree'), id.length);
}
