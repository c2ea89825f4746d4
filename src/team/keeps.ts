// Which refs a new seal keeps: those that pass until then, and that would fail under it.
import { hintWord } from '../encoding/escape.js';
import { KeysignError } from '../errors.js';
import { excluding, listCommits } from '../git/rev-list.js';
import { judgeRefs } from '../guard/gates/audit.js';
import type { Decision } from '../guard/judge.js';
import { peel, tagNameOf } from '../history/tags.js';
import { matchesRef } from '../policy/patterns.js';
import type { SoundPolicy } from '../policy/policies.js';
import type { KeptRef } from '../policy/sealed/seal.js';
import type { Served, Workplace } from './served.js';

/** The policy that a seal is to be made for. */
export interface NextPolicy {
  readonly policy: SoundPolicy;
  /** A commit on the policy branch's tip that has it, with a seal that keeps nothing. */
  readonly commit: string | null;
  /** The sealed policy that it follows. Null for a first seal. */
  readonly current: SoundPolicy | null;
  /** Whether any policy before it has had trustMerges. */
  readonly mayHaveVouched: boolean;
}

export interface RefStanding extends KeptRef {
  /** Whether it would fail if it were not kept. */
  readonly fails: boolean;
  readonly failsAlready: boolean;
  /** It has a signature by a key that this seal revokes. */
  readonly isRevoked: boolean;
  /** For a tag whose commits would fail too: the one that it leads to. */
  readonly commit: string | null;
}

function refusedIn({ refused }: Decision): Map<string, { hasCommits: boolean; ids: string[] }> {
  return new Map(
    [...refused].map(([{ ref, tip }, findings]) => [
      `${ref} ${tip?.id}`,
      {
        hasCommits: findings.some(({ object }) => object.type === 'commit'),
        ids: findings.map(({ object }) => object.id),
      },
    ]),
  );
}

/** A revocation that is in force already can have passed only because a maintainer chose to keep it. */
async function newlyRevoked({ offenders, inspector }: Decision, { policy, current }: NextPolicy): Promise<Set<string>> {
  const ids = new Set<string>();
  for (const { object, verdict: found } of offenders) {
    const verdict = (await inspector?.sealed?.identify(object, found)) ?? found;
    const isRevoked = found.status === 'revoked' || (await policy.signers.revokedBy(verdict));
    if (isRevoked && !(await current?.signers.revokedBy(verdict))) ids.add(object.id);
  }
  return ids;
}

export async function standingOf(place: Workplace, served: Served, next: NextPolicy): Promise<RefStanding[]> {
  const { context, objects } = place;
  const { settings, others } = served;
  if (!next.commit || others.length === 0) return [];
  // Nobody has signed that seal yet, so the commit is taken for one that has passed.
  const checkpoints = { basis: '', tip: next.commit, landing: next.commit, mayHaveVouched: next.mayHaveVouched };
  const decision = await judgeRefs(place, objects, { settings, tip: next.commit, refs: others, checkpoints });
  const [failing, revoked] = [refusedIn(decision), await newlyRevoked(decision, next)];
  const refs = others.filter(([ref, id]) => failing.has(`${ref} ${id}`));
  const failingAlready =
    next.current && refs.length > 0 ? refusedIn(await judgeRefs(place, objects, { ...served, refs })) : null;

  const standings: RefStanding[] = [];
  for (const [ref, id] of others) {
    const { hasCommits = false, ids } = failing.get(`${ref} ${id}`) ?? {};
    const commit = hasCommits ? (await peel(objects, id, null)).commit : null;
    const commits = commit && revoked.size > 0 ? await listCommits(context, [commit, ...excluding([next.commit])]) : [];
    standings.push({
      ref,
      id,
      fails: ids !== undefined,
      failsAlready: Boolean(failingAlready?.has(`${ref} ${id}`)),
      isRevoked: [...(ids ?? []), ...commits].some((one) => revoked.has(one)),
      commit: tagNameOf(ref) !== null && commit !== id ? commit : null,
    });
  }
  return standings;
}

/** `name` is a whole or a short name, or a pattern. */
function isNamed({ ref }: KeptRef, name: string): boolean {
  return ['', 'refs/heads/', 'refs/tags/'].some(
    (place) => matchesRef(ref, place + name) && (place + name).startsWith('refs/'),
  );
}

/** The refs that `--keep` names. */
export function namedRefs(standings: readonly RefStanding[], names: readonly string[]): RefStanding[] {
  const unknown = names.find((name) => !standings.some((one) => isNamed(one, name)));
  if (unknown === undefined) return standings.filter((one) => names.some((name) => isNamed(one, name)));
  throw new KeysignError(
    'usage',
    `--keep ${unknown} names no guarded branch or tag, other than the policy branch`,
    'fetch it first, or correct the name',
  );
}

/** `named` are kept whatever they have. A first seal keeps all that exists. */
export function chooseKeeps(standings: readonly RefStanding[], named: readonly KeptRef[], isFirst: boolean): KeptRef[] {
  const unnamed = new Set(notAmong(named, standings));
  const isKept = (one: RefStanding): boolean =>
    !unnamed.has(one) || (!one.isRevoked && (isFirst || (one.fails && !one.failsAlready)));
  // A tag object can go missing with its ref, so the commits under it are kept by an id of their own.
  return standings
    .filter(isKept)
    .flatMap(({ ref, id, commit }) => [{ ref, id }, ...(commit ? [{ ref: `${ref}^{}`, id: commit }] : [])]);
}

export function notAmong<T extends KeptRef>(keeps: readonly KeptRef[], refs: readonly T[]): T[] {
  const kept = new Set(keeps.map(({ ref, id }) => `${ref} ${id}`));
  return refs.filter(({ ref, id }) => !kept.has(`${ref} ${id}`));
}

/** A warning for each ref that will fail: why it is not kept, and how to keep it all the same. */
export function leftToFail(
  { context }: Workplace,
  standings: readonly RefStanding[],
  keeps: readonly KeptRef[],
): string[] {
  return notAmong(keeps, standings).flatMap(({ ref, fails, failsAlready, isRevoked }) => {
    const otherwise = failsAlready ? 'it fails already' : 'the seal was made without it';
    const why = isRevoked ? 'a revoked key has signed there' : otherwise;
    const command = `keysign policy seal --keep ${hintWord(context.platform, ref)}`;
    return fails ? `${ref} is not kept, because ${why}; once you have checked it, run: ${command}` : [];
  });
}

/** A warning for what the seal in force keeps, and this clone cannot list afresh. It may only have been deleted. */
export function missingKeeps({ others }: Served, former: readonly KeptRef[]): string[] {
  const here = new Set(others.map(([ref]) => ref));
  const missing = [...new Set(former.map(({ ref }) => ref))].filter((ref) => !ref.endsWith('^{}') && !here.has(ref));
  if (missing.length === 0) return [];
  const names = `${missing[0]}${missing.length > 1 ? ` and ${missing.length - 1} more` : ''}`;
  return [`this seal stops keeping ${names}, which this clone lacks; unless that is deleted, fetch it first`];
}

function remarkOn(standing: RefStanding | undefined): string {
  if (!standing) return ', which is not where this clone has it';
  if (standing.isRevoked) return ', with what a revoked key has signed';
  if (standing.failsAlready) return ', which fails today';
  return standing.fails ? ', which would fail otherwise' : '';
}

/**
 * A line for each ref that is newly kept, and one for all that the `former` seal has kept alike, which would otherwise
 * bury the change. With `standings`, a line also says why its ref needs keeping.
 */
export function describeKeeps(
  keeps: readonly KeptRef[],
  former: readonly KeptRef[],
  standings?: readonly RefStanding[],
): string[] {
  const known = new Map(standings?.map((one) => [`${one.ref} ${one.id}`, one]));
  // A tag's own line speaks for its commit's. Alone, that one keeps the commits all the same, and so must be shown.
  const unkept = new Set(notAmong(keeps, standings ?? []));
  const ofTags: KeptRef[] = [];
  for (const tag of standings ?? []) {
    if (tag.commit) known.set(`${tag.ref}^{} ${tag.commit}`, tag);
    if (tag.commit && !unkept.has(tag)) ofTags.push({ ref: `${tag.ref}^{}`, id: tag.commit });
  }
  const refs = notAmong(ofTags, keeps);
  const unremarkable = notAmong(standings?.filter(({ isRevoked }) => isRevoked) ?? [], former);
  const news = notAmong(unremarkable, refs);
  const others = refs.length - news.length;
  return [
    ...news.map(
      ({ ref, id }) => `= keep ${ref} at ${id.slice(0, 7)}${standings ? remarkOn(known.get(`${ref} ${id}`)) : ''}`,
    ),
    ...(others > 0 ? [`= keep ${others} ${others > 1 ? 'refs' : 'ref'} as before`] : []),
  ];
}
