// The extensions of certificates and CRLs: RFC 5280 sections 4.2 and 5.2.
import {
  type DerValue,
  der,
  derChildren,
  derContent,
  derMember,
  derNumber,
  derOidOf,
  parseDerSequence,
  parseDerValues,
  TAG,
} from '../../encoding/der.js';
import { malformed } from '../../errors.js';
import { type DistinguishedName, type GeneralName, generalNameId, pointNameIds } from './names.js';

/** The certificate extensions that keysign handles. A certificate with any other critical one is rejected. */
export const EXTENSION = {
  subjectKeyId: '551d0e',
  keyUsage: '551d0f',
  alternativeNames: '551d11',
  basicConstraints: '551d13',
  nameConstraints: '551d1e',
  distributionPoints: '551d1f',
  policies: '551d20',
  policyMappings: '551d21',
  authorityKeyId: '551d23',
  policyConstraints: '551d24',
  purposes: '551d25',
  inhibitAnyPolicy: '551d36',
  netscapeType: '6086480186f8420101',
} as const;

export type Extensions = ReadonlyMap<string, { readonly critical: boolean; readonly data: Buffer }>;

export function parseExtensions(list: DerValue | undefined): Extensions {
  const entries = (list ? derChildren(list) : []).map((extension) => {
    const members = derChildren(extension);
    const critical = members.length > 2 && derContent(members[1], TAG.boolean)[0] !== 0;
    return [derOidOf(members[0]), { critical, data: derContent(members.at(-1), TAG.octetString) }] as const;
  });
  const extensions = new Map(entries);
  if (extensions.size < entries.length) throw malformed('the X.509 data has an extension twice');
  return extensions;
}

/** The members of an extension that is a SEQUENCE. Here and below, null means that the extension is absent. */
export function membersOf(extensions: Extensions, oid: string): DerValue[] | null {
  const data = extensions.get(oid)?.data;
  return data ? parseDerSequence(data) : null;
}

export function contentOf(extensions: Extensions, oid: string, tag: number): Buffer | null {
  const data = extensions.get(oid)?.data;
  return data ? derContent(parseDerValues(data)[0], tag) : null;
}

export function hasUnknownCritical(extensions: Extensions, known: readonly string[]): boolean {
  return [...extensions].some(([oid, { critical }]) => critical && !known.includes(oid));
}

/** Reads the content of an implicitly tagged INTEGER. Infinity if it is absent. */
function limitIn(content: Buffer | null | undefined): number {
  return content ? derNumber(parseDerValues(der(TAG.integer, content))[0]) : Infinity;
}

export interface Subtree extends GeneralName {
  /** It has a minimum or a maximum, which RFC 5280 forbids and gives no meaning. */
  readonly isBounded: boolean;
}

export function readNameConstraints(extensions: Extensions): { permitted: Subtree[]; excluded: Subtree[] } {
  const members = membersOf(extensions, EXTENSION.nameConstraints) ?? [];
  if (members.some(({ tag }) => tag !== 0xa0 && tag !== 0xa1)) throw malformed('the name constraints are damaged');
  const subtrees = (tag: number): Subtree[] =>
    members
      .filter((member) => member.tag === tag)
      .flatMap((list) => derChildren(list, tag))
      .map((subtree) => {
        const [base, ...bounds] = derChildren(subtree);
        if (!base) throw malformed('the name constraints are damaged');
        return {
          tag: base.tag,
          content: base.content,
          isBounded: bounds.some((bound) => bound.tag !== 0x80 || limitIn(bound.content) !== 0),
        };
      });
  return { permitted: subtrees(0xa0), excluded: subtrees(0xa1) };
}

export interface PolicyTerms {
  readonly asserted: readonly string[] | null;
  /** Pairs of a policy of the issuer's, and the subject's policy that is equivalent to it. */
  readonly mappings: readonly (readonly [string, string])[];
  /**
   * requireExplicitPolicy, inhibitPolicyMapping and inhibitAnyPolicy: how many more certificates until each applies.
   */
  readonly requireAfter: number;
  readonly noMappingAfter: number;
  readonly noAnyAfter: number;
}

export function readPolicyTerms(extensions: Extensions): PolicyTerms {
  const constraints = membersOf(extensions, EXTENSION.policyConstraints) ?? [];
  if (constraints.some(({ tag }) => tag !== 0x80 && tag !== 0x81))
    throw malformed('the policy constraints are damaged');
  return {
    asserted: membersOf(extensions, EXTENSION.policies)?.map((policy) => derOidOf(derChildren(policy)[0])) ?? null,
    mappings: (membersOf(extensions, EXTENSION.policyMappings) ?? [])
      .map((pair) => derChildren(pair))
      .map(([from, to]) => [derOidOf(from), derOidOf(to)]),
    requireAfter: limitIn(derMember(constraints, 0x80)?.content),
    noMappingAfter: limitIn(derMember(constraints, 0x81)?.content),
    noAnyAfter: limitIn(contentOf(extensions, EXTENSION.inhibitAnyPolicy, TAG.integer)),
  };
}

/** The eight reasons for a revocation that a CRL may be limited to, as bits. */
export const ALL_REASONS = 0x7f80;

export function reasonsIn(flags: DerValue | undefined): number {
  return flags ? (((flags.content[1] ?? 0) << 8) | (flags.content[2] ?? 0)) & ALL_REASONS : ALL_REASONS;
}

/** Says which CRLs cover a certificate. Names are in the form that `generalNameId` gives. */
export interface DistributionPoint {
  readonly names: readonly string[];
  readonly reasons: number;
  /** Null when the certificate's own issuer signs them. */
  readonly crlIssuers: readonly string[] | null;
}

export function readDistributionPoints(extensions: Extensions, issuer: DistinguishedName): DistributionPoint[] {
  return (membersOf(extensions, EXTENSION.distributionPoints) ?? []).map((point) => {
    const members = derChildren(point);
    const [name, issuers] = [derMember(members, 0xa0), derMember(members, 0xa2)];
    const crlIssuers = issuers ? derChildren(issuers, 0xa2).map(generalNameId) : null;
    return {
      names: name ? pointNameIds(name, crlIssuers ?? [issuer.id]) : (crlIssuers ?? []),
      reasons: reasonsIn(derMember(members, 0x81)),
      crlIssuers,
    };
  });
}
