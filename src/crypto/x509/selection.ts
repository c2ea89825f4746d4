// Which of a bundle's certificates is a key's own, and which make up its chain. Nothing here decides trust.
import { asBuffer } from '../../encoding/bytes.js';
import { formatTime, isAhead } from '../../encoding/time.js';
import { KeysignError, tryParse } from '../../errors.js';
import { type PublicKey, sameKey } from '../public-key.js';
import type { Certificate, FoundCertificate } from '../signer.js';
import { keyLabel } from '../ssh/key.js';
import {
  allowsSigning,
  isSelfSigned,
  keyHandle,
  nameCertificate,
  namesIssuer,
  parseCertificate,
  signingPurposes,
  type X509Certificate,
} from './certificate.js';

/**
 * Parses the X.509 certificates, without duplicates. Unreadable ones are skipped: a token or keybox holds others' too.
 */
export function x509Certificates(certificates: readonly Certificate[] = []): X509Certificate[] {
  const parsed = certificates.flatMap(({ format, data }) =>
    format === 'x509' ? (tryParse(() => parseCertificate(asBuffer(data))) ?? []) : [],
  );
  return [...new Map(parsed.map((certificate) => [certificate.fingerprint, certificate])).values()];
}

/** Whether it has issued another of the bundle, and so is only there to complete that one's chain. */
export function isIssuerIn(bundle: readonly X509Certificate[], certificate: X509Certificate): boolean {
  return bundle.some((other) => namesIssuer(other, certificate) && keyHandle(other) !== keyHandle(certificate));
}

/** The bundle's leaf: a certificate that has issued none of the others. */
export function leafOf(bundle: readonly X509Certificate[]): X509Certificate | undefined {
  const ends = bundle.filter((certificate) => !isIssuerIn(bundle, certificate));
  return ends.find(({ isAuthority }) => !isAuthority) ?? ends[0] ?? bundle[0];
}

/** Why a certificate may not sign now; null if it may. */
export function signingFault(certificate: X509Certificate, now: number): KeysignError | null {
  const fault = (text: string, hint: string): KeysignError =>
    new KeysignError('key-unusable', `the certificate ${nameCertificate(certificate)} ${text}`, hint);
  const renew = 'to ask for a new one, run: keysign key csr; then name it in keysign.certificate';
  if (certificate.notAfter < now) return fault(`expired on ${formatTime(certificate.notAfter)}`, renew);
  if (isAhead(certificate.notBefore, now))
    return fault(`is not valid until ${formatTime(certificate.notBefore)}`, "check this machine's clock");
  const isFit = allowsSigning(certificate) && signingPurposes([certificate]).length > 0;
  return isFit ? null : fault('is not for signing email, code or documents', renew);
}

/**
 * The key's certificate, and then its issuers as far as the bundle has them, cross-certificates included. If the key
 * has several, those that the key name picked come first, and then the newest that may sign.
 */
export function chainFor(
  key: PublicKey,
  certificates: readonly FoundCertificate[] | undefined,
  now: number,
): [X509Certificate, ...X509Certificate[]] {
  const bundle = x509Certificates(certificates);
  const isOwn = ({ publicKey }: X509Certificate): boolean => publicKey !== null && sameKey(publicKey, key);
  const named = x509Certificates(certificates?.filter(({ isNamed }) => isNamed)).filter(isOwn);
  const own = (named.length > 0 ? named : bundle.filter(isOwn)).sort((a, b) => b.notBefore - a.notBefore);
  const leaf = own.find((certificate) => !signingFault(certificate, now)) ?? own[0];
  if (!leaf) {
    const other = leafOf(bundle);
    throw new KeysignError(
      'no-certificate',
      other
        ? `the certificate ${nameCertificate(other)} is for another key than ${keyLabel(key)}`
        : `X.509 needs a certificate, and ${keyLabel(key)} has none`,
      'to ask an authority for one, run: keysign key csr; then name its answer in keysign.certificate',
      'or, to sign your own and have git use it, run: keysign setup --format x509',
    );
  }
  const chain = new Set([leaf]);
  const others = bundle.filter(({ fingerprint }) => fingerprint !== leaf.fingerprint);
  for (const certificate of chain)
    for (const issuer of isSelfSigned(certificate) ? [] : others)
      if (namesIssuer(certificate, issuer)) chain.add(issuer);
  return [leaf, ...[...chain].slice(1)];
}
