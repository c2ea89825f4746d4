// Breaks a policy into subjects, so that two policies can be compared. A subject is one thing that a maintainer can
// change: a line of a trust file, a key or a person in a role, or a whole other file.
import { rosterOf } from '../../trust/roster.js';
import type { Trust } from '../../trust/trust.js';
import { POLICY_DIRECTORY } from '../layout.js';
import type { Policy, Role } from '../policies.js';

/** From a subject's name to its value, which is empty if only its presence matters. */
export type Subjects = ReadonlyMap<string, string>;

function keysIn({ store }: Trust): string[] {
  return [
    ...[...store.ssh.all(), ...store.ssh.keyless()].map(({ blob }) => blob.toString('base64')),
    ...store.openpgp.keys(),
    ...store.x509.map(({ data }) => data.toString('base64')),
  ];
}

/**
 * All keys of an address form one subject, so that adding a key for a person conflicts with removing another of theirs.
 */
async function peopleIn(trust: Trust, role: Role, now: number): Promise<Map<string, string>> {
  const keys = new Map<string, string[]>();
  for (const entry of (await rosterOf(trust, now)).entries)
    for (const { addresses, fingerprint, validUntil, state } of [entry, ...entry.withdrawnParts])
      for (const address of addresses)
        keys.set(address, [...(keys.get(address) ?? []), `${fingerprint} ${validUntil} ${state === 'revoked'}`]);
  return new Map([...keys].map(([address, held]) => [`${role} ${address}`, held.sort().join()]));
}

/** Null if the policy cannot be read. */
export async function subjectsOf(policy: Policy, now: number): Promise<Subjects | null> {
  if (policy.fault !== null) return null;
  const { signers, maintainers, revoked, config, others } = policy.files;
  const subjects = new Map<string, string>();
  for (const { label, data } of [...signers, ...maintainers, ...revoked])
    for (const line of data.toString('latin1').split('\n')) subjects.set(`${label}\0${line}`, '');
  // The config is one subject, because the meaning of a line depends on its section.
  for (const { label, data } of config) subjects.set(label, data.toString('latin1'));
  for (const { name, id } of others) subjects.set(`${POLICY_DIRECTORY}/${name}\0`, id);
  for (const role of ['signers', 'maintainers'] as const) {
    for (const key of keysIn(policy[role])) subjects.set(`${role}\0${key}`, '');
    for (const [person, keys] of await peopleIn(policy[role], role, now)) subjects.set(person, keys);
  }
  return subjects;
}

export function differences(one: Subjects, other: Subjects): string[] {
  return [...new Set([...one.keys(), ...other.keys()])].filter((subject) => one.get(subject) !== other.get(subject));
}

/** The file that a subject is in; null for a key or a person. */
export function pathOfSubject(subject: string): string | null {
  return subject.startsWith(POLICY_DIRECTORY) ? (subject.split('\0', 1)[0] ?? null) : null;
}
