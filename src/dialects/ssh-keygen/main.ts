// Answers as `ssh-keygen -Y` does: the same sentences on stdout, and the same exit codes.
import { hasCode, KeysignError } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { reportError } from '../../host/report.js';
import { type Arguments, parseArguments } from './arguments.js';
import { checkNoValidate, FAILURE, findPrincipals, matchPrincipals, verify } from './verify.js';

type Operation = (context: Context, args: Arguments) => number | Promise<number>;

const OPERATIONS: ReadonlyMap<string, Operation> = new Map<string, Operation>([
  ['sign', async (context, args) => (await import('./sign.js')).sign(context, args)],
  ['verify', verify],
  ['check-novalidate', checkNoValidate],
  ['find-principals', findPrincipals],
  ['match-principals', matchPrincipals],
]);

export async function run(context: Context): Promise<number> {
  try {
    const args = parseArguments(context.args);
    const name = args.options.get('Y') ?? '';
    const operation = OPERATIONS.get(name);
    if (!operation)
      throw new KeysignError(
        'usage',
        `keysign does not know the operation -Y "${name}"`,
        `it knows ${[...OPERATIONS.keys()].join(', ')}`,
      );
    return await operation(context, args);
  } catch (error) {
    reportError(context, error);
    return hasCode(error, 'usage') ? 1 : FAILURE;
  }
}
