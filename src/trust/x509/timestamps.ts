// Whether the timestamp tokens in a signature give its time.
import { keyHandle, nameCertificate, type X509Certificate } from '../../crypto/x509/certificate.js';
import { formatTime, isAhead } from '../../encoding/time.js';
import { isUnreadable, KeysignError, malformed, tryParse } from '../../errors.js';
import type { SignerInfo } from '../../formats/x509/cms.js';
import { checkToken, parseToken, tokensOf } from '../../formats/x509/timestamp.js';
import { CHECK_THE_CLOCKS } from '../verdict.js';
import { type ChainInputs, PathCache } from './chain.js';
import { type Chain, stampingFault } from './path-rules.js';

const MAX_TOKENS = 4;

export interface Timestamp {
  /** Null when no token holds. */
  readonly time: number | null;
  /** For the verdict: who attests the time, and why a token does not hold. */
  readonly note: string;
}

interface Attested {
  readonly time: number;
  /** For the verdict. */
  readonly by: string;
}

/**
 * Gives the path of the signer's certificate at a time. It is passed where no roots are set for timestamps, and the listed
 * signers stand in for them.
 */
export type SignerPathAt = (time: number) => Chain;

/** An authority keeps its name when it renews its key. */
function isOn(chain: Chain, certificate: X509Certificate): boolean {
  return chain.some((one) => keyHandle(one) === keyHandle(certificate) || one.subject.id === certificate.subject.id);
}

/**
 * For an authority that is trusted only by way of a listed signer. That signer can issue one under any name, so it is
 * named too, and its word does not count for the signatures that it vouches for itself.
 */
function underSigner(chain: Chain, signerPath: Chain): string {
  const shared = chain.findLast((certificate) => isOn(signerPath, certificate));
  if (shared)
    throw malformed(
      `${nameCertificate(shared)} is trusted only as a signer, so it cannot attest the time of its own signatures (keysign.timestampRoots)`,
    );
  const [authority, ...above] = chain.map(nameCertificate);
  return [...above.slice(-1), authority].join(' through ');
}

function orFault<T>(work: () => T): T | KeysignError {
  try {
    return work();
  } catch (error) {
    if (!isUnreadable(error)) throw error;
    return error;
  }
}

export class TimestampJudge {
  readonly #grounds: ChainInputs;
  readonly #paths: PathCache;

  /** The listing has the anchors for timestamp authorities. */
  constructor(grounds: ChainInputs) {
    this.#grounds = grounds;
    this.#paths = new PathCache(grounds, stampingFault);
  }

  /** The authority's path must have been valid at the token's time. A revocation counts whatever its date. */
  #attest(data: Buffer, signature: Buffer, now: number, signerPathAt?: SignerPathAt): Attested {
    const { listing } = this.#grounds;
    const token = parseToken(data);
    const { time } = token;
    const enclosed = token.certificates.flatMap((one) => tryParse(() => listing.parse(one)) ?? []);
    const authority = checkToken(token, signature, [...enclosed, ...listing.known]);
    if (isAhead(time, now)) throw malformed(`it is dated ${formatTime(time)}, in the future: ${CHECK_THE_CLOCKS}`);
    const { status, reason, fault, chain } = this.#paths
      .of(authority, enclosed, now)
      .judge({ span: { first: time, last: time }, email: undefined });
    if (status === 'good')
      return { time, by: signerPathAt ? underSigner(chain, signerPathAt(time)) : nameCertificate(authority) };
    throw malformed(
      fault === 'no-anchor'
        ? `its authority ${nameCertificate(authority)} is not trusted for timestamps (keysign.timestampRoots)`
        : (reason ?? status),
    );
  }

  /** Null for a signer with no token. Of several that hold, the earliest counts: the signature was there by then. */
  judge(signer: SignerInfo, now: number, signerPathAt?: SignerPathAt): Timestamp | null {
    const tokens = orFault(() => tokensOf(signer));
    const outcomes =
      tokens instanceof KeysignError
        ? [tokens]
        : tokens.length > MAX_TOKENS
          ? [new KeysignError('limit', `there are more than ${MAX_TOKENS} tokens, which is the limit`)]
          : tokens.map((token) => orFault(() => this.#attest(token, signer.signature, now, signerPathAt)));
    if (outcomes.length === 0) return null;
    const [earliest] = outcomes
      .flatMap((one) => (one instanceof KeysignError ? [] : one))
      .sort((a, b) => a.time - b.time);
    const fault = outcomes.find((one) => one instanceof KeysignError);
    const notes = [
      earliest && `the time ${formatTime(earliest.time)} is attested by ${earliest.by}`,
      fault && `a timestamp does not hold, and gives no time: ${fault.message}`,
    ];
    return { time: earliest?.time ?? null, note: notes.filter(Boolean).join('; ') };
  }
}
