// What a device gives to show that a key was made inside it. Sources make it, and trust/attestation/ judges it.
import type { PublicKey } from './public-key.js';
import type { TpmCredential } from './tpm/credential.js';

/** A card's statement about one key, and the certificate of the card's key that signed it, as DER in any order. */
export interface CardEvidence {
  readonly form: 'card';
  readonly certificates: readonly Buffer[];
}

export interface FidoEvidence {
  readonly form: 'fido';
  /** As ssh-keygen wrote it. */
  readonly file: Buffer;
  /** The challenge that the key was made with. Null means `FIXED_FIDO_CHALLENGE`. */
  readonly challenge: Buffer | null;
}

export interface TpmEvidence {
  readonly form: 'tpm';
  /** The endorsement certificate and any authorities above it, as DER in any order. */
  readonly certificates: readonly Buffer[];
  /** The key's TPMT_PUBLIC. */
  readonly publicArea: Buffer;
  /** The secret of a challenge. Null until one has been answered. */
  readonly answer: Buffer | null;
}

export type Evidence = CardEvidence | FidoEvidence | TpmEvidence;

/** A secret that is encrypted to one TPM and one key in it. Decrypting it proves that the TPM holds the key. */
export interface Challenge {
  readonly credential: TpmCredential;
  /** What the answer is checked against. Null for tpm2_makecredential's file, which has only the credential. */
  readonly expected: {
    readonly endorsementKey: PublicKey;
    /** The TPM's name for the key. */
    readonly name: Buffer;
    /** SHA-256 of the secret. */
    readonly digest: Buffer;
  } | null;
}

/** ssh-keygen's attestation file omits the challenge. For a key made with this one, the file alone can be checked. */
export const FIXED_FIDO_CHALLENGE = 'keysign';
