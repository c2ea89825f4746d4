// The entries of the trust files, one by one, for listing and editing.

import type { OpenPgpCertificate } from '../crypto/openpgp/certificate.js';
import { emailOf } from '../crypto/openpgp/names.js';
import type { PublicKey } from '../crypto/public-key.js';
import type { Format } from '../crypto/signer.js';
import { blobFingerprint, sshFingerprint } from '../crypto/ssh/key.js';
import type { X509Certificate } from '../crypto/x509/certificate.js';
import { encodeArmor } from '../encoding/armor.js';
import type { Clock } from '../host/context.js';
import type { AllowedSigner } from './store/allowed-signers.js';
import { keyOnLine } from './store/edit.js';
import { Trust, type TrustSource } from './trust.js';

export interface RosterEntry {
  readonly format: Format;
  /** The principals, or the primary user id. */
  readonly signer: string | null;
  readonly fingerprint: string;
  readonly state: 'valid' | 'not-yet-valid' | 'expired' | 'revoked';
  /** The last second at which it is valid. */
  readonly validUntil: number | null;
  readonly file: string;
  /** It vouches for other keys. */
  readonly isAuthority: boolean;
  /** Every name, address and id that picks it, in lower case. */
  readonly names: readonly string[];
  readonly keys: readonly PublicKey[];
  /** The line that withdraws it, in a file of revocations. */
  readonly revocation: string;
}

function stateOf(revoked: unknown, from: number | null, until: number | null, now: number): RosterEntry['state'] {
  return revoked ? 'revoked' : (until ?? now) < now ? 'expired' : (from ?? now) > now ? 'not-yet-valid' : 'valid';
}

function sshEntry(line: AllowedSigner, file: string, all: Trust, now: number): RosterEntry {
  const identity = keyOnLine(line);
  const fingerprint = identity ? sshFingerprint(identity.key) : blobFingerprint(line.blob);
  return {
    format: 'ssh',
    signer: line.principals,
    fingerprint,
    state: stateOf(identity && all.revocations.ofSsh(identity), line.validAfter, line.validBefore, now),
    validUntil: line.validBefore,
    file,
    isAuthority: line.certAuthority,
    // One of an authority's several addresses does not pick it: the others would go too.
    names: [fingerprint, line.principals, ...(line.certAuthority ? [] : line.principals.split(','))].map((name) =>
      name.toLowerCase(),
    ),
    keys: identity ? [identity.key] : [],
    revocation: line.keyText.split(/\s+/, 2).join(' '),
  };
}

function openPgpEntry(
  { primary, keys, userIds }: OpenPgpCertificate,
  file: string,
  all: Trust,
  now: number,
): RosterEntry {
  const ends = [all.retirementOf(primary.fingerprint), primary.expires && primary.expires - 1].filter(
    (time) => time !== null,
  );
  const validUntil = ends.length > 0 ? Math.min(...ends) : null;
  return {
    format: 'openpgp',
    signer: userIds[0] ?? null,
    fingerprint: primary.fingerprint,
    state: stateOf(primary.revoked !== null || all.revocations.ofOpenPgp(primary), primary.created, validUntil, now),
    validUntil,
    file,
    isAuthority: false,
    names: [
      ...keys.flatMap((key) => [key.fingerprint, key.keyId]),
      ...userIds,
      ...userIds.flatMap((userId) => emailOf(userId) ?? []),
    ].map((name) => name.toLowerCase()),
    keys: keys.flatMap(({ publicKey }) => publicKey ?? []),
    revocation: primary.fingerprint,
  };
}

function x509Entry(certificate: X509Certificate, file: string, all: Trust, now: number): RosterEntry {
  const { fingerprint, emails, subject, notBefore, notAfter, isAuthority, publicKey, der } = certificate;
  const validUntil = Math.min(notAfter, all.retirementOf(fingerprint) ?? notAfter);
  return {
    format: 'x509',
    signer: emails[0] ?? subject.text,
    fingerprint,
    state: stateOf(all.x509?.validator.withdrawnBy(certificate), notBefore, validUntil, now),
    validUntil,
    file,
    isAuthority,
    names: [fingerprint, subject.text, ...emails].map((name) => name.toLowerCase()),
    keys: publicKey ? [publicKey] : [],
    revocation: encodeArmor('CERTIFICATE', der).trim(),
  };
}

export async function readRoster(
  clock: Clock,
  signers: readonly TrustSource[],
  revoked: readonly TrustSource[],
): Promise<{ entries: RosterEntry[]; problems: readonly string[] }> {
  const all = Trust.from(clock, signers, revoked);
  const now = clock.now();
  const x509 = all.x509Certificates.length > 0 ? (await all.prepareX509()).listed : [];
  const entries = signers.flatMap((source) => {
    const own = Trust.from(clock, [source], []);
    // The merged copy knows of renewals and revocations in other files.
    const certificates = own.keyring
      .all()
      .flatMap(({ primary }) =>
        all.keyring.byKeyId(primary.keyId).filter((merged) => merged.primary.fingerprint === primary.fingerprint),
      );
    return [
      ...own.allowedLines().map((line) => sshEntry(line, source.label, all, now)),
      ...certificates.map((certificate) => openPgpEntry(certificate, source.label, all, now)),
      ...x509
        .filter((_, index) => all.x509Certificates[index]?.label === source.label)
        .map((certificate) => x509Entry(certificate, source.label, all, now)),
    ];
  });
  return { entries, problems: all.problems };
}
