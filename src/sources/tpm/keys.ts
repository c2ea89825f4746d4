// Keys in a TPM: opening TSS2 key files and persistent handles, and making a key.
import { withCertificates } from '../../crypto/signer.js';
import { ATTRIBUTE, HANDLE, isPersistent, OWN_KEY, template } from '../../crypto/tpm/structures.js';
import { EMPTY } from '../../encoding/bytes.js';
import { KeysignError } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { refuseExisting } from '../../host/files/writing.js';
import { newSecret, secretFromValue } from '../../host/prompt/secrets.js';
import { certificatesAmong } from '../file/pem.js';
import { classical, DEVICE_KEY_TYPE, type NewKey, type NewKeyRequest, SHAPES } from '../generation.js';
import type { Holding, Opened } from '../holding.js';
import type { KeyFile, ParsedName } from '../source.js';
import { hierarchyPassword, lastTryKept, type TpmKey } from './access.js';
import { encodeTpmKeyFile, parseTpmKeyFile, type TpmKeyFile } from './key-file.js';
import type { TpmPolicy } from './policy.js';
import { tpmSigner } from './signer.js';
import { Tpm } from './tpm.js';

/** Some files have a policy that demands the password, and are marked as having none. */
function passwordOf({ emptyAuth }: TpmKeyFile, policy: TpmPolicy | null): TpmKey['password'] {
  if (!policy) return emptyAuth ? 'none' : 'some';
  if (!policy.needsPassword) return 'none';
  return emptyAuth ? 'unknown' : 'some';
}

export function fileKey({ env }: Context, file: TpmKeyFile, label: string): TpmKey {
  // A key that takes its password alone needs no policy, whatever other ways it has.
  const policy = file.publicArea.attributes & ATTRIBUTE.userWithAuth ? null : file.policy;
  return {
    label: file.description ? `${label} (${file.description})` : label,
    area: file.publicArea,
    password: passwordOf(file, policy),
    policy,
    parent: file.parent,
    async load(tpm, password, lastTry) {
      const old = file.isOld && !isPersistent(file.parent) && (await tpm.loadUnderOldPrimary(file, password));
      if (old) return old;
      const parent = await tpm.parent(file, password);
      if (lastTry && !(parent.area.attributes & ATTRIBUTE.noDa)) throw lastTryKept("the password of the key's parent");
      return tpm.load(parent, file, Buffer.from((isPersistent(file.parent) && env.TPM2OPENSSL_PARENT_AUTH) || ''));
    },
  };
}

/** The public half is in the file, so the TPM is not needed until something is signed. */
export function readTpmKey(context: Context, { privateKey, blocks, origin }: KeyFile): Holding {
  const certificates = certificatesAmong(blocks);
  const signer = tpmSigner(context, fileKey(context, parseTpmKeyFile(privateKey.data), origin.label));
  return { kind: 'private', signer: withCertificates(signer, certificates), prompts: 'never' };
}

/** `text` is what follows `handle:`. `?pass` or `?nopass` after the number says whether the key has a password. */
export async function handleKey(context: Context, text: string): Promise<TpmKey> {
  const [, number = '', suffix] = /^(0x[0-9a-f]{8})(\?pass|\?nopass)?$/i.exec(text) ?? [];
  if (!isPersistent(Number(number)))
    throw new KeysignError(
      'usage',
      'a TPM handle is written as handle:0x81000001',
      'to list the handles, run: tpm2_getcap handles-persistent',
    );
  const label = `handle:${number}`;
  const object = await Tpm.use(context, (tpm) => tpm.readPublic(Number(number)));
  const password = !suffix ? 'unknown' : suffix.toLowerCase() === '?pass' ? 'some' : 'none';
  return { label, area: object.area, password, policy: null, parent: null, load: async () => object };
}

export async function openHandle(context: Context, text: string): Promise<Opened> {
  const key = await handleKey(context, text);
  const signer = tpmSigner(context, key);
  return { holding: { kind: 'private', signer, prompts: 'never' }, origin: { label: key.label }, keyId: null };
}

/** Makes a key that only this TPM can use, and writes its key file. */
export async function generate(context: Context, { path }: ParsedName, request: NewKeyRequest): Promise<NewKey> {
  if (path === undefined)
    throw new KeysignError(
      'usage',
      'a new key goes into a file or onto a token',
      'for a key in the TPM, give --tpm and the path of a file that does not exist yet',
    );
  const shape = SHAPES[classical(request.type ?? DEVICE_KEY_TYPE)];
  if (shape === 'ed25519')
    throw new KeysignError('usage', 'TPMs do not make Ed25519 keys', 'use --type p256, p384 or rsa');
  refuseExisting(path);
  const password = request.noPassphrase ? EMPTY : await newSecret(context, { kind: 'password', subject: path });
  const emptyAuth = password.length === 0;
  const owner = await hierarchyPassword(context, HANDLE.owner, await Tpm.use(context, (tpm) => tpm.state()), true);
  const place = { parent: HANDLE.owner, rsaParent: false };
  // With no password there is nothing to guess, so a lockout need not stop the key.
  const attributes =
    OWN_KEY | ATTRIBUTE.sign | (request.decrypts ? ATTRIBUTE.decrypt : 0) | (emptyAuth ? ATTRIBUTE.noDa : 0);
  const made = await Tpm.use(context, async (tpm) =>
    tpm.create(await tpm.parent(place, owner), template(shape, attributes), password),
  );
  const file = { ...place, ...made, emptyAuth, description: null, importSecret: null, policy: null, isOld: false };
  const withSecret = { ...context, secret: secretFromValue('the new password', password) };
  const { changeFiles, newFile } = await import('../../host/files/transaction.js');
  await changeFiles(context, () => [newFile(path, encodeTpmKeyFile(file), 0o600)]);
  return { name: path, signer: tpmSigner(withSecret, fileKey(context, file, path), owner) };
}
