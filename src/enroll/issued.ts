// Whether to accept the certificate that has been issued, and which chain goes with it.
import { type PublicKey, sameKey } from '../crypto/public-key.js';
import {
  isSelfIssued,
  isSignedBy,
  nameCertificate,
  namesIssuer,
  type X509Certificate,
} from '../crypto/x509/certificate.js';
import { x509Certificates } from '../crypto/x509/selection.js';
import { encodeArmor } from '../encoding/armor.js';
import { formatTime } from '../encoding/time.js';
import { malformed, tryParse } from '../errors.js';
import type { Clock } from '../host/context.js';
import type { Chain } from '../trust/x509/path-rules.js';
import { Anchors } from './anchors.js';

export interface Expectations {
  readonly key: PublicKey;
  /** From `--ca`. It is null only under a shared secret. */
  readonly anchors: Anchors | null;
}

export interface Delivery {
  readonly certificate: X509Certificate;
  readonly caPubs: readonly Buffer[];
  /** Other certificates at hand, which nothing vouches for. */
  readonly enclosed: readonly Buffer[];
}

export interface IssuedChain {
  readonly chain: Chain;
  /** Whether it has been validated up to an anchor, which is then its last certificate. */
  readonly isAnchored: boolean;
}

function x509In(all: readonly Buffer[]): X509Certificate[] {
  return x509Certificates(all.map((data) => ({ format: 'x509', data })));
}

/** The issuers as far as their signatures match. A root is left out: its place in extraCerts is no reason to trust it. */
function unanchoredChain(certificate: X509Certificate, enclosed: readonly X509Certificate[]): Chain {
  const intermediates = enclosed.filter((one) => one.isAuthority && !isSelfIssued(one));
  const chain = new Set([certificate]);
  for (const below of chain) {
    const issuer = intermediates.find((one) => namesIssuer(below, one) && isSignedBy(below, one));
    if (issuer) chain.add(issuer);
  }
  return [...chain];
}

/**
 * Throws `malformed` with the reason to reject the certificate. caPubs serve as anchors only where the user has named
 * none, and so only under a shared secret, which authorizes their sender: RFC 9810 section 8.9. Of them, only the one
 * that this certificate leads to is kept: RFC 9483 section 4.1.1.
 */
export function acceptedChain(clock: Clock, expected: Expectations, delivery: Delivery): IssuedChain {
  const { certificate, caPubs } = delivery;
  const { publicKey, algorithm, notBefore, notAfter } = certificate;
  const name = nameCertificate(certificate);
  if (!publicKey || !sameKey(publicKey, expected.key)) throw malformed(`${name} is for another key`);
  if (!algorithm) throw malformed(`${name} is signed with MD5, or an algorithm that keysign does not know`);
  if (notAfter < clock.now()) throw malformed(`${name} expired on ${formatTime(notAfter)}`);

  const pathTo = (anchors: Anchors): Chain =>
    // A renewed certificate may start only when the present one ends.
    anchors.pathOf(certificate, anchors.parseAll([...delivery.enclosed, ...caPubs]), Math.max(clock.now(), notBefore));
  if (expected.anchors) return { chain: pathTo(expected.anchors), isAnchored: true };
  const offered = x509In(caPubs).map(({ der }) => ({
    label: 'caPubs',
    data: Buffer.from(encodeArmor('CERTIFICATE', der)),
  }));
  const path = tryParse(() => pathTo(new Anchors(clock, offered, [])));
  return { chain: path ?? unanchoredChain(certificate, x509In(delivery.enclosed)), isAnchored: path !== null };
}
