// Makes a key in a file: OpenSSH's, with its .pub, or OpenPGP's.
import { generateKeyPairSync, type KeyObject } from 'node:crypto';
import { encodeCertificate } from '../../crypto/openpgp/raw.js';
import { type Signer, withCertificates } from '../../crypto/signer.js';
import { encodeKeyLine, plainIdentity } from '../../crypto/ssh/identity.js';
import { encodeArmor } from '../../encoding/armor.js';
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
import { readOpenPgpKeys } from './openpgp.js';
import { classicalKeyPair, compositeKeyPair, encodeOpenSshKey, type SshKeyPair } from './openssh-writer.js';
import { keyObjectSigner } from './pem.js';

interface NewKeyFile {
  readonly path: string;
  readonly type: KeyType;
  readonly userId: string;
  readonly passphrase: Buffer;
}

function generateKeyObject(type: ClassicalType): KeyObject {
  if (type === 'ed25519') return generateKeyPairSync(type).privateKey;
  if (type === 'rsa') return generateKeyPairSync(type, { modulusLength: RSA_BITS }).privateKey;
  return generateKeyPairSync('ec', { namedCurve: SHAPES[type] }).privateKey;
}

async function newOpenSshKey(type: KeyType): Promise<[Signer, SshKeyPair]> {
  if (type !== 'mldsa44-ed25519') {
    const key = generateKeyObject(type);
    return [keyObjectSigner(key), await classicalKeyPair(key)];
  }
  const { compositeSigner, generateComposite } = await import('../../crypto/post-quantum/private-key.js');
  const { publicKey, seeds } = await generateComposite();
  return [compositeSigner(publicKey, () => seeds), compositeKeyPair(publicKey, seeds)];
}

async function writeOpenSsh(context: Context, { path, type, userId, passphrase }: NewKeyFile): Promise<Signer> {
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

export async function generate(context: Context, { text: path }: ParsedName, request: NewKeyRequest): Promise<NewKey> {
  const { format, type = 'ed25519', userId, noPassphrase } = request;
  const openPgpType = format === 'openpgp' && classical(type);
  for (const file of format === 'ssh' ? [path, `${path}.pub`] : [path]) refuseExisting(file);
  const passphrase = noPassphrase ? Buffer.alloc(0) : await newSecret(context, { kind: 'passphrase', subject: path });
  const file = { path, type, userId, passphrase };
  return {
    name: path,
    signer: await (openPgpType ? writeOpenPgp(context, openPgpType, file) : writeOpenSsh(context, file)),
  };
}
