// Answers as `ssh-keygen -Y` does: the same sentences on stdout, and the same exit codes.
import { hasCode, KeysignError } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { reportError } from '../../host/report.js';
import { FAILURE, parseArguments, type SshKeygenArguments } from './arguments.js';

type Operation = (context: Context, args: SshKeygenArguments) => number | Promise<number>;

const OPERATIONS: ReadonlyMap<string, () => Promise<Operation>> = new Map<string, () => Promise<Operation>>([
  ['sign', async () => (await import('./sign.js')).sign],
  ['verify', async () => (await import('./verify.js')).verify],
  ['check-novalidate', async () => (await import('./verify.js')).checkNoValidate],
  ['find-principals', async () => (await import('./verify.js')).findPrincipals],
  ['match-principals', async () => (await import('./verify.js')).matchPrincipals],
]);

/** The arguments of a call that keysign answers. For one that ssh-keygen has answered, its exit code. */
async function parseOrHandOver(context: Context): Promise<SshKeygenArguments | number> {
  try {
    return parseArguments(context.args);
  } catch (error) {
    if (!hasCode(error, 'usage', 'settings')) throw error;
    return (await import('./hand-over.js')).handOver(context, error);
  }
}

export async function run(context: Context): Promise<number> {
  try {
    const args = await parseOrHandOver(context);
    if (typeof args === 'number') return args;
    const name = args.options.get('Y') ?? '';
    const operation = OPERATIONS.get(name);
    if (!operation)
      throw new KeysignError(
        'usage',
        `keysign does not know the operation -Y "${name}"`,
        `it knows ${[...OPERATIONS.keys()].join(', ')}`,
      );
    return await (await operation())(context, args);
  } catch (error) {
    reportError(context, error);
    return hasCode(error, 'usage') ? 1 : FAILURE;
  }
}
