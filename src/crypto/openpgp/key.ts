// OpenPGP key packets: RFC 9580 section 5.5, GnuPG's version 5, and the post-quantum keys of draft-ietf-openpgp-pqc.
import { ByteReader, padInteger, uint16, uint32, upperHex } from '../../encoding/bytes.js';
import { encodeMpi, readMpi } from '../../encoding/packets.js';
import { tryParse, unsupported } from '../../errors.js';
import { COMPOSITES, CURVES, EDWARDS, findCurve, type OpenPgpCompositeType } from '../algorithms.js';
import { digestOf } from '../digest.js';
import {
  compositeKey,
  dsaKey,
  ecdsaKey,
  edwardsKey,
  isOpenPgpComposite,
  type PublicKey,
  rsaKey,
} from '../public-key.js';

export const ALGORITHM = {
  rsa: 1,
  rsaEncryptOnly: 2,
  rsaSignOnly: 3,
  elgamal: 16,
  dsa: 17,
  ecdh: 18,
  ecdsa: 19,
  eddsaLegacy: 22,
  x25519: 25,
  x448: 26,
  ed25519: 27,
  ed448: 28,
  'mldsa65-ed25519': 30,
  'mldsa87-ed448': 31,
  slhDsa128s: 32,
  slhDsa128f: 33,
  slhDsa256s: 34,
  mlKem768: 35,
  mlKem1024: 36,
} as const;

const COMPOSITE_TYPES: Readonly<Record<number, OpenPgpCompositeType>> = {
  [ALGORITHM['mldsa65-ed25519']]: 'mldsa65-ed25519',
  [ALGORITHM['mldsa87-ed448']]: 'mldsa87-ed448',
};

const SLH_DSA: Readonly<Record<number, string>> = {
  [ALGORITHM.slhDsa128s]: 'SLH-DSA-SHAKE-128s',
  [ALGORITHM.slhDsa128f]: 'SLH-DSA-SHAKE-128f',
  [ALGORITHM.slhDsa256s]: 'SLH-DSA-SHAKE-256s',
};

/** The sentence that refuses a signing algorithm which keysign knows only by name. Null for any other. */
export function algorithmRefusal(algorithm: number): string | null {
  const name = SLH_DSA[algorithm];
  return name ? `keysign does not support ${name} (OpenPGP algorithm ${algorithm})` : null;
}

export function isPostQuantum(algorithm: number): boolean {
  return algorithm >= ALGORITHM['mldsa65-ed25519'] && algorithm <= ALGORITHM.mlKem1024;
}

export const ED25519_LEGACY_OID = '2b06010401da470f01';

export interface KeyPacket {
  readonly version: 4 | 5 | 6;
  readonly created: number;
  readonly algorithm: number;
  /** The packet's public part. */
  readonly body: Buffer;
  /** Upper-case hex, as is `keyId`. */
  readonly fingerprint: string;
  readonly keyId: string;
  /** Null for an algorithm that cannot sign, or that keysign does not know. */
  readonly publicKey: PublicKey | null;
}

type KeyField = 'mpi' | 'short' | number;

/** An algorithm's public fields: integers, strings with a one-byte length, and runs of a fixed size. */
const LAYOUTS: Readonly<Record<number, readonly KeyField[]>> = {
  [ALGORITHM.rsa]: ['mpi', 'mpi'],
  [ALGORITHM.rsaEncryptOnly]: ['mpi', 'mpi'],
  [ALGORITHM.rsaSignOnly]: ['mpi', 'mpi'],
  [ALGORITHM.elgamal]: ['mpi', 'mpi', 'mpi'],
  [ALGORITHM.dsa]: ['mpi', 'mpi', 'mpi', 'mpi'],
  [ALGORITHM.ecdh]: ['short', 'mpi', 'short'],
  [ALGORITHM.ecdsa]: ['short', 'mpi'],
  [ALGORITHM.eddsaLegacy]: ['short', 'mpi'],
  [ALGORITHM.x25519]: [32],
  [ALGORITHM.x448]: [56],
  [ALGORITHM.ed25519]: [32],
  [ALGORITHM.ed448]: [57],
  // Version 4 may have this one too, and does not state the length.
  [ALGORITHM.mlKem768]: [32, 1184],
};

function readField(reader: ByteReader, field: KeyField): Buffer {
  return field === 'mpi' ? readMpi(reader) : reader.take(field === 'short' ? reader.uint8() : field);
}

function toPublicKey(algorithm: number, [a, b, c, d]: Buffer[]): PublicKey | null {
  if (algorithm === ALGORITHM.ed25519 && a) return edwardsKey('ed25519', a);
  if (algorithm === ALGORITHM.ed448 && a) return edwardsKey('ed448', a);
  if (!a || !b) return null;
  if (algorithm === ALGORITHM.rsa || algorithm === ALGORITHM.rsaSignOnly) return rsaKey(a, b);
  if (algorithm === ALGORITHM.dsa && c && d) return dsaKey(a, b, c, d);
  const oid = a.toString('hex');
  if (algorithm === ALGORITHM.eddsaLegacy) {
    if (oid === EDWARDS.ed448.oid) return edwardsKey('ed448', padInteger(b, EDWARDS.ed448.bytes));
    const isEd25519 = oid === ED25519_LEGACY_OID || oid === EDWARDS.ed25519.oid;
    return isEd25519 && b[0] === 0x40 ? edwardsKey('ed25519', b.subarray(1)) : null;
  }
  const curve = algorithm === ALGORITHM.ecdsa ? findCurve((candidate) => candidate.oid === oid) : undefined;
  return curve ? ecdsaKey(curve, b) : null;
}

/** A key as fingerprints and signatures hash it: RFC 9580 section 5.2.4. */
export function hashedKey({ version, body }: Pick<KeyPacket, 'version' | 'body'>): Buffer {
  return Buffer.concat([
    Buffer.of(0x99 + version - 4),
    version === 4 ? uint16(body.length) : uint32(body.length),
    body,
  ]);
}

export function keyIdOf(fingerprint: string): string {
  return fingerprint.length === 40 ? fingerprint.slice(-16) : fingerprint.slice(0, 16);
}

/** Reads the public part of a public or secret key packet. A secret part starts at `body.length`. */
export function parseKeyPacket(packetBody: Buffer): KeyPacket {
  const reader = new ByteReader(packetBody, 'the OpenPGP key');
  const version = reader.uint8();
  if (version !== 4 && version !== 5 && version !== 6)
    throw unsupported(`keysign does not read OpenPGP keys of version ${version}`);
  const created = reader.uint32();
  const algorithm = reader.uint8();
  const material = version === 4 ? reader : new ByteReader(reader.take(reader.uint32()), reader.subject);
  const composite = COMPOSITE_TYPES[algorithm];
  if (composite && version !== 6)
    throw unsupported(`an ${COMPOSITES[composite].name} key must be of version 6, and this is of version ${version}`);
  const layout = LAYOUTS[algorithm];
  if (!layout && version === 4)
    throw unsupported(algorithmRefusal(algorithm) ?? `keysign does not know OpenPGP public-key algorithm ${algorithm}`);
  const fields = (layout ?? []).map((field) => readField(material, field));
  const body = reader.consumed();
  const fingerprint = upperHex(digestOf(version === 4 ? 'sha1' : 'sha256', hashedKey({ version, body })));
  const publicKey = composite
    ? compositeKey(composite, material.rest())
    : tryParse(() => toPublicKey(algorithm, fields));
  return { version, created, algorithm, body, fingerprint, keyId: keyIdOf(fingerprint), publicKey };
}

/** A key's algorithm and fields. For version 4, they are the ones that gpg 2.2 knows. */
function encodeMaterial(key: PublicKey, version: number): [number, ...Buffer[]] {
  const oid = (hex: string): Buffer => Buffer.concat([Buffer.of(hex.length / 2), Buffer.from(hex, 'hex')]);
  if (key.type === 'rsa') return [ALGORITHM.rsa, ...[key.n, key.e].map(encodeMpi)];
  if (key.type === 'dsa') return [ALGORITHM.dsa, ...[key.p, key.q, key.g, key.y].map(encodeMpi)];
  if (key.type === 'ecdsa') return [ALGORITHM.ecdsa, oid(CURVES[key.curve].oid), encodeMpi(key.point)];
  if (isOpenPgpComposite(key) || key.type === 'ed448') return [ALGORITHM[key.type], key.point];
  if (version === 6) return [ALGORITHM.ed25519, key.point];
  return [ALGORITHM.eddsaLegacy, oid(ED25519_LEGACY_OID), encodeMpi(Buffer.concat([Buffer.of(0x40), key.point]))];
}

/**
 * A fingerprint covers the key's date, and a token or an SSH key has none. With one date for all, 2020-01-01, the same
 * key always gets the same fingerprint.
 */
const KEY_DATE = 1577836800;

/** Any key as an OpenPGP key: by default of version 4, unless its type needs version 6. */
export function encodeKeyPacket(
  key: PublicKey,
  created: number = KEY_DATE,
  version: KeyPacket['version'] = isOpenPgpComposite(key) ? 6 : 4,
): KeyPacket {
  const [algorithm, ...fields] = encodeMaterial(key, version);
  const material = Buffer.concat(fields);
  const length = version === 4 ? [] : [uint32(material.length)];
  return parseKeyPacket(
    Buffer.concat([Buffer.of(version), uint32(created), Buffer.of(algorithm), ...length, material]),
  );
}
