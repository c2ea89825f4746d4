// OpenSSH private key files: OpenSSH's PROTOCOL.key.
import type { KeyObject } from 'node:crypto';
import { localSigner, rsaPrivateKey, scalarPrivateKey } from '../../crypto/private-key.js';
import { isComposite, type PublicKey, rsaKey, sameKey } from '../../crypto/public-key.js';
import type { Signer } from '../../crypto/signer.js';
import { readKeyFields } from '../../crypto/ssh/key.js';
import { SshReader } from '../../encoding/ssh-wire.js';
import { about, KeysignError, malformed, unsupported } from '../../errors.js';
import type { Context } from '../../host/context.js';
import type { Holding, KeyOrigin } from '../holding.js';
import type { FileCipher } from './openssh-ciphers.js';
import { parseOpenSshFile } from './openssh-header.js';
import { sshAddHint } from './ssh-add.js';

/** ssh-keygen's default is 16 or 24. This many already take over a minute. */
const MAX_ROUNDS = 4096;

function readPrivateKey(reader: SshReader, key: PublicKey): KeyObject {
  if (key.type === 'rsa')
    return rsaPrivateKey(key, { d: reader.mpint(), qInverse: reader.mpint(), p: reader.mpint(), q: reader.mpint() });
  return scalarPrivateKey(key, key.type === 'ed25519' ? reader.string().subarray(0, 32) : reader.mpint());
}

/** Whether the section is decrypted: it starts with two equal check numbers, which differ after a wrong passphrase. */
function isOpen(section: Buffer): boolean {
  const reader = new SshReader(section, 'the private key');
  const [check, again] = [reader.uint32(), reader.uint32()];
  return check === again;
}

/** A reader of the secret numbers, which follow a copy of the public ones. */
function secretFields(section: Buffer, expected: PublicKey): SshReader {
  if (!isOpen(section)) throw malformed('the private key is damaged');
  const reader = new SshReader(section.subarray(8), 'the private key');
  const type = reader.text();
  const key = type === 'ssh-rsa' ? rsaKey(reader.mpint(), reader.mpint()) : readKeyFields(type, reader);
  if (!sameKey(key, expected)) throw malformed('its public and private halves are of two different keys');
  return reader;
}

/** Given how to read the secret from the decrypted section, returns the function by which a signer gets that secret. */
type Opening = <T>(read: (section: Buffer) => T) => () => T | Promise<T>;

async function signerOf(key: PublicKey, opening: Opening): Promise<Signer> {
  if (!isComposite(key))
    return localSigner(
      key,
      opening((section) => readPrivateKey(secretFields(section, key), key)),
    );
  const { compositeSigner } = await import('../../crypto/post-quantum/private-key.js');
  return compositeSigner(
    key,
    opening((section) => secretFields(section, key).string()),
  );
}

function readKdf(name: string, options: SshReader): (passphrase: Buffer, cipher: FileCipher) => Promise<Buffer> {
  if (name !== 'bcrypt') throw unsupported(`keysign does not know the key derivation "${name.slice(0, 64)}"`);
  const [salt, rounds] = [options.string(), options.uint32()];
  if (rounds === 0 || salt.length === 0 || salt.length > 1024) throw malformed('its key derivation is damaged');
  if (rounds > MAX_ROUNDS) {
    throw new KeysignError(
      'limit',
      `it asks for ${rounds} bcrypt rounds, and the limit is ${MAX_ROUNDS}`,
      'add the key to the ssh-agent with ssh-add, and name its .pub file',
    );
  }
  return (passphrase, { keyBytes, ivBytes }) => bcryptKey(passphrase, salt, rounds, keyBytes + ivBytes);
}

export async function bcryptKey(passphrase: Buffer, salt: Buffer, rounds: number, length: number): Promise<Buffer> {
  const { pbkdf } = await import('bcrypt-pbkdf');
  const derived = Buffer.alloc(length);
  pbkdf(passphrase, passphrase.length, salt, salt.length, derived, length, rounds);
  return derived;
}

export async function readOpenSshKey(context: Context, data: Buffer, origin: KeyOrigin): Promise<Holding> {
  const { cipherName, kdfName, kdfOptions, key, section, rest } = parseOpenSshFile(data);
  if (cipherName === 'none') {
    const atOnce: Opening = (read) => {
      const secret = read(section);
      return () => secret;
    };
    return { kind: 'private', signer: await signerOf(key, atOnce), prompts: 'never' };
  }
  const { withPassphrase } = await import('./unlock.js');
  const cipher = (await import('./openssh-ciphers.js')).findCipher(cipherName);
  const derive = readKdf(kdfName, kdfOptions);
  const tag = rest.take(cipher.tagBytes);
  function naming<T>(read: () => T): T {
    try {
      return read();
    } catch (error) {
      throw about(origin.label, error);
    }
  }
  async function open(passphrase: Buffer): Promise<Buffer | null> {
    if (passphrase.length === 0) return null;
    const derived = await derive(passphrase, cipher);
    const plain = await cipher.decrypt(
      derived.subarray(0, cipher.keyBytes),
      derived.subarray(cipher.keyBytes),
      section,
      tag,
    );
    return plain && naming(() => isOpen(plain)) ? plain : null;
  }
  const unlocking: Opening = (read) => async () => {
    const alternative = origin.path ? sshAddHint(context, origin.path) : undefined;
    const plain = await withPassphrase(context, origin.label, section, open, alternative);
    return naming(() => read(plain));
  };
  return { kind: 'private', signer: await signerOf(key, unlocking), prompts: 'unless-given' };
}
