// OpenPGP's ML-DSA keys and signatures, written and judged from the draft with node:crypto and noble alone.

import { createHash, createPublicKey, randomBytes, sign, verify } from 'node:crypto';
import { ml_dsa65, ml_dsa87 } from '@noble/post-quantum/ml-dsa.js';
import { uint16, uint32 } from '../../src/encoding/bytes.js';
import { newKeyPair } from './key-pairs.js';
import { CREATED, flags, packet } from './openpgp.js';
import { USER_ID } from './sandbox.js';

export const KINDS = {
  'mldsa65-ed25519': { algorithm: 30, mlDsa: ml_dsa65, curve: 'Ed25519', pointBytes: 32 },
  'mldsa87-ed448': { algorithm: 31, mlDsa: ml_dsa87, curve: 'Ed448', pointBytes: 57 },
};
/** Each hash's number, and the length of its salt. */
const HASHES = {
  sha1: [2, 16],
  sha224: [11, 16],
  sha256: [8, 16],
  sha384: [9, 24],
  sha512: [10, 32],
  'sha3-256': [12, 16],
  'sha3-512': [14, 32],
};

const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
export const subpacket = (type, data) => join([255], uint32(data.length + 1), [type], data);

/** A key of any algorithm. `signDigest` gives the value of its signatures. */
export function keyOf(algorithm, material, { version = 6, secret = [], signDigest = () => randomBytes(64) } = {}) {
  const body = join([version], uint32(CREATED), [algorithm], version === 4 ? [] : uint32(material.length), material);
  const hashed = join([0x95 + version], (version === 4 ? uint16 : uint32)(body.length), body);
  const id = createHash(version === 4 ? 'sha1' : 'sha256')
    .update(hashed)
    .digest();
  const fingerprint = id.toString('hex').toUpperCase();
  return { version, algorithm, body, secretBody: join(body, [0], secret), hashed, id, fingerprint, signDigest };
}

function edwardsPair(curve) {
  const { privateKey } = newKeyPair(curve.toLowerCase());
  const { x, d } = privateKey.export({ format: 'jwk' });
  return { privateKey, point: Buffer.from(x, 'base64url'), secret: Buffer.from(d, 'base64url') };
}

export function ed25519Key() {
  const { privateKey, point, secret } = edwardsPair('Ed25519');
  return keyOf(27, point, { secret, signDigest: (digest) => sign(null, digest, privateKey) });
}

export function mlDsaKey(type, version = 6) {
  const { algorithm, mlDsa, curve } = KINDS[type];
  const [{ privateKey, point, secret }, seed] = [edwardsPair(curve), randomBytes(32)];
  const { publicKey, secretKey } = mlDsa.keygen(seed);
  const signDigest = (digest) => join(sign(null, digest, privateKey), mlDsa.sign(digest, secretKey));
  return keyOf(algorithm, join(point, publicKey), { version, secret: join(secret, seed), signDigest });
}

function signatureBody(key, type, parts, { hash = 'sha256', version = key.version, subpackets = [] } = {}) {
  const [hashId, saltBytes] = HASHES[hash];
  const [length, salt] = version === 6 ? [uint32, randomBytes(saltBytes)] : [uint16, []];
  const area = join(subpacket(2, uint32(CREATED)), subpacket(33, join([key.version], key.id)), ...subpackets);
  const fields = join([version, type, key.algorithm, hashId], length(area.length), area);
  const digest = createHash(hash)
    .update(join(salt, ...parts, fields, [version, 0xff], uint32(fields.length)))
    .digest();
  const salted = version === 6 ? join([salt.length], salt) : [];
  return join(fields, length(0), digest.subarray(0, 2), salted, key.signDigest(digest));
}

export const signatureBy = (...args) => packet(2, signatureBody(...args));

/** A primary key with its user id. `tag` 5 makes it a secret key. */
export function primaryPackets(key, tag = 6) {
  const userId = join([0xb4], uint32(USER_ID.length), USER_ID);
  return join(
    packet(tag, tag === 6 ? key.body : key.secretBody),
    signatureBy(key, 0x1f, [key.hashed], { subpackets: [flags(3)] }),
    packet(13, USER_ID),
    signatureBy(key, 0x13, [key.hashed, userId]),
  );
}

/** A subkey with its binding. `tag` 7 makes it a secret one, and `back` is the key that makes the back-signature. */
export function subkeyPackets(key, subkey, { tag = 14, usage = 2, back = subkey, hash } = {}) {
  const parts = [key.hashed, subkey.hashed];
  const embedded = usage === 2 ? [subpacket(32, signatureBody(back, 0x19, parts))] : [];
  return join(
    packet(tag, tag === 14 ? subkey.body : subkey.secretBody),
    signatureBy(key, 0x18, parts, { hash, subpackets: [flags(usage), ...embedded] }),
  );
}

/** The same key, but one half of each signature is over something else. */
export function withWrongHalf(key, half) {
  const split = 2 * Object.values(KINDS).find(({ algorithm }) => algorithm === key.algorithm).pointBytes;
  const other = key.signDigest(Buffer.alloc(32));
  function signDigest(digest) {
    const [first, second] = half === 'EdDSA' ? [other, key.signDigest(digest)] : [key.signDigest(digest), other];
    return join(first.subarray(0, split), second.subarray(split));
  }
  return { ...key, signDigest };
}

/** Whether each half holds, given the bodies of a version 6 key packet and of a signature packet over `data`. */
export function halvesHold(key, signature, data) {
  const { mlDsa, curve, pointBytes } = Object.values(KINDS).find(({ algorithm }) => algorithm === signature[2]);
  const [hash, [, saltBytes]] = Object.entries(HASHES).find(([, [id]]) => id === signature[3]);
  const fields = signature.subarray(0, 8 + signature.readUInt32BE(4));
  const rest = signature.subarray(fields.length + 4 + signature.readUInt32BE(fields.length) + 3);
  const [salt, value, material] = [rest.subarray(0, saltBytes), rest.subarray(saltBytes), key.subarray(10)];
  const digest = createHash(hash)
    .update(join(salt, data, fields, [6, 0xff], uint32(fields.length)))
    .digest();
  const x = material.toString('base64url', 0, pointBytes);
  const edwards = createPublicKey({ format: 'jwk', key: { kty: 'OKP', crv: curve, x } });
  return [
    verify(null, digest, edwards, value.subarray(0, 2 * pointBytes)),
    mlDsa.verify(value.subarray(2 * pointBytes), digest, material.subarray(pointBytes)),
  ];
}
