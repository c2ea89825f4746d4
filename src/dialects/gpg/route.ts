// Decides who answers a call that is not one of git's own: keysign, gpg or ssh-keygen. callers.ts has the rule.
import { KeysignError } from '../../errors.js';
import type { Lookup } from '../../git/lookup.js';
import { Settings } from '../../git/settings.js';
import { type Context, STDOUT } from '../../host/context.js';
import { handOver as handOverToSshKeygen, isForSshKeygen } from '../ssh-keygen/hand-over.js';
import { type GpgArguments, inHome } from './arguments.js';
import { handOver } from './hand-over.js';
import { examineInput } from './implied.js';
import { isForGpg } from './scan.js';

const ownKeys = (): Promise<typeof import('./own-keys.js')> => import('./own-keys.js');

/** For clients that look for gpg's version and algorithms. */
const VERSION_TEXT = `gpg (GnuPG) 2.2.40 compatible, for detached signatures

Supported algorithms:
Pubkey: RSA, DSA, ECDSA, EDDSA
Hash: SHA1, RIPEMD160, SHA256, SHA384, SHA512, SHA224
`;

const OWN_HOME = '--homedir says which keys count';

/** Whether user.signingKey is meant for another format, so that a tool which names no key means gpg's default. */
async function lacksOpenPgpKey(lookup: Lookup): Promise<boolean> {
  const format = await lookup.settings.get('gpg.format');
  if (format !== 'ssh' && format !== 'x509') return false;
  return (await (await import('../../keys/configured.js')).ownCertificates(lookup)).length === 0;
}

/** Why gpg should answer a call that keysign has understood; null if keysign answers it. */
async function causeToHandOver(lookup: Lookup, { command, options, operands }: GpgArguments): Promise<string | null> {
  const name = options.get('local-user') || options.get('default-key');
  const hasOwnHome = Boolean(options.get('homedir'));
  switch (command) {
    case 'version':
    case 'verify':
      return null;
    case 'list-keys':
    case 'list-secret-keys':
    case 'locate-keys':
      return hasOwnHome ? OWN_HOME : null;
    case 'fingerprint': {
      const [only, other] = operands;
      const isOwn = only && !other && !hasOwnHome && (await (await ownKeys()).onlyKeysignHas(lookup, only));
      return isOwn ? null : "the keys are gpg's";
    }
    case 'sign':
    case 'detach-sign':
    case 'clear-sign':
      if (hasOwnHome && (!name || (await (await ownKeys()).isConfiguredId(lookup, name)))) return OWN_HOME;
      if (command !== 'sign') return !name && (await lacksOpenPgpKey(lookup)) ? 'no key is named' : null;
      // gpg compresses a message, and takes one of any size.
      return name && (await (await ownKeys()).onlyKeysignHas(lookup, name)) ? null : "the key is gpg's";
  }
}

/**
 * `call` is the parsed arguments, or why the parser has refused them. Returns the arguments for keysign to answer, or
 * the exit code of a call that has been answered.
 */
export async function route(context: Context, call: GpgArguments | KeysignError): Promise<GpgArguments | number> {
  if (!(call instanceof KeysignError)) {
    if (call.command === 'version') {
      context.streams.write(STDOUT, `keysign ${KEYSIGN_VERSION}\n${VERSION_TEXT}`);
      return 0;
    }
    const lookup = { context: inHome(context, call.options.get('homedir')), settings: Settings.forSigning(context) };
    const cause = await causeToHandOver(lookup, call);
    return cause === null ? call : handOver(context, cause);
  }
  if (isForSshKeygen(context)) return handOverToSshKeygen(context, call);
  const { verification, ...substitutes } = await examineInput(context);
  if (verification) return verification;
  if (isForGpg(context.args)) return handOver(context, call.message, substitutes);
  throw call;
}
