// Whether an OpenPGP signature's key is trusted and was valid.

import { type CertifiedKey, KEY_FLAG, type OpenPgpCertificate } from '../../crypto/openpgp/certificate.js';
import { algorithmRefusal } from '../../crypto/openpgp/key.js';
import { describeUnusable, isUsable } from '../../crypto/openpgp/keyring.js';
import { addressOf, emailOf } from '../../crypto/openpgp/names.js';
import { signingFault } from '../../crypto/openpgp/selection.js';
import {
  HASH_IDS,
  namesIssuer,
  type SignaturePacket,
  unknownCriticalSubpacket,
} from '../../crypto/openpgp/signature.js';
import { foldCase } from '../../encoding/text.js';
import { formatTime, isAhead } from '../../encoding/time.js';
import { isUnreadable, unsupported } from '../../errors.js';
import { startDetachedCheck } from '../../formats/openpgp/detached.js';
import { type Ahead, knownCheck, type Match, matchAhead } from '../match.js';
import type { TrustStore } from '../store/store.js';
import {
  type Cause,
  CHECK_THE_CLOCKS,
  type Check,
  type Circumstances,
  DOES_NOT_MATCH,
  type FormatJudge,
  type FullVerdict,
  futureNote,
  isVouchedFor,
  levelShortfall,
  type OpenPgpDetails,
  type OpenPgpFault,
  type Prepared,
  type Status,
  settled,
  spanOf,
  wrongIdentity,
} from '../verdict.js';
import { OpenPgpCertificates, type Personal } from './certificates.js';

/** A key that may have made the signature, with its certificate. Several certificates can hold the same key. */
type Candidate = NonNullable<OpenPgpDetails['signedBy']>;
type KeyResult = [status: Status, reason: string | null, fault?: OpenPgpFault, cause?: Cause];

/** The last second at which a user id's address counts. */
function endOfUserId(
  { retirements }: TrustStore,
  { primary, userIdExpiries }: OpenPgpCertificate,
  userId: string,
): number {
  const address = addressOf(userId);
  const ends = userIdExpiries.flatMap((one) => (one.userId === userId ? one.expires - 1 : []));
  return Math.min(address ? retirements.endOf([primary.fingerprint], address) : Infinity, ...ends);
}

/** Why the certificate does not stand for the address that is asked for, or for any at all; null if it does. */
function nameFault(
  { certificate, key, userIds, levelOf }: Candidate,
  store: TrustStore,
  last: number,
  email: string | undefined,
): KeyResult | null {
  const vouched = userIds.filter((userId) => isVouchedFor(levelOf(userId)));
  const meant = email === undefined ? vouched : vouched.filter((userId) => addressOf(userId) === foldCase(email));
  if (email !== undefined && meant.length === 0)
    return ['wrong-identity', wrongIdentity(emailOf(userIds[0] ?? '') ?? key.keyId, email)];
  const end = Math.max(...meant.map((userId) => endOfUserId(store, certificate, userId)));
  return meant.length > 0 && last > end
    ? ['expired', `the key was retired for ${emailOf(meant[0] ?? '')} on ${formatTime(end)}`, 'retired']
    : null;
}

/** Judges the key and its certificate, once the signature is known to match the data. */
function judgeKey(
  packet: SignaturePacket,
  candidate: Candidate,
  store: TrustStore,
  circumstances: Circumstances,
): KeyResult {
  const { certificate, key, level } = candidate;
  const { now, email, asOfThen } = circumstances;
  const { first, last } = spanOf(packet.created, circumstances);
  const critical = unknownCriticalSubpacket(packet);
  if (critical)
    return [
      'unsupported',
      `the signature has a critical subpacket (${critical.type}) that keysign does not know`,
      'unknown-critical',
    ];
  if (!(key.flags & KEY_FLAG.sign)) return ['untrusted', 'the key is not marked for signing', 'not-for-signing'];
  if (!key.crossCertified)
    return ['untrusted', "the subkey has no back-signature, so it may be someone else's", 'not-cross-certified'];
  if (isAhead(key.created, Math.min(first, now))) {
    const reason = `the key did not exist yet: it is dated ${formatTime(key.created)}; ${CHECK_THE_CLOCKS}`;
    return ['expired', reason, 'older-than-key'];
  }

  // gpg reports expiry ahead of revocation, and newer git counts an expired key as a success. Revocation comes first here.
  const revokedBy = store.revocations.ofOpenPgp(key) ?? store.revocations.ofOpenPgp(certificate.primary);
  if (revokedBy) return ['revoked', `the key is revoked by ${revokedBy}`];
  if (key.revoked !== null) return ['revoked', `the key was revoked on ${formatTime(key.revoked)}`];
  if (packet.expires !== null && packet.expires <= (asOfThen ? last : now))
    return ['expired', `the signature expired on ${formatTime(packet.expires)}`, 'signature-expired'];
  const retired = store.retirements.endOf([certificate.primary.fingerprint, key.fingerprint]);
  if (last > retired) return ['expired', `the key was retired on ${formatTime(retired)}`, 'retired'];
  const expiredBy = (time: number): string | null =>
    key.expires !== null && key.expires <= time ? formatTime(key.expires) : null;
  const expiry = expiredBy(last);
  if (expiry) return ['expired', `the key expired on ${expiry}`];

  const shortfall = levelShortfall(level, circumstances);
  if (shortfall) return ['untrusted', shortfall, undefined, isVouchedFor(level) ? undefined : 'nobody-vouches'];
  const since = expiredBy(now);
  const note = futureNote(packet.created, circumstances) ?? (since && `the key has expired since, on ${since}`);
  return nameFault(candidate, store, last, email) ?? ['good', note];
}

function toFullVerdict(
  packet: SignaturePacket,
  signedBy: Candidate | null,
  [status, reason, fault, cause]: KeyResult,
): FullVerdict {
  const isNamed = signedBy && !['bad', 'malformed', 'unsupported'].includes(status);
  return {
    status,
    format: 'openpgp',
    // A key's owner can add any user id, so the one that is shown is one that is vouched for.
    signer: isNamed ? (signedBy.userIds.find((userId) => signedBy.levelOf(userId) === signedBy.level) ?? null) : null,
    fingerprint: signedBy?.key.fingerprint ?? packet.issuerFingerprint ?? packet.issuerKeyId,
    primaryFingerprint: signedBy?.certificate.primary.fingerprint ?? null,
    reason,
    cause,
    details: { format: 'openpgp', packet, signedBy, fault },
  };
}

/** Where several certificates hold the key, a revocation in any of them counts. */
const PRECEDENCE: readonly Status[] = [
  'revoked',
  'good',
  'expired',
  'wrong-identity',
  'untrusted',
  'bad',
  'unsupported',
  'malformed',
];

export class OpenPgpJudge implements FormatJudge<SignaturePacket> {
  readonly certificates: OpenPgpCertificates;
  readonly #store: TrustStore;
  /** The fingerprints of the certificates that signatures have named so far. */
  readonly #met = new Set<string>();

  constructor(store: TrustStore, personal: Personal | null) {
    this.#store = store;
    this.certificates = new OpenPgpCertificates(store, personal);
  }

  /**
   * The faults in the listed certificates that signatures have named so far. The other certificates are not checked.
   */
  get warnings(): string[] {
    return [...this.#met].flatMap((fingerprint) => this.#store.warningsAbout(fingerprint));
  }

  async prepare(packet: SignaturePacket): Promise<Prepared> {
    await this.certificates.consult(packet.issuerKeyId);
    return (circumstances) => [this.#startCheck(packet, circumstances)];
  }

  matchAhead(packet: SignaturePacket, ahead: Ahead): Match | null {
    const holders = packet.issuerKeyId ? this.certificates.holding(packet.issuerKeyId) : [];
    const key = holders.find(isUsable)?.keys.find((one) => namesIssuer(packet, one));
    return key?.publicKey
      ? matchAhead(key.publicKey, ahead, (checker) => startDetachedCheck(packet, key, checker))
      : null;
  }

  hasSignerAt(time: number): boolean {
    const { keyring, retirements, revocations } = this.#store;
    const isInForce = (key: CertifiedKey): boolean =>
      time < retirements.endOf([key.fingerprint]) && !revocations.ofOpenPgp(key);
    return keyring.hasUsable(
      (certificate) =>
        isInForce(certificate.primary) &&
        certificate.keys.some((key) => isInForce(key) && !signingFault({ certificate, key }, time)),
    );
  }

  #candidate(certificate: OpenPgpCertificate, key: CertifiedKey, time: number): Candidate {
    const { certificates } = this;
    const levelOf = (userId: string): ReturnType<Candidate['levelOf']> => certificates.levelOf(certificate, userId);
    const level = certificates.levelOf(certificate);
    // gpg shows the primary user id, valid or not, and the key's owner chooses that. For a listed key, put first the
    // user ids that have the best trust level and are not retired.
    const rank = (userId: string): number =>
      Number(levelOf(userId) !== level) + 2 * Number(time > endOfUserId(this.#store, certificate, userId));
    const mayChoose = certificate.userIds.length < 2 || !certificates.isListed(certificate);
    const userIds = mayChoose ? certificate.userIds : certificate.userIds.toSorted((a, b) => rank(a) - rank(b));
    return { certificate, key, level, levelOf, userIds };
  }

  #startCandidate(packet: SignaturePacket, candidate: Candidate, circumstances: Circumstances): Check {
    try {
      const hash = HASH_IDS.get(packet.hashId) ?? '';
      if (this.certificates.weakHashes.includes(hash))
        throw unsupported(`the signature uses ${hash}, which gpg's weak-digest turns off`);
      const known = knownCheck(circumstances.match, candidate.key.publicKey);
      // Even with a known result the check is started, because that rejects a signature that does not fit the key
      // packet.
      const checker = known ? { createVerifier: () => known } : undefined;
      const { update, matches } = startDetachedCheck(packet, candidate.key, checker);
      const finish = (): FullVerdict =>
        matches()
          ? toFullVerdict(packet, candidate, judgeKey(packet, candidate, this.#store, circumstances))
          : { ...toFullVerdict(packet, candidate, ['bad', DOES_NOT_MATCH]), cause: 'mismatch' };
      return { update, finish };
    } catch (error) {
      if (!isUnreadable(error)) throw error;
      return settled(
        toFullVerdict(packet, candidate, [error.code === 'unsupported' ? 'unsupported' : 'malformed', error.message]),
      );
    }
  }

  #startCheck(packet: SignaturePacket, circumstances: Circumstances): Check {
    const { issuerKeyId } = packet;
    if (!issuerKeyId)
      return settled(toFullVerdict(packet, null, ['unknown-key', 'the signature does not say which key made it']));
    const holders = this.certificates.holding(issuerKeyId);
    for (const { raw } of holders) this.#met.add(raw.primary.value.fingerprint);
    const { last } = spanOf(packet.created, circumstances);
    const checks: Check[] = [];
    for (const certificate of holders.filter(isUsable))
      for (const key of certificate.keys)
        if (namesIssuer(packet, key))
          checks.push(this.#startCandidate(packet, this.#candidate(certificate, key, last), circumstances));
    if (checks.length === 1 && checks[0]) return checks[0];
    return {
      update(chunk) {
        for (const check of checks) check.update(chunk);
      },
      finish() {
        const [best] = checks
          .map((check) => check.finish())
          .sort((a, b) => PRECEDENCE.indexOf(a.status) - PRECEDENCE.indexOf(b.status));
        if (best) return best;
        const refusal = algorithmRefusal(packet.algorithm);
        if (refusal) return toFullVerdict(packet, null, [holders.length > 0 ? 'unsupported' : 'unknown-key', refusal]);
        const [unusable] = holders.flatMap((holder) => (isUsable(holder) ? [] : [describeUnusable(holder)]));
        const reason = unusable ?? `no valid certificate for key ${issuerKeyId} is at hand`;
        return toFullVerdict(packet, null, ['unknown-key', reason]);
      },
    };
  }
}
