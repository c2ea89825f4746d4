// Ed25519 keys and signatures as SSH and OpenPGP write them, with no checks, so that large inputs are quick to make.
import { createHash, sign } from 'node:crypto';

const EDDSA = 22;
const SHA512 = 10;
const ED25519_POINT = Buffer.from('092b06010401da470f01010740', 'hex');

export const join = (...parts) =>
  Buffer.concat(parts.map((part) => (Buffer.isBuffer(part) ? part : Buffer.from(part))));
export const digest = (hash, data) => createHash(hash).update(data).digest();
export const uint16 = (value) => [(value >>> 8) & 255, value & 255];
export const uint32 = (value) => [...uint16(value >>> 16), ...uint16(value)];

export const armor = (label, data, header = '') =>
  `-----BEGIN ${label}-----\n${header}${data.toString('base64').replace(/.{1,64}/g, '$&\n')}-----END ${label}-----\n`;

const sshStrings = (...values) => join(...values.flatMap((value) => [uint32(value.length), value]));

export const sshKey = (point) => sshStrings('ssh-ed25519', point);

export function sshSignature({ point, privateKey }, payload, namespace = 'git') {
  const scope = sshStrings(namespace, '', 'sha512');
  const value = sign(null, join('SSHSIG', scope, sshStrings(digest('sha512', payload))), privateKey);
  return join('SSHSIG', uint32(1), sshStrings(sshKey(point)), scope, sshStrings(sshStrings('ssh-ed25519', value)));
}

const packet = (tag, body) => join([0x80 | (tag << 2), body.length], body);

function mpi(bytes) {
  const value = bytes.subarray(bytes.findIndex(Boolean));
  return join(uint16(value.length * 8 + 24 - Math.clz32(value[0])), value);
}

export function openPgpKey({ point, privateKey }, created) {
  const body = join([4], uint32(created), [EDDSA], ED25519_POINT, point);
  const hashed = join([0x99], uint16(body.length), body);
  return { privateKey, created, body, hashed, fingerprint: digest('sha1', hashed) };
}

export function openPgpSignature({ privateKey, fingerprint }, payload, time, type = 0) {
  const subpackets = join([22, 33, 4], fingerprint, [5, 2], uint32(time));
  const head = join([4, type, EDDSA, SHA512], uint16(subpackets.length), subpackets);
  const hash = digest('sha512', join(payload, head, [4, 255], uint32(head.length)));
  const value = sign(null, hash, privateKey);
  const issuer = join(uint16(10), [9, 16], fingerprint.subarray(-8));
  return packet(2, join(head, issuer, hash.subarray(0, 2), mpi(value.subarray(0, 32)), mpi(value.subarray(32))));
}

export function openPgpCertificate(key, userId) {
  const binding = openPgpSignature(key, join(key.hashed, [0xb4], uint32(userId.length), userId), key.created, 0x13);
  return join(packet(6, key.body), packet(13, userId), binding);
}

const CRC24 = Array.from({ length: 256 }, (_, byte) => {
  let crc = byte << 16;
  for (let bit = 0; bit < 8; bit++) crc = (crc << 1) ^ (crc & 0x800000 ? 0x1864cfb : 0);
  return crc;
});

export function armorOpenPgp(packets, label = 'PGP SIGNATURE') {
  const crc = packets.reduce((sum, byte) => ((sum << 8) ^ CRC24[(sum >>> 16) ^ byte]) & 0xffffff, 0xb704ce);
  const checksum = join(uint32(crc).slice(1)).toString('base64');
  return armor(label, packets, '\n').replace('-----END', `=${checksum}\n$&`);
}
