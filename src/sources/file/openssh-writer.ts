// Writes OpenSSH private key files: OpenSSH's PROTOCOL.key. sshpk encodes the key, and this module the file around it,
// because sshpk's own files have only 16 rounds of bcrypt and cannot hold a post-quantum key.
import { createCipheriv, type KeyObject, randomBytes } from 'node:crypto';
import { type CompositeKey, fromKeyObject, type PublicKey } from '../../crypto/public-key.js';
import { encodePlainKey } from '../../crypto/ssh/key.js';
import { encodeArmor } from '../../encoding/armor.js';
import { uint32 } from '../../encoding/bytes.js';
import { sshStrings } from '../../encoding/ssh-wire.js';
import { bcryptKey } from './openssh.js';
import { OPENSSH_LABEL, OPENSSH_MAGIC } from './openssh-header.js';

/** As in ssh-keygen. */
const BCRYPT_ROUNDS = 24;
const AES_KEY_BYTES = 32;
const AES_BLOCK_BYTES = 16;
const PLAIN_BLOCK_BYTES = 8;

/** From sshpk's names for a key's secret numbers to JWK's. */
const SECRET_PARTS = {
  rsa: { d: 'd', p: 'p', q: 'q', iqmp: 'qi' },
  ecdsa: { d: 'd' },
  ed25519: { k: 'd' },
} as const;

export interface SshKeyPair {
  readonly publicKey: PublicKey;
  /** The type's name, then the public and the secret numbers, as SSH encodes a private key. */
  readonly fields: Buffer;
}

/** For RSA, ECDSA and Ed25519. */
export async function classicalKeyPair(secret: KeyObject): Promise<SshKeyPair> {
  const { default: sshpk } = await import('sshpk');
  const publicKey = fromKeyObject(secret);
  const { type, parts } = sshpk.parseKey(encodePlainKey(publicKey), 'rfc4253');
  const jwk = secret.export({ format: 'jwk' });
  const secretParts = Object.entries(SECRET_PARTS[type as keyof typeof SECRET_PARTS]).map(([name, field]) => ({
    name,
    data: Buffer.from(String(jwk[field]), 'base64url'),
  }));
  const key = new sshpk.PrivateKey({ type, parts: [...parts, ...secretParts] } as never);
  return { publicKey, fields: key.toBuffer('rfc4253', {}) };
}

/** For ML-DSA with Ed25519, which sshpk does not know. */
export function compositeKeyPair(publicKey: CompositeKey, seeds: Buffer): SshKeyPair {
  return { publicKey, fields: Buffer.concat([encodePlainKey(publicKey), sshStrings(seeds)]) };
}

/** The private section ends in the bytes 1, 2, 3 and so on, up to a whole block. */
function padded(section: Buffer, blockBytes: number): Buffer {
  const count = (blockBytes - (section.length % blockBytes)) % blockBytes;
  return Buffer.concat([section, Buffer.from(Array.from({ length: count }, (_, index) => index + 1))]);
}

/** `header` names the cipher and the key derivation, and holds the derivation's options. */
async function protect(section: Buffer, passphrase: Buffer): Promise<{ header: Buffer; data: Buffer }> {
  if (passphrase.length === 0)
    return { header: sshStrings('none', 'none', ''), data: padded(section, PLAIN_BLOCK_BYTES) };
  const salt = randomBytes(16);
  const derived = await bcryptKey(passphrase, salt, BCRYPT_ROUNDS, AES_KEY_BYTES + AES_BLOCK_BYTES);
  const cipher = createCipheriv('aes-256-ctr', derived.subarray(0, AES_KEY_BYTES), derived.subarray(AES_KEY_BYTES));
  return {
    header: sshStrings('aes256-ctr', 'bcrypt', Buffer.concat([sshStrings(salt), uint32(BCRYPT_ROUNDS)])),
    data: cipher.update(padded(section, AES_BLOCK_BYTES)),
  };
}

/** An empty passphrase leaves the key unencrypted. */
export async function encodeOpenSshKey(pair: SshKeyPair, comment: string, passphrase: Buffer): Promise<string> {
  // A reader recognises the right passphrase by finding this number twice.
  const check = randomBytes(4);
  const { header, data } = await protect(Buffer.concat([check, check, pair.fields, sshStrings(comment)]), passphrase);
  const keyCount = uint32(1);
  const file = Buffer.concat([OPENSSH_MAGIC, header, keyCount, sshStrings(encodePlainKey(pair.publicKey), data)]);
  return encodeArmor(OPENSSH_LABEL, file, { width: 70 });
}
