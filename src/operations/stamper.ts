import type { Format } from '../crypto/signer.js';
import { KeysignError } from '../errors.js';
import type { Stamper } from '../formats/signature.js';
import type { Lookup } from '../git/lookup.js';

/**
 * The timestamp authority from `--timestamp`, or else from the settings. Undefined if there is none, or not for X.509.
 */
export async function chooseStamper(
  { context, settings }: Lookup,
  format: Format,
  named?: string,
): Promise<Stamper | undefined> {
  if (format !== 'x509') {
    if (named === undefined) return undefined;
    throw new KeysignError(
      'usage',
      'only an X.509 signature can hold a timestamp',
      'give --format x509, or leave --timestamp out',
    );
  }
  const address = named ?? (await settings.get('keysign.timestampUrl'));
  if (address === null) return undefined;
  // The request needs the caller's own proxy and CA settings, so the agent does not serve this call.
  context.resident?.handBack();
  const namedBy = named === undefined ? 'keysign.timestampUrl' : '--timestamp';
  return (await import('./timestamp.js')).stamperAt(context, address, namedBy);
}
