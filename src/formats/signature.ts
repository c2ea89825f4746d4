// The parameters that every format's signing function takes, and the signature that it returns.
import type { HashName } from '../crypto/algorithms.js';
import type { Format } from '../crypto/signer.js';
import type { Cache } from '../host/context.js';

/** Gets a checked RFC 3161 token over a signature's value. */
export type Stamper = (signature: Buffer) => Promise<Buffer>;

export interface SigningParameters {
  /** Null picks the format of the key's certificate, or else SSH: see `naturalFormat`. */
  readonly format: Format | null;
  readonly now: number;
  readonly namespace: string;
  /** The hash of the payload, where the caller insists on one. */
  readonly hash?: HashName | undefined;
  readonly signal?: AbortSignal | undefined;
  readonly cache?: Cache | undefined;
  /** Adds a timestamp. Only X.509 uses it. */
  readonly stamper?: Stamper | undefined;
}

export interface Signature {
  readonly format: Format;
  /** The fingerprint of the key that signed. */
  readonly fingerprint: string;
  readonly armored: string;
  readonly binary: Uint8Array;
}

/** What an OpenPGP signature's packet says of itself, in the format's own numbers. */
export interface PacketFields {
  readonly version: number;
  readonly type: number;
  readonly algorithm: number;
  readonly hashId: number;
  readonly created: number;
}

/** A signature with the OpenPGP packet's fields, which gpg's status lines need. The library does not expose them. */
export interface NewSignature extends Signature {
  readonly packet?: PacketFields;
}

/** The armor labels of signatures, each with its format. */
export const SIGNATURE_LABELS: ReadonlyMap<string, Format> = new Map([
  ['SSH SIGNATURE', 'ssh'],
  ['PGP SIGNATURE', 'openpgp'],
  ['PGP MESSAGE', 'openpgp'],
  ['SIGNED MESSAGE', 'x509'],
  ['PKCS7', 'x509'],
  ['CMS', 'x509'],
  ['PKCS #7 SIGNED DATA', 'x509'],
]);
