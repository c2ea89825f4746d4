// Whether a merge only carries over what maintainers have signed, and so needs none of them.
import type { Trust } from '../../trust/trust.js';
import type { PolicyId } from './ids.js';
import { type Lineage, latest, type State } from './lineage.js';
import type { Policies, Policy } from './policies.js';

function keysIn({ store }: Trust): string[] {
  return [
    ...store.ssh.all().map(({ blob }) => blob.toString('base64')),
    ...store.openpgp.keys(),
    ...store.x509.map(({ data }) => data.toString('base64')),
  ];
}

/** Each line of each file, and each key in each role, wherever and however it is written. Null if it cannot be read. */
function entriesOf(policy: Policy): Set<string> | null {
  if (policy.fault !== null) return null;
  const { signers, maintainers, revoked, config, others } = policy.files;
  return new Set([
    ...[...signers, ...maintainers, ...revoked, ...config].flatMap(({ label, data }) =>
      data
        .toString('latin1')
        .split('\n')
        .map((line) => `${label}\0${line}`),
    ),
    ...others.map(({ name, id }) => `${name}\0${id}`),
    ...keysIn(policy.signers).map((key) => `signer ${key}`),
    ...keysIn(policy.maintainers).map((key) => `maintainer ${key}`),
  ]);
}

function differences(one: ReadonlySet<string>, other: ReadonlySet<string>): string[] {
  return [...[...one].filter((entry) => !other.has(entry)), ...[...other].filter((entry) => !one.has(entry))];
}

/**
 * Whether `taken` differs from `left` only in entries that the side of `left` has never touched since the two parted.
 * Else taking it would drop a change, or bring back what that side has added and removed again.
 */
async function losesNothing(lineage: Lineage, policies: Policies, taken: State, left: State): Promise<boolean> {
  const [kept, dropped] = [entriesOf(await policies.get(taken.id)), entriesOf(await policies.get(left.id))];
  const parting = latest(lineage.versionsIn(left.known & taken.known));
  if (!kept || !dropped || parting.length === 0) return false;
  const changed = differences(kept, dropped);
  for (const { id } of [...parting, ...lineage.versionsIn(left.known & ~taken.known)]) {
    const earlier = id === left.id ? dropped : entriesOf(await policies.get(id));
    if (!earlier || changed.some((entry) => earlier.has(entry) !== dropped.has(entry))) return false;
  }
  return true;
}

/** For a merge with the policy `own`, whose parents have the `inherited` ones. */
export async function carriesOver(
  lineage: Lineage,
  policies: Policies,
  own: PolicyId,
  inherited: readonly State[],
): Promise<boolean> {
  const taken = inherited.find(({ id }) => id === own);
  if (!taken) return false;
  for (const left of inherited)
    if (left.id !== own && !(await losesNothing(lineage, policies, taken, left))) return false;
  return true;
}
