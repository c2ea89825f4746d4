// Salted HMAC and policy sessions: part 1 of the TPM 2.0 Library specification, on authorizations and session-based encryption.
// A password only ever keys an HMAC, and the salt keeps a listener on the bus from testing guesses against it.
import { createCipheriv, createDecipheriv, randomBytes, timingSafeEqual } from 'node:crypto';
import { HASHES, type HashName } from '../../crypto/algorithms.js';
import { digestOf } from '../../crypto/digest.js';
import { derive, hmac } from '../../crypto/tpm/secrets.js';
import { sized, TpmReader } from '../../crypto/tpm/structures.js';
import { uint32 } from '../../encoding/bytes.js';
import { malformed } from '../../errors.js';

const SESSION = { continues: 0x01, command: 0x20, reply: 0x40 };

/** Whose first parameter crosses the bus encrypted. It must be a sized one, and the session's hash SHA-256. */
export type SecretParameter = 'command' | 'reply';

export function newNonce(hash: HashName): Buffer {
  return randomBytes(HASHES[hash].bytes);
}

export interface Authorized {
  readonly area: Buffer;
  readonly parameters: Buffer;
  /** Reads and checks the session's part of the reply. Returns the parameters in the clear. */
  accept(reader: TpmReader, replyParameters: Buffer): Buffer;
}

export class TpmSession {
  readonly handle: number;
  readonly #hash: HashName;
  readonly #key: Buffer;
  #tpmNonce: Buffer;

  constructor(handle: number, hash: HashName, salt: Buffer, ownNonce: Buffer, tpmNonce: Buffer) {
    this.handle = handle;
    this.#hash = hash;
    this.#key = derive(hash, salt, 'ATH', [tpmNonce, ownNonce]);
    this.#tpmNonce = tpmNonce;
  }

  authorize(code: number, name: Buffer, password: Buffer, plain: Buffer, encrypt: SecretParameter | null): Authorized {
    const key = Buffer.concat([this.#key, password.subarray(0, password.findLastIndex(Boolean) + 1)]);
    const hash = this.#hash;
    const nonce = newNonce(hash);
    const throughCipher = (
      create: typeof createCipheriv | typeof createDecipheriv,
      data: Buffer,
      nonces: Buffer[],
    ): Buffer => {
      const secret = derive(hash, key, 'CFB', nonces);
      const result = Buffer.from(data);
      create('aes-128-cfb', secret.subarray(0, 16), secret.subarray(16))
        .update(new TpmReader(data, 'its reply').sized())
        .copy(result, 2);
      return result;
    };
    const parameters = encrypt === 'command' ? throughCipher(createCipheriv, plain, [nonce, this.#tpmNonce]) : plain;
    const flags = Buffer.of(SESSION.continues | (encrypt ? SESSION[encrypt] : 0));
    const proof = hmac(hash, key, digestOf(hash, uint32(code), name, parameters), nonce, this.#tpmNonce, flags);
    return {
      area: Buffer.concat([uint32(this.handle), sized(nonce), flags, sized(proof)]),
      parameters,
      accept: (reader, replyParameters) => {
        const [tpmNonce, replyFlags, replyProof] = [reader.sized(), reader.take(1), reader.sized()];
        const expected = hmac(
          hash,
          key,
          digestOf(hash, uint32(0), uint32(code), replyParameters),
          tpmNonce,
          nonce,
          replyFlags,
        );
        if (replyProof.length !== expected.length || !timingSafeEqual(replyProof, expected))
          throw malformed('its reply was changed on the way');
        this.#tpmNonce = tpmNonce;
        return encrypt === 'reply'
          ? throughCipher(createDecipheriv, replyParameters, [tpmNonce, nonce])
          : replyParameters;
      },
    };
  }
}
