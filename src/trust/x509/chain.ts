// Validates a signer's certificate: RFC 5280 section 6, along the best of its paths.
import {
  allowsUsage,
  holderOf,
  KEY_USAGE,
  nameCertificate,
  type X509Certificate,
} from '../../crypto/x509/certificate.js';
import { foldCase } from '../../encoding/text.js';
import { formatTime, isAhead } from '../../encoding/time.js';
import { isUnreadable } from '../../errors.js';
import { type Cause, CHECK_THE_CLOCKS, type Status, type TimeSpan, wrongIdentity } from '../verdict.js';
import type { Crl } from './crl.js';
import { type CrlInquiry, type CrlTimes, coverageRefusal, listedRefusal } from './crl-status.js';
import type { Listing } from './listing.js';
import { type Chain, type PurposeRule, pathFault } from './path-rules.js';
import { type CheckedSignatures, haveSameAnchor, PathSearch } from './search.js';

const MAX_PATHS_KEPT = 4096;

interface PathResult {
  readonly status: Status;
  readonly reason: string | null;
  /** The name that the path vouches for. Unset without a trusted path: anybody can put any address in a certificate. */
  readonly signer?: string | undefined;
  /** A finer reason than `status`, for gpgsm's status lines. */
  readonly fault?: 'no-anchor' | 'retired';
  readonly cause?: Cause;
}

export interface ChainVerdict extends PathResult {
  readonly chain: Chain;
}

/** The inputs to path validation that are the same for every signature. */
export interface ChainInputs {
  readonly listing: Listing;
  readonly crls: readonly Crl[];
  readonly requireCrl: boolean;
  readonly checked: CheckedSignatures;
}

export interface ChainQuestion {
  /** Every certificate on the path must be valid throughout this span. */
  readonly span: TimeSpan;
  readonly email: string | undefined;
  readonly waivesCrls?: boolean | undefined;
}

/** Of several paths or certificates, the best counts. A revoked one is reported ahead of those that are merely broken. */
const PRECEDENCE: readonly Status[] = ['good', 'revoked', 'expired', 'wrong-identity', 'untrusted', 'bad'];

export function best<T extends { status: Status }>(first: T, others: readonly T[]): T {
  return others.reduce((a, b) => (PRECEDENCE.indexOf(b.status) < PRECEDENCE.indexOf(a.status) ? b : a), first);
}

function untrusted(reason: string | null): PathResult | null {
  return reason === null ? null : { status: 'untrusted', reason };
}

function lapse(certificate: X509Certificate, listing: Listing, { first, last }: TimeSpan): PathResult | null {
  const { notBefore, notAfter } = certificate;
  const expired = (text: string): PathResult => ({
    status: 'expired',
    reason: `${nameCertificate(certificate)} ${text}`,
  });
  const retired = listing.endOf(certificate);
  if (last > retired) return { ...expired(`was retired on ${formatTime(retired)}`), fault: 'retired' };
  if (last > notAfter) return expired(`expired on ${formatTime(notAfter)}`);
  return isAhead(notBefore, first) ? expired(`is not valid until ${formatTime(notBefore)}: ${CHECK_THE_CLOCKS}`) : null;
}

function lapseOn(chain: Chain, listing: Listing, span: TimeSpan): PathResult | null {
  let first: PathResult | null = null;
  for (const certificate of chain) {
    const found = lapse(certificate, listing, span);
    if (found?.fault === 'retired') return found;
    first ??= found;
  }
  return first;
}

/** A name that a path vouches for, and the last second at which it does. */
interface Vouched {
  readonly name: string;
  readonly address: string | null;
  readonly end: number;
}

function vouchedNames(leaf: X509Certificate, chain: Chain, listing: Listing): Vouched[] {
  return (leaf.emails.length > 0 ? leaf.emails : [null]).flatMap((address) => {
    const end = listing.vouchesUntil(chain, address);
    return end === null ? [] : [{ name: address ?? holderOf(leaf), address, end }];
  });
}

/** For a valid path: whether it vouches for the address that is asked about, or without one, for any of the leaf's. */
function judgeName(leaf: X509Certificate, vouched: readonly Vouched[], { span, email }: ChainQuestion): PathResult {
  const shown = vouched.find(({ end }) => span.last <= end) ?? vouched[0];
  if (!shown)
    return { status: 'untrusted', reason: `valid-for lines keep its listing from standing for ${holderOf(leaf)}` };
  const meant =
    email === undefined
      ? shown
      : vouched.find(({ address }) => address !== null && foldCase(address) === foldCase(email));
  if (!meant) return { status: 'wrong-identity', reason: wrongIdentity(shown.name, email ?? ''), signer: shown.name };
  if (span.last <= meant.end) return { status: 'good', reason: null, signer: shown.name };
  const reason = `${meant.name} was retired on ${formatTime(meant.end)}`;
  return { status: 'expired', reason, signer: meant.name, fault: 'retired' };
}

/** Checks the paths of one signer's certificate for broken rules and revocations. */
class Validation {
  readonly #inputs: ChainInputs;
  readonly #search: PathSearch;
  readonly #times: CrlTimes;
  /** The CRL signers whose own paths are being validated. */
  readonly #pending = new Set<X509Certificate>();

  constructor(inputs: ChainInputs, search: PathSearch, times: CrlTimes) {
    this.#inputs = inputs;
    this.#search = search;
    this.#times = times;
  }

  #hasSigned(signer: X509Certificate, crl: Crl): boolean {
    return allowsUsage(signer, KEY_USAGE.signCrls) && this.#search.isSignedBy(crl, signer);
  }

  /**
   * Whether a CRL signer that is not on the path has a valid path of its own, to the same anchor. Its own CRL may be
   * the one that covers it, so a signer that is still being validated counts as valid.
   */
  #isValidUnder(anchored: Chain, signer: X509Certificate): boolean {
    if (this.#pending.has(signer)) return true;
    this.#pending.add(signer);
    try {
      const span = { first: this.#times.now, last: this.#times.until };
      for (const chain of this.#search.pathsFrom(signer))
        if (haveSameAnchor(chain, anchored) && !this.refusalOf(chain) && !lapseOn(chain, this.#inputs.listing, span))
          return true;
      return false;
    } finally {
      this.#pending.delete(signer);
    }
  }

  #revocationAt(chain: Chain, certificate: X509Certificate, index: number): PathResult | null {
    const { listing, crls, requireCrl } = this.#inputs;
    const file = listing.withdrawnBy(certificate);
    if (file) return { status: 'revoked', reason: `${nameCertificate(certificate)} is revoked by ${file}` };
    const above = chain.slice(index + 1);
    const issuer = above.length === 0 && listing.revokedIssuerOf(certificate);
    if (issuer)
      return { status: 'revoked', reason: `${nameCertificate(issuer)} is revoked by ${listing.withdrawnBy(issuer)}` };
    const signersOf = (crl: Crl): X509Certificate[] =>
      this.#search.namedBy(crl).filter((signer) => this.#hasSigned(signer, crl));
    const inquiry: CrlInquiry = {
      ...this.#times,
      crls,
      isSigned: (crl) => signersOf(crl).length > 0,
      isAuthoritative(crl) {
        const signers = signersOf(crl);
        return signers.some((signer) => above.includes(signer)) || signers.some(holds);
      },
    };
    const holds = (signer: X509Certificate): boolean => this.#isValidUnder(chain, signer);
    return (
      listedRefusal(certificate, inquiry) ??
      (above.length > 0 ? coverageRefusal(certificate, inquiry, requireCrl) : null)
    );
  }

  /** Why a path is invalid, whatever its purpose and whenever the signature was made; null if it is valid. */
  refusalOf(chain: Chain): PathResult | null {
    const fault = untrusted(pathFault(chain));
    if (fault) return fault;
    const [first, ...others] = chain.flatMap(
      (certificate, index) => this.#revocationAt(chain, certificate, index) ?? [],
    );
    return first ? best(first, others) : null;
  }
}

interface Path {
  readonly chain: Chain;
  readonly refusal: PathResult | null;
  /** The names that the path vouches for, unless it is refused. */
  readonly vouched: readonly Vouched[];
}

/**
 * The paths of one signer's certificate. Each is searched for and validated when a signature first needs it, and only
 * its dates and names are looked at again for the next.
 */
class SignerPaths {
  readonly #leaf: X509Certificate;
  readonly #listing: Listing;
  readonly #search: PathSearch;
  readonly #found: Path[] = [];
  readonly #rest: Iterator<Path>;

  constructor(
    leaf: X509Certificate,
    enclosed: readonly X509Certificate[],
    inputs: ChainInputs,
    times: CrlTimes,
    purposeFault: PurposeRule,
  ) {
    this.#leaf = leaf;
    this.#listing = inputs.listing;
    this.#search = new PathSearch(inputs.listing, enclosed, inputs.checked);
    this.#rest = this.#validate(new Validation(inputs, this.#search, times), purposeFault);
  }

  *#validate(validation: Validation, purposeFault: PurposeRule): Generator<Path> {
    try {
      for (const chain of this.#search.pathsFrom(this.#leaf)) {
        const refusal = untrusted(purposeFault(chain, this.#listing)) ?? validation.refusalOf(chain);
        yield { chain, refusal, vouched: vouchedNames(this.#leaf, chain, this.#listing) };
      }
    } catch (error) {
      if (!isUnreadable(error)) throw error;
      yield { chain: [this.#leaf], refusal: untrusted(error.message), vouched: [] };
    }
  }

  #pathAt(index: number): Path | undefined {
    const next = index < this.#found.length ? null : this.#rest.next();
    if (next && !next.done) this.#found.push(next.value);
    return this.#found[index];
  }

  judge(question: ChainQuestion): ChainVerdict {
    const leaf = this.#leaf;
    const refused: ChainVerdict[] = [];
    for (let path = this.#pathAt(0); path; path = this.#pathAt(refused.length)) {
      const { chain, vouched } = path;
      const refusal = question.waivesCrls && path.refusal?.cause === 'no-current-crl' ? null : path.refusal;
      const outcome = refusal ?? lapseOn(chain, this.#listing, question.span) ?? judgeName(leaf, vouched, question);
      if (outcome.status === 'good') return { status: 'good', reason: null, signer: outcome.signer, chain };
      refused.push({ ...(outcome.status === 'untrusted' ? {} : { signer: holderOf(leaf) }), ...outcome, chain });
    }
    const [first, ...others] = refused;
    return first ? best(first, others) : { status: 'untrusted', reason: null, chain: [leaf], ...this.#search.deadEnd };
  }
}

/** The paths for one purpose. A history has few certificates, so those of each are validated once. */
export class PathCache {
  readonly #inputs: ChainInputs;
  readonly #purposeFault: PurposeRule;
  /** Keyed by the times, the leaf and the certificates that came with it. */
  readonly #paths = new Map<string, SignerPaths>();
  readonly #numbers = new WeakMap<X509Certificate, number>();
  #lastNumber = 0;

  constructor(inputs: ChainInputs, purposeFault: PurposeRule) {
    this.#inputs = inputs;
    this.#purposeFault = purposeFault;
  }

  #numberOf(certificate: X509Certificate): number {
    const known = this.#numbers.get(certificate);
    if (known) return known;
    this.#numbers.set(certificate, ++this.#lastNumber);
    return this.#lastNumber;
  }

  of(leaf: X509Certificate, enclosed: readonly X509Certificate[], now: number, until: number = now): SignerPaths {
    // With no CRL the times do not matter, and all of a signer's commits can share one entry.
    let id = `${this.#inputs.crls.length > 0 ? `${now} ${until}` : ''} ${this.#numberOf(leaf)}`;
    for (const one of enclosed) id += ` ${this.#numberOf(one)}`;
    const known = this.#paths.get(id);
    if (known) return known;
    if (this.#paths.size === MAX_PATHS_KEPT) this.#paths.clear();
    const paths = new SignerPaths(leaf, enclosed, this.#inputs, { now, until }, this.#purposeFault);
    this.#paths.set(id, paths);
    return paths;
  }
}
