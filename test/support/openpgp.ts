// OpenPGP packets put together in this process, for certificates that no tool would write.

import { createHash, sign } from 'node:crypto';
import { uint16, uint32 } from '../../src/encoding/bytes.js';
import { encodeMpi, encodePacket } from '../../src/encoding/packets.js';
import { newKeyPair } from './key-pairs.js';

export const CREATED = 1_700_000_000;
const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));

export const packet = (tag, body) => encodePacket({ tag, body: Buffer.from(body) });
export const subpacket = (type, data) => join([data.length + 1, type], data);
export const flags = (bits) => subpacket(27, [bits]);
export const lifetime = (seconds) => subpacket(9, uint32(seconds));

/** A version 4 Ed25519 key. */
export function pgpKey(created = CREATED) {
  const { publicKey, privateKey } = newKeyPair('ed25519');
  const point = join([0x40], Buffer.from(publicKey.export({ format: 'jwk' }).x, 'base64url'));
  const body = join([4], uint32(created), [22, 9], Buffer.from('2b06010401da470f01', 'hex'), encodeMpi(point));
  const hashed = join([0x99], uint16(body.length), body);
  const id = createHash('sha1').update(hashed).digest();
  const fingerprint = id.toString('hex').toUpperCase();
  return { privateKey, created, hashed, id, fingerprint, asPrimary: packet(6, body), asSubkey: packet(14, body) };
}

function finish(key, data, hash) {
  const digest = createHash(hash).update(data).digest();
  const value = sign(null, digest, key.privateKey);
  return join(digest.subarray(0, 2), encodeMpi(value.subarray(0, 32)), encodeMpi(value.subarray(32)));
}

function signatureBody(key, type, parts, { at = key.created, subpackets = [], hash = 'sha256', version = 4 } = {}) {
  const algorithms = [22, { sha1: 2, sha256: 8, md5: 1 }[hash]];
  const keyId = key.id.subarray(12);
  if (version === 3) {
    const fields = join([type], uint32(at));
    return join([3, 5], fields, keyId, algorithms, finish(key, join(...parts, fields), hash));
  }
  const area = join(subpacket(2, uint32(at)), subpacket(33, join([4], key.id)), ...subpackets);
  const fields = join([4, type], algorithms, uint16(area.length), area);
  const data = join(...parts, fields, [4, 0xff], uint32(fields.length));
  return join(fields, uint16(10), subpacket(16, keyId), finish(key, data, hash));
}

export const signature = (...args) => packet(2, signatureBody(...args));
export const userId = (text) => packet(13, text);

/** A self-signature of that type on a user id: 0x13 binds it, and 0x30 revokes it. */
export function onUserId(key, text, type, options = {}) {
  const header = options.version === 3 ? [] : join([0xb4], uint32(Buffer.byteLength(text)));
  return signature(key, type, [key.hashed, header, text], options);
}

export function bindSubkey(key, subkey, { subpackets = [], signsBack = true, ...options } = {}) {
  const parts = [key.hashed, subkey.hashed];
  const back = signsBack ? [subpacket(32, signatureBody(subkey, 0x19, parts))] : [];
  return signature(key, 0x18, parts, { ...options, subpackets: [flags(2), ...back, ...subpackets] });
}

export const revokeSubkey = (key, subkey, options) => signature(key, 0x28, [key.hashed, subkey.hashed], options);
export const revokeKey = (key, options) => signature(key, 0x20, [key.hashed], options);

/** The packets of a sound certificate. */
export function certificate(key, userIds, subkeys = [], options = {}) {
  return [
    key.asPrimary,
    ...userIds.flatMap((text) => [userId(text), onUserId(key, text, 0x13, { subpackets: [flags(3)], ...options })]),
    ...subkeys.flatMap((subkey) => [subkey.asSubkey, bindSubkey(key, subkey)]),
  ];
}
