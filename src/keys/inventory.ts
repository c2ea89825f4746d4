// `key list`: every key that keysign can find, each with its key name. Nothing here asks for a secret.
import { realpathSync } from 'node:fs';
import { isAbsolute } from 'node:path';
import { namedKeys, type SigningKey, signingFault } from '../crypto/openpgp/selection.js';
import { describeKey, type PublicKey } from '../crypto/public-key.js';
import { fitsSsh, sshFingerprint } from '../crypto/ssh/key.js';
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { expandHome } from '../host/files/paths.js';
import { isVisibleFile, readFileWithin } from '../host/files/reading.js';
import { KEY_FILE_LIMIT } from '../limits.js';
import type { Opened } from '../sources/holding.js';
import type { SourceListing } from '../sources/source.js';
import { SOURCES } from '../sources/table.js';
import { publicHalfBeside } from './configured.js';
import { readContent, recogniseContent } from './content.js';
import { filesFirst, isId, type NameReader, settingNames, showId } from './name.js';
import { sourceOfName } from './name-forms.js';
import { openNamed } from './open.js';
import { keysById } from './openpgp-choice.js';
import { pairedName } from './paired.js';

export interface KeyEntry {
  /** For `user.signingKey`. It never holds a PIN. Null where a whole source could not be read. */
  readonly name: string | null;
  /** A source's kind; or `id` for an OpenPGP key in the settings' files that was named by its id. */
  readonly source: string;
  /** Such as "Ed25519". This and the fingerprint are null for a key that hides its public half. */
  readonly type: string | null;
  /** OpenPGP's for an OpenPGP key, else SSH's. */
  readonly fingerprint: string | null;
  /** A user id, a comment or a label. */
  readonly comment: string | null;
  /** Why it cannot be read, or cannot sign. */
  readonly error: string | null;
}

function keyEntry(name: string, source: string, key: PublicKey | undefined, comment: string | null = null): KeyEntry {
  const fingerprint = key && fitsSsh(key) ? sshFingerprint(key) : null;
  return { name, source, type: key ? describeKey(key) : null, fingerprint, comment: comment || null, error: null };
}

function faultEntry(name: string | null, source: string, error: unknown): KeyEntry {
  if (!(error instanceof KeysignError)) throw error;
  return { name, source, type: null, fingerprint: null, comment: null, error: error.message };
}

/** One entry for each certificate, for the key of it that would sign. */
function openPgpEntries(
  { context }: Lookup,
  keys: readonly SigningKey[],
  source: string,
  nameOf = (fingerprint: string): string => fingerprint,
): KeyEntry[] {
  const faultOf = (key: SigningKey): string | null => signingFault(key, context.clock.now())?.message ?? null;
  const best = new Map<string, SigningKey>();
  for (const candidate of [...keys.filter((key) => !faultOf(key)), ...keys]) {
    if (!best.has(candidate.certificate.primary.fingerprint))
      best.set(candidate.certificate.primary.fingerprint, candidate);
  }
  return [...best].map(([primary, found]) => ({
    ...keyEntry(nameOf(primary), source, found.key.publicKey ?? undefined, found.certificate.userIds[0]),
    fingerprint: found.key.fingerprint,
    error: faultOf(found),
  }));
}

/** An SSH key's comment can be read without a passphrase only from its `.pub` file. */
function commentOf({ origin: { path } }: Opened): string | null {
  const file = path?.endsWith('.pub') ? path : `${path}.pub`;
  try {
    const text = path && isVisibleFile(file) ? readFileWithin(file, KEY_FILE_LIMIT).toString() : '';
    return /^\S+[ \t]+AAAA\S+[ \t]+(.*\S)/.exec(text)?.[1] ?? null;
  } catch (error) {
    if (error instanceof KeysignError) return null;
    throw error;
  }
}

async function openedEntries(lookup: Lookup, name: string, source: string, opened: Opened): Promise<KeyEntry[]> {
  const { holding, keyId } = opened;
  if (holding.kind === 'openpgp') {
    const alone = keyId !== null || holding.certificates.length === 1;
    const keys = namedKeys(holding.certificates, keyId, true);
    const own = keys.filter(({ key }) => holding.signers.has(key.fingerprint));
    const nameOf = (fingerprint: string): string => (alone ? name : `${name}#${fingerprint}`);
    return openPgpEntries(lookup, own.length > 0 ? own : keys, source, nameOf);
  }
  if (holding.kind !== 'hidden')
    return [
      keyEntry(name, source, holding.kind === 'public' ? holding.key : holding.signer.publicKey, commentOf(opened)),
    ];
  return [keyEntry(name, source, (await publicHalfBeside(lookup, opened))?.key, 'encrypted')];
}

async function entriesOf(lookup: Lookup, source: string, listed: SourceListing): Promise<KeyEntry[]> {
  if ('certified' in listed) return openPgpEntries(lookup, listed.certified, source);
  if ('fault' in listed) return [faultEntry(listed.name, source, listed.fault)];
  if ('key' in listed) return [keyEntry(listed.name, source, listed.key, listed.comment)];
  try {
    const { data, origin, keyId } = listed.content;
    const content = await recogniseContent(data, origin);
    const holding = content && (await readContent(lookup.context, content, origin));
    return holding ? await openedEntries(lookup, listed.name, source, { holding, origin, keyId }) : [];
  } catch (error) {
    return [faultEntry(listed.name, source, error)];
  }
}

async function listingEntries(lookup: Lookup, source: string, listing: Promise<SourceListing[]>): Promise<KeyEntry[]> {
  const entries: KeyEntry[] = [];
  for (const listed of await listing) entries.push(...(await entriesOf(lookup, source, listed)));
  return entries;
}

/** The keys that one name matches. */
export async function namedEntries(
  lookup: Lookup,
  text: string,
  read: NameReader = filesFirst(lookup.context),
): Promise<KeyEntry[]> {
  const name = await read(text);
  const source = isId(name) ? 'id' : name.source.kind;
  const listing = isId(name) ? undefined : name.source.names?.list?.(lookup, name);
  if (listing) return listingEntries(lookup, source, listing);
  const opened = await openNamed(lookup, name, read);
  if (!isId(opened)) return openedEntries(lookup, text, source, opened);
  const { keys, signers } = await keysById(lookup, opened.id);
  if (keys.length === 0) throw new KeysignError('key-not-found', `no key matches ${showId(opened)}`);
  return openPgpEntries(lookup, keys, (!signers && SOURCES.find(({ homeKeys }) => homeKeys)?.kind) || 'id');
}

export async function allEntries(lookup: Lookup): Promise<KeyEntry[]> {
  const { settings } = lookup;
  const entries: KeyEntry[] = [];
  // A name that cannot be read may be a secret, so only its error is shown.
  const add = async (source: string, found: Promise<KeyEntry[]>): Promise<unknown> =>
    entries.push(...(await found.catch((error: unknown) => [faultEntry(null, source, error)])));
  for (const text of [...(await settings.all('user.signingKey')).slice(-1), ...(await settings.all('keysign.key'))]) {
    const name = (await pairedName(lookup, text)) ?? text;
    await add(sourceOfName(name)?.kind ?? 'file', namedEntries(lookup, name, settingNames(lookup)));
  }
  for (const source of SOURCES)
    if (source.list) await add(source.kind, listingEntries(lookup, source.kind, source.list(lookup)));
  const distinct = new Map<string | null, KeyEntry>();
  for (const entry of entries) {
    const path = entry.name && expandHome(lookup.context, entry.name);
    const id = path && isAbsolute(path) && isVisibleFile(path) ? realpathSync(path) : (path ?? entry.error);
    if (!distinct.has(id)) distinct.set(id, entry);
  }
  return [...distinct.values()];
}
