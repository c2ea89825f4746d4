// Protection by signatures: the client's under its present certificate, and the authority's under one that leads to an
// anchor. RFC 9483 sections 3.3 to 3.5.
import { HASHES } from '../crypto/algorithms.js';
import type { Signer } from '../crypto/signer.js';
import { parseSignatureAlgorithm, pssSigner, x509Signer } from '../crypto/x509/algorithms.js';
import {
  allowsUsage,
  isSelfSigned,
  isSignedBy,
  KEY_USAGE,
  nameCertificate,
  type X509Certificate,
} from '../crypto/x509/certificate.js';
import { generalNameId } from '../crypto/x509/names.js';
import { KeysignError, malformed, orError, tryParse, unsupported } from '../errors.js';
import type { Chain } from '../trust/x509/path-rules.js';
import type { Anchors } from './anchors.js';
import { type MessageProtection, type ProtectedResponse, type ResponseCheck, withHint } from './protection.js';

/** id-kp-cmcCA and id-kp-cmcRA, by which an authority lets a server speak for it: RFC 9810 section 4.5. */
const DELEGATIONS = ['2b0601050507031b', '2b0601050507031c'];

/** The certificates that have the sender's name, and whose key has made the signature. */
function signersOf(
  { sender, protection }: ProtectedResponse,
  candidates: readonly X509Certificate[],
): X509Certificate[] {
  const algorithm = tryParse(() => parseSignatureAlgorithm(protection.algorithm));
  if (!algorithm) throw unsupported('it is not protected by a signature of a kind that keysign knows');
  if (algorithm.hash && HASHES[algorithm.hash].bytes <= HASHES.sha1.bytes)
    throw unsupported(`its signature rests on ${algorithm.hash}, which is too weak`);
  const named = candidates.filter(({ subject }) => subject.id === generalNameId(sender));
  if (named.length === 0) throw malformed("its sender's certificate is neither in it nor in --ca");
  return named.filter((one) => isSignedBy({ algorithm, signed: protection.data, signature: protection.value }, one));
}

/** Every colleague's certificate leads to the same anchor, so a valid path is not enough. */
function authorizedPath(anchors: Anchors, signer: X509Certificate, enclosed: readonly X509Certificate[]): Chain {
  const path = anchors.pathOf(signer, enclosed);
  const name = nameCertificate(signer);
  if (!allowsUsage(signer, KEY_USAGE.sign)) throw malformed(`the key usage of ${name} does not allow signatures`);
  const isDelegate = signer.purposes?.some((purpose) => DELEGATIONS.includes(purpose));
  if (signer.isAuthority || isDelegate || anchors.listing.isTrusted(signer)) return path;
  throw malformed(
    `it is signed by ${name}, which is not a CA, has no purpose cmcCA or cmcRA, and is not itself in --ca`,
  );
}

const HINT =
  "check that --ca has the authority's root; if its server's own certificate is no CA, that can be added too";

/** For the responses of one transaction. `atHand` are certificates that they need not enclose, and are not trusted. */
export function signatureCheck(anchors: Anchors, atHand: readonly Buffer[]): ResponseCheck {
  /** The path of the last response's signer, which the next response need not enclose again. */
  let lastPath: Chain = [];
  return withHint(HINT, (response) => {
    const enclosed = [...new Set([...anchors.parseAll([...response.extraCerts, ...atHand]), ...lastPath])];
    let fault = malformed("its signature does not match its sender's certificate");
    for (const candidate of signersOf(response, [...enclosed, ...anchors.listing.known])) {
      const path = orError(() => authorizedPath(anchors, candidate, enclosed));
      if (!(path instanceof KeysignError)) {
        lastPath = path;
        return;
      }
      fault = path;
    }
    throw fault;
  });
}

export function signatureProtection(
  signer: Signer,
  [present, ...issuers]: readonly [X509Certificate, ...X509Certificate[]],
  anchors: Anchors,
): MessageProtection {
  const { algorithm, sign } = present.pss ? pssSigner(signer, present.pss) : x509Signer(signer);
  const intermediates = issuers.filter((issuer) => !isSelfSigned(issuer)).map(({ der }) => der);
  return {
    sender: present.subject.raw,
    recipient: present.issuer.raw,
    keyId: present.subjectKeyId,
    algorithm,
    certificates: [present.der, ...intermediates],
    protect: sign,
    verify: signatureCheck(anchors, intermediates),
  };
}
