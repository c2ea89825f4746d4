import { KeyObject } from 'node:crypto';
import { fromKeyObject, type PublicKey } from '../crypto/public-key.js';
import type { Format, Signer } from '../crypto/signer.js';
import { encodeKeyLine, looksLikeKeyLine, parseKeyLine, plainIdentity } from '../crypto/ssh/identity.js';
import { parseArmor } from '../encoding/armor.js';
import { asBuffer } from '../encoding/bytes.js';
import { decodeText } from '../encoding/text.js';
import { KeysignError, malformed } from '../errors.js';
import { Settings } from '../git/settings.js';
import { openContent } from '../keys/content.js';
import { signerFor } from '../keys/signer-for.js';
import { KEY_FILE_LIMIT, overLimit } from '../limits.js';
import { prepareSigner } from '../operations/signer.js';
import { derAsBlock, keyObjectSigner, readPemKey } from '../sources/file/pem.js';
import { type HostOptions, libraryContext } from './host.js';

export interface KeyOptions extends HostOptions {
  /** What the key will sign as. It decides the default key when no name is given. */
  readonly format?: Format;
}

/** The key that a name stands for, found as the command finds it. Without a name: `user.signingKey`. */
export async function resolveKey(name?: string, options: KeyOptions = {}): Promise<Signer> {
  if (name?.trim() === '') throw new KeysignError('usage', 'the key name is empty');
  const context = libraryContext(options);
  return prepareSigner(
    { context, settings: Settings.forSigning(context) },
    { name: name ?? null, namedBy: 'the caller', format: options.format ?? null },
  );
}

/** A private key held in memory: the content of any key file, or one of Node's keys. It reads no settings and asks no agent. */
export async function importKey(
  key: string | Uint8Array | KeyObject,
  options: Pick<HostOptions, 'passphrase' | 'interactive'> = {},
): Promise<Signer> {
  const onlyPublic = new KeysignError('key-unusable', 'the key is only a public half, which cannot sign');
  if (key instanceof KeyObject) {
    if (key.type === 'public') throw onlyPublic;
    return keyObjectSigner(key);
  }
  const host = libraryContext(options);
  const { SSH_AUTH_SOCK, HOME, HOMEPATH, USERPROFILE, ...env } = host.env;
  const context = { ...host, env };
  const origin = { label: 'the key' };
  // A copy, because an encrypted key is read later, and the caller may wipe its own.
  const data = Buffer.from(asBuffer(key));
  if (data.length > KEY_FILE_LIMIT.bytes) throw overLimit(origin.label, KEY_FILE_LIMIT);
  const holding = await openContent(context, data, origin);
  if (holding.kind === 'public') throw onlyPublic;
  return signerFor(
    { context, settings: new Settings(context, new Map()) },
    { holding, origin, keyId: null },
    { namedBy: 'the caller' },
  );
}

/** The `publicKey` for a signer of your own: from an SSH key line, PEM, DER, or one of Node's keys. */
export function importPublicKey(key: string | Uint8Array | KeyObject): PublicKey {
  if (key instanceof KeyObject) return fromKeyObject(key);
  const data = asBuffer(key);
  const block = derAsBlock(data);
  const text = block ? '' : decodeText(data).trim();
  if (looksLikeKeyLine(text)) return parseKeyLine(text).key;
  const blocks = block ? [block] : parseArmor(text).blocks;
  const holding = blocks.length > 0 ? readPemKey(libraryContext(), blocks, { label: 'the key' }) : null;
  if (holding?.kind !== 'public') throw malformed('this is not a public key');
  return holding.key;
}

/** `TYPE BASE64`, as sites and allowed_signers files want it. */
export function sshPublicKey(key: PublicKey): string {
  return encodeKeyLine(plainIdentity(key));
}
