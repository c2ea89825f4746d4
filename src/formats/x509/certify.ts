// Certificate requests (RFC 2986) and self-signed certificates (RFC 5280) for any key.
import 'reflect-metadata';
import { randomBytes } from 'node:crypto';
import {
  AsnEcSignatureFormatter,
  BasicConstraintsExtension,
  ExtendedKeyUsage,
  ExtendedKeyUsageExtension,
  type Extension,
  KeyUsageFlags,
  KeyUsagesExtension,
  Name,
  Pkcs10CertificateRequestGenerator,
  SubjectAlternativeNameExtension,
  SubjectKeyIdentifierExtension,
  X509CertificateGenerator,
} from '@peculiar/x509';
import { CURVES } from '../../crypto/algorithms.js';
import { digestOf } from '../../crypto/digest.js';
import { emailOf } from '../../crypto/openpgp/names.js';
import { describeKey, encodeSpki, type PublicKey } from '../../crypto/public-key.js';
import { type Signer, signChecked } from '../../crypto/signer.js';
import { x509Signer } from '../../crypto/x509/algorithms.js';
import { encodeArmor } from '../../encoding/armor.js';
import { KeysignError } from '../../errors.js';

/** RFC 5280's time for a certificate with no end. */
const NEVER = 253402300799;

type RequestArguments = Parameters<typeof Pkcs10CertificateRequestGenerator.create>;
type Generation = Pick<RequestArguments[0], 'keys' | 'signingAlgorithm'>;

function usageOf(key: PublicKey, decrypts: boolean): KeyUsageFlags {
  const { digitalSignature, keyEncipherment, keyAgreement } = KeyUsageFlags;
  if (!decrypts) return digitalSignature;
  if (key.type === 'rsa') return digitalSignature | keyEncipherment;
  if (key.type === 'ecdsa') return digitalSignature | keyAgreement;
  throw new KeysignError(
    'key-unusable',
    `the key cannot decrypt, because its type is ${describeKey(key)}`,
    'to make one that can, run: keysign key generate --decrypt FILE',
  );
}

/** The address stands in the subject too, because many authorities drop the extensions that are asked for. */
function describeOwner(userId: string, usage: KeyUsageFlags): { name: Name; extensions: Extension[] } {
  const email = emailOf(userId) ?? '';
  if (!/^[!-~]+$/.test(email)) throw new KeysignError('usage', 'an X.509 certificate takes only an address in ASCII');
  const commonName = userId.replace(/<.*/, '').trim() || email;
  return {
    // Given as plain strings, the values would be read for quotes, escapes and a leading #.
    name: new Name([{ CN: [{ utf8String: commonName }] }, { E: [{ ia5String: email }] }]),
    extensions: [
      // Not an authority: whoever trusts this certificate must not thereby trust others that its key makes.
      new BasicConstraintsExtension(false, undefined, true),
      new KeyUsagesExtension(usage, true),
      new ExtendedKeyUsageExtension([ExtendedKeyUsage.emailProtection, ExtendedKeyUsage.codeSigning]),
      new SubjectAlternativeNameExtension([{ type: 'email', value: email }]),
    ],
  };
}

function webAlgorithm(key: PublicKey): { name: string; namedCurve?: string } {
  if (key.type === 'rsa') return { name: 'RSASSA-PKCS1-v1_5' };
  if (key.type !== 'ecdsa') return { name: 'EdDSA', namedCurve: key.type };
  // The library cuts a signature in two by its curve's size, and knows only the common curves.
  AsnEcSignatureFormatter.namedCurveSize.set(key.curve, CURVES[key.curve].bytes);
  return { name: 'ECDSA', namedCurve: key.curve };
}

/** @peculiar/x509 signs through Web Crypto. This fakes the two methods that it calls, and passes them to the signer. */
function throughSigner(signer: Signer): [Generation, RequestArguments[1]] {
  const { hash } = x509Signer(signer);
  const signingAlgorithm = { ...webAlgorithm(signer.publicKey), ...(hash && { hash: hash.replace('sha', 'SHA-') }) };
  const subtle = {
    exportKey: async () => encodeSpki(signer.publicKey),
    sign: async (_algorithm: unknown, _key: unknown, data: ArrayBuffer) =>
      new Uint8Array((await signChecked(signer, hash, Buffer.from(data))).signature),
  };
  const keys = { publicKey: {}, privateKey: {} } as Generation['keys'];
  return [{ keys, signingAlgorithm }, { subtle } as unknown as RequestArguments[1]];
}

export async function certificateRequestDer(signer: Signer, userId: string, decrypts = false): Promise<Buffer> {
  const owner = describeOwner(userId, usageOf(signer.publicKey, decrypts));
  const [generation, provider] = throughSigner(signer);
  const { rawData } = await Pkcs10CertificateRequestGenerator.create({ ...owner, ...generation }, provider);
  return Buffer.from(rawData);
}

export async function certificateRequest(signer: Signer, userId: string, decrypts = false): Promise<string> {
  return encodeArmor('CERTIFICATE REQUEST', await certificateRequestDer(signer, userId, decrypts));
}

export async function selfSignedCertificate(
  signer: Signer,
  userId: string,
  now: number,
  expires: number | null,
  decrypts = false,
): Promise<string> {
  const { name, extensions } = describeOwner(userId, usageOf(signer.publicKey, decrypts));
  const [generation, provider] = throughSigner(signer);
  const keyId = digestOf('sha256', encodeSpki(signer.publicKey)).toString('hex', 0, 20);
  const { rawData } = await X509CertificateGenerator.createSelfSigned(
    {
      ...generation,
      name,
      serialNumber: `01${randomBytes(15).toString('hex')}`,
      notBefore: new Date(now * 1000),
      notAfter: new Date((expires ?? NEVER) * 1000),
      extensions: [...extensions, new SubjectKeyIdentifierExtension(keyId)],
    },
    provider,
  );
  return encodeArmor('CERTIFICATE', Buffer.from(rawData));
}
