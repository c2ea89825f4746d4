// Writes OpenSSH private key files, with the cipher and key derivation that ssh-keygen uses.
import { createCipheriv, type KeyObject, randomBytes } from 'node:crypto';
import { fromKeyObject, type PublicKey } from '../../crypto/public-key.js';
import { encodePlainKey } from '../../crypto/ssh/key.js';
import { encodeArmor } from '../../encoding/armor.js';
import { uint32 } from '../../encoding/bytes.js';
import { sshMpints, sshStrings } from '../../encoding/ssh-wire.js';
import { bcryptKey } from './openssh.js';
import { OPENSSH_LABEL, OPENSSH_MAGIC } from './openssh-header.js';

const ROUNDS = 24;
const BLOCK_BYTES = 16;

function privateFields(secret: KeyObject, key: PublicKey): Buffer {
  const jwk = secret.export({ format: 'jwk' });
  const number = (name: string): Buffer => Buffer.from(String(jwk[name]), 'base64url');
  if (key.type === 'rsa')
    return Buffer.concat([sshStrings('ssh-rsa'), sshMpints(...['n', 'e', 'd', 'qi', 'p', 'q'].map(number))]);
  return Buffer.concat([
    encodePlainKey(key),
    key.type === 'ed25519' ? sshStrings(Buffer.concat([number('d'), key.point])) : sshMpints(number('d')),
  ]);
}

/** An empty passphrase leaves the key unencrypted. */
export async function encodeOpenSshKey(secret: KeyObject, comment: string, passphrase: Buffer): Promise<string> {
  const key = fromKeyObject(secret);
  const check = randomBytes(4);
  const fields = Buffer.concat([check, check, privateFields(secret, key), sshStrings(comment)]);
  const padding = Array.from(
    { length: (BLOCK_BYTES - (fields.length % BLOCK_BYTES)) % BLOCK_BYTES },
    (_, index) => index + 1,
  );
  let section = Buffer.concat([fields, Buffer.from(padding)]);
  let protection = sshStrings('none', 'none', '');
  if (passphrase.length > 0) {
    const salt = randomBytes(16);
    const derived = await bcryptKey(passphrase, salt, ROUNDS, 32 + BLOCK_BYTES);
    section = createCipheriv('aes-256-ctr', derived.subarray(0, 32), derived.subarray(32)).update(section);
    protection = sshStrings('aes256-ctr', 'bcrypt', Buffer.concat([sshStrings(salt), uint32(ROUNDS)]));
  }
  return encodeArmor(
    OPENSSH_LABEL,
    Buffer.concat([OPENSSH_MAGIC, protection, uint32(1), sshStrings(encodePlainKey(key), section)]),
    { width: 70 },
  );
}
