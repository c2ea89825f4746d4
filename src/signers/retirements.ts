// Retires entries: by `valid-before` on an allowed_signers line, or by a separate line for a certificate.
import { formatTime, type UtcOffset } from '../encoding/time.js';
import type { Lookup } from '../git/lookup.js';
import type { TrustPaths } from '../trust/load.js';
import type { Roster, RosterEntry } from '../trust/roster.js';
import { readAllowedSigner } from '../trust/store/allowed-signers.js';
import { retireLines } from '../trust/store/edit.js';
import { encodeRestriction, type Retirement } from '../trust/store/restrictions.js';
import { appendMissing, changeLines, groupBy } from './batches.js';
import type { Draft } from './draft.js';
import { type Destination, destinationChooser, isEditable } from './files.js';
import { describeTarget, type RemovalTarget } from './targets.js';

/** A line that retires a certificate, with the entry that lists that certificate or its authority. */
export interface RetirementLine {
  readonly listedBy: RosterEntry;
  readonly restriction: Retirement;
  /** How messages name what is retired. */
  readonly subject: string;
}

/** Each line goes into the file that has the entry, if that is text. Returns the sentences that tell of them. */
export async function draftRetirementLines(
  lookup: Lookup,
  draft: Draft,
  lines: readonly RetirementLine[],
  paths: TrustPaths,
): Promise<string[]> {
  const choose = destinationChooser(lookup, 'signers', paths.signers);
  const placed: (RetirementLine & { destination: Destination })[] = [];
  for (const [file, group] of groupBy(lines, ({ listedBy }) => listedBy.file)) {
    const own = isEditable(file) ? { path: file } : null;
    for (const line of group) {
      const { listedBy, restriction } = line;
      const destination = own ?? {
        ...(await choose(listedBy.format, `${restriction.fingerprint}.retired`)),
        withdraws: true,
      };
      placed.push({ ...line, destination });
    }
  }
  for (const group of groupBy(placed, ({ destination }) => destination.path).values())
    draft.edit(
      group[0].destination,
      appendMissing(group.map(({ restriction }) => ({ entry: encodeRestriction(restriction) }))),
    );
  return placed.map(({ subject, restriction, destination }) =>
    countsUntil(subject, restriction.time, destination.path),
  );
}

function countsUntil(subject: string, time: number, path: string): string {
  return `${subject} counts until ${formatTime(time)} in ${path}`;
}

/** The addresses that the entry's own holder has, retired or not. */
function holderAddresses(entry: RosterEntry, { retirements }: Roster['store']): readonly string[] {
  switch (entry.format) {
    case 'ssh':
    case 'sigstore':
    case 'openpgp':
      return [...entry.addresses, ...retirements.addressesOf(entry.fingerprint)];
    case 'x509':
      return entry.ownAddresses;
  }
}

/**
 * The retirement line for a target. If the address is the certificate's last own one, the whole certificate is retired:
 * otherwise its holder could issue another.
 */
function retirementFor({ entry, key, address }: RemovalTarget, { store }: Roster, time: number): Retirement {
  const goesOn = (other: string): boolean =>
    other !== address && store.retirements.endOf(entry.fingerprints, other) > time;
  const own = holderAddresses(entry, store);
  const isVouchedFor = entry.isAuthority && address !== null && !own.includes(address);
  return { fingerprint: key.fingerprint, time, address: isVouchedFor || own.some(goesOn) ? address : null };
}

/**
 * The time at which a line already retires the target, or infinity. A certificate's expiry is ignored: it can be
 * extended.
 */
function retiredAt({ entry, key, address }: RemovalTarget, { store: { retirements } }: Roster): number {
  if (entry.line) return entry.line.validBefore ?? Infinity;
  // A subkey gets a line of its own even so, to stay retired if its certificate is added again.
  const fingerprints = key === entry.key ? entry.fingerprints : [key.fingerprint];
  return Math.min(retirements.endOf(fingerprints), retirements.endOf(fingerprints, address));
}

interface RetirementTime {
  readonly time: number;
  /** The address as the user has typed it. */
  readonly typed: string | null;
}

function draftSshEnds(
  draft: Draft,
  targets: readonly RemovalTarget[],
  when: RetirementTime,
  utcOffset: UtcOffset,
): void {
  function keyOn(text: string): string | null {
    const line = readAllowedSigner({ text: text.trim(), number: 0 }, '', utcOffset);
    return typeof line === 'string' ? null : line.blob.toString('base64');
  }
  const changes = targets.flatMap(({ entry: { line, file }, address }) => {
    if (!line) return [];
    const change = (text: string): string => retireLines(text, utcOffset, line, { ...when, address });
    return [{ file, key: line.blob.toString('base64'), change }];
  });
  for (const [path, group] of groupBy(changes, ({ file }) => file)) draft.edit({ path }, changeLines(group, keyOn));
}

/** Adds the ends of the targets to the draft, and returns the sentences that tell of them. */
export async function draftRetirements(
  lookup: Lookup,
  draft: Draft,
  targets: readonly RemovalTarget[],
  roster: Roster,
  when: RetirementTime,
  paths: TrustPaths,
): Promise<string[]> {
  const { time } = when;
  draftSshEnds(draft, targets, when, lookup.context.clock.utcOffset);
  const sentences: string[] = [];
  const lines: RetirementLine[] = [];
  for (const target of targets) {
    const [{ entry }, subject, end] = [target, describeTarget(target), retiredAt(target, roster)];
    if (end <= time) sentences.push(`${subject} was already retired on ${formatTime(end)}`);
    else if (entry.line) sentences.push(countsUntil(subject, time, entry.file));
    else lines.push({ listedBy: entry, restriction: retirementFor(target, roster, time), subject });
  }
  return [...sentences, ...(await draftRetirementLines(lookup, draft, lines, paths))];
}
