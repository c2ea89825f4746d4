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
/** A signature brings its own certificates, and so could make the search as long as it liked. */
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

/** The work for one signature. Past a limit, any method throws: a search that is cut short ends at no anchor. */
export class PathSearch {
  /** Where the last way that led nowhere ended. */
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

  /** One that was checked before counts too, so that a verdict does not depend on what was judged ahead of it. */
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

  /** The certificates that it names as its issuer, the known ones first. */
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

  /** All that stands above a certificate, or may: a signature that keysign cannot check does not cut the way up. */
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
   * A trusted certificate ends a path only if no other stands above it, because the constraints and CRLs up there still
   * count. Two that stand above each other both end one, unless it takes the signer's own certificates to say so.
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
