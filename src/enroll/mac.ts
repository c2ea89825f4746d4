// Protection under a shared secret, by the password-based MAC: RFC 9810 section 5.1.3.1 and RFC 9483 section 4.1.5.
import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import { HASHES, type HashName } from '../crypto/algorithms.js';
import { digestOf } from '../crypto/digest.js';
import { parseHashAlgorithm } from '../crypto/x509/algorithms.js';
import { NAME_OID } from '../crypto/x509/names.js';
import { uint32 } from '../encoding/bytes.js';
import {
  type DerValue,
  der,
  derChildren,
  derContent,
  derInteger,
  derNumber,
  derOid,
  derOidOf,
  derSequence,
  TAG,
} from '../encoding/der.js';
import { KeysignError, malformed, unsupported } from '../errors.js';
import type { Anchors } from './anchors.js';
import { fieldsOf } from './fields.js';
import { type MessageProtection, type ProtectedResponse, type ResponseCheck, withHint } from './protection.js';
import { signatureCheck } from './signature.js';

const PASSWORD_BASED_MAC = '2a864886f67d07420d';
const HMAC_SHA256 = '2a864886f70d0209';
/** SHA-1 is still sound in an HMAC, and is what OpenSSL answers with. It has two identifiers. */
const HMACS: Readonly<Record<string, HashName>> = {
  '2b06010505080102': 'sha1',
  '2a864886f70d0207': 'sha1',
  '2a864886f70d0208': 'sha224',
  [HMAC_SHA256]: 'sha256',
  '2a864886f70d020a': 'sha384',
  '2a864886f70d020b': 'sha512',
};
/** The least and the usual are RFC 9045's. The most bounds the work that an unverified message can demand. */
const ITERATIONS = { least: 100, usual: 10_000, most: 100_000 } as const;

interface MacParameters {
  readonly salt: Buffer;
  readonly hash: HashName;
  readonly iterations: number;
  readonly hmac: HashName;
}

function isMac({ protection }: ProtectedResponse): boolean {
  return derOidOf(derChildren(protection.algorithm)[0]) === PASSWORD_BASED_MAC;
}

function parseParameters(algorithm: DerValue): MacParameters {
  const [, parameters] = derChildren(algorithm);
  const [salt, hash, count, mac] = fieldsOf(parameters, TAG.octetString, TAG.sequence, TAG.integer, TAG.sequence);
  const iterations = derNumber(count);
  if (iterations < ITERATIONS.least || iterations > ITERATIONS.most)
    throw new KeysignError(
      'limit',
      `its MAC has ${iterations} iterations, and the limits are ${ITERATIONS.least} and ${ITERATIONS.most}`,
    );
  const hmac = HMACS[derOidOf(derChildren(mac)[0])];
  if (!hmac) throw unsupported('its MAC is not an HMAC with SHA-1 or SHA-2');
  return { salt: derContent(salt, TAG.octetString), hash: parseHashAlgorithm(hash), iterations, hmac };
}

function deriveKey(secret: Buffer, { salt, hash, iterations }: MacParameters): Buffer {
  let key: Buffer = Buffer.concat([secret, salt]);
  for (let round = 0; round < iterations; round++) key = digestOf(hash, key);
  return key;
}

function macCheck(secret: Buffer): ResponseCheck {
  const oddity = secret.at(-1) === 0x20 ? 'the secret ends in a blank; ' : '';
  const hint = `${oddity}check that --ref and --secret are what the authority has given you`;
  return withHint(hint, ({ protection: { algorithm, value, data } }) => {
    const theirs = parseParameters(algorithm);
    const expected = createHmac(theirs.hmac, deriveKey(secret, theirs)).update(data).digest();
    if (value.length !== expected.length || !timingSafeEqual(value, expected))
      throw malformed('its MAC does not match the secret');
  });
}

function refuseSignature(): never {
  throw unsupported(
    'it is not protected by a password-based MAC',
    'if the authority signs its answers, name its root in --ca',
  );
}

export interface SharedSecret {
  /** The name under which the authority knows the secret. */
  readonly reference: string;
  readonly secret: Buffer;
}

/**
 * The profile wants a MAC on the responses too. But RFC 4210 section 5.3.21 has an authority sign its errors, and some
 * sign every response. So where there are anchors, a signature counts as it does in a renewal.
 */
export function macProtection({ reference, secret }: SharedSecret, anchors: Anchors | null): MessageProtection {
  const checkMac = macCheck(secret);
  const checkSignature = anchors ? signatureCheck(anchors, []) : refuseSignature;
  const own: MacParameters = { salt: randomBytes(16), hash: 'sha256', iterations: ITERATIONS.usual, hmac: 'sha256' };
  const key = deriveKey(secret, own);
  const name = Buffer.from(reference);
  const parameters = derSequence(
    der(TAG.octetString, own.salt),
    derSequence(derOid(HASHES[own.hash].oid)),
    derInteger(uint32(own.iterations)),
    derSequence(derOid(HMAC_SHA256)),
  );
  return {
    sender: derSequence(der(TAG.set, derSequence(derOid(NAME_OID.commonName), der(TAG.utf8String, name)))),
    recipient: derSequence(),
    keyId: name,
    algorithm: derSequence(derOid(PASSWORD_BASED_MAC), parameters),
    certificates: [],
    protect: async (data) => createHmac(own.hmac, key).update(data).digest(),
    verify: (response) => (isMac(response) ? checkMac : checkSignature)(response),
  };
}
