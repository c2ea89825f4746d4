// A signer of your own. The private key stays in a remote service, such as a cloud key vault; keysign needs only the
// public key, and a way to have a digest signed.
import { importPublicKey } from 'keysign';

/**
 * @param {string} url Serves the public key as PEM, and signs the digest that is posted to `url/sign/HASH`.
 * @returns {Promise<import('keysign').Signer>} A signer for an RSA or ECDSA key.
 */
export async function vaultSigner(url) {
  async function call(path, options) {
    const response = await fetch(url + path, options);
    if (!response.ok) throw new Error(`the vault answered ${response.status}`);
    return new Uint8Array(await response.arrayBuffer());
  }
  return {
    publicKey: importPublicKey(await call('')),
    hashes: ['sha256'],
    async sign(request) {
      // The signal ends the network call too when the caller gives up.
      return call(`/sign/${request.hash}`, { method: 'POST', body: await request.digest(), signal: request.signal });
    },
  };
}
