// Every key within reach, each with the name that means it. Nothing here asks for a secret.

import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { namedKeys, type SigningKey, signingFault } from '../crypto/openpgp/selection.js';
import { describeKey, type PublicKey } from '../crypto/public-key.js';
import { encodeKeyLine } from '../crypto/ssh/identity.js';
import { fitsSsh, sshFingerprint } from '../crypto/ssh/key.js';
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { isFile, readFileWithin, statOrNull } from '../host/files.js';
import { expandHome, resolvePath } from '../host/paths.js';
import { KEY_FILE_LIMIT } from '../limits.js';
import { settingRules } from './configured.js';
import { agentKeyFor, agentKeys, secretCertificates } from './gnupg/source.js';
import type { Opened } from './holding.js';
import { type NameRules, parseKeyName } from './name.js';
import { keysById } from './openpgp-choice.js';
import { publicHalfBeside } from './resolve.js';
import { openContent, openSource, showId } from './source.js';
import { agentListings } from './ssh-agent/source.js';

export interface KeyEntry {
  /** For `user.signingKey`. It never holds a PIN. Null where a whole source could not be read. */
  readonly name: string | null;
  readonly source: 'file' | 'variable' | 'literal' | 'agent' | 'token' | 'tpm' | 'gnupg' | 'id';
  /** Such as "Ed25519". This and the fingerprint are null for a key that hides its public half. */
  readonly type: string | null;
  /** OpenPGP's for an OpenPGP key, else SSH's. */
  readonly fingerprint: string | null;
  /** A user id, a comment or a label. */
  readonly comment: string | null;
  /** Why it cannot be read, or cannot sign. */
  readonly error: string | null;
}

type Source = KeyEntry['source'];

function keyEntry(name: string, source: Source, key: PublicKey | undefined, comment: string | null = null): KeyEntry {
  const fingerprint = key && fitsSsh(key) ? sshFingerprint(key) : null;
  return { name, source, type: key ? describeKey(key) : null, fingerprint, comment: comment || null, error: null };
}

function faultEntry(name: string | null, source: Source, error: unknown): KeyEntry {
  if (!(error instanceof KeysignError)) throw error;
  return { name, source, type: null, fingerprint: null, comment: null, error: error.message };
}

/** One entry for each certificate, for the key of it that would sign. */
function openPgpEntries(
  { context }: Lookup,
  keys: readonly SigningKey[],
  source: Source,
  nameOf: (key: SigningKey) => string,
): KeyEntry[] {
  const faultOf = (key: SigningKey): string | null => signingFault(key, context.clock.now())?.message ?? null;
  const best = new Map<string, SigningKey>();
  for (const candidate of [...keys.filter((key) => !faultOf(key)), ...keys]) {
    if (!best.has(candidate.certificate.primary.fingerprint))
      best.set(candidate.certificate.primary.fingerprint, candidate);
  }
  return [...best.values()].map((found) => ({
    ...keyEntry(nameOf(found), source, found.key.publicKey ?? undefined, found.certificate.userIds[0]),
    fingerprint: found.key.fingerprint,
    error: faultOf(found),
  }));
}

async function entriesOf(lookup: Lookup, name: string, source: Source, opened: Opened): Promise<KeyEntry[]> {
  const { holding, keyId } = opened;
  if (holding.kind === 'openpgp') {
    const alone = keyId !== null || holding.certificates.length === 1;
    const keys = namedKeys(holding.certificates, keyId, true);
    const own = keys.filter(({ key }) => holding.signers.has(key.fingerprint));
    return openPgpEntries(lookup, own.length > 0 ? own : keys, source, ({ certificate }) =>
      alone ? name : `${name}#${certificate.primary.fingerprint}`,
    );
  }
  if (holding.kind !== 'sealed')
    return [keyEntry(name, source, holding.kind === 'public' ? holding.key : holding.signer.publicKey)];
  return [keyEntry(name, source, (await publicHalfBeside(lookup, opened))[0]?.key, 'encrypted')];
}

async function tokenEntries(lookup: Lookup, text: string): Promise<KeyEntry[]> {
  const { listTokenKeys } = await import('./token/source.js');
  const { keys, faults } = await listTokenKeys(lookup, text);
  return [
    ...keys.map(({ name, key, token }) => keyEntry(name, 'token', key, token)),
    ...faults.map((fault) => faultEntry(null, 'token', fault)),
  ];
}

/** The keys that one name reaches. */
export async function namedEntries(lookup: Lookup, text: string, rules: NameRules = {}): Promise<KeyEntry[]> {
  const name = await parseKeyName(lookup.context, text, rules);
  if (name.kind === 'token') return tokenEntries(lookup, name.uri);
  const opened = await openSource(lookup, name, rules);
  if ('holding' in opened) return entriesOf(lookup, text, name.kind, opened);
  const { keys, signers } = await keysById(lookup, opened.id);
  if (keys.length === 0) throw new KeysignError('key-not-found', `no key matches ${showId(opened)}`);
  return openPgpEntries(lookup, keys, signers ? 'id' : 'gnupg', ({ certificate }) => certificate.primary.fingerprint);
}

/** Such a directory holds other files too, so only those that are keys are shown. */
async function directoryEntries(lookup: Lookup, directory: string): Promise<KeyEntry[]> {
  const { context } = lookup;
  let files: string[];
  try {
    files = readdirSync(expandHome(context, directory)).sort();
  } catch {
    return [];
  }
  const entries: KeyEntry[] = [];
  for (const file of files) {
    const name = join(directory, file);
    const path = expandHome(context, name);
    const isCompanion = !file.endsWith('-cert.pub') && file.endsWith('.pub') && isFile(path.slice(0, -'.pub'.length));
    if (
      isCompanion ||
      /^(authorized_keys|known_hosts|allowed_signers|revoked)/.test(file) ||
      !statOrNull(path)?.isFile()
    )
      continue;
    try {
      const origin = { label: path, path };
      const holding = await openContent(context, readFileWithin(path, KEY_FILE_LIMIT), origin);
      if (holding) entries.push(...(await entriesOf(lookup, name, 'file', { holding, origin, keyId: null })));
    } catch (error) {
      entries.push(faultEntry(name, 'file', error));
    }
  }
  return entries;
}

async function gnupgEntries(lookup: Lookup): Promise<KeyEntry[]> {
  const held = await agentKeys(lookup.context);
  const keys = namedKeys(await secretCertificates(lookup.context, held), null).filter(({ key }) =>
    agentKeyFor(held, key.publicKey),
  );
  return openPgpEntries(lookup, keys, 'gnupg', ({ certificate }) => certificate.primary.fingerprint);
}

export async function allEntries(lookup: Lookup): Promise<KeyEntry[]> {
  const { context, settings } = lookup;
  const entries: KeyEntry[] = [];
  for (const text of [...(await settings.all('user.signingKey')).slice(-1), ...(await settings.all('keysign.key'))]) {
    // A name that cannot be read may be a secret, so only its error is shown.
    const source = text.startsWith('pkcs11:')
      ? 'token'
      : text.startsWith('handle:')
        ? 'tpm'
        : text.startsWith('env:')
          ? 'variable'
          : 'file';
    entries.push(
      ...(await namedEntries(lookup, text, settingRules(lookup)).catch((error: unknown) => [
        faultEntry(null, source, error),
      ])),
    );
  }
  const keyDirectory = context.env.KEYSIGN_KEY_DIR;
  for (const directory of ['~/.ssh', ...(keyDirectory ? [resolvePath(context, keyDirectory)] : [])])
    entries.push(...(await directoryEntries(lookup, directory)));
  for await (const { keys, fault } of agentListings(context)) {
    entries.push(
      ...keys.map(({ identity, comment }) =>
        keyEntry(`key::${encodeKeyLine(identity)}`, 'agent', identity.key, comment),
      ),
    );
    if (fault) entries.push(faultEntry(null, 'agent', fault));
  }
  entries.push(...(await gnupgEntries(lookup).catch((error: unknown) => [faultEntry(null, 'gnupg', error)])));
  // Most people have no token, and need not hear that there is no way to look for one.
  const hasModules = (await settings.all('keysign.pkcs11Module')).length > 0;
  const onTokens = await tokenEntries(lookup, 'pkcs11:').catch((error: unknown) => [faultEntry(null, 'token', error)]);
  entries.push(...onTokens.filter(({ name, error }) => name || (hasModules && !error?.includes('p11-kit-proxy'))));
  return [...new Map(entries.map((entry) => [entry.name ?? entry.error, entry])).values()];
}
