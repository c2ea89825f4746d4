// Whether the timestamp tokens in a signature give its time.
import { keyHandle, nameCertificate, type X509Certificate } from '../../crypto/x509/certificate.js';
import { formatTime, isAhead } from '../../encoding/time.js';
import { KeysignError, malformed, orError, tryParse } from '../../errors.js';
import type { SignerInfo } from '../../formats/x509/cms.js';
import { checkToken, parseToken, tokensOf } from '../../formats/x509/timestamp.js';
import { CHECK_THE_CLOCKS } from '../verdict.js';
import { type ChainInputs, PathCache } from './chain.js';
import { type Chain, stampingFault } from './path-rules.js';

const MAX_TOKENS = 4;

export interface Timestamp {
  /** The attested time. Null when no token is valid. */
  readonly time: number | null;
  /** For the verdict: who attests the time, and why a token does not hold. */
  readonly note: string;
}

interface Attested {
  readonly time: number;
  /** The name of the timestamp authority, for the verdict. */
  readonly by: string;
}

/**
 * Gives the path of the signer's certificate at a time. It is passed only when keysign.timestampRoots is not set, so
 * that the listed signers serve as the roots: see `underSigner`.
 */
export type SignerPathAt = (time: number) => Chain;

/**
 * Whether the chain has this certificate's key or its subject. An authority keeps its subject when it renews its key.
 */
function isOn(chain: Chain, certificate: X509Certificate): boolean {
  return chain.some((one) => keyHandle(one) === keyHandle(certificate) || one.subject.id === certificate.subject.id);
}

/**
 * Names a timestamp authority that is trusted only through a listed signer. That signer could have issued it under any
 * name, so both are named. Throws if the two paths share a certificate: nobody may attest the time of signatures that
 * they vouch for themselves.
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

export class TimestampJudge {
  readonly #inputs: ChainInputs;
  readonly #paths: PathCache;

  /** `inputs.listing` must hold the anchors for timestamp authorities. */
  constructor(inputs: ChainInputs) {
    this.#inputs = inputs;
    this.#paths = new PathCache(inputs, stampingFault);
  }

  /** The authority's path must have been valid at the token's time. A revocation counts whatever its date. */
  #attest(data: Buffer, signature: Buffer, now: number, signerPathAt?: SignerPathAt): Attested {
    const { listing } = this.#inputs;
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

  /** Null for a signer with no token. Of several valid ones the earliest counts, as the signature existed by then. */
  judge(signer: SignerInfo, now: number, signerPathAt?: SignerPathAt): Timestamp | null {
    const tokens = orError(() => tokensOf(signer));
    const outcomes =
      tokens instanceof KeysignError
        ? [tokens]
        : tokens.length > MAX_TOKENS
          ? [new KeysignError('limit', `there are more than ${MAX_TOKENS} tokens, which is the limit`)]
          : tokens.map((token) => orError(() => this.#attest(token, signer.signature, now, signerPathAt)));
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
