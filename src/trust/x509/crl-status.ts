// What the CRLs at hand say of a certificate on a path: RFC 5280 section 6.3.
import { nameCertificate, type X509Certificate } from '../../crypto/x509/certificate.js';
import { ALL_REASONS } from '../../crypto/x509/extensions.js';
import { formatTime, isAhead } from '../../encoding/time.js';
import { type Crl, entryFor, isDeltaOf, isFromItsIssuer, isLater, REASON, reasonsCovered } from './crl.js';

/** A CRL is current if it was issued by `now`, and has not run out before `until`. Usually the two are the same. */
export interface CrlTimes {
  readonly now: number;
  readonly until: number;
}

export interface CrlInquiry extends CrlTimes {
  readonly crls: readonly Crl[];
  /** Whether any available certificate has validly signed the CRL. That is enough for it to revoke a certificate. */
  isSigned(crl: Crl): boolean;
  /**
   * Whether the CRL's signer is trusted under the same anchor. Only then can it show that a certificate is not revoked.
   */
  isAuthoritative(crl: Crl): boolean;
}

export interface CrlRefusal {
  readonly status: 'revoked' | 'untrusted';
  readonly reason: string;
  readonly cause?: 'no-current-crl';
}

/** Why a list cannot be relied on, apart from its having run out; null if it can. */
function soundnessFault(crl: Crl, { now, isAuthoritative }: CrlInquiry): string | null {
  const subject = `the CRL in ${crl.label}`;
  if (crl.hasUnknownDemand) return `${subject} has a critical extension that keysign does not know`;
  if (isAhead(crl.thisUpdate, now))
    return `${subject} is not valid until ${formatTime(crl.thisUpdate)}: check this machine's clock`;
  return isAuthoritative(crl)
    ? null
    : `${subject} is not validly signed by "${crl.issuer.text}", with a certificate that holds under the same anchor`;
}

function isCurrent(crl: Crl, inquiry: CrlInquiry): boolean {
  return inquiry.until <= crl.nextUpdate && soundnessFault(crl, inquiry) === null;
}

/** Why a complete list cannot show that a certificate is still in force; null if it can. */
function completeFault(crl: Crl, inquiry: CrlInquiry): string | null {
  const hasRunOut =
    inquiry.until > crl.nextUpdate && !inquiry.crls.some((delta) => isDeltaOf(delta, crl) && isCurrent(delta, inquiry));
  return hasRunOut
    ? `the CRL in ${crl.label} ran out on ${formatTime(crl.nextUpdate)}: get a new one`
    : soundnessFault(crl, inquiry);
}

/** A hold ends when a later list of the same scope is complete without it, or is a delta that removes it. */
function isLifted(hold: Crl, certificate: X509Certificate, inquiry: CrlInquiry): boolean {
  return inquiry.crls.some((later) => {
    const entry = entryFor(later, certificate);
    const frees = later.deltaOf === null ? !entry : entry?.reason === REASON.removal;
    return frees && isLater(later, hold) && isCurrent(later, inquiry);
  });
}

/**
 * The refusal if any CRL lists the certificate, or null. Such a CRL counts whatever its age or scope, and even if its
 * issuer is not on the path, because the signer chooses which certificates come with a signature.
 */
export function listedRefusal(certificate: X509Certificate, inquiry: CrlInquiry): CrlRefusal | null {
  const listings = inquiry.crls.flatMap((crl) => {
    const entry = entryFor(crl, certificate);
    if (!entry || (entry.reason === REASON.removal && crl.deltaOf !== null)) return [];
    return entry.reason === REASON.hold && isLifted(crl, certificate, inquiry) ? [] : [{ crl, entry }];
  });
  if (!listings[0]) return null;
  const name = nameCertificate(certificate);
  const entry = listings.find(({ crl }) => inquiry.isSigned(crl))?.entry;
  if (!entry) {
    const reason = `the CRL in ${listings[0].crl.label} lists ${name}, and no authority at hand has validly signed it`;
    return { status: 'untrusted', reason };
  }
  const what = entry.reason === REASON.hold ? 'put on hold' : 'revoked';
  return { status: 'revoked', reason: `${name} was ${what} on ${formatTime(entry.time)}` };
}

/**
 * The refusal unless current CRLs cover the certificate for every revocation reason, or null. That is required with
 * `isRequired`, and whenever there is any CRL of its issuer.
 */
export function coverageRefusal(
  certificate: X509Certificate,
  inquiry: CrlInquiry,
  isRequired: boolean,
): CrlRefusal | null {
  const lists = inquiry.crls.filter((crl) => isFromItsIssuer(crl, certificate));
  if (lists.length === 0 && !isRequired) return null;
  let covered = 0;
  let firstFault: string | null = null;
  for (const crl of lists.filter(({ deltaOf }) => deltaOf === null).sort((a, b) => b.thisUpdate - a.thisUpdate)) {
    const reasons = reasonsCovered(crl, certificate) & ~covered;
    if (reasons === 0) continue;
    const fault = completeFault(crl, inquiry);
    if (fault) firstFault ??= fault;
    else covered |= reasons;
  }
  if (covered === ALL_REASONS) return null;
  const [name, issuer] = [nameCertificate(certificate), `"${certificate.issuer.text}"`];
  const gap =
    lists.length === 0
      ? `keysign.requireCrl is set, and there is no CRL of ${issuer} for ${name}`
      : `no complete CRL of ${issuer} covers ${name}${covered ? ' for every reason' : ''}: add the one that it names`;
  return { status: 'untrusted', reason: firstFault ?? gap, cause: 'no-current-crl' };
}
