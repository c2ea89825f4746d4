// Keys in a TPM: TSS2 key files and persistent handles. A TPM locks after a few wrong passwords, empty ones included.

import { CURVES, type HashName } from '../../crypto/algorithms.js';
import type { PublicKey } from '../../crypto/public-key.js';
import { type Signer, withCertificates } from '../../crypto/signer.js';
import { EMPTY } from '../../encoding/bytes.js';
import { hasCode, KeysignError } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { createFile, refuseExisting } from '../../host/files.js';
import { choosePrompt } from '../../host/prompt.js';
import { alert } from '../../host/report.js';
import {
  givenSecret,
  newSecret,
  obtainSecret,
  promptForSecret,
  type Secret,
  secretFromValue,
} from '../../host/secrets.js';
import { DeviceSecret } from '../device-secret.js';
import { certificatesAmong } from '../file/pem.js';
import { DEVICE_KEY_TYPE, type NewKey, type NewKeyRequest, SHAPES } from '../generation.js';
import type { Holding, Opened } from '../holding.js';
import type { KeyFile, Name } from '../source.js';
import { encodeTpmKeyFile, parseTpmKeyFile, type TpmKeyFile } from './key-file.js';
import { lockedOut, needsPolicy } from './replies.js';
import { ALG, ATTRIBUTE, HANDLE, isPersistent, OWN_KEY, type PublicArea, template } from './structures.js';
import { Tpm, type TpmObject, type TpmState } from './tpm.js';

interface TpmKey {
  readonly label: string;
  readonly area: PublicArea;
  /** What its name or file says. A TPM does not tell. */
  readonly password: 'none' | 'some' | 'unknown';
  readonly parent: number | null;
  load(tpm: Tpm, hierarchyPassword: Buffer, lastTry: boolean): Promise<TpmObject>;
}

const NO_PASSWORD: Secret = { value: EMPTY, origin: null };

function signingKey({ label, area: { type, attributes, scheme, key } }: TpmKey): PublicKey {
  const unusable = (text: string): KeysignError =>
    new KeysignError('key-unusable', `${label} ${text}`, 'to make a signing key, run: keysign key generate --tpm FILE');
  if (!key)
    throw unusable(
      type === ALG.keyedHash ? 'holds sealed data or an HMAC key, not a signing key' : 'is not an RSA or ECC key',
    );
  if (!(attributes & ATTRIBUTE.sign)) throw unusable('is a TPM key that is not allowed to sign');
  if (attributes & ATTRIBUTE.restricted)
    throw unusable("is a restricted TPM key, which signs only the TPM's own reports");
  if (!(attributes & ATTRIBUTE.userWithAuth)) throw needsPolicy(label);
  if (scheme && (!scheme.hash || (scheme.algorithm !== ALG.rsassa && scheme.algorithm !== ALG.ecdsa)))
    throw unusable('is bound to a scheme other than PKCS#1 v1.5 or ECDSA');
  return key;
}

/** The owner's password is not counted against the TPM's tries. */
async function hierarchyPassword(
  context: Context,
  hierarchy: number | null,
  state: TpmState,
  keyHasPassword: boolean,
): Promise<Buffer> {
  if (hierarchy === null || !state.protectedHierarchies.includes(hierarchy)) return EMPTY;
  const given = context.env.KEYSIGN_TPM_OWNER_PASSPHRASE;
  if (given) return Buffer.from(given);
  const subject = `the TPM's ${hierarchy === HANDLE.owner ? 'owner' : 'endorsement hierarchy'}`;
  const request = {
    kind: 'password',
    subject,
    hint: 'run this in a terminal, or set KEYSIGN_TPM_OWNER_PASSPHRASE',
  } as const;
  return (await (keyHasPassword ? promptForSecret : obtainSecret)(context, request)).value;
}

function isLastTry({ failures, triesLeft }: TpmState): boolean {
  return failures > 0 && triesLeft <= 1;
}

function lastTryKept(subject: string): KeysignError {
  return new KeysignError(
    'no-passphrase',
    `the TPM has one try left, which keysign does not stake on ${subject}`,
    'wait for it to forgive the wrong ones, or run: tpm2_dictionarylockout --clear-lockout',
  );
}

/** Whether to send the empty password without asking. A guess must never be what locks the TPM. */
function mayAssumeNone(context: Context, { password, area }: TpmKey, state: TpmState): boolean {
  if (area.attributes & ATTRIBUTE.noDa) return password !== 'some';
  if (password === 'none') return !isLastTry(state);
  return (
    password === 'unknown' &&
    !(givenSecret(context) ?? choosePrompt(context)) &&
    state.failures === 0 &&
    state.triesLeft > 1
  );
}

function tpmSigner(context: Context, key: TpmKey, knownOwnerPassword?: Buffer): Signer {
  const publicKey = signingKey(key);
  const counted = !(key.area.attributes & ATTRIBUTE.noDa);
  const request = { kind: 'password', subject: key.label } as const;
  const secret = new DeviceSecret(request);
  let ownerPassword = knownOwnerPassword;
  let emptyRefused = false;

  async function signOnce(state: TpmState, hash: HashName, digest: Buffer): Promise<Buffer> {
    const obtain = async (): Promise<Secret> => {
      if (!emptyRefused && mayAssumeNone(context, key, state)) return NO_PASSWORD;
      if (counted && state.triesLeft <= 2 && state.failures > 0)
        alert(context, `warning: wrong passwords that the TPM still allows: ${state.triesLeft}`);
      return obtainSecret(context, {
        ...request,
        key: key.area.bytes,
        fresh: counted && isLastTry(state),
        remark: key.password === 'some' || emptyRefused ? undefined : 'empty if it has none',
      });
    };
    return secret.use(obtain, async (password) => {
      const owner = ownerPassword ?? (await hierarchyPassword(context, key.parent, state, key.password !== 'none'));
      try {
        const signature = await Tpm.use(context, async (tpm) => {
          // Asked again on this connection, because another process may have used tries since.
          const lastTry = isLastTry(await tpm.state());
          if (counted && lastTry && (password === NO_PASSWORD || password.origin !== null))
            throw lastTryKept('a password that was not typed');
          return tpm.sign(await key.load(tpm, owner, lastTry), password.value, hash, digest);
        });
        ownerPassword = owner;
        return signature;
      } catch (error) {
        if (hasCode(error, 'wrong-passphrase'))
          [ownerPassword, emptyRefused] = [owner, emptyRefused || password === NO_PASSWORD];
        throw error;
      }
    });
  }

  async function usableState(): Promise<TpmState> {
    const state = await Tpm.use(context, (tpm) => tpm.state());
    if (counted && state.lockedOut) throw lockedOut();
    return state;
  }

  // Many TPMs have no SHA-512.
  const natural = publicKey.type === 'ecdsa' ? CURVES[publicKey.curve].hash : 'sha256';
  return {
    publicKey,
    hashes: [key.area.scheme?.hash ?? natural],
    async stake() {
      await usableState();
      return counted ? { device: 'the TPM', needsSecret: key.password === 'some' ? 'yes' : 'perhaps' } : null;
    },
    async sign(message) {
      const [hash, digest] = [message.hash ?? natural, await message.digest()];
      for (;;) {
        const state = await usableState();
        const refusedBefore = emptyRefused;
        try {
          return await signOnce(state, hash, digest);
        } catch (error) {
          if (refusedBefore || !emptyRefused) throw error;
          if (counted && key.password === 'none')
            alert(
              context,
              `warning: ${key.label} is marked as having no password but has one, and finding that out costs a try each time: see docs/keys/tpm.md`,
            );
        }
      }
    },
  };
}

function fileKey({ env }: Context, file: TpmKeyFile, label: string): TpmKey {
  return {
    label: file.description ? `${label} (${file.description})` : label,
    area: file.publicArea,
    password: file.emptyAuth ? 'none' : 'some',
    parent: file.parent,
    async load(tpm, password, lastTry) {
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
export async function openHandle(context: Context, text: string): Promise<Opened> {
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
  const signer = tpmSigner(context, { label, area: object.area, password, parent: null, load: async () => object });
  return { holding: { kind: 'private', signer, prompts: 'never' }, origin: { label }, keyId: null };
}

/** Makes a key that only this TPM can use, and writes its key file. */
export async function generate(context: Context, { path }: Name, request: NewKeyRequest): Promise<NewKey> {
  if (path === undefined)
    throw new KeysignError(
      'usage',
      'a new key goes into a file or onto a token',
      'for a key in the TPM, give --tpm and the path of a file that does not exist yet',
    );
  const shape = SHAPES[request.type ?? DEVICE_KEY_TYPE];
  if (shape === 'ed25519')
    throw new KeysignError('usage', 'TPMs do not make Ed25519 keys', 'use --type p256, p384 or rsa');
  refuseExisting(path);
  const password = request.noPassphrase ? EMPTY : await newSecret(context, { kind: 'password', subject: path });
  const emptyAuth = password.length === 0;
  const owner = await hierarchyPassword(context, HANDLE.owner, await Tpm.use(context, (tpm) => tpm.state()), true);
  const place = { parent: HANDLE.owner, rsaParent: false };
  // With no password there is nothing to guess, so a lockout need not stop the key.
  const attributes = OWN_KEY | ATTRIBUTE.sign | (emptyAuth ? ATTRIBUTE.noDa : 0);
  const made = await Tpm.use(context, async (tpm) =>
    tpm.create(await tpm.parent(place, owner), template(shape, attributes), password),
  );
  const file = { ...place, ...made, emptyAuth, description: null, importSecret: null };
  const knowing = { ...context, secret: secretFromValue('the new password', password) };
  createFile(path, encodeTpmKeyFile(file), 0o600);
  return { name: path, signer: tpmSigner(knowing, fileKey(context, file, path), owner) };
}
