// Judges single commits by the repository's signers, whether those are in its settings or in its policy.

import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { type GitObject, type ObjectReader, streamCommits } from '../git/objects.js';
import { countCommits, excluding } from '../git/rev-list.js';
import { workAhead } from '../history/ahead.js';
import { type Finding, passes } from '../history/finding.js';
import { Judge, STANDARDS, type Submission } from '../history/judge.js';
import { cutOff, isShallow, UNSHALLOW } from '../history/shallow.js';
import { parentsIn } from '../history/signed-object.js';
import type { Context } from '../host/context.js';
import {
  configuredMinimumLevel,
  loadTimestampRoots,
  loadTrust,
  readTrustSources,
  type TrustPaths,
} from '../trust/load.js';
import { type Authority, configuredAuthority } from './authority.js';
import type { PolicyBranch } from './branch.js';
import { withRevocationsBeside } from './named-files.js';
import type { SealedAuthority } from './sealed/authority.js';
import { openSealing, type Sealing, type SealOptions } from './sealed/open.js';
import type { GuardSettings } from './settings.js';
import { combine } from './terms.js';
import { UnsealedAuthority } from './unsealed/authority.js';

/** Where the signers are, and how far back they must have signed. */
export interface SignerSource {
  readonly paths?: TrustPaths;
  /** Given where the signers are kept in the repository. */
  readonly branch?: PolicyBranch | null;
  /** Only the commits that are named are asked for, so nothing that lies behind them is missed. */
  readonly isSingle?: boolean;
  /** The commits up to which no rule applies, where those are not all of the roots. */
  readonly exempt?: readonly string[] | undefined;
}

export interface InspectorOptions extends SignerSource, SealOptions {
  readonly settings: GuardSettings;
  readonly objects: ObjectReader;
  /** Everything that will be judged is among these commits and their ancestors. */
  readonly heads: readonly string[];
  readonly purpose: keyof typeof STANDARDS;
}

function noTrust(): KeysignError {
  return new KeysignError(
    'settings',
    'no signers are trusted here, so nothing can be admitted',
    'to add one, run in this repository: keysign signers add EMAIL PUBLIC-KEY-FILE',
  );
}

/** Those of keysign.since that are here. Unless `mayLack`, all must be. */
export async function presentRoots(
  context: Context,
  objects: ObjectReader,
  { since }: GuardSettings,
  mayLack: boolean,
): Promise<string[]> {
  const found = await Promise.all(since.map((id) => objects.find(id)));
  const absent = since.find((_, index) => found[index]?.type !== 'commit');
  const isCut = absent !== undefined && (await isShallow(context));
  if (absent === undefined || (mayLack && isCut)) return since.filter((_, index) => found[index]?.type === 'commit');
  throw new KeysignError(
    'settings',
    `keysign.since names ${absent}, which is not a commit in this repository`,
    isCut ? UNSHALLOW : 'fetch or push that commit, or correct the setting',
  );
}

export class Inspector {
  readonly context: Context;
  readonly settings: GuardSettings;
  readonly objects: ObjectReader;
  readonly authority: Authority;
  /** The same authority, if it is an unsealed policy. */
  readonly unsealed: UnsealedAuthority | null;
  /** The same authority, if it is a sealed policy. */
  readonly sealed: SealedAuthority | null;
  /** The policy branch, as the rules for seals follow it. Unlike `sealed`, it is set even if no seal has landed yet. */
  readonly sealing: Sealing | null;
  /** These commits and their ancestors are not judged. */
  readonly exempt: readonly string[];
  /** Entries in the trust files that could not be read. */
  readonly problems: readonly string[];
  readonly #options: InspectorOptions;
  readonly #judge: Judge;
  #mayBeCut: Promise<boolean> | false | undefined;

  private constructor(
    context: Context,
    options: InspectorOptions,
    judge: Judge,
    authority: Authority,
    { problems = [], sealing = null }: Partial<Pick<Inspector, 'problems' | 'sealing'>> = {},
  ) {
    this.context = context;
    this.settings = options.settings;
    this.objects = options.objects;
    this.authority = authority;
    this.unsealed = authority instanceof UnsealedAuthority ? authority : null;
    this.sealed = sealing?.authority ?? null;
    this.sealing = sealing;
    this.exempt = options.exempt ?? options.settings.since;
    this.problems = problems;
    this.#options = options;
    this.#judge = judge;
    if (options.isSingle) this.#mayBeCut = false;
  }

  /** Trust comes only from the files that are configured or named: never from the user's own keys or a GnuPG home. */
  static async open(lookup: Lookup, options: InspectorOptions): Promise<Inspector> {
    const { context } = lookup;
    const { settings, objects, paths = {}, branch, heads, purpose } = options;
    const minimumLevel = await configuredMinimumLevel(lookup.settings);
    const judge = new Judge({ ...STANDARDS[purpose], now: context.clock.now(), minimumLevel });
    if (branch) {
      const revoked = await readTrustSources(lookup, 'revoked', paths.revoked);
      const timestampRoots = await loadTimestampRoots(lookup);
      const sources = { context, objects, judge, settings, revoked, timestampRoots, branch, heads };
      const sealing = await openSealing(lookup, sources, options);
      const authority = sealing?.authority ?? (await UnsealedAuthority.open(sources));
      return new Inspector(context, options, judge, authority, { sealing });
    }
    const trust = await loadTrust(lookup, await withRevocationsBeside(lookup, paths));
    if (trust.store.isEmpty) throw noTrust();
    const authority = configuredAuthority(judge, trust, combine(settings.stated));
    return new Inspector(context, options, judge, authority, { problems: trust.problems });
  }

  /** Whether the signers are kept in the repository. Commits are then judged parents first. */
  get hasPolicy(): boolean {
    return this.unsealed !== null || this.sealed !== null;
  }

  /** One for commits that need not be new, and so pass wherever an audit would pass them. */
  forOldCommits(): Inspector {
    return this.unsealed
      ? new Inspector(this.context, this.#options, this.#judge, this.unsealed.forOldCommits())
      : this;
  }

  /** Whether keysign.since covers it. */
  async isCovered(commit: string): Promise<boolean> {
    return this.exempt.length > 0 && (await countCommits(this.context, [commit], this.exempt)) === 0;
  }

  async #refuseCutHistory({ id, data }: GitObject): Promise<readonly string[]> {
    const hidden = parentsIn(data);
    if (hidden.length === 0) return hidden;
    this.#mayBeCut ??= isShallow(this.context);
    if ((await this.#mayBeCut) && !hidden.every((parent) => this.settings.since.includes(parent))) throw cutOff(id);
    return hidden;
  }

  /** Marks a finding that keysign.except lets pass. `commit` is the object itself, or the one that a tag leads to. */
  async except(finding: Finding, commit: string | null = finding.object.id): Promise<Finding> {
    if (passes(finding) || finding.verdict.isOfPolicy) return finding;
    const isExcepted = await (this.sealed?.excepts(finding) ??
      this.authority.grants(commit, ({ except }) => except.has(finding.object.id)));
    return isExcepted ? { ...finding, passedAs: 'excepted' } : finding;
  }

  /** Judges what `git rev-list` lists for these arguments and input lines, apart from what keysign.since covers. */
  async *commits(args: readonly string[], input: readonly string[] = []): AsyncGenerator<Finding[]> {
    const { authority } = this;
    const order = this.hasPolicy ? ['--topo-order', '--reverse'] : [];
    const listing = ['--parents', ...order, '--stdin', ...args];
    const commits = streamCommits(this.context, listing, [...input, ...excluding(this.exempt)]);
    const start = (batch: GitObject[]): Promise<[unknown, [GitObject, Submission][]]> =>
      Promise.all([authority.prepare(batch), this.#judge.readAhead(batch)]);
    for await (const [, batch] of workAhead(this.context, commits, start)) {
      const findings: Finding[] = [];
      for (const [object, submission] of batch) {
        const parents = object.rest ? object.rest.split(' ') : await this.#refuseCutHistory(object);
        const finding = { object, parents, verdict: await authority.commit(object, parents, submission) };
        findings.push(await this.except(finding));
      }
      yield findings;
    }
  }
}
