// Finds the public key for a key name. That needs no private key, and no secret unless the public half is hidden too.

import { namedKeys, type SigningKey, signingFault } from '../crypto/openpgp/selection.js';
import type { Format } from '../crypto/signer.js';
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import type { Opened, WantedKey } from '../sources/holding.js';
import { publicHalfBeside } from './configured.js';
import { filesFirst, isId, settingNames, showId } from './name.js';
import { openNamed, reveal } from './open.js';
import { keysById, wantedOf } from './openpgp-choice.js';
import { resolveKey } from './resolve.js';

function bestOf({ context }: Lookup, keys: readonly SigningKey[], label: string): WantedKey {
  const best = keys.find((key) => !signingFault(key, context.clock.now())) ?? keys.find(({ key }) => key.publicKey);
  const [wanted] = best ? wantedOf(best) : [];
  if (wanted) return wanted;
  throw new KeysignError(
    'key-not-found',
    `${label} names no key that keysign knows`,
    'to see the keys within reach, run: keysign key list',
  );
}

/** Without a name: `user.signingKey`, or the default key. */
export async function resolvePublicHalf(
  lookup: Lookup,
  given: string | null,
  format: Format | null = null,
): Promise<WantedKey> {
  const text = given ?? (await lookup.settings.get('user.signingKey'));
  if (text === null) {
    const { publicKey, certificates = [] } = await resolveKey(lookup, {
      name: null,
      namedBy: 'the settings',
      format,
    });
    return { key: publicKey, certificates };
  }
  const read = given === null ? settingNames(lookup) : filesFirst(lookup.context);
  const opened = await openNamed(lookup, await read(text), read);
  if (!isId(opened)) return publicHalfOf(lookup, opened, format);
  const [byCertificate] =
    format === 'x509' ? (await (await import('./x509-choice.js')).x509KeysById(lookup, opened.id)).wanted : [];
  return byCertificate ?? bestOf(lookup, (await keysById(lookup, opened.id)).keys, showId(opened));
}

export async function publicHalfOf(lookup: Lookup, opened: Opened, format: Format | null = null): Promise<WantedKey> {
  const { holding, origin, keyId } = opened;
  if (holding.kind === 'public') return holding;
  if (holding.kind === 'openpgp') {
    const keys = namedKeys(holding.certificates, keyId, true);
    return bestOf(lookup, [...keys.filter(({ key }) => holding.signers.has(key.fingerprint)), ...keys], origin.label);
  }
  const beside = holding.kind === 'hidden' && format !== 'x509' ? await publicHalfBeside(lookup, opened) : null;
  if (beside) return beside;
  const { publicKey, certificates = [] } =
    holding.kind === 'hidden' ? await reveal(lookup.context, holding) : holding.signer;
  return { key: publicKey, certificates };
}
