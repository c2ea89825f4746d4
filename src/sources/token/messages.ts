// What keysign and its token helper say to each other.
import type { HashName } from '../../crypto/algorithms.js';
import type { TokenAddress, TokenUri } from './uri.js';

export interface Module {
  readonly path: string;
  /** For `C_Initialize`: p11-kit's `x-init-reserved`. */
  readonly parameters?: string | undefined;
}

export interface Token {
  readonly module: Module;
  readonly place: TokenAddress;
  readonly needsLogin: boolean;
  readonly pinState: 'fine' | 'low' | 'final' | 'locked';
  /** In bytes. Null where the token does not say. */
  readonly pinLength: { readonly min: number; readonly max: number } | null;
  readonly isWriteProtected: boolean;
}

/** A key or certificate. Each attribute that the token does not give is null. */
export interface TokenObject {
  readonly type: 'private' | 'public' | 'cert';
  /** In hex. */
  readonly id: string;
  readonly label: string;
  readonly keyType: number | null;
  readonly modulus: Buffer | null;
  readonly exponent: Buffer | null;
  readonly parameters: Buffer | null;
  readonly point: Buffer | null;
  /** A certificate's DER. */
  readonly value: Buffer | null;
  /** A private key's `CKA_SIGN`. */
  readonly maySign: boolean | null;
  /** A key's `CKA_ALLOWED_MECHANISMS`. Null sets no limit. */
  readonly mechanisms: readonly number[] | null;
}

/** What a URI says of an object. With neither, it means all of them. */
export type ObjectQuery = Pick<TokenUri, 'id' | 'object'> & {
  /** For a key with no certificate under its id or label, all certificates are read. */
  readonly wantsCertificate?: boolean;
};

/** What is to be signed, in both the forms that a token may want. */
export type ToSign =
  | { readonly type: 'eddsa'; readonly message: Buffer }
  | {
      readonly type: 'rsa' | 'ecdsa';
      readonly hash: HashName;
      readonly digest: Buffer;
      /** Null when it is too long to hand over. */
      readonly message: Buffer | null;
    };

export interface TokenLogin {
  readonly pin: string;
  /** Only a PIN that a person has just typed may take the last try. */
  readonly typed: boolean;
}

/** How to tell a private key from the token's others. */
export interface PrivateKeyQuery {
  readonly id: string;
  /** The public object's label, which only breaks a tie. */
  readonly label: string;
  /** The label that the URI demands of the private key. */
  readonly requiredLabel: string | null;
  readonly modulus: Buffer | null;
}

export type TokenKeyTemplate = { readonly id: Buffer; readonly label: string; readonly decrypts: boolean } & (
  | { readonly type: 'rsa'; readonly bits: number }
  | { readonly type: 'ecdsa' | 'ed25519'; readonly parameters: Buffer }
);

interface OnToken {
  readonly token: Token;
  readonly login: TokenLogin | null;
}

export interface Operations {
  /** The tokens in a module that fit a URI. It logs in to none. */
  tokens(request: { module: Module; uri: TokenUri }): Token[];
  /** The objects that fit, with the rest of their key pairs and their certificates' issuers. */
  objects(request: OnToken & { query: ObjectQuery }): TokenObject[];
  sign(request: OnToken & { key: PrivateKeyQuery; data: ToSign }): Buffer;
  /** As `Signer.decrypt`, under one login. */
  decrypt(request: OnToken & { key: PrivateKeyQuery; inputs: readonly Buffer[] }): Promise<Buffer[]>;
  /** Returns the public object. */
  generate(request: OnToken & { key: TokenKeyTemplate }): TokenObject;
}

/** A failure is the name of a `CKR_` code, or one of these. */
export type HelperFailure =
  | 'no-addon'
  | 'no-module'
  | 'last-try'
  | 'no-key'
  | 'several-keys'
  | 'exists'
  | 'pin-length'
  | 'not-allowed'
  | 'no-mechanism'
  | 'other-hash'
  | 'too-long'
  | 'untouched';

/** Thrown inside the helper, and sent on as a `TokenReply`. */
export class Failure extends Error {
  readonly detail: string;

  constructor(failure: HelperFailure | `CKR_${string}`, detail = '') {
    super(failure);
    this.detail = detail;
  }
}

export type TokenReply = { readonly result: unknown } | { readonly failure: string; readonly detail: string };

export const KEY_TYPE = { rsa: 0, ec: 3, edwards: 0x40 } as const;

/** How long a call may still take once keysign is interrupted or gone. */
export const GRACE_MILLISECONDS = 2000;
