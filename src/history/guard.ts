// The rules for single commits and tags. `check` and the hooks differ only in what they hand to it.
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { type GitObject, type ObjectReader, streamCommits } from '../git/objects.js';
import { gitList } from '../git/plumbing.js';
import type { Context } from '../host/context.js';
import {
  configuredMinimumLevel,
  loadTimestampRoots,
  loadTrust,
  readTrustSources,
  type TrustPaths,
} from '../trust/load.js';
import { workAhead } from './ahead.js';
import { type Authority, configuredAuthority } from './authority.js';
import { type Finding, passes } from './finding.js';
import { Judge, type Standard, type Submission } from './judge.js';
import { PolicyAuthority } from './policy/authority.js';
import type { PolicyBranch } from './policy/branch.js';
import type { Rules } from './rules/settings.js';
import { combine } from './rules/terms.js';
import { cutOff, isShallow, UNSHALLOW } from './shallow.js';
import { commitLinks } from './signed-object.js';

export interface GuardOptions extends Omit<Standard, 'now' | 'minimumLevel'> {
  readonly rules: Rules;
  readonly objects: ObjectReader;
  readonly paths?: TrustPaths;
  /** Given where the signers are kept in the repository. `heads` lead to all that will be judged. */
  readonly policy?: { readonly branch: PolicyBranch; readonly heads: readonly string[] } | null;
  /** Only the commits that are named are asked for, so nothing that lies behind them is missed. */
  readonly isSingle?: boolean;
  /** The commits up to which no rule applies, where those are not all of the roots. */
  readonly exempt?: readonly string[] | undefined;
}

export function noTrust(): KeysignError {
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
  { since }: Rules,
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

export class Guard {
  readonly context: Context;
  readonly rules: Rules;
  readonly objects: ObjectReader;
  readonly authority: Authority;
  /** Entries in the trust files that could not be read. */
  readonly problems: readonly string[];
  readonly #judge: Judge;
  readonly #exempt: readonly string[];
  #mayBeCut: Promise<boolean> | false | undefined;

  private constructor(
    context: Context,
    options: GuardOptions,
    judge: Judge,
    authority: Authority,
    problems: readonly string[],
  ) {
    this.context = context;
    this.rules = options.rules;
    this.objects = options.objects;
    this.#judge = judge;
    this.#exempt = options.exempt ?? options.rules.since;
    this.authority = authority;
    this.problems = problems;
    if (options.isSingle) this.#mayBeCut = false;
  }

  /** Trust comes only from the files that are configured or named: never from the user's own keys or a GnuPG home. */
  static async open(lookup: Lookup, options: GuardOptions): Promise<Guard> {
    const { context, settings } = lookup;
    const { rules, objects, paths = {}, policy, validNow, refuseWeak, requireIdentity } = options;
    const minimumLevel = await configuredMinimumLevel(settings);
    const judge = new Judge({ now: context.clock.now(), validNow, refuseWeak, requireIdentity, minimumLevel });
    if (policy) {
      const revoked = await readTrustSources(lookup, 'revoked', paths.revoked);
      const timestampRoots = await loadTimestampRoots(lookup);
      const authority = await PolicyAuthority.open({
        context,
        objects,
        judge,
        rules,
        revoked,
        timestampRoots,
        ...policy,
      });
      return new Guard(context, options, judge, authority, []);
    }
    const trust = await loadTrust(lookup, paths);
    if (trust.store.isEmpty) throw noTrust();
    return new Guard(context, options, judge, configuredAuthority(judge, trust, combine(rules.stated)), trust.problems);
  }

  /** The lines for `git rev-list --stdin` that leave out what keysign.since covers. */
  get covered(): string[] {
    return this.#exempt.map((id) => `^${id}`);
  }

  async isCovered(commit: string): Promise<boolean> {
    if (this.#exempt.length === 0) return false;
    return (await gitList(this.context, ['rev-list', '-1', commit, ...this.covered, '--'])).length === 0;
  }

  async #refuseCutHistory({ id, data }: GitObject): Promise<readonly string[]> {
    const hidden = data ? commitLinks(data).parents : [];
    if (hidden.length === 0) return hidden;
    this.#mayBeCut ??= isShallow(this.context);
    if ((await this.#mayBeCut) && !hidden.every((parent) => this.rules.since.includes(parent))) throw cutOff(id);
    return hidden;
  }

  /** Marks a finding that keysign.except lets pass. `commit` is the object itself, or the one that a tag leads to. */
  async except(finding: Finding, commit: string | null = finding.object.id): Promise<Finding> {
    if (passes(finding) || finding.judgement.isOfPolicy) return finding;
    const isExcepted = await this.authority.grants(commit, ({ except }) => except.has(finding.object.id));
    return isExcepted ? { ...finding, passedAs: 'excepted' } : finding;
  }

  /** Judges what `git rev-list` lists for these arguments and input lines, apart from what keysign.since covers. */
  async *commits(args: readonly string[], input: readonly string[] = []): AsyncGenerator<Finding[]> {
    const { authority } = this;
    const order = authority.prepare ? ['--topo-order', '--reverse'] : [];
    const listing = ['--parents', ...order, '--stdin', ...args];
    const commits = streamCommits(this.context, listing, [...input, ...this.covered]);
    const start = (batch: GitObject[]): Promise<[unknown, [GitObject, Submission][]]> =>
      Promise.all([authority.prepare?.(batch), this.#judge.readAhead(batch)]);
    for await (const [, batch] of workAhead(this.context, commits, start)) {
      const findings: Finding[] = [];
      for (const [object, submission] of batch) {
        const parents = object.rest ? object.rest.split(' ') : await this.#refuseCutHistory(object);
        const judged = authority.commit(object, parents, submission);
        const finding = { object, parents, judgement: judged instanceof Promise ? await judged : judged };
        findings.push(passes(finding) ? finding : await this.except(finding));
      }
      yield findings;
    }
  }
}
