// PEM and DER keys (PKCS#1, SEC1, PKCS#8, SPKI) and X.509 certificates. Node reads them; this only sorts them.

import { createPrivateKey, createPublicKey, type KeyObject, X509Certificate } from 'node:crypto';
import { localSigner } from '../../crypto/private-key.js';
import { fromKeyObject } from '../../crypto/public-key.js';
import { type Certificate, type Signer, withCertificates } from '../../crypto/signer.js';
import { type ArmorBlock, encodeArmor } from '../../encoding/armor.js';
import { parseDerSequence, refusePkcs7, TAG } from '../../encoding/der.js';
import { about, malformed, systemCode, tryParse, unsupported } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { withPassphrase } from '../../host/secrets.js';
import type { Holding, Origin } from '../holding.js';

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
  refusePkcs7(data);
  // Text can start with the digit 0, but not go on with a long-form length: damage there is worth reporting.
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

function decrypt(block: ArmorBlock, passphrase: Buffer): KeyObject | null {
  try {
    return createPrivateKey({ key: cleanPem(block), passphrase });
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

/** In a bundle, the certificate that has issued none of the others. */
function leafAmong(blocks: readonly ArmorBlock[]): ArmorBlock | undefined {
  const parsed = blocks.map((block) => readBlock(block, (pem) => new X509Certificate(pem)));
  const ends = parsed.filter(
    (one) => !parsed.some((other) => other.subject !== one.subject && other.issuer === one.subject),
  );
  return blocks[parsed.findIndex((one) => one === (ends.find(({ ca }) => !ca) ?? ends[0]))] ?? blocks[0];
}

export function readPemKey(context: Context, blocks: readonly ArmorBlock[], origin: Origin): Holding {
  const certificateBlocks = blocks.filter(({ label }) => label === 'CERTIFICATE');
  const certificates = certificateBlocks.map(({ data }): Certificate => ({ format: 'x509', data }));
  const signerOf = (key: KeyObject): Signer => withCertificates(keyObjectSigner(key), certificates);

  const secret = blocks.find(({ label }) => /^((RSA|DSA|EC|ENCRYPTED) )?PRIVATE KEY$/.test(label));
  if (secret && (secret.label.startsWith('ENCRYPTED') || encryptionHeader(secret))) {
    const unlock = (): Promise<KeyObject> =>
      withPassphrase(context, origin.label, secret.data, async (passphrase) => decrypt(secret, passphrase));
    const open = (): Promise<Signer> =>
      unlock()
        .then(signerOf)
        .catch((error: unknown) => Promise.reject(about(origin.label, error)));
    return { kind: 'sealed', open };
  }
  if (secret) return { kind: 'private', signer: signerOf(readBlock(secret, createPrivateKey)), preferAgent: false };

  const other = blocks.find(({ label }) => !/^(CERTIFICATE|(RSA )?PUBLIC KEY)$/.test(label));
  if (other) refusePkcs7(other.data);
  const first = leafAmong(certificateBlocks) ?? blocks[0];
  if (other || !first)
    throw unsupported(
      `it holds a ${other?.label} block, which is not a key`,
      'name the file that holds the private key',
    );
  const key = readBlock(first, (pem) =>
    first.label === 'CERTIFICATE' ? new X509Certificate(pem).publicKey : createPublicKey(pem),
  );
  return { kind: 'public', key: fromKeyObject(key), certificates };
}
