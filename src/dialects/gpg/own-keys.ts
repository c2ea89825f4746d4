// Tells the keys that only keysign can sign with from those that gpg has too.
import { namedKeys } from '../../crypto/openpgp/selection.js';
import type { Lookup } from '../../git/lookup.js';
import { certificatesNamed, heldKeyFor } from '../../gnupg/certificates.js';
import type { Context } from '../../host/context.js';
import { isVisibleFile } from '../../host/files/reading.js';
import { homeKeys } from '../../keys/home.js';
import { idsFirst, isId } from '../../keys/name.js';
import { keysById } from '../../keys/openpgp-choice.js';

async function gpgHolds(context: Context, id: string): Promise<boolean> {
  const keys = namedKeys(await certificatesNamed(context, id), id).map(({ key }) => key);
  const held = keys.length > 0 ? (await homeKeys(context, keys)).keys : [];
  return keys.some(({ publicKey }) => heldKeyFor(held, publicKey));
}

/** Whether the name is an id or an address that leads to keysign.key or keysign.certificate. */
export async function isConfiguredId(lookup: Lookup, text: string): Promise<boolean> {
  const name = await idsFirst(lookup.context)(text);
  return isId(name) && (await keysById(lookup, name.id)).signers !== null;
}

export async function onlyKeysignHas(lookup: Lookup, text: string): Promise<boolean> {
  const name = await idsFirst(lookup.context)(text);
  if (!isId(name) && !name.mayBeId) return true;
  const id = isId(name) ? name.id : text;
  const isKnown = (!isId(name) && isVisibleFile(name.path ?? '')) || (await keysById(lookup, id)).signers !== null;
  return isKnown && !(await gpgHolds(lookup.context, id));
}
