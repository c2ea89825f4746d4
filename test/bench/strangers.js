// Other people's Ed25519 keys, to fill trust files and keyrings.
import { generateKeyPairSync } from 'node:crypto';
import { KEYS_CREATED } from './keys.js';
import { openPgpCertificate, openPgpKey, sshKey } from './wire.js';

const made = [];

export function stranger(email) {
  const { publicKey, privateKey } = generateKeyPairSync('ed25519', { publicKeyEncoding: { format: 'jwk' } });
  const point = Buffer.from(publicKey.x, 'base64url');
  const key = openPgpKey({ point, privateKey }, KEYS_CREATED);
  const userId = `Stranger <${email}>`;
  return {
    email,
    sshPair: { point, privateKey },
    allowedLine: `${email} ssh-ed25519 ${sshKey(point).toString('base64')}\n`,
    userId,
    fingerprint: key.fingerprint,
    certificate: openPgpCertificate(key, userId),
  };
}

export function strangers(count) {
  while (made.length < count) made.push(stranger(`stranger${made.length}@example.org`));
  return made.slice(0, count);
}
