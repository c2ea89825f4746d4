// PuTTY private key files, versions 2 and 3: appendix C of PuTTY's manual.
import { createHmac, type KeyObject, timingSafeEqual } from 'node:crypto';
import { digestOf } from '../../crypto/digest.js';
import { localSigner, rsaPrivateKey, scalarPrivateKey } from '../../crypto/private-key.js';
import type { PublicKey } from '../../crypto/public-key.js';
import { parsePlainKey } from '../../crypto/ssh/key.js';
import { EMPTY, parseBase64, uint32 } from '../../encoding/bytes.js';
import { SshReader, sshStrings } from '../../encoding/ssh-wire.js';
import { KeysignError, malformed, unsupported } from '../../errors.js';
import type { Context } from '../../host/context.js';
import type { Holding, KeyOrigin } from '../holding.js';
import { decipher } from './openssh-ciphers.js';
import { withPassphrase } from './unlock.js';

const PUTTY_MAGIC = 'PuTTY-User-Key-File-';

const MAX_ARGON2_KIB = 1024 * 1024;
const MAX_ARGON2_KIB_PASSES = 16 * MAX_ARGON2_KIB;

interface Keys {
  readonly cipherKey: Buffer;
  readonly iv: Buffer;
  readonly macKey: Buffer;
}

/** Fields are found by name, not by line, so a file whose line ends became spaces still reads. */
function splitFields(text: string): Map<string, string> {
  const names =
    /(?<=^|\s)(PuTTY-User-Key-File-\d|Encryption|Comment|(?:Public|Private)-Lines|Key-Derivation|Argon2-\w+|Private-MAC):/;
  const parts = text.slice(text.indexOf(PUTTY_MAGIC)).split(names);
  const fields = new Map<string, string>();
  for (let index = 1; index < parts.length; index += 2) fields.set(parts[index] ?? '', parts[index + 1] ?? '');
  return fields;
}

function words(fields: Map<string, string>, name: string): [string, ...string[]] {
  const [first, ...others] = fields.get(name)?.trim().split(/\s+/) ?? [];
  if (!first) throw malformed(`the PuTTY key is cut short: it has no ${name}`);
  return [first, ...others];
}

function blobField(fields: Map<string, string>, name: string): Buffer {
  const blob = parseBase64(words(fields, name).slice(1).join(''));
  if (!blob) throw malformed(`the base64 after ${name} is damaged`);
  return blob;
}

function version2Keys(passphrase: Buffer): Keys {
  const cipherKey = Buffer.concat([0, 1].map((counter) => digestOf('sha1', uint32(counter), passphrase))).subarray(
    0,
    32,
  );
  return { cipherKey, iv: Buffer.alloc(16), macKey: digestOf('sha1', 'putty-private-key-file-mac-key', passphrase) };
}

function readArgon2(fields: Map<string, string>): (passphrase: Buffer) => Promise<Keys> {
  const flavour = (['argon2id', 'argon2i', 'argon2d'] as const).find(
    (name) => name === words(fields, 'Key-Derivation')[0].toLowerCase(),
  );
  if (!flavour) throw unsupported("keysign does not know this PuTTY key's key derivation");
  const [m = 0, t = 0, p = 0] = ['Memory', 'Passes', 'Parallelism'].map((name) =>
    Number(words(fields, `Argon2-${name}`)[0]),
  );
  const salt = Buffer.from(words(fields, 'Argon2-Salt')[0], 'hex');
  if (![m, t, p].every((value) => Number.isInteger(value) && value > 0) || m < 8 * p || salt.length < 8)
    throw malformed('its Argon2 settings are damaged');
  if (m > MAX_ARGON2_KIB || m * t > MAX_ARGON2_KIB_PASSES)
    throw new KeysignError(
      'limit',
      'its Argon2 settings are past the limit of 1 GiB of memory, or 16 GiB over all passes',
    );
  return async (passphrase) => {
    const argon2 = await import('@noble/hashes/argon2.js');
    const derived = Buffer.from(argon2[flavour](passphrase, salt, { m, t, p, dkLen: 80 }));
    return { cipherKey: derived.subarray(0, 32), iv: derived.subarray(32, 48), macKey: derived.subarray(48) };
  };
}

/** The MAC covers the comment's exact bytes, which its code page and trailing blanks make uncertain. Each is tried. */
function possibleComments(field: string): Buffer[] {
  const untrimmed = field.replace(/^ /, '').split('\n', 1)[0] ?? '';
  return [field.trim(), untrimmed].flatMap((text) => [Buffer.from(text), Buffer.from(text, 'latin1')]);
}

function readPrivateKey(key: PublicKey, blob: Buffer): KeyObject {
  const reader = new SshReader(blob, 'the private key');
  if (key.type === 'rsa')
    return rsaPrivateKey(key, { d: reader.mpint(), p: reader.mpint(), q: reader.mpint(), qInverse: reader.mpint() });
  if (key.type !== 'ed25519') return scalarPrivateKey(key, reader.mpint());
  // The seed is stored as a little-endian number, so older versions leave out zeros at its end.
  return scalarPrivateKey(key, Buffer.concat([reader.string()], 32));
}

export function readPuttyKey(context: Context, text: string, origin: KeyOrigin): Holding {
  const fields = splitFields(text);
  const version = [3, 2].find((number) => fields.has(PUTTY_MAGIC + number));
  if (!version)
    throw unsupported('keysign reads PuTTY keys of versions 2 and 3', 'load the key in PuTTYgen and save it again');
  const [algorithm] = words(fields, PUTTY_MAGIC + version);
  const [encryption] = words(fields, 'Encryption');
  if (encryption !== 'none' && encryption !== 'aes256-cbc')
    throw unsupported("keysign does not know this PuTTY key's cipher");
  const [publicBlob, privateBlob] = [blobField(fields, 'Public-Lines'), blobField(fields, 'Private-Lines')];
  const mac = Buffer.from(words(fields, 'Private-MAC')[0], 'hex');
  if (mac.length !== (version === 2 ? 20 : 32)) throw malformed('the PuTTY key is cut short: its MAC is not whole');
  const key = parsePlainKey(publicBlob);

  function isAuthentic(plain: Buffer, macKey: Buffer): boolean {
    const macOf = (comment: Buffer): Buffer =>
      createHmac(version === 2 ? 'sha1' : 'sha256', macKey)
        .update(sshStrings(algorithm, encryption, comment, publicBlob, plain))
        .digest();
    return possibleComments(fields.get('Comment') ?? '').some((comment) => timingSafeEqual(macOf(comment), mac));
  }

  if (encryption === 'none') {
    if (!isAuthentic(privateBlob, version === 2 ? version2Keys(EMPTY).macKey : EMPTY))
      throw malformed('the PuTTY key was changed after it was saved: its MAC is wrong');
    const secret = readPrivateKey(key, privateBlob);
    return { kind: 'private', signer: localSigner(key, () => secret), prompts: 'never' };
  }
  const derive = version === 2 ? version2Keys : readArgon2(fields);
  async function open(passphrase: Buffer): Promise<Buffer | null> {
    const { cipherKey, iv, macKey } = await derive(passphrase);
    const plain = decipher('aes-256-cbc', cipherKey, iv, privateBlob);
    return plain && isAuthentic(plain, macKey) ? plain : null;
  }
  return {
    kind: 'private',
    signer: localSigner(key, async () =>
      readPrivateKey(key, await withPassphrase(context, origin.label, privateBlob, open)),
    ),
    prompts: 'unless-given',
  };
}
