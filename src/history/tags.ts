// What a ref points at: any layers of tags, and the commit under them.
import { tryParse } from '../errors.js';
import type { GitObject, ObjectReader } from '../git/objects.js';
import { MAX_NESTED_TAGS } from '../limits.js';
import { tagLinks } from './signed-object.js';

/** What a ref or a revision points at. */
export interface Tip {
  readonly id: string;
  /** The annotated tags that were followed, outermost first. */
  readonly layers: readonly GitObject[];
  /** The commit under the tags. If it is null, `fault` says why. */
  readonly commit: string | null;
  readonly fault: string | null;
  /** The tags could not be followed to their end, so there may be a commit under them after all. */
  readonly isCutShort?: boolean;
  /** The ref's name below refs/tags/. Null if the ref is not a tag. */
  readonly tagName: string | null;
}

export function tagNameOf(ref: string | undefined): string | null {
  return ref?.startsWith('refs/tags/') ? ref.slice('refs/tags/'.length) : null;
}

/** Follows annotated tags from `id` down to the first object that is not a tag. */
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

/** For an id that is known to be a commit's. */
export function commitTip(id: string): Tip {
  return { id, commit: id, layers: [], fault: null, tagName: null };
}
