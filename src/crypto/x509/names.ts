// Distinguished names and general names: RFC 5280 sections 4.1.2.4, 4.2.1.6 and 7.1.

import { type DerValue, derChildren, derContent, derOidOf, parseDerValues, TAG } from '../../encoding/der.js';
import { foldCase } from '../../encoding/text.js';
import { malformed } from '../../errors.js';

export const NAME_OID = {
  commonName: '550403',
  organization: '55040a',
  unit: '55040b',
  email: '2a864886f70d010901',
} as const;

/** As gpgsm shows them. */
const LABELS: Readonly<Record<string, string>> = {
  [NAME_OID.commonName]: 'CN',
  [NAME_OID.email]: 'EMail',
  '550404': 'SN',
  '550405': 'SerialNumber',
  '550406': 'C',
  '550407': 'L',
  '550408': 'ST',
  '550409': 'STREET',
  [NAME_OID.organization]: 'O',
  [NAME_OID.unit]: 'OU',
  '55040c': 'T',
  '55042a': 'GN',
  '0992268993f22c640119': 'DC',
  '0992268993f22c640101': 'UID',
};
/** gpgsm shows these first, in this order. */
const FIRST = ['CN', 'OU', 'O', 'STREET', 'L', 'ST', 'C', 'EMail'];
const rank = (label: string): number => (FIRST.includes(label) ? FIRST.indexOf(label) : FIRST.length);
const STRING = { teletex: 0x14, universal: 0x1c, bmp: 0x1e };

export interface DistinguishedName {
  readonly raw: Buffer;
  /** Each relative distinguished name, normalized so that equal names are equal strings. */
  readonly parts: readonly string[];
  /** The whole name, normalized in the same way. */
  readonly id: string;
  /** For people: `/CN=Dev/O=Example`, the most specific part first. */
  readonly text: string;
  readonly emails: readonly string[];
}

function decodeString({ tag, content }: DerValue): string {
  if (tag === STRING.bmp && content.length % 2 === 0) return Buffer.from(content).swap16().toString('utf16le');
  if (tag === STRING.universal) return `#${content.toString('hex')}`;
  return content.toString(tag === STRING.teletex ? 'latin1' : 'utf8');
}

interface Attribute {
  readonly oid: string;
  readonly text: string;
}

function parseRelativeName(set: DerValue | undefined, tag: number = TAG.set): Attribute[] {
  return derChildren(set, tag).map((pair) => {
    const [type, content] = derChildren(pair);
    if (!content) throw malformed('a name in the certificate is damaged');
    return { oid: derOidOf(type), text: decodeString(content) };
  });
}

/** The text of a name's first attribute of this type. */
export function attributeIn(name: DerValue | undefined, type: string): string | null {
  const attributes = derChildren(name).flatMap((set) => parseRelativeName(set));
  return attributes.find(({ oid }) => oid === type)?.text ?? null;
}

/** Case in ASCII and runs of blanks do not count, as in OpenSSL. */
function comparable(attributes: readonly Attribute[]): string {
  const fold = (text: string): string => foldCase(text.trim().replace(/\s+/g, ' '));
  return JSON.stringify(attributes.map(({ oid, text }) => `${oid}=${fold(text)}`).sort());
}

export function parseName(value: DerValue | undefined): DistinguishedName {
  const relativeNames = derChildren(value).map((set) => parseRelativeName(set));
  const parts = relativeNames.map(comparable);
  const attributes = relativeNames.flat();
  return {
    raw: value?.raw ?? Buffer.alloc(0),
    parts,
    id: parts.join(),
    text: attributes
      .map(({ oid, text }) => [LABELS[oid] ?? oid, text] as const)
      .reverse()
      .sort(([a], [b]) => rank(a) - rank(b))
      .map(([label, text]) => `/${label}=${text}`)
      .join(''),
    emails: attributes.flatMap(({ oid, text }) => (oid === NAME_OID.email ? [text] : [])),
  };
}

/** The tags of GeneralName. */
export const NAME_KIND = { other: 0xa0, email: 0x81, dns: 0x82, directory: 0xa4, uri: 0x86, address: 0x87 } as const;
/** SmtpUTF8Mailbox, the kind of other name for an address beyond ASCII: RFC 9598. */
const UTF8_MAILBOX = '2b06010505070809';

export type GeneralName = Pick<DerValue, 'tag' | 'content'>;

export function otherNameType({ content }: GeneralName): string {
  return derOidOf(parseDerValues(content)[0]);
}

/** The email address in an rfc822Name or a SmtpUTF8Mailbox; null for any other name. */
export function mailboxOf(name: GeneralName): string | null {
  if (name.tag === NAME_KIND.email) return name.content.toString();
  if (name.tag !== NAME_KIND.other || otherNameType(name) !== UTF8_MAILBOX) return null;
  return derContent(derChildren(parseDerValues(name.content)[1], 0xa0)[0], TAG.utf8String).toString();
}

export function directoryName({ content }: GeneralName): DistinguishedName {
  return parseName(parseDerValues(content)[0]);
}

/** Text that is equal for equal names. For a directory name, it is that name's `id`. */
export function generalNameId(name: GeneralName): string {
  return name.tag === NAME_KIND.directory ? directoryName(name).id : `${name.tag}:${name.content.toString('latin1')}`;
}

/** The ids of a DistributionPointName, which may be relative to the name of the CRL's issuer: RFC 5280 section 4.2.1.13. */
export function pointNameIds(value: DerValue, crlIssuerIds: readonly string[]): string[] {
  const [choice] = derChildren(value, 0xa0);
  if (choice?.tag !== 0xa1) return derChildren(choice, 0xa0).map(generalNameId);
  return crlIssuerIds.map((id) => `${id},${comparable(parseRelativeName(choice, 0xa1))}`);
}
