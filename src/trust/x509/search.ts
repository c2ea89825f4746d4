// Finds the certification paths from a certificate to an anchor, among the known certificates and a signature's own.
import {
  type Issued,
  isSelfIssued,
  isSignedBy,
  keyHandle,
  nameCertificate,
  namesIssuer,
  type X509Certificate,
} from '../../crypto/x509/certificate.js';
import { KeysignError } from '../../errors.js';
import type { Listing } from './listing.js';
import type { Chain } from './path-rules.js';

const MAX_LENGTH = 10;
/** A signature brings its own certificates, so without these limits it could make the search take any time. */
const MAX_SIGNATURES_CHECKED = 256;
const MAX_STEPS = 1024;

/** A history has few chains, so each signature in them is checked once. */
export type CheckedSignatures = WeakMap<Issued, WeakMap<X509Certificate, boolean>>;

export interface DeadEnd {
  readonly reason: string;
  readonly chain: Chain;
  /** Set where trusting one more certificate would help. */
  readonly fault?: 'no-anchor';
}

function isSameAuthority(a: X509Certificate, b: X509Certificate): boolean {
  return a === b || (a.subject.id === b.subject.id && keyHandle(a) === keyHandle(b));
}

export function haveSameAnchor(a: Chain, b: Chain): boolean {
  const [one, other] = [a.at(-1), b.at(-1)];
  return Boolean(one && other && isSameAuthority(one, other));
}

/** The path search for one signature. Past a limit any method throws, so a search that is cut short never succeeds. */
export class PathSearch {
  /** The most recent partial path that reached no anchor, and why, for the verdict's reason. */
  deadEnd: DeadEnd | null = null;
  readonly #listing: Listing;
  readonly #enclosed: readonly X509Certificate[];
  readonly #checked: CheckedSignatures;
  readonly #issuers = new Map<X509Certificate, readonly X509Certificate[]>();
  readonly #anchors = new Map<X509Certificate, boolean>();
  #signatures = 0;
  #steps = 0;

  constructor(listing: Listing, enclosed: readonly X509Certificate[], checked: CheckedSignatures) {
    this.#listing = listing;
    this.#enclosed = enclosed;
    this.#checked = checked;
  }

  /** A cached result counts towards the limit too, so that a verdict does not depend on what was judged before it. */
  isSignedBy(issued: Issued, issuer: X509Certificate): boolean {
    if (++this.#signatures > MAX_SIGNATURES_CHECKED)
      throw new KeysignError(
        'limit',
        `the search for a path reached its limit of ${MAX_SIGNATURES_CHECKED} signatures`,
      );
    const results = this.#checked.get(issued) ?? new WeakMap<X509Certificate, boolean>();
    if (!results.has(issuer)) this.#checked.set(issued, results.set(issuer, isSignedBy(issued, issuer)));
    return results.get(issuer) === true;
  }

  /** The certificates that match the issuer that `issued` names, known ones first. No signature is checked. */
  namedBy(issued: Issued): X509Certificate[] {
    const all = new Set([...this.#listing.withSubject(issued.issuer.id), ...this.#enclosed]);
    return [...all].filter((issuer) => issuer !== issued && namesIssuer(issued, issuer));
  }

  #issuersOf(certificate: X509Certificate): readonly X509Certificate[] {
    const issuers =
      this.#issuers.get(certificate) ??
      this.namedBy(certificate).filter((issuer) => this.isSignedBy(certificate, issuer));
    this.#issuers.set(certificate, issuers);
    return issuers;
  }

  /** All the direct and indirect issuers of a certificate, including those whose signature keysign cannot check. */
  #above(start: X509Certificate, { withEnclosed }: { withEnclosed: boolean }): Set<X509Certificate> {
    const found = new Set([start]);
    for (const certificate of found) {
      const known = this.#listing.withSubject(certificate.issuer.id);
      const issuers = this.#issuersOf(certificate).filter((issuer) => withEnclosed || known.includes(issuer));
      if (issuers.some((issuer) => isSameAuthority(issuer, certificate))) continue;
      const isUnchecked = (issuer: X509Certificate): boolean =>
        !isSelfIssued(certificate) && namesIssuer(certificate, issuer) && !(certificate.algorithm && issuer.publicKey);
      for (const issuer of [...issuers, ...known.filter(isUnchecked)]) found.add(issuer);
    }
    found.delete(start);
    return found;
  }

  /**
   * A trusted certificate is an anchor only if no other trusted one is above it, because the constraints and CRLs of
   * that one still apply. Two that have certified each other are both anchors, unless that shows only from certificates
   * that the signer has enclosed.
   */
  #isAnchor(certificate: X509Certificate): boolean {
    const isOver = (other: X509Certificate): boolean =>
      this.#listing.isTrusted(other) && !this.#above(other, { withEnclosed: false }).has(certificate);
    const isAnchor =
      this.#anchors.get(certificate) ??
      (this.#listing.isTrusted(certificate) && ![...this.#above(certificate, { withEnclosed: true })].some(isOver));
    this.#anchors.set(certificate, isAnchor);
    return isAnchor;
  }

  #explainEnd(chain: Chain, last: X509Certificate): DeadEnd {
    const name = nameCertificate(last);
    if (this.namedBy(last).some((issuer) => !chain.some((seen) => isSameAuthority(seen, issuer))))
      return {
        reason: `the signature of "${last.issuer.text}" on ${name} is wrong, or of a kind that is not accepted`,
        chain,
      };
    const reason = isSelfIssued(last)
      ? `${name} is not among the trusted signers`
      : `the issuer of ${name}, "${last.issuer.text}", is missing or not trusted`;
    return { reason, chain, fault: 'no-anchor' };
  }

  *pathsFrom(last: X509Certificate, below: Chain = []): Generator<Chain> {
    if (++this.#steps > MAX_STEPS)
      throw new KeysignError('limit', `the search for a path reached its limit of ${MAX_STEPS} steps`);
    const chain = [...below, last];
    if (this.#isAnchor(last)) {
      yield chain;
      return;
    }
    const issuers = this.#issuersOf(last).filter((issuer) => !chain.some((seen) => isSameAuthority(seen, issuer)));
    if (issuers.length === 0) this.deadEnd = this.#explainEnd(chain, last);
    else if (chain.length === MAX_LENGTH)
      this.deadEnd = { reason: `the path is longer than ${MAX_LENGTH} certificates, which is the limit`, chain };
    else for (const issuer of issuers) yield* this.pathsFrom(issuer, chain);
  }
}
