// What a policy says, subject by subject, so that two can be compared however their files are laid out.
import { rosterOf } from '../../trust/roster.js';
import type { Trust } from '../../trust/trust.js';
import { POLICY_DIRECTORY } from '../layout.js';
import type { Policy, Role } from './policies.js';

export type Subjects = ReadonlyMap<string, string>;

function keysIn({ store }: Trust): string[] {
  return [
    ...store.ssh.all().map(({ blob }) => blob.toString('base64')),
    ...store.openpgp.keys(),
    ...store.x509.map(({ data }) => data.toString('base64')),
  ];
}

/** A person is one subject, so that a new key for them counts as touching what the removal of an old one touched. */
async function peopleIn(trust: Trust, role: Role, now: number): Promise<Map<string, string>> {
  const keys = new Map<string, string[]>();
  for (const entry of (await rosterOf(trust, now)).entries)
    for (const { addresses, fingerprint, validUntil, state } of [entry, ...entry.withdrawnParts])
      for (const address of addresses)
        keys.set(address, [...(keys.get(address) ?? []), `${fingerprint} ${validUntil} ${state === 'revoked'}`]);
  return new Map([...keys].map(([address, held]) => [`${role} ${address}`, held.sort().join()]));
}

/** Each line of each trust file, each key and person in each role, and each other file. Null if it cannot be read. */
export async function subjectsOf(policy: Policy, now: number): Promise<Subjects | null> {
  if (policy.fault !== null) return null;
  const { signers, maintainers, revoked, config, others } = policy.files;
  const subjects = new Map<string, string>();
  for (const { label, data } of [...signers, ...maintainers, ...revoked])
    for (const line of data.toString('latin1').split('\n')) subjects.set(`${label}\0${line}`, '');
  // What a line of it means depends on its section.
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
