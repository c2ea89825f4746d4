// The identifiers and the limits that reading and writing an envelope share.
import { KeysignError } from '../errors.js';
import { type Limit, MIB, overLimit } from '../limits.js';

export const ENVELOPE_OID = { plain: '2a864886f70d010703', authenticated: '2a864886f70d0109100117' } as const;
/** The content's tag, which is implicit. */
export const ENCRYPTED_CONTENT = 0x80;

export const FIELD_LIMIT: Limit = { bytes: MIB, of: "an envelope's recipients or attributes" };
/** GCM's counter runs out just short of 64 GiB. */
const CONTENT_LIMIT: Limit = { bytes: 65_535 * MIB, of: "an envelope's content" };
const MAX_RECIPIENTS = 1000;

export function limitContent(bytes: number): void {
  if (bytes > CONTENT_LIMIT.bytes) throw overLimit('the content', CONTENT_LIMIT);
}

export function limitRecipients(count: number): void {
  if (count > MAX_RECIPIENTS)
    throw new KeysignError('limit', `there are ${count} recipients, and the limit is ${MAX_RECIPIENTS}`);
}
