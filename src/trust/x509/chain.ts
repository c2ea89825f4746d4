// Finds and validates certification paths: RFC 5280 section 6, with any policy acceptable.
import { encodeSpki } from '../../crypto/public-key.js';
import {
  allowsUsage,
  type Issued,
  isSelfIssued,
  isSignedBy,
  KEY_USAGE,
  nameCertificate,
  namesIssuer,
  signingPurposes,
  type X509Certificate,
} from '../../crypto/x509/certificate.js';
import { formatTime } from '../../encoding/time.js';
import type { Trust } from '../trust.js';
import { type Crl, covers, crlFault, isAuthentic } from './crl.js';
import { nameConstraintFault } from './name-constraints.js';

const MAX_LENGTH = 10;
/** A signature brings its own certificates, and so could make the search as long as it liked. */
const MAX_STEPS = 256;

export interface ChainVerdict {
  readonly status: 'good' | 'untrusted' | 'expired' | 'revoked';
  readonly reason: string | null;
  /** The signer's certificate first. */
  readonly chain: readonly X509Certificate[];
  /** What gpgsm tells apart. */
  readonly fault?: 'no-anchor' | 'retired';
}

export interface Anchors {
  /** Whether a path may end here. */
  has(certificate: X509Certificate): boolean;
  /** Certificates that may be issuers, anchors or not. */
  readonly known: readonly X509Certificate[];
}

/** The rules that do not depend on the time. */
function structureFault(chain: readonly X509Certificate[]): string | null {
  for (const [index, certificate] of chain.entries()) {
    const name = nameCertificate(certificate);
    const below = chain.slice(0, index);
    if (certificate.demandsPolicy)
      return `${name} demands an explicit certificate policy, which keysign does not process`;
    if (certificate.hasUnknownDemand) return `${name} has a critical extension that keysign does not know`;
    if (index === 0 && !allowsUsage(certificate, KEY_USAGE.sign | KEY_USAGE.nonRepudiation))
      return `the key usage of ${name} does not allow signatures`;
    if (signingPurposes([...below, certificate]).length === 0)
      return `the extended key usage of ${name} allows no signing of email, code or documents`;
    if (index === 0) continue;
    if (!certificate.isAuthority) return `${name} has issued a certificate, and is not a CA`;
    if (!allowsUsage(certificate, KEY_USAGE.signCertificates))
      return `the key usage of ${name} does not allow it to issue certificates`;
    // An authority that renews its own key adds no step, and no new name.
    const counted = below.filter((other, position) => position === 0 || !isSelfIssued(other));
    if (counted.length - 1 > (certificate.pathLength ?? Infinity))
      return `the path is longer than the path length of ${name} allows`;
    const [outside] = counted.flatMap((other) => nameConstraintFault(certificate, other) ?? []);
    if (outside) return outside;
  }
  return null;
}

function lapse(certificate: X509Certificate, time: number): string | null {
  if (time > certificate.notAfter)
    return `${nameCertificate(certificate)} expired on ${formatTime(certificate.notAfter)}`;
  return time < certificate.notBefore
    ? `${nameCertificate(certificate)} is not valid until ${formatTime(certificate.notBefore)}`
    : null;
}

export function keyHandle({ publicKey, signed }: X509Certificate): string {
  return (publicKey ? encodeSpki(publicKey) : signed).toString('latin1');
}

/** Of several paths, the best counts. A revoked one is reported ahead of those that are merely broken. */
const PRECEDENCE: readonly ChainVerdict['status'][] = ['good', 'revoked', 'expired', 'untrusted'];

export class ChainValidator {
  readonly #trust: Trust;
  readonly #anchors: Anchors;
  readonly #crls: readonly Crl[];
  /** By `keyHandle`: a certificate's bytes, unlike its key, can be changed without spoiling its signature. */
  readonly #revokedKeys: ReadonlyMap<string, string>;
  readonly #knownBySubject = new Map<string, X509Certificate[]>();
  readonly #checked = new WeakMap<Issued, WeakMap<X509Certificate, boolean>>();

  constructor(trust: Trust, anchors: Anchors, crls: readonly Crl[], revokedKeys: ReadonlyMap<string, string>) {
    this.#trust = trust;
    this.#anchors = anchors;
    this.#crls = crls;
    this.#revokedKeys = revokedKeys;
    for (const certificate of anchors.known) {
      const { id } = certificate.subject;
      this.#knownBySubject.set(id, [...(this.#knownBySubject.get(id) ?? []), certificate]);
    }
  }

  /** Among a signature's certificates and the known ones, each once, anchors first. */
  #issuersNamedBy(issued: Issued, embedded: readonly X509Certificate[]): X509Certificate[] {
    const named = [...embedded, ...(this.#knownBySubject.get(issued.issuer.id) ?? [])].filter((issuer) =>
      namesIssuer(issued, issuer),
    );
    const distinct = [...new Map(named.map((issuer) => [issuer.fingerprint, issuer])).values()];
    return distinct.sort((a, b) => Number(this.#anchors.has(b)) - Number(this.#anchors.has(a)));
  }

  /** A history has few chains, so each signature in them is checked once. */
  #once<T extends Issued>(
    issued: T,
    issuer: X509Certificate,
    check: (issued: T, issuer: X509Certificate) => boolean,
  ): boolean {
    const results = this.#checked.get(issued) ?? new WeakMap<X509Certificate, boolean>();
    if (!results.has(issuer)) this.#checked.set(issued, results.set(issuer, check(issued, issuer)));
    return results.get(issuer) === true;
  }

  /** The file that withdraws a certificate by its key or fingerprint. */
  withdrawnBy(certificate: X509Certificate): string | null {
    return (
      (this.#revokedKeys.size > 0 ? this.#revokedKeys.get(keyHandle(certificate)) : null) ??
      this.#trust.revocations.ofX509(certificate)
    );
  }

  /**
   * A list that names the certificate counts even if it is old, and also where its issuer is not on the path: the signer
   * chooses which certificates come with a signature. Where an issuer has lists, they must be current.
   */
  #revocation(
    certificate: X509Certificate,
    issuer: X509Certificate | undefined,
    embedded: readonly X509Certificate[],
    now: number,
  ): Omit<ChainVerdict, 'chain'> | null {
    const name = nameCertificate(certificate);
    const file = this.withdrawnBy(certificate);
    if (file) return { status: 'revoked', reason: `${name} is revoked by ${file}` };
    const listing = this.#crls.filter(
      (crl) => crl.issuer.id === certificate.issuer.id && crl.revoked.has(certificate.serial),
    );
    const since = listing
      .find((crl) => this.#issuersNamedBy(crl, embedded).some((signer) => this.#once(crl, signer, isAuthentic)))
      ?.revoked.get(certificate.serial);
    if (since !== undefined) return { status: 'revoked', reason: `${name} was revoked on ${formatTime(since)}` };
    if (listing[0])
      return {
        status: 'untrusted',
        reason: `the CRL in ${listing[0].label} lists ${name}, and no authority at hand has validly signed it`,
      };
    if (!issuer) return null;
    const lists = this.#crls.filter((crl) => namesIssuer(crl, issuer) && covers(crl, certificate));
    const faults = lists.map((crl) => crlFault(crl, issuer, this.#once(crl, issuer, isAuthentic), now));
    const current = lists.filter((_, index) => faults[index] === null);
    // A partial list replaces only an older one of the same part.
    const reason = faults.find(
      (fault, index) => fault && !current.some(({ part }) => part === null || part === lists[index]?.part),
    );
    return reason ? { status: 'untrusted', reason } : null;
  }

  #judge(
    chain: readonly X509Certificate[],
    embedded: readonly X509Certificate[],
    times: readonly number[],
    now: number,
  ): ChainVerdict {
    const reason = structureFault(chain);
    if (reason) return { status: 'untrusted', reason, chain };
    const problems = chain.flatMap(
      (certificate, index) => this.#revocation(certificate, chain[index + 1], embedded, now) ?? [],
    );
    const problem = problems.find(({ status }) => status === 'revoked') ?? problems[0];
    if (problem) return { ...problem, chain };
    for (const certificate of chain) {
      const retired = this.#trust.retirementOf(certificate.fingerprint);
      if (retired !== null && Math.max(...times) > retired)
        return {
          status: 'expired',
          reason: `${nameCertificate(certificate)} was retired on ${formatTime(retired)}`,
          chain,
          fault: 'retired',
        };
    }
    const [lapsed] = chain.flatMap((certificate) => times.flatMap((time) => lapse(certificate, time) ?? []));
    return lapsed ? { status: 'expired', reason: lapsed, chain } : { status: 'good', reason: null, chain };
  }

  /** Every certificate of the path must be valid at each of `times`. */
  validate(
    leaf: X509Certificate,
    embedded: readonly X509Certificate[],
    times: readonly number[],
    now: number,
  ): ChainVerdict {
    const anchors = this.#anchors;
    const complete: ChainVerdict[] = [];
    let deadEnd: ChainVerdict = {
      status: 'untrusted',
      reason: 'no path to a trusted authority was found within the limit of the search',
      chain: [leaf],
      fault: 'no-anchor',
    };
    let steps = 0;

    const extend = (chain: readonly X509Certificate[], last: X509Certificate): void => {
      const named = this.#issuersNamedBy(last, embedded).filter(
        (issuer) =>
          !chain.some((seen) => seen.subject.id === issuer.subject.id && keyHandle(seen) === keyHandle(issuer)),
      );
      const issuers = named.filter(
        (issuer) => chain.length < MAX_LENGTH && ++steps <= MAX_STEPS && this.#once(last, issuer, isSignedBy),
      );
      if (issuers.length === 0 && chain.length < MAX_LENGTH && steps <= MAX_STEPS) {
        const missing = isSelfIssued(last)
          ? `${nameCertificate(last)} is not among the trusted signers`
          : `the issuer of ${nameCertificate(last)}, "${last.issuer.text}", is missing or not trusted`;
        deadEnd =
          named.length > 0
            ? {
                status: 'untrusted',
                reason: `the signature of "${last.issuer.text}" on ${nameCertificate(last)} is wrong, or of a kind that is not accepted`,
                chain,
              }
            : { ...deadEnd, reason: missing, chain };
      }
      const found = complete.length;
      for (const issuer of issuers) if (complete.at(-1)?.status !== 'good') extend([...chain, issuer], issuer);
      // A listed certificate ends the path only if none above it does: the constraints and CRLs up there still count.
      if (anchors.has(last) && complete.length === found) complete.push(this.#judge(chain, embedded, times, now));
    };
    extend([leaf], leaf);
    return complete.sort((a, b) => PRECEDENCE.indexOf(a.status) - PRECEDENCE.indexOf(b.status))[0] ?? deadEnd;
  }
}
