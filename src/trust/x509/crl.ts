// Certificate revocation lists: RFC 5280 section 5. None is ever fetched.
import { type Issued, parseIssued, parseTime, serialOf, type X509Certificate } from '../../crypto/x509/certificate.js';
import {
  ALL_REASONS,
  contentOf,
  EXTENSION,
  type Extensions,
  hasUnknownCritical,
  membersOf,
  parseExtensions,
  reasonsIn,
} from '../../crypto/x509/extensions.js';
import { type DistinguishedName, generalNameId, pointNameIds } from '../../crypto/x509/names.js';
import { toBigInt } from '../../encoding/bytes.js';
import { type DerValue, derChildren, derMember, eachDerValue, parseDerSequence, TAG } from '../../encoding/der.js';
import type { TrustSource } from '../store/trust-file.js';

const OF_LIST = { authorityKeyId: EXTENSION.authorityKeyId, number: '551d14', deltaOf: '551d1b', scope: '551d1c' };
const OF_ENTRY = { reason: '551d15', holdInstruction: '551d17', invalidSince: '551d18', issuer: '551d1d' };
/** The members of issuingDistributionPoint. */
const SCOPE = { point: 0xa0, users: 0x81, authorities: 0x82, reasons: 0x83, indirect: 0x84, attributes: 0x85 };
const ENUMERATED = 0x0a;

export const REASON = { hold: 6, removal: 8 } as const;

export interface CrlEntry {
  readonly time: number;
  readonly reason: number;
}

interface CrlScope {
  /** Equal for lists of the same issuer and scope, of which a later one replaces an earlier. */
  readonly id: string;
  /** The distribution point that it is limited to; null for none. */
  readonly names: readonly string[] | null;
  readonly reasons: number;
  readonly coversUsers: boolean;
  readonly coversAuthorities: boolean;
  /** It may speak of other issuers' certificates. */
  readonly isIndirect: boolean;
}

export interface Crl extends Issued {
  readonly label: string;
  readonly thisUpdate: number;
  readonly nextUpdate: number;
  readonly number: bigint | null;
  /** For a delta CRL, the number of the oldest complete one that it brings up to date. */
  readonly deltaOf: bigint | null;
  readonly scope: CrlScope;
  /** By the id of the certificate's issuer, then by its serial number. */
  readonly entries: ReadonlyMap<string, ReadonlyMap<string, CrlEntry>>;
  readonly hasUnknownDemand: boolean;
}

function readScope(extensions: Extensions, issuer: DistinguishedName): CrlScope {
  const members = membersOf(extensions, OF_LIST.scope) ?? [];
  const isSet = (tag: number): boolean => Boolean(derMember(members, tag)?.content[0]);
  const point = derMember(members, SCOPE.point);
  return {
    id: `${issuer.id} ${extensions.get(OF_LIST.scope)?.data.toString('hex')}`,
    names: point ? pointNameIds(point, [issuer.id]) : null,
    reasons: reasonsIn(derMember(members, SCOPE.reasons)),
    coversUsers: !isSet(SCOPE.authorities) && !isSet(SCOPE.attributes),
    coversAuthorities: !isSet(SCOPE.users) && !isSet(SCOPE.attributes),
    isIndirect: isSet(SCOPE.indirect),
  };
}

function readEntries(
  lists: readonly DerValue[],
  issuer: DistinguishedName,
  scope: CrlScope,
): Pick<Crl, 'entries' | 'hasUnknownDemand'> {
  const entries = new Map<string, Map<string, CrlEntry>>();
  let issuers = [issuer.id];
  let hasUnknownDemand = false;
  for (const list of lists)
    for (const value of eachDerValue(list.content)) {
      const [serial, time, own] = derChildren(value);
      const extensions = parseExtensions(own);
      // An entry that names an issuer does so for those after it too.
      const named = membersOf(extensions, OF_ENTRY.issuer)?.map(generalNameId);
      issuers = named ?? issuers;
      hasUnknownDemand ||=
        hasUnknownCritical(extensions, Object.values(OF_ENTRY)) || Boolean(named && !scope.isIndirect);
      const entry = { time: parseTime(time), reason: contentOf(extensions, OF_ENTRY.reason, ENUMERATED)?.[0] ?? 0 };
      for (const id of issuers) {
        const bySerial = entries.get(id) ?? new Map<string, CrlEntry>();
        const earlier = bySerial.get(serialOf(serial));
        // Of two entries for one certificate, a permanent revocation wins over a hold or a removal.
        if (!earlier || Object.values<number>(REASON).includes(earlier.reason)) bySerial.set(serialOf(serial), entry);
        entries.set(id, bySerial);
      }
    }
  return { entries, hasUnknownDemand };
}

export function parseCrl({ data, label }: TrustSource): Crl {
  const fields = derChildren(parseDerSequence(data)[0]);
  const [inner, issuer, thisUpdate, ...rest] = fields[0]?.tag === TAG.integer ? fields.slice(1) : fields;
  const nextUpdate = derMember(rest, TAG.utcTime) ?? derMember(rest, TAG.generalizedTime);
  const wrapped = derMember(rest, 0xa0);
  const extensions = parseExtensions(wrapped && derChildren(wrapped, 0xa0)[0]);
  const numberIn = (oid: string): bigint | null => {
    const digits = contentOf(extensions, oid, TAG.integer);
    return digits && toBigInt(digits);
  };
  const issued = parseIssued(data, inner, issuer, extensions);
  const scope = readScope(extensions, issued.issuer);
  const lists = rest.filter(({ tag }) => tag === TAG.sequence);
  const { entries, hasUnknownDemand } = readEntries(lists, issued.issuer, scope);
  return {
    ...issued,
    label,
    thisUpdate: parseTime(thisUpdate),
    nextUpdate: nextUpdate ? parseTime(nextUpdate) : Infinity,
    number: numberIn(OF_LIST.number),
    deltaOf: numberIn(OF_LIST.deltaOf),
    scope,
    entries,
    hasUnknownDemand: hasUnknownDemand || hasUnknownCritical(extensions, Object.values(OF_LIST)),
  };
}

export function entryFor({ entries }: Crl, { issuer, serial }: X509Certificate): CrlEntry | undefined {
  return entries.get(issuer.id)?.get(serial);
}

/** Whether the CRL comes from the certificate's issuer, or from a CRL issuer that the certificate names. */
export function isFromItsIssuer({ issuer: { id } }: Crl, { issuer, distributionPoints }: X509Certificate): boolean {
  return id === issuer.id || distributionPoints.some(({ crlIssuers }) => crlIssuers?.includes(id));
}

/** The reasons for which the list would name the certificate if it were revoked: RFC 5280 section 6.3.3, (b) and (d). */
export function reasonsCovered({ issuer, scope }: Crl, certificate: X509Certificate): number {
  if (!(certificate.isAuthority ? scope.coversAuthorities : scope.coversUsers)) return 0;
  // The extra entry stands for the issuer's full CRL, which covers all its certificates.
  return [...certificate.distributionPoints, { names: [], reasons: ALL_REASONS, crlIssuers: null }]
    .filter(({ crlIssuers }) =>
      crlIssuers ? scope.isIndirect && crlIssuers.includes(issuer.id) : issuer.id === certificate.issuer.id,
    )
    .filter(({ names }) => !scope.names || names.some((name) => scope.names?.includes(name)))
    .reduce((covered, { reasons }) => covered | (reasons & scope.reasons), 0);
}

export function isLater(a: Crl, b: Crl): boolean {
  const isNewer = a.number !== null && b.number !== null ? a.number > b.number : a.thisUpdate > b.thisUpdate;
  return a.scope.id === b.scope.id && isNewer;
}

/** Whether a delta CRL brings this complete one up to date: RFC 5280 section 5.2.4. */
export function isDeltaOf(delta: Crl, complete: Crl): boolean {
  return delta.deltaOf !== null && delta.deltaOf <= (complete.number ?? -1n) && isLater(delta, complete);
}

/** The first CRL that revokes the certificate permanently. The CRLs' signatures are not checked. */
export function crlRevoking(crls: readonly Crl[], certificate: X509Certificate): Crl | undefined {
  return crls.find((crl) => {
    const reason = entryFor(crl, certificate)?.reason;
    return reason !== undefined && reason !== REASON.hold && reason !== REASON.removal;
  });
}
