// What the allowed_signers lines that list a key allow it, by ssh-keygen's rules.
import type { SshCertificate, SshIdentity } from '../../crypto/ssh/identity.js';
import { matchesPattern, matchesPatternList } from '../../encoding/patterns.js';
import { foldCase } from '../../encoding/text.js';
import { CLOCK_SKEW, formatTime } from '../../encoding/time.js';
import type { AllowedSigner } from '../store/allowed-signers.js';
import {
  type Cause,
  CHECK_THE_CLOCKS,
  type Circumstances,
  futureNote,
  type Status,
  spanOf,
  type TimeSpan,
  wrongIdentity,
} from '../verdict.js';

/** All that a line asks of a signer whom it lists. */
type Holder = Pick<SshIdentity, 'certificate'>;

/**
 * The names that a line gives a key: its patterns or, on an authority's line, the certificate's matching principals.
 */
export function namesOnLine(line: AllowedSigner, { certificate }: Holder): string[] {
  const patterns = line.principals.split(',').filter(Boolean);
  if (!line.certAuthority) return patterns;
  return certificate?.kind === 'user'
    ? patterns.flatMap((pattern) => certificate.principals.filter((name) => matchesPattern(name, pattern)))
    : [];
}

function lineAllows(line: AllowedSigner, { certificate }: Holder, principal: string): boolean {
  const isCertified = certificate?.kind === 'user' && certificate.principals.includes(principal);
  // Unlike in ssh-keygen, `!ci@example.com` also excludes CI@example.com.
  const isLeftOut =
    line.principals.includes('!') && !matchesPatternList(foldCase(principal), `*,${foldCase(line.principals)}`);
  return matchesPatternList(principal, line.principals) && !isLeftOut && (!line.certAuthority || isCertified);
}

function lineCovers(line: AllowedSigner, { certificate }: Holder, email: string): boolean {
  const isCertified = certificate?.principals.some((name) => foldCase(name) === foldCase(email)) ?? false;
  return (
    email !== '' &&
    matchesPatternList(foldCase(email), foldCase(line.principals)) &&
    (!line.certAuthority || isCertified)
  );
}

function certificateLapse({ validAfter, validBefore }: SshCertificate, span: TimeSpan, skew: number): string | null {
  if (span.first + skew < validAfter)
    return `the certificate is not valid until ${formatTime(validAfter)}${skew ? `: ${CHECK_THE_CLOCKS}` : ''}`;
  return span.last >= validBefore ? `the certificate expired on ${formatTime(validBefore)}` : null;
}

/**
 * Why the line is not valid over that span; null if it is. `skew` allows for the clock of the certificate's authority.
 */
export function lapse(line: AllowedSigner, { certificate }: Holder, span: TimeSpan, skew: number): string | null {
  const { where, validAfter, validBefore } = line;
  if (validAfter !== null && span.first < validAfter)
    return `${where}: key is not yet valid: it counts from ${formatTime(validAfter)}`;
  if (validBefore !== null && span.last > validBefore)
    return `${where}: key has expired: it counted until ${formatTime(validBefore)}`;
  return line.certAuthority && certificate ? certificateLapse(certificate, span, skew) : null;
}

export type LineResult = [status: Status, signer: string | null, reason: string | null, cause?: Cause | undefined];

function judgeLine(line: AllowedSigner, identity: Holder, namespace: string, circumstances: Circumstances): LineResult {
  const { principal, email, now, signedAt = now, exactTime } = circumstances;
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
  const reason = lapse(line, identity, spanOf(signedAt, circumstances), exactTime ? 0 : CLOCK_SKEW);
  return [reason ? 'expired' : 'good', email ?? signer, reason ?? futureNote(signedAt, circumstances)];
}

const PRECEDENCE: readonly Status[] = ['good', 'expired', 'wrong-identity', 'untrusted'];

/** The most favourable result of these lines. Null if there is no line. */
export function bestLine(
  lines: readonly AllowedSigner[],
  identity: Holder,
  namespace: string,
  circumstances: Circumstances,
): LineResult | null {
  const outcomes = lines.map((line) => judgeLine(line, identity, namespace, circumstances));
  return PRECEDENCE.flatMap((wanted) => outcomes.filter(([status]) => status === wanted))[0] ?? null;
}
