import { FORMATS, type Format, type Signer } from '../crypto/signer.js';
import { asBuffer } from '../encoding/bytes.js';
import { KeysignError } from '../errors.js';
import type { Signature } from '../formats/signature.js';
import type { Payload } from '../host/payload.js';
import { openContent } from '../keys/content.js';
import { signPayload } from '../operations/sign.js';
import { withNamedCertificate } from '../operations/signer.js';
import { libraryContext } from './host.js';

export interface SignOptions {
  /** Default: OpenPGP or X.509 where the key has such a certificate, else SSH. */
  readonly format?: Format;
  /** What an SSH signature is for: `git` for commits and tags. Default: `file`. */
  readonly namespace?: string;
  /** The content of a certificate file for the key. */
  readonly certificate?: string | Uint8Array;
  /** Reaches the signer too. When it aborts, the call rejects with its reason. */
  readonly signal?: AbortSignal;
}

/** Signs a payload; text is signed as UTF-8. The signature has been checked against the signer's public key. */
export async function sign(payload: Payload | string, signer: Signer, options: SignOptions = {}): Promise<Signature> {
  const { format = null, namespace = 'file', certificate, signal } = options;
  if (format !== null && !FORMATS.includes(format))
    throw new KeysignError('usage', `the format must be one of: ${FORMATS.join(', ')}`);
  const context = libraryContext();
  let certified = signer;
  if (certificate !== undefined) {
    const [data, origin] = [asBuffer(certificate), { label: 'the certificate option' }];
    const holding = await openContent(context, data, origin);
    certified = withNamedCertificate(signer, holding, origin.label);
  }
  const bytes = typeof payload === 'string' ? asBuffer(payload) : payload;
  const signOptions = { format, namespace, now: context.clock.now(), signal };
  // The packet's fields are no part of the library's result.
  const { packet: _, ...signature } = await signPayload(bytes, certified, signOptions);
  return signature;
}
