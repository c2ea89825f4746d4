import { createPrivateKey, createPublicKey, generateKeyPairSync } from 'node:crypto';

/** As `generateKeyPairSync`, whose own keys can hang Node 20 when they are exported: see src/crypto/new-key.ts. */
export function newKeyPair(type, options) {
  const pem = generateKeyPairSync(type, {
    ...options,
    publicKeyEncoding: { type: 'spki', format: 'pem' },
    privateKeyEncoding: { type: 'pkcs8', format: 'pem' },
  });
  return { publicKey: createPublicKey(pem.publicKey), privateKey: createPrivateKey(pem.privateKey) };
}
