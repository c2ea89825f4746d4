// Answers as gpg does: the same status lines, sentences and exit codes.
import { hasCode } from '../../errors.js';
import { type Context, STDOUT } from '../../host/context.js';
import { reportError } from '../../host/report.js';
import { descriptorOption, type GpgArguments, parseArguments } from './arguments.js';
import { Output } from './output.js';

/** For clients that look for gpg's version and algorithms. */
const VERSION_TEXT = `gpg (GnuPG) 2.2.40 compatible, for detached signatures

Supported algorithms:
Pubkey: RSA, DSA, ECDSA, EDDSA
Hash: SHA1, RIPEMD160, SHA256, SHA384, SHA512, SHA224
`;

const GPG_ERR = { general: 1, badPassphrase: 11, noSecretKey: 17, cancelled: 99 };

async function signOrReport(context: Context, args: GpgArguments, output: Output): Promise<number> {
  try {
    return await (await import('./sign.js')).sign(context, args, output);
  } catch (error) {
    // git 2.39 hides this program's stderr even when it fails.
    reportError(context, error, { alsoOnTerminal: true });
    const known = hasCode(error, 'key-not-found')
      ? 'noSecretKey'
      : hasCode(error, 'wrong-passphrase')
        ? 'badPassphrase'
        : null;
    output.status('FAILURE', 'sign', GPG_ERR[known ?? (hasCode(error, 'cancelled') ? 'cancelled' : 'general')]);
    return 2;
  }
}

async function verifyOrReport(context: Context, args: GpgArguments, output: Output): Promise<number> {
  try {
    return await (await import('./verify.js')).verify(context, args, output);
  } catch (error) {
    // With no status line, git would call the commit unsigned.
    output.status('NEWSIG');
    output.status('ERRSIG', '0000000000000000', 0, 0, '00', 0, GPG_ERR.general, '-');
    throw error;
  }
}

/** Parses the arguments. If the call is one for the real gpg, runs that instead and returns its exit code. */
async function parseOrHandOver(context: Context): Promise<GpgArguments | number> {
  try {
    return parseArguments(context.args);
  } catch (error) {
    if (!hasCode(error, 'usage')) throw error;
    const { isForGpg, handOver } = await import('./hand-over.js');
    const { verification, ...substitutes } = await (await import('./implied.js')).examineInput(context);
    if (verification) return verification;
    if (isForGpg(context.args)) return handOver(context, substitutes);
    throw error;
  }
}

export async function run(caller: Context): Promise<number> {
  try {
    const args = await parseOrHandOver(caller);
    if (typeof args === 'number') return args;
    const home = args.options.get('homedir');
    // As in gpg, an empty `--homedir` is ignored.
    const context = home ? { ...caller, env: { ...caller.env, GNUPGHOME: home } } : caller;
    const output = new Output(context, descriptorOption(args, 'status-fd'));
    if (args.command === 'detach-sign' || args.command === 'clear-sign')
      return await signOrReport(context, args, output);
    if (args.command === 'verify') return await verifyOrReport(context, args, output);
    if (args.command !== 'version') return await (await import('./list.js')).list(context, args, output);
    context.streams.write(STDOUT, `keysign ${KEYSIGN_VERSION}\n${VERSION_TEXT}`);
    return 0;
  } catch (error) {
    reportError(caller, error);
    return 2;
  }
}
