// Makes a key in a file: OpenSSH's, with its .pub, or OpenPGP's.

import type { KeyObject } from 'node:crypto';
import type { OpenPgpCompositeType } from '../../crypto/algorithms.js';
import { newPrivateKey } from '../../crypto/new-key.js';
import { encodeKeyPacket } from '../../crypto/openpgp/key.js';
import { encodeCertificate } from '../../crypto/openpgp/raw.js';
import { generateOpenPgpComposite } from '../../crypto/post-quantum/openpgp-key.js';
import { type Signer, withCertificates } from '../../crypto/signer.js';
import { encodeKeyLine, plainIdentity } from '../../crypto/ssh/identity.js';
import { encodeArmor } from '../../encoding/armor.js';
import { encodePacket, parsePackets } from '../../encoding/packets.js';
import { KeysignError } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { changeFiles, newFile } from '../../host/files/transaction.js';
import { refuseExisting } from '../../host/files/writing.js';
import { newSecret, secretFromValue } from '../../host/prompt/secrets.js';
import {
  type ClassicalType,
  classical,
  type KeyType,
  type NewKey,
  type NewKeyRequest,
  RSA_BITS,
  SHAPES,
} from '../generation.js';
import type { ParsedName } from '../source.js';
import { readOpenPgpKeys, secretSigner } from './openpgp.js';
import { compositeSecretPacket } from './openpgp-protection.js';
import { classicalKeyPair, compositeKeyPair, encodeOpenSshKey, type SshKeyPair } from './openssh-writer.js';
import { keyObjectSigner } from './pem.js';

interface NewKeyFile {
  readonly path: string;
  readonly userId: string;
  readonly passphrase: Buffer;
}

type SshKeyType = Exclude<KeyType, OpenPgpCompositeType>;

function generateKeyObject(type: ClassicalType): KeyObject {
  if (type === 'ed25519') return newPrivateKey(type);
  if (type === 'rsa') return newPrivateKey(type, { modulusLength: RSA_BITS });
  return newPrivateKey('ec', { namedCurve: SHAPES[type] });
}

async function newOpenSshKey(type: SshKeyType): Promise<[Signer, SshKeyPair]> {
  if (type !== 'mldsa44-ed25519') {
    const key = generateKeyObject(type);
    return [keyObjectSigner(key), await classicalKeyPair(key)];
  }
  const { compositeSigner, generateComposite } = await import('../../crypto/post-quantum/private-key.js');
  const { publicKey, seeds } = generateComposite();
  return [compositeSigner(publicKey, () => seeds), compositeKeyPair(publicKey, seeds)];
}

async function writeOpenSsh(
  context: Context,
  type: SshKeyType,
  { path, userId, passphrase }: NewKeyFile,
): Promise<Signer> {
  const [signer, pair] = await newOpenSshKey(type);
  const file = await encodeOpenSshKey(pair, userId, passphrase);
  const line = `${encodeKeyLine(plainIdentity(signer.publicKey))} ${userId}`.trim();
  // The private key is written first: if the process dies in between, it is the half that is useful alone.
  await changeFiles(context, () => [newFile(path, file, 0o600), newFile(`${path}.pub`, `${line}\n`, 0o644)]);
  return signer;
}

const OPENPGP_CURVES = { ed25519: 'ed25519Legacy', p256: 'nistP256', p384: 'nistP384', p521: 'nistP521' } as const;

async function writeOpenPgp(
  context: Context,
  type: ClassicalType,
  { path, userId, passphrase }: NewKeyFile,
): Promise<Signer> {
  const openpgp = await import('openpgp');
  const { privateKey } = await openpgp.generateKey({
    ...(type === 'rsa' ? { type, rsaBits: RSA_BITS } : { type: 'ecc', curve: OPENPGP_CURVES[type] }),
    // Given as the name, the whole text is taken as it is.
    userIDs: { name: userId },
    subkeys: [],
    date: new Date(context.clock.now() * 1000),
    passphrase: passphrase.toString() || undefined,
    format: 'binary',
  });
  const data = Buffer.from(privateKey);
  const file = encodeArmor('PGP PRIVATE KEY BLOCK', data, { checksum: true });
  await changeFiles(context, () => [newFile(path, file, 0o600)]);

  const withSecret = { ...context, secret: secretFromValue('the new passphrase', passphrase) };
  const { certificates, signers } = readOpenPgpKeys(withSecret, data, { label: path, path });
  const [[certificate], [signer]] = [certificates, signers.values()];
  if (!certificate || !signer) throw new KeysignError('malformed', `${path} was written, and cannot be read back`);
  return withCertificates(signer, [{ format: 'openpgp', data: encodeCertificate(certificate.raw) }]);
}

async function writeOpenPgpComposite(
  context: Context,
  type: OpenPgpCompositeType,
  certify: NonNullable<NewKeyRequest['certify']>,
  { path, passphrase }: NewKeyFile,
): Promise<Signer> {
  const { publicKey, seeds } = generateOpenPgpComposite(type);
  const key = encodeKeyPacket(publicKey, context.clock.now());
  const secret = await compositeSecretPacket(key, seeds, passphrase);
  // The self-signatures are made from the finished packet, so a key that cannot be opened again is never written.
  const withSecret = { ...context, secret: secretFromValue('the new passphrase', passphrase) };
  const signer = secretSigner(withSecret, secret, key, { label: path, path });
  if (!signer) throw new KeysignError('malformed', 'the new key cannot be read back');
  const certificate = await certify(signer, key);
  const data = Buffer.concat([secret, ...parsePackets(certificate).slice(1)].map(encodePacket));
  await changeFiles(context, () => [newFile(path, encodeArmor('PGP PRIVATE KEY BLOCK', data), 0o600)]);
  return withCertificates(signer, [{ format: 'openpgp', data: certificate }]);
}

/** Throws for a post-quantum type that belongs to the other format. */
function writerFor(context: Context, request: NewKeyRequest): (file: NewKeyFile) => Promise<Signer> {
  const { format, type = 'ed25519', certify } = request;
  if (format === 'ssh' && type === 'mldsa44-ed25519') return (file) => writeOpenSsh(context, type, file);
  if (format === 'openpgp' && certify && (type === 'mldsa65-ed25519' || type === 'mldsa87-ed448'))
    return (file) => writeOpenPgpComposite(context, type, certify, file);
  const plain = classical(type);
  return (file) => (format === 'ssh' ? writeOpenSsh : writeOpenPgp)(context, plain, file);
}

export async function generate(context: Context, { text: path }: ParsedName, request: NewKeyRequest): Promise<NewKey> {
  const { format, userId, noPassphrase } = request;
  const write = writerFor(context, request);
  for (const file of format === 'ssh' ? [path, `${path}.pub`] : [path]) refuseExisting(file);
  const passphrase = noPassphrase ? Buffer.alloc(0) : await newSecret(context, { kind: 'passphrase', subject: path });
  return { name: path, signer: await write({ path, userId, passphrase }) };
}
