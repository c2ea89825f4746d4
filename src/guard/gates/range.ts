// `check`: the commits and tags that arguments for `git rev-list` name, as a change. What a range leaves out is taken
// for what the receiving side has admitted.

import { KeysignError } from '../../errors.js';
import type { Lookup } from '../../git/lookup.js';
import { isObjectId, ObjectReader } from '../../git/objects.js';
import { revParse } from '../../git/plumbing.js';
import { type Refs, readRefs, remoteRefs } from '../../git/refs.js';
import { findRepository } from '../../git/repository.js';
import { asksForNoWalk, namedTags, refuseAmbiguous, wordsOf } from '../../history/revisions.js';
import { commitTip, peel, type Tip, tagNameOf } from '../../history/tags.js';
import type { Context } from '../../host/context.js';
import { findForAudit, findInForce } from '../../policy/branch.js';
import { withRepositoryPolicy } from '../../policy/for-files.js';
import { presentRoots } from '../../policy/inspector.js';
import { type GuardSettings, isGuarded, readGuardSettings } from '../../policy/settings.js';
import { serverPaths, type TrustPaths } from '../../trust/load.js';
import { type Change, headsOf, moveOf, trunkAmong, type Update } from '../change.js';
import { type Decision, judgeChange } from '../judge.js';
import type { ChangeListener } from '../ledger.js';
import { asRequest, withItsBase } from '../request.js';

export interface RangeRequest extends TrustPaths {
  readonly revisions: readonly string[];
  /** Each key is judged at its signing time. */
  readonly history?: boolean | undefined;
  /** The ref whose rules apply. */
  readonly ref?: string | undefined;
}

export interface RangeDecision extends Decision {
  /** Set where the ref has no rules. */
  readonly unguarded?: string | undefined;
}

interface Range {
  readonly heads: readonly Tip[];
  /** The commits that it leaves out, with their ancestors. */
  readonly excluded: readonly string[];
}

/** rev-list lists nothing, and succeeds, for arguments that name no commit. That must not pass as a check. */
async function rangeOf(context: Context, objects: ObjectReader, revisions: readonly string[]): Promise<Range> {
  const isCutShort = revisions.some((word) => word === '' || /^\.\.\.?([^./]|$)/.test(word));
  const words = wordsOf(revisions).filter((word) => word !== '--end-of-options');
  const lines = isCutShort ? [] : await revParse(context, ['--revs-only', ...words]);
  const tipsOf = (ids: readonly string[]): Promise<Tip[]> =>
    Promise.all([...new Set(ids)].map((id) => peel(objects, id, null)));
  const heads = await tipsOf(lines.filter(isObjectId));
  const excluded = await tipsOf(lines.filter((line) => line.startsWith('^')).map((line) => line.slice(1)));
  if (heads.some(({ commit, layers }) => commit || layers.length > 0))
    return { heads, excluded: excluded.flatMap(({ commit }) => commit ?? []) };
  throw new KeysignError(
    'usage',
    'the arguments name no commit, or a range with no start',
    'name what to check: keysign check origin/main..HEAD',
  );
}

/** `dependant` is what needs every commit. */
function refuseFilters(revisions: readonly string[], dependant: string): void {
  const isFilter = (word: string): boolean => /^-(?!-(all|not|branches|tags|remotes|glob|exclude)?(=|$))/.test(word);
  const option = asksForNoWalk(revisions) ? undefined : wordsOf(revisions).find(isFilter);
  const filter = revisions.at(-1) === '--' ? option : 'a path';
  if (filter)
    throw new KeysignError(
      'usage',
      `${filter} would leave out commits that ${dependant} depend on`,
      'name only revisions and ranges',
    );
}

/** A short name is a branch's, unless only a tag has it. */
function wholeName(given: string, settings: GuardSettings, { refs }: Refs): string {
  if (/^refs\/(heads|tags)\//.test(given) || (/^refs\/./.test(given) && isGuarded(settings, given))) return given;
  if (/^refs\/./.test(given))
    throw new KeysignError(
      'usage',
      `${given} is not guarded, nor a branch or a tag`,
      'give --ref the branch that it is meant for',
    );
  const [branch, tag] = [`refs/heads/${given}`, `refs/tags/${given}`];
  const isOnRemote = [...refs.keys()].some((ref) => /^refs\/remotes\/[^/]+\/(.*)/.exec(ref)?.[1] === given);
  const isBranch = refs.has(branch) || isOnRemote;
  if (isBranch !== refs.has(tag)) return isBranch ? branch : tag;
  throw new KeysignError(
    'usage',
    `--ref ${given} is ${isBranch ? 'both a branch and a tag' : 'neither a branch nor a tag'} here`,
    `write its whole name: ${branch} or ${tag}`,
  );
}

/** origin's branches, if this is a clone that has them, and the tags here. A tag that is being checked is not there yet. */
function receivingRefs(own: Refs, ref: string | undefined): Refs {
  const origin = remoteRefs(own, 'origin');
  const isTaken = (name: string): boolean => (tagNameOf(name) === null ? origin.refs.size === 0 : name !== ref);
  return {
    refs: new Map([...origin.refs, ...[...own.refs].filter(([name]) => isTaken(name))]),
    aliases: origin.aliases,
  };
}

/** What is checked may be published itself, as a branch under review is. Only the main branch and others count here. */
function publishedIn({ refs }: Refs, heads: readonly string[], trunkOnOrigin: string | undefined): string[] {
  const isOthers = ([ref, id]: [string, string]): boolean =>
    ref.startsWith('refs/remotes/') && (id === trunkOnOrigin || !heads.includes(id));
  return [...refs].filter(isOthers).map(([, id]) => id);
}

function withoutTags({ commit }: Tip): Tip[] {
  return commit ? [commitTip(commit)] : [];
}

/** The one end that a range leaves out stands for where the ref was, unless the ref is new and starts from the main branch. */
async function updatesIn(
  { context }: Lookup,
  objects: ObjectReader,
  { revisions, ref, history }: RangeRequest,
  { heads, excluded }: Range,
  { settings, refs, trunk }: Pick<Change, 'settings' | 'refs' | 'trunk'>,
): Promise<Update[]> {
  const tagName = tagNameOf(ref);
  if (ref && tagName !== null) return heads.map((head) => moveOf(settings, ref, null, { ...head, tagName }));
  const sole = excluded.length === 1 && !history ? excluded[0] : undefined;
  const isNew = ref !== undefined && !refs.refs.has(ref) && sole === trunk?.tip;
  const start = { ref: null, isGuarded: true, from: (!isNew && sole) || null, starts: excluded };
  const isJudged = !ref || isGuarded(settings, ref);
  const tags = isJudged ? await namedTags(context, objects, revisions) : [];
  const tagged = new Set(ref ? [] : tags.map(({ commit }) => commit));
  const commits = heads.flatMap(withoutTags).filter(({ commit }) => !tagged.has(commit));
  const target = ref && !history ? refs.refs.get(ref) : undefined;
  const ofCommits = commits.map((tip) =>
    ref ? asRequest(context, { ...start, ref, isGuarded: isJudged, tip, target }) : { ...start, tip },
  );
  const withBases = (update: Update): Update[] => (settings.policyRef ? withItsBase(settings, update) : [update]);
  return [...(await Promise.all(ofCommits)).flatMap(withBases), ...tags.map((tip) => ({ ...start, tip }))];
}

async function describeRange(lookup: Lookup, objects: ObjectReader, given: RangeRequest): Promise<Change> {
  const { context } = lookup;
  const revisions = given.revisions.includes('--') ? given.revisions : [...given.revisions, '--'];
  const range = await rangeOf(context, objects, revisions);
  const [configured, own] = await Promise.all([readGuardSettings(lookup.settings), readRefs(context)]);
  await refuseAmbiguous(context, revisions, own, [...new Set(['origin', ...(await lookup.settings.remotes())])]);
  const ref = given.ref === undefined ? undefined : wholeName(given.ref, configured, own);
  const policyRef = given.signers ? null : configured.policyRef;
  const isJudged = !ref || isGuarded(configured, ref);
  if (isJudged && (policyRef || ref))
    refuseFilters(revisions, policyRef ? 'the signers in the repository' : "the ref's rules");
  const settings = {
    ...configured,
    since: isJudged ? await presentRoots(context, objects, configured, !policyRef) : [],
  };

  const trunkOnOrigin = trunkAmong(settings, remoteRefs(own, 'origin'));
  const scene = { settings, refs: receivingRefs(own, ref), trunk: trunkOnOrigin ?? trunkAmong(settings, own) };
  const updates = await updatesIn(lookup, objects, { ...given, revisions, ref }, range, scene);
  const heads = headsOf({ updates });
  return {
    ...scene,
    gate: given.history ? 'audit' : 'range',
    updates,
    admitted: range.excluded,
    published: given.history ? heads : publishedIn(own, heads, trunkOnOrigin?.tip),
    listing: revisions,
    async signers() {
      const isBare = (await findRepository(context))?.isBare ?? false;
      if (!policyRef) {
        const paths = isBare && !given.signers ? { ...given, ...(await serverPaths(lookup)) } : given;
        // As for `verify`, naming the signers does not bring back a key that the policy has revoked.
        const withRevocations = given.history ? paths : await withRepositoryPolicy(lookup, paths);
        return { paths: withRevocations, isSingle: asksForNoWalk(revisions) };
      }
      const branch = given.history
        ? findForAudit(lookup, policyRef, own)
        : findInForce(lookup, settings, own, { isBare, excluded: range.excluded });
      return { paths: given, branch: await branch };
    },
  };
}

export async function judgeRange(
  lookup: Lookup,
  request: RangeRequest,
  listener: ChangeListener,
): Promise<RangeDecision> {
  const objects = await ObjectReader.for(lookup, { mayFetch: true });
  try {
    const change = await describeRange(lookup, objects, request);
    const decision = await judgeChange(lookup, objects, change, listener);
    const unguarded = decision.offenders.length === 0 && change.updates.find((update) => !update.isGuarded)?.ref;
    return { ...decision, unguarded: unguarded || undefined };
  } finally {
    await objects.close();
  }
}
