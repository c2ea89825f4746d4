// Finds the private half of a public key.
import type { Signer } from '../crypto/signer.js';
import { keyLabel } from '../crypto/ssh/key.js';
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import type { Context } from '../host/context.js';
import { isVisibleFile } from '../host/files/reading.js';
import { firstWanted, type Holding, type WantedKey } from '../sources/holding.js';
import type { Miss, Search } from '../sources/source.js';
import { SOURCES } from '../sources/table.js';
import { deviceFilesBeside, stemOf } from './beside.js';
import { openConfigured } from './configured.js';
import { filesFirst, isId, pathName } from './name.js';
import { openInSearch, openNamed, reveal } from './open.js';

export interface SoughtKey {
  /** Best first. */
  readonly wanted: readonly [WantedKey, ...WantedKey[]];
  /** The file that the public half came from. */
  readonly path?: string | undefined;
  readonly namedBy: string;
  /** Replaces the SSH fingerprint in messages. */
  readonly description?: string | undefined;
  /** Replaces the sources' own hints in the error for a key that is not found. */
  readonly advice?: string;
}

type Step = (lookup: Lookup, sought: SoughtKey) => Promise<Signer | Miss>;

function isMiss(outcome: Signer | Miss): outcome is Miss {
  return 'faults' in outcome;
}

function inSources(turn: Search['turn']): Step[] {
  return SOURCES.flatMap(({ search }): Step[] =>
    search?.turn === turn ? [({ context }, { wanted }) => search.find(context, wanted)] : [],
  );
}

async function signersOf(context: Context, holding: Holding): Promise<Signer[]> {
  if (holding.kind === 'hidden') return [await reveal(context, holding)];
  if (holding.kind === 'openpgp') return [...holding.signers.values()];
  return holding.kind === 'private' ? [holding.signer] : [];
}

async function inFile(lookup: Lookup, { wanted }: SoughtKey, path: string): Promise<Signer | Miss> {
  const opened = await openNamed(lookup, pathName(path), filesFirst(lookup.context));
  const found = firstWanted(wanted, isId(opened) ? [] : await signersOf(lookup.context, opened.holding));
  return found ?? { faults: [`${path} holds another key`] };
}

const besideItsFile: Step = async (lookup, sought) => {
  const path = stemOf(sought.path);
  return path && isVisibleFile(path) ? inFile(lookup, sought, path) : { faults: [] };
};

/**
 * Tries files such as `id.tpm`. The user has not named them, so they come last: a passphrase that is meant for another
 * copy of the key would cost the device a try.
 */
const inDeviceFiles: Step = async (lookup, sought) => {
  const faults: string[] = [];
  for (const path of deviceFilesBeside(sought.path)) {
    try {
      const outcome = await inFile(lookup, sought, path);
      if (!isMiss(outcome)) return outcome;
      faults.push(...outcome.faults);
    } catch (error) {
      if (!(error instanceof KeysignError) || error.code === 'cancelled') throw error;
      faults.push(error.message);
    }
  }
  return { faults };
};

/** For a cloud service the hints are included, as only they say what is missing and what was tried. */
function faultLines({ code, message, hints }: KeysignError): string[] {
  return [`keysign.key: ${message}`, ...(code === 'credentials' || code === 'denied' ? hints : [])];
}

const inSettings: Step = async (lookup, { wanted }) => {
  const open = openInSearch(wanted.map(({ key }) => key));
  const faults: string[] = [];
  const hidden: Holding[] = [];
  for (const name of await lookup.settings.all('keysign.key')) {
    const opened = await openConfigured(lookup, name, open);
    if (opened instanceof KeysignError) faults.push(...faultLines(opened));
    if (!('holding' in opened)) continue;
    // Learning whether such a key is the wanted one takes a passphrase, so they come last.
    if (opened.holding.kind === 'hidden') hidden.push(opened.holding);
    else {
      const found = firstWanted(wanted, await signersOf(lookup.context, opened.holding));
      if (found) return found;
      faults.push(`keysign.key: ${opened.origin.label} does not hold it`);
    }
  }
  for (const holding of hidden) {
    const found = firstWanted(wanted, await signersOf(lookup.context, holding));
    if (found) return found;
  }
  return { faults };
};

async function firstFound(lookup: Lookup, sought: SoughtKey, steps: readonly Step[]): Promise<Signer | Miss[]> {
  const misses: Miss[] = [];
  for (const step of steps) {
    const outcome = await step(lookup, sought);
    if (!isMiss(outcome)) return outcome;
    misses.push(outcome);
  }
  return misses;
}

function notFound(sought: SoughtKey, misses: readonly Miss[]): KeysignError {
  const { wanted, description = keyLabel(wanted[0].key), namedBy, advice } = sought;
  const subject = `${description}, named by ${namedBy}`;
  const expected = advice ? undefined : misses.find(({ explain }) => explain);
  const notes = misses.flatMap((miss) => (miss === expected ? [] : miss.faults));
  return (
    expected?.explain?.({ subject, path: stemOf(sought.path), notes }) ??
    new KeysignError(
      'key-not-found',
      `only the public half of ${subject}, is at hand`,
      ...notes,
      advice ?? 'name the private key in user.signingKey or keysign.key',
    )
  );
}

/** These spare a prompt, but only sign. */
function beforeFiles({ context }: Lookup): Step[] {
  return context.decrypting ? [] : inSources('before-files');
}

export async function findPrivateHalf(lookup: Lookup, sought: SoughtKey): Promise<Signer> {
  const steps = [...beforeFiles(lookup), besideItsFile, inSettings, ...inSources('after-files'), inDeviceFiles];
  const found = await firstFound(lookup, sought, steps);
  if (Array.isArray(found)) throw notFound(sought, found);
  return found;
}

/**
 * Asks only the sources that come before key files, such as the ssh-agent, which may have the key unlocked. Else null.
 */
export async function findUnlocked(lookup: Lookup, sought: SoughtKey): Promise<Signer | null> {
  const found = await firstFound(lookup, sought, beforeFiles(lookup));
  return Array.isArray(found) ? null : found;
}
