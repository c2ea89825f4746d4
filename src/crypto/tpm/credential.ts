// A secret that a TPM gives up only if it holds both an endorsement key and a key of a certain name: "Credential
// Protection" in part 1 of the TPM 2.0 Library specification.
import { createCipheriv } from 'node:crypto';
import { startsWith } from '../../encoding/bytes.js';
import type { PublicKey } from '../public-key.js';
import { protectionOf } from './endorsement.js';
import { derive, hmac, sealSeed } from './secrets.js';
import { sized, TpmReader } from './structures.js';

/** The magic number and the version of tpm2-tools' file. */
const HEADER: Buffer = Buffer.from('badcc0de00000001', 'hex');

export interface TpmCredential {
  /** The secret under its HMAC: the content of a TPM2B_ID_OBJECT. */
  readonly blob: Buffer;
  readonly sealedSeed: Buffer;
}

/** TPM2_MakeCredential, which takes no TPM. */
export function makeCredential(endorsementKey: PublicKey, name: Buffer, secret: Buffer): TpmCredential {
  const { nameHash, aesBits } = protectionOf(endorsementKey);
  const { seed, sealed } = sealSeed({ key: endorsementKey, nameHash }, 'IDENTITY');
  const key = derive(nameHash, seed, 'STORAGE', [name], aesBits / 8);
  const encrypted = createCipheriv(`aes-${aesBits}-cfb`, key, Buffer.alloc(16)).update(sized(secret));
  const proof = hmac(nameHash, derive(nameHash, seed, 'INTEGRITY', []), encrypted, name);
  return { blob: Buffer.concat([sized(proof), encrypted]), sealedSeed: sealed };
}

/** As tpm2_makecredential writes it. */
export function encodeCredential({ blob, sealedSeed }: TpmCredential): Buffer {
  return Buffer.concat([HEADER, sized(blob), sized(sealedSeed)]);
}

/** Null for data of another kind. */
export function parseCredential(data: Buffer): TpmCredential | null {
  if (!startsWith(data, HEADER)) return null;
  const reader = new TpmReader(data.subarray(HEADER.length), 'the credential');
  const credential = { blob: reader.sized(), sealedSeed: reader.sized() };
  reader.end();
  return credential;
}
