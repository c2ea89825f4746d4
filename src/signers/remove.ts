// Retires or revokes what a name picks, and says what that changed.
import { emailOf } from '../crypto/openpgp/names.js';
import { printable } from '../encoding/escape.js';
import { hasCode, KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { inform } from '../host/report.js';
import type { TrustPaths } from '../trust/load.js';
import { loadRoster, type Roster, type RosterEntry } from '../trust/roster.js';
import { appendMissing, groupBy, missingFrom, type NewEntry } from './batches.js';
import { Draft } from './draft.js';
import { type Destination, destinationChooser } from './files.js';
import type { SignerList } from './locations.js';
import { stillStanding } from './other-role.js';
import { draftRetirementLines, draftRetirements } from './retirements.js';
import {
  describeKey,
  describeTarget,
  isAmongKeys,
  issuedBy,
  type Picked,
  pick,
  type RemovalTarget,
  SEE_THEM,
  type UnlistedKey,
  unlistedKeysOf,
  withIdentities,
  withPublicKeys,
} from './targets.js';
import { planUnfollowing, type Unfollowing } from './unfollow.js';

function nobodyListed(...hints: string[]): KeysignError {
  return new KeysignError(
    'key-not-found',
    'no trusted signer has that address, fingerprint or key',
    SEE_THEM,
    ...hints,
  );
}

/**
 * Finds what the name picks in one list. Revocation files are not read: they do not affect that, and may not exist yet.
 */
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
        `warning: ${describeKey(signer, fingerprint)} is listed without its issuer, and still counts: remove it too if it stands below that authority`,
      );
}

/** Prints the notes and warnings that are due once the files are written. */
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

  const lines = certified.flatMap(({ signer, fingerprint }) =>
    authority
      ? {
          listedBy: authority,
          restriction: { fingerprint, time, address: null },
          subject: describeKey(signer, fingerprint),
        }
      : [],
  );
  for (const sentence of [
    ...(await draftRetirements(lookup, draft, targets, roster, { time, typed: emailOf(who) }, paths)),
    ...(await draftRetirementLines(lookup, draft, lines, paths)),
  ])
    draft.say(sentence);
  const isKnown = isAmongKeys(
    roster.entries.flatMap(({ key, subkeys }) => [key, ...subkeys]).map((key) => key.publicKey),
  );
  for (const { format, signer, fingerprint, publicKey } of unlisted)
    if (!(authority && format === 'x509') && !isKnown(publicKey))
      draft.say(`warning: ${describeKey(signer, fingerprint)} is not listed`);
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
  const [keys, lines] = [ownKeys.map(({ key }) => key.publicKey), ownKeys.map(({ entry }) => entry)];
  for (const { entry, key } of [...withPublicKeys(entries, keys), ...withIdentities(entries, lines)]) {
    if (key === entry.key && (entry.validUntil ?? Infinity) > time && entry.addresses.length > 0)
      inform(context, `note: ${describeKey(null, key.fingerprint)} is still trusted for ${entry.addresses.join(', ')}`);
  }
}

function asUnlisted({ entry: { format, signer }, key }: RemovalTarget): UnlistedKey {
  return { format, signer, ...key };
}

async function draftRevocations(
  lookup: Lookup,
  draft: Draft,
  keys: readonly UnlistedKey[],
  paths: TrustPaths,
): Promise<void> {
  const choose = destinationChooser(lookup, 'revoked', paths.revoked);
  const revocations: (NewEntry & { subject: string; destination: Destination })[] = [];
  for (const [{ format, signer, fingerprint, revocation }] of groupBy(keys, (key) => key.fingerprint).values())
    revocations.push({
      entry: revocation,
      comment: printable(signer ?? ''),
      subject: describeKey(signer, fingerprint),
      destination: await choose(format, signer ?? fingerprint),
    });
  for (const [path, group] of groupBy(revocations, ({ destination }) => destination.path)) {
    const [{ destination }] = group;
    const missing = new Set(missingFrom(draft.textOf(path), group));
    draft.edit({ ...destination, withdraws: true }, appendMissing(group));
    for (const one of group)
      draft.say(`${one.subject} ${missing.has(one) || destination.setting ? 'is' : 'was already'} revoked in ${path}`);
  }
}

async function draftRevoking(lookup: Lookup, draft: Draft, who: string, paths: SignerList): Promise<Afterword> {
  const { context } = lookup;
  const { targets, unlisted: named, roster, mark } = await find(lookup, who, paths);
  // An address does not pick a key that only vouches for it, or is trusted for it by a pattern: those are others'.
  const isOthers = ({ entry, address }: RemovalTarget): boolean =>
    address !== null && !entry.ownAddresses.includes(address);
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
  await draftRevocations(lookup, draft, [...[...own, ...elsewhere].map(asUnlisted), ...unlisted], paths);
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
