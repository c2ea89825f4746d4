// What keysign asks of a key service. Each folder here has one.
import type { HashName } from '../../crypto/algorithms.js';
import type { PublicKey } from '../../crypto/public-key.js';
import type { CloudCredential, CloudLogin } from './login.js';

/** A client for the one key that a name means. Creating it sends no request. */
export interface Service {
  /** For messages: "AWS KMS". */
  readonly title: string;
  /** Where it is asked, with all else that decides which key the name means. */
  readonly endpoint: string;
  /** The way to credentials, as the variables and files now stand. */
  login(): CloudLogin;
  describe(credential: CloudCredential): Promise<Description | ServiceFailure>;
  sign(credential: CloudCredential, key: Description, input: SigningInput): Promise<ServiceSignature | ServiceFailure>;
}

/** What a service says of a key. It holds no secret, so the agent may keep it. */
export interface Description {
  readonly publicKey: PublicKey;
  /** The service's name for exactly this key pair, which stays the same when the key is rotated. */
  readonly version: string;
  readonly hashes: readonly HashName[];
  /** Set for an RSA key that only pads what it is given, and knows of no hash. */
  readonly isRaw?: boolean;
}

/** EdDSA takes the message. The others take its digest, and get the message too if it is short. */
export type SigningInput =
  | { readonly hash: null; readonly message: Buffer }
  | { readonly hash: HashName; readonly digest: Buffer; readonly message: Buffer | null };

export const SHORT_MESSAGE_BYTES = 4096;

export interface ServiceSignature {
  readonly signature: Buffer;
  /** The version that the service says has signed. */
  readonly version: string;
}

/** Why a service has declined a request. The wording is keysign's own, since a reply may repeat the credential. */
export type ServiceFailure = { readonly code?: string | undefined } & (
  | { readonly refused: 'denied'; readonly permission: string; readonly hint: string }
  | { readonly refused: 'not-found' | 'wrong-region'; readonly hint: string }
  | { readonly refused: 'unusable'; readonly why: string }
  | { readonly refused: 'expired' | 'rejected' | 'throttled' }
  | { readonly refused: 'failed'; readonly status: number; readonly hint?: string }
);

export function unusable(why: string): ServiceFailure {
  return { refused: 'unusable', why };
}

export const WHY = {
  disabled: 'it is disabled',
  deleted: 'it is deleted, or about to be',
  notForSigning: 'it is for encryption or another use, not for signing',
  pssOnly: 'it signs only with RSA-PSS, and keysign needs PKCS#1 v1.5',
  unknownType: 'it is of a type that none of the signature formats has',
} as const;
