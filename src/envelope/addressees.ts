// The certificates that an envelope may be written for. Nothing here judges whose they are.
import { describeKey, type EcdsaKey, type RsaKey, toKeyObject } from '../crypto/public-key.js';
import { allowsUsage, nameCertificate, PURPOSE, type X509Certificate } from '../crypto/x509/certificate.js';
import { isIssuerIn, x509Certificates } from '../crypto/x509/selection.js';
import { bitLength } from '../encoding/bytes.js';
import { formatTime, isAhead } from '../encoding/time.js';
import { about, hasCode, KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { resolvePath } from '../host/files/paths.js';
import { openCertificateFile } from '../keys/configured.js';
import type { Holding } from '../sources/holding.js';
import { issuerAndSerial } from './recipient.js';

const MIN_RSA_BITS = 2048;
/** keyEncipherment and keyAgreement: RFC 8550 section 4.4.2. */
const USAGE = { rsa: 0x20, ecdsa: 0x08 };
/** The last is Microsoft's for encrypting documents. */
const PURPOSES: readonly string[] = [PURPOSE.any, PURPOSE.email, '2b0601040182375001'];

export interface Addressee {
  readonly key: RsaKey | EcdsaKey;
  /** How the envelope names the certificate. */
  readonly id: Buffer;
}

function addresseeOf(certificate: X509Certificate, now: number): Addressee {
  const refusal = (text: string, hint = 'ask its owner for a certificate for encryption'): KeysignError =>
    new KeysignError('key-unusable', `the certificate ${nameCertificate(certificate)} ${text}`, hint);
  const { publicKey: key, notBefore, notAfter, purposes, pss } = certificate;
  if (notAfter < now) throw refusal(`expired on ${formatTime(notAfter)}`, 'ask its owner for a new one');
  if (isAhead(notBefore, now))
    throw refusal(`is not valid until ${formatTime(notBefore)}`, "check this machine's clock");
  if (key?.type !== 'rsa' && key?.type !== 'ecdsa')
    throw refusal(`has a key that keysign cannot encrypt to${key ? `: ${describeKey(key)}` : ''}`);
  if (key.type === 'rsa' && bitLength(key.n) < MIN_RSA_BITS) throw refusal(`has a weak key: ${describeKey(key)}`);
  if (certificate.hasUnknownDemand) throw refusal('has a critical extension that keysign does not know');
  if (pss || !allowsUsage(certificate, USAGE[key.type]) || purposes?.some((one) => PURPOSES.includes(one)) === false)
    throw refusal('is not for encryption', 'its owner can ask for one that is, with: keysign key csr --decrypt');
  // This throws for a point that is not on its curve.
  toKeyObject(key);
  return { key, id: issuerAndSerial(certificate) };
}

function certificatesIn(holding: Holding): X509Certificate[] {
  if (holding.kind === 'private') return x509Certificates(holding.signer.certificates);
  return holding.kind === 'public' ? x509Certificates(holding.certificates) : [];
}

/** The file holds one certificate, and perhaps those of its issuers. */
export async function openAddressee(lookup: Lookup, name: string): Promise<Addressee> {
  const hint = "give --to a file with the recipient's certificate alone";
  const { holding } = await openCertificateFile(lookup, resolvePath(lookup.context, name)).catch((error: unknown) => {
    throw hasCode(error, 'no-certificate') ? new KeysignError(error.code, error.message, hint) : error;
  });
  if (holding.kind === 'hidden') throw new KeysignError('no-certificate', `${name} is locked with a passphrase`, hint);
  const bundle = certificatesIn(holding);
  const [leaf, other] = bundle.filter((certificate) => !isIssuerIn(bundle, certificate));
  if (!leaf)
    throw new KeysignError(
      'no-certificate',
      `there is no X.509 certificate in ${name}`,
      holding.kind === 'openpgp' ? 'for OpenPGP, run: gpg --encrypt' : hint,
    );
  if (other)
    throw new KeysignError('usage', `${name} holds several certificates`, 'give each recipient a file, and a --to');
  try {
    return addresseeOf(leaf, lookup.context.clock.now());
  } catch (error) {
    throw about(name, error);
  }
}
