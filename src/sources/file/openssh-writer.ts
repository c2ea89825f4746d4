// Writes OpenSSH private key files.
import type { KeyObject } from 'node:crypto';
import { fromKeyObject } from '../../crypto/public-key.js';
import { encodePlainKey } from '../../crypto/ssh/key.js';

/** sshpk's names for a key's secret numbers, and JWK's. */
const SECRET_PARTS = {
  rsa: { d: 'd', p: 'p', q: 'q', iqmp: 'qi' },
  ecdsa: { d: 'd' },
  ed25519: { k: 'd' },
} as const;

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
  return key.toString('openssh', passphrase.length > 0 ? { passphrase, cipher: 'aes256-ctr' } : {});
}
