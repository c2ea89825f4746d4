// A policy, and a change to one, in words: people, roles, keys and rules.
import { matchesPatternList } from '../encoding/patterns.js';
import { decodeText } from '../encoding/text.js';
import { formatTime } from '../encoding/time.js';
import { peopleAmong } from '../operations/people.js';
import { isAmongMaintainers, POLICY_DIRECTORY, SEAL_NAME } from '../policy/layout.js';
import type { SoundPolicy } from '../policy/policies.js';
import { SEAL_NAMESPACE } from '../policy/sealed/seal.js';
import type { Stated } from '../policy/terms.js';
import type { RosterEntry, RosterRow } from '../trust/roster.js';
import { entriesOf, type PolicyEntry } from './signing-ends.js';

export interface Member extends RosterRow {
  readonly role: 'maintainer' | 'signer';
  /** What else its entry says, such as that it vouches for other keys. */
  readonly remarks: readonly string[];
}

export interface PolicyView {
  readonly members: readonly Member[];
  readonly entries: readonly RosterEntry[];
  /** Those that can sign a seal at that time. */
  readonly sealers: readonly RosterEntry[];
  /** Each as `NAME = VALUE`. */
  readonly rules: readonly string[];
  readonly quorum: number;
  /** By path, what tells one version of each file from another. */
  readonly files: ReadonlyMap<string, string>;
}

function isMaintainer({ file }: RosterRow): boolean {
  return isAmongMaintainers(file);
}

function membersOf(entry: RosterEntry): Member[] {
  const { isAuthority, line } = entry;
  const remarks = [
    isAuthority && `an authority for ${entry.addresses.join(', ')}`,
    !isAuthority && !line && entry.addresses.length > 1 && `for ${entry.addresses.join(', ')}`,
    line?.namespaces && `only for ${line.namespaces}`,
    line?.validAfter && `from ${formatTime(line.validAfter)}`,
  ].filter((remark) => typeof remark === 'string');
  return [entry, ...entry.withdrawnParts].map(({ format, signer, fingerprint, state, validUntil, file, addresses }) => {
    const role = isMaintainer(entry) ? 'maintainer' : 'signer';
    return { role, format, signer, fingerprint, state, validUntil, file, addresses, remarks };
  });
}

function rulesOf({
  allow = [],
  except = new Set(),
  quorum = 1,
  groups = new Map(),
  approvals = [],
  ...flags
}: Stated): string[] {
  return [
    `quorum = ${quorum}`,
    ...Object.entries(flags).map(([name, value]) => `${name} = ${value}`),
    ...allow.map(({ pattern, addresses }) => `allow for ${pattern} = ${addresses.join(', ') || 'nobody'}`),
    ...[...groups].map(([name, members]) => `group ${name} = ${members.join(', ')}`),
    ...approvals.map(
      ({ section, count, approvers }) =>
        `approvals for ${section} = ${count}, from ${approvers?.join(', ') ?? 'any signer'}`,
    ),
    ...[...except].map((id) => `except = ${id}`),
  ];
}

function maySeal(entry: PolicyEntry, now: number): boolean {
  const namespaces = entry.line?.namespaces ?? '*';
  return (
    isMaintainer(entry) &&
    entry.format !== 'sigstore' &&
    entry.state === 'valid' &&
    !entry.hindrance &&
    now <= entry.signsUntil &&
    matchesPatternList(SEAL_NAMESPACE, namespaces)
  );
}

export async function viewOf(policy: SoundPolicy, now: number): Promise<PolicyView> {
  const { files, stated, terms } = policy;
  const entries = await entriesOf(policy, now);
  const read = [...files.maintainers, ...files.signers, ...files.revoked, ...files.config];
  const others = files.others.filter(({ name }) => name !== SEAL_NAME);
  return {
    members: entries.toSorted((a, b) => Number(isMaintainer(b)) - Number(isMaintainer(a))).flatMap(membersOf),
    entries,
    sealers: entries.filter((entry) => maySeal(entry, now)),
    rules: rulesOf(stated),
    quorum: terms.quorum,
    files: new Map([
      ...read.map(({ label, data }): [string, string] => [label, decodeText(data)]),
      ...others.map(({ name, id }): [string, string] => [`${POLICY_DIRECTORY}/${name}`, id]),
    ]),
  };
}

export function nameMember({ role, signer, format, fingerprint, remarks }: Member): string {
  return [
    `${role} ${signer ?? 'with no name'}`,
    format === 'sigstore' ? fingerprint : `${format} key ${fingerprint}`,
    ...remarks,
  ].join(', ');
}

export function standingOfMember({ state, validUntil }: Member): string {
  if (state === 'revoked' || validUntil === null) return state;
  return `${state === 'expired' ? 'retired, valid' : state} until ${formatTime(validUntil)}`;
}

function byName({ members }: PolicyView): Map<string, string> {
  const standings = new Map<string, string>();
  for (const member of members) {
    const [name, standing] = [nameMember(member), standingOfMember(member)];
    standings.set(name, standings.has(name) ? `${standings.get(name)}, and ${standing}` : standing);
  }
  return standings;
}

/** A line for each difference, which starts with `+`, `-` or `~`. Each changed file is named too, so none can hide. */
export function describeChange(before: PolicyView | null, after: PolicyView): string[] {
  const [old, next] = [before ? byName(before) : new Map<string, string>(), byName(after)];
  const paths = new Set([...(before?.files.keys() ?? []), ...after.files.keys()]);
  const changed = [...paths].filter((path) => before?.files.get(path) !== after.files.get(path));
  const signOf = (path: string): string => (!after.files.has(path) ? '-' : before?.files.has(path) ? '~' : '+');
  return [
    ...[...next].flatMap(([name, standing]) => {
      if (!old.has(name)) return `+ ${name}${standing === 'valid' ? '' : `: ${standing}`}`;
      return old.get(name) === standing ? [] : `~ ${name}: was ${old.get(name)}, is now ${standing}`;
    }),
    ...[...old.keys()].filter((name) => !next.has(name)).map((name) => `- ${name}`),
    ...(before?.rules ?? []).filter((rule) => !after.rules.includes(rule)).map((rule) => `- rule ${rule}`),
    ...after.rules.filter((rule) => !before?.rules.includes(rule)).map((rule) => `+ rule ${rule}`),
    ...changed.map((path) => `${signOf(path)} file ${path}`),
  ];
}

/** Whether one key stands between the team and its quorum. */
export function hangsOnOneKey({ entries, sealers, quorum }: PolicyView): boolean {
  const without = ({ fingerprint }: RosterEntry): RosterEntry[] =>
    sealers.filter((one) => one.fingerprint !== fingerprint);
  const count = (some: readonly RosterEntry[]): number => peopleAmong(some, entries);
  return count(sealers) <= quorum && sealers.some((entry) => count(without(entry)) < quorum);
}
