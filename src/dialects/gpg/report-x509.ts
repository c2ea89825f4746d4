// Reports an X.509 verdict as gpgsm does. gpgsm prints GOODSIG for any signature that matches, and shows an invalid
// chain only in its TRUST_ line and its exit code.
import { hashIdOf } from '../../crypto/openpgp/signature.js';
import type { PublicKey } from '../../crypto/public-key.js';
import { bitLength } from '../../encoding/bytes.js';
import { isoTime } from '../../encoding/time.js';
import type { FullVerdict, X509Details } from '../../trust/verdict.js';
import type { Output } from './output.js';

const PREFIX = 'gpgsm: ';

/** libgcrypt's number and gpgsm's name. */
function algorithmOf(key: PublicKey | null): [number, string] {
  return key?.type === 'rsa'
    ? [1, `rsa${bitLength(key.n)}`]
    : [301, key?.type === 'ecdsa' ? key.curve.replace('P-', 'nistp') : '?'];
}

/** For an invalid chain: the TRUST_ keyword, and libgpg-error's number and text. Null for a valid one. */
function chainError(
  { status, sigstore }: FullVerdict,
  { fault }: X509Details,
  lastIsRoot: boolean,
): [string, number, string] | null {
  if (status === 'revoked' || fault === 'retired') return ['TRUST_NEVER', 94, 'Certificate revoked'];
  // git may accept EXPKEYSIG, so a keyless signature that is not good is always reported as an invalid chain.
  if (sigstore && status !== 'good') return ['TRUST_UNDEFINED', 98, 'Not trusted'];
  if (status !== 'untrusted') return null;
  if (fault !== 'no-anchor') return ['TRUST_NEVER', 56, 'Bad certificate chain'];
  return lastIsRoot ? ['TRUST_UNDEFINED', 98, 'Not trusted'] : ['TRUST_UNDEFINED', 185, 'Missing issuer certificate'];
}

export function reportX509(output: Output, verdict: FullVerdict, details: X509Details, now: number): number {
  const { certificate, chain, time, signerInfo } = details;
  const { fingerprint, subject, emails, publicKey } = certificate;
  // A CI job's certificate may have nothing but a URI.
  const name = subject.text || (verdict.signer ?? '');
  const [algorithm, algorithmName] = algorithmOf(publicKey);
  output.status('NEWSIG');
  output.say(`Signature made ${time === null ? '[date not given]' : `${isoTime(time).replace('T', ' ')} UTC`}`, PREFIX);
  output.say(`               using ${algorithmName} key ${fingerprint}`, PREFIX);
  if (details.timestampNote) output.say(`Note: ${details.timestampNote}`, PREFIX);
  if (verdict.status === 'bad') {
    output.say('invalid signature', PREFIX);
    output.status('BADSIG', fingerprint, name);
    return 2;
  }

  const error = chainError(verdict, details, chain.at(-1)?.subject.id === chain.at(-1)?.issuer.id);
  const expires = Math.min(...chain.map(({ notAfter }) => notAfter));
  const compact = (moment: number | null): string => (moment === null ? '0' : isoTime(moment).replace(/[-:]/g, ''));
  const hashId = hashIdOf(signerInfo.hash);
  // A keyless certificate lasts for minutes, and need only have been valid when it signed.
  const hasExpired = verdict.status === 'expired' || (expires < now && !verdict.sigstore);
  output.status(!error && hasExpired ? 'EXPKEYSIG' : 'GOODSIG', fingerprint, name);
  output.status(
    'VALIDSIG',
    fingerprint,
    time === null ? 'none' : isoTime(time).slice(0, 10),
    compact(time),
    compact(expires),
    0,
    0,
    algorithm,
    hashId,
    '00',
  );
  if (error) {
    output.say(`invalid certification chain: ${error[2]}`, PREFIX);
    output.status(error[0], error[1]);
    return 2;
  }
  output.say(`Good signature from "${name}"`, PREFIX);
  for (const email of emails) output.say(`                aka "${email}"`, PREFIX);
  output.status('TRUST_FULLY', 0, 'shell');
  return 0;
}
