// What keysign and its token helper say to each other.
import type { Place, TokenUri } from './uri.js';

export interface Token {
  readonly module: string;
  readonly place: Place;
  readonly needsLogin: boolean;
  readonly pinState: 'fine' | 'low' | 'final' | 'locked';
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
}

export interface Login {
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

export type NewKey = { readonly id: Buffer; readonly label: string } & (
  | { readonly type: 'rsa'; readonly bits: number }
  | { readonly type: 'ecdsa' | 'ed25519'; readonly parameters: Buffer }
);

interface OnToken {
  readonly token: Token;
  readonly login: Login | null;
}

export interface Operations {
  /** The tokens in a module that fit a URI. It logs in to none. */
  tokens(request: { module: string; uri: TokenUri }): Token[];
  objects(request: OnToken): TokenObject[];
  sign(request: OnToken & { key: PrivateKeyQuery; type: 'rsa' | 'ecdsa' | 'eddsa'; data: Buffer }): Buffer;
  /** Returns the public object. */
  generate(request: OnToken & { key: NewKey }): TokenObject;
}

/** A failure is the name of a `CKR_` code, or one of these. */
export type HelperFailure = 'no-addon' | 'no-module' | 'last-try' | 'no-key' | 'several-keys' | 'exists';

export type Reply = { readonly result: unknown } | { readonly failure: string; readonly detail: string };

export const KEY_TYPE = { rsa: 0, ec: 3, edwards: 0x40 } as const;
