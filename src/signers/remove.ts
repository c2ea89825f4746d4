// Retires or revokes what a name picks, and says what that changed.
import { emailOf } from '../crypto/openpgp/names.js';
import { printable } from '../encoding/escape.js';
import { formatTime } from '../encoding/time.js';
import { hasCode, KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { inform } from '../host/report.js';
import type { TrustPaths } from '../trust/load.js';
import { loadRoster, type Roster, type RosterEntry } from '../trust/roster.js';
import { append, retireLines } from '../trust/store/edit.js';
import { encodeTerm, type Retirement } from '../trust/store/terms.js';
import { Draft } from './draft.js';
import { chooseDestination, isEditable } from './files.js';
import { stillStanding } from './other-role.js';
import {
  issuedBy,
  type Picked,
  pick,
  SEE_THEM,
  type Target,
  type UnlistedKey,
  unlistedKeysOf,
  withPublicKeys,
} from './targets.js';
import { planUnfollowing, type Unfollowing } from './unfollow.js';

/** The files of one list of signers. Where a removal goes through several, each has a name for messages. */
export interface SignerList extends TrustPaths {
  readonly name?: string;
}

function nobodyListed(...hints: string[]): KeysignError {
  return new KeysignError(
    'key-not-found',
    'no trusted signer has that address, fingerprint or key',
    SEE_THEM,
    ...hints,
  );
}

function appendOnce(text: string, entry: string, comment = ''): string {
  return `\n${text}`.includes(`\n${entry}\n`) ? text : append(text, comment + entry);
}

function describe(signer: string | null, fingerprint: string, kind = 'key'): string {
  return `${signer ? `${signer}, ` : ''}${kind} ${fingerprint},`;
}

function describeTarget({ entry, key, address }: Target): string {
  const kind = key === entry.key ? (entry.isAuthority ? 'authority' : 'key') : 'subkey';
  return describe(address ?? entry.signer, key.fingerprint, kind);
}

/** Files of revocations have no say in what a name picks, and one that is named may be about to be made. */
async function find(
  lookup: Lookup,
  who: string,
  { signers, name }: SignerList,
): Promise<Picked & Unfollowing & { roster: Roster }> {
  const roster = await loadRoster(lookup, { signers, revoked: [] });
  const picked = await pick(lookup, [...roster.entries, ...roster.unusable], who);
  for (const note of picked.leftOut) inform(lookup.context, `warning: ${name ? `in ${name}, ` : ''}${note}`);
  return { ...picked, ...(await planUnfollowing(lookup, roster, { signers }, who, picked.targets)), roster };
}

/** The line goes into the file that lists the certificate, if that is text. Returns the file that has it. */
async function writeRetirement(
  lookup: Lookup,
  draft: Draft,
  entry: RosterEntry,
  term: Retirement,
  paths: TrustPaths,
): Promise<string> {
  const destination = isEditable(entry.file)
    ? { path: entry.file }
    : await chooseDestination(lookup, 'signers', entry.format, `${term.fingerprint}.retired`, paths.signers);
  draft.edit(destination, (text) => appendOnce(text, encodeTerm(term)));
  return destination.path;
}

/** With the last address of its own, a certificate is retired as a whole: else its holder could issue another. */
function termFor({ entry, key, address }: Target, { store }: Roster, time: number): Retirement {
  const goesOn = (other: string): boolean =>
    other !== address && store.retirements.endOf(entry.fingerprints, other) > time;
  const own =
    entry.format === 'x509'
      ? entry.ownAddresses
      : [...entry.addresses, ...store.retirements.addressesOf(entry.fingerprint)];
  const isVouchedFor = entry.isAuthority && address !== null && !own.includes(address);
  return { fingerprint: key.fingerprint, time, address: isVouchedFor || own.some(goesOn) ? address : null };
}

/** When a line has ended it already. A certificate's own expiry does not count: its owner can extend that. */
function retiredAt({ entry, key, address }: Target, { store: { retirements } }: Roster): number {
  if (entry.line) return entry.line.validBefore ?? Infinity;
  // A subkey gets a line of its own even so, to stay retired if its certificate is added again.
  const fingerprints = key === entry.key ? entry.fingerprints : [key.fingerprint];
  return Math.min(retirements.endOf(fingerprints), retirements.endOf(fingerprints, address));
}

/** Adds the end of a target to the draft, and returns the sentence that tells of it. */
export async function draftRetirement(
  lookup: Lookup,
  draft: Draft,
  target: Target,
  roster: Roster,
  { time, typed }: { time: number; typed: string | null },
  paths: TrustPaths,
): Promise<string> {
  const { entry, address } = target;
  const { line, file } = entry;
  const end = retiredAt(target, roster);
  const who = describeTarget(target);
  if (end <= time) return `${who} was already retired on ${formatTime(end)}`;
  const { utcOffset } = lookup.context.clock;
  if (line) draft.edit({ path: file }, (text) => retireLines(text, utcOffset, line, { time, address, typed }));
  const path = line ? file : await writeRetirement(lookup, draft, entry, termFor(target, roster, time), paths);
  return `${who} counts until ${formatTime(time)} in ${path}`;
}

function picksAuthority({ targets, unlisted }: Omit<Picked, 'leftOut'>): boolean {
  const certificates = [
    ...targets.map(({ entry }) => entry.x509?.certificate),
    ...unlisted.map((key) => key.certificate),
  ];
  return certificates.some((certificate) => certificate?.isAuthority);
}

/** Without the certificates in between, it cannot be told whether a listed one stands below a withdrawn authority. */
function warnOfCutOff({ context }: Lookup, entries: readonly RosterEntry[], picked: Omit<Picked, 'leftOut'>): void {
  for (const { x509, state, signer, fingerprint } of picksAuthority(picked) ? entries : [])
    if (x509?.isCutOff && state === 'valid')
      inform(
        context,
        `warning: ${describe(signer, fingerprint)} is listed without its issuer, and still counts: remove it too if it stands below that authority`,
      );
}

/** Says what there is to say once the files are written. */
type Afterword = () => Promise<void>;

async function draftRetiring(
  lookup: Lookup,
  draft: Draft,
  who: string,
  time: number,
  paths: SignerList,
): Promise<Afterword> {
  const { targets: named, unlisted, roster, mark } = await find(lookup, who, paths);
  // A line retires an authority by its fingerprint alone, and a signer who is listed can leave it out of the path.
  const targets = [...named, ...issuedBy(roster.entries, unlisted)];
  // A certificate that is not listed may still be one that a listed authority vouches for.
  const authority = roster.entries.find(({ format, isAuthority }) => format === 'x509' && isAuthority);
  const certified = authority ? unlisted.filter(({ format }) => format === 'x509') : [];
  if (targets.length + certified.length === 0)
    throw nobodyListed(...(authority ? ['for a certificate that an authority vouches for, name its file'] : []));

  for (const target of targets)
    draft.say(await draftRetirement(lookup, draft, target, roster, { time, typed: emailOf(who) }, paths));
  for (const key of unlisted) {
    const { signer, fingerprint } = key;
    const isKnown = withPublicKeys(roster.entries, [key.publicKey]).length > 0;
    if (authority && certified.includes(key)) {
      const file = await writeRetirement(lookup, draft, authority, { fingerprint, time, address: null }, paths);
      draft.say(`${describe(signer, fingerprint)} counts until ${formatTime(time)} in ${file}`);
    } else if (!isKnown) draft.say(`warning: ${describe(signer, fingerprint)} is not listed`);
  }
  mark(draft, time);
  return () => noteRetired(lookup, { targets, unlisted }, time, paths);
}

async function noteRetired(
  lookup: Lookup,
  { targets, unlisted }: Omit<Picked, 'leftOut'>,
  time: number,
  paths: TrustPaths,
): Promise<void> {
  const { context } = lookup;
  const { entries } = await loadRoster(lookup, { signers: paths.signers, revoked: [] });
  warnOfCutOff(lookup, entries, { targets, unlisted });
  const ownKeys = targets.filter(({ entry, address }) => address === null || entry.allAddresses.includes(address));
  for (const target of withPublicKeys(
    entries,
    ownKeys.map(({ key }) => key.publicKey),
  )) {
    const { entry, key } = target;
    if (key === entry.key && (entry.validUntil ?? Infinity) > time && entry.addresses.length > 0)
      inform(context, `note: key ${key.fingerprint} is still trusted for ${entry.addresses.join(', ')}`);
  }
}

function asUnlisted({ entry: { format, signer }, key }: Target): UnlistedKey {
  return { format, signer, ...key };
}

async function draftRevoking(lookup: Lookup, draft: Draft, who: string, paths: SignerList): Promise<Afterword> {
  const { context } = lookup;
  const { targets, unlisted: named, roster, mark } = await find(lookup, who, paths);
  // An address does not pick a key that only vouches for it, or is trusted for it by a pattern: those are others'.
  const isOthers = ({ entry, address }: Target): boolean => address !== null && !entry.ownAddresses.includes(address);
  const [own, others] = [targets.filter((target) => !isOthers(target)), targets.filter(isOthers)];
  const vouching = others.map(
    (target) => `${describeTarget(target)} is not revoked: name the key that was lost, or retire the address`,
  );
  const unlisted = own.length + named.length === 0 ? await unlistedKeysOf(lookup, who) : named;
  if (own.length + unlisted.length === 0) throw nobodyListed(...vouching);

  const lost = own.flatMap(({ entry, key }) => (key === entry.key ? [key, ...entry.subkeys] : [key]));
  const elsewhere = withPublicKeys(
    roster.entries,
    lost.map(({ publicKey }) => publicKey),
  );
  const keys = [...[...own, ...elsewhere].map(asUnlisted), ...unlisted];
  for (const { format, signer, fingerprint, revocation } of keys.filter(
    (key, index) => keys.findIndex((first) => first.fingerprint === key.fingerprint) === index,
  )) {
    const destination = await chooseDestination(lookup, 'revoked', format, signer ?? fingerprint, paths.revoked);
    const comment = signer ? `# ${printable(signer)}\n` : '';
    const isWritten = draft.edit(destination, (text) => appendOnce(text, revocation, comment));
    draft.say(`${describe(signer, fingerprint)} ${isWritten ? 'is' : 'was already'} revoked in ${destination.path}`);
  }
  mark(draft, null);
  return async () => {
    for (const note of vouching) inform(context, `warning: ${note}`);
    if (picksAuthority({ targets: own, unlisted }))
      warnOfCutOff(lookup, (await loadRoster(lookup, paths)).entries, { targets: own, unlisted });
  };
}

/** The lists are written together. It is an error only if none of them has what the name picks. */
async function removeFrom(
  lookup: Lookup,
  lists: readonly SignerList[],
  { who, time }: { who: string; time: number },
  plan: (draft: Draft, paths: SignerList) => Promise<Afterword>,
): Promise<void> {
  const draft = new Draft();
  const afterwords: Afterword[] = [];
  const misses: unknown[] = [];
  for (const paths of lists) {
    try {
      afterwords.push(await plan(draft, paths));
    } catch (error) {
      if (!hasCode(error, 'key-not-found')) throw error;
      misses.push(error);
    }
  }
  await draft.write(lookup);
  for (const afterword of afterwords) await afterword();
  for (const paths of lists)
    for (const note of await stillStanding(lookup, who, time, paths)) inform(lookup.context, `warning: ${note}`);
  if (afterwords.length === 0) throw misses[0];
}

/** Ends what the name picks at `time`. What it signed until then stays good. */
export function retire(lookup: Lookup, who: string, time: number, lists: readonly SignerList[]): Promise<void> {
  return removeFrom(lookup, lists, { who, time }, (draft, paths) => draftRetiring(lookup, draft, who, time, paths));
}

/** Withdraws the keys that the name picks for all time, for each address and in each format. */
export function revoke(lookup: Lookup, who: string, lists: readonly SignerList[]): Promise<void> {
  const time = lookup.context.clock.now();
  return removeFrom(lookup, lists, { who, time }, (draft, paths) => draftRevoking(lookup, draft, who, paths));
}
