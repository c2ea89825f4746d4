// A public key as numbers, with no format's wrapping. Integers have no leading zeros, so equal keys have equal bytes.
import { createPublicKey, type JsonWebKey, type KeyObject } from 'node:crypto';
import { bitLength } from '../encoding/bytes.js';
import {
  der,
  derChildren,
  derContent,
  derInteger,
  derOid,
  derSequence,
  derUnsigned,
  parseDerSequence,
  parseDerValues,
  TAG,
} from '../encoding/der.js';
import { KeysignError, malformed, unsupported } from '../errors.js';
import {
  COMPOSITES,
  type CompositeType,
  CURVES,
  type CurveName,
  EDWARDS,
  findCurve,
  KEY_OID,
  ML_DSA,
  type OpenPgpCompositeType,
} from './algorithms.js';

export interface RsaKey {
  readonly type: 'rsa';
  readonly n: Buffer;
  readonly e: Buffer;
}

export interface DsaKey {
  readonly type: 'dsa';
  readonly p: Buffer;
  readonly q: Buffer;
  readonly g: Buffer;
  readonly y: Buffer;
}

export interface EcdsaKey {
  readonly type: 'ecdsa';
  readonly curve: CurveName;
  /** Uncompressed: 04, x, y. */
  readonly point: Buffer;
  /** Set for a FIDO key: the application that it was made for. */
  readonly fido?: string;
}

export interface EdwardsKey {
  readonly type: 'ed25519' | 'ed448';
  readonly point: Buffer;
  readonly fido?: string;
}

/** A post-quantum key. */
export interface CompositeKey {
  readonly type: CompositeType;
  /** ML-DSA's public key and EdDSA's point, in the order of the key's format. */
  readonly point: Buffer;
}

export type PublicKey = RsaKey | DsaKey | EcdsaKey | EdwardsKey | CompositeKey;

const MAX_MODULUS_BITS = 16384;

export function rsaKey(n: Buffer, e: Buffer): RsaKey {
  const bits = bitLength(n);
  if (bits < 1024 || bits > MAX_MODULUS_BITS)
    throw unsupported(`the RSA key has ${bits} bits, and keysign takes 1024 to ${MAX_MODULUS_BITS}`);
  // With an exponent of 1 anyone could sign.
  if (bitLength(e) < 2 || e.length > n.length || !((e.at(-1) ?? 0) & 1))
    throw malformed('the RSA key has an impossible exponent');
  return { type: 'rsa', n, e };
}

export function dsaKey(p: Buffer, q: Buffer, g: Buffer, y: Buffer): DsaKey {
  const sound = [160, 224, 256].includes(bitLength(q)) && bitLength(p) >= 1024 && bitLength(p) <= 4096;
  if (!sound) throw unsupported('the DSA key has a size that keysign does not take');
  if ([g, y].some((value) => bitLength(value) < 2 || value.length > p.length))
    throw malformed('the DSA key is damaged');
  return { type: 'dsa', p, q, g, y };
}

export function ecdsaKey(curve: CurveName, point: Buffer): EcdsaKey {
  if (point[0] !== 4 || point.length !== 1 + 2 * CURVES[curve].bytes)
    throw malformed(`the ${curve} key is not an uncompressed point`);
  return { type: 'ecdsa', curve, point };
}

export function edwardsKey(type: EdwardsKey['type'], point: Buffer): EdwardsKey {
  if (point.length !== EDWARDS[type].bytes) throw malformed(`the ${EDWARDS[type].name} key has the wrong length`);
  return { type, point };
}

export function compositeKey(type: CompositeType, point: Buffer): CompositeKey {
  const { name, level, edwards } = COMPOSITES[type];
  if (point.length !== ML_DSA[level].keyBytes + EDWARDS[edwards].bytes)
    throw malformed(`the ${name} key has the wrong length`);
  return { type, point };
}

export function isComposite(key: PublicKey): key is CompositeKey {
  return key.type in COMPOSITES;
}

export function isOpenPgpComposite(key: PublicKey): key is CompositeKey & { readonly type: OpenPgpCompositeType } {
  return isComposite(key) && COMPOSITES[key.type].format === 'OpenPGP';
}

export function halvesOf({ type, point }: CompositeKey): { mlDsa: Buffer; edwards: EdwardsKey } {
  const { format, edwards } = COMPOSITES[type];
  const { bytes } = EDWARDS[edwards];
  return format === 'SSH'
    ? { mlDsa: point.subarray(0, -bytes), edwards: edwardsKey(edwards, point.subarray(-bytes)) }
    : { mlDsa: point.subarray(bytes), edwards: edwardsKey(edwards, point.subarray(0, bytes)) };
}

export function hasOneForm({ type }: CompositeKey): KeysignError {
  const { name, format } = COMPOSITES[type];
  return unsupported(`an ${name} key has only ${format}'s form`, `to use it, give --format ${format.toLowerCase()}`);
}

export function isEdwards(key: PublicKey): key is EdwardsKey {
  return key.type === 'ed25519' || key.type === 'ed448';
}

/** Whether it takes the message whole, with no hash to choose. In OpenPGP, that message is the data's digest. */
export function signsWholeMessage(key: PublicKey): boolean {
  return isEdwards(key) || isComposite(key);
}

export function fidoApplication(key: PublicKey): string | undefined {
  return 'fido' in key ? key.fido : undefined;
}

/** For messages: "RSA-3072", "ECDSA P-256", "Ed25519". */
export function describeKey(key: PublicKey): string {
  if (isComposite(key)) return COMPOSITES[key.type].name;
  if (key.type === 'rsa') return `RSA-${bitLength(key.n)}`;
  if (key.type === 'dsa') return `DSA-${bitLength(key.p)}`;
  return `${key.type === 'ecdsa' ? `ECDSA ${key.curve}` : EDWARDS[key.type].name}${key.fido === undefined ? '' : ' FIDO'}`;
}

/** The AlgorithmIdentifier of RFC 5280 section 4.1.1.2. */
export function algorithmIdentifier(key: PublicKey): Buffer {
  if (isComposite(key)) throw hasOneForm(key);
  if (key.type === 'rsa') return derSequence(derOid(KEY_OID.rsa), der(TAG.null));
  if (key.type === 'dsa')
    return derSequence(derOid(KEY_OID.dsa), derSequence(...[key.p, key.q, key.g].map(derInteger)));
  if (key.type === 'ecdsa') return derSequence(derOid(KEY_OID.ecdsa), derOid(CURVES[key.curve].oid));
  return derSequence(derOid(EDWARDS[key.type].oid));
}

function subjectPublicKey(key: PublicKey): Buffer {
  if (key.type === 'rsa') return derSequence(derInteger(key.n), derInteger(key.e));
  return key.type === 'dsa' ? derInteger(key.y) : key.point;
}

export function encodeSpki(key: PublicKey): Buffer {
  return derSequence(algorithmIdentifier(key), der(TAG.bitString, Buffer.of(0), subjectPublicKey(key)));
}

export function parseSpki(data: Buffer): PublicKey {
  const [algorithm, bits] = parseDerSequence(data);
  const [oidValue, parameters] = derChildren(algorithm);
  const oid = derContent(oidValue, TAG.oid).toString('hex');
  const content = derContent(bits, TAG.bitString).subarray(1);
  if (oid === KEY_OID.rsa || oid === KEY_OID.rsaPss) {
    const [n, e] = parseDerSequence(content);
    return rsaKey(derUnsigned(n), derUnsigned(e));
  }
  if (oid === KEY_OID.dsa) {
    const [p, q, g] = derChildren(parameters);
    return dsaKey(derUnsigned(p), derUnsigned(q), derUnsigned(g), derUnsigned(parseDerValues(content)[0]));
  }
  if (oid === EDWARDS.ed25519.oid) return edwardsKey('ed25519', content);
  if (oid === EDWARDS.ed448.oid) return edwardsKey('ed448', content);
  if (oid !== KEY_OID.ecdsa)
    throw unsupported('the key is not an RSA, DSA, ECDSA or EdDSA key, so keysign cannot sign or verify with it');
  const curve = findCurve((candidate) => candidate.oid === parameters?.content.toString('hex'));
  if (!curve) throw unsupported('the key is on a curve that keysign does not know');
  return ecdsaKey(curve, content);
}

export function sameKey(a: PublicKey, b: PublicKey): boolean {
  if (a.type !== b.type || fidoApplication(a) !== fidoApplication(b)) return false;
  if (a.type === 'ecdsa' && b.type === 'ecdsa' && a.curve !== b.curve) return false;
  return 'point' in a && 'point' in b ? a.point.equals(b.point) : encodeSpki(a).equals(encodeSpki(b));
}

/** The key as a JWK, which Node imports several times faster than DER. Null for key types that JWK lacks. */
export function publicJwk(key: PublicKey): JsonWebKey | null {
  const text = (bytes: Buffer): string => bytes.toString('base64url');
  if (key.type === 'rsa') return { kty: 'RSA', n: text(key.n), e: text(key.e) };
  if (isEdwards(key)) return { kty: 'OKP', crv: EDWARDS[key.type].name, x: text(key.point) };
  if (key.type !== 'ecdsa' || key.curve.startsWith('brainpool')) return null;
  const middle = 1 + CURVES[key.curve].bytes;
  return { kty: 'EC', crv: key.curve, x: text(key.point.subarray(1, middle)), y: text(key.point.subarray(middle)) };
}

function importKey(key: PublicKey): KeyObject {
  if (isComposite(key)) throw hasOneForm(key);
  const jwk = publicJwk(key);
  try {
    return createPublicKey(jwk ? { key: jwk, format: 'jwk' } : { key: encodeSpki(key), format: 'der', type: 'spki' });
  } catch {
    throw malformed(`the ${describeKey(key)} key is not a valid key`);
  }
}

const IMPORTED: unique symbol = Symbol.for('keysign: the imported key');

/**
 * Importing costs more than a check, so the result is cached on the key, in a property that a copy does not inherit.
 */
export function toKeyObject(key: PublicKey & { readonly [IMPORTED]?: KeyObject }): KeyObject {
  const known = key[IMPORTED];
  if (known) return known;
  const object = importKey(key);
  Reflect.defineProperty(key, IMPORTED, { value: object });
  return object;
}

/** The public half of one of Node's keys. */
export function fromKeyObject(object: KeyObject): PublicKey {
  if (object.type === 'secret') throw new KeysignError('key-unusable', 'a symmetric key cannot sign');
  const half = object.type === 'public' ? object : createPublicKey(object);
  // JWK names the curve and expands the point, whichever way the file wrote them.
  const plain = half.asymmetricKeyType === 'ec' ? throughJwk(half) : half;
  return parseSpki(plain.export({ format: 'der', type: 'spki' }));
}

function throughJwk(object: KeyObject): KeyObject {
  try {
    // A caller's key may be newly made, and only a copy of that is safe to export as a JWK: see new-key.ts.
    const copy = createPublicKey({ key: object.export({ format: 'der', type: 'spki' }), format: 'der', type: 'spki' });
    return createPublicKey({ key: copy.export({ format: 'jwk' }), format: 'jwk' });
  } catch {
    return object;
  }
}
