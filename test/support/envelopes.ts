// Envelopes that no stock tool writes, put together with Node's cryptography and none of keysign's code.
import { constants, createCipheriv, publicEncrypt, randomBytes } from 'node:crypto';

export const CONTENT = Buffer.from('some data\nin two lines\n');

export function tlv(tag, ...parts) {
  const body = Buffer.concat(parts.map((part) => (typeof part === 'string' ? Buffer.from(part, 'hex') : part)));
  const length = Buffer.from(body.length.toString(16).padStart(body.length > 0xffff ? 6 : 4, '0'), 'hex');
  return Buffer.concat([
    Buffer.from(body.length < 128 ? [tag, body.length] : [tag, 128 + length.length, ...length]),
    body,
  ]);
}
export const sequence = (...parts) => tlv(0x30, ...parts);
export const oid = (hex) => tlv(6, hex);
export const DATA = oid('2a864886f70d010701');
export const PKCS1 = sequence(oid('2a864886f70d010101'), '0500');
export const OAEP = sequence(oid('2a864886f70d010107'), sequence());

/** A recipient for some certificate that nobody has. */
export const transport = (encryptedKey, algorithm = PKCS1) =>
  sequence('020102', tlv(0x80, 'abcd'), algorithm, tlv(4, encryptedKey));
export const rawRsa = (key, block) => publicEncrypt({ key, padding: constants.RSA_NO_PADDING }, block);
export const pkcs1Block = (contentKey, size = 256) =>
  Buffer.concat([Buffer.of(0, 2), Buffer.alloc(size - contentKey.length - 3, 7), Buffer.of(0), contentKey]);
export const recipientFor = (key, contentKey) => transport(rawRsa(key, pkcs1Block(contentKey)));

const wrap = (type, recipients, ...rest) =>
  sequence(oid(type), tlv(0xa0, sequence('020100', tlv(0x31, ...recipients), ...rest)));

export function gcmEnvelope(recipients, contentKey, options = {}) {
  const { tagBytes = 16, stated = tlv(2, Buffer.of(tagBytes)), attributes, covered = attributes, after = '' } = options;
  const { nonce = randomBytes(12), type = DATA, cipherOid = '60864801650304012e' } = options;
  const cipher = createCipheriv('aes-256-gcm', contentKey, nonce);
  if (covered) cipher.setAAD(tlv(0x31, covered));
  const ciphertext = Buffer.concat([cipher.update(CONTENT), cipher.final()]);
  const { content = tlv(0x80, ciphertext) } = options;
  return wrap(
    '2a864886f70d0109100117',
    recipients,
    sequence(type, sequence(oid(cipherOid), sequence(tlv(4, nonce), stated)), content),
    attributes ? tlv(0xa1, attributes) : '',
    tlv(4, cipher.getAuthTag().subarray(0, tagBytes)),
    after,
  );
}

export function cbcEnvelope(
  recipients,
  contentKey,
  { iv = randomBytes(16), cipherOid = '60864801650304012a', cut = 0 } = {},
) {
  const cipher = createCipheriv('aes-256-cbc', contentKey, iv);
  const ciphertext = Buffer.concat([cipher.update(CONTENT), cipher.final()]).subarray(cut);
  return wrap(
    '2a864886f70d010703',
    recipients,
    sequence(DATA, sequence(oid(cipherOid), tlv(4, iv)), tlv(0x80, ciphertext)),
  );
}

export function flipped(data, index) {
  const copy = Buffer.from(data);
  copy[index < 0 ? copy.length + index : index] ^= 1;
  return copy;
}

/** Envelopes for a 2048-bit key that must all fail alike. The first has a sound recipient and damaged content. */
export function unopenable(key, otherKey) {
  const contentKey = randomBytes(32);
  const block = pkcs1Block(contentKey);
  const withZero = Buffer.concat([block.subarray(0, 5), Buffer.of(0), block.subarray(6)]);
  const recipients = [
    ...[flipped(block, 0), flipped(block, 1), flipped(block, -33), withZero].map((bad) => transport(rawRsa(key, bad))),
    recipientFor(key, contentKey.subarray(16)),
    transport(rawRsa(key, block), OAEP),
    recipientFor(otherKey, contentKey),
    transport(Buffer.alloc(256, 0xff)),
  ];
  return [
    flipped(gcmEnvelope([recipientFor(key, contentKey)], contentKey), -20),
    ...recipients.map((recipient) => gcmEnvelope([recipient], contentKey)),
  ];
}

/** Runs a line of OpenSSL's, whose words have no blanks. */
export const openssl = (box, line) => box.ok('openssl', line.split(' '));

/** Writes the key `name.key` and its self-signed certificate `name`, which sets no limit on its use. */
export function recipient(box, name, type) {
  const shape = /^(rsa|ed)/.test(type) ? type : `ec -pkeyopt group:${type}`;
  return openssl(box, `req -x509 -newkey ${shape} -nodes -subj /CN=${name} -keyout ${name}.key -out ${name}`);
}
