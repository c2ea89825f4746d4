// The signature algorithms of certificates and CMS: RFC 3279, RFC 4055, RFC 5758 and RFC 8410.
import { constants, createVerify } from 'node:crypto';
import {
  type DerValue,
  der,
  derChildren,
  derInteger,
  derNumber,
  derOid,
  derOidOf,
  derSequence,
  TAG,
} from '../../encoding/der.js';
import { tryParse, unsupported } from '../../errors.js';
import { CURVES, EDWARDS, HASHES, type HashName, KEY_OID } from '../algorithms.js';
import { isEdwards, type PublicKey, toKeyObject } from '../public-key.js';
import { chooseHash, refuseFido, type Signer, signChecked } from '../signer.js';
import { createVerifier, signatureFromDer, splitSignature, type Verifier, verifyMessage } from '../verifier.js';

export const RSA_PSS = '2a864886f70d01010a';
const MGF1 = '2a864886f70d010108';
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
  if (!hash)
    throw unsupported(
      oid === MD5 ? 'the signature uses MD5, which is broken' : 'the signature uses a hash that keysign does not know',
    );
  return hash;
}

function parsePss(parameters: DerValue | undefined): SignatureAlgorithm {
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

/** CMS may name just the key's algorithm, and leave the hash to `digest`. */
export function parseSignatureAlgorithm(value: DerValue | undefined, digest?: HashName): SignatureAlgorithm {
  const [oidValue, parameters] = derChildren(value);
  const oid = derOidOf(oidValue);
  const [, type, hash] = COMBINED.find(([candidate]) => candidate === oid) ?? [];
  if (type && hash) return { type, hash };
  if (oid === RSA_PSS) return parsePss(parameters);
  if (digest && (oid === KEY_OID.rsa || oid === KEY_OID.ecdsa))
    return { type: oid === KEY_OID.rsa ? 'rsa' : 'ecdsa', hash: digest };
  if (oid === EDWARDS.ed25519.oid || oid === EDWARDS.ed448.oid)
    return { type: oid === EDWARDS.ed25519.oid ? 'ed25519' : 'ed448', hash: null };
  throw unsupported('it is signed with MD5, or an algorithm that keysign does not know');
}

/** `matches` takes the signature as X.509 and CMS write it. */
export function createX509Verifier(key: PublicKey, { type, hash, saltLength }: SignatureAlgorithm): Verifier {
  if (type !== key.type || !hash) return { update() {}, matches: () => false };
  if (saltLength === undefined) {
    const verifier = createVerifier(key, hash);
    const matches = (signature: Buffer): boolean => {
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
    matches: (signature) => saltLength < signature.length && state.verify(options, signature),
  };
}

export function verifyX509(key: PublicKey, algorithm: SignatureAlgorithm, data: Buffer, signature: Buffer): boolean {
  if (isEdwards(key)) return algorithm.type === key.type && verifyMessage(key, null, data, signature);
  const verifier = createX509Verifier(key, algorithm);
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

export function x509Signer(signer: Signer, wanted?: HashName): X509Signer {
  refuseFido(signer, 'X.509');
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
