// Finds the private half of a public key: in the ssh-agent, beside its file, in keysign.key, then in gpg-agent.
import { type PublicKey, sameKey } from '../crypto/public-key.js';
import { type Signer, withCertificates } from '../crypto/signer.js';
import { fitsSsh, keyLabel, sshFingerprint } from '../crypto/ssh/key.js';
import { shellWord } from '../encoding/escape.js';
import { hasCode, KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import type { Context } from '../host/context.js';
import { isFile } from '../host/files.js';
import { openConfigured } from './configured.js';
import type { Holding, Wanted } from './holding.js';
import { openSource } from './source.js';
import { agentListings, START_AN_AGENT } from './ssh-agent/source.js';

/** What was seen on the way, for the error if nothing is found. */
interface Trail {
  readonly agentKeys: string[];
  agentsAnswered: number;
  agentFault?: KeysignError | undefined;
  readonly notes: string[];
}

function newTrail(): Trail {
  return { agentKeys: [], agentsAnswered: 0, notes: [] };
}

/** The first wanted key that one of the signers has. */
function pair(wanted: readonly Wanted[], signers: readonly Signer[]): Signer | null {
  for (const { key, certificates } of wanted) {
    const signer = signers.find(({ publicKey }) => sameKey(publicKey, key));
    if (signer) return withCertificates(signer, [...certificates, ...(signer.certificates ?? [])]);
  }
  return null;
}

export async function findInAgents(
  context: Context,
  wanted: readonly Wanted[],
  trail: Trail = newTrail(),
): Promise<Signer | null> {
  if (!wanted.some(({ key }) => fitsSsh(key))) return null;
  for await (const { keys, fault } of agentListings(context)) {
    const found = pair(
      wanted,
      keys.map(({ signer }) => signer),
    );
    if (found) return found;
    if (fault) trail.agentFault ??= fault;
    else trail.agentsAnswered++;
    trail.agentKeys.push(
      ...keys.map(({ identity, comment }) => `${sshFingerprint(identity.key)}${comment ? ` (${comment})` : ''}`),
    );
  }
  return null;
}

async function signersOf(holding: Holding): Promise<Signer[]> {
  if (holding.kind === 'sealed') return [await holding.open()];
  if (holding.kind === 'openpgp') return [...holding.signers.values()];
  return holding.kind === 'private' ? [holding.signer] : [];
}

function pathBeside(path: string | undefined): string | undefined {
  return path?.endsWith('.pub') ? path.replace(/(-cert)?\.pub$/, '') : undefined;
}

async function findBeside(
  lookup: Lookup,
  wanted: readonly Wanted[],
  path: string | undefined,
  trail: Trail,
): Promise<Signer | null> {
  if (!path || !isFile(path)) return null;
  const opened = await openSource(lookup, { kind: 'file', path, keyId: null });
  const found = 'holding' in opened ? pair(wanted, await signersOf(opened.holding)) : null;
  if (!found) trail.notes.push(`${path} holds another key`);
  return found;
}

async function findInSettings(lookup: Lookup, wanted: readonly Wanted[], trail: Trail): Promise<Signer | null> {
  const sealed: Holding[] = [];
  for (const name of await lookup.settings.all('keysign.key')) {
    const opened = await openConfigured(lookup, name, { wanted: wanted.map(({ key }) => key) });
    if (opened instanceof KeysignError) trail.notes.push(`keysign.key: ${opened.message}`);
    if (!('holding' in opened)) continue;
    // Learning whether such a key is the wanted one takes a passphrase, so they come last.
    if (opened.holding.kind === 'sealed') sealed.push(opened.holding);
    else {
      const found = pair(wanted, await signersOf(opened.holding));
      if (found) return found;
      trail.notes.push(`keysign.key: ${opened.origin.label} does not hold it`);
    }
  }
  for (const holding of sealed) {
    const found = pair(wanted, await signersOf(holding));
    if (found) return found;
  }
  return null;
}

async function findInGnupg(context: Context, wanted: readonly Wanted[], trail: Trail): Promise<Signer | null> {
  try {
    return await (await import('./gnupg/source.js')).findInGpgAgent(context, wanted);
  } catch (error) {
    if (!hasCode(error, 'agent', 'timeout', 'io')) throw error;
    trail.notes.push(error.message);
    return null;
  }
}

const MAX_KEYS_SHOWN = 5;

function notFound(key: PublicKey, search: Search, trail: Trail): KeysignError {
  const { agentFault, agentKeys, agentsAnswered, notes } = trail;
  const subject = `${search.description ?? keyLabel(key)}, named by ${search.namedBy}`;
  const elsewhere = 'or name the private key in user.signingKey or keysign.key';
  if (agentFault)
    return new KeysignError(
      agentFault.code,
      `${agentFault.message}, and the private half of ${subject}, is nowhere else`,
      ...notes,
      ...(agentFault.hints.length > 0 ? agentFault.hints : [START_AN_AGENT]),
    );
  if (agentsAnswered === 0) {
    return new KeysignError(
      'key-not-found',
      `only the public half of ${subject}, is at hand, and there is no ssh-agent`,
      ...notes,
      START_AN_AGENT,
      elsewhere,
    );
  }
  const held = agentKeys.slice(0, MAX_KEYS_SHOWN).join(', ') + (agentKeys.length > MAX_KEYS_SHOWN ? ' and more' : '');
  const add = `to add yours, run: ssh-add ${shellWord(pathBeside(search.path) ?? 'PRIVATE-KEY-FILE')}`;
  return new KeysignError(
    'key-not-found',
    `the ssh-agent does not hold ${subject}`,
    `it holds ${held || 'no keys'}; ${add}`,
    ...notes,
    elsewhere,
  );
}

export interface Search {
  /** Best first. */
  readonly wanted: readonly [Wanted, ...Wanted[]];
  /** The file that the public half came from. */
  readonly path?: string | undefined;
  readonly namedBy: string;
  /** Replaces the SSH fingerprint in messages. */
  readonly description?: string;
  /** Replaces the advice about the ssh-agent. */
  readonly advice?: string;
}

export async function findPrivateHalf(lookup: Lookup, search: Search): Promise<Signer> {
  const { wanted, advice } = search;
  const trail = newTrail();
  const found =
    (await findInAgents(lookup.context, wanted, trail)) ??
    (await findBeside(lookup, wanted, pathBeside(search.path), trail)) ??
    (await findInSettings(lookup, wanted, trail)) ??
    (await findInGnupg(lookup.context, wanted, trail));
  if (found) return found;
  if (!advice) throw notFound(wanted[0].key, search, trail);
  const notes = [...(trail.agentFault ? [trail.agentFault.message] : []), ...trail.notes];
  throw new KeysignError(
    'key-not-found',
    `only the public half of ${search.description}, named by ${search.namedBy}, is at hand`,
    ...notes,
    advice,
  );
}
