import { KeysignError, orError } from '../errors.js';
import type { CmpResponse } from './responses.js';

export type ProtectedResponse = CmpResponse & { readonly protection: NonNullable<CmpResponse['protection']> };

/** Throws `malformed`, `unsupported` or `limit`, unless the response's protection is the authority's. */
export type ResponseCheck = (response: ProtectedResponse) => void;

/** The same check, whose errors say what to try. */
export function withHint(hint: string, check: ResponseCheck): ResponseCheck {
  return (response) => {
    const fault = orError(() => check(response));
    if (fault instanceof KeysignError) throw new KeysignError(fault.code, fault.message, hint);
  };
}

/** How both sides protect the messages of one transaction: RFC 9483 section 3.2. */
export interface MessageProtection {
  /** The client's distinguished name. */
  readonly sender: Buffer;
  /** The authority's distinguished name, which is empty if it is not known. */
  readonly recipient: Buffer;
  readonly keyId: Buffer | null;
  /** An AlgorithmIdentifier. */
  readonly algorithm: Buffer;
  /** What each request encloses. */
  readonly certificates: readonly Buffer[];
  readonly verify: ResponseCheck;
  protect(data: Buffer): Promise<Buffer>;
}
