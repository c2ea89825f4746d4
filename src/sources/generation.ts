// What the sources share when they make a key.
import type { CurveName } from '../crypto/algorithms.js';
import type { Signer } from '../crypto/signer.js';

export type KeyType = 'ed25519' | 'p256' | 'p384' | 'p521' | 'rsa';

export const SHAPES: Readonly<Record<KeyType, 'ed25519' | 'rsa' | CurveName>> = {
  ed25519: 'ed25519',
  p256: 'P-256',
  p384: 'P-384',
  p521: 'P-521',
  rsa: 'rsa',
};

/** Every device has it. */
export const DEVICE_KEY_TYPE: KeyType = 'p256';
export const RSA_BITS = 3072;

export interface NewKeyRequest {
  /** Without one, the source chooses. */
  readonly type?: KeyType | undefined;
  readonly format: 'ssh' | 'openpgp';
  /** The OpenPGP user id, or the SSH key's comment. */
  readonly userId: string;
  readonly noPassphrase?: boolean | undefined;
}

export interface NewKey {
  readonly name: string;
  readonly signer: Signer;
}
