// Whether an OpenPGP signature's key is trusted and was valid.

import { KEY_FLAG } from '../../crypto/openpgp/certificate.js';
import { emailOf } from '../../crypto/openpgp/names.js';
import {
  HASH_IDS,
  namesIssuer,
  type SignaturePacket,
  unknownCriticalSubpacket,
} from '../../crypto/openpgp/signature.js';
import { foldCase } from '../../encoding/text.js';
import { formatTime } from '../../encoding/time.js';
import { isUnreadable, unsupported } from '../../errors.js';
import { startDetachedCheck } from '../../formats/openpgp/detached.js';
import type { Trust } from '../trust.js';
import {
  type Check,
  type Circumstances,
  DOES_NOT_MATCH,
  type Judgement,
  levelShortfall,
  type OpenPgpEvidence,
  type OpenPgpFault,
  type Status,
  settled,
  wrongIdentity,
} from '../verdict.js';

type Candidate = NonNullable<OpenPgpEvidence['signedBy']>;
type Outcome = [status: Status, reason: string | null, fault?: OpenPgpFault];

function hasAddress({ userIds }: Candidate['certificate'], email: string): boolean {
  return email !== '' && userIds.some((userId) => foldCase(emailOf(userId) ?? '') === foldCase(email));
}

/** For a signature that matches the data. */
function judgeKey(
  packet: SignaturePacket,
  { certificate, key, level }: Candidate,
  trust: Trust,
  circumstances: Circumstances,
): Outcome {
  const { now, validAt = packet.created } = circumstances;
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
  if (key.created > Math.min(packet.created, now, validAt)) {
    return ['expired', `the key did not exist yet: it is dated ${formatTime(key.created)}`, 'older-than-key'];
  }

  // gpg reports expiry ahead of revocation, and newer git counts an expired key as a success. Revocation comes first here.
  const revokedBy = trust.revocations.ofOpenPgp(key) ?? trust.revocations.ofOpenPgp(certificate.primary);
  if (revokedBy) return ['revoked', `the key is revoked by ${revokedBy}`];
  if (key.revoked !== null) return ['revoked', `the key was revoked on ${formatTime(key.revoked)}`];
  if (packet.expires !== null && packet.expires <= now)
    return ['expired', `the signature expired on ${formatTime(packet.expires)}`, 'signature-expired'];
  const retired = trust.retirementOf(certificate.primary.fingerprint);
  if (retired !== null && Math.max(packet.created, validAt) > retired)
    return ['expired', `the key was retired on ${formatTime(retired)}`, 'retired'];
  const expiredBy = (time: number): string | null =>
    key.expires !== null && key.expires <= time ? formatTime(key.expires) : null;
  const expiry = expiredBy(Math.max(packet.created, validAt));
  if (expiry) return ['expired', `the key expired on ${expiry}`];

  const shortfall = levelShortfall(level, circumstances);
  if (shortfall) return ['untrusted', shortfall];
  const { email } = circumstances;
  if (email !== undefined && !hasAddress(certificate, email))
    return ['wrong-identity', wrongIdentity(emailOf(certificate.userIds[0] ?? '') ?? key.keyId, email)];
  const since = expiredBy(now);
  return ['good', since && `the key has expired since, on ${since}`];
}

function toJudgement(packet: SignaturePacket, signedBy: Candidate | null, [status, reason, fault]: Outcome): Judgement {
  const isNamed = signedBy && !['bad', 'malformed', 'unsupported'].includes(status);
  return {
    status,
    format: 'openpgp',
    // A key's owner can add any user id, so the one that is shown is one that is vouched for.
    signer: isNamed
      ? (signedBy.certificate.userIds.find((userId) => signedBy.levelOf(userId) === signedBy.level) ?? null)
      : null,
    fingerprint: signedBy?.key.fingerprint ?? packet.issuerFingerprint ?? packet.issuerKeyId,
    primaryFingerprint: signedBy?.certificate.primary.fingerprint ?? null,
    reason,
    evidence: { format: 'openpgp', packet, signedBy, fault },
  };
}

function startCandidate(
  packet: SignaturePacket,
  candidate: Candidate,
  trust: Trust,
  circumstances: Circumstances,
): Check {
  try {
    const hash = HASH_IDS.get(packet.hashId) ?? '';
    if (trust.weakHashes.includes(hash))
      throw unsupported(`the signature uses ${hash}, which weak-digest in gpg.conf turns off`);
    const check = startDetachedCheck(packet, candidate.key);
    return {
      update: check.update,
      finish: () =>
        toJudgement(
          packet,
          candidate,
          check.matches() ? judgeKey(packet, candidate, trust, circumstances) : ['bad', DOES_NOT_MATCH],
        ),
    };
  } catch (error) {
    if (!isUnreadable(error)) throw error;
    return settled(
      toJudgement(packet, candidate, [error.code === 'unsupported' ? 'unsupported' : 'malformed', error.message]),
    );
  }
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

export function startOpenPgpCheck(packet: SignaturePacket, trust: Trust, circumstances: Circumstances): Check {
  const checks = trust.keyring.byKeyId(packet.issuerKeyId ?? '').flatMap((certificate) =>
    certificate.keys
      .filter((key) => namesIssuer(packet, key))
      .map((key) =>
        startCandidate(
          packet,
          {
            certificate,
            key,
            level: trust.levelOf(certificate),
            levelOf: (userId) => trust.levelOf(certificate, userId),
          },
          trust,
          circumstances,
        ),
      ),
  );
  return {
    update(chunk) {
      for (const check of checks) check.update(chunk);
    },
    finish() {
      const [best] = checks
        .map((check) => check.finish())
        .sort((a, b) => PRECEDENCE.indexOf(a.status) - PRECEDENCE.indexOf(b.status));
      const reason = packet.issuerKeyId
        ? `no valid certificate for key ${packet.issuerKeyId} is at hand`
        : 'the signature does not say which key made it';
      return best ?? toJudgement(packet, null, ['unknown-key', reason]);
    },
  };
}
