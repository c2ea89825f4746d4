// Gets a signer from an opened key name. Code that a plain key file does not need loads on demand.

import type { Signer } from '../crypto/signer.js';
import { hintWord } from '../encoding/escape.js';
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { firstWanted, type Opened, type WantedKey } from '../sources/holding.js';
import { publicHalfBeside } from './configured.js';
import { isId, settingNames } from './name.js';
import { withoutSecret } from './name-secrets.js';
import { openNamed, reveal } from './open.js';
import { pairedName } from './paired.js';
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

const followPair: SignerFinder = async (lookup, opened, purpose) => {
  const wanted = opened.holding.kind === 'public' ? await knownPublicHalf(lookup, opened) : null;
  const name = wanted && (await pairedName(lookup, opened.content?.toString() ?? ''));
  if (!wanted || !name) return null;
  const read = settingNames(lookup);
  const named = await openNamed(lookup, await read(name), read);
  if (isId(named) || named.holding.kind === 'public' || named.holding.kind === 'openpgp') return null;
  const signer = firstWanted([wanted], [await firstWay([spareThePrompt], lookup, named, purpose)]);
  if (signer) return signer;
  // The agent may still know a service's key as it was before a rotation.
  lookup.context.resident?.handBack();
  throw new KeysignError(
    'key-not-found',
    `${named.origin.label} is no longer the key that ${purpose.namedBy} names`,
    `if it was rotated or replaced, run: keysign setup ${hintWord(lookup.context.platform, withoutSecret(name))}`,
  );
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
  return firstWay([chooseOpenPgpKey, followPair, searchForPrivateHalf, spareThePrompt], lookup, opened, purpose);
}

/** For ssh-keygen's `-U`: a private key file gives only its public half, unless it hides even that. */
export function signerForPublicHalf(lookup: Lookup, opened: Opened, purpose: KeyPurpose): Promise<Signer> {
  return firstWay([chooseOpenPgpKey, followPair, searchElsewhere, spareThePrompt], lookup, opened, purpose);
}
