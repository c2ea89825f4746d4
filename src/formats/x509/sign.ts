// Writes detached CMS signatures around any signer.

import { createHash } from 'node:crypto';
import { HASHES } from '../../crypto/algorithms.js';
import { algorithmIdentifier, describeKey } from '../../crypto/public-key.js';
import type { Signer } from '../../crypto/signer.js';
import { pssSigner, x509Signer } from '../../crypto/x509/algorithms.js';
import { encodeTime, isSelfSigned } from '../../crypto/x509/certificate.js';
import { chainFor, signingFault } from '../../crypto/x509/selection.js';
import { encodeArmor } from '../../encoding/armor.js';
import { der, derInteger, derOid, derSequence, TAG } from '../../encoding/der.js';
import { unsupported } from '../../errors.js';
import { feed, type Payload } from '../../host/payload.js';
import type { Signature, SigningParameters } from '../signature.js';
import { CMS_OID } from './cms.js';

/** DER has the members of a SET in the order of their bytes. */
function sorted(tag: number, members: Buffer[]): Buffer {
  return der(tag, ...members.sort(Buffer.compare));
}

export async function signAsX509(
  payload: Payload,
  signer: Signer,
  { now, hash: wanted, signal, stamper }: SigningParameters,
): Promise<Signature> {
  const key = signer.publicKey;
  const plain = x509Signer(signer, wanted);
  if (!plain.hash)
    throw unsupported(
      `gpgsm and OpenSSL refuse ${describeKey(key)} in X.509 signatures, so keysign does not write them`,
      'use an RSA or ECDSA key, or sign as SSH, with --format ssh or: git config gpg.format ssh',
    );
  const [leaf, ...issuers] = chainFor(key, signer.certificates, now);
  const fault = signingFault(leaf, now);
  if (fault) throw fault;
  const { hash, algorithm, sign } = leaf.pss ? pssSigner(signer, leaf.pss, wanted) : { ...plain, hash: plain.hash };

  const state = createHash(hash);
  await feed(payload, [state], signal);
  const attribute = (oid: string, value: Buffer): Buffer => derSequence(derOid(oid), der(TAG.set, value));
  const attributes = [
    attribute(CMS_OID.contentType, derOid(CMS_OID.data)),
    // The authority's clock may be a little ahead of this one.
    attribute(CMS_OID.signingTime, encodeTime(Math.max(now, leaf.notBefore))),
    attribute(CMS_OID.messageDigest, der(TAG.octetString, state.digest())),
  ];
  const version = derInteger(Buffer.of(1));
  const hashAlgorithm = derSequence(derOid(HASHES[hash].oid));
  const value = await sign(sorted(TAG.set, attributes), signal);
  const unsigned = stamper ? [der(0xa1, attribute(CMS_OID.timestampToken, await stamper(value)))] : [];
  const signerInfo = derSequence(
    version,
    derSequence(leaf.issuer.raw, der(TAG.integer, Buffer.from(leaf.serial, 'hex'))),
    hashAlgorithm,
    sorted(0xa0, attributes),
    // For plain RSA, the key's own algorithm is the one name that every verifier takes.
    key.type === 'rsa' && !leaf.pss ? algorithmIdentifier(key) : algorithm,
    der(TAG.octetString, value),
    ...unsigned,
  );
  // The root is left out: a verifier must already have it to trust it.
  const certificates = [leaf, ...issuers.filter((issuer) => !isSelfSigned(issuer))].map(
    (certificate) => certificate.der,
  );
  const signedData = derSequence(
    version,
    der(TAG.set, hashAlgorithm),
    derSequence(derOid(CMS_OID.data)),
    sorted(0xa0, certificates),
    der(TAG.set, signerInfo),
  );
  const binary = derSequence(derOid(CMS_OID.signedData), der(0xa0, signedData));
  return { format: 'x509', fingerprint: leaf.fingerprint, armored: encodeArmor('SIGNED MESSAGE', binary), binary };
}
