// Finds the revisions that are named in the arguments for `git rev-list`, to list their tags and to refuse ambiguous
// ones.
import { KeysignError } from '../errors.js';
import { isObjectId, type ObjectReader } from '../git/objects.js';
import { revParse } from '../git/plumbing.js';
import type { Refs } from '../git/refs.js';
import type { Context } from '../host/context.js';
import { peel, type Tip, tagNameOf } from './tags.js';

interface Revision {
  /** Without range syntax such as `..` or a leading `^`. */
  readonly name: string;
  readonly isExcluded: boolean;
}

/** The options whose value may be the next word. */
const TAKES_VALUE =
  /^(-n|--(glob|exclude|default|max-count|skip|since|after|until|before|min-age|max-age|author|committer|grep))$/;

/** The words before `--`, with each option joined to its value. */
export function wordsOf(args: readonly string[]): string[] {
  const rest = args.slice(0, args.includes('--') ? args.indexOf('--') : undefined);
  const words: string[] = [];
  for (let word = rest.shift(); word !== undefined; word = rest.shift())
    words.push(TAKES_VALUE.test(word) && rest.length > 0 ? `${word}${word === '-n' ? '' : '='}${rest.shift()}` : word);
  return words;
}

function revisionsIn(word: string, isNegated: boolean): Revision[] {
  const [, left, dots, right] = /^(.*?)(\.\.\.?)(.*)$/s.exec(word) ?? [];
  if (left !== undefined && right !== undefined)
    return [
      { name: left, isExcluded: (dots === '..') !== isNegated },
      { name: right, isExcluded: isNegated },
    ];
  return [{ name: word.replace(/^\^|\^(!|-\d*)$/g, ''), isExcluded: word.startsWith('^') !== isNegated }];
}

/** `expand` gives the refs that an option such as `--tags` stands for. */
async function revisionsOf(
  args: readonly string[],
  expand: (option: string, exclusions: readonly string[]) => Promise<string[]> = async () => [],
): Promise<Revision[]> {
  const revisions: Revision[] = [];
  let exclusions: string[] = [];
  let isNegated = false;
  for (const word of wordsOf(args)) {
    if (word === '--not') isNegated = !isNegated;
    else if (word.startsWith('--exclude=')) exclusions.push(word);
    else if (/^--(all|tags|glob|branches|remotes)(=|$)/.test(word)) {
      for (const name of isNegated ? [] : await expand(word, exclusions)) revisions.push({ name, isExcluded: false });
      exclusions = [];
    } else if (!word.startsWith('-')) revisions.push(...revisionsIn(word, isNegated));
  }
  return revisions.filter(({ name }) => name !== '');
}

/** The tags among the arguments, lightweight ones included. Those that are excluded, as in `v1..`, are not. */
export async function namedTags(context: Context, objects: ObjectReader, args: readonly string[]): Promise<Tip[]> {
  const revisions = await revisionsOf(args, async (option, exclusions) => {
    if (/^--(branches|remotes)/.test(option)) return [];
    const names = await revParse(context, ['--symbolic', ...exclusions, option]);
    return names.map((name) => (option.startsWith('--tags') ? `refs/tags/${name}` : name));
  });
  const names = new Set(revisions.filter(({ isExcluded }) => !isExcluded).map(({ name }) => name));
  const tips = await Promise.all(
    [...names].map(async (name) => {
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

/** The refs that git tries for a name, in its order: gitrevisions(7). */
function refsTriedFor(name: string): string[] {
  return [
    name,
    `refs/${name}`,
    ...['tags', 'heads', 'remotes'].map((place) => `refs/${place}/${name}`),
    `refs/remotes/${name}/HEAD`,
  ];
}

/** The ref or object that the user may have meant, in place of the ref that git picks. Null if there is none. */
async function otherMeaning(
  context: Context,
  { name, isExcluded }: Revision,
  [taken = '', ...others]: readonly string[],
  idOf: (ref: string) => string | undefined,
  remotes: readonly string[],
): Promise<string | null> {
  // In `main..HEAD` with no local `main`, git would take a tag of that name, which anybody may have pushed.
  const onRemotes = isExcluded && taken.startsWith('refs/tags/') && !/^(refs\/)?tags\//.test(name);
  const rivals = [...others, ...(onRemotes ? remotes.map((remote) => `refs/remotes/${remote}/${name}`) : [])];
  const rival = rivals.find((ref) => idOf(ref) !== undefined && idOf(ref) !== idOf(taken));
  if (rival) return rival;
  if (name.startsWith('refs/')) return taken === name ? null : name;
  if (remotes.some((remote) => name.startsWith(`${remote}/`)) && !others.length && !taken.startsWith('refs/remotes/'))
    return `refs/remotes/${name}`;
  const [object] = /^[0-9a-f]{4,}$/i.test(name) ? await revParse(context, [`--disambiguate=${name}`]) : [];
  return object && object !== idOf(taken) ? object : null;
}

/**
 * Throws if a revision may mean two things. git takes the first ref that fits, and anybody may have pushed it as a tag.
 */
export async function refuseAmbiguous(
  context: Context,
  args: readonly string[],
  { refs, aliases }: Refs,
  remotes: readonly string[],
): Promise<void> {
  const idOf = (ref: string): string | undefined => refs.get(aliases.get(ref) ?? ref);
  for (const { name: whole, isExcluded } of await revisionsOf(args)) {
    const name = whole.replace(/([~^:]|@\{).*/s, '');
    // git takes HEAD and a full id as they are, without looking at any ref.
    const fitting = name === 'HEAD' || isObjectId(name) ? [] : refsTriedFor(name).filter((ref) => idOf(ref));
    const isWhole = fitting.length === 0 || fitting[0] === name;
    const other = isWhole ? null : await otherMeaning(context, { name, isExcluded }, fitting, idOf, remotes);
    if (other)
      throw new KeysignError(
        'usage',
        `${name} is ambiguous: git takes it for ${fitting[0]}, and it may mean ${other}`,
        'write the whole name of the ref that you mean, or a full id',
      );
  }
}

/** Whether just the named commits are asked for, and none of their ancestors. */
export function asksForNoWalk(args: readonly string[]): boolean {
  const words = wordsOf(args);
  const [options, names] = [
    words.filter((word) => word.startsWith('-')),
    words.filter((word) => !word.startsWith('-')),
  ];
  const isRange = names.some((word) => /^\^|\.\.|\^-\d*$/.test(word));
  const isCutToOne = (word: string): boolean => /^(-n?1|--max-count=1|--no-walk(=\w+)?)$/.test(word);
  if (options.length === 0) return names.every((word) => word.endsWith('^!'));
  return !isRange && options.every(isCutToOne);
}
