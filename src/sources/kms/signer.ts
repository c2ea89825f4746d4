// Makes a signer for a key in any service, and turns the services' failures into messages.
import { createHash } from 'node:crypto';
import { type PublicKey, sameKey } from '../../crypto/public-key.js';
import { type Signer, type SignRequest, signChecked } from '../../crypto/signer.js';
import { hasCode, KeysignError } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { Recorder } from '../../host/payload.js';
import { type KeyCell, keyCell } from './key-cell.js';
import type { CloudCredential, CloudLogin } from './login.js';
import {
  type Description,
  type Service,
  type ServiceFailure,
  SHORT_MESSAGE_BYTES,
  type SigningInput,
} from './service.js';
import { CloudSession, isFailure } from './session.js';

function explain(
  { title }: Service,
  name: string,
  { origin, renewal }: CloudLogin,
  failure: ServiceFailure,
): KeysignError {
  const code = failure.code ? ` (${failure.code})` : '';
  const credentials = `the credentials from ${origin}`;
  switch (failure.refused) {
    case 'denied': {
      const message = `${title} denies ${failure.permission} on ${name} to ${credentials}${code}`;
      return new KeysignError('denied', message, failure.hint);
    }
    case 'not-found':
      return new KeysignError('key-not-found', `${title} has no key ${name}${code}`, failure.hint);
    case 'wrong-region':
      return new KeysignError('key-not-found', `${title} was asked for ${name} in the wrong region`, failure.hint);
    case 'unusable':
      return new KeysignError('key-unusable', `${name} cannot sign: ${failure.why}`);
    case 'expired':
      return new KeysignError('credentials', `${credentials} have expired, says ${title}`, renewal);
    case 'rejected':
      return new KeysignError('credentials', `${title} does not accept ${credentials}${code}`, renewal);
    case 'throttled':
      return new KeysignError('network', `${title} is throttling requests for ${name}`, 'wait, and try again');
    case 'failed': {
      const message = `${title} answers with status ${failure.status}${code} when it is asked about ${name}`;
      return new KeysignError('network', message, ...(failure.hint ? [failure.hint] : []));
    }
  }
}

async function inputOf(request: SignRequest): Promise<SigningInput> {
  const { hash } = request;
  if (hash === null) return { hash, message: await request.bytes() };
  const [state, copy] = [createHash(hash), new Recorder(SHORT_MESSAGE_BYTES)];
  await request.writeTo({
    update(chunk) {
      state.update(chunk);
      copy.update(chunk);
    },
  });
  return { hash, digest: state.digest(), message: copy.overflowed ? null : copy.bytes() };
}

/**
 * Wraps a signer whose description comes from an earlier call, and may be out of date. By the time that shows, the
 * format has built the old public key into what is signed. So the call is handed back, and starts again.
 */
function withRecheck(context: Context, signer: Signer, cell: KeyCell): Signer {
  return {
    ...signer,
    async sign(request) {
      try {
        return (await signChecked(signer, request.hash, await request.bytes(), request.signal)).signature;
      } catch (error) {
        if (!hasCode(error, 'signer', 'key-not-found', 'key-unusable', 'denied')) throw error;
        cell.forget();
        context.resident?.handBack();
        throw error;
      }
    },
  };
}

/** The version that is described now is the one that signs, whatever the name comes to mean later. */
export async function serviceSigner(
  context: Context,
  name: string,
  service: Service,
  wanted: readonly PublicKey[] | null,
): Promise<Signer> {
  const session = new CloudSession(context, service);
  async function answerTo<T extends object>(
    work: (credential: CloudCredential) => Promise<T | ServiceFailure>,
  ): Promise<T> {
    const { result, login } = await session.use(work);
    if (isFailure(result)) throw explain(service, name, login, result);
    return result;
  }
  const signerOf = (key: Description): Signer => ({
    publicKey: key.publicKey,
    hashes: key.hashes,
    async sign(request) {
      const input = await inputOf(request);
      const { signature, version } = await answerTo((credential) => service.sign(credential, key, input));
      if (version === key.version) return signature;
      throw new KeysignError(
        'signer',
        `${service.title} signed with another version of ${name} than it was asked to, so nothing was written`,
      );
    },
  });

  const cell = keyCell(context, name, service);
  const known = cell.recall();
  if (known && (wanted?.some((key) => sameKey(key, known.publicKey)) ?? true))
    return withRecheck(context, signerOf(known), cell);
  cell.forget();
  const key = await answerTo((credential) => service.describe(credential));
  cell.keep(key);
  return signerOf(key);
}
