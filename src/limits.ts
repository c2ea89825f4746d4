import { KeysignError } from './errors.js';

export const KIB: number = 1024;
export const MIB: number = 1024 * KIB;

export interface Limit {
  readonly bytes: number;
  readonly of: string;
}

export const SIGNATURE_LIMIT: Limit = { bytes: MIB, of: 'a signature' };
export const KEY_FILE_LIMIT: Limit = { bytes: 16 * MIB, of: 'a key file' };
export const TRUST_FILE_LIMIT: Limit = { bytes: 256 * MIB, of: 'a trust file' };
export const OBJECT_LIMIT: Limit = { bytes: 16 * MIB, of: 'a commit or tag' };
export const SECRET_LIMIT: Limit = { bytes: 64 * KIB, of: 'a passphrase' };

export const MAX_NESTED_TAGS: number = 16;

/** Each signature in a file costs one pass over the payload. */
export const MAX_SIGNATURES: number = 32;

export function overLimit(subject: string, limit: Limit): KeysignError {
  const size = limit.bytes >= MIB ? `${limit.bytes / MIB} MiB` : `${limit.bytes / KIB} KiB`;
  return new KeysignError('limit', `${subject} is larger than ${size}, the limit for ${limit.of}`);
}
