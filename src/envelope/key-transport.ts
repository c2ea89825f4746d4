// Recipients with an RSA key: RFC 5652 section 6.2.1, with PKCS#1 v1.5 or with OAEP (RFC 3560).
import { constants, publicEncrypt } from 'node:crypto';
import { type HashName, KEY_OID } from '../crypto/algorithms.js';
import { type RsaKey, toKeyObject } from '../crypto/public-key.js';
import { MGF1, parseHashAlgorithm } from '../crypto/x509/algorithms.js';
import { EMPTY, padInteger, stripZeros } from '../encoding/bytes.js';
import {
  type DerValue,
  der,
  derChildren,
  derInteger,
  derMember,
  derOctets,
  derOid,
  derOidOf,
  derSequence,
  TAG,
} from '../encoding/der.js';
import { tryParse, unsupported } from '../errors.js';
import { parseCertificateId } from '../formats/x509/cms.js';
import type { EnvelopeRecipient } from './recipient.js';
import { hasRoomForOaep, type OaepParameters, unpadOaep, unpadPkcs1 } from './rsa-padding.js';

const OAEP = '2a864886f70d010107';
const SPECIFIED_LABEL = '2a864886f70d010109';
/** A number with more leading zeros than this was made for a shorter key. */
const MAX_LEADING_ZEROS = 8;

/** Null for PKCS#1 v1.5. */
function parsePadding(algorithm: DerValue | undefined): OaepParameters | null {
  const [oid, parameters] = derChildren(algorithm);
  if (derOidOf(oid) === KEY_OID.rsa) return null;
  const unknown = unsupported("the envelope's key is encrypted with an algorithm that keysign does not know");
  if (derOidOf(oid) !== OAEP) throw unknown;
  const [hash, mask, label] = [0xa0, 0xa1, 0xa2].map((tag) => {
    const field = derMember(derChildren(parameters), tag);
    return field && derChildren(field, tag)[0];
  });
  const argumentOf = (field: DerValue, expected: string): DerValue => {
    const [kind, argument] = derChildren(field);
    if (derOidOf(kind) !== expected || !argument) throw unknown;
    return argument;
  };
  const hashOf = (field: DerValue | undefined): HashName => {
    const name = field ? tryParse(() => parseHashAlgorithm(field)) : 'sha1';
    if (!name) throw unknown;
    return name;
  };
  return {
    hash: hashOf(hash),
    maskHash: hashOf(mask && argumentOf(mask, MGF1)),
    label: label ? derOctets(argumentOf(label, SPECIFIED_LABEL)) : EMPTY,
  };
}

export function parseKeyTransport(info: DerValue): EnvelopeRecipient {
  const [, id, algorithm, encryptedKey] = derChildren(info);
  const number = stripZeros(derOctets(encryptedKey));
  return {
    names: parseCertificateId(id),
    attempt(key, keyBytes) {
      if (key.type !== 'rsa' || number.length > key.n.length || number.length < key.n.length - MAX_LEADING_ZEROS)
        return null;
      const input = padInteger(number, key.n.length);
      const oaep = parsePadding(algorithm);
      if (input.compare(key.n) >= 0 || (oaep && !hasRoomForOaep(input.length, keyBytes, oaep))) return null;
      return { input, finish: (block) => (oaep ? unpadOaep(block, keyBytes, oaep) : unpadPkcs1(block, keyBytes)) };
    },
  };
}

/**
 * OAEP with its default hash, SHA-1. That is the only one that every reader must have, and the only one that some
 * tokens have. OAEP does not depend on the hash's resistance to collisions.
 */
export function encodeKeyTransport(key: RsaKey, id: Buffer, contentKey: Buffer): Buffer {
  const options = { key: toKeyObject(key), padding: constants.RSA_PKCS1_OAEP_PADDING, oaepHash: 'sha1' };
  return derSequence(
    derInteger(Buffer.of(0)),
    id,
    derSequence(derOid(OAEP), derSequence()),
    der(TAG.octetString, publicEncrypt(options, contentKey)),
  );
}
