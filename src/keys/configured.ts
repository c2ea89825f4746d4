// The keys and certificates that the settings name.

import type { OpenPgpCertificate } from '../crypto/openpgp/certificate.js';
import { hasCode, KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { isVisibleFile } from '../host/files/reading.js';
import type { Opened, WantedKey } from '../sources/holding.js';
import { filesFirst, type IdName, pathName, settingNames } from './name.js';
import { type Opener, openFiles, openNamed, openOpenPgpFiles } from './open.js';

/**
 * Opens a key name from a setting. An error is returned and not thrown, as some configured keys are often unplugged.
 */
export async function openConfigured(
  lookup: Lookup,
  text: string,
  open: Opener,
): Promise<Opened | IdName | KeysignError> {
  try {
    const read = settingNames(lookup);
    return await open(lookup, await read(text), read);
  } catch (error) {
    if (error instanceof KeysignError) return error;
    throw error;
  }
}

/** For a key that hides its public half, the `.pub` beside it tells which key it is. */
export async function publicHalfBeside(lookup: Lookup, { origin }: Opened): Promise<WantedKey | null> {
  const path = origin.path && `${origin.path}.pub`;
  const opened = path && isVisibleFile(path) ? await openConfigured(lookup, path, openNamed) : null;
  return opened && 'holding' in opened && opened.holding.kind === 'public' ? opened.holding : null;
}

/** What each keysign.key holds, and why any could not be read. */
export async function configuredKeys(lookup: Lookup, open: Opener): Promise<{ opened: Opened[]; faults: string[] }> {
  const entries = [];
  for (const name of await lookup.settings.all('keysign.key')) entries.push(await openConfigured(lookup, name, open));
  return {
    opened: entries.filter((entry) => 'holding' in entry),
    faults: entries.flatMap((entry) =>
      entry instanceof KeysignError && entry.code !== 'key-unusable' ? [`keysign.key: ${entry.message}`] : [],
    ),
  };
}

/** A certificate file. Unlike a key, which may be unplugged, it must be there. */
export async function openCertificateFile(lookup: Lookup, path: string): Promise<Opened> {
  const opened = await openFiles(lookup, pathName(path), filesFirst(lookup.context)).catch((error: unknown) => {
    if (!(error instanceof KeysignError && error.code === 'key-not-found')) throw error;
    throw new KeysignError(
      'no-certificate',
      `there is no certificate file at ${path}`,
      'correct keysign.certificate or --certificate',
    );
  });
  if ('holding' in opened) return opened;
  throw new KeysignError(
    'no-certificate',
    `${path} holds no certificate`,
    'correct keysign.certificate or --certificate',
  );
}

export async function configuredCertificates(lookup: Lookup): Promise<Opened[]> {
  const opened: Opened[] = [];
  for (const path of await lookup.settings.all('keysign.certificate')) {
    opened.push(await openCertificateFile(lookup, await lookup.settings.resolvePath(path)));
  }
  return opened;
}

/**
 * The user's own OpenPGP certificates: those in key files that come with a secret part, and one that is alone in a
 * file that the settings name. A colleague's certificate that shares such a file is not among them.
 */
export async function ownCertificates(lookup: Lookup, { withSigningKey = true } = {}): Promise<OpenPgpCertificate[]> {
  const { settings } = lookup;
  const names = [
    withSigningKey ? await settings.get('user.signingKey') : null,
    ...(await settings.all('keysign.key')),
    ...(await settings.all('keysign.certificate')),
  ];
  const own: OpenPgpCertificate[] = [];
  for (const name of names) {
    const opened = name && (await openConfigured(lookup, name, openOpenPgpFiles));
    // A key may be absent or of another kind. A file that is there and cannot be read may hold a revocation.
    if (hasCode(opened, 'io', 'limit', 'settings')) throw opened;
    if (!opened || !('holding' in opened) || opened.holding.kind !== 'openpgp') continue;
    const { certificates, signers } = opened.holding;
    own.push(
      ...certificates.filter(
        ({ keys }) => certificates.length === 1 || keys.some(({ fingerprint }) => signers.has(fingerprint)),
      ),
    );
  }
  return own;
}
