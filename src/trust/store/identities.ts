// A keyless signer in a trust file. `sigstore:ISSUER SUBJECT` stands where an SSH key would, on a signer's line or as a
// revocation.
import type { KeylessIdentity } from '../../crypto/x509/fulcio.js';
import { matchesPattern } from '../../encoding/patterns.js';
import { KeysignError, malformed } from '../../errors.js';

export const IDENTITY_PREFIX = 'sigstore:';

/** In place of the address, for an identity that is given on the command line. A verdict then names the identity. */
export const NO_ADDRESS = '-';

/** The issuer is a URL, except in some certificates from 2022. */
const FORM = /^sigstore:([!-~]+)[ \t]+([!$-~][!-~]*)(?:[ \t]+#.*)?$/;
/** Only the tag may vary: a `*` before it could match another owner's workflow, or a branch. */
const TAG_PATTERN = /^https:\/\/[^*?@]+@refs\/tags\/[^?]+$/;

export function namesIdentity(text: string): boolean {
  return text.startsWith(IDENTITY_PREFIX);
}

export function encodeKeylessIdentity({ issuer, subject }: KeylessIdentity): string {
  return `${IDENTITY_PREFIX}${issuer} ${subject}`;
}

export function parseKeylessIdentity(text: string): KeylessIdentity {
  const [, issuer, subject] = FORM.exec(text) ?? [];
  if (!issuer || !subject) throw malformed(`a keyless signer reads: ${IDENTITY_PREFIX}ISSUER-URL IDENTITY`);
  if (issuer.includes('*') || (subject.includes('*') && !TAG_PATTERN.test(subject)))
    throw malformed("a * may stand only in the tag of a workflow's identity, after @refs/tags/");
  return { issuer, subject };
}

/** Whether a listed identity stands for this one. Capitals count. */
export function coversIdentity(listed: KeylessIdentity, { issuer, subject }: KeylessIdentity): boolean {
  if (listed.issuer !== issuer) return false;
  return listed.subject.includes('*') ? matchesPattern(subject, listed.subject) : listed.subject === subject;
}

/** An identity from the command line. It must come back whole from a trust file's line, with no blank or comment in it. */
export function givenIdentity(issuer: string, subject: string): KeylessIdentity {
  if (!/^https?:\/\/[!-~]+$/.test(issuer))
    throw new KeysignError('usage', `the issuer "${issuer}" is not a URL`, 'for example: https://accounts.google.com');
  if (!/^[!-~]+$/.test(subject))
    throw new KeysignError('usage', `the identity "${subject}" is no email address and no URI`);
  return parseKeylessIdentity(encodeKeylessIdentity({ issuer, subject }));
}
