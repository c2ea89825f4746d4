// The entries of the trust files, one by one, for listing and editing.
import { type CertifiedKey, KEY_FLAG, type OpenPgpCertificate } from '../crypto/openpgp/certificate.js';
import type { KeyPacket } from '../crypto/openpgp/key.js';
import { isUsable } from '../crypto/openpgp/keyring.js';
import { addressOf } from '../crypto/openpgp/names.js';
import type { PublicKey } from '../crypto/public-key.js';
import type { VerifiedFormat } from '../crypto/signer.js';
import { blobFingerprint, sshFingerprint } from '../crypto/ssh/key.js';
import { allowsSigning, holderOf, isSelfIssued, nameCertificate } from '../crypto/x509/certificate.js';
import { encodeArmor } from '../encoding/armor.js';
import { foldCase } from '../encoding/text.js';
import type { Lookup } from '../git/lookup.js';
import { loadTrust, type TrustPaths } from './load.js';
import type { AllowedSigner } from './store/allowed-signers.js';
import { isValidFor } from './store/restrictions.js';
import type { TrustStore } from './store/store.js';
import type { Trust } from './trust.js';
import type { X509Judge } from './x509/judge.js';
import type { ListedCertificate } from './x509/listing.js';

/** What `signers list` shows. */
export interface RosterRow {
  readonly format: VerifiedFormat;
  /** The principals, the primary user id, or the certificate's holder. */
  readonly signer: string | null;
  readonly fingerprint: string;
  readonly state: 'valid' | 'not-yet-valid' | 'expired' | 'revoked';
  /** The last second at which it is valid. */
  readonly validUntil: number | null;
  readonly file: string;
  /** The addresses or patterns that it is for, in lower case. */
  readonly addresses: readonly string[];
}

/** A key that an entry trusts, with what is needed to revoke it. */
export interface ListedKey {
  readonly fingerprint: string;
  readonly keyId?: string;
  readonly publicKey: PublicKey | null;
  /** The text that revokes it, for a file of revocations. */
  readonly revocation: string;
  /** When it ends as an OpenPGP key for signing, or the CRL does that it needs. The entry may be valid for longer. */
  readonly signsUntil?: number;
}

/** An allowed_signers line, or one file's copy of a certificate. */
export interface RosterEntry extends RosterRow {
  readonly key: ListedKey;
  /** The OpenPGP subkeys with a back-signature, which proves that they belong to this certificate. */
  readonly subkeys: readonly ListedKey[];
  /** Whether it is an SSH or X.509 certificate authority. */
  readonly isAuthority: boolean;
  /** Its user ids, its subject or its list of principals, as they are written. */
  readonly names: readonly string[];
  /** Every address that it is listed for, or that a certificate bears, retired or not. */
  readonly allAddresses: readonly string[];
  /** The holder's own addresses among `allAddresses`: not those that an authority only vouches for. */
  readonly ownAddresses: readonly string[];
  /** Why it does not count although its `state` may be valid, such as a revoked authority above it. */
  readonly hindrance?: string | undefined;
  /**
   * Every fingerprint by which a retirement line may name it. Empty for SSH, where the line itself holds the end date.
   */
  readonly fingerprints: readonly string[];
  readonly line?: AllowedSigner;
  /** For X.509. `isCutOff` where its issuer is not listed, so that a path may end at it. */
  readonly x509?: { readonly certificate: ListedCertificate['certificate']; readonly isCutOff: boolean };
  /** A row for each address or subkey that is retired or revoked separately from the whole certificate. */
  readonly withdrawnParts: readonly RosterRow[];
}

export interface Roster {
  readonly store: TrustStore;
  readonly entries: readonly RosterEntry[];
  /** OpenPGP certificates that are listed but invalid, and so trust nobody. They can still be retired or revoked. */
  readonly unusable: readonly RosterEntry[];
  readonly problems: readonly string[];
}

function standing(
  isRevoked: unknown,
  from: number | null,
  until: number,
  now: number,
): Pick<RosterRow, 'state' | 'validUntil'> {
  const validUntil = until === Infinity ? null : until;
  if (isRevoked) return { state: 'revoked', validUntil };
  if (until < now) return { state: 'expired', validUntil };
  return { state: (from ?? now) > now ? 'not-yet-valid' : 'valid', validUntil };
}

function sshEntry(line: AllowedSigner, store: TrustStore, now: number): RosterEntry {
  const { identity } = line;
  const fingerprint = identity?.certificate ? sshFingerprint(identity.key) : blobFingerprint(line.blob);
  const addresses = foldCase(line.principals).split(',').filter(Boolean);
  return {
    format: 'ssh',
    signer: line.principals,
    fingerprint,
    ...standing(identity && store.revocations.ofSsh(identity), line.validAfter, line.validBefore ?? Infinity, now),
    file: line.label,
    addresses,
    key: { fingerprint, publicKey: identity?.key ?? null, revocation: line.keyText.split(/\s+/, 2).join(' ') },
    subkeys: [],
    isAuthority: line.certAuthority,
    names: [line.principals],
    allAddresses: addresses,
    ownAddresses: line.certAuthority ? [] : addresses,
    fingerprints: [],
    line,
    withdrawnParts: [],
  };
}

/** The identity, as the line has it, serves as its fingerprint and as its revocation. */
function keylessEntry(line: AllowedSigner, store: TrustStore, now: number): RosterEntry {
  const { keyless = null, blob, principals, validAfter, validBefore } = line;
  const fingerprint = blob.toString();
  return {
    ...sshEntry(line, store, now),
    format: 'sigstore',
    fingerprint,
    ...standing(store.revocations.ofIdentity(keyless), validAfter, validBefore ?? Infinity, now),
    key: { fingerprint, publicKey: null, revocation: fingerprint },
    names: [principals, keyless?.subject ?? ''],
  };
}

export function listedOpenPgpKey({ fingerprint, keyId, publicKey }: KeyPacket): ListedKey {
  return { fingerprint, keyId, publicKey, revocation: fingerprint };
}

/** The rows for a certificate's addresses that are retired one by one. */
function retiredAddresses(row: RosterRow, { retirements }: TrustStore, now: number): RosterRow[] {
  return retirements.addressesOf(row.fingerprint).map((address) => {
    const end = Math.min(retirements.endOf([row.fingerprint], address), row.validUntil ?? Infinity);
    return { ...row, signer: address, addresses: [address], ...standing(row.state === 'revoked', null, end, now) };
  });
}

/** Zero for a key that cannot sign at all. */
function endOfSigning(key: CertifiedKey, { retirements, revocations }: TrustStore): number {
  const canSign =
    key.flags & KEY_FLAG.sign && key.crossCertified && key.revoked === null && !revocations.ofOpenPgp(key);
  return canSign ? Math.min((key.expires ?? Infinity) - 1, retirements.endOf([key.fingerprint])) : 0;
}

/** `certificate` is the merged copy, which knows of renewals and revocations in other files. Null if it is unusable. */
function openPgpEntry(
  packet: KeyPacket,
  certificate: OpenPgpCertificate | null,
  file: string,
  store: TrustStore,
  now: number,
): RosterEntry {
  const { retirements, revocations } = store;
  const { fingerprint } = packet;
  const names = [...(store.listedUserIds(fingerprint) ?? [])];
  const addressesIn = (userIds: readonly string[]): string[] => [
    ...new Set(userIds.flatMap((one) => addressOf(one) ?? [])),
  ];
  const lasting = (certificate?.userIds ?? []).filter(
    (one) =>
      retirements.endOf([fingerprint], addressOf(one) ?? '') === Infinity &&
      !certificate?.userIdExpiries.some(({ userId, expires }) => userId === one && expires <= now),
  );
  const end = Math.min(retirements.endOf([fingerprint]), (certificate?.primary.expires ?? Infinity) - 1);
  const isRevoked = typeof certificate?.primary.revoked === 'number' || revocations.ofOpenPgp(packet);
  const row: RosterRow = {
    format: 'openpgp',
    signer: lasting[0] ?? certificate?.userIds[0] ?? null,
    fingerprint,
    ...standing(isRevoked, packet.created, end, now),
    file,
    addresses: addressesIn(lasting),
  };
  const subkeys = certificate?.keys.slice(1).filter(({ crossCertified }) => crossCertified) ?? [];
  const withdrawnSubkeys = subkeys.flatMap((key) => {
    const [revokedBy, retired] = [revocations.ofOpenPgp(key), retirements.endOf([key.fingerprint])];
    if (!revokedBy && retired === Infinity) return [];
    return [
      { ...row, fingerprint: key.fingerprint, ...standing(isRevoked || revokedBy, null, Math.min(end, retired), now) },
    ];
  });
  const withEnd = (key: CertifiedKey): ListedKey => ({
    ...listedOpenPgpKey(key),
    signsUntil: endOfSigning(key, store),
  });
  return {
    ...row,
    key: certificate ? withEnd(certificate.primary) : listedOpenPgpKey(packet),
    subkeys: subkeys.map(withEnd),
    isAuthority: false,
    names,
    allAddresses: addressesIn(names),
    ownAddresses: addressesIn(names),
    fingerprints: [fingerprint],
    withdrawnParts: [...retiredAddresses(row, store, now), ...withdrawnSubkeys],
  };
}

export function listedX509Key({ fingerprint, publicKey, der }: ListedCertificate['certificate']): ListedKey {
  return { fingerprint, publicKey, revocation: encodeArmor('CERTIFICATE', der).trim() };
}

function x509Entry(
  { certificate, label, validFor }: ListedCertificate,
  judge: X509Judge,
  store: TrustStore,
  now: number,
): RosterEntry {
  const { listing } = judge;
  const { fingerprint, emails, notBefore, notAfter, isAuthority } = certificate;
  const own = emails.filter((email) => !validFor || isValidFor(validFor, email));
  const lasting = own.filter((email) => listing.endOf(certificate, email) === Infinity);
  // A path ends at the highest listed authority, so revoking or retiring that one affects everything below it.
  const listed = listing.issuersAbove(certificate);
  const beyond = listing.revokedIssuerOf(listed.at(-1) ?? certificate);
  const above = beyond && beyond.fingerprint !== fingerprint ? [...listed, beyond] : listed;
  const path = [certificate, ...above];
  const end = Math.min(notAfter, ...path.map((one) => listing.endOf(one)));
  const withdrawn = above.find((issuer) => judge.revokedBy(issuer) || listing.endOf(issuer) < now);
  const row: RosterRow = {
    format: 'x509',
    signer: lasting[0] ?? own[0] ?? holderOf(certificate),
    fingerprint,
    ...standing(
      path.some((one) => judge.revokedBy(one)),
      notBefore,
      end,
      now,
    ),
    file: label,
    addresses: isAuthority ? (validFor ?? ['*']) : lasting.map(foldCase),
  };
  // An authority that has an address, and a key that may sign, can do so by itself. No CRL need cover it then.
  const issuers = isAuthority && !(own.length > 0 && allowsSigning(certificate)) ? path : above;
  return {
    ...row,
    key: { ...listedX509Key(certificate), signsUntil: Math.min(...issuers.map((one) => judge.crlEndOf(one))) },
    subkeys: [],
    isAuthority,
    names: [certificate.subject.text, holderOf(certificate)],
    allAddresses: [...new Set([...(isAuthority ? row.addresses : []), ...emails.map(foldCase)])],
    ownAddresses: emails.map(foldCase),
    x509: { certificate, isCutOff: listed.length === 0 && !isSelfIssued(certificate) },
    hindrance: withdrawn
      ? `stands under the authority ${nameCertificate(withdrawn)}, which is withdrawn`
      : listing.purposesOf(certificate)?.length === 0
        ? 'has trust settings that allow no signing'
        : undefined,
    fingerprints: listing.fingerprintsOf(certificate),
    withdrawnParts: retiredAddresses(row, store, now),
  };
}

function x509Problems({ certificate, label, purposes }: ListedCertificate): string[] {
  const subject = `${label}: ${nameCertificate(certificate)}`;
  if (!certificate.publicKey) return [`${subject} has a key that keysign cannot verify with`];
  if (certificate.hasUnknownDemand) return [`${subject} has a critical extension that keysign does not know`];
  return purposes?.length === 0 ? [`${subject} has trust settings that allow no signing`] : [];
}

export async function loadRoster(lookup: Lookup, paths: TrustPaths): Promise<Roster> {
  return rosterOf(await loadTrust(lookup, paths), lookup.context.clock.now());
}

export async function rosterOf(trust: Trust, now: number): Promise<Roster> {
  const { store } = trust;
  const judge = store.x509.length > 0 ? await trust.x509() : null;
  const entries: Record<VerifiedFormat, RosterEntry[]> = {
    ssh: store.ssh.all().map((line) => sshEntry(line, store, now)),
    sigstore: store.ssh.keyless().map((line) => keylessEntry(line, store, now)),
    openpgp: [],
    x509: judge?.listing.listed.map((listed) => x509Entry(listed, judge, store, now)) ?? [],
  };
  const unusable: RosterEntry[] = [];
  for (const found of store.keyring.all()) {
    const packet = found.raw.primary.value;
    for (const file of new Set(store.openpgp.get(packet.fingerprint)?.map(({ label }) => label)))
      (isUsable(found) ? entries.openpgp : unusable).push(
        openPgpEntry(packet, isUsable(found) ? found : null, file, store, now),
      );
  }
  const order = new Map(store.labels.map((label, index) => [label, index]));
  return {
    store,
    entries: Object.values(entries)
      .flat()
      .sort((a, b) => (order.get(a.file) ?? 0) - (order.get(b.file) ?? 0)),
    unusable,
    problems: [
      ...store.problems,
      ...[...store.openpgp.keys()].flatMap((fingerprint) => store.warningsAbout(fingerprint)),
      ...(judge?.listing.listed.flatMap(x509Problems) ?? []),
    ],
  };
}
