// A change to a repository's refs, as a gate describes it. A gate decides nothing: `judgeChange` does.

import type { Refs } from '../git/refs.js';
import type { Tip } from '../history/tags.js';
import type { SignerSource } from '../policy/inspector.js';
import type { SealOptions } from '../policy/sealed/open.js';
import { type GuardSettings, isGuarded } from '../policy/settings.js';

/**
 * Who asks. `server` is the pre-receive or the update hook, `range` is `check`, `ci` is `check --ci`, and `audit` is
 * `keysign audit` or `check --history`. An audit judges each key at its signing time, and the others as of now.
 */
export type Gate = 'server' | 'pre-push' | 'range' | 'ci' | 'audit';

export interface Update {
  /** Null for a commit or a tag that `check` was given without `--ref`. No ref's own rules apply to that. */
  readonly ref: string | null;
  /** If not, only the rules for every ref apply. */
  readonly isGuarded: boolean;
  /** What the ref is to point at. Null if it is deleted. */
  readonly tip: Tip | null;
  /** The branch's old tip, if the update goes on from there. Null for a new branch, a tag, or a request that is behind. */
  readonly from: string | null;
  /** The commits whose histories the branch has already: its old tip, and where a request has parted from that. */
  readonly starts: readonly string[];
  /** For a request, the commit that it is to be merged into. */
  readonly base?: string | undefined;
  /** For `check --ref`, the receiving side's tip. The update may be merged into that, whatever its range leaves out. */
  readonly target?: string | undefined;
  /** The name that a push gives, which may be a symbolic ref for `ref`. */
  readonly pushedAs?: string;
  /** On a server, where the pusher takes the ref to be; null for nowhere. */
  readonly claimed?: string | null;
}

/** The main branch. What it has is the project's history, from which any ref may start. */
export interface Trunk {
  readonly ref: string;
  readonly tip: string;
  /** It arrives with this change, as on a new server. */
  readonly isNew?: boolean;
}

/** One line of a push. `from` is only the client's claim, so nothing is ever left unjudged because of it. */
export interface PushCommand {
  readonly ref: string;
  readonly from: string;
  readonly to: string;
}

export interface Change {
  readonly gate: Gate;
  readonly settings: GuardSettings;
  readonly updates: readonly Update[];
  /** The receiving side's refs before the change, as far as they are known. Their objects need not be here. */
  readonly refs: Refs;
  readonly trunk: Trunk | null;
  /** These commits and their ancestors are known to have been judged. */
  readonly admitted: readonly string[];
  /** The guarded tags. A site can make one without any hook, so each counts as admitted only if its signature is good. */
  readonly tags?: readonly string[];
  /** These are not new, but nobody knows that they were judged. The gate has them audited as a change of their own. */
  readonly audited?: readonly string[];
  /** Others may have built on what these reach, so no hint may have it rewritten. */
  readonly published: readonly string[];
  /** Arguments for `git rev-list` that choose the new commits, in place of the tips and the lists above. */
  readonly listing?: readonly string[];
  /** On a server: what git has told the hook. */
  readonly push?: { readonly hook: 'pre-receive' | 'update'; readonly commands: readonly PushCommand[] };
  /** In a CI job: the change is a request's or a merge queue's, and no ref has moved for it yet. */
  readonly isProposed?: boolean;
  /** On a site: fetches the tips of the other guarded branches, which may hold anything. */
  readonly otherBranches?: () => Promise<readonly string[]>;
  /** With `renew`, a sealed policy's branch is judged from its root, whatever has passed before. */
  readonly checkpoints?: SealOptions['checkpoints'];
  /** For `audit`: where the last one has seen the policy branch and the tags, and where the newest seal had landed. */
  readonly remembered?: { readonly refs: ReadonlyMap<string, string>; readonly landing: string | null };
  /** Finds the signers. It is called only if a rule needs them, so a push to an unguarded ref needs none. */
  signers(): Promise<SignerSource>;
}

/** An update that takes a ref from its old tip, or from nowhere, to a new one. */
export function moveOf(settings: GuardSettings, ref: string, oldTip: string | null, tip: Tip | null): Update {
  const from = ref.startsWith('refs/tags/') ? null : oldTip;
  return { ref, isGuarded: isGuarded(settings, ref), tip, from, starts: from ? [from] : [] };
}

/** The policy branch, or else the branch that a clone checks out, `main` or `master`. */
export function trunkAmong(settings: GuardSettings, { refs, aliases }: Refs): Trunk | null {
  for (const ref of [settings.policyRef ?? aliases.get('HEAD') ?? '', 'refs/heads/main', 'refs/heads/master']) {
    const tip = refs.get(ref);
    if (tip && isGuarded(settings, ref)) return { ref, tip };
  }
  return null;
}

/** A job on a push, and an audit, see the refs only after they have moved. */
export function hasHappened({ gate, isProposed }: Change): boolean {
  return gate === 'audit' || (gate === 'ci' && !isProposed);
}

/** The commits that an update may be merged into. */
export function basesOf({ base, target }: Update): string[] {
  return [...new Set([base ?? [], target ?? []].flat())];
}

/** The commits whose histories the ref is to have: the tip, and for a request also its base. */
export function endsOf({ tip, base }: Update): string[] {
  return [tip?.commit ?? [], base ?? []].flat();
}

/** The tips that the receiving side's guarded branches are known to have had before the change. */
export function stoodAt({ admitted, audited = [] }: Change): string[] {
  return [...admitted, ...audited];
}

/** The commits that the guarded updates lead to. */
export function headsOf({ updates }: Pick<Change, 'updates'>): string[] {
  return [...new Set(updates.flatMap(({ isGuarded, tip }) => (isGuarded && tip?.commit) || []))];
}
