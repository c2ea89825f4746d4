// The rules, applied to commits and tags. `check` and the hooks differ only in what they hand to it.

import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { type GitObject, gitList, ObjectReader, streamCommits } from '../git/objects.js';
import { configuredMinimumLevel, loadTrust, readTrustSources, requiresCrl, type TrustPaths } from '../trust/load.js';
import type { Judgement } from '../trust/verdict.js';
import { type Authority, configuredAuthority, PolicyAuthority } from './authority.js';
import { Judge, notAllowed, type Standard } from './judge.js';
import { Policies } from './policy.js';
import type { Rules } from './rules.js';
import { commitLinks } from './signed-object.js';
import { applyTagRules, type Tip } from './tags.js';

export interface Finding {
  readonly object: Pick<GitObject, 'id' | 'type' | 'data'>;
  readonly judgement: Judgement;
  readonly parents?: readonly string[];
}

export interface GuardOptions extends Pick<Standard, 'validNow' | 'refuseWeak'> {
  readonly rules: Rules;
  readonly paths?: TrustPaths;
  /** The policy branch before the push. */
  readonly policyTip?: string | null;
}

export function noTrust(): KeysignError {
  return new KeysignError(
    'settings',
    'no signers are trusted here, so nothing can be admitted',
    'to add one, run in this repository: keysign signers add EMAIL PUBLIC-KEY-FILE',
  );
}

export class Guard {
  readonly objects: ObjectReader;
  readonly authority: Authority;
  /** Entries in the trust files that could not be read. */
  readonly problems: readonly string[];
  readonly #lookup: Lookup;
  readonly #rules: Rules;
  #isShallow: Promise<boolean> | undefined;

  private constructor(
    lookup: Lookup,
    rules: Rules,
    objects: ObjectReader,
    authority: Authority,
    problems: readonly string[],
  ) {
    this.#lookup = lookup;
    this.#rules = rules;
    this.objects = objects;
    this.authority = authority;
    this.problems = problems;
  }

  /** Trust comes only from the files that are configured or named: never from the user's own keys or a GnuPG home. */
  static async use<T>(lookup: Lookup, options: GuardOptions, work: (guard: Guard) => Promise<T>): Promise<T> {
    const { context, settings } = lookup;
    const { rules, paths = {}, validNow, refuseWeak, policyTip = null } = options;
    const now = context.clock.now();
    const minimumLevel = await configuredMinimumLevel(settings);
    const judge = new Judge({ now, validNow, refuseWeak, requireIdentity: rules.requireIdentity, minimumLevel });
    const objects = new ObjectReader(context);
    try {
      for (const id of rules.since) {
        if ((await objects.find(id))?.type !== 'commit')
          throw new KeysignError(
            'settings',
            `keysign.since names ${id}, which is not a commit in this repository`,
            'fetch or push that commit, or correct the setting',
          );
      }
      if (rules.policyRef && !paths.signers) {
        const policies = new Policies(
          objects,
          context.clock,
          await readTrustSources(lookup, 'revoked', paths.revoked),
          { requireCrl: await requiresCrl(settings) },
        );
        const authority = new PolicyAuthority(context, judge, policies, {
          since: rules.since,
          tip: policyTip,
          now,
          validNow,
        });
        return await work(new Guard(lookup, rules, objects, authority, []));
      }
      const trust = await loadTrust(lookup, paths);
      if (trust.store.isEmpty) throw noTrust();
      return await work(new Guard(lookup, rules, objects, configuredAuthority(judge, trust), trust.problems));
    } finally {
      await objects.close();
    }
  }

  /** In a shallow repository git hides the parents of the oldest commits, and with them history that is unjudged. */
  async #refuseCutHistory({ id, data }: GitObject): Promise<void> {
    if (!data || commitLinks(data).parents.length === 0) return;
    const { context } = this.#lookup;
    this.#isShallow ??= gitList(context, ['rev-parse', '--is-shallow-repository']).then(
      ([answer]) => answer === 'true',
    );
    if (!(await this.#isShallow) || commitLinks(data).parents.every((parent) => this.#rules.since.includes(parent)))
      return;
    throw new KeysignError(
      'io',
      `the history is cut off at ${id.slice(0, 7)}, so what lies behind it cannot be checked`,
      'to get the rest, run: git fetch --unshallow',
    );
  }

  /** Judges what `git rev-list` lists for these arguments and input lines, apart from what keysign.since covers. */
  async *commits(args: readonly string[], input: readonly string[] = []): AsyncGenerator<Finding[]> {
    const { authority } = this;
    const order = authority.prepare ? ['--topo-order', '--reverse'] : [];
    const excluded = this.#rules.since.map((id) => `^${id}`);
    for await (const batch of streamCommits(
      this.#lookup.context,
      ['--parents', ...order, '--stdin', ...args],
      [...input, ...excluded],
    )) {
      await authority.prepare?.(batch);
      const findings: Finding[] = [];
      for (const object of batch) {
        const parents = object.rest.split(' ').filter(Boolean);
        if (parents.length === 0) await this.#refuseCutHistory(object);
        const judged = authority.commit(object, parents);
        findings.push({ object, parents, judgement: judged instanceof Promise ? await judged : judged });
      }
      yield findings;
    }
  }

  /** Judges a tag's layers. Call it after the commits under the tag. */
  async tip(tip: Tip): Promise<Finding[]> {
    const { requireSignedTags } = this.#rules;
    const { id, layers, commit, fault, tagName } = tip;
    const onRef = (reason: string): Finding[] => [
      { object: { id, type: tagName === null ? 'ref' : 'tag', data: null }, judgement: notAllowed(null, reason) },
    ];
    if (layers.length === 0)
      return fault
        ? onRef(fault)
        : tagName !== null && requireSignedTags
          ? onRef('it is a lightweight tag, which has no signature')
          : [];
    const findings: Finding[] = [];
    for (const [depth, object] of layers.entries()) {
      const judgement = await this.authority.tag(object, commit);
      if (requireSignedTags || judgement.status !== 'unsigned')
        findings.push({ object, judgement: depth === 0 ? applyTagRules(tip, judgement) : judgement });
    }
    // A tag that leads to no commit has escaped the check of the commits under it.
    return fault && findings.every(({ judgement }) => judgement.status === 'good') ? onRef(fault) : findings;
  }
}
