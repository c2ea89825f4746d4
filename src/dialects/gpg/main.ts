// Answers as gpg does: the same status lines, sentences and exit codes.
import { hasCode, type KeysignError } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { reportError } from '../../host/report.js';
import { descriptorOption, type GpgArguments, inHome, parseArguments } from './arguments.js';
import { Output } from './output.js';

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

/** The arguments of a call that keysign answers. For one that the real tool has answered, its exit code. */
async function parseOrHandOver(context: Context): Promise<GpgArguments | number> {
  let call: GpgArguments | KeysignError;
  try {
    call = parseArguments(context.args);
    if (call.command === 'verify' || (call.client && !call.options.get('homedir'))) return call;
  } catch (error) {
    if (!hasCode(error, 'usage')) throw error;
    call = error;
  }
  return (await import('./route.js')).route(context, call);
}

export async function run(caller: Context): Promise<number> {
  try {
    const args = await parseOrHandOver(caller);
    if (typeof args === 'number') return args;
    const context = inHome(caller, args.options.get('homedir'));
    const output = new Output(context, descriptorOption(args, 'status-fd'));
    if (args.command.endsWith('sign')) return await signOrReport(context, args, output);
    if (args.command === 'verify') return await verifyOrReport(context, args, output);
    return await (await import('./list.js')).list(context, args, output);
  } catch (error) {
    reportError(caller, error);
    return 2;
  }
}
