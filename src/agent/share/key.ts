// Opens the key that is to be shared, so that all its questions are asked before the first client comes.
import type { HashName } from '../../crypto/algorithms.js';
import type { Signer } from '../../crypto/signer.js';
import { checkedIdentity, plainIdentity, type SshIdentity } from '../../crypto/ssh/identity.js';
import { keyLabel } from '../../crypto/ssh/key.js';
import { KeysignError } from '../../errors.js';
import { identityOf, keyHash, signSshMessage } from '../../formats/ssh/sign.js';
import { signedMessage } from '../../formats/ssh/sshsig.js';
import { quickSettings } from '../../git/plain-settings.js';
import type { Context } from '../../host/context.js';
import { choosePrompt } from '../../host/prompt/prompt.js';
import { configuredFormat, prepareSigner } from '../../operations/signer.js';

export interface SharedKey {
  readonly signer: Signer;
  /** The key's SSH certificate, if it has one, and then the plain key. */
  readonly identities: readonly [SshIdentity, ...SshIdentity[]];
  /** The hash that the key signs with, unless a request for RSA names another. */
  readonly keyHash: HashName | null;
}

/** Throws for a key with which ssh-keygen could get no signature through the socket. */
function refuseUnfit({ publicKey, hashes, signSshPayload }: Signer): void {
  const unfit = (reason: string, hint: string): KeysignError =>
    new KeysignError('key-unusable', `${keyLabel(publicKey)} cannot be shared: ${reason}`, hint);
  if (signSshPayload)
    throw unfit(
      'a FIDO key file signs only whole data, and a client sends only a digest',
      'add the key to an ssh-agent with ssh-add, and share its .pub file',
    );
  const anotherKey = 'share an Ed25519 or ECDSA key, which keysign key generate makes';
  if (publicKey.type === 'dsa') throw unfit('DSA signs with SHA-1', anotherKey);
  if (publicKey.type === 'rsa' && !hashes.includes('sha512'))
    throw unfit(`ssh-keygen asks for RSA with sha512, and this key signs only with ${hashes.join(', ')}`, anotherKey);
}

/** A trial signature unlocks the key. From then on the signer can ask for nothing, and fails where it would have to. */
export async function openSharedKey(caller: Context, name: string | null): Promise<SharedKey> {
  const context = {
    ...caller,
    // What is typed here is for this process alone, and not for the resident agent.
    remembered: undefined,
    // gpg-agent forgets a passphrase after a while, and keysign can give it again only if it has asked for it itself.
    ownPrompt: choosePrompt(caller) !== null,
  };
  const lookup = { context, settings: quickSettings(context) };
  const format = await configuredFormat(lookup.settings);
  const signer = await prepareSigner(lookup, { name, namedBy: 'the command line', format });
  refuseUnfit(signer);
  const identity = await checkedIdentity(identityOf(signer));
  const hash = keyHash(signer);
  await signSshMessage(signer, hash, signedMessage('keysign-trial', 'sha512', Buffer.alloc(64)), context.signal);
  // The signer holds this very object.
  context.mayPrompt = false;
  return {
    signer,
    identities: identity.certificate ? [identity, plainIdentity(identity.key)] : [identity],
    keyHash: hash,
  };
}
