// Finds the private key, and with it what may be an envelope's content key.
import { timingSafeEqual } from 'node:crypto';
import { describeKey, sameKey } from '../crypto/public-key.js';
import type { Signer } from '../crypto/signer.js';
import { keyLabel } from '../crypto/ssh/key.js';
import { x509Certificates } from '../crypto/x509/selection.js';
import { hasCode, KeysignError, orError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { prepareSigner } from '../operations/signer.js';
import type { EnvelopeRecipient, KeyAttempt } from './recipient.js';

/** Each costs an operation with the private key, and perhaps a pass over the content. */
const MAX_ATTEMPTS = 32;

export const NAME_THE_CERTIFICATE = "name the key's certificate with --certificate";
const WHERE_KEYS_DECRYPT = 'keysign decrypts only with a key in a file, a PKCS#11 token or a TPM: name that with --key';

export interface DecryptingKey {
  /** Null stands for `user.signingKey`. */
  readonly name: string | null;
  /** The path of a certificate that the envelope must name. */
  readonly certificate: string | undefined;
}

export interface ContentKeys {
  /** All different. For RSA there is one for each recipient that was tried, whether its padding was right or not. */
  readonly keys: readonly Buffer[];
  /** Set for an RSA key whose certificate the envelope does not name: nothing but the content can show that it is wrong. */
  readonly isGuess: boolean;
}

async function openKey(
  lookup: Lookup,
  { name, certificate }: DecryptingKey,
  recipients: readonly EnvelopeRecipient[],
): Promise<Signer> {
  if (name === null && !(await lookup.settings.get('user.signingKey'))?.trim())
    throw new KeysignError('key-not-found', 'no key is named, and user.signingKey is not set', 'name one with --key');
  const isRecipient = (data: Uint8Array): boolean =>
    x509Certificates([{ format: 'x509', data }]).some((one) => recipients.some(({ names }) => names(one)));
  const context = { ...lookup.context, decrypting: { isRecipient } };
  try {
    return await prepareSigner({ ...lookup, context }, { name, namedBy: '--key', format: 'x509' }, certificate);
  } catch (error) {
    if (!hasCode(error, 'key-not-found')) throw error;
    throw new KeysignError(error.code, error.message, ...error.hints, WHERE_KEYS_DECRYPT);
  }
}

/** A recipient that cannot be read is an error only if there is no other to try. */
function attemptsAt(recipients: readonly EnvelopeRecipient[], { publicKey }: Signer, keyBytes: number): KeyAttempt[] {
  const outcomes = recipients.flatMap(({ attempt }) => orError(() => attempt(publicKey, keyBytes)) ?? []);
  const attempts = outcomes.filter((outcome) => 'input' in outcome);
  if (attempts.length === 0 && outcomes[0]) throw outcomes[0];
  if (attempts.length <= MAX_ATTEMPTS) return attempts;
  throw new KeysignError(
    'limit',
    `${attempts.length} recipients could be this key, and keysign tries at most ${MAX_ATTEMPTS}`,
    NAME_THE_CERTIFICATE,
  );
}

/** Tries the recipients that name a certificate of the key's. If none does, as after a renewal, it tries them all. */
export async function contentKeys(
  lookup: Lookup,
  key: DecryptingKey,
  recipients: readonly EnvelopeRecipient[],
  keyBytes: number,
): Promise<ContentKeys> {
  const signer = await openKey(lookup, key, recipients);
  const { publicKey, decrypt } = signer;
  if (publicKey.type !== 'rsa' && publicKey.type !== 'ecdsa')
    throw new KeysignError(
      'key-unusable',
      `${keyLabel(publicKey)} cannot decrypt, because its type is ${describeKey(publicKey)}`,
      'name an RSA or ECDSA key with --key; to make one, see: keysign key generate --help',
    );
  if (!decrypt)
    throw new KeysignError('key-unusable', `${keyLabel(publicKey)} is in a place that only signs`, WHERE_KEYS_DECRYPT);

  const own = x509Certificates(signer.certificates).filter((one) => one.publicKey && sameKey(one.publicKey, publicKey));
  const named = recipients.filter(({ names }) => own.some(names));
  if (named.length === 0 && key.certificate !== undefined)
    throw new KeysignError(
      'no-certificate',
      `the envelope is not for the certificate in ${key.certificate}`,
      'to try the key on every recipient, leave out --certificate',
    );
  const attempts = attemptsAt(named.length > 0 ? named : recipients, signer, keyBytes);
  const results = attempts.length > 0 ? await decrypt(attempts.map(({ input }) => input)) : [];
  const keys = results.flatMap((result, index) => attempts[index]?.finish(result) ?? []);
  return {
    keys: keys.filter((one, index) => keys.findIndex((other) => timingSafeEqual(one, other)) === index),
    isGuess: named.length === 0 && publicKey.type === 'rsa',
  };
}
