// The rules for a certification path that depend neither on the time nor on revocations: RFC 5280 section 6.1.
import {
  allowsSigning,
  allowsUsage,
  isSelfIssued,
  KEY_USAGE,
  nameCertificate,
  PURPOSE,
  signingPurposes,
  type X509Certificate,
} from '../../crypto/x509/certificate.js';
import { TIME_STAMPING } from '../../formats/x509/timestamp.js';
import type { Listing } from './listing.js';
import { nameConstraintFault } from './name-constraints.js';
import { policyFault } from './policies.js';

/** From the certificate in question up to its anchor. */
export type Chain = readonly X509Certificate[];

function authorityFault(authority: X509Certificate, below: Chain, isAnchor: boolean): string | null {
  const name = nameCertificate(authority);
  if (!authority.isAuthority || (authority.isVersion1 && !isAnchor))
    return `${name} has issued a certificate, and is not a CA`;
  if (!allowsUsage(authority, KEY_USAGE.signCertificates))
    return `the key usage of ${name} does not allow it to issue certificates`;
  // A self-issued certificate, from a key renewal, is exempt from path length and name constraints.
  const counted = below.filter((other, position) => position === 0 || !isSelfIssued(other));
  if (counted.length - 1 > (authority.pathLength ?? Infinity))
    return `the path is longer than the path length of ${name} allows`;
  return counted.map((other) => nameConstraintFault(authority, other)).find(Boolean) ?? null;
}

/** Why the path is invalid, whatever its purpose; null if it is valid. */
export function pathFault(chain: Chain): string | null {
  for (const [index, certificate] of chain.entries()) {
    if (certificate.hasUnknownDemand)
      return `${nameCertificate(certificate)} has a critical extension that keysign does not know`;
    const fault = index > 0 && authorityFault(certificate, chain.slice(0, index), index === chain.length - 1);
    if (fault) return fault;
  }
  return policyFault(chain);
}

/** Why a path is not fit for some purpose; null if it is. */
export type PurposeRule = (chain: Chain, listing: Listing) => string | null;

/** Why the path does not let its first certificate attest times; null if it does. */
export function stampingFault(chain: Chain, listing: Listing): string | null {
  for (const certificate of chain) {
    const name = nameCertificate(certificate);
    if (certificate.purposes?.some((purpose) => purpose === TIME_STAMPING || purpose === PURPOSE.any) === false)
      return `the extended key usage of ${name} allows no timestamps`;
    if (!listing.mayStamp(certificate)) return `the trust settings of ${name} allow no timestamps`;
  }
  // An authority that is listed only for some addresses may not attest times, whatever address its server has.
  return listing.vouchesUntil(chain, null) === null ? 'its anchor is listed only for certain addresses' : null;
}

/** Why the path does not let its first certificate sign data; null if it does. */
export function purposeFault(chain: Chain, listing: Listing): string | null {
  const limits: Pick<X509Certificate, 'purposes'>[] = [];
  const leavesNone = (purposes: X509Certificate['purposes']): boolean => {
    limits.push({ purposes });
    return signingPurposes(limits).length === 0;
  };
  for (const [index, certificate] of chain.entries()) {
    const fault = (what: string, purposes: string): string =>
      `the ${what} of ${nameCertificate(certificate)} ${purposes}`;
    if (index === 0 && !allowsSigning(certificate)) return fault('key usage', 'does not allow signatures');
    if (leavesNone(certificate.purposes))
      return fault('extended key usage', 'allows no signing of email, code or documents');
    if (leavesNone(listing.purposesOf(certificate)))
      return fault('trust settings', 'allow no signing of email, code or documents');
  }
  return null;
}
