// The state that every mock has: keys with versions, and tokens that it has given out.
import { privateEncrypt, randomBytes } from 'node:crypto';
import { ecdsaOver } from './server.js';

/** RFC 8017 section 9.2, note 1. */
const DIGEST_INFO = {
  sha256: '3031300d060960864801650304020105000420',
  sha384: '3041300d060960864801650304020205000430',
  sha512: '3051300d060960864801650304020305000440',
};

export function signDigest(key, hash, digest, format) {
  if (digest.length * 8 !== Number(hash.slice(3))) throw new Error(`this is no ${hash} digest`);
  if (key.asymmetricKeyType === 'ec') return ecdsaOver(key, digest, format);
  return privateEncrypt(key, Buffer.concat([Buffer.from(DIGEST_INFO[hash], 'hex'), digest]));
}

/**
 * A key is `{ versions, disabled, use, denied, signsWith }`. `use` is `encrypt` or `pss`, `denied` is `read` or `sign`,
 * and `signsWith` is another private key to sign with. A token is `good` or `expired`.
 */
export function cloudState() {
  const [keys, tokens] = [new Map(), new Map()];
  return {
    keys,
    tokens,
    lifetime: 3600,
    put: (name, key, more = {}) => keys.set(name, { versions: [key], ...more }).get(name),
    newToken(state = 'good') {
      const token = `secret.${randomBytes(12).toString('hex')}`;
      tokens.set(token, state);
      return token;
    },
  };
}
