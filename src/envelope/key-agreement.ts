// Recipients with an elliptic curve key: RFC 5652 section 6.2.2, with the ephemeral-static ECDH of RFC 5753.
import { createCipheriv, createDecipheriv, createECDH, ECDH } from 'node:crypto';
import { CURVES, type HashName, KEY_OID } from '../crypto/algorithms.js';
import { type EcdsaKey, toKeyObject } from '../crypto/public-key.js';
import { uint32 } from '../encoding/bytes.js';
import {
  type DerValue,
  der,
  derChildren,
  derContent,
  derInteger,
  derMember,
  derOctets,
  derOid,
  derOidOf,
  derSequence,
  TAG,
} from '../encoding/der.js';
import { malformed, unsupported } from '../errors.js';
import { parseCertificateId } from '../formats/x509/cms.js';
import { type EnvelopeRecipient, expand } from './recipient.js';

export const KEY_AGREEMENT = 0xa1;
const [ORIGINATOR, ORIGINATOR_KEY, KEYING_MATERIAL, KEY_IDENTIFIER] = [0xa0, 0xa1, 0xa1, 0xa0];

/** Each hash has a standard and a cofactor scheme. They are the same on keysign's curves, whose cofactor is 1. */
const SCHEMES: readonly (readonly [hash: HashName, standard: string, cofactor: string])[] = [
  ['sha1', '2b81051086483f0002', '2b81051086483f0003'],
  ['sha224', '2b8104010b00', '2b8104010e00'],
  ['sha256', '2b8104010b01', '2b8104010e01'],
  ['sha384', '2b8104010b02', '2b8104010e02'],
  ['sha512', '2b8104010b03', '2b8104010e03'],
];

interface KeyWrap {
  readonly oid: string;
  readonly name: string;
  readonly keyBytes: number;
  readonly iv: Buffer | null;
}

/** RFC 3394 section 2.2.3.1. */
const AES_IV = Buffer.alloc(8, 0xa6);
const AES_256_WRAP: KeyWrap = { oid: '60864801650304012d', name: 'id-aes256-wrap', keyBytes: 32, iv: AES_IV };
const WRAPS: readonly KeyWrap[] = [
  { oid: '608648016503040105', name: 'id-aes128-wrap', keyBytes: 16, iv: AES_IV },
  { oid: '608648016503040119', name: 'id-aes192-wrap', keyBytes: 24, iv: AES_IV },
  AES_256_WRAP,
  { oid: '2a864886f70d0109100306', name: 'des3-wrap', keyBytes: 24, iv: null },
];

interface Derivation {
  readonly hash: HashName;
  readonly wrap: KeyWrap;
  /** The wrap's AlgorithmIdentifier, as the envelope spells it. */
  readonly wrapAlgorithm: Buffer;
  readonly keyingMaterial?: Buffer | undefined;
}

/** RFC 5753 section 7.2. */
function wrappingKey(secret: Buffer, { hash, wrap, wrapAlgorithm, keyingMaterial }: Derivation): Buffer {
  const sharedInfo = derSequence(
    wrapAlgorithm,
    ...(keyingMaterial ? [der(0xa0, der(TAG.octetString, keyingMaterial))] : []),
    der(0xa2, der(TAG.octetString, uint32(8 * wrap.keyBytes))),
  );
  return expand(hash, secret, 1, sharedInfo, wrap.keyBytes);
}

function parseDerivation(algorithm: DerValue | undefined, material: DerValue | undefined): Derivation {
  const [scheme, wrapAlgorithm] = derChildren(algorithm);
  const [hash] = SCHEMES.find(([, ...oids]) => oids.includes(derOidOf(scheme))) ?? [];
  const wrap = hash && WRAPS.find(({ oid }) => oid === derOidOf(derChildren(wrapAlgorithm)[0]));
  if (!hash || !wrap || !wrapAlgorithm)
    throw unsupported("the envelope's key is agreed or wrapped with an algorithm that keysign does not know");
  const keyingMaterial = material && derOctets(derChildren(material, KEYING_MATERIAL)[0]);
  return { hash, wrap, wrapAlgorithm: wrapAlgorithm.raw, keyingMaterial };
}

function opensslCurve(key: EcdsaKey): string {
  return toKeyObject(key).asymmetricKeyDetails?.namedCurve ?? '';
}

/**
 * The sender's point, uncompressed. Null if it has the size of another curve's. One that is not on the curve must never
 * reach the private key: the result would tell the sender some of that key's bits.
 */
function senderPoint(originator: DerValue | undefined, key: EcdsaKey): Buffer | null {
  const [choice] = derChildren(originator, ORIGINATOR);
  if (choice?.tag !== ORIGINATOR_KEY) throw unsupported("the envelope's key is agreed with the sender's certificate");
  const point = derContent(derChildren(choice, ORIGINATOR_KEY)[1], TAG.bitString).subarray(1);
  if (point.length !== key.point.length && point.length !== 1 + CURVES[key.curve].bytes) return null;
  try {
    return ECDH.convertKey(point, opensslCurve(key), undefined, undefined, 'uncompressed') as Buffer;
  } catch {
    throw malformed(`the sender's point in the envelope is not on ${key.curve}, the key's curve`);
  }
}

/** Null if the wrap's own check fails. Unlike RSA's padding, that tells nothing about the private key. */
function unwrap({ name, iv }: KeyWrap, key: Buffer, wrapped: Buffer): Buffer | null {
  const decipher = createDecipheriv(name, key, iv);
  try {
    return Buffer.concat([decipher.update(wrapped), decipher.final()]);
  } catch {
    return null;
  }
}

function parseId(id: DerValue | undefined): EnvelopeRecipient['names'] {
  if (id?.tag !== KEY_IDENTIFIER) return parseCertificateId(id);
  const keyId = derOctets(derChildren(id, KEY_IDENTIFIER)[0]);
  return ({ subjectKeyId }) => subjectKeyId?.equals(keyId) ?? false;
}

/** Several recipients may share one point of the sender's. */
export function parseKeyAgreement(info: DerValue): EnvelopeRecipient[] {
  const [, originator, ...rest] = derChildren(info, KEY_AGREEMENT);
  return derChildren(rest.at(-1)).map((entry) => {
    const [id, encryptedKey] = derChildren(entry);
    const wrapped = derOctets(encryptedKey);
    return {
      names: parseId(id),
      attempt(key, keyBytes) {
        const input = key.type === 'ecdsa' ? senderPoint(originator, key) : null;
        if (!input) return null;
        const derivation = parseDerivation(rest.at(-2), derMember(rest, KEYING_MATERIAL));
        return {
          input,
          finish(secret) {
            const contentKey = unwrap(derivation.wrap, wrappingKey(secret, derivation), wrapped);
            return contentKey?.length === keyBytes ? contentKey : null;
          },
        };
      },
    };
  });
}

export function encodeKeyAgreement(key: EcdsaKey, id: Buffer, contentKey: Buffer): Buffer {
  const [{ hash }, wrap] = [CURVES[key.curve], AES_256_WRAP];
  const [, scheme = ''] = SCHEMES.find(([its]) => its === hash) ?? [];
  const wrapAlgorithm = derSequence(derOid(wrap.oid));
  const ephemeral = createECDH(opensslCurve(key));
  const point = der(TAG.bitString, Buffer.of(0), ephemeral.generateKeys());
  const secret = ephemeral.computeSecret(key.point);
  const cipher = createCipheriv(wrap.name, wrappingKey(secret, { hash, wrap, wrapAlgorithm }), wrap.iv);
  return der(
    KEY_AGREEMENT,
    derInteger(Buffer.of(3)),
    der(ORIGINATOR, der(ORIGINATOR_KEY, derSequence(derOid(KEY_OID.ecdsa)), point)),
    derSequence(derOid(scheme), wrapAlgorithm),
    derSequence(derSequence(id, der(TAG.octetString, cipher.update(contentKey), cipher.final()))),
  );
}
