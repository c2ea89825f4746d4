// PEM and DER keys (PKCS#1, SEC1, PKCS#8, SPKI) and X.509 certificates. Node reads them; this only sorts them.

import { createPrivateKey, createPublicKey, type KeyObject, X509Certificate } from 'node:crypto';
import { localSigner } from '../../crypto/private-key.js';
import { fromKeyObject, type PublicKey } from '../../crypto/public-key.js';
import { type FoundCertificate, type Signer, withCertificates } from '../../crypto/signer.js';
import { parseCertificate } from '../../crypto/x509/certificate.js';
import { leafOf } from '../../crypto/x509/selection.js';
import { type ArmorBlock, encodeArmor } from '../../encoding/armor.js';
import { asBuffer } from '../../encoding/bytes.js';
import { derChildren, derNumber, derOidOf, parseDerSequence, TAG } from '../../encoding/der.js';
import { isPkcs7, isX509Label, unwrapX509 } from '../../encoding/x509-files.js';
import { about, KeysignError, malformed, systemCode, tryParse, unsupported } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { isVisibleFile } from '../../host/files/reading.js';
import type { Holding, KeyOrigin } from '../holding.js';
import { sshAddHint } from './ssh-add.js';
import { withPassphrase } from './unlock.js';

const { integer, sequence, octetString, bitString, oid } = TAG;

/** How the members of each structure begin. The first that fits names it. */
const SHAPES: readonly [label: string, tags: number[]][] = [
  ['PRIVATE KEY', [integer, sequence, octetString]],
  ['PKCS12', [integer, sequence]],
  ['EC PRIVATE KEY', [integer, octetString]],
  ['RSA PRIVATE KEY', Array(9).fill(integer)],
  ['DSA PRIVATE KEY', Array(6).fill(integer)],
  ['RSA PUBLIC KEY', [integer, integer]],
  ['ENCRYPTED PRIVATE KEY', [sequence, octetString]],
  ['PUBLIC KEY', [sequence, bitString]],
  ['CERTIFICATE', [sequence, sequence, bitString]],
  ['TSS2 PRIVATE KEY', [oid]],
];

/** The PEM block that DER data would be. Null when the data is not DER. */
export function derAsBlock(data: Buffer): ArmorBlock | null {
  if (data[0] !== sequence) return null;
  if (isPkcs7(data)) return { label: 'PKCS7', headers: [], data, checksum: null };
  // Text can start with "0" (0x30) too, but not with a long-form length after it. With one, a parse error is reported.
  const members = (data[1] ?? 0) >= 0x80 ? parseDerSequence(data) : tryParse(() => parseDerSequence(data));
  const [label] = SHAPES.find(([, tags]) => tags.every((tag, index) => members?.[index]?.tag === tag)) ?? [];
  return label ? { label, headers: [], data, checksum: null } : null;
}

function encryptionHeader({ headers }: ArmorBlock): string | undefined {
  return headers.find((header) => header.startsWith('DEK-Info:'));
}

function cleanPem(block: ArmorBlock): string {
  const pem = encodeArmor(block.label, block.data);
  const header = encryptionHeader(block);
  return header ? pem.replace('\n', () => `\nProc-Type: 4,ENCRYPTED\n${header}\n\n`) : pem;
}

function readBlock<T>(block: ArmorBlock, read: (pem: string) => T): T {
  try {
    return read(cleanPem(block));
  } catch {
    throw malformed(`the ${block.label} data is damaged, or of a kind that keysign does not know`);
  }
}

const MAX_ITERATIONS = 10_000_000;
/** The limit on scrypt's N × r × p. OpenSSL's default is 131,072. */
const MAX_SCRYPT_COST = 1 << 24;
const OID = { pbes2: '2a864886f70d01050d', scrypt: '2b06010401da47040b' };

/**
 * Limits the key derivation, which Node would run for as long as the file asks: RFC 8018 appendix A, RFC 7914 section
 * 7.
 */
function limitDerivation(data: Buffer): void {
  const [scheme, parameters] = derChildren(parseDerSequence(data)[0]);
  const [kdf, settings] =
    derOidOf(scheme) === OID.pbes2 ? derChildren(derChildren(parameters)[0]) : [scheme, parameters];
  const isScrypt = derOidOf(kdf) === OID.scrypt;
  const cost = derChildren(settings)
    .slice(1, isScrypt ? 4 : 2)
    .reduce((product, factor) => product * derNumber(factor), 1);
  const [limit, what] = isScrypt ? [MAX_SCRYPT_COST, 'rounds of scrypt'] : [MAX_ITERATIONS, 'iterations'];
  if (cost > limit) throw new KeysignError('limit', `it asks for ${cost} ${what}, and the limit is ${limit}`);
}

/** As PKCS#8; null for a wrong passphrase. */
function decrypt(block: ArmorBlock, passphrase: Buffer): Buffer | null {
  try {
    return createPrivateKey({ key: cleanPem(block), passphrase }).export({ format: 'der', type: 'pkcs8' });
  } catch (error) {
    if (systemCode(error) !== 'ERR_OSSL_EVP_UNSUPPORTED') return null;
    throw unsupported(
      'the key is encrypted with a cipher that is no longer offered',
      'to encrypt it anew, run: openssl pkey -provider legacy -provider default -aes256 -in OLD -out NEW',
    );
  }
}

export function keyObjectSigner(key: KeyObject): Signer {
  return localSigner(fromKeyObject(key), () => key);
}

function isPublicKey({ label }: ArmorBlock): boolean {
  return /^(RSA )?PUBLIC KEY$/.test(label);
}

/** The X.509 certificates in any of the blocks, however they are wrapped. */
export function certificatesAmong(blocks: readonly ArmorBlock[]): FoundCertificate[] {
  return blocks
    .filter(({ label }) => isX509Label(label))
    .flatMap(({ data, label }) => unwrapX509(data, label).certificates)
    .map((certificate) => ({ format: 'x509', ...certificate }));
}

export function publicKeysAmong(blocks: readonly ArmorBlock[]): PublicKey[] {
  return blocks.filter(isPublicKey).map((block) => fromKeyObject(readBlock(block, createPublicKey)));
}

function readBundle(certificates: readonly FoundCertificate[]): Holding | null {
  const bundle = certificates.map(({ data }) => parseCertificate(asBuffer(data)));
  const leaf = leafOf(bundle);
  if (!leaf) return null;
  // Node reads more forms of a key, such as a compressed point, and says why it is of no use.
  const block = { label: 'CERTIFICATE', headers: [], data: leaf.der, checksum: null };
  const key = leaf.publicKey ?? fromKeyObject(readBlock(block, (pem) => new X509Certificate(pem).publicKey));
  return { kind: 'public', key, certificates, otherKeys: bundle.flatMap(({ publicKey }) => publicKey ?? []) };
}

export function readPemKey(context: Context, blocks: readonly ArmorBlock[], origin: KeyOrigin): Holding {
  const certificates = certificatesAmong(blocks);
  const signerOf = (key: KeyObject): Signer => withCertificates(keyObjectSigner(key), certificates);

  const secret = blocks.find(({ label }) => /^((RSA|DSA|EC|ENCRYPTED) )?PRIVATE KEY$/.test(label));
  if (secret && (secret.label.startsWith('ENCRYPTED') || encryptionHeader(secret))) {
    if (secret.label.startsWith('ENCRYPTED')) limitDerivation(secret.data);
    // Such a file hides its public half, so only a `.pub` beside it can lead to the agent's copy.
    const alternative =
      origin.path && isVisibleFile(`${origin.path}.pub`) ? sshAddHint(context, origin.path) : undefined;
    const unlock = (): Promise<Buffer> =>
      withPassphrase(
        context,
        origin.label,
        secret.data,
        async (passphrase) => decrypt(secret, passphrase),
        alternative,
      );
    const open = (): Promise<Signer> =>
      unlock()
        .then((key) => signerOf(createPrivateKey({ key, format: 'der', type: 'pkcs8' })))
        .catch((error: unknown) => Promise.reject(about(origin.label, error)));
    return { kind: 'hidden', open };
  }
  if (secret) return { kind: 'private', signer: signerOf(readBlock(secret, createPrivateKey)), prompts: 'never' };

  const other = blocks.find((block) => !isX509Label(block.label) && !isPublicKey(block));
  const bundle = other ? null : readBundle(certificates);
  if (bundle) return bundle;
  const [key] = other ? [] : publicKeysAmong(blocks);
  if (!key)
    throw unsupported(
      `it holds a ${(other ?? blocks[0])?.label} block, which is not a key`,
      'name the file that holds the private key',
    );
  return { kind: 'public', key, certificates };
}
