// A verdict in gpg's words. Each function returns gpg's exit code: 0, 1 for a bad signature, 2 for an error.

import { COMPOSITES } from '../../crypto/algorithms.js';
import type { CertifiedKey } from '../../crypto/openpgp/certificate.js';
import { ALGORITHM } from '../../crypto/openpgp/key.js';
import { findSubpacket, SUBPACKET } from '../../crypto/openpgp/signature.js';
import { isoTime } from '../../encoding/time.js';
import type { Context } from '../../host/context.js';
import { inform } from '../../host/report.js';
import type { FullVerdict, OpenPgpDetails, TrustLevel } from '../../trust/verdict.js';
import { gpgTime, type Output } from './output.js';
import { reportX509 } from './report-x509.js';

const ALGORITHM_NAMES: Readonly<Record<number, string>> = {
  [ALGORITHM.rsa]: 'RSA',
  [ALGORITHM.rsaSignOnly]: 'RSA',
  [ALGORITHM.dsa]: 'DSA',
  [ALGORITHM.ecdsa]: 'ECDSA',
  [ALGORITHM.eddsaLegacy]: 'EDDSA',
  [ALGORITHM.ed25519]: 'Ed25519',
  [ALGORITHM.ed448]: 'Ed448',
  [ALGORITHM['mldsa65-ed25519']]: COMPOSITES['mldsa65-ed25519'].name,
  [ALGORITHM['mldsa87-ed448']]: COMPOSITES['mldsa87-ed448'].name,
};

const VALIDITY: Readonly<Record<TrustLevel, string>> = {
  undefined: 'unknown',
  never: 'never',
  marginal: 'marginal',
  fully: 'full',
  ultimate: 'ultimate',
};

/** libgpg-error's number and text. */
type GpgError = readonly [code: number, text: string];
const NO_PUBLIC_KEY: GpgError = [9, 'No public key'];
const WRONG_KEY_USAGE: GpgError = [125, 'Wrong key usage'];

function whyUnchecked({ status }: FullVerdict, { signedBy, fault }: OpenPgpDetails): GpgError | null {
  if (status === 'unknown-key') return NO_PUBLIC_KEY;
  if (fault === 'older-than-key') return [39, 'Time conflict'];
  if (fault === 'not-for-signing') return WRONG_KEY_USAGE;
  if (fault === 'not-cross-certified' || status === 'malformed') return [1, 'General error'];
  if (status !== 'unsupported' || fault === 'unknown-critical') return null;
  return signedBy?.key.publicKey ? [5, 'Invalid digest algorithm'] : [4, 'Invalid public key algorithm'];
}

function spaced(fingerprint: string): string {
  const groups = (half: string): string => half.replace(/.{4}(?!$)/g, '$& ');
  const middle = fingerprint.length / 2;
  return `${groups(fingerprint.slice(0, middle))}  ${groups(fingerprint.slice(middle))}`;
}

function sayFingerprints(output: Output, primary: CertifiedKey, key: CertifiedKey): void {
  output.say(spaced(primary.fingerprint), 'Primary key fingerprint: ');
  if (key !== primary) output.say(spaced(key.fingerprint), '     Subkey fingerprint: ');
}

const TRUST_WARNINGS: Readonly<Partial<Record<TrustLevel, readonly [string, string]>>> = {
  undefined: [
    'This key is not certified with a trusted signature!',
    'There is no indication that the signature belongs to the owner.',
  ],
  never: ['We do NOT trust this key!', 'The signature is probably a FORGERY.'],
  marginal: [
    'This key is not certified with sufficiently trusted signatures!',
    'It is not certain that the signature belongs to the owner.',
  ],
};

function reportMatching(
  context: Context,
  output: Output,
  { status }: FullVerdict,
  details: OpenPgpDetails,
  signedBy: NonNullable<OpenPgpDetails['signedBy']>,
): number {
  const { packet, fault } = details;
  const { certificate, key, level, userIds } = signedBy;
  const { primary } = certificate;
  // gpg judges a key's expiry as of today. A retired key is reported as revoked, which no git passes.
  const keyExpired = key.expires !== null && (key.expires <= context.clock.now() || (status === 'expired' && !fault));
  const keyword =
    status === 'revoked' || fault === 'retired'
      ? 'REVKEYSIG'
      : fault === 'signature-expired'
        ? 'EXPSIG'
        : keyExpired
          ? 'EXPKEYSIG'
          : 'GOODSIG';
  const [name = '[?]', ...aliases] = userIds;
  const validity = (userId: string): string => (keyExpired ? 'expired' : VALIDITY[signedBy.levelOf(userId)]);

  if (keyExpired) output.status('KEYEXPIRED', key.expires);
  output.status(keyword, key.keyId, name);
  output.say(`${keyword === 'EXPSIG' ? 'Expired' : 'Good'} signature from "${name}" [${validity(name)}]`);
  for (const alias of aliases) output.say(`                aka "${alias}" [${validity(alias)}]`);
  const { created, expires, version, algorithm, hashId, type } = packet;
  output.status(
    'VALIDSIG',
    key.fingerprint,
    isoTime(created).slice(0, 10),
    created,
    expires ?? 0,
    version,
    0,
    algorithm,
    hashId,
    `0${type}`,
    primary.fingerprint,
  );

  if (status === 'revoked') {
    output.status('KEYREVOKED');
    const onlySubkey = key.revoked !== null && primary.revoked === null;
    output.say(
      `WARNING: This ${onlySubkey ? 'subkey' : 'key'} has been revoked${key.revoked === null ? '' : ' by its owner'}!`,
    );
    if (!onlySubkey) output.say('         This could mean that the signature is forged.');
  }
  const warning = TRUST_WARNINGS[level];
  if (keyExpired) output.say('Note: This key has expired!');
  else output.status(`TRUST_${level.toUpperCase()}`, 0, 'pgp');
  if (warning && !keyExpired) {
    output.say(`WARNING: ${warning[0]}`);
    output.say(`         ${warning[1]}`);
  }
  if (keyExpired || (warning && level !== 'never')) sayFingerprints(output, primary, key);
  if (expires !== null)
    output.say(`Signature ${expires <= context.clock.now() ? 'expired' : 'expires'} ${gpgTime(context, expires)}`);
  return fault === 'signature-expired' || level === 'never' ? 1 : 0;
}

function reportOpenPgp(context: Context, output: Output, verdict: FullVerdict, details: OpenPgpDetails): number {
  const { packet, signedBy, fault } = details;
  const keyId = packet.issuerKeyId ?? '0000000000000000';
  const claimed = findSubpacket(packet.hashed, SUBPACKET.signerUserId)?.toString();
  output.status('NEWSIG', ...(claimed ? [claimed] : []));
  output.say(`Signature made ${gpgTime(context, packet.created)}`);
  output.say(
    `               using ${ALGORITHM_NAMES[packet.algorithm] ?? '?'} key ${packet.issuerFingerprint ?? keyId}`,
  );
  if (claimed) output.say(`               issuer "${claimed}"`);
  if (signedBy) output.status('KEY_CONSIDERED', signedBy.certificate.primary.fingerprint, 0);

  const unchecked = whyUnchecked(verdict, details);
  if (unchecked || !signedBy) {
    const [code, text] = unchecked ?? NO_PUBLIC_KEY;
    output.status(
      'ERRSIG',
      keyId,
      packet.algorithm,
      packet.hashId,
      `0${packet.type}`,
      packet.created,
      code,
      packet.issuerFingerprint ?? '-',
    );
    if (!signedBy) output.status('NO_PUBKEY', keyId);
    output.say(`Can't check signature: ${text}`);
    return 2;
  }
  if (verdict.status !== 'bad' && fault !== 'unknown-critical')
    return reportMatching(context, output, verdict, details, signedBy);
  const name = signedBy.userIds[0] ?? '[?]';
  output.status('BADSIG', keyId, name);
  output.say(`BAD signature from "${name}" [${VALIDITY[signedBy.levelOf(name)]}]`);
  return 1;
}

/**
 * gpg has no status lines for SSH, but keysign can write SSH signatures as `gpg.program`, so it must verify them there.
 * An unlisted key is reported as an error, and not as a good signature of unknown trust, which anybody could make.
 */
function reportSsh(output: Output, { status, signer, fingerprint }: FullVerdict): number {
  const key = fingerprint ?? '-';
  output.status('NEWSIG');
  if (status === 'untrusted') {
    output.status('ERRSIG', key, 0, 0, '00', 0, NO_PUBLIC_KEY[0], '-');
    output.status('NO_PUBKEY', key);
    output.say(`Can't check signature: ${NO_PUBLIC_KEY[1]}`);
    return 2;
  }
  // ssh-keygen fails a key outside its validity, whereas newer git would pass EXPKEYSIG.
  const keyword = status === 'good' ? 'GOODSIG' : status === 'revoked' ? 'REVKEYSIG' : 'BADSIG';
  output.status(keyword, key, signer ?? '[?]');
  output.say(`${status === 'good' ? 'Good' : 'BAD'} signature from "${signer ?? '[?]'}" with SSH key ${key}`);
  if (status !== 'good') return 1;
  output.status('VALIDSIG', key);
  output.status('TRUST_FULLY', 0, 'pgp');
  return 0;
}

/** Reports missing evidence as an error: git may accept any of gpg's lines for a signature that matches. */
function reportUnattested(output: Output, { fingerprint }: FullVerdict): number {
  output.status('NEWSIG');
  output.status('ERRSIG', fingerprint ?? '-', 0, 0, '00', 0, WRONG_KEY_USAGE[0], '-');
  output.say(`Can't check signature: ${WRONG_KEY_USAGE[1]}`);
  return 2;
}

function reportUnreadable(output: Output, { format, status }: FullVerdict): number {
  if (format === 'x509' && status === 'unknown-key') {
    output.status('NEWSIG');
    output.say('certificate not found', 'gpgsm: ');
    output.status('ERROR', 'verify.findkey', NO_PUBLIC_KEY[0]);
    return 2;
  }
  output.status('NODATA', 1);
  output.say('the signature could not be verified.');
  return 2;
}

export function reportVerdict(context: Context, output: Output, verdict: FullVerdict): number {
  const { details, reason, status, cause, unattested } = verdict;
  function report(): number {
    if (unattested) return reportUnattested(output, verdict);
    switch (details?.format) {
      case 'ssh':
        return reportSsh(output, verdict);
      case 'openpgp':
        return reportOpenPgp(context, output, verdict, details);
      case 'x509':
        return reportX509(output, verdict, details, context.clock.now());
      case 'sigstore':
      case undefined:
        return reportUnreadable(output, verdict);
    }
  }
  const code = report();
  // Add keysign's own reason, unless gpg's sentences have said it already.
  if (reason && cause !== 'mismatch' && cause !== 'nobody-vouches' && status !== 'unknown-key') inform(context, reason);
  if (unattested && unattested !== reason) inform(context, unattested);
  return code;
}
