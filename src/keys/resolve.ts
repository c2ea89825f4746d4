// From a key name to a signer.
import type { Format, Signer } from '../crypto/signer.js';
import { keyLabel } from '../crypto/ssh/key.js';
import { hasCode, KeysignError } from '../errors.js';
import { committerIdentity } from '../git/settings.js';
import { isFile } from '../host/files.js';
import { inform } from '../host/report.js';
import { givenSecret } from '../host/secrets.js';
import { type Lookup, openConfigured, settingRules } from './configured.js';
import { firstAgentKey, keyFromCommand } from './default-key.js';
import type { Wanted } from './holding.js';
import { type NameRules, parseKeyName } from './name.js';
import { chooseById, chooseInFile } from './openpgp-choice.js';
import { findInAgents, findPrivateHalf } from './private-half.js';
import { type Opened, openSource } from './source.js';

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
}

/** For a key that hides its public half, the `.pub` beside it tells what to ask the agent for. */
async function publicHalfBeside(lookup: Lookup, { origin }: Opened): Promise<Wanted[]> {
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
  if (holding.kind === 'openpgp') return chooseInFile(lookup, holding, opened, namedBy);
  if (holding.kind === 'public')
    return findPrivateHalf(lookup, { wanted: [holding], path: publicOnly ? undefined : origin.path, namedBy });

  const own = holding.kind === 'private' ? holding.signer : null;
  const wanted = own
    ? [{ key: own.publicKey, certificates: own.certificates ?? [] }]
    : await publicHalfBeside(lookup, opened);
  if (publicOnly && wanted[0]) return findPrivateHalf(lookup, { wanted: [wanted[0]], namedBy });
  const wouldPrompt =
    (holding.kind === 'sealed' || holding.preferAgent) && (own?.signSshPayload || !givenSecret(context));
  const inAgent = wouldPrompt ? await findInAgents(context, wanted) : null;
  return inAgent ?? (holding.kind === 'sealed' ? holding.open() : holding.signer);
}

async function resolveName(lookup: Lookup, text: string, request: Omit<KeyRequest, 'name'>): Promise<Signer> {
  const name = await parseKeyName(lookup.context, text, request.rules);
  const opened = await openSource(lookup.context, name, request.rules);
  if (!('holding' in opened)) return chooseById(lookup, opened.id, request.namedBy);
  // git adds -U to every `key::` name, so it says nothing about a key that such a name leads on to.
  const wasNamed = name.kind === 'file' && opened.origin.path === name.path;
  return signerFor(lookup, opened, { namedBy: request.namedBy, publicOnly: request.publicOnly && wasNamed });
}

async function defaultSshKey(lookup: Lookup): Promise<Signer> {
  const namedBy = 'gpg.ssh.defaultKeyCommand';
  const command = await lookup.settings.get(namedBy);
  if (!command) return firstAgentKey(lookup.context);
  const signer = await resolveName(lookup, await keyFromCommand(lookup.context, command), { namedBy, format: 'ssh' });
  inform(lookup.context, `no key is named, so signing with the one from ${namedBy}: ${keyLabel(signer.publicKey)}`);
  return signer;
}

async function committerKey(lookup: Lookup): Promise<Signer> {
  const identity = await committerIdentity(lookup.context);
  if (!identity)
    throw new KeysignError(
      'key-not-found',
      'no key is named, and git knows no committer',
      'to name one, run: git config --global user.signingKey PATH',
    );
  const signer = await chooseById(lookup, identity, "git's committer identity");
  inform(lookup.context, `no key is named, so signing with the committer's: ${identity}`);
  return signer;
}

async function defaultKey(lookup: Lookup, format: Format | null): Promise<Signer> {
  if (format === 'ssh') return defaultSshKey(lookup);
  try {
    return await committerKey(lookup);
  } catch (error) {
    if (format === null && hasCode(error, 'key-not-found')) return defaultSshKey(lookup);
    throw error;
  }
}

/** A key that was named and cannot be found is an error: no other key ever signs in its place. */
export async function resolveKey(lookup: Lookup, request: KeyRequest): Promise<Signer> {
  if (request.name?.trim()) return resolveName(lookup, request.name, request);
  const configured = await lookup.settings.get('user.signingKey');
  if (!configured?.trim()) return defaultKey(lookup, request.format);
  const rules = { ...settingRules(lookup), idsFirst: request.format !== 'ssh' };
  return resolveName(lookup, configured, { ...request, namedBy: 'user.signingKey', rules });
}
