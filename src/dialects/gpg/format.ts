// The format for a caller other than git. Whoever calls in gpg's words wants OpenPGP, whatever gpg.format says. The
// exception is jj, which calls gpgsm in the same words.
import { parseKeyId } from '../../crypto/openpgp/names.js';
import type { Format, Signer } from '../../crypto/signer.js';
import { keyLabel } from '../../crypto/ssh/key.js';
import { hasCode, KeysignError } from '../../errors.js';
import type { Lookup } from '../../git/lookup.js';
import type { KeyRequest } from '../../keys/resolve.js';
import { fitsFormat } from '../../operations/sign.js';
import { prepareSigner } from '../../operations/signer.js';

type Request = Omit<KeyRequest, 'format'>;

/**
 * A file, a device or a fingerprint is one key, and its certificate tells the format. An address can have a key in both
 * formats, so it is looked up only in the `preferred` one.
 */
async function signerForJj(lookup: Lookup, request: Request, preferred: Format): Promise<Signer> {
  const prepare = (asX509: boolean): Promise<Signer> =>
    prepareSigner(lookup, { ...request, format: asX509 ? 'x509' : null });
  try {
    return await prepare(preferred === 'x509');
  } catch (error) {
    if (!hasCode(error, 'key-not-found') || !parseKeyId(request.name?.replaceAll(':', '') ?? '')) throw error;
    return prepare(preferred !== 'x509').catch((other: unknown) => {
      throw hasCode(other, 'key-not-found') ? error : other;
    });
  }
}

/** `configured` is gpg.format. */
export async function signerForOtherTool(
  lookup: Lookup,
  request: Request,
  isJj: boolean,
  configured: Format | null,
): Promise<[Signer, Format]> {
  const preferred = isJj && configured === 'x509' ? 'x509' : 'openpgp';
  const signer = await (isJj
    ? signerForJj(lookup, request, preferred)
    : prepareSigner(lookup, { ...request, format: 'openpgp' }));
  const formats: readonly Format[] = isJj ? [preferred, 'openpgp', 'x509'] : [preferred];
  const format = formats.find((one) => fitsFormat(signer, one));
  if (format) return [signer, format];
  throw new KeysignError(
    'no-certificate',
    `this call in gpg's words needs an OpenPGP certificate, and ${keyLabel(signer.publicKey)} has none`,
    'name an OpenPGP key, or make a certificate and list it in keysign.certificate: keysign key cert --format openpgp KEY > FILE',
    isJj
      ? 'or, to sign as SSH, run: jj config set --user signing.backend ssh'
      : 'for a signature in another format, run: keysign sign --key KEY FILE',
  );
}
