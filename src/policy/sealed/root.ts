// The root of a sealed policy: the commit in keysign.since, which is trusted for its id alone.
import { KeysignError } from '../../errors.js';
import type { ObjectReader } from '../../git/objects.js';
import { listCommits } from '../../git/rev-list.js';
import { TREE_MODE } from '../../git/trees.js';
import type { Context } from '../../host/context.js';
import { type PolicyId, policyIdAt, policyIdsIn } from '../ids.js';
import { POLICY_DIRECTORY } from '../layout.js';
import { readSeal } from './content.js';
import type { Landing } from './fit.js';
import type { Seal } from './seal.js';

/** The policy at a commit that is known to have landed it. */
export async function trustedLanding(objects: ObjectReader, commit: string): Promise<Landing> {
  const id = await policyIdAt(objects, commit);
  const seal = await readSeal(objects, id);
  if (typeof seal !== 'string') return { commit, id, seal, sealers: [] };
  throw new KeysignError(
    'settings',
    `${commit.slice(0, 7)} cannot be the root of a sealed policy: ${seal}`,
    'set keysign.since to the commit that keysign policy init has made',
  );
}

/** A policy and those that it names as previous, the newest first, as far as they are sealed and here. */
export async function* ancestryOf(objects: ObjectReader, newest: PolicyId): AsyncGenerator<[PolicyId, Seal | null]> {
  for (let id: PolicyId | null = newest; id !== null; ) {
    const seal: Seal | string = await readSeal(objects, id);
    yield [id, typeof seal === 'string' ? null : seal];
    const previous: string | null = typeof seal === 'string' ? null : seal.previous;
    id = previous && (await objects.find(previous)) ? `${TREE_MODE} ${previous}` : null;
  }
}

/**
 * For a branch that is taken on trust: where the first seal has landed, of the chain that leads to the branch's newest.
 * Null if the branch has never had a seal.
 */
export async function findRoot(context: Context, objects: ObjectReader, tip: string): Promise<string | null> {
  const commits = await listCommits(context, [tip], ['--first-parent', '--', `:(top)${POLICY_DIRECTORY}`]);
  const ids = await policyIdsIn(objects, await objects.readAll(commits));
  for (const newest of ids) {
    let first: PolicyId | undefined;
    for await (const [id, seal] of ancestryOf(objects, newest)) if (seal && ids.includes(id)) first = id;
    if (first !== undefined) return commits[ids.lastIndexOf(first)] ?? null;
  }
  return null;
}
