// Whether an X.509 signature's certificate is trusted and was valid. Only X.509 signatures load this code.
import { allowsAlgorithm } from '../../crypto/x509/algorithms.js';
import type { X509Certificate } from '../../crypto/x509/certificate.js';
import { identityIn } from '../../crypto/x509/fulcio.js';
import { KeysignError, unsupported } from '../../errors.js';
import { startCmsCheck } from '../../formats/x509/check.js';
import type { SignerInfo } from '../../formats/x509/cms.js';
import { type Ahead, knownCheck, type Match, matchAhead } from '../match.js';
import { encodeKeylessIdentity } from '../store/identities.js';
import type { TrustStore } from '../store/store.js';
import {
  bareVerdict,
  type Check,
  type Circumstances,
  DOES_NOT_MATCH,
  type FormatJudge,
  type FullVerdict,
  futureNote,
  levelShortfall,
  type Prepared,
  settled,
  spanOf,
  unreadable,
} from '../verdict.js';
import { best, type ChainInputs, type ChainVerdict, PathCache } from './chain.js';
import { crlRevoking, parseCrl } from './crl.js';
import { type GpgsmStore, Listing, readEach } from './listing.js';
import { purposeFault } from './path-rules.js';
import { type Enclosed, readSignature, type SignerCandidates } from './reading.js';
import { type SignerPathAt, type Timestamp, TimestampJudge } from './timestamps.js';

/** Each certificate that a signer's name fits costs a pass over the payload, and a search. */
const MAX_CANDIDATES = 16;

function toFullVerdict(
  signer: SignerInfo,
  certificate: X509Certificate,
  path: ChainVerdict,
  timestamp: Timestamp | null = null,
): FullVerdict {
  const { status, reason, cause, chain, fault } = path;
  return {
    status,
    format: 'x509',
    signer: path.signer ?? null,
    fingerprint: certificate.fingerprint,
    primaryFingerprint: null,
    reason: (reason && timestamp?.note ? `${reason}; ${timestamp.note}` : reason || timestamp?.note) || null,
    ...(cause && { cause }),
    details: {
      format: 'x509',
      certificate,
      chain,
      signerInfo: signer,
      time: timestamp?.time ?? signer.attributes?.time ?? null,
      isTimeAttested: typeof timestamp?.time === 'number',
      timestampNote: timestamp?.note,
      fault,
    },
  };
}

export class X509Judge implements FormatJudge<Buffer> {
  readonly listing: Listing;
  readonly #inputs: ChainInputs;
  readonly #paths: PathCache;
  readonly #store: TrustStore;
  readonly #timestampRoots: TrustStore | undefined;
  /** Made for the first signature that has a token. */
  #timestamps: TimestampJudge | undefined;

  constructor(store: TrustStore, gpgsm: GpgsmStore | null, requireCrl: boolean, timestampRoots?: TrustStore) {
    this.#store = store;
    this.#timestampRoots = timestampRoots;
    this.listing = new Listing(store, gpgsm);
    const crls = readEach(store.revocations.crls, parseCrl);
    this.#inputs = { listing: this.listing, crls, requireCrl, checked: new WeakMap() };
    this.#paths = new PathCache(this.#inputs, purposeFault);
  }

  async prepare(data: Buffer): Promise<Prepared> {
    return (circumstances) => {
      try {
        const ahead = circumstances.match?.reading;
        const { enclosed, signers } = ahead?.listing === this.listing ? ahead : readSignature(this.listing, data);
        return signers.map((named) => this.#checkOf(named, enclosed, circumstances));
      } catch (error) {
        return [settled(unreadable(error, 'x509'))];
      }
    };
  }

  matchAhead(data: Buffer, ahead: Ahead): Match | null {
    const reading = readSignature(this.listing, data);
    const [sole, second] = reading.signers;
    if (!sole || second || sole instanceof KeysignError) return null;
    const key = sole.candidates[0]?.publicKey;
    return key ? matchAhead(key, ahead, (checker) => startCmsCheck(sole.signer, key, checker), reading) : null;
  }

  hasSignerAt(time: number): boolean {
    const { listing } = this;
    return listing.listed.some(
      ({ certificate }) =>
        certificate.notBefore <= time &&
        time <= certificate.notAfter &&
        time < listing.endOf(certificate) &&
        !listing.withdrawnBy(certificate),
    );
  }

  /** The file that revokes the certificate, by naming it or in a CRL; else null. */
  revokedBy(certificate: X509Certificate): string | null {
    return this.listing.withdrawnBy(certificate) ?? crlRevoking(this.#inputs.crls, certificate)?.label ?? null;
  }

  /** The same for any certificate on a path, and for the authority above its end. */
  pathRevokedBy(path: readonly X509Certificate[]): string | null {
    const above = path.slice(-1).flatMap((last) => this.listing.revokedIssuerOf(last) ?? []);
    return [...path, ...above].map((one) => this.revokedBy(one)).find(Boolean) ?? null;
  }

  /** When the last of an authority's CRLs runs out. Zero if it needs one, and plainly has none. */
  crlEndOf({ subject }: X509Certificate): number {
    const { crls, requireCrl } = this.#inputs;
    const ends = crls.flatMap(({ issuer, nextUpdate }) => (issuer.id === subject.id ? nextUpdate : []));
    if (ends.length > 0) return Math.max(...ends);
    return requireCrl && !crls.some(({ scope }) => scope.isIndirect) ? 0 : Infinity;
  }

  /**
   * Judges the signer's timestamp tokens, by keysign.timestampRoots or else the listed signers, but never gpgsm's
   * roots.
   */
  #timestampOf(
    signer: SignerInfo,
    certificate: X509Certificate,
    enclosed: Enclosed,
    { now, email }: Circumstances,
  ): Timestamp | null {
    if (!signer.unsigned) return null;
    if (!this.#timestamps) {
      const { x509, retirements, revocations: own } = this.#timestampRoots ?? this.#store;
      const listing = new Listing({ x509, retirements, revocations: this.#store.revocations }, null);
      const crls = [...this.#inputs.crls, ...(this.#timestampRoots ? readEach(own.crls, parseCrl) : [])];
      this.#timestamps = new TimestampJudge({ ...this.#inputs, listing, crls });
    }
    const signerPathAt: SignerPathAt = (time) =>
      this.#paths.of(certificate, enclosed.certificates, now).judge({ span: { first: time, last: time }, email }).chain;
    return this.#timestamps.judge(signer, now, this.#timestampRoots ? undefined : signerPathAt);
  }

  /**
   * Judges the certificate, once the signature matches the data. `attested`, a timestamp's time, replaces only the
   * signer's claimed time: `validAt` still applies.
   */
  #judgeCertificate(
    signer: SignerInfo,
    certificate: X509Certificate,
    enclosed: Enclosed,
    circumstances: Circumstances,
    attested: number | null | undefined,
  ): ChainVerdict {
    const { now, signedAt = now, email, asOfThen, waivesCrls } = circumstances;
    const claimed = attested ?? signer.attributes?.time ?? signedAt;
    const span = spanOf(claimed, circumstances);
    const paths = this.#paths.of(certificate, enclosed.certificates, now, asOfThen ? span.last : now);
    const verdict = paths.judge({ span, email, waivesCrls });
    const keyless = verdict.fault === 'no-anchor' && identityIn(certificate);
    if (keyless)
      return {
        ...verdict,
        cause: 'identity-not-listed',
        reason: `its keyless identity is not among the trusted signers: ${encodeKeylessIdentity(keyless)}`,
      };
    if (verdict.fault === 'no-anchor' && enclosed.fault)
      return { ...verdict, reason: `${verdict.reason}; ${enclosed.fault.message}` };
    if (verdict.status !== 'good') return verdict;
    const shortfall = levelShortfall('fully', circumstances);
    return shortfall
      ? { status: 'untrusted', reason: shortfall, chain: verdict.chain }
      : { status: 'good', reason: futureNote(claimed, circumstances), signer: verdict.signer, chain: verdict.chain };
  }

  #startCandidate(
    signer: SignerInfo,
    certificate: X509Certificate,
    enclosed: Enclosed,
    circumstances: Circumstances,
  ): Check | null {
    if (!certificate.publicKey) return null;
    const bad = (reason: string): FullVerdict =>
      toFullVerdict(signer, certificate, { status: 'bad', reason, chain: [certificate] });
    if (!allowsAlgorithm(certificate.pss, signer.algorithm))
      return settled(bad("the certificate's key is for RSA-PSS only, and the signature does not keep to its terms"));
    const { update, matches } =
      knownCheck(circumstances.match, certificate.publicKey) ?? startCmsCheck(signer, certificate.publicKey);
    const finish = (): FullVerdict => {
      if (!matches()) return { ...bad(DOES_NOT_MATCH), cause: 'mismatch' };
      const timestamp = this.#timestampOf(signer, certificate, enclosed, circumstances);
      const verdict = this.#judgeCertificate(signer, certificate, enclosed, circumstances, timestamp?.time);
      return toFullVerdict(signer, certificate, verdict, timestamp);
    };
    return { update, finish };
  }

  /** A signer that cannot be read gets a verdict of its own, and does not affect the other signers. */
  #checkOf(named: SignerCandidates | KeysignError, enclosed: Enclosed, circumstances: Circumstances): Check {
    try {
      if (named instanceof KeysignError) throw named;
      return this.#startSigner(named, enclosed, circumstances);
    } catch (error) {
      return settled(unreadable(error, 'x509'));
    }
  }

  #startSigner({ signer, candidates }: SignerCandidates, enclosed: Enclosed, circumstances: Circumstances): Check {
    if (candidates.length === 0 && enclosed.fault) throw enclosed.fault;
    if (candidates.length === 0)
      return settled(
        bareVerdict('unknown-key', 'x509', "the signer's certificate is neither in the signature nor at hand"),
      );
    if (candidates.length > MAX_CANDIDATES)
      throw new KeysignError(
        'limit',
        `the signer's name fits more than ${MAX_CANDIDATES} certificates, which is the limit`,
      );
    const others = candidates
      .map((certificate) => this.#startCandidate(signer, certificate, enclosed, circumstances))
      .filter((check) => check !== null);
    const first = others.shift();
    if (!first) throw unsupported("the signer's certificate has a key that keysign cannot verify with");
    if (others.length === 0) return first;
    return {
      update(chunk) {
        for (const check of [first, ...others]) check.update(chunk);
      },
      finish: () =>
        best(
          first.finish(),
          others.map((check) => check.finish()),
        ),
    };
  }
}
