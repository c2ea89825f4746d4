// What an address, a fingerprint or a key name picks in the trust files.
import { addressOf, parseKeyId } from '../crypto/openpgp/names.js';
import { encodeSpki, type PublicKey, sameKey } from '../crypto/public-key.js';
import type { VerifiedFormat } from '../crypto/signer.js';
import { encodeKeyLine, plainIdentity } from '../crypto/ssh/identity.js';
import { fitsSsh, sshFingerprint } from '../crypto/ssh/key.js';
import { holderOf, isSignedBy, type X509Certificate } from '../crypto/x509/certificate.js';
import type { KeylessIdentity } from '../crypto/x509/fulcio.js';
import { matchesPatternList } from '../encoding/patterns.js';
import { foldCase } from '../encoding/text.js';
import { hasCode, KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { isId, parseKeyName } from '../keys/name.js';
import { type ListedKey, listedOpenPgpKey, listedX509Key, type RosterEntry } from '../trust/roster.js';
import {
  coversIdentity,
  encodeKeylessIdentity,
  givenIdentity,
  namesIdentity,
  parseKeylessIdentity,
} from '../trust/store/identities.js';
import { groupBy } from './batches.js';
import { keysNamed, type NamedKey } from './named-keys.js';

/** A whole entry, one of its subkeys, or one of its addresses. */
export interface RemovalTarget {
  readonly entry: RosterEntry;
  readonly key: ListedKey;
  readonly address: string | null;
}

/** A key that was named and that no entry lists. An authority may still vouch for it. */
export interface UnlistedKey extends ListedKey {
  readonly format: VerifiedFormat;
  readonly signer: string | null;
  readonly certificate?: X509Certificate;
}

export interface Picked {
  readonly targets: readonly RemovalTarget[];
  readonly unlisted: readonly UnlistedKey[];
  readonly leftOut: readonly string[];
}

export const SEE_THEM = 'to see them, run: keysign signers list';

export function describeKey(signer: string | null, fingerprint: string, kind = 'key'): string {
  const key = namesIdentity(fingerprint) ? fingerprint : `${kind} ${fingerprint}`;
  return signer ? `${signer}, ${key},` : key;
}

export function describeTarget({ entry, key, address }: RemovalTarget): string {
  const kind = key === entry.key ? (entry.isAuthority ? 'authority' : 'key') : 'subkey';
  return describeKey(address ?? entry.signer, key.fingerprint, kind);
}

const whole = (entry: RosterEntry): RemovalTarget => ({ entry, key: entry.key, address: null });

/**
 * An entry whose main key passes the test is picked whole. Of any other entry, only the subkeys that pass are picked.
 */
function withKey(entries: readonly RosterEntry[], test: (key: ListedKey) => boolean): RemovalTarget[] {
  return entries.flatMap((entry) =>
    test(entry.key) ? [whole(entry)] : entry.subkeys.filter(test).map((key) => ({ entry, key, address: null })),
  );
}

/** A test whose cost does not grow with the number of keys. */
export function isAmongKeys(keys: readonly (PublicKey | null)[]): (key: PublicKey | null) => boolean {
  const bytesOf = (key: PublicKey): string => ('point' in key ? key.point : encodeSpki(key)).toString('latin1');
  const byBytes = groupBy(
    keys.flatMap((key) => key ?? []),
    bytesOf,
  );
  return (key) => Boolean(key && byBytes.get(bytesOf(key))?.some((other) => sameKey(key, other)));
}

/** In whichever format they are listed. */
export function withPublicKeys(entries: readonly RosterEntry[], keys: readonly (PublicKey | null)[]): RemovalTarget[] {
  const isAmong = isAmongKeys(keys);
  return withKey(entries, ({ publicKey }) => isAmong(publicKey));
}

/** The lines that let one of these entries' keyless identities sign, be that by a `*`. */
export function withIdentities(entries: readonly RosterEntry[], others: readonly RosterEntry[]): RemovalTarget[] {
  const identities = others.flatMap(({ line }) => line?.keyless ?? []);
  return entries
    .filter(({ line }) => identities.some((one) => line?.keyless && coversIdentity(line.keyless, one)))
    .map(whole);
}

/** The listed certificates that one of these has issued. */
export function issuedBy(entries: readonly RosterEntry[], keys: readonly UnlistedKey[]): RemovalTarget[] {
  const isBelow = ({ x509 }: RosterEntry, { certificate: issuer }: UnlistedKey): boolean =>
    Boolean(
      x509?.isCutOff &&
        issuer &&
        x509.certificate.issuer.id === issuer.subject.id &&
        isSignedBy(x509.certificate, issuer),
    );
  return entries.filter((entry) => keys.some((key) => isBelow(entry, key))).map(whole);
}

function byFingerprint(entries: readonly RosterEntry[], who: string): RemovalTarget[] {
  if (who.startsWith('SHA256:'))
    return withKey(
      entries,
      ({ fingerprint, publicKey }) =>
        fingerprint === who || Boolean(publicKey && fitsSsh(publicKey) && sshFingerprint(publicKey) === who),
    );
  const hex = parseKeyId(who.replaceAll(':', ''))?.hex;
  const targets = hex
    ? entries.flatMap((entry) =>
        entry.fingerprints.includes(hex)
          ? [whole(entry)]
          : withKey([entry], ({ fingerprint, keyId }) => fingerprint === hex || Boolean(keyId?.endsWith(hex))),
      )
    : [];
  const found = new Set(targets.map(({ key }) => key.fingerprint));
  if (found.size < 2) return targets;
  throw new KeysignError(
    'usage',
    `${who} fits ${found.size} keys`,
    `name one by its whole fingerprint: ${[...found].join(', ')}`,
  );
}

/** Whether the entry lets a key sign for the address, be that by a pattern or as an authority. */
function covers({ format, isAuthority, allAddresses }: RosterEntry, address: string): boolean {
  switch (format) {
    case 'ssh':
    case 'sigstore':
      return matchesPatternList(address, allAddresses.join());
    case 'openpgp':
    case 'x509':
      return allAddresses.some((one) => (isAuthority ? matchesPatternList(address, one) : one === address));
  }
}

function byAddress(entries: readonly RosterEntry[], address: string): RemovalTarget[] {
  return entries.filter((entry) => covers(entry, address)).map((entry) => ({ ...whole(entry), address }));
}

/** A user id means its address. A subject, a pattern or a list of principals means the entry that has just that. */
function byName(entries: readonly RosterEntry[], who: string): RemovalTarget[] {
  const name = foldCase(who);
  const isNamed = ({ names }: RosterEntry): boolean => names.some((one) => one.toLowerCase() === who.toLowerCase());
  const named = entries.filter(isNamed);
  const address = addressOf(who);
  if (address && address !== name) return byAddress(named, address);
  const isPattern = /[*?,!]/.test(name);
  const isListedAddress = !isPattern && entries.some(({ allAddresses }) => allAddresses.includes(name));
  if (isListedAddress) {
    // The address may be a keyless identity too, whatever addresses that signs for.
    const isLogin = ({ line }: RosterEntry): boolean => foldCase(line?.keyless?.subject ?? '') === name;
    const others = entries.filter((entry) => !isLogin(entry));
    return [...entries.filter(isLogin).map(whole), ...byAddress(others, name)];
  }
  // A pattern that shares its line with others is removed from the line, like an address.
  const amongOthers = entries.filter((entry) => entry.line && !isNamed(entry) && entry.allAddresses.includes(name));
  return [...named.map(whole), ...amongOthers.map((entry) => ({ ...whole(entry), address: name }))];
}

/** The named key, then the others that are its own. */
function keysOf(named: NamedKey): [UnlistedKey, ...ListedKey[]] {
  switch (named.format) {
    case 'ssh': {
      const { key } = named.identity;
      const revocation = encodeKeyLine(plainIdentity(key));
      return [{ format: 'ssh', signer: null, fingerprint: sshFingerprint(key), publicKey: key, revocation }];
    }
    case 'openpgp': {
      const { certificate, subkey } = named;
      const own = subkey ? [] : certificate.keys.slice(1).filter(({ crossCertified }) => crossCertified);
      const first = listedOpenPgpKey(subkey ?? certificate.primary);
      return [{ format: 'openpgp', signer: certificate.userIds[0] ?? null, ...first }, ...own.map(listedOpenPgpKey)];
    }
    case 'x509':
      return [
        {
          format: 'x509',
          signer: holderOf(named.certificate),
          certificate: named.certificate,
          ...listedX509Key(named.certificate),
        },
      ];
  }
}

async function byKeyName(lookup: Lookup, entries: readonly RosterEntry[], who: string): Promise<Picked> {
  const named = await keysNamed(lookup, who);
  const groups = [
    ...named.keys.map(keysOf),
    ...named.unusable.map(({ raw }): [UnlistedKey] => [
      { format: 'openpgp', signer: null, ...listedOpenPgpKey(raw.primary.value) },
    ]),
  ];
  const fingerprints = new Set(groups.flat().map(({ fingerprint }) => fingerprint));
  const isAmong = isAmongKeys(groups.flat().map(({ publicKey }) => publicKey));
  const targets = withKey(entries, (key) => fingerprints.has(key.fingerprint) || isAmong(key.publicKey));
  const listed = new Set(targets.map(({ entry, key }) => `${entry.format} ${key.fingerprint}`));
  const isListed = ({ format, fingerprint }: UnlistedKey): boolean => listed.has(`${format} ${fingerprint}`);
  return { targets, unlisted: groups.map(([key]) => key).filter((key) => !isListed(key)), leftOut: named.leftOut };
}

/** The key that the GnuPG home or the settings have for an address. Verifying by hand may trust it though it is not listed. */
export async function unlistedKeysOf(lookup: Lookup, address: string): Promise<readonly UnlistedKey[]> {
  try {
    return (await byKeyName(lookup, [], address)).unlisted;
  } catch (error) {
    if (hasCode(error, 'key-not-found')) return [];
    throw error;
  }
}

/** One that no line has just so may still be covered by a line's `*`, and can be revoked by itself. */
function byIdentities(entries: readonly RosterEntry[], identities: readonly KeylessIdentity[]): Picked {
  const fingerprints = [...new Set(identities.map(encodeKeylessIdentity))];
  const targets = entries.filter(({ fingerprint }) => fingerprints.includes(fingerprint)).map(whole);
  const unlisted = fingerprints
    .filter((one) => !targets.some(({ key }) => key.fingerprint === one))
    .map((one) => ({ format: 'sigstore', signer: null, fingerprint: one, publicKey: null, revocation: one }) as const);
  return { targets, unlisted, leftOut: [] };
}

export async function pick(lookup: Lookup, entries: readonly RosterEntry[], who: string): Promise<Picked> {
  if (namesIdentity(who)) return byIdentities(entries, [parseKeylessIdentity(who)]);
  const found = (targets: readonly RemovalTarget[]): Picked => ({ targets, unlisted: [], leftOut: [] });
  for (const find of [byFingerprint, byName]) {
    const targets = find(entries, who);
    if (targets.length > 0) return found(targets);
  }
  const covered = entries.flatMap(({ line }) => {
    const listed = line?.keyless;
    return listed && coversIdentity(listed, { ...listed, subject: who }) ? givenIdentity(listed.issuer, who) : [];
  });
  if (covered.length > 0) return byIdentities(entries, covered);
  const hex = parseKeyId(who.replaceAll(':', ''))?.hex ?? '';
  if (hex.length >= 40)
    return {
      targets: [],
      unlisted: [{ format: 'openpgp', signer: null, fingerprint: hex, publicKey: null, revocation: hex }],
      leftOut: [`no listed key has the fingerprint ${hex}`],
    };
  if (/^SHA256:[A-Za-z0-9+/]{43}$/.test(who))
    throw new KeysignError(
      'key-not-found',
      'no trusted signer has that fingerprint',
      'name the public key itself, which ssh-keygen needs to revoke it',
    );
  const address = isId(await parseKeyName(lookup.context, who)) ? addressOf(who) : null;
  // An address is not looked up in the GnuPG home to pick entries: its key there may be listed for another.
  if (address) return found(/[*?,!"\s]/.test(address) ? [] : byAddress(entries, address));
  return byKeyName(lookup, entries, who).catch((error: unknown) => {
    if (!hasCode(error, 'key-not-found')) throw error;
    throw new KeysignError(
      error.code,
      `no trusted signer has that name or fingerprint, and ${error.message}`,
      SEE_THEM,
    );
  });
}
