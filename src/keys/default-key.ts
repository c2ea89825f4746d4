// The key to sign with when none is named.

import { namedKeys } from '../crypto/openpgp/selection.js';
import { sameKey } from '../crypto/public-key.js';
import { type Format, type Signer, withCertificates } from '../crypto/signer.js';
import { looksLikeKeyLine } from '../crypto/ssh/identity.js';
import { keyLabel, sshFingerprint } from '../crypto/ssh/key.js';
import { hasCode, KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { committerIdentity } from '../git/settings.js';
import { GnupgHome } from '../gnupg/home.js';
import { runChild } from '../host/child.js';
import type { Context } from '../host/context.js';
import { expandHome } from '../host/paths.js';
import { inform } from '../host/report.js';
import { agentKeys, secretCertificates } from './gnupg/source.js';
import { chooseInHome } from './openpgp-choice.js';
import { agentListings } from './ssh-agent/source.js';

const COMMAND_SETTING = 'gpg.ssh.defaultKeyCommand';

/** Splits a command as git does: at blanks, with quotes and backslashes, and with nothing else that a shell does. */
export function splitCommand(command: string): string[] | null {
  const piece = /'([^']*)'|"((?:[^"\\]|\\.)*)"|\\(.)|([^\s'"\\]+)|\s+/gsy;
  const words: string[] = [];
  let inWord = false;
  let read = 0;
  for (const [all, single, double, escaped, plain] of command.matchAll(piece)) {
    const text = single ?? double?.replace(/\\(.)/gs, '$1') ?? escaped ?? plain;
    if (text !== undefined) words.push((inWord ? words.pop() : '') + text);
    inWord = text !== undefined;
    read += all.length;
  }
  return read === command.length ? words : null;
}

/** The public key that the command prints first. If it prints none, that is an error and no other key is tried. */
async function keyFromCommand(context: Context, command: string): Promise<string> {
  const [program, ...args] = splitCommand(command) ?? [];
  if (!program) throw new KeysignError('settings', `${COMMAND_SETTING} is empty or has an unclosed quote`);
  context.resident?.handBack();
  const { status, stdout, stderr } = await runChild(context, expandHome(context, program), args);
  const line = stdout.toString().split('\n', 1)[0]?.trim() ?? '';
  if (status === 0 && looksLikeKeyLine(line.replace(/^key::/, ''))) return line;
  const outcome = status === 0 ? 'printed no SSH public key' : `failed${stderr ? `: ${stderr}` : ''}`;
  throw new KeysignError(
    'key-not-found',
    `${COMMAND_SETTING} ${outcome}`,
    'make it print a public key, or set user.signingKey',
  );
}

async function firstAgentKey(context: Context): Promise<Signer> {
  let reason = 'there is no ssh-agent';
  for await (const {
    keys: [first],
    fault,
  } of agentListings(context)) {
    // The first key of the next agent would be another key than the one that usually signs.
    if (fault?.code === 'timeout') throw fault;
    if (first) {
      const { identity, comment, signer } = first;
      inform(
        context,
        `no key is named, so signing with the ssh-agent's first: ${sshFingerprint(identity.key)}${comment ? ` (${comment})` : ''}`,
      );
      return withCertificates(signer, identity.certificate ? [{ format: 'ssh', data: identity.blob }] : []);
    }
    reason = fault?.message ?? 'the ssh-agent holds none';
  }
  throw new KeysignError(
    'key-not-found',
    `no key is named, and ${reason}`,
    'to name one, run: git config --global user.signingKey ~/.ssh/id_ed25519',
  );
}

type Resolve = (name: string, namedBy: string) => Promise<Signer>;

async function defaultSshKey(lookup: Lookup, resolve: Resolve): Promise<Signer> {
  const command = await lookup.settings.get(COMMAND_SETTING);
  if (!command) return firstAgentKey(lookup.context);
  const signer = await resolve(await keyFromCommand(lookup.context, command), COMMAND_SETTING);
  inform(
    lookup.context,
    `no key is named, so signing with the one from ${COMMAND_SETTING}: ${keyLabel(signer.publicKey)}`,
  );
  return signer;
}

async function gnupgDefault(context: Context, format: Format | null): Promise<string | undefined> {
  const [home, file] = [await GnupgHome.open(context), format === 'x509' ? 'gpgsm.conf' : 'gpg.conf'];
  return home?.option('local-user', file) ?? home?.option('default-key', file);
}

/** gpg.conf's `default-key`, else the committer's. */
async function personalKey({ context }: Lookup, format: Format | null, resolve: Resolve): Promise<Signer> {
  const configured = await gnupgDefault(context, format);
  const name = configured || (await committerIdentity(context));
  if (!name)
    throw new KeysignError(
      'key-not-found',
      'no key is named, and git knows no committer',
      'to name one, run: git config --global user.signingKey PATH',
    );
  const signer = await resolve(name, configured ? 'default-key in gpg.conf' : "git's committer identity");
  inform(
    context,
    `no key is named, so signing with ${configured ? "gpg.conf's default-key" : "the committer's"}: ${name}`,
  );
  return signer;
}

async function firstSecretKey(lookup: Lookup): Promise<Signer | null> {
  const home = await GnupgHome.open(lookup.context);
  const held = await agentKeys(lookup.context);
  const keys = namedKeys(await secretCertificates(lookup.context, held), null).filter(
    ({ certificate }) => !home?.isDisabled(certificate.primary.fingerprint),
  );
  if (keys.length === 0) return null;
  const signer = await chooseInHome(lookup, keys, 'the GnuPG home', held);
  const chosen = keys.find(({ key }) => key.publicKey && sameKey(key.publicKey, signer.publicKey));
  inform(lookup.context, `no key is named, so signing with the first in the GnuPG home: ${chosen?.key.fingerprint}`);
  return signer;
}

export async function defaultKey(
  lookup: Lookup,
  { format, anySecretKey }: { format: Format | null; anySecretKey?: boolean },
  resolve: Resolve,
): Promise<Signer> {
  if (format === 'ssh') return defaultSshKey(lookup, resolve);
  try {
    return await personalKey(lookup, format, resolve);
  } catch (error) {
    // Only a key that does not exist gives way to another. One that was named, or is on an absent card, does not.
    const isUnknown =
      hasCode(error, 'key-not-found') &&
      /^no key /.test(error.message) &&
      !(await gnupgDefault(lookup.context, format));
    if (!isUnknown) throw error;
    const first = anySecretKey && format !== 'x509' ? await firstSecretKey(lookup) : null;
    if (!first && format !== null) throw error;
    return first ?? defaultSshKey(lookup, resolve);
  }
}
