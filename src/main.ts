// The program's entry point. It works out who is calling (git, a person or keysign itself), and passes the call on.
import { answerAsStockTool, callerOf } from './dialects/callers.js';
import type { Context } from './host/context.js';
import { reportError } from './host/report.js';

// The build's other pieces import errors.ts through this one, so that `instanceof KeysignError` works across them.
export * from './errors.js';
export { processContext } from './host/process.js';

/** Access to the passphrases and PINs that the agent remembers. Its code loads only when a key needs one. */
const remembered: Context['remembered'] = async (context, key) =>
  (await import('./agent/remembered.js')).remembered(context, key);

/** Serves one call and returns its exit code. Each caller's code loads only when it is needed. */
export async function main(given: Context): Promise<number> {
  const context = { remembered, ...given };
  try {
    const caller = callerOf(context.args);
    const status = await answerAsStockTool(context, caller);
    if (status !== null) return status;
    if (caller === '--token-helper') return await (await import('./sources/token/helper.js')).serve(context);
    if (caller === '--agent-serve') return await (await import('./dialects/resident.js')).serveAsStockTools(context);
    return await (await import('./cli/main.js')).run(context);
  } catch (error) {
    reportError(context, error);
    return 2;
  }
}
