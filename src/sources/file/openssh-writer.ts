// Writes OpenSSH private key files.
import { createCipheriv, type KeyObject, randomBytes } from 'node:crypto';
import { fromKeyObject } from '../../crypto/public-key.js';
import { encodePlainKey } from '../../crypto/ssh/key.js';

import { encodeArmor, parseArmor } from '../../encoding/armor.js';
import { EMPTY, uint32 } from '../../encoding/bytes.js';
import { sshStrings } from '../../encoding/ssh-wire.js';
import { bcryptKey } from './openssh.js';
import { OPENSSH_LABEL, OPENSSH_MAGIC, parseOpenSshFile } from './openssh-header.js';

/** As in ssh-keygen. sshpk would use 16, and has no setting for more. */
const ROUNDS = 24;
const BLOCK_BYTES = 16;

/** sshpk's names for a key's secret numbers, and JWK's. */
const SECRET_PARTS = {
  rsa: { d: 'd', p: 'p', q: 'q', iqmp: 'qi' },
  ecdsa: { d: 'd' },
  ed25519: { k: 'd' },
} as const;

/** The private section ends in the bytes 1, 2, 3 and so on, up to a whole block. */
function padded(section: Buffer, comment: string): Buffer {
  const ending = sshStrings(comment);
  const fields = section.subarray(0, section.lastIndexOf(ending) + ending.length);
  const count = (BLOCK_BYTES - (fields.length % BLOCK_BYTES)) % BLOCK_BYTES;
  return Buffer.concat([fields, Buffer.from(Array.from({ length: count }, (_, index) => index + 1))]);
}

async function encrypted(plain: string, comment: string, passphrase: Buffer): Promise<string> {
  const { key, section } = parseOpenSshFile(parseArmor(plain).blocks[0]?.data ?? EMPTY);
  const salt = randomBytes(16);
  const derived = await bcryptKey(passphrase, salt, ROUNDS, 32 + BLOCK_BYTES);
  const cipher = createCipheriv('aes-256-ctr', derived.subarray(0, 32), derived.subarray(32));
  const protection = sshStrings('aes256-ctr', 'bcrypt', Buffer.concat([sshStrings(salt), uint32(ROUNDS)]));
  const content = sshStrings(encodePlainKey(key), cipher.update(padded(section, comment)));
  return encodeArmor(OPENSSH_LABEL, Buffer.concat([OPENSSH_MAGIC, protection, uint32(1), content]), { width: 70 });
}

/** An empty passphrase leaves the key unencrypted. */
export async function encodeOpenSshKey(secret: KeyObject, comment: string, passphrase: Buffer): Promise<string> {
  const { default: sshpk } = await import('sshpk');
  const { type, parts } = sshpk.parseKey(encodePlainKey(fromKeyObject(secret)), 'rfc4253');
  const jwk = secret.export({ format: 'jwk' });
  const secretParts = Object.entries(SECRET_PARTS[type as keyof typeof SECRET_PARTS]).map(([name, field]) => ({
    name,
    data: Buffer.from(String(jwk[field]), 'base64url'),
  }));
  const key = new sshpk.PrivateKey({ type, parts: [...parts, ...secretParts] } as never);
  key.comment = comment;
  const plain = key.toString('openssh');
  return passphrase.length > 0 ? encrypted(plain, comment, passphrase) : plain;
}
