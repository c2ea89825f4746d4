// Strict reading of CMP's structures, and the status that several of them share: RFC 9810 section 5.2.3.
import { type DerValue, derChildren, derContent, derInteger, derNumber, derSequence, TAG } from '../encoding/der.js';
import { type KeysignError, malformed } from '../errors.js';

export function notCmp(): KeysignError {
  return malformed('it does not have the structure of a CMP message');
}

/** For each tag, the member that has it, or undefined. A member that is unknown, repeated or out of order is an error. */
export function fieldsAmong(members: readonly DerValue[], tags: readonly number[]): (DerValue | undefined)[] {
  let next = 0;
  const fields = tags.map((tag) => (members[next]?.tag === tag ? members[next++] : undefined));
  if (next < members.length) throw notCmp();
  return fields;
}

export function fieldsOf(sequence: DerValue | undefined, ...tags: number[]): (DerValue | undefined)[] {
  return fieldsAmong(derChildren(sequence), tags);
}

/** The one value inside an explicit tag, or inside a SEQUENCE that may have only one. */
export function soleMember(value: DerValue | undefined, tag: number | undefined = value?.tag): DerValue {
  const [member, other] = derChildren(value, tag);
  if (!member || other) throw notCmp();
  return member;
}

const MAX_TEXT_LENGTH = 1000;

/** A PKIFreeText as one string, which is not yet escaped. Empty if there is none. */
export function parseFreeText(value: DerValue | undefined): string {
  const text = (value ? derChildren(value) : []).map((line) => derContent(line, TAG.utf8String).toString()).join('; ');
  return text.length > MAX_TEXT_LENGTH ? `${text.slice(0, MAX_TEXT_LENGTH)}…` : text;
}

const STATUSES = ['accepted', 'grantedWithMods', 'rejection', 'waiting'] as const;

/** PKIFailureInfo's bits, under the names that an authority's operator will know. */
const FAILURES = `badAlg badMessageCheck badRequest badTime badCertId badDataFormat wrongAuthority incorrectData
  missingTimeStamp badPOP certRevoked certConfirmed wrongIntegrity badRecipientNonce timeNotAvailable unacceptedPolicy
  unacceptedExtension addInfoNotAvailable badSenderNonce badCertTemplate signerNotTrusted transactionIdInUse
  unsupportedVersion notAuthorized systemUnavail systemFailure duplicateCertReq`.split(/\s+/);

export interface StatusInfo {
  readonly status: (typeof STATUSES)[number];
  /** The authority's words and the names of its failure bits. It may be empty. */
  readonly reason: string;
}

/** `details` is an error message's further text. */
export function parseStatusInfo(value: DerValue | undefined, details?: DerValue): StatusInfo {
  const [number, text, failures] = fieldsOf(value, TAG.integer, TAG.sequence, TAG.bitString);
  const status = STATUSES[derNumber(number)];
  if (!status) throw malformed(`its status ${derNumber(number)} is no answer to a request for a certificate`);
  const bits = failures?.content.subarray(1);
  const names = FAILURES.filter((_, bit) => (bits?.[bit >> 3] ?? 0) & (0x80 >> (bit % 8)));
  const words = [text, details].map(parseFreeText).filter(Boolean).join('; ');
  return { status, reason: [words, names.length > 0 && `(${names.join(', ')})`].filter(Boolean).join(' ') };
}

export function encodeStatusInfo(status: StatusInfo['status']): Buffer {
  return derSequence(derInteger(Buffer.of(STATUSES.indexOf(status))));
}
