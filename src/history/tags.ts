// Annotated tags: their layers, and the rules for them.
import { tryParse } from '../errors.js';
import { type GitObject, gitList, type ObjectReader } from '../git/objects.js';
import type { Context } from '../host/context.js';
import { MAX_NESTED_TAGS } from '../limits.js';
import type { Judgement } from '../trust/verdict.js';
import { notAllowed } from './judge.js';
import { tagLinks } from './signed-object.js';

/** What a ref or a revision points at. */
export interface Tip {
  readonly id: string;
  /** The tag objects on the way, outermost first. */
  readonly layers: readonly GitObject[];
  /** The commit at the end of the way, or why there is none. */
  readonly commit: string | null;
  readonly fault: string | null;
  /** The name under refs/tags/, if that is where it is. */
  readonly tagName: string | null;
}

export function tagNameOf(ref: string | undefined): string | null {
  return ref?.startsWith('refs/tags/') ? ref.slice('refs/tags/'.length) : null;
}

export async function peel(objects: ObjectReader, id: string, tagName: string | null): Promise<Tip> {
  const layers: GitObject[] = [];
  const end = (commit: string | null, fault: string | null): Tip => ({ id, layers, commit, fault, tagName });
  let object = await objects.read(id);
  while (object.type === 'tag') {
    if (layers.length === MAX_NESTED_TAGS)
      return end(null, `it is more than ${MAX_NESTED_TAGS} tags deep, which is the limit`);
    layers.push(object);
    const { data } = object;
    const links = data && tryParse(() => tagLinks(data));
    if (!links) return end(null, 'the tag cannot be read');
    object = await objects.read(links.target);
    if (object.type !== links.targetType)
      return end(null, `the tag says that it is on a ${links.targetType}, and is on a ${object.type}`);
  }
  return object.type === 'commit' ? end(object.id, null) : end(null, `it leads to a ${object.type}, not to a commit`);
}

/** Applies the rules that concern a tag as a whole to the judgement of its outermost layer. */
export function applyTagRules({ layers: [outer], tagName, fault }: Tip, judgement: Judgement): Judgement {
  const data = outer?.data;
  const ownName = data && tryParse(() => tagLinks(data))?.name;
  if (judgement.status !== 'good') return judgement;
  if (tagName !== null && ownName !== tagName)
    return notAllowed(judgement, `the tag was signed as "${ownName}", not as "${tagName}"`);
  return fault ? notAllowed(judgement, fault) : judgement;
}

/** The tags among rev-list's arguments, lightweight ones included. Those that are excluded, as in `v1..`, are not. */
export async function namedTags(context: Context, objects: ObjectReader, args: readonly string[]): Promise<Tip[]> {
  const names: string[] = [];
  let excluding = false;
  for (const word of args.includes('--') ? args.slice(0, args.indexOf('--')) : args) {
    if (word === '--not') excluding = !excluding;
    else if (excluding) continue;
    else if (/^--(all$|tags(=|$)|glob=)/.test(word)) {
      const exclusions = args.slice(0, args.indexOf(word)).filter((earlier) => earlier.startsWith('--exclude='));
      for (const name of await gitList(context, ['rev-parse', '--symbolic', ...exclusions, word]))
        names.push(word.startsWith('--tags') ? `refs/tags/${name}` : name);
    } else if (!/^[-^]/.test(word))
      names.push(...(word.includes('...') ? word.split('...') : word.split('..').slice(-1)));
  }
  const tips = await Promise.all(
    [...new Set(names.filter(Boolean))].map(async (name) => {
      const ref = `refs/tags/${name.replace(/^(refs\/)?tags\//, '')}`;
      const [object, byRef] = await Promise.all([
        objects.find(name),
        /[~^:]|@\{/.test(name) ? null : objects.find(ref),
      ]);
      const tagName = object && byRef?.id === object.id ? tagNameOf(ref) : null;
      return object && (tagName !== null || object.type === 'tag') ? [await peel(objects, object.id, tagName)] : [];
    }),
  );
  return [...new Map(tips.flat().map((tip) => [`${tip.id} ${tip.tagName}`, tip])).values()];
}
