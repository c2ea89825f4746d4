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
  /** What the key was made with. Null for the fixed one. */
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

/** What a TPM is asked to open. */
export interface Challenge {
  readonly credential: TpmCredential;
  /** Null for tpm2_makecredential's file, which has nothing but the credential. */
  readonly terms: {
    readonly endorsementKey: PublicKey;
    /** The TPM's name for the key. */
    readonly name: Buffer;
    /** SHA-256 of the secret. */
    readonly digest: Buffer;
  } | null;
}

/** ssh-keygen's file leaves the challenge out. Made with this one, it can be checked by itself. */
export const FIXED_FIDO_CHALLENGE = 'keysign';
