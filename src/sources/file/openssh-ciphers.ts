// The ciphers that `ssh-keygen -Z` offers for key files.
import { createDecipheriv, type DecipherGCM, timingSafeEqual } from 'node:crypto';
import { unsupported } from '../../errors.js';

export interface FileCipher {
  readonly keyBytes: number;
  readonly ivBytes: number;
  readonly tagBytes: number;
  /** Null when the data is not whole blocks, or its tag is wrong. */
  decrypt(key: Buffer, iv: Buffer, data: Buffer, tag: Buffer): Buffer | null | Promise<Buffer | null>;
}

/** Decrypts data that has no padding. */
export function decipher(name: string, key: Buffer, iv: Buffer, data: Buffer, tag?: Buffer): Buffer | null {
  const state = createDecipheriv(name, key, iv).setAutoPadding(false);
  if (tag?.length) (state as DecipherGCM).setAuthTag(tag);
  try {
    return Buffer.concat([state.update(data), state.final()]);
  } catch {
    return null;
  }
}

function builtIn(name: string, keyBytes: number, ivBytes: number, tagBytes = 0): FileCipher {
  return { keyBytes, ivBytes, tagBytes, decrypt: (key, iv, data, tag) => decipher(name, key, iv, data, tag) };
}

/** OpenSSH's own construction (PROTOCOL.chacha20poly1305), which differs from Node's AEAD of the same name. */
const chachaPoly: FileCipher = {
  keyBytes: 64,
  ivBytes: 0,
  tagBytes: 16,
  async decrypt(key, _, data, tag) {
    const { poly1305 } = await import('@noble/ciphers/_poly1305.js');
    // The first block of the key stream keys the tag, and the data starts at the second.
    const stream = decipher('chacha20', key.subarray(0, 32), Buffer.alloc(16), Buffer.concat([Buffer.alloc(64), data]));
    return stream && timingSafeEqual(poly1305(data, stream.subarray(0, 32)), tag) ? stream.subarray(64) : null;
  },
};

export function findCipher(name: string): FileCipher {
  const [, bits, mode] = /^aes(128|192|256)-(cbc|ctr|gcm(?=@openssh\.com$))(?:@openssh\.com)?$/.exec(name) ?? [];
  if (mode === 'gcm') return builtIn(`aes-${bits}-gcm`, Number(bits) / 8, 12, 16);
  if (mode) return builtIn(`aes-${bits}-${mode}`, Number(bits) / 8, 16);
  if (name === '3des-cbc') return builtIn('des-ede3-cbc', 24, 8);
  if (name === 'chacha20-poly1305@openssh.com') return chachaPoly;
  throw unsupported(
    `keysign does not know the cipher "${name.slice(0, 64)}"`,
    'to encrypt the key with the usual one, run ssh-keygen -p -f on it',
  );
}
