// The wrappings in which authorities hand out certificates and CRLs. What is inside them is not parsed here.
import { malformed, unsupported } from '../errors.js';
import { type DerValue, derChildren, derMember, parseDerSequence, parseDerValues, TAG } from './der.js';

export interface WrappedCertificate {
  readonly data: Buffer;
  /** What follows it in a TRUSTED CERTIFICATE block: the purposes for which OpenSSL is to trust or reject it. */
  readonly trustSettings?: Buffer | undefined;
}

export interface X509Contents {
  readonly certificates: WrappedCertificate[];
  readonly crls: Buffer[];
}

const SIGNED_DATA = Buffer.from('06092a864886f70d010702', 'hex');
const TRUSTED = 'TRUSTED CERTIFICATE';

export function isPkcs7(data: Buffer): boolean {
  return data[0] === TAG.sequence && data.subarray(2, 6 + SIGNED_DATA.length).includes(SIGNED_DATA);
}

export function isX509Label(label: string): boolean {
  return /^((X509 |TRUSTED )?CERTIFICATE|X509 CRL|PKCS7|CMS|PKCS #7 SIGNED DATA)$/.test(label);
}

/** A .p7b file: signed data with nothing signed and nobody signing (RFC 5652 section 5.2). */
function unwrapPkcs7(data: Buffer): X509Contents {
  const [, , , ...rest] = derChildren(derChildren(parseDerSequence(data)[1], 0xa0)[0]);
  // A signature's certificates are chosen by its signer, so they must not be taken as trusted.
  if (derChildren(rest.at(-1), TAG.set).length > 0)
    throw unsupported('it is a signature, not a file of certificates', "name the authority's certificate or .p7b file");
  const inSet = (tag: number): Buffer[] => {
    const set = derMember(rest, tag);
    return set ? derChildren(set, tag).map(({ raw }) => raw) : [];
  };
  const contents = { certificates: inSet(0xa0).map((certificate) => ({ data: certificate })), crls: inSet(0xa1) };
  if (contents.certificates.length + contents.crls.length === 0)
    throw malformed('the PKCS#7 data holds no certificate');
  return contents;
}

/** A CRL has a time directly in its signed part. A certificate has its two times one level deeper. */
function isCrl(value: DerValue): boolean {
  return derChildren(derChildren(value)[0]).some(({ tag }) => tag === TAG.utcTime || tag === TAG.generalizedTime);
}

/** What a binary file holds, or a block with this label. Windows labels PKCS#7 as a CERTIFICATE, so the content decides. */
export function unwrapX509(data: Buffer, label?: string): X509Contents {
  if (isPkcs7(data)) return unwrapPkcs7(data);
  if (label === 'X509 CRL') return { certificates: [], crls: [data] };
  if (label !== undefined && label !== TRUSTED) return { certificates: [{ data }], crls: [] };
  const values = parseDerValues(data);
  const [first, settings, extra] = values;
  if (label === TRUSTED) {
    if (!first || extra) throw malformed(`the ${TRUSTED} block is damaged`);
    return { certificates: [{ data: first.raw, trustSettings: settings?.raw }], crls: [] };
  }
  return {
    certificates: values.filter((value) => !isCrl(value)).map(({ raw }) => ({ data: raw })),
    crls: values.filter(isCrl).map(({ raw }) => raw),
  };
}

/** The PEM label and content for a certificate, with its trust settings if it has any. */
export function wrapCertificate({ data, trustSettings }: WrappedCertificate): [label: string, data: Buffer] {
  return trustSettings ? [TRUSTED, Buffer.concat([data, trustSettings])] : ['CERTIFICATE', data];
}
