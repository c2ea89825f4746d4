// Whether an X.509 signature's certificate is trusted and was valid. Only X.509 signatures load this code.
import { allowsAlgorithm } from '../../crypto/x509/algorithms.js';
import type { X509Certificate } from '../../crypto/x509/certificate.js';
import type { DerValue } from '../../encoding/der.js';
import { isUnreadable, KeysignError, unsupported } from '../../errors.js';
import { startCmsCheck } from '../../formats/x509/check.js';
import { parseSignedData, parseSignerInfo, type SignerInfo } from '../../formats/x509/cms.js';
import type { TrustStore } from '../store/store.js';
import {
  bareJudgement,
  type Check,
  type Circumstances,
  DOES_NOT_MATCH,
  type FormatJudge,
  futureNote,
  type Judgement,
  levelShortfall,
  type Prepared,
  settled,
  spanOf,
  unreadable,
} from '../verdict.js';
import { best, type ChainVerdict, type Grounds, validateSigner } from './chain.js';
import { isListedIn, parseCrl } from './crl.js';
import { type GpgsmStore, Listing, readEach } from './listing.js';

/** Each certificate that a signer's name fits costs a pass over the payload, and a search. */
const MAX_CANDIDATES = 16;

interface Enclosed {
  readonly certificates: X509Certificate[];
  /** Why one of the others cannot be read. It matters only if it is missed. */
  readonly fault: KeysignError | null;
}

function toJudgement(signer: SignerInfo, certificate: X509Certificate, verdict: ChainVerdict): Judgement {
  const { status, reason, chain, fault } = verdict;
  return {
    status,
    format: 'x509',
    signer: verdict.signer ?? null,
    fingerprint: certificate.fingerprint,
    primaryFingerprint: null,
    reason,
    evidence: { format: 'x509', certificate, chain, hash: signer.hash, time: signer.attributes?.time ?? null, fault },
  };
}

function orVerdict(start: () => Check[]): Check[] {
  try {
    return start();
  } catch (error) {
    return [settled(unreadable(error, 'x509'))];
  }
}

export class X509Judge implements FormatJudge<Buffer> {
  readonly listing: Listing;
  readonly #grounds: Grounds;

  constructor(store: TrustStore, gpgsm: GpgsmStore | null, requireCrl: boolean) {
    this.listing = new Listing(store, gpgsm);
    const crls = readEach(store.revocations.crls, parseCrl);
    this.#grounds = { listing: this.listing, crls, requireCrl, checked: new WeakMap() };
  }

  prepare(data: Buffer): Prepared {
    return (circumstances) =>
      orVerdict(() => {
        const { certificates, signers } = parseSignedData(data);
        const enclosed = this.#readEnclosed(certificates);
        return signers.flatMap((signer) => orVerdict(() => [this.#startSigner(signer, enclosed, circumstances)]));
      });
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

  #readEnclosed(all: readonly Buffer[]): Enclosed {
    const certificates: X509Certificate[] = [];
    let fault: KeysignError | null = null;
    for (const data of all) {
      try {
        certificates.push(this.listing.parse(data));
      } catch (error) {
        if (!isUnreadable(error)) throw error;
        fault ??= new KeysignError(error.code, `a certificate in the signature cannot be read: ${error.message}`);
      }
    }
    return { certificates, fault };
  }

  /** Whether a file or a CRL withdraws the certificate. */
  isRevoked(certificate: X509Certificate): boolean {
    return Boolean(this.listing.withdrawnBy(certificate)) || isListedIn(this.#grounds.crls, certificate);
  }

  /** For a signature that matches the data. */
  #judgeCertificate(
    signer: SignerInfo,
    certificate: X509Certificate,
    enclosed: Enclosed,
    circumstances: Circumstances,
  ): ChainVerdict {
    const { now, signedAt = now, email } = circumstances;
    const claimed = signer.attributes?.time ?? signedAt;
    const question = { span: spanOf(claimed, circumstances), now, email };
    const verdict = validateSigner(certificate, enclosed.certificates, this.#grounds, question);
    if (verdict.fault === 'no-anchor' && enclosed.fault)
      return { ...verdict, reason: `${verdict.reason}; ${enclosed.fault.message}` };
    if (verdict.status !== 'good') return verdict;
    const shortfall = levelShortfall('fully', circumstances);
    return shortfall
      ? { status: 'untrusted', reason: shortfall, chain: verdict.chain }
      : { ...verdict, reason: futureNote(claimed, circumstances) };
  }

  #startCandidate(
    signer: SignerInfo,
    certificate: X509Certificate,
    enclosed: Enclosed,
    circumstances: Circumstances,
  ): Check[] {
    if (!certificate.publicKey) return [];
    const bad = (reason: string): Judgement =>
      toJudgement(signer, certificate, { status: 'bad', reason, chain: [certificate] });
    if (!allowsAlgorithm(certificate.pss, signer.algorithm))
      return [settled(bad("the certificate's key is for RSA-PSS only, and the signature does not keep to its terms"))];
    const { update, matches } = startCmsCheck(signer, certificate.publicKey);
    const finish = (): Judgement =>
      matches()
        ? toJudgement(signer, certificate, this.#judgeCertificate(signer, certificate, enclosed, circumstances))
        : { ...bad(DOES_NOT_MATCH), cause: 'mismatch' };
    return [{ update, finish }];
  }

  /** A signer who is named by key id may have several certificates, such as a lapsed one and its renewal. */
  #startSigner(value: DerValue, enclosed: Enclosed, circumstances: Circumstances): Check {
    const signer = parseSignerInfo(value);
    const candidates = new Set([
      ...enclosed.certificates.filter(signer.names),
      ...this.listing.known.filter(signer.names),
    ]);
    if (candidates.size === 0 && enclosed.fault) throw enclosed.fault;
    if (candidates.size === 0)
      return settled(
        bareJudgement('unknown-key', 'x509', "the signer's certificate is neither in the signature nor at hand"),
      );
    if (candidates.size > MAX_CANDIDATES)
      throw new KeysignError(
        'limit',
        `the signer's name fits more than ${MAX_CANDIDATES} certificates, which is the limit`,
      );
    const [first, ...others] = [...candidates].flatMap((certificate) =>
      this.#startCandidate(signer, certificate, enclosed, circumstances),
    );
    if (!first) throw unsupported("the signer's certificate has a key that keysign cannot verify with");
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
