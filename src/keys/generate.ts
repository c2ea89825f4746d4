// Makes keys: in a file, in the TPM, or on a token.

import { generateKeyPairSync, type KeyObject } from 'node:crypto';
import type { CurveName } from '../crypto/algorithms.js';
import type { Signer } from '../crypto/signer.js';
import { encodeKeyLine, plainIdentity } from '../crypto/ssh/identity.js';
import { encodeArmor } from '../encoding/armor.js';
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { createFile, refuseExisting } from '../host/files.js';
import { newSecret, secretFromValue } from '../host/secrets.js';
import { encodeOpenSshKey } from './files/openssh-writer.js';
import { keyObjectSigner } from './files/pem.js';
import { parseKeyName } from './name.js';
import { signerFor } from './resolve.js';
import { openContent } from './source.js';

export type KeyType = 'ed25519' | 'p256' | 'p384' | 'p521' | 'rsa';

const SHAPES: Readonly<Record<KeyType, 'ed25519' | 'rsa' | CurveName>> = {
  ed25519: 'ed25519',
  p256: 'P-256',
  p384: 'P-384',
  p521: 'P-521',
  rsa: 'rsa',
};
const RSA_BITS = 3072;

export interface NewKeyRequest {
  /** A path or a PKCS#11 URI. */
  readonly target: string;
  /** The default is Ed25519 in a file, and P-256, which every device has, elsewhere. */
  readonly type?: KeyType | undefined;
  readonly format: 'ssh' | 'openpgp';
  /** The OpenPGP user id, or the SSH key's comment. */
  readonly userId: string;
  readonly tpm?: boolean | undefined;
  readonly noPassphrase?: boolean | undefined;
}

export interface NewKey {
  readonly name: string;
  readonly signer: Signer;
}

function generateKeyObject(type: KeyType): KeyObject {
  if (type === 'ed25519') return generateKeyPairSync(type).privateKey;
  return (
    type === 'rsa'
      ? generateKeyPairSync(type, { modulusLength: RSA_BITS })
      : generateKeyPairSync('ec', { namedCurve: SHAPES[type] })
  ).privateKey;
}

async function generateOpenPgp(type: KeyType, userId: string, passphrase: Buffer, now: number): Promise<string> {
  const openpgp = await import('openpgp');
  const curve = (
    { ed25519: 'ed25519Legacy', p256: 'nistP256', p384: 'nistP384', p521: 'nistP521', rsa: undefined } as const
  )[type];
  const { privateKey } = await openpgp.generateKey({
    ...(curve ? { type: 'ecc', curve } : { type: 'rsa', rsaBits: RSA_BITS }),
    // Given as the name, the whole text is taken as it is.
    userIDs: { name: userId },
    subkeys: [],
    date: new Date(now * 1000),
    passphrase: passphrase.toString() || undefined,
    format: 'binary',
  });
  return encodeArmor('PGP PRIVATE KEY BLOCK', Buffer.from(privateKey), { checksum: true });
}

export async function generateKey(lookup: Lookup, request: NewKeyRequest): Promise<NewKey> {
  const { context } = lookup;
  const { target, format, userId, tpm, noPassphrase } = request;
  const name = await parseKeyName(context, /^(pkcs11|file|env|handle|key):/i.test(target) ? target : `file:${target}`);
  if (name.kind === 'token' && !tpm)
    return (await import('./token/source.js')).generateOnToken(lookup, name.uri, SHAPES[request.type ?? 'p256']);
  if (name.kind !== 'file' || name.keyId)
    throw new KeysignError(
      'usage',
      tpm ? 'a TPM key is kept in a file' : 'a new key goes into a file or onto a token',
      'give the path of a file that does not exist yet',
    );

  const { path } = name;
  const type = request.type ?? (tpm ? 'p256' : 'ed25519');
  const shape = SHAPES[type];
  if (tpm && shape === 'ed25519')
    throw new KeysignError('usage', 'TPMs do not make Ed25519 keys', 'use --type p256, p384 or rsa');
  const withPublicFile = format === 'ssh' && !tpm;
  for (const file of withPublicFile ? [path, `${path}.pub`] : [path]) refuseExisting(file);
  const passphrase = noPassphrase
    ? Buffer.alloc(0)
    : await newSecret(context, { kind: tpm ? 'password' : 'passphrase', subject: path });

  if (tpm && shape !== 'ed25519') {
    const { content, signer } = await (await import('./tpm/source.js')).generateInTpm(context, shape, passphrase, path);
    createFile(path, content, 0o600);
    return { name: path, signer };
  }
  if (withPublicFile) {
    const key = generateKeyObject(type);
    const signer = keyObjectSigner(key);
    createFile(path, await encodeOpenSshKey(key, userId, passphrase), 0o600);
    createFile(`${path}.pub`, `${`${encodeKeyLine(plainIdentity(signer.publicKey))} ${userId}`.trim()}\n`, 0o644);
    return { name: path, signer };
  }
  const content = await generateOpenPgp(type, userId, passphrase, context.clock.now());
  createFile(path, content, 0o600);
  const origin = { label: path, path };
  const holding = await openContent(
    { ...context, secret: secretFromValue('the new passphrase', passphrase) },
    Buffer.from(content),
    origin,
  );
  if (!holding) throw new KeysignError('malformed', `${path} was written, and cannot be read back`);
  return {
    name: path,
    signer: await signerFor(lookup, { holding, origin, keyId: null }, { namedBy: 'the command line' }),
  };
}
