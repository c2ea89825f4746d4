// The ways out of a refusal. A command is offered only where running it cannot damage anybody's history.

import { hintWord } from '../encoding/escape.js';
import { gitList } from '../git/plumbing.js';
import type { Finding } from './finding.js';
import type { CommitGraph } from './graph.js';
import type { Guard } from './guard.js';
import { isOnLine } from './rules/lines.js';
import { decidedBy, demandsEvidence, type Terms } from './rules/terms.js';
import { committerOf } from './signed-object.js';
import type { Tip } from './tags.js';

export interface Case {
  /** Null where the offenders are not one ref's. */
  readonly tip: Tip | null;
  /** Where the branch was. */
  readonly from: string | null;
  readonly offenders: readonly Finding[];
  /** What these reach is published, and others may have built on it. */
  readonly published: readonly string[];
  /** Whether the ref is published itself. */
  readonly exists: boolean;
}

function keyHints(offenders: readonly Finding[]): string[] {
  const has = (...statuses: string[]): boolean =>
    offenders.some(({ judgement }) => statuses.includes(judgement.status));
  return [
    has('untrusted', 'unknown-key') && 'to have a key trusted, give an admin the output of: keysign key export',
    has('wrong-identity') && 'user.email must be an address that the key is trusted for',
    offenders.some(({ judgement }) => judgement.unattested) &&
      'sign with a key in a device, and give an admin the output of: keysign attestation make',
    has('expired', 'revoked') && 'renew the key, or have a new one trusted',
  ].filter((hint) => typeof hint === 'string');
}

/** A list in the server's settings would switch the policy's own off, and no clone would know of it. */
function exceptHint({ authority, rules }: Guard, what: string, id: string): string {
  const isForPolicy = authority.prepare && !decidedBy(rules.stated).except;
  const who = isForPolicy ? 'a maintainer can commit this to the policy branch' : 'an admin can run';
  return `to admit ${what} as it is, ${who}: git config ${isForPolicy ? '--file .keysign/config ' : ''}--add keysign.except ${id}`;
}

/** The one commit that a rebase can start from, which has all that the rewritten commits stand on; else null. */
async function upstreamOf(
  { context }: Guard,
  graph: CommitGraph,
  rewritten: ReadonlySet<string>,
): Promise<string | null> {
  const base = graph.baseOf(rewritten);
  const hasRoot = [...rewritten].some((id) => graph.parentsOf(id).length === 0);
  if (hasRoot) return base.length === 0 ? '--root' : null;
  const [upstream, other] = base.length > 1 ? await gitList(context, ['merge-base', '--independent', ...base]) : base;
  return upstream && !other ? upstream.slice(0, 7) : null;
}

async function isAllOwn({ objects }: Guard, ids: ReadonlySet<string>): Promise<boolean> {
  const committers = await Promise.all([...ids].map(async (id) => committerOf((await objects.read(id)).data)));
  return new Set(committers).size === 1;
}

async function commitHints(guard: Guard, graph: CommitGraph, tip: string, refused: Case): Promise<string[]> {
  const { from, offenders, published } = refused;
  const signable = offenders.filter(
    ({ object, judgement }) => object.type === 'commit' && judgement.status !== 'not-allowed',
  );
  const [newest] = signable;
  if (!newest) return [];
  const tainted = graph.tainted();
  const rewritten = graph.under([tip], (id) => !tainted.has(id));
  // In a shallow clone they may be missing, and nothing can then be told of a rebase.
  for (const id of graph.baseOf(rewritten)) if (!(await guard.objects.find(id))) return [];
  const unpublished = new Set(
    await gitList(
      guard.context,
      ['rev-list', '--stdin'],
      [tip, ...graph.baseOf(rewritten), ...published].map((id, index) => (index ? `^${id}` : id)),
    ),
  );
  const hasMerges = [...rewritten].some((id) => graph.parentsOf(id).length > 1);
  const hints: string[] = [];
  if (hasMerges && from && guard.authority.terms.trustMerges && !(await isOnLine(guard, graph, tip, from)))
    hints.push("a merge vouches for nothing unless the branch's old tip is its first parent, or behind that");

  const spread = signable.find(({ object }) => !unpublished.has(object.id));
  if (spread)
    return [...hints, exceptHint(guard, `the published commit ${spread.object.id.slice(0, 7)}`, spread.object.id)];
  const mayRebase = refused.tip?.tagName === null && (await isAllOwn(guard, rewritten));
  const upstream = mayRebase ? await upstreamOf(guard, graph, rewritten) : null;
  if (!upstream) return [...hints, 'have the commits signed by those who made them, then merge or tag them again'];
  return [
    ...hints,
    `to sign them again, run: git rebase --force-rebase ${hasMerges ? '--rebase-merges ' : ''}--gpg-sign ${upstream}`,
    `first check out the branch that is at ${tip.slice(0, 7)}${hasMerges ? '; what was changed by hand in a merge must be changed again' : ''}`,
  ];
}

/** A tag that others may have fetched is never made again. */
async function tagHints(guard: Guard, { commit, tagName }: Tip, { offenders, exists }: Case): Promise<string[]> {
  const tag = offenders.find(({ object }) => object.type === 'tag');
  if (!tag || !commit) return [];
  if (await guard.isCovered(commit))
    return [
      exceptHint(guard, 'a tag on history from before keysign.since', tag.object.id),
      'for many unsigned ones, an admin can set keysign.requireSignedTags to false for one push',
    ];
  if (tag.judgement.status === 'not-allowed' && tag.object.data) return [];
  if (exists || tagName === null || tagName.startsWith('-')) return ['sign a new tag, under another name'];
  return [
    `to make the tag again, run: git tag --force --sign ${hintWord(guard.context.platform, tagName)} ${commit.slice(0, 12)}`,
  ];
}

/** For a maintainer who wonders why the policy's own leniency has not let these pass. */
async function overruledHints({ authority, rules }: Guard, offenders: readonly Finding[]): Promise<string[]> {
  const mightAdmit = (terms: Terms): boolean =>
    offenders.some(
      ({ object: { id, type } }) =>
        terms.except.has(id) || (type === 'tag' ? !terms.requireSignedTags : terms.trustMerges),
    );
  if (offenders.length === 0 || !demandsEvidence(rules.stated) || mightAdmit(authority.terms)) return [];
  return (await authority.hasGranted?.(mightAdmit))
    ? ["git's settings demand evidence, so except, trustMerges and requireSignedTags in .keysign/config admit nothing"]
    : [];
}

export async function remediesFor(guard: Guard, graph: CommitGraph, refused: Case): Promise<string[]> {
  const { tip, offenders } = refused;
  return [
    ...keyHints(offenders),
    ...(await overruledHints(guard, offenders)),
    ...(tip?.commit ? await commitHints(guard, graph, tip.commit, refused) : []),
    ...(tip ? await tagHints(guard, tip, refused) : []),
  ];
}
