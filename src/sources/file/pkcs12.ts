// PKCS#12 files: RFC 7292, with the password-based schemes of RFC 8018 and RFC 9579.
import {
  createDecipheriv,
  createHmac,
  createPrivateKey,
  type KeyObject,
  pbkdf2Sync,
  timingSafeEqual,
} from 'node:crypto';
import forge from 'node-forge';
import { HASHES, type HashName } from '../../crypto/algorithms.js';
import { sameKey } from '../../crypto/public-key.js';
import { type Certificate, type Signer, withCertificates } from '../../crypto/signer.js';
import { parseHashAlgorithm } from '../../crypto/x509/algorithms.js';
import { allowsUsage, KEY_USAGE, type X509Certificate } from '../../crypto/x509/certificate.js';
import { signingFault, x509Certificates } from '../../crypto/x509/selection.js';
import {
  type DerValue,
  der,
  derChildren,
  derNumber,
  derOctets,
  derOidOf,
  derSequence,
  parseDerSequence,
  TAG,
} from '../../encoding/der.js';
import { about, KeysignError, malformed, tryParse, unsupported } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { givenSecret } from '../../host/prompt/secrets.js';
import type { Holding, KeyOrigin } from '../holding.js';
import { keyObjectSigner } from './pem.js';
import { lockOn } from './unlock.js';

const PKCS = '2a864886f70d01';
const OID = {
  data: `${PKCS}0701`,
  encryptedData: `${PKCS}0706`,
  pbkdf2: `${PKCS}050c`,
  pbes2: `${PKCS}050d`,
  pbmac1: `${PKCS}050e`,
  key: `${PKCS}0c0a0101`,
  shroudedKey: `${PKCS}0c0a0102`,
  certificate: `${PKCS}0c0a0103`,
  x509: `${PKCS}091601`,
};
const HMACS: Readonly<Record<string, HashName>> = {
  '2a864886f70d0207': 'sha1',
  '2a864886f70d0208': 'sha224',
  '2a864886f70d0209': 'sha256',
  '2a864886f70d020a': 'sha384',
  '2a864886f70d020b': 'sha512',
};
type Cipher = readonly [name: string, keyBytes: number];
const MODERN: Readonly<Record<string, Cipher>> = {
  '608648016503040102': ['aes-128-cbc', 16],
  '608648016503040116': ['aes-192-cbc', 24],
  '60864801650304012a': ['aes-256-cbc', 32],
  '2a864886f70d0307': ['des-ede3-cbc', 24],
};
const LEGACY: Readonly<Record<string, Cipher>> = {
  [`${PKCS}0c0103`]: ['des-ede3-cbc', 24],
  [`${PKCS}0c0104`]: ['des-ede-cbc', 16],
  [`${PKCS}0c0105`]: ['rc2', 16],
  [`${PKCS}0c0106`]: ['rc2', 5],
};
const PURPOSE = { key: 1, iv: 2, mac: 3 };
const MAX_ITERATIONS = 2_000_000;

/** The usual count, which takes milliseconds. Any more would hold up the agent. */
const MAX_ITERATIONS_IN_AGENT = 2048;

interface Password {
  /** The empty password has two spellings, and null is the one with no terminator. */
  readonly text: string | null;
  /** Called before each key derivation, so that the agent can hand back a slow one. */
  spend(iterations: number): void;
}

function iterations(password: Password, value: DerValue | undefined): number {
  const count = value ? derNumber(value) : 1;
  if (count <= 0 || count > MAX_ITERATIONS)
    throw new KeysignError('limit', `it asks for ${count} iterations, and the limit is ${MAX_ITERATIONS}`);
  password.spend(count);
  return count;
}

/** RFC 7292 appendix B, which Node does not offer. */
function legacyKey(
  password: Password,
  hash: HashName,
  [salt, count]: (DerValue | undefined)[],
  purpose: number,
  length: number,
): Buffer {
  if (hash !== 'sha1' && hash !== 'sha256' && hash !== 'sha384' && hash !== 'sha512')
    throw unsupported(
      `keysign does not read PKCS#12 files that are protected with ${hash}`,
      'export it again, with SHA-256',
    );
  const saltBytes = forge.util.createBuffer(derOctets(salt).toString('latin1'));
  return Buffer.from(
    forge.pkcs12
      .generateKey(password.text, saltBytes, purpose, iterations(password, count), length, forge.md[hash].create())
      .getBytes(),
    'latin1',
  );
}

function pbkdf2(password: Password, algorithm: DerValue | undefined, usualLength: number): Buffer {
  const [oid, parameters] = derChildren(algorithm);
  const [salt, count, ...rest] = derChildren(parameters);
  const [length, prf] = [rest.find(({ tag }) => tag === TAG.integer), rest.find(({ tag }) => tag === TAG.sequence)];
  const hash = prf ? HMACS[derOidOf(derChildren(prf)[0])] : 'sha1';
  if (derOidOf(oid) !== OID.pbkdf2 || !hash) throw unsupported('keysign does not know its key derivation');
  return pbkdf2Sync(
    password.text ?? '',
    derOctets(salt),
    iterations(password, count),
    length ? Math.min(derNumber(length), 64) : usualLength,
    hash,
  );
}

/** Null for a wrong password, as far as the padding shows. */
function decrypt(password: Password, algorithm: DerValue | undefined, data: Buffer): Buffer | null {
  const [oid, parameterValue] = derChildren(algorithm);
  const parameters = derChildren(parameterValue);
  const [scheme, modernIv] = derOidOf(oid) === OID.pbes2 ? derChildren(parameters[1]) : [];
  const [name, keyBytes] = (scheme ? MODERN[derOidOf(scheme)] : LEGACY[derOidOf(oid)]) ?? [];
  if (!name || !keyBytes) throw unsupported('keysign does not know its cipher', 'export it again, with AES');
  const key = scheme
    ? pbkdf2(password, parameters[0], keyBytes)
    : legacyKey(password, 'sha1', parameters, PURPOSE.key, keyBytes);
  const iv = scheme ? derOctets(modernIv) : legacyKey(password, 'sha1', parameters, PURPOSE.iv, 8);
  if (name === 'rc2') {
    // OpenSSL 3 no longer has RC2.
    const rc2 = forge.rc2.createDecryptionCipher(key.toString('latin1'), keyBytes * 8);
    rc2.start(iv.toString('latin1'));
    rc2.update(forge.util.createBuffer(data.toString('latin1')));
    return rc2.finish() ? Buffer.from(rc2.output.getBytes(), 'latin1') : null;
  }
  try {
    const state = createDecipheriv(name, key, iv);
    return Buffer.concat([state.update(data), state.final()]);
  } catch {
    return null;
  }
}

function macHolds(password: Password, macData: DerValue, content: Buffer): boolean {
  const [digestInfo, ...derivation] = derChildren(macData);
  const [algorithm, value] = derChildren(digestInfo);
  const [oid, parameters] = derChildren(algorithm);
  const [kdf, scheme] = derOidOf(oid) === OID.pbmac1 ? derChildren(parameters) : [];
  const hash = kdf ? HMACS[derOidOf(derChildren(scheme)[0])] : parseHashAlgorithm(algorithm);
  if (!hash) throw unsupported('keysign does not know its MAC');
  const key = kdf
    ? pbkdf2(password, kdf, HASHES[hash].bytes)
    : legacyKey(password, hash, derivation, PURPOSE.mac, HASHES[hash].bytes);
  const [expected, given] = [createHmac(hash, key).update(content).digest(), derOctets(value)];
  return expected.length === given.length && timingSafeEqual(expected, given);
}

/** The content of a ContentInfo or a bag, with its type. */
function unwrap(value: DerValue | undefined): [string, DerValue | undefined] {
  const [type, wrapped] = derChildren(value);
  return [derOidOf(type), derChildren(wrapped, 0xa0)[0]];
}

function readBags(password: Password, part: DerValue): DerValue[] | null {
  const [type, content] = unwrap(part);
  if (type === OID.data) return parseDerSequence(derOctets(content));
  if (type !== OID.encryptedData) throw unsupported('it is encrypted to a public key, not with a password');
  const [, algorithm, data] = derChildren(derChildren(content)[1]);
  const plain = decrypt(password, algorithm, derOctets(data, 0x80));
  return plain && tryParse(() => parseDerSequence(plain));
}

function importKey(pkcs8: Buffer | null | undefined): KeyObject | null {
  try {
    return pkcs8 ? createPrivateKey({ key: pkcs8, format: 'der', type: 'pkcs8' }) : null;
  } catch {
    return null;
  }
}

/** Authorities often hand out a key for signing and one for encryption in one file, and at times the older ones too. */
function keyAmong(
  keys: readonly KeyObject[],
  certificates: readonly Certificate[],
  { clock, decrypting }: Context,
): Signer {
  if (keys.length === 1 && keys[0]) return keyObjectSigner(keys[0]);
  const bundle = x509Certificates(certificates).filter((certificate) => !signingFault(certificate, clock.now()));
  const signers = keys.flatMap((key) => tryParse(() => keyObjectSigner(key)) ?? []);
  const holdersOf = (some: readonly X509Certificate[]): Signer[] =>
    signers.filter((signer) => some.some(({ publicKey }) => publicKey && sameKey(publicKey, signer.publicKey)));
  if (decrypting) {
    const [named] = holdersOf(x509Certificates(certificates.filter(({ data }) => decrypting.isRecipient(data))));
    const able = holdersOf(x509Certificates(certificates).filter((one) => allowsUsage(one, KEY_USAGE.encrypt)));
    const recipient = named ?? (able.length === 1 ? able[0] : null);
    if (recipient) return recipient;
    throw new KeysignError(
      'key-unusable',
      `the PKCS#12 file holds ${keys.length} keys, and the envelope names the certificate of none`,
      'to try one all the same, export it into a file of its own',
    );
  }
  const onlySigning = holdersOf(bundle.filter((certificate) => !allowsUsage(certificate, KEY_USAGE.encrypt)));
  const [signer, other] = onlySigning.length > 0 ? onlySigning : holdersOf(bundle);
  if (signer && !other) return signer;
  throw new KeysignError(
    'key-unusable',
    `the PKCS#12 file holds ${keys.length} keys, and ${other ? 'several have' : 'none has'} a certificate that may sign now`,
    'export the one that is to sign into a file of its own',
  );
}

/** A sequence of the keys, then one of the certificates, each in an octet string. Null for a wrong password. */
function open(data: Buffer, password: Password): Buffer | null {
  const [, safe, macData] = parseDerSequence(data);
  const content = derOctets(unwrap(safe)[1]);
  if (macData && !macHolds(password, macData, content)) return null;
  const keys: (Buffer | null | undefined)[] = [];
  const certificates: Buffer[] = [];
  for (const part of parseDerSequence(content)) {
    const bags = readBags(password, part);
    if (!bags) return null;
    for (const [type, value] of bags.map(unwrap)) {
      const [certificateType, certificate] = type === OID.certificate ? unwrap(value) : [];
      if (certificateType === OID.x509) certificates.push(derOctets(certificate));
      if (type === OID.key) keys.push(value?.raw);
      if (type === OID.shroudedKey)
        keys.push(decrypt(password, derChildren(value)[0], derOctets(derChildren(value)[1])));
    }
  }
  if (keys.length === 0) throw malformed('it holds certificates, and no private key');
  if (!keys.every((key): key is Buffer => importKey(key) !== null)) return null;
  return derSequence(
    ...[keys, certificates].map((list) => derSequence(...list.map((one) => der(TAG.octetString, one)))),
  );
}

function signerIn(opened: Buffer, context: Context): Signer {
  const [pkcs8 = [], ders = []] = parseDerSequence(opened).map((list) =>
    derChildren(list).map((one) => derOctets(one)),
  );
  const certificates = ders.map((data): Certificate => ({ format: 'x509', data }));
  const keys = pkcs8.flatMap((key) => importKey(key) ?? []);
  return withCertificates(keyAmong(keys, certificates, context), certificates);
}

export async function readPkcs12(context: Context, data: Buffer, { label }: KeyOrigin): Promise<Holding> {
  const spend = (count: number): void => void (count > MAX_ITERATIONS_IN_AGENT && context.resident?.handBack());
  const openWith = (text: string | null): Buffer | null => open(data, { text, spend });
  const openEmpty = (): Buffer | null => openWith('') ?? openWith(null);
  const { recalled, unlock } = await lockOn(context, data);
  // Each try can take seconds, so a passphrase that was given goes ahead of the two empty ones.
  const isGiven = givenSecret(context) !== null;
  const opened = isGiven || recalled ? null : openEmpty();
  if (opened) return { kind: 'private', signer: signerIn(opened, context), prompts: 'never' };
  const tryOne = async (passphrase: Buffer): Promise<Buffer | null> =>
    openWith(passphrase.toString()) ?? (isGiven ? openEmpty() : null);
  const reveal = async (): Promise<Signer> => signerIn(recalled ?? (await unlock(label, tryOne)), context);
  return { kind: 'hidden', open: () => reveal().catch((error: unknown) => Promise.reject(about(label, error))) };
}
