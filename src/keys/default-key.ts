// The key to sign with when none is named.
import { namedKeys } from '../crypto/openpgp/selection.js';
import { sameKey } from '../crypto/public-key.js';
import type { Format, Signer } from '../crypto/signer.js';
import { looksLikeKeyLine } from '../crypto/ssh/identity.js';
import { keyLabel } from '../crypto/ssh/key.js';
import { splitCommand } from '../encoding/command-line.js';
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { committerIdentity } from '../git/settings.js';
import { certificatesWithKeys } from '../gnupg/certificates.js';
import { GnupgHome } from '../gnupg/home.js';
import { childEnvironment, runChild } from '../host/children/child.js';
import type { Context } from '../host/context.js';
import { expandHome } from '../host/files/paths.js';
import { inform } from '../host/report.js';
import { SOURCES } from '../sources/table.js';
import { homeKeys } from './home.js';
import { chooseInHome } from './openpgp-choice.js';
import type { KeyPurpose, NoMatch } from './purpose.js';

const COMMAND_SETTING = 'gpg.ssh.defaultKeyCommand';

type Resolve = (name: string, namedBy: string) => Promise<Signer | NoMatch>;

/** The public key that the command prints first. If it prints none, that is an error and no other key is tried. */
async function keyFromCommand(context: Context, command: string): Promise<string> {
  const [program, ...args] = splitCommand(command) ?? [];
  if (!program) throw new KeysignError('settings', `${COMMAND_SETTING} is empty or has an unclosed quote`);
  context.resident?.handBack();
  const env = childEnvironment(context);
  const { status, stdout, stderr } = await runChild(context, expandHome(context, program), args, env);
  const line = stdout.toString().split('\n', 1)[0]?.trim() ?? '';
  if (status === 0 && looksLikeKeyLine(line.replace(/^key::/, ''))) return line;
  const outcome = status === 0 ? 'printed no SSH public key' : `failed${stderr ? `: ${stderr}` : ''}`;
  throw new KeysignError(
    'key-not-found',
    `${COMMAND_SETTING} ${outcome}`,
    'make it print a public key, or set user.signingKey',
  );
}

function noKeyNamed(reason: string): NoMatch {
  const hint = 'to name one, run: git config --global user.signingKey PATH';
  return { noMatch: new KeysignError('key-not-found', `no key is named, and ${reason}`, hint) };
}

/** Tells the user which key was chosen, since they did not name it. */
function announced(context: Context, found: Signer | NoMatch, which: (signer: Signer) => string): Signer | NoMatch {
  if (!('noMatch' in found)) inform(context, `no key is named, so signing with ${which(found)}`);
  return found;
}

async function defaultSshKey({ context, settings }: Lookup, resolve: Resolve): Promise<Signer | NoMatch> {
  const command = await settings.get(COMMAND_SETTING);
  if (!command) {
    const source = SOURCES.find(({ defaultSshKey }) => defaultSshKey);
    return source?.defaultSshKey?.(context) ?? noKeyNamed('no source has a default');
  }
  const found = await resolve(await keyFromCommand(context, command), COMMAND_SETTING);
  return announced(context, found, ({ publicKey }) => `the one from ${COMMAND_SETTING}: ${keyLabel(publicKey)}`);
}

const GNUPG_SETTINGS_FILES = { openpgp: 'gpg.conf', x509: 'gpgsm.conf' } as const;

async function gnupgDefault(context: Context, format: 'openpgp' | 'x509' | null): Promise<string | undefined> {
  const [home, file] = [await GnupgHome.open(context), GNUPG_SETTINGS_FILES[format ?? 'openpgp']];
  return home?.option('local-user', file) ?? home?.option('default-key', file);
}

async function committersKey(context: Context, resolve: Resolve): Promise<Signer | NoMatch> {
  const name = await committerIdentity(context);
  if (!name) return noKeyNamed('git knows no committer');
  return announced(context, await resolve(name, "git's committer identity"), () => `the committer's: ${name}`);
}

async function firstSecretKey(lookup: Lookup, purpose: KeyPurpose): Promise<Signer | null> {
  const { context } = lookup;
  const home = await GnupgHome.open(context);
  const held = await homeKeys(context);
  const keys = namedKeys(await certificatesWithKeys(context, held.keys), null).filter(
    ({ certificate }) => !home?.isDisabled(certificate.primary.fingerprint),
  );
  if (keys.length === 0) return null;
  const signer = await chooseInHome(lookup, keys, held, { ...purpose, namedBy: 'the GnuPG home' });
  const chosen = keys.find(({ key }) => key.publicKey && sameKey(key.publicKey, signer.publicKey));
  announced(context, signer, () => `the first in the GnuPG home: ${chosen?.key.fingerprint}`);
  return signer;
}

/**
 * Tries the defaults in order, and goes on to the next only if no such key exists. A key that gpg.conf names, or one on
 * a card that is not plugged in, is never replaced by another.
 */
export async function defaultKey(
  lookup: Lookup,
  request: KeyPurpose & { readonly format: Format | null; readonly anySecretKey?: boolean },
  resolve: Resolve,
): Promise<Signer | NoMatch> {
  const { context } = lookup;
  const { format, anySecretKey } = request;
  if (format === 'ssh') return defaultSshKey(lookup, resolve);

  const configured = await gnupgDefault(context, format);
  if (configured) {
    const found = await resolve(configured, 'default-key in gpg.conf');
    return announced(context, found, () => `gpg.conf's default-key: ${configured}`);
  }
  const committers = await committersKey(context, resolve);
  if (!('noMatch' in committers)) return committers;
  const first = anySecretKey && format !== 'x509' ? await firstSecretKey(lookup, request) : null;
  return first ?? (format === null ? defaultSshKey(lookup, resolve) : committers);
}
