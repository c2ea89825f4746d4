// Name constraints: RFC 5280 section 4.2.1.10.

import { nameCertificate, type X509Certificate } from '../../crypto/x509/certificate.js';
import { type GeneralName, NAME_KIND, parseName } from '../../crypto/x509/names.js';
import { parseDerValues } from '../../encoding/der.js';
import { foldCase } from '../../encoding/text.js';

/** Null for a kind of name that keysign cannot compare, or for a name that is not well formed. */
function isWithin({ tag, content }: GeneralName, base: Buffer): boolean | null {
  const [name, suffix] = [foldCase(content.toString('latin1')), foldCase(base.toString('latin1'))];
  if (tag === NAME_KIND.email) {
    // Addresses are bound to committers without case, so they are constrained without it.
    const [, host, extra] = name.split('@');
    if (!host || extra !== undefined) return null;
    return suffix.includes('@')
      ? name === suffix
      : suffix.startsWith('.')
        ? host.endsWith(suffix)
        : host === suffix || suffix === '';
  }
  if (tag === NAME_KIND.dns)
    return suffix === '' || name === suffix || name.endsWith(suffix.startsWith('.') ? suffix : `.${suffix}`);
  if (tag === NAME_KIND.address)
    return (
      base.length === 2 * content.length &&
      content.every((byte, index) => ((byte ^ base.readUInt8(index)) & base.readUInt8(content.length + index)) === 0)
    );
  if (tag !== NAME_KIND.directory) return null;
  const { parts } = parseName(parseDerValues(content)[0]);
  return parseName(parseDerValues(base)[0]).parts.every((part, index) => part === parts[index]);
}

function namesOf({ subject, alternativeNames }: X509Certificate): GeneralName[] {
  return [
    ...(subject.parts.length > 0 ? [{ tag: NAME_KIND.directory, content: subject.raw }] : []),
    ...subject.emails.map((email) => ({ tag: NAME_KIND.email, content: Buffer.from(email) })),
    ...alternativeNames,
  ];
}

/** Names and constraints multiply, and a certificate chooses how many names it has. */
const MAX_COMPARISONS = 1 << 16;
const MAX_NAMES_EXPLAINED = 16;

/** Why an authority may not vouch for this certificate's names; null if it may. */
export function nameConstraintFault(authority: X509Certificate, certificate: X509Certificate): string | null {
  const { permitted, excluded } = authority;
  if (permitted.length + excluded.length === 0) return null;
  const names = namesOf(certificate);
  const results = (name: GeneralName, subtrees: readonly GeneralName[]): (boolean | null)[] =>
    subtrees.filter(({ tag }) => tag === name.tag).map(({ content }) => isWithin(name, content));
  const isAllowed = (name: GeneralName): boolean => {
    const inPermitted = results(name, permitted);
    return (
      (inPermitted.length === 0 || inPermitted.includes(true)) &&
      results(name, excluded).every((result) => result === false)
    );
  };
  if (names.length * (permitted.length + excluded.length) <= MAX_COMPARISONS && names.every(isAllowed)) return null;
  if (
    names.length <= MAX_NAMES_EXPLAINED &&
    names.some((name) => results(name, [...permitted, ...excluded]).includes(null))
  )
    return `${nameCertificate(certificate)} has a name that keysign cannot compare with the name constraints of ${nameCertificate(authority)}`;
  return `${nameCertificate(certificate)} has a name outside the name constraints of ${nameCertificate(authority)}`;
}
