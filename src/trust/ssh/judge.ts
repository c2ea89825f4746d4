// Whether an SSH signature's key is trusted, by ssh-keygen's rules.

import type { SshCertificate, SshIdentity } from '../../crypto/ssh/identity.js';
import { sshFingerprint } from '../../crypto/ssh/key.js';
import { matchesPattern, matchesPatternList } from '../../encoding/patterns.js';
import { foldCase } from '../../encoding/text.js';
import { formatTime } from '../../encoding/time.js';
import { type Sshsig, startSshsigCheck } from '../../formats/ssh/sshsig.js';
import type { AllowedSigner } from '../store/allowed-signers.js';
import type { Trust } from '../trust.js';
import {
  type Check,
  type Circumstances,
  DOES_NOT_MATCH,
  type Judgement,
  levelShortfall,
  type Status,
  settled,
  wrongIdentity,
} from '../verdict.js';

/** The names that a line gives to a key: its own patterns, or for an authority those of the certificate that fit one. */
function namesOnLine(line: AllowedSigner, { certificate }: SshIdentity): string[] {
  const patterns = line.principals.split(',').filter(Boolean);
  if (!line.certAuthority) return patterns;
  return certificate?.kind === 'user'
    ? patterns.flatMap((pattern) => certificate.principals.filter((name) => matchesPattern(name, pattern)))
    : [];
}

export function lineAllows(line: AllowedSigner, { certificate }: SshIdentity, principal: string): boolean {
  const isCertified = certificate?.kind === 'user' && certificate.principals.includes(principal);
  return matchesPatternList(principal, line.principals) && (!line.certAuthority || isCertified);
}

function lineCovers(line: AllowedSigner, { certificate }: SshIdentity, email: string): boolean {
  const isCertified = certificate?.principals.some((name) => foldCase(name) === foldCase(email)) ?? false;
  return (
    email !== '' &&
    matchesPatternList(foldCase(email), foldCase(line.principals)) &&
    (!line.certAuthority || isCertified)
  );
}

function certificateLapse({ validAfter, validBefore }: SshCertificate, time: number): string | null {
  if (time < validAfter) return `the certificate is not valid until ${formatTime(validAfter)}`;
  return time >= validBefore ? `the certificate expired on ${formatTime(validBefore)}` : null;
}

/** Why the line does not hold at that time; null if it does. */
function lapse(line: AllowedSigner, { certificate }: SshIdentity, time: number): string | null {
  const { where, validAfter, validBefore } = line;
  if (validAfter !== null && time < validAfter)
    return `${where}: key is not yet valid: it counts from ${formatTime(validAfter)}`;
  if (validBefore !== null && time > validBefore)
    return `${where}: key has expired: it counted until ${formatTime(validBefore)}`;
  return line.certAuthority && certificate ? certificateLapse(certificate, time) : null;
}

/** `ssh-keygen -Y find-principals`: the names on the first line that holds at that time, and why those before did not. */
export function findPrincipals(
  trust: Trust,
  identity: SshIdentity,
  time: number,
): { names: string[]; lapses: string[] } {
  const lapses: string[] = [];
  for (const line of trust.linesFor(identity)) {
    const names = namesOnLine(line, identity);
    const reason = lapse(line, identity, time);
    if (reason) lapses.push(reason);
    else if (names.length > 0) return { names, lapses };
  }
  return { names: [], lapses };
}

type Outcome = [status: Status, signer: string | null, reason: string | null];

function judgeLine(line: AllowedSigner, { identity, namespace }: Sshsig, circumstances: Circumstances): Outcome {
  const { principal, email, now, signedAt = now, validAt = signedAt } = circumstances;
  const signer = (principal === undefined ? namesOnLine(line, identity) : [principal]).find((name) =>
    lineAllows(line, identity, name),
  );
  if (signer === undefined) {
    const whom = principal ?? (line.certAuthority ? "any of the certificate's principals" : 'any principal');
    return ['untrusted', null, `${line.where}: the key is not allowed for ${whom}`];
  }
  if (line.namespaces !== null && !matchesPatternList(namespace, line.namespaces)) {
    return ['untrusted', null, `${line.where}: key is not permitted for use in signature namespace "${namespace}"`];
  }
  if (email !== undefined && !lineCovers(line, identity, email))
    return ['wrong-identity', signer, wrongIdentity(signer, email)];
  const reason = lapse(line, identity, signedAt) ?? lapse(line, identity, validAt);
  return [reason ? 'expired' : 'good', email ?? signer, reason];
}

const PRECEDENCE: readonly Status[] = ['good', 'expired', 'wrong-identity', 'untrusted'];

function judgeKey(sshsig: Sshsig, trust: Trust, circumstances: Circumstances): Outcome {
  const outcomes = trust.linesFor(sshsig.identity).map((line) => judgeLine(line, sshsig, circumstances));
  const [best] = PRECEDENCE.flatMap((wanted) => outcomes.filter(([status]) => status === wanted));
  const revokedBy = trust.revocations.ofSsh(sshsig.identity);
  if (revokedBy) return ['revoked', best?.[1] ?? null, `the key is revoked by ${revokedBy}`];
  if (!best)
    return [
      'untrusted',
      null,
      `the ${sshsig.identity.certificate ? "certificate's authority" : 'key'} is not among the trusted signers`,
    ];
  // git tries only the names on the key's first line, and never says good where those are kept out of its namespace.
  if (
    best[0] === 'good' &&
    outcomes.length > 1 &&
    sshsig.namespace === 'git' &&
    circumstances.principal === undefined
  ) {
    const { names } = findPrincipals(trust, sshsig.identity, circumstances.signedAt ?? circumstances.now);
    const asGit = names.map((principal) =>
      judgeKey(sshsig, trust, { ...circumstances, principal, email: undefined, validAt: undefined }),
    );
    if (asGit[0] && !asGit.some(([status]) => status === 'good')) return asGit[0];
  }
  const shortfall = best[0] === 'good' && levelShortfall('fully', circumstances);
  return shortfall ? ['untrusted', best[1], shortfall] : best;
}

export function startSshCheck(sshsig: Sshsig, trust: Trust, circumstances: Circumstances): Check {
  const judgement = ([status, signer, reason]: Outcome): Judgement => {
    const fingerprint = sshFingerprint(sshsig.identity.key);
    return {
      status,
      format: 'ssh',
      signer,
      fingerprint,
      primaryFingerprint: null,
      reason,
      evidence: { format: 'ssh', sshsig },
    };
  };
  if (sshsig.namespace !== circumstances.namespace) {
    return settled(
      judgement([
        'bad',
        null,
        `the signature is for the namespace "${sshsig.namespace.slice(0, 64)}", not "${circumstances.namespace}"`,
      ]),
    );
  }
  if (sshsig.signature.algorithm === 'ssh-rsa')
    return settled(
      judgement([
        'unsupported',
        null,
        'the signature uses RSA with SHA-1 (ssh-rsa), which SSH signatures do not allow',
      ]),
    );
  const check = startSshsigCheck(sshsig);
  return {
    update: check.update,
    finish: () => judgement(check.matches() ? judgeKey(sshsig, trust, circumstances) : ['bad', null, DOES_NOT_MATCH]),
  };
}
