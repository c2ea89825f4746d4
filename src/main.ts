// The program's start: it passes each call to the code for its caller.
import { answerAsStockTool, callerOf } from './dialects/callers.js';
import type { Context } from './host/context.js';
import { reportError } from './host/report.js';

// For the build's other pieces.
export * from './errors.js';
export { processContext } from './host/process.js';

const remembered: Context['remembered'] = async (context, key) =>
  (await import('./agent/memory.js')).remembered(context, key);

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
