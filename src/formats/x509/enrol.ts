// Certificate requests (RFC 2986) and self-signed certificates (RFC 5280) for any key.
import { randomBytes } from 'node:crypto';
import { digestOf } from '../../crypto/algorithms.js';
import { emailOf } from '../../crypto/openpgp/names.js';
import { encodeSpki, type PublicKey } from '../../crypto/public-key.js';
import type { Certificate, Signer } from '../../crypto/signer.js';
import { type X509Signer, x509Signer } from '../../crypto/x509/algorithms.js';
import { encodeTime, KEY_USAGE, PURPOSE } from '../../crypto/x509/certificate.js';
import { EXTENSION } from '../../crypto/x509/extensions.js';
import { NAME_KIND, NAME_OID } from '../../crypto/x509/names.js';
import { chainFor } from '../../crypto/x509/selection.js';
import { encodeArmor } from '../../encoding/armor.js';
import { der, derInteger, derOid, derSequence, TAG } from '../../encoding/der.js';
import { KeysignError } from '../../errors.js';

const EXTENSION_REQUEST = '2a864886f70d01090e';
/** RFC 5280's time for a certificate with no end. */
const NEVER = 253402300799;

/** The address stands in the subject too, because many authorities drop the extensions that are asked for. */
function describeOwner(userId: string): { subject: Buffer; extensions: Buffer[] } {
  const email = emailOf(userId) ?? '';
  if (!/^[!-~]+$/.test(email)) throw new KeysignError('usage', 'an X.509 certificate takes only an address in ASCII');
  const part = (oid: string, tag: number, text: string): Buffer =>
    der(TAG.set, derSequence(derOid(oid), der(tag, Buffer.from(text))));
  const extension = (oid: string, critical: boolean, value: Buffer): Buffer =>
    derSequence(derOid(oid), ...(critical ? [der(TAG.boolean, Buffer.of(0xff))] : []), der(TAG.octetString, value));
  return {
    subject: derSequence(
      part(NAME_OID.commonName, TAG.utf8String, userId.replace(/<.*/, '').trim() || email),
      part(NAME_OID.email, TAG.ia5String, email),
    ),
    extensions: [
      // Not an authority: whoever trusts this certificate must not thereby trust others that its key makes.
      extension(EXTENSION.basicConstraints, true, derSequence()),
      extension(EXTENSION.keyUsage, true, der(TAG.bitString, Buffer.of(7, KEY_USAGE.sign))),
      extension(EXTENSION.purposes, false, derSequence(derOid(PURPOSE.email), derOid(PURPOSE.code))),
      extension(EXTENSION.alternativeNames, false, derSequence(der(NAME_KIND.email, Buffer.from(email)))),
    ],
  };
}

async function signed(label: string, { algorithm, sign }: X509Signer, content: Buffer): Promise<string> {
  return encodeArmor(label, derSequence(content, algorithm, der(TAG.bitString, Buffer.of(0), await sign(content))));
}

export function certificateRequest(signer: Signer, userId: string): Promise<string> {
  const { subject, extensions } = describeOwner(userId);
  const request = derSequence(derOid(EXTENSION_REQUEST), der(TAG.set, derSequence(...extensions)));
  return signed(
    'CERTIFICATE REQUEST',
    x509Signer(signer),
    derSequence(derInteger(Buffer.of(0)), subject, encodeSpki(signer.publicKey), der(0xa0, request)),
  );
}

export function selfSignedCertificate(
  signer: Signer,
  userId: string,
  now: number,
  expires: number | null,
): Promise<string> {
  const { subject, extensions } = describeOwner(userId);
  const x509 = x509Signer(signer);
  const spki = encodeSpki(signer.publicKey);
  const keyId = derSequence(
    derOid(EXTENSION.subjectKeyId),
    der(TAG.octetString, der(TAG.octetString, digestOf('sha256', spki).subarray(0, 20))),
  );
  const content = derSequence(
    der(0xa0, derInteger(Buffer.of(2))),
    derInteger(Buffer.concat([Buffer.of(1), randomBytes(15)])),
    x509.algorithm,
    subject,
    derSequence(encodeTime(now), encodeTime(expires ?? NEVER)),
    subject,
    spki,
    der(0xa3, derSequence(...extensions, keyId)),
  );
  return signed('CERTIFICATE', x509, content);
}

export function exportChain(key: PublicKey, certificates: readonly Certificate[], now: number): string {
  return chainFor(key, certificates, now)
    .map((certificate) => encodeArmor('CERTIFICATE', certificate.der))
    .join('');
}
