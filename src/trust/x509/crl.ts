// Certificate revocation lists: RFC 5280 section 5. None is ever fetched.
import {
  allowsUsage,
  EXTENSION,
  type Issued,
  isSignedBy,
  KEY_USAGE,
  nameCertificate,
  parseExtensions,
  parseIssued,
  parseTime,
  serialOf,
  type X509Certificate,
} from '../../crypto/x509/certificate.js';
import { derChildren, parseDerSequence, TAG } from '../../encoding/der.js';
import { formatTime } from '../../encoding/time.js';

const SCOPE = '551d1c';
/** The members of issuingDistributionPoint. */
const ONLY = { point: 0xa0, users: 0x81, authorities: 0x82, reasons: 0x83, attributes: 0x85 };
/** A list's number, and its scope. A serial number counts in whichever part it stands. */
const UNDERSTOOD: readonly string[] = [EXTENSION.authorityKeyId, '551d14', SCOPE];

export interface Crl extends Issued {
  readonly label: string;
  readonly thisUpdate: number;
  readonly nextUpdate: number | null;
  /** Each serial number, with the time of its revocation. */
  readonly revoked: ReadonlyMap<string, number>;
  readonly hasUnknownDemand: boolean;
  /** The tags of what limits its scope. */
  readonly limits: readonly number[];
  /** Tells one part of a divided list from another; null for a whole one. */
  readonly part: string | null;
}

export function parseCrl(data: Buffer, label: string): Crl {
  const fields = derChildren(parseDerSequence(data)[0]);
  const [inner, issuer, thisUpdate, ...rest] = fields[0]?.tag === TAG.integer ? fields.slice(1) : fields;
  const nextUpdate = rest.find(({ tag }) => tag === TAG.utcTime || tag === TAG.generalizedTime);
  const wrapped = rest.find(({ tag }) => tag === 0xa0);
  const extensions = parseExtensions(wrapped && derChildren(wrapped, 0xa0)[0]);
  const entries = rest
    .filter(({ tag }) => tag === TAG.sequence)
    .flatMap((list) => derChildren(list).map((entry) => derChildren(entry)));
  const all = [extensions, ...entries.map(([, , own]) => parseExtensions(own))];
  const scope = extensions.get(SCOPE)?.data;
  const limits = (scope ? parseDerSequence(scope) : []).map(({ tag }) => tag);
  return {
    limits,
    part: scope && (limits.includes(ONLY.point) || limits.includes(ONLY.reasons)) ? scope.toString('hex') : null,
    ...parseIssued(data, inner, issuer, extensions),
    label,
    thisUpdate: parseTime(thisUpdate),
    nextUpdate: nextUpdate ? parseTime(nextUpdate) : null,
    revoked: new Map(entries.map(([serial, time]) => [serialOf(serial), parseTime(time)])),
    hasUnknownDemand: all.some((list) =>
      [...list].some(([oid, { critical }]) => critical && !UNDERSTOOD.includes(oid)),
    ),
  };
}

export function covers({ limits }: Crl, { isAuthority }: X509Certificate): boolean {
  return !limits.includes(ONLY.attributes) && !limits.includes(isAuthority ? ONLY.users : ONLY.authorities);
}

export function isAuthentic(crl: Crl, issuer: X509Certificate): boolean {
  return allowsUsage(issuer, KEY_USAGE.signCrls) && isSignedBy(crl, issuer);
}

/** Why a list cannot show that a certificate is still in force; null if it can. */
export function crlFault(crl: Crl, issuer: X509Certificate, authentic: boolean, now: number): string | null {
  const subject = `the CRL in ${crl.label}`;
  if (!authentic) return `${subject} is not validly signed by ${nameCertificate(issuer)}`;
  if (crl.hasUnknownDemand) return `${subject} has a critical extension that keysign does not know`;
  if (crl.thisUpdate > now) return `${subject} is not valid until ${formatTime(crl.thisUpdate)}`;
  return (crl.nextUpdate ?? now) < now
    ? `${subject} ran out on ${formatTime(crl.nextUpdate ?? now)}: get a new one`
    : null;
}
