// The types that all formats' judges share: verdicts, the circumstances of a check, and helpers that build verdicts.
import type { CertifiedKey, OpenPgpCertificate } from '../crypto/openpgp/certificate.js';
import type { SignaturePacket } from '../crypto/openpgp/signature.js';
import { TRUST_LEVELS, type TrustLevel } from '../crypto/openpgp/validity.js';
import type { PublicKey } from '../crypto/public-key.js';
import type { VerifiedFormat } from '../crypto/signer.js';
import type { X509Certificate } from '../crypto/x509/certificate.js';
import { formatTime, isAhead } from '../encoding/time.js';
import { isUnreadable } from '../errors.js';
import type { Sshsig } from '../formats/ssh/sshsig.js';
import type { SignerInfo } from '../formats/x509/cms.js';
import type { Sink } from '../host/payload.js';
import type { Ahead, Match } from './match.js';

export type Status =
  | 'good'
  | 'unsigned'
  | 'bad'
  | 'malformed'
  | 'unsupported'
  | 'unknown-key'
  | 'untrusted'
  | 'expired'
  | 'revoked'
  | 'wrong-identity'
  | 'unlogged'
  | 'not-allowed';

/** What a Sigstore signature says beyond its signer. It is to be relied on only if the verdict is good. */
export interface SigstoreFacts {
  /** These two are null for a plain key. */
  readonly identity: string | null;
  readonly issuer: string | null;
  /** The kind of claim that an attestation makes. */
  readonly predicateType: string | null;
  /** For a CI job: the repository that it ran for, and the workflow that signed. */
  readonly repository: string | null;
  readonly workflow: string | null;
}

/** The answer about one signature. Only `good` means yes. A field that does not apply is null. */
export interface Verdict {
  readonly status: Status;
  readonly format: VerifiedFormat | null;
  /** The SSH principal, the OpenPGP user id or the certificate's email. Null when the signature is bad, or nothing vouches for a name. */
  readonly signer: string | null;
  /** The fingerprint of the key that signed, or of the one that the signature names, or a keyless identity. */
  readonly fingerprint: string | null;
  /** The OpenPGP primary key's fingerprint, which stays the same when the signing subkey changes. */
  readonly primaryFingerprint: string | null;
  readonly reason: string | null;
  /** Only for a signature that was judged as Sigstore's. */
  readonly sigstore?: SigstoreFacts;
}

export { TRUST_LEVELS, type TrustLevel };

export interface SshDetails {
  readonly format: 'ssh';
  readonly sshsig: Sshsig;
}

export type OpenPgpFault =
  'unknown-critical' | 'older-than-key' | 'not-for-signing' | 'not-cross-certified' | 'signature-expired' | 'retired';

export interface OpenPgpDetails {
  readonly format: 'openpgp';
  readonly packet: SignaturePacket;
  /** Null when the key is not at hand. */
  readonly signedBy: {
    readonly certificate: OpenPgpCertificate;
    readonly key: CertifiedKey;
    readonly level: TrustLevel;
    /** The certificate's user ids, with one that is vouched for first. */
    readonly userIds: readonly string[];
    levelOf(userId: string): TrustLevel;
  } | null;
  /** A finer reason than `status`, where gpg has a status line of its own for it. */
  readonly fault?: OpenPgpFault;
}

export interface X509Details {
  readonly format: 'x509';
  readonly certificate: X509Certificate;
  /** From the signer's certificate up, as far as it was found. */
  readonly chain: readonly X509Certificate[];
  readonly signerInfo: SignerInfo;
  /** What a timestamp attests, or else what the signer claims. */
  readonly time: number | null;
  /** Whether `time` comes from a timestamp. */
  readonly isTimeAttested: boolean;
  /** Who attests the time, or why a token was rejected. The verdict's `reason` includes this text. */
  readonly timestampNote?: string | undefined;
  readonly fault?: 'no-anchor' | 'retired' | undefined;
}

export interface BundleDetails {
  readonly format: 'sigstore';
  readonly key: PublicKey;
  /** Null for a plain key. */
  readonly certificate: X509Certificate | null;
}

/** The reasons that code acts on. `reason` is for people, and may be reworded. */
export type Cause =
  | 'mismatch'
  | 'not-listed'
  | 'identity-not-listed'
  | 'beyond-root'
  | 'unlogged'
  | 'nobody-vouches'
  | 'md5'
  | 'no-current-crl'
  | 'revoked-later'
  | 'revoked-by-settings'
  | 'unsealed'
  | 'unapproved';

/** A verdict with the keys and certificates behind it, which the dialects need for their output. */
export interface FullVerdict extends Verdict {
  readonly details: SshDetails | OpenPgpDetails | X509Details | BundleDetails | null;
  readonly cause?: Cause | undefined;
  /**
   * Why keysign.requireAttestation or requireTouch rejects the key. Also set with `untrusted` and `expired`, because
   * git may accept gpg's report of those.
   */
  readonly unattested?: string;
  /** The commit is refused because of a change to the policy. Only a maintainer's signature helps, and no exception. */
  readonly isOfPolicy?: boolean;
}

/** One signature on its way to a verdict: feed it the payload, then finish it. */
export interface Check extends Sink {
  finish(): FullVerdict;
}

/** Everything that a verdict depends on beyond the signature, its payload and the trust. */
export interface Circumstances {
  readonly now: number;
  /** The SSH namespace that the signature must be for. */
  readonly namespace: string;
  /** The signing time for a signature that has none of its own, as in SSH: the commit's date, say. Default: now. */
  readonly signedAt?: number | undefined;
  /** A further time at which the key must be valid. */
  readonly validAt?: number | undefined;
  /**
   * The verdict must not change as time goes by. A CRL, or a signature that has an end of its own, need last only as long
   * as the key must be valid, and not until now. The key must be valid at `signedAt` even if that is yet to come, but
   * need not be so before the signature's own time, as after a rebase that keeps a commit's date.
   */
  readonly asOfThen?: boolean | undefined;
  /** The question is whom the files list, so no CRL need be current. One that revokes still counts. */
  readonly waivesCrls?: boolean | undefined;
  /** The one SSH principal that may have signed. */
  readonly principal?: string | undefined;
  /** The address that the signer must have: the committer's or the tagger's. */
  readonly email?: string | undefined;
  readonly minimumLevel?: TrustLevel | undefined;
  /**
   * `signedAt` is a time that the caller asks about, as in `ssh-keygen -Overify-time`. No clock skew is allowed for.
   */
  readonly exactTime?: boolean;
  /** No keyless identity counts, because whether one does depends on the trusted root that a machine has. */
  readonly keysOnly?: boolean | undefined;
  /** The result of `matchAhead` for this very signature and payload. */
  readonly match?: Match | undefined;
}

/** A signature whose judge has loaded all that it needs. It gives one check for each signer. */
export type Prepared = (circumstances: Circumstances) => Check[];

/** What each format implements, to judge its signatures by the trust files. */
export interface FormatJudge<Signature> {
  /** Loads whatever is needed to judge this signature, so that the checks themselves can be synchronous. */
  prepare(signature: Signature): Promise<Prepared>;
  /** Queues the signature's check for the thread pool, with its likely key. Null if no key can be picked yet. */
  matchAhead(signature: Signature, ahead: Ahead): Match | null;
  /** Whether anybody at all could make a good signature at that time. */
  hasSignerAt(time: number): boolean;
}

/** The first and the last moment at which a key must be valid. */
export interface TimeSpan {
  readonly first: number;
  readonly last: number;
}

/**
 * The span over which the key must be valid: it covers the claimed signing time and `validAt`. It starts no later than
 * now, so that a signer cannot use a key that is not valid yet by claiming a future date.
 */
export function spanOf(claimed: number, { now, validAt, exactTime, asOfThen, signedAt = 0 }: Circumstances): TimeSpan {
  const isAsked = exactTime || claimed === validAt;
  return {
    first: Math.min(claimed, asOfThen ? claimed : (validAt ?? claimed), isAsked ? claimed : now),
    last: Math.max(claimed, validAt ?? claimed, asOfThen ? signedAt : 0),
  };
}

export const CHECK_THE_CLOCKS = "check the signer's clock, and this machine's";

/** A remark for a signing time that is further in the future than clock skew explains; else null. */
export function futureNote(claimed: number, { now, validAt, exactTime }: Circumstances): string | null {
  return isAhead(claimed, now) && !exactTime && claimed !== validAt
    ? `the signature is dated ${formatTime(claimed)}, in the future: ${CHECK_THE_CLOCKS}`
    : null;
}

/** A verdict that involves no key. */
export function bareVerdict(status: Status, format: VerifiedFormat | null, reason: string | null): FullVerdict {
  return { status, format, signer: null, fingerprint: null, primaryFingerprint: null, reason, details: null };
}

/** A check whose outcome no payload can change. */
export function settled(verdict: FullVerdict): Check {
  return { update() {}, finish: () => verdict };
}

export function toVerdict({
  status,
  format,
  signer,
  fingerprint,
  primaryFingerprint,
  reason,
  sigstore,
}: Verdict): Verdict {
  return { status, format, signer, fingerprint, primaryFingerprint, reason, ...(sigstore && { sigstore }) };
}

function rank(level: TrustLevel): number {
  return TRUST_LEVELS.indexOf(level);
}

export function isVouchedFor(level: TrustLevel): boolean {
  return rank(level) >= rank('marginal');
}

/** Why a key at this level is not trusted enough; null if it is. */
export function levelShortfall(level: TrustLevel, { minimumLevel = 'undefined' }: Circumstances): string | null {
  if (!isVouchedFor(level)) return 'nothing vouches for the key';
  return rank(level) < rank(minimumLevel)
    ? `the key's trust level is ${level}, and gpg.minTrustLevel is ${minimumLevel}`
    : null;
}

export const DOES_NOT_MATCH = 'the signature does not match the data';

export function wrongIdentity(signer: string, email: string): string {
  return `signed by ${signer}, committed by ${email || 'nobody with an address'}`;
}

/** The verdict for a parser's error. Any other error is rethrown. */
export function unreadable(error: unknown, format: VerifiedFormat | null): FullVerdict {
  if (!isUnreadable(error)) throw error;
  const verdict = bareVerdict(error.code === 'unsupported' ? 'unsupported' : 'malformed', format, error.message);
  return error.cause === 'md5' ? { ...verdict, cause: 'md5' } : verdict;
}
