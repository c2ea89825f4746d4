// What a ref points at: any layers of tags, and the commit under them.
import { tryParse } from '../errors.js';
import type { GitObject, ObjectReader } from '../git/objects.js';
import { MAX_NESTED_TAGS } from '../limits.js';
import { tagLinks } from './signed-object.js';

/** What a ref or a revision points at. */
export interface Tip {
  readonly id: string;
  /** The tag objects on the way, outermost first. */
  readonly layers: readonly GitObject[];
  /** The commit at the end of the way, or why there is none. */
  readonly commit: string | null;
  readonly fault: string | null;
  /** The way could not be followed to its end, so there may be a commit. */
  readonly isCutShort?: boolean;
  /** The name under refs/tags/, if that is where it is. */
  readonly tagName: string | null;
}

export function tagNameOf(ref: string | undefined): string | null {
  return ref?.startsWith('refs/tags/') ? ref.slice('refs/tags/'.length) : null;
}

export async function peel(objects: ObjectReader, id: string, tagName: string | null): Promise<Tip> {
  const layers: GitObject[] = [];
  const end = (commit: string | null, fault: string | null): Tip => ({ id, layers, commit, fault, tagName });
  const cutShort = (fault: string): Tip => ({ ...end(null, fault), isCutShort: true });
  let object = await objects.read(id);
  while (object.type === 'tag') {
    if (layers.length === MAX_NESTED_TAGS)
      return cutShort(`it is more than ${MAX_NESTED_TAGS} tags deep, which is the limit`);
    layers.push(object);
    const { data } = object;
    const links = data && tryParse(() => tagLinks(data));
    if (!links) return cutShort('the tag cannot be read');
    object = await objects.read(links.target);
    if (object.type !== links.targetType)
      return cutShort(`the tag says that it is on a ${links.targetType}, and is on a ${object.type}`);
  }
  return object.type === 'commit' ? end(object.id, null) : end(null, `it leads to a ${object.type}, not to a commit`);
}
