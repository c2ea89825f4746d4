// The mathematical check of one CMS signer: RFC 5652 sections 5.4 and 5.6.
import type { PublicKey } from '../../crypto/public-key.js';
import { type Checker, ON_THIS_THREAD, type SignatureCheck } from '../../crypto/verifier.js';
import { createX509Verifier, verifyX509 } from '../../crypto/x509/algorithms.js';
import { derOid, TAG } from '../../encoding/der.js';
import { Recorder } from '../../host/payload.js';
import { KIB } from '../../limits.js';
import { CMS_OID, type SignerInfo } from './cms.js';

export function startCmsCheck<Later = never>(
  { hash, algorithm, signature, attributes }: SignerInfo,
  key: PublicKey,
  checker: Checker<Later> = ON_THIS_THREAD,
): SignatureCheck<Later> {
  if (attributes) {
    const state = checker.createDigest(hash);
    return {
      update: (chunk) => state.update(chunk),
      matches: () =>
        state.digest().equals(attributes.digest) && verifyX509(key, algorithm, attributes.signed, signature, checker),
    };
  }
  const verifier = createX509Verifier(key, algorithm, checker);
  const copy = new Recorder(64 * KIB);
  return {
    update(chunk) {
      verifier.update(chunk);
      copy.update(chunk);
    },
    // Refuse data that looks like signed attributes. Otherwise an attacker could strip the attributes from any
    // signature, and pass it off as a signature over those attributes as data.
    matches: () =>
      !(copy.bytes()[0] === TAG.set && copy.bytes().includes(derOid(CMS_OID.messageDigest))) &&
      verifier.matches(signature),
  };
}
