// From a key name to a signer.
// The ways beyond a plain private key file load only when they are taken.

import type { Format, Signer } from '../crypto/signer.js';
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { isFile } from '../host/files.js';
import { openConfigured, settingRules } from './configured.js';
import type { Opened, Wanted } from './holding.js';
import { type KeyName, type NameRules, parseKeyName } from './name.js';
import { openSource } from './source.js';

export interface KeyRequest {
  /** Null stands for `user.signingKey`, and failing that for the default key. */
  readonly name: string | null;
  /** For messages: `--key`, `-u`. */
  readonly namedBy: string;
  /** Null when it is left to the key. */
  readonly format: Format | null;
  readonly rules?: NameRules;
  /** ssh-keygen's `-U`: a private key file is not to be used, even if that is what was named. */
  readonly publicOnly?: boolean;
  /** gpg's last resort when no key is named: the first secret key in its home. */
  readonly anySecretKey?: boolean;
}

/** For a key that hides its public half, the `.pub` beside it tells what to ask the agent for. */
export async function publicHalfBeside(lookup: Lookup, { origin }: Opened): Promise<Wanted[]> {
  const opened =
    origin.path && isFile(`${origin.path}.pub`) ? await openConfigured(lookup, `${origin.path}.pub`) : null;
  return opened && 'holding' in opened && opened.holding.kind === 'public' ? [opened.holding] : [];
}

export async function signerFor(
  lookup: Lookup,
  opened: Opened,
  { namedBy, publicOnly }: Pick<KeyRequest, 'namedBy' | 'publicOnly'>,
): Promise<Signer> {
  const { holding, origin } = opened;
  const { context } = lookup;
  if (holding.kind === 'private' && !holding.preferAgent && !publicOnly) return holding.signer;
  if (holding.kind === 'openpgp')
    return (await import('./openpgp-choice.js')).chooseInFile(lookup, holding, opened, namedBy);
  const { findInAgents, findPrivateHalf } = await import('./private-half.js');
  if (holding.kind === 'public') {
    const certificates = holding.certificates.map((certificate) => ({ ...certificate, isNamed: true }));
    const path = publicOnly ? undefined : origin.path;
    return findPrivateHalf(lookup, { wanted: [{ ...holding, certificates }], path, namedBy });
  }

  const own = holding.kind === 'private' ? holding.signer : null;
  const wanted = own
    ? [{ key: own.publicKey, certificates: own.certificates ?? [] }]
    : await publicHalfBeside(lookup, opened);
  if (publicOnly && wanted[0]) return findPrivateHalf(lookup, { wanted: [wanted[0]], namedBy });
  const { givenSecret } = await import('../host/secrets.js');
  const wouldPrompt =
    (holding.kind === 'sealed' || holding.preferAgent) && (own?.signSshPayload || !givenSecret(context));
  const inAgent = wouldPrompt ? await findInAgents(context, wanted) : null;
  // Reading the settings tells which variables hold keys, before a program is started to ask for the passphrase.
  if (!inAgent && wouldPrompt) await lookup.settings.all('keysign.key');
  return inAgent ?? (holding.kind === 'sealed' ? holding.open() : holding.signer);
}

/** Where a name may be an id, a relative path may also be a part of a user id: `Team CI/CD`, or `Al` beside a file Al. */
async function settleAmbiguity(
  lookup: Lookup,
  text: string,
  name: KeyName,
  { rules, format }: Omit<KeyRequest, 'name'>,
): Promise<KeyName> {
  if (
    name.kind !== 'file' ||
    !rules?.idsFirst ||
    format === 'x509' ||
    lookup.context.env.KEYSIGN_KEY_DIR ||
    /^([~./\\]|\w+:)/.test(text)
  )
    return name;
  if ((await (await import('./openpgp-choice.js')).keysById(lookup, text)).keys.length === 0) return name;
  if (!isFile(name.path)) return { kind: 'id', id: text };
  throw new KeysignError(
    'usage',
    `"${text}" is both a file here and a part of a user id`,
    `write ./${text} for the file, or the key's fingerprint`,
  );
}

async function resolveName(lookup: Lookup, text: string, request: Omit<KeyRequest, 'name'>): Promise<Signer> {
  const name = await settleAmbiguity(lookup, text, await parseKeyName(lookup.context, text, request.rules), request);
  const opened = await openSource(lookup, name, request.rules);
  if (!('holding' in opened)) {
    if (request.format === 'x509')
      return (await import('./x509-choice.js')).chooseX509ById(lookup, opened, request.namedBy);
    const found = await (await import('./openpgp-choice.js')).chooseById(lookup, opened, request.namedBy);
    return 'holding' in found ? signerFor(lookup, found, { namedBy: request.namedBy }) : found;
  }
  // git adds -U to every `key::` name, so it says nothing about a key that such a name leads on to.
  const wasNamed = name.kind === 'file' && opened.origin.path === name.path;
  return signerFor(lookup, opened, { namedBy: request.namedBy, publicOnly: request.publicOnly && wasNamed });
}

/** A key that was named and cannot be found is an error: no other key ever signs in its place. */
export async function resolveKey(lookup: Lookup, request: KeyRequest): Promise<Signer> {
  if (request.name?.trim()) return resolveName(lookup, request.name, request);
  const configured = await lookup.settings.get('user.signingKey');
  if (!configured?.trim()) {
    const { defaultKey } = await import('./default-key.js');
    return defaultKey(lookup, request, (name, namedBy) =>
      resolveName(lookup, name, { namedBy, format: request.format, rules: { idsFirst: true } }),
    );
  }
  const rules = { ...settingRules(lookup), idsFirst: request.format !== 'ssh' };
  return resolveName(lookup, configured, { ...request, namedBy: 'user.signingKey', rules });
}
