// The entry point of keys/: turns a key name into a signer. It parses the name (name.ts), opens it through its source
// (open.ts), and gets a signer from the result (signer-for.ts). Code that a plain key file does not need loads on
// demand.
import type { Format, Signer } from '../crypto/signer.js';
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { isVisibleFile } from '../host/files/reading.js';
import {
  filesFirst,
  type IdName,
  idsFirst,
  isId,
  type KeyName,
  type NameReader,
  settingNames,
  settingPaths,
} from './name.js';
import { openNamed } from './open.js';
import type { KeyPurpose, NoMatch } from './purpose.js';
import { signerFor, signerForPublicHalf } from './signer-for.js';

export interface KeyRequest extends KeyPurpose {
  /** Null stands for `user.signingKey`, and failing that for the default key. */
  readonly name: string | null;
  /** Null when it is left to the key. */
  readonly format: Format | null;
  /** How to read the name. Default: as on the command line. */
  readonly read?: NameReader;
  /** ssh-keygen's `-U`: a private key file is not to be used, even if that is what was named. */
  readonly publicOnly?: boolean;
  /** gpg's last resort when no key is named: the first secret key in its home. */
  readonly anySecretKey?: boolean;
}

/** A relative path may also be a part of a user id: `Team CI/CD`, or `Al` beside a file Al. */
async function settleAmbiguity(lookup: Lookup, text: string, name: KeyName): Promise<KeyName> {
  if (isId(name) || !name.mayBeId) return name;
  if ((await (await import('./openpgp-choice.js')).keysById(lookup, text)).keys.length === 0) return name;
  if (!isVisibleFile(name.path ?? '')) return { id: text };
  throw new KeysignError(
    'usage',
    `"${text}" is both a file here and a part of a user id`,
    `write ./${text} for the file, or the key's fingerprint`,
  );
}

async function signerById(lookup: Lookup, name: IdName, request: KeyRequest): Promise<Signer | NoMatch> {
  switch (request.format) {
    case 'x509':
      return (await import('./x509-choice.js')).chooseX509ById(lookup, name, request);
    case 'ssh':
    case 'openpgp':
    case null: {
      const found = await (await import('./openpgp-choice.js')).chooseById(lookup, name, request);
      return 'holding' in found ? signerFor(lookup, found, request) : found;
    }
  }
}

async function signerByName(lookup: Lookup, text: string, request: KeyRequest): Promise<Signer | NoMatch> {
  const { read = filesFirst(lookup.context), format, publicOnly } = request;
  const name = format === 'x509' ? await read(text) : await settleAmbiguity(lookup, text, await read(text));
  const opened = await openNamed(lookup, name, read);
  if (isId(opened)) return signerById(lookup, opened, request);
  // git adds -U to every `key::` name, so it says nothing about a key that such a name leads on to.
  const wasNamed = !isId(name) && name.path !== undefined && opened.origin.path === name.path;
  return (publicOnly && wasNamed ? signerForPublicHalf : signerFor)(lookup, opened, request);
}

async function findSigner(lookup: Lookup, request: KeyRequest): Promise<Signer | NoMatch> {
  const { context, settings } = lookup;
  if (request.name?.trim()) return signerByName(lookup, request.name, request);
  const configured = await settings.get('user.signingKey');
  if (configured?.trim()) {
    const read = request.format === 'ssh' ? filesFirst(context, settingPaths(lookup)) : settingNames(lookup);
    return signerByName(lookup, configured, { ...request, namedBy: 'user.signingKey', read });
  }
  const { defaultKey } = await import('./default-key.js');
  return defaultKey(lookup, request, (name, namedBy) =>
    signerByName(lookup, name, { ...request, namedBy, read: idsFirst(context), publicOnly: false }),
  );
}

/** A key that was named and cannot be found is an error: no other key ever signs in its place. */
export async function resolveKey(lookup: Lookup, request: KeyRequest): Promise<Signer> {
  const withoutX509 = request.format === 'ssh' || request.format === 'openpgp';
  const found = await findSigner({ ...lookup, withoutX509 }, request);
  if ('noMatch' in found) throw found.noMatch;
  // A call that the agent hands back halfway starts again, and would send a wrong PIN twice. So it is handed back now.
  if (found.stake) lookup.context.resident?.handBack();
  return found;
}
