// Name constraints: RFC 5280 section 4.2.1.10, and RFC 9598 for addresses beyond ASCII.
// Each comparison gives null for a name or a constraint that cannot be compared, which then refuses the certificate.
import { domainToASCII, domainToUnicode } from 'node:url';
import { nameCertificate, type X509Certificate } from '../../crypto/x509/certificate.js';
import type { Subtree } from '../../crypto/x509/extensions.js';
import { directoryName, type GeneralName, NAME_KIND, otherNameType } from '../../crypto/x509/names.js';
import { foldCase } from '../../encoding/text.js';

/** In lower-case ASCII. Null for what is not a plain host name: `example.com.` must not slip past `example.com`. */
function hostName(text: string): string | null {
  const folded = foldCase(text);
  const isAscii = /^[!-~]*$/.test(folded);
  const ascii = isAscii ? folded : domainToASCII(folded);
  const isPlain = /^[\w*-]+(\.[\w-]+)*$/.test(ascii) && (isAscii || domainToUnicode(ascii) === folded);
  return isPlain ? ascii : null;
}

/** `example.com` is that one host, and `.example.com` any below it. */
function isHostWithin(text: string, base: string): boolean | null {
  const [host, suffix] = [hostName(text), hostName(base.replace(/^\./, ''))];
  if (!host || !suffix) return null;
  return base.startsWith('.') ? host.endsWith(`.${suffix}`) : host === suffix;
}

function isMailboxWithin(mailbox: string, base: string, isExcluding: boolean): boolean | null {
  const [local, host, extra] = mailbox.split('@');
  if (!local || !host || extra !== undefined) return null;
  if (base === '') return true;
  // As in OpenSSL, `@host` is every mailbox there.
  const at = base.lastIndexOf('@');
  // And only a constraint on a host permits an address beyond ASCII.
  if (at >= 0 && !isExcluding && !/^[!-~]*$/.test(mailbox)) return false;
  const wanted = base.slice(0, Math.max(at, 0));
  // Committers' addresses are compared without case, so changing the case must not escape an exclusion.
  const isLocal = wanted === '' || wanted === local || (isExcluding && foldCase(wanted) === foldCase(local));
  return isHostWithin(host, base.slice(at + 1)) && isLocal;
}

function isDnsWithin(name: string, base: string): boolean | null {
  if (base === '' || base.startsWith('.')) return base === '' || isHostWithin(name, base);
  return isHostWithin(name, base) || isHostWithin(name, `.${base}`);
}

/** The constraint is on the host, so a URI that has none, or has an IP address, cannot be compared. */
function isUriWithin(uri: string, base: string): boolean | null {
  const host = /^[a-z][a-z0-9+.-]*:\/\/([^/:?#@]+)(?::\d*)?(?:\/|$)/i.exec(uri)?.[1];
  return host && !/^[\d.]+$/.test(host) ? isHostWithin(host, base) : null;
}

function isAddressWithin(address: Buffer, base: Buffer): boolean | null {
  if (![4, 16].includes(address.length) || ![8, 32].includes(base.length)) return null;
  const mask = base.subarray(base.length / 2);
  return (
    mask.length === address.length &&
    address.every((byte, index) => ((byte ^ base.readUInt8(index)) & mask.readUInt8(index)) === 0)
  );
}

function isWithin(name: GeneralName, base: Subtree, isExcluding: boolean): boolean | null {
  const [text, baseText] = [name.content.toString(), base.content.toString()];
  if (name.tag === NAME_KIND.email) return isMailboxWithin(text, baseText, isExcluding);
  if (name.tag === NAME_KIND.dns) return isDnsWithin(text, baseText);
  if (name.tag === NAME_KIND.uri) return isUriWithin(text, baseText);
  if (name.tag === NAME_KIND.address) return isAddressWithin(name.content, base.content);
  if (name.tag !== NAME_KIND.directory) return null;
  const { parts } = directoryName(name);
  return directoryName(base).parts.every((part, index) => part === parts[index]);
}

function isSameKind(a: GeneralName, b: GeneralName): boolean {
  return a.tag === b.tag && (a.tag !== NAME_KIND.other || otherNameType(a) === otherNameType(b));
}

/** The names to check. Every email address is treated as an rfc822Name, whichever field it is in. */
function namesOf({ subject, emails, alternativeNames }: X509Certificate): GeneralName[] {
  return [
    ...(subject.parts.length > 0 ? [{ tag: NAME_KIND.directory, content: subject.raw }] : []),
    ...emails.map((email) => ({ tag: NAME_KIND.email, content: Buffer.from(email) })),
    ...alternativeNames.filter(({ tag }) => tag !== NAME_KIND.email),
  ];
}

/** Each name is compared with each constraint, and a hostile certificate can have any number of names. */
const MAX_COMPARISONS = 1 << 16;

/** Why an authority may not vouch for this certificate's names; null if it may. */
export function nameConstraintFault(authority: X509Certificate, certificate: X509Certificate): string | null {
  const { permitted, excluded } = authority;
  if (permitted.length + excluded.length === 0) return null;
  const fault = (what: string): string =>
    `${nameCertificate(certificate)} has ${what} the name constraints of ${nameCertificate(authority)}`;
  const names = namesOf(certificate);
  if (names.length * (permitted.length + excluded.length) > MAX_COMPARISONS)
    return fault('more names than the limit for comparing with');
  for (const name of names) {
    const compare = (subtrees: readonly Subtree[], isExcluding: boolean): (boolean | null)[] => {
      const bases = subtrees.filter((base) => isSameKind(name, base));
      return bases.some(({ isBounded }) => isBounded) ? [null] : bases.map((base) => isWithin(name, base, isExcluding));
    };
    const [inPermitted, inExcluded] = [compare(permitted, false), compare(excluded, true)];
    const isPermitted = inPermitted.length === 0 || inPermitted.includes(true);
    if (isPermitted && inExcluded.every((result) => result === false)) continue;
    const isUnclear = (isPermitted ? inExcluded : inPermitted).includes(null);
    return fault(isUnclear ? 'a name that keysign cannot compare with' : 'a name outside');
  }
  return null;
}
