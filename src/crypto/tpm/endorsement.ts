// A TPM's endorsement key and its certificate: the TCG's EK Credential Profile for TPM 2.0.
import { bitLength } from '../../encoding/bytes.js';
import { parseDerValues } from '../../encoding/der.js';
import { unsupported } from '../../errors.js';
import type { HashName } from '../algorithms.js';
import { describeKey, type PublicKey } from '../public-key.js';
import type { X509Certificate } from '../x509/certificate.js';
import { attributeIn, NAME_KIND } from '../x509/names.js';

const ENDORSEMENT_PURPOSE = '6781050801';
const DEVICE_ATTRIBUTE = { manufacturer: '6781050201', model: '6781050202', version: '6781050203' } as const;

/** How a standard endorsement key protects what is sent to it. Its certificate does not say, but its type decides. */
export interface EndorsementScheme {
  readonly nameHash: HashName;
  readonly aesBits: 128 | 256;
}

export function protectionOf(key: PublicKey): EndorsementScheme {
  if ((key.type === 'rsa' && bitLength(key.n) === 2048) || (key.type === 'ecdsa' && key.curve === 'P-256'))
    return { nameHash: 'sha256', aesBits: 128 };
  if (key.type === 'ecdsa' && key.curve === 'P-384') return { nameHash: 'sha384', aesBits: 256 };
  throw unsupported(`the endorsement key is ${describeKey(key)}, and keysign takes RSA-2048, P-256 and P-384`);
}

export function deviceAttribute(
  { alternativeNames }: X509Certificate,
  attribute: keyof typeof DEVICE_ATTRIBUTE,
): string | null {
  const names = alternativeNames.filter(({ tag }) => tag === NAME_KIND.directory);
  const values = names.map(({ content }) => attributeIn(parseDerValues(content)[0], DEVICE_ATTRIBUTE[attribute]));
  return values.find((value) => value !== null) ?? null;
}

/** Some makers leave the purpose out. A certificate with another purpose is for some other key of the TPM. */
export function isEndorsement(certificate: X509Certificate): boolean {
  if (certificate.isAuthority) return false;
  return certificate.purposes?.includes(ENDORSEMENT_PURPOSE) ?? deviceAttribute(certificate, 'manufacturer') !== null;
}
