// A key that is to be trusted, as a change to the text of a trust file.
import type { OpenPgpCertificate } from '../crypto/openpgp/certificate.js';
import { addressOf, emailOf } from '../crypto/openpgp/names.js';
import { exportCertificate } from '../crypto/openpgp/raw.js';
import type { VerifiedFormat } from '../crypto/signer.js';
import { encodeKeyLine, plainIdentity, type SshIdentity } from '../crypto/ssh/identity.js';
import { sshFingerprint } from '../crypto/ssh/key.js';
import { holderOf, isSelfSigned, type X509Certificate } from '../crypto/x509/certificate.js';
import type { KeylessIdentity } from '../crypto/x509/fulcio.js';
import { possibleFingerprints } from '../crypto/x509/spellings.js';
import { encodeArmor } from '../encoding/armor.js';
import { printable } from '../encoding/escape.js';
import { contentLines, foldCase, replaceEvery } from '../encoding/text.js';
import type { UtcOffset } from '../encoding/time.js';
import { wrapCertificate } from '../encoding/x509-files.js';
import { KeysignError } from '../errors.js';
import { armorCertificate } from '../formats/openpgp/certify.js';
import { type AllowedSigner, readAllowedSigner } from '../trust/store/allowed-signers.js';
import { append, encodeSigner } from '../trust/store/edit.js';
import { encodeKeylessIdentity } from '../trust/store/identities.js';
import { encodeRestriction, parseRestriction } from '../trust/store/restrictions.js';
import { splitTrustFile } from '../trust/store/trust-file.js';
import type { NamedKey } from './named-keys.js';

export interface NewSigner {
  readonly format: VerifiedFormat;
  readonly signer: string;
  readonly fingerprint: string;
  /** Every fingerprint under which a line may have retired it. */
  readonly fingerprints: readonly string[];
  /** What it is to be trusted for, in lower case; null for whatever an authority vouches for. */
  readonly addresses: readonly string[] | null;
  /** Set if a valid-for line must restrict it to `addresses`. */
  readonly isScoped?: boolean;
  readonly isAuthority?: boolean;
  /** For X.509: every address that it bears, and whether another authority may stand above it. */
  readonly x509?: { readonly bears: readonly string[]; readonly hasIssuer: boolean };
  /** The name of its file, if it goes into a directory. */
  readonly fileName: string;
  /** Adds it to a trust file's text. This only ever appends. */
  change(text: string): string;
}

export interface SignerOptions {
  /** The one address that the key is to be trusted for. An SSH key must have one. */
  readonly email: string | undefined;
  /** Further addresses of the same person, for an SSH key or an OpenPGP certificate. */
  readonly aliases?: readonly string[];
  /** An SSH key's last second. */
  readonly validBefore?: number | null;
  readonly certAuthority?: boolean | undefined;
  /** The user ids that are listed already for an OpenPGP certificate. */
  readonly listedUserIds?: ((fingerprint: string) => ReadonlySet<string> | null) | undefined;
}

export function requireAddress(email: string): void {
  if (printable(email) !== email || /^#|["<>\s]/.test(email) || email === '')
    throw new KeysignError('usage', `"${email}" is not an email address`);
}

/** A signer on an allowed_signers line. `blob` is the canonical form of `keyText`. */
function lineSigner(
  { keyText, blob }: Pick<AllowedSigner, 'keyText' | 'blob'>,
  options: SignerOptions,
  utcOffset: UtcOffset,
): Omit<NewSigner, 'format' | 'fingerprint'> {
  const { email = '', aliases = [], certAuthority = false, validBefore = null } = options;
  const principals = [email, ...aliases].join();
  requireAddress(principals);
  const entry = encodeSigner({ principals, certAuthority, namespaces: null, validAfter: null, validBefore, keyText });
  function isThere(text: string): boolean {
    for (const found of contentLines(text)) {
      const line = found.text.includes(principals) ? readAllowedSigner(found, '', utcOffset) : '';
      if (typeof line === 'string' || (line.validAfter ?? line.namespaces) !== null) continue;
      if (line.validBefore !== validBefore) continue;
      if (line.blob.equals(blob) && line.principals === principals && line.certAuthority === certAuthority) return true;
    }
    return false;
  }
  return {
    signer: principals,
    fingerprints: [],
    addresses: foldCase(principals).split(','),
    fileName: principals,
    change: (text) => (isThere(text) ? text : append(text, entry)),
  };
}

function sshSigner(named: SshIdentity, options: SignerOptions, utcOffset: UtcOffset): NewSigner {
  const identity = options.certAuthority ? plainIdentity(named.key) : named;
  const line = lineSigner({ keyText: encodeKeyLine(identity), blob: identity.blob }, options, utcOffset);
  return { ...line, format: 'ssh', fingerprint: sshFingerprint(identity.key) };
}

export function keylessSigner(identity: KeylessIdentity, email: string, utcOffset: UtcOffset): NewSigner {
  const keyText = encodeKeylessIdentity(identity);
  const line = lineSigner({ keyText, blob: Buffer.from(keyText) }, { email }, utcOffset);
  return { ...line, format: 'sigstore', fingerprint: keyText };
}

/** With `email`, the certificate's other user ids are left out: its owner could have added any. */
function openPgpSigner(
  { raw, primary, userIds }: OpenPgpCertificate,
  { email, aliases = [], listedUserIds }: SignerOptions,
): Omit<NewSigner, 'fingerprints'> {
  const isKept = (userId: string): boolean =>
    email === undefined || [email, ...aliases].some((one) => addressOf(userId) === foldCase(one));
  const listed = listedUserIds?.(primary.fingerprint);
  // The revocation of a user id that is listed must not be lost.
  const isWithdrawn = (userId: string): boolean => Boolean(listed?.has(userId)) && !userIds.includes(userId);
  const armored = armorCertificate(
    exportCertificate({
      ...raw,
      userIds: new Map([...raw.userIds].filter(([, { value }]) => isKept(String(value)) || isWithdrawn(String(value)))),
    }),
  );
  // An editor may have indented the block, or left blanks at its lines' ends.
  const squeezed = (text: string): string => replaceEvery(text, /\s+/g, () => '');
  const isThere = (text: string): boolean =>
    text.includes(armored.trim()) || (text.includes(primary.fingerprint) && squeezed(text).includes(squeezed(armored)));
  const kept = userIds.filter(isKept);
  const signer = kept.join(', ');
  return {
    format: 'openpgp',
    signer,
    fingerprint: primary.fingerprint,
    addresses: kept.flatMap((userId) => addressOf(userId) ?? []),
    fileName: `${emailOf(kept[0] ?? '') ?? primary.fingerprint}.asc`,
    change: (text) =>
      isThere(text) ? text : append(text, `# ${printable(signer)} ${primary.fingerprint}\n${armored}`),
  };
}

/** Addresses cannot be stripped from an X.509 certificate, so a valid-for line beside it restricts it to `email`. */
function x509Signer(
  certificate: X509Certificate,
  trustSettings: Buffer | undefined,
  email: string | undefined,
  utcOffset: UtcOffset,
): NewSigner {
  const { fingerprint, isAuthority, der } = certificate;
  const own = [...new Set(certificate.emails.map(foldCase))];
  const validFor = email !== undefined && (isAuthority || own.length > 1) ? foldCase(email) : null;
  const signer = isAuthority
    ? `${holderOf(certificate)} (an authority, which can vouch for ${validFor ?? 'any address'})`
    : (validFor ?? (certificate.emails.join(', ') || holderOf(certificate)));
  function change(text: string): string {
    const copies = splitTrustFile(Buffer.from(text)).certificates.filter(({ data }) => data.equals(der));
    const isThere = copies.length > 0;
    const isAlike = copies.some((copy) => !trustSettings || copy.trustSettings?.equals(trustSettings));
    const pem = encodeArmor(...wrapCertificate({ data: der, trustSettings }));
    const listed = isAlike ? text : append(text, `# ${printable(signer)} ${fingerprint}\n${pem}`);
    const scopes = [...contentLines(text)].flatMap((line) => {
      const restriction = parseRestriction(line.text, utcOffset);
      return restriction?.fingerprint === fingerprint && 'validFor' in restriction ? [restriction.validFor] : [];
    });
    // If the certificate is already listed without restriction, a first valid-for line would take its other addresses
    // away.
    const isCovered = validFor === null || scopes.includes(validFor) || (isThere && scopes.length === 0);
    return isCovered ? listed : append(listed, encodeRestriction({ fingerprint, validFor }));
  }
  return {
    format: 'x509',
    signer,
    fingerprint,
    fingerprints: possibleFingerprints(certificate),
    addresses: validFor === null ? (isAuthority ? null : own) : [validFor],
    isScoped: validFor !== null,
    isAuthority,
    x509: { bears: own, hasIssuer: !isSelfSigned(certificate) },
    fileName: `${validFor ?? certificate.emails[0] ?? fingerprint}.pem`,
    change,
  };
}

/** The addresses that a certificate can be trusted for; null where the key can be trusted for any. */
export function addressesOf(named: NamedKey): string[] | null {
  switch (named.format) {
    case 'ssh':
      return null;
    case 'openpgp':
      return named.certificate.userIds.flatMap((userId) => addressOf(userId) ?? []);
    case 'x509':
      return named.certificate.isAuthority ? null : named.certificate.emails.map(foldCase);
  }
}

export function newSigner(named: NamedKey, options: SignerOptions, utcOffset: UtcOffset): NewSigner {
  switch (named.format) {
    case 'ssh':
      return sshSigner(named.identity, options, utcOffset);
    case 'openpgp': {
      const { certificate, subkey } = named;
      const fingerprints = [certificate.primary, ...(subkey ? [subkey] : [])].map(({ fingerprint }) => fingerprint);
      return { ...openPgpSigner(certificate, options), fingerprints };
    }
    case 'x509':
      return x509Signer(named.certificate, named.trustSettings, options.email, utcOffset);
  }
}
