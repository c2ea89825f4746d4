// Tells people apart, for a threshold, a quorum or approvals. Two signatures can be related in two ways:
//
// - A tie shows that they are one person's. It is proved by a signature or stated by the trust files: the same key, the
//   same name, or a subkey with a back-signature. Ties are transitive.
// - A doubt means that they may be one person's: a key is listed for a pattern that fits the other signer, or a
//   certificate claims the other key without a back-signature, as for an authentication subkey. Anybody can claim any
//   key, so doubts are not transitive.
//
// The count is the largest number of signatures with neither a tie nor a doubt between any two. So a false claim costs
// at most the claimant's own signature, which they could have withheld anyway.
import type { OpenPgpCertificate } from '../crypto/openpgp/certificate.js';
import { isUsable } from '../crypto/openpgp/keyring.js';
import { addressOf } from '../crypto/openpgp/names.js';
import type { PublicKey } from '../crypto/public-key.js';
import { plainIdentity, type SshIdentity } from '../crypto/ssh/identity.js';
import { sshFingerprint } from '../crypto/ssh/key.js';
import { keyHandle, type X509Certificate } from '../crypto/x509/certificate.js';
import { matchesPattern } from '../encoding/patterns.js';
import { foldCase } from '../encoding/text.js';
import type { RosterEntry } from '../trust/roster.js';
import type { Trust } from '../trust/trust.js';
import { type FullVerdict, isVouchedFor } from '../trust/verdict.js';

/** Things that identify one person, each as a string such as `key 3fa9…` or `name dev@example.com`. */
type Marks = readonly string[];

/** Uses the key's public number, so that one key gets the same mark in every format. */
function keyMarks(keys: readonly { publicKey: PublicKey | null }[]): string[] {
  return keys.flatMap(({ publicKey: key }) => {
    if (!key) return [];
    const number = 'n' in key ? key.n : 'y' in key ? key.y : 'point' in key ? key.point : null;
    return `key ${number?.toString('hex') ?? sshFingerprint(key)}`;
  });
}

function nameMarks(names: readonly (string | null)[]): string[] {
  return names.flatMap((name) => (name ? `name ${foldCase(name)}` : []));
}

function isPattern(principal: string): boolean {
  return /[*?]/.test(principal);
}

/** An SSH principal such as `!ci@example.com` says who a key is not. */
function principalMarks(principals: readonly string[], kind: 'names' | 'patterns'): string[] {
  return nameMarks(principals.filter((one) => !one.startsWith('!') && isPattern(one) === (kind === 'patterns')));
}

/**
 * The key's principals on all allowed_signers lines. An authority's line gives the certificate's principals that match.
 */
function principalsOf({ store }: Trust, identity: SshIdentity): string[] {
  return store.ssh.linesFor(identity).flatMap(({ principals, certAuthority }) => {
    const listed = principals.split(',');
    if (!certAuthority) return listed;
    return identity.certificate?.principals.filter((name) => listed.some((one) => matchesPattern(name, one))) ?? [];
  });
}

function x509Marks(certificate: X509Certificate): Marks {
  const { emails, subject } = certificate;
  return [...keyMarks([certificate]), ...nameMarks(emails), ...(subject.text ? [`subject ${subject.id}`] : [])];
}

/** The primary key, and the subkeys that have signed back. */
function provenKeys({ keys }: OpenPgpCertificate): Marks {
  return keyMarks(keys.filter(({ crossCertified }) => crossCertified));
}

/** The principals of every line that lets the signer sign, patterns included. */
function listedPrincipals({ details, sigstore }: FullVerdict, trust: Trust): string[] {
  const { identity: subject, issuer } = sigstore ?? {};
  if (subject && issuer)
    return trust.store.ssh.linesOfIdentity({ subject, issuer }).flatMap(({ principals }) => principals.split(','));
  if (details?.format === 'sigstore') return principalsOf(trust, plainIdentity(details.key));
  return details?.format === 'ssh' ? principalsOf(trust, details.sshsig.identity) : [];
}

function marksOfSignature(verdict: FullVerdict, trust: Trust): Marks {
  const { details, signer, sigstore } = verdict;
  const listedNames = principalMarks(listedPrincipals(verdict, trust), 'names');
  // The same address from two issuers is one person.
  if (sigstore?.identity) return [...nameMarks([sigstore.identity]), ...listedNames];
  switch (details?.format) {
    case 'ssh':
      return [...keyMarks([{ publicKey: details.sshsig.identity.key }]), ...listedNames];
    case 'sigstore':
      return [...keyMarks([{ publicKey: details.key }]), ...listedNames];
    case 'openpgp': {
      if (!details.signedBy) return [];
      const { certificate, userIds, levelOf } = details.signedBy;
      // Anybody can put any name on their key, so only the user ids that are vouched for count.
      const vouched = userIds.filter((userId) => isVouchedFor(levelOf(userId)));
      return [...provenKeys(certificate), ...nameMarks(vouched.map((userId) => addressOf(userId) ?? userId))];
    }
    case 'x509':
      return [...x509Marks(details.certificate), ...nameMarks([signer])];
    case undefined:
      return [];
  }
}

/**
 * Ties a signer to the `--key` certificate that issued theirs. `openssl req -x509` makes an authority by default, so
 * one author could otherwise issue any number of signers.
 */
function marksOfIssuers({ details }: FullVerdict, anchors: readonly X509Certificate[]): Marks {
  const handles = new Set(details?.format === 'x509' ? details.chain.map(keyHandle) : []);
  return anchors.filter((one) => handles.has(keyHandle(one))).flatMap(x509Marks);
}

/** An entry that has signed nothing may still show that two addresses are one person's. An authority is no person. */
function marksOfEntry({ format, isAuthority, key, subkeys, ownAddresses, x509, line }: RosterEntry): Marks {
  if (isAuthority) return [];
  switch (format) {
    case 'ssh':
      return [...keyMarks([key, ...subkeys]), ...principalMarks(ownAddresses, 'names')];
    case 'sigstore':
      return [...nameMarks([line?.keyless?.subject ?? null]), ...principalMarks(ownAddresses, 'names')];
    case 'openpgp':
      return [...keyMarks([key, ...subkeys]), ...nameMarks(ownAddresses)];
    case 'x509':
      return x509 ? x509Marks(x509.certificate) : [];
  }
}

/** Returns a function that gives all that is tied to some marks, directly or through others. */
function followTies(ties: readonly Marks[]): (marks: Marks) => Set<string> {
  const tiesWith = new Map<string, Marks[]>();
  for (const marks of ties) for (const mark of marks) if (!tiesWith.get(mark)?.push(marks)) tiesWith.set(mark, [marks]);
  return (marks) => {
    const person = new Set(marks);
    for (const mark of person) for (const other of tiesWith.get(mark)?.flat() ?? []) person.add(other);
    return person;
  };
}

/** What is known of the person behind one good signature. */
export interface Maker {
  /** All the keys and names that are tied to the signature. */
  readonly person: ReadonlySet<string>;
  /** Keys that one of the person's certificates claims without proof. */
  readonly claims: Marks;
  /** Wildcard principals that the signing key is listed for. It may belong to anybody whom one of them matches. */
  readonly patterns: Marks;
}

/** Whether some name might fit both. Only the text before the first wildcard and after the last can rule that out. */
function mayOverlap(first: string, second: string): boolean {
  const [one, other] = [first.split(/[*?]/), second.split(/[*?]/)];
  const [start = '', otherStart = '', end = '', otherEnd = ''] = [one[0], other[0], one.at(-1), other.at(-1)];
  return (
    (start.startsWith(otherStart) || otherStart.startsWith(start)) && (end.endsWith(otherEnd) || otherEnd.endsWith(end))
  );
}

function mayBe(one: Maker, other: Maker): boolean {
  const fits = (pattern: string): boolean =>
    [...other.person].some((mark) => matchesPattern(mark, pattern)) ||
    other.patterns.some((theirs) => mayOverlap(pattern, theirs));
  return [...one.person, ...one.claims].some((mark) => other.person.has(mark)) || one.patterns.some(fits);
}

/**
 * The size of the largest set of makers in which no two may be the same person: a maximum independent set. `areAlike`
 * must be true for a maker and itself.
 */
function largestDistinctSet(makers: readonly Maker[], areAlike: (one: Maker, other: Maker) => boolean): number {
  const [first, ...rest] = makers;
  if (!first) return 0;
  const apartFrom = (one: Maker): Maker[] => makers.filter((other) => !areAlike(one, other));
  // If all of a maker's neighbours are neighbours of each other, some largest set includes that maker. Taking it first
  // avoids the exponential search in nearly every case.
  const safe = makers.find((one) => {
    const neighbours = makers.filter((other) => areAlike(one, other));
    return neighbours.every((neighbour) => neighbours.every((other) => areAlike(neighbour, other)));
  });
  if (safe) return 1 + largestDistinctSet(apartFrom(safe), areAlike);
  return Math.max(1 + largestDistinctSet(apartFrom(first), areAlike), largestDistinctSet(rest, areAlike));
}

export function mayBeOnePerson(one: Maker, other: Maker): boolean {
  return mayBe(one, other) || mayBe(other, one);
}

export function goesBy({ person }: Maker, address: string): boolean {
  return nameMarks([address]).some((mark) => person.has(mark));
}

/** How many different people these are for certain. */
export function countDistinct(makers: readonly Maker[]): number {
  const neighbours = new Map(makers.map((one) => [one, new Set(makers.filter((to) => mayBeOnePerson(one, to)))]));
  return largestDistinctSet(makers, (one, other) => neighbours.get(one)?.has(other) ?? true);
}

export interface FurtherTies {
  /** Further good signatures, whose keys and names may tie two entries together. */
  readonly signatures?: readonly FullVerdict[];
  /** X.509 certificates that each count as one person, together with all that they have issued. */
  readonly anchors?: readonly X509Certificate[];
}

/** Returns a function that tells who has made a good signature. `entries` are those of `trust`, or null to spare them. */
export function makersUnder(
  trust: Trust,
  entries: readonly RosterEntry[] | null,
  { signatures = [], anchors = [] }: FurtherTies = {},
): (verdict: FullVerdict) => Maker {
  const marksOf = (one: FullVerdict): Marks => [...marksOfSignature(one, trust), ...marksOfIssuers(one, anchors)];
  const certificates = entries ? trust.store.keyring.all().filter(isUsable) : [];
  const personOf = followTies([...signatures.map(marksOf), ...(entries ?? []).map(marksOfEntry)]);
  // Ignore claims on a key that has proved to belong to a trusted certificate.
  const trusted = certificates.filter((one) => isVouchedFor(trust.openpgp.certificates.levelOf(one)));
  const proven = new Set(trusted.flatMap(provenKeys));
  return (verdict) => {
    const person = personOf(marksOf(verdict));
    const own = certificates.filter(({ primary }) => keyMarks([primary]).some((mark) => person.has(mark)));
    const claims = own.flatMap(({ keys }) => keyMarks(keys)).filter((mark) => !proven.has(mark));
    return { person, claims, patterns: principalMarks(listedPrincipals(verdict, trust), 'patterns') };
  };
}

function hasPattern({ addresses }: RosterEntry): boolean {
  return addresses.some(isPattern);
}

/** Whoever has its key can be any number of people. */
export function isAuthorityForMany(entry: RosterEntry): boolean {
  return entry.isAuthority && hasPattern(entry);
}

/**
 * How many different people could sign with these entries. An authority may have certified any number. The `others` sign
 * nothing, but may show that two entries are one person's.
 */
export function peopleAmong(entries: readonly RosterEntry[], others: readonly RosterEntry[] = []): number {
  if (entries.some(isAuthorityForMany)) return Infinity;
  // A key that is listed for a pattern may be a further key of anybody else.
  const ties = entries
    .filter((entry) => !hasPattern(entry))
    .flatMap((entry) => (entry.isAuthority ? entry.addresses.map((one) => nameMarks([one])) : [marksOfEntry(entry)]));
  const personOf = followTies([...ties, ...others.map(marksOfEntry)]);
  return Math.max(new Set(ties.map((marks) => [...personOf(marks)].sort()[0])).size, Math.min(entries.length, 1));
}
