import { KeysignError } from './errors.js';

export const KIB: number = 1024;
export const MIB: number = 1024 * KIB;

export interface Limit {
  readonly bytes: number;
  readonly of: string;
}

export const SIGNATURE_LIMIT: Limit = { bytes: MIB, of: 'a signature' };
export const BUNDLE_LIMIT: Limit = { bytes: 16 * MIB, of: 'a file of Sigstore bundles' };
export const CERTIFICATE_LIMIT: Limit = { bytes: 64 * KIB, of: 'a certificate or timestamp in a bundle' };
export const KEY_FILE_LIMIT: Limit = { bytes: 16 * MIB, of: 'a key file' };
export const TRUST_FILE_LIMIT: Limit = { bytes: 256 * MIB, of: 'a trust file' };
export const POLICY_LIMIT: Limit = { bytes: 64 * MIB, of: "a policy's files together" };
export const SEAL_LIMIT: Limit = { bytes: 8 * MIB, of: 'a seal' };
export const LINE_LIMIT: Limit = { bytes: MIB, of: 'a line of a trust file' };
export const OBJECT_LIMIT: Limit = { bytes: 16 * MIB, of: 'a commit or tag' };
export const SITE_LIMIT: Limit = { bytes: 8 * MIB, of: 'a list of keys from a site' };
export const EVENT_LIMIT: Limit = { bytes: 32 * MIB, of: "a CI job's event" };
export const EVIDENCE_LIMIT: Limit = { bytes: 256 * KIB, of: 'evidence or a challenge' };
export const MESSAGE_LINE_LIMIT: Limit = { bytes: MIB, of: 'a line of a message' };
export const MESSAGE_HEADERS_LIMIT: Limit = { bytes: 64 * KIB, of: 'the headers of a message' };
export const DECOMPRESSED_LIMIT: Limit = { bytes: 4096 * MIB, of: 'the content of a compressed message' };
export const CLEAR_TEXT_LIMIT: Limit = { bytes: 64 * MIB, of: 'a text to be clear-signed' };
export const SUMS_LIMIT: Limit = { bytes: 64 * MIB, of: 'a list of checksums' };
export const SECRET_LIMIT: Limit = { bytes: 64 * KIB, of: 'a passphrase' };

export const MAX_NESTED_TAGS: number = 16;

/** Each signature in a file costs one pass over the payload. */
export const MAX_SIGNATURES: number = 32;

export function overLimit(subject: string, limit: Limit): KeysignError {
  const size = limit.bytes >= MIB ? `${limit.bytes / MIB} MiB` : `${limit.bytes / KIB} KiB`;
  return new KeysignError('limit', `${subject} is larger than ${size}, the limit for ${limit.of}`);
}

const PARTS_ALWAYS_ALLOWED = 10_000;
/** In bytes. The smallest real ones are a CRL's entries, and the packets of a keyring of Ed25519 keys. */
const SMALLEST_AVERAGE = { 'ASN.1 values': 16, 'OpenPGP packets': 40 };

/** Each packet or ASN.1 value costs a few hundred bytes of memory, however short it is. No real file is all crumbs. */
export function refuseCrumbs(count: number, bytes: number, parts: 'ASN.1 values' | 'OpenPGP packets'): void {
  if (count > PARTS_ALWAYS_ALLOWED && count * SMALLEST_AVERAGE[parts] > bytes)
    throw new KeysignError(
      'limit',
      `there are more than ${PARTS_ALWAYS_ALLOWED} ${parts} of less than ${SMALLEST_AVERAGE[parts]} bytes on average, which is the limit`,
    );
}
