// Gets a signer from an opened key name. Code that a plain key file does not need loads on demand.

import type { Signer } from '../crypto/signer.js';
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import type { Opened, WantedKey } from '../sources/holding.js';
import { publicHalfBeside } from './configured.js';
import { reveal } from './open.js';
import type { KeyPurpose } from './purpose.js';

/** One way to get a signer. Null if it does not apply to this kind of holding. */
type SignerFinder = (lookup: Lookup, opened: Opened, purpose: KeyPurpose) => Promise<Signer | null>;

const search = (): Promise<typeof import('./private-half.js')> => import('./private-half.js');

async function knownPublicHalf(lookup: Lookup, opened: Opened): Promise<WantedKey | null> {
  const { holding } = opened;
  if (holding.kind === 'private')
    return { key: holding.signer.publicKey, certificates: holding.signer.certificates ?? [] };
  if (holding.kind !== 'public') return publicHalfBeside(lookup, opened);
  return { ...holding, certificates: holding.certificates.map((certificate) => ({ ...certificate, isNamed: true })) };
}

const chooseOpenPgpKey: SignerFinder = async (lookup, opened, purpose) => {
  const { holding } = opened;
  if (holding.kind !== 'openpgp') return null;
  return (await import('./openpgp-choice.js')).chooseInFile(lookup, holding, opened, purpose);
};

const searchForPrivateHalf: SignerFinder = async (lookup, opened, { namedBy }) => {
  const wanted = opened.holding.kind === 'public' ? await knownPublicHalf(lookup, opened) : null;
  return wanted && (await search()).findPrivateHalf(lookup, { wanted: [wanted], path: opened.origin.path, namedBy });
};

const searchElsewhere: SignerFinder = async (lookup, opened, { namedBy }) => {
  const wanted = await knownPublicHalf(lookup, opened);
  return wanted && (await search()).findPrivateHalf(lookup, { wanted: [wanted], namedBy });
};

/** If signing would ask for a passphrase, looks for the same key already unlocked, as in the ssh-agent. */
const spareThePrompt: SignerFinder = async (lookup, opened, { namedBy }) => {
  const { holding } = opened;
  const prompts = holding.kind === 'private' ? holding.prompts : 'unless-given';
  if (prompts === 'never') return null;
  if (prompts === 'unless-given' && (await import('../host/prompt/secrets.js')).givenSecret(lookup.context))
    return null;
  const wanted = await knownPublicHalf(lookup, opened);
  const unlocked = wanted && (await (await search()).findUnlocked(lookup, { wanted: [wanted], namedBy }));
  // Reading the settings tells which variables hold keys, before a program is started to ask for the passphrase.
  if (!unlocked) await lookup.settings.all('keysign.key');
  return unlocked;
};

async function firstWay(
  ways: readonly SignerFinder[],
  lookup: Lookup,
  opened: Opened,
  purpose: KeyPurpose,
): Promise<Signer> {
  for (const way of ways) {
    const signer = await way(lookup, opened, purpose);
    if (signer) return signer;
  }
  const { holding, origin } = opened;
  if (holding.kind === 'private') return holding.signer;
  if (holding.kind === 'hidden') return reveal(lookup.context, holding);
  throw new KeysignError('key-not-found', `${origin.label} holds no private key`);
}

/** When none of the ways applies, the holding's own private half signs. */
export function signerFor(lookup: Lookup, opened: Opened, purpose: KeyPurpose): Promise<Signer> {
  return firstWay([chooseOpenPgpKey, searchForPrivateHalf, spareThePrompt], lookup, opened, purpose);
}

/** For ssh-keygen's `-U`: a private key file gives only its public half, unless it hides even that. */
export function signerForPublicHalf(lookup: Lookup, opened: Opened, purpose: KeyPurpose): Promise<Signer> {
  return firstWay([chooseOpenPgpKey, searchElsewhere, spareThePrompt], lookup, opened, purpose);
}
