import type { CmpResponse } from './responses.js';

export type ProtectedResponse = CmpResponse & { readonly protection: NonNullable<CmpResponse['protection']> };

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
  /** What to try when a response does not verify. */
  readonly hint: string;
  protect(data: Buffer): Promise<Buffer>;
  /** Throws `malformed`, `unsupported` or `limit`, unless the authority has protected the response in the same way. */
  verify(response: ProtectedResponse): void;
}
