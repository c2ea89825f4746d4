// The signature algorithms of certificates and CMS: RFC 3279, RFC 4055, RFC 5758 and RFC 8410.
import { constants, createVerify } from 'node:crypto';
import { asBuffer, uint32 } from '../../encoding/bytes.js';
import {
  type DerValue,
  der,
  derChildren,
  derInteger,
  derNumber,
  derOid,
  derOidOf,
  derSequence,
  parseDerSequence,
  TAG,
} from '../../encoding/der.js';
import { KeysignError, tryParse, unsupported, usesMd5 } from '../../errors.js';
import { CURVES, EDWARDS, HASHES, type HashName, KEY_OID } from '../algorithms.js';
import { isEdwards, type PublicKey, parseSpki, toKeyObject } from '../public-key.js';
import { chooseHash, faultySignature, refuseUnfitKey, type Signer, signChecked } from '../signer.js';
import {
  type Checker,
  ON_THIS_THREAD,
  signatureFromDer,
  signatureLength,
  splitSignature,
  type Verifier,
} from '../verifier.js';

export const MGF1 = '2a864886f70d010108';
const MD5 = '2a864886f70d0205';

const COMBINED: readonly (readonly [oid: string, type: 'rsa' | 'ecdsa', hash: HashName])[] = [
  ['2a864886f70d010105', 'rsa', 'sha1'],
  ['2a864886f70d01010e', 'rsa', 'sha224'],
  ['2a864886f70d01010b', 'rsa', 'sha256'],
  ['2a864886f70d01010c', 'rsa', 'sha384'],
  ['2a864886f70d01010d', 'rsa', 'sha512'],
  ['2a8648ce3d0401', 'ecdsa', 'sha1'],
  ['2a8648ce3d040301', 'ecdsa', 'sha224'],
  ['2a8648ce3d040302', 'ecdsa', 'sha256'],
  ['2a8648ce3d040303', 'ecdsa', 'sha384'],
  ['2a8648ce3d040304', 'ecdsa', 'sha512'],
];

export interface SignatureAlgorithm {
  readonly type: PublicKey['type'];
  /** Null for EdDSA. */
  readonly hash: HashName | null;
  /** Set for RSA-PSS. */
  readonly saltLength?: number;
}

export function parseHashAlgorithm(value: DerValue | undefined): HashName {
  const oid = derOidOf(derChildren(value)[0]);
  const hash = (Object.keys(HASHES) as HashName[]).find((name) => HASHES[name].oid === oid);
  if (!hash) throw oid === MD5 ? usesMd5() : unsupported('the signature uses a hash that keysign does not know');
  return hash;
}

function parsePss(parameters: DerValue | undefined): { type: 'rsa'; hash: HashName; saltLength: number } {
  const field = (tag: number): DerValue | undefined => {
    const found = derChildren(parameters).find((member) => member.tag === tag);
    return found && derChildren(found, tag)[0];
  };
  const [hashField, maskField, saltField] = [field(0xa0), field(0xa1), field(0xa2)];
  const hash = hashField ? parseHashAlgorithm(hashField) : 'sha1';
  const [mask, maskHash] = maskField ? derChildren(maskField) : [];
  if ((mask && derOidOf(mask) !== MGF1) || (mask ? parseHashAlgorithm(maskHash) : 'sha1') !== hash)
    throw unsupported('the RSA-PSS signature masks with another hash than it signs with');
  return { type: 'rsa', hash, saltLength: saltField ? derNumber(saltField) : 20 };
}

/** What a key that is marked for RSA-PSS allows: RFC 4055 section 3.3. */
export interface PssLimits {
  /** The only hash that is allowed; null for any. */
  readonly hash: HashName | null;
  /** The shortest salt that is allowed. */
  readonly saltLength: number;
}

export function parseSpkiWithPss(spki: Buffer): { publicKey: PublicKey; pss: PssLimits | null } {
  const [oid, parameters] = derChildren(parseDerSequence(spki)[0]);
  const publicKey = parseSpki(spki);
  if (derOidOf(oid) !== KEY_OID.rsaPss) return { publicKey, pss: null };
  return { publicKey, pss: parameters?.tag === TAG.sequence ? parsePss(parameters) : { hash: null, saltLength: 0 } };
}

export function allowsAlgorithm(pss: PssLimits | null, { hash, saltLength }: SignatureAlgorithm): boolean {
  return !pss || (saltLength !== undefined && saltLength >= pss.saltLength && hash === (pss.hash ?? hash));
}

/** CMS may name just the key's algorithm, and leave the hash to `digest`. */
export function parseSignatureAlgorithm(value: DerValue | undefined, digest?: HashName): SignatureAlgorithm {
  const [oidValue, parameters] = derChildren(value);
  const oid = derOidOf(oidValue);
  const [, type, hash] = COMBINED.find(([candidate]) => candidate === oid) ?? [];
  if (type && hash) return { type, hash };
  if (oid === KEY_OID.rsaPss) return parsePss(parameters);
  if (digest && (oid === KEY_OID.rsa || oid === KEY_OID.ecdsa))
    return { type: oid === KEY_OID.rsa ? 'rsa' : 'ecdsa', hash: digest };
  if (oid === EDWARDS.ed25519.oid || oid === EDWARDS.ed448.oid)
    return { type: oid === EDWARDS.ed25519.oid ? 'ed25519' : 'ed448', hash: null };
  throw unsupported('it is signed with MD5, or an algorithm that keysign does not know');
}

/** `matches` takes the signature as X.509 and CMS write it. */
export function createX509Verifier<Later = never>(
  key: PublicKey,
  { type, hash, saltLength }: SignatureAlgorithm,
  { createVerifier }: Checker<Later> = ON_THIS_THREAD,
): Verifier<Later> {
  if (type !== key.type || !hash) return { update() {}, matches: () => false };
  if (saltLength === undefined) {
    const verifier = createVerifier(key, hash);
    const matches = (signature: Buffer): boolean | Later => {
      const raw = type === 'ecdsa' ? tryParse(() => signatureFromDer(key, signature)) : signature;
      // OpenSSL takes only the one DER form of an ECDSA signature.
      return raw !== null && encodeSignature(key, raw).equals(signature) && verifier.matches(raw);
    };
    return { update: verifier.update, matches };
  }
  const [state, options] = [
    createVerify(hash),
    { key: toKeyObject(key), padding: constants.RSA_PKCS1_PSS_PADDING, saltLength },
  ];
  return {
    update: (chunk) => state.update(chunk),
    // Node accepts the signature without its leading zeros too, which would give a certificate a second fingerprint.
    matches: (signature) =>
      signature.length === signatureLength(key) && saltLength < signature.length && state.verify(options, signature),
  };
}

export function verifyX509<Later = never>(
  key: PublicKey,
  algorithm: SignatureAlgorithm,
  data: Buffer,
  signature: Buffer,
  checker: Checker<Later> = ON_THIS_THREAD,
): boolean | Later {
  if (isEdwards(key)) return algorithm.type === key.type && checker.verifyOrDefer(key, null, data, signature);
  const verifier = createX509Verifier(key, algorithm, checker);
  verifier.update(data);
  return verifier.matches(signature);
}

function encodeSignature(key: PublicKey, raw: Buffer): Buffer {
  return key.type === 'ecdsa' ? derSequence(...splitSignature(key, raw).map(derInteger)) : raw;
}

export interface X509Signer {
  readonly hash: HashName | null;
  /** Its AlgorithmIdentifier. */
  readonly algorithm: Buffer;
  sign(data: Buffer, signal?: AbortSignal): Promise<Buffer>;
}

/** For a key whose certificate demands RSA-PSS. */
export function pssSigner(
  { publicKey, signPss }: Signer,
  limits: PssLimits,
  wanted?: HashName,
): X509Signer & { hash: HashName } {
  if (!signPss)
    throw new KeysignError(
      'key-unusable',
      'the certificate is for RSA-PSS only, and keysign signs that way only with a key file',
      'ask for a certificate for plain RSA: keysign key csr',
    );
  const hash = limits.hash ?? wanted ?? 'sha256';
  if (hash !== (wanted ?? hash)) throw new KeysignError('key-unusable', `the certificate allows only ${hash}`);
  const saltLength = Math.max(limits.saltLength, HASHES[hash].bytes);
  const digest = derSequence(derOid(HASHES[hash].oid), der(TAG.null));
  const parameters = derSequence(
    der(0xa0, digest),
    der(0xa1, derSequence(derOid(MGF1), digest)),
    der(0xa2, derInteger(uint32(saltLength))),
  );
  return {
    hash,
    algorithm: derSequence(derOid(KEY_OID.rsaPss), parameters),
    async sign(data) {
      const signature = asBuffer(await signPss(data, { hash, saltLength }));
      if (!verifyX509(publicKey, { type: 'rsa', hash, saltLength }, data, signature)) throw faultySignature(publicKey);
      return signature;
    },
  };
}

export function x509Signer(signer: Signer, wanted?: HashName): X509Signer {
  refuseUnfitKey(signer, 'X.509');
  const key = signer.publicKey;
  if (key.type === 'dsa') throw unsupported('keysign does not sign as X.509 with DSA');
  const usual = key.type === 'ecdsa' ? CURVES[key.curve].hash : 'sha256';
  const hash = isEdwards(key)
    ? null
    : chooseHash(
        signer,
        wanted ? [wanted] : signer.hashes.includes(usual) ? [usual] : ['sha256', 'sha384', 'sha512'],
        'X.509',
      );
  const oid = isEdwards(key)
    ? EDWARDS[key.type].oid
    : (COMBINED.find(([, type, itsHash]) => type === key.type && itsHash === hash)?.[0] ?? '');
  return {
    hash,
    algorithm: derSequence(derOid(oid), ...(key.type === 'rsa' ? [der(TAG.null)] : [])),
    sign: async (data, signal) => encodeSignature(key, (await signChecked(signer, hash, data, signal)).signature),
  };
}
