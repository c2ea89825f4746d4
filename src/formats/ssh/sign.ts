import { createHash } from 'node:crypto';
import type { HashName } from '../../crypto/algorithms.js';
import { postQuantumChecker } from '../../crypto/post-quantum/load.js';
import { fidoApplication, isComposite, isEdwards, sameKey } from '../../crypto/public-key.js';
import { chooseHash, faultySignature, requestSignature, type Signer, signChecked } from '../../crypto/signer.js';
import { checkedIdentity, parseIdentity, plainIdentity, type SshIdentity } from '../../crypto/ssh/identity.js';
import {
  encodeSshSignature,
  parseSshSignature,
  sshAlgorithms,
  verifySshSignature,
} from '../../crypto/ssh/signature.js';
import { parseArmor } from '../../encoding/armor.js';
import { asBuffer, EMPTY } from '../../encoding/bytes.js';
import { decodeText } from '../../encoding/text.js';
import { KeysignError, tryParse } from '../../errors.js';
import { chunksOf, feed, type Payload } from '../../host/payload.js';
import { encodeSshsig, matchesDigest, type PayloadHash, parseSshsig, signedMessage } from './sshsig.js';

export interface SshOptions {
  readonly namespace: string;
  readonly hash?: PayloadHash | undefined;
  readonly signal?: AbortSignal | undefined;
}

/** The signer's SSH certificate, or else its plain key. */
export function identityOf(signer: Signer): SshIdentity {
  const certificate = signer.certificates?.find(({ format }) => format === 'ssh');
  if (!certificate) return plainIdentity(signer.publicKey);
  const identity = parseIdentity(asBuffer(certificate.data));
  if (!sameKey(identity.key, signer.publicKey))
    throw new KeysignError('no-certificate', 'the SSH certificate is for another key');
  return identity;
}

/** The hash with which the key itself signs. With RSA it is never SHA-1. */
export function keyHash(signer: Signer): HashName | null {
  if (isEdwards(signer.publicKey) || isComposite(signer.publicKey)) return null;
  const allowed = [...sshAlgorithms(signer.publicKey)].flatMap(([name, hash]) =>
    hash && name !== 'ssh-rsa' ? [hash] : [],
  );
  return chooseHash(signer, allowed, 'SSH');
}

/** The signature blob over a `signedMessage`, checked against the public key. It is not for `signSshPayload` signers. */
export async function signSshMessage(
  signer: Signer,
  hash: HashName | null,
  message: Buffer,
  signal: AbortSignal | undefined,
): Promise<Buffer> {
  const key = signer.publicKey;
  if (fidoApplication(key) === undefined)
    return encodeSshSignature(key, hash, (await signChecked(signer, hash, message, signal)).signature);
  const { signature: blob } = await requestSignature(signer, hash, message, signal);
  const signature = tryParse(() => parseSshSignature(key, blob));
  if (!signature || !verifySshSignature(key, signature, message)) throw faultySignature(key);
  return blob;
}

/** The signature in binary, checked against the signer's public key. */
export async function signSsh(
  payload: Payload,
  signer: Signer,
  { namespace, hash = 'sha512', signal }: SshOptions,
): Promise<Buffer> {
  if (!namespace || namespace.includes('\0')) throw new KeysignError('usage', 'the namespace is empty or holds a NUL');
  const identity = await checkedIdentity(identityOf(signer));
  const { key } = identity;
  const state = createHash(hash);

  /** Verifies a signature that the source has encoded itself, and that so has not gone through `signChecked`. */
  async function checked(data: Buffer | null, digest: Buffer): Promise<Buffer> {
    const checker = isComposite(key) ? await postQuantumChecker() : undefined;
    const sshsig = data && tryParse(() => parseSshsig(data));
    const isOurs =
      sshsig && sameKey(sshsig.identity.key, key) && sshsig.namespace === namespace && sshsig.hash === hash;
    if (!isOurs || !matchesDigest(sshsig, digest, checker)) throw faultySignature(key);
    return data;
  }

  if (signer.signSshPayload) {
    let digest = EMPTY;
    const observed = (async function* () {
      for await (const chunk of chunksOf(payload)) {
        state.update(chunk);
        yield chunk;
      }
      digest = state.digest();
    })();
    const armored = await signer.signSshPayload(observed, { namespace, hash });
    return checked(
      tryParse(() => parseArmor(decodeText(armored)).blocks[0]?.data ?? null),
      digest,
    );
  }

  const signingHash = keyHash(signer);
  await feed(payload, [state], signal);
  const message = signedMessage(namespace, hash, state.digest());
  return encodeSshsig(identity, namespace, hash, await signSshMessage(signer, signingHash, message, signal));
}
