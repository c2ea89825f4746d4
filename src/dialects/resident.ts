// The agent's whole program. The build does not cut it into pieces, so its calls share one warm copy of each function.
import { serve } from '../agent/server.js';
import type { Context } from '../host/context.js';
import { answerAsStockTool, callerOf } from './callers.js';

/** The agent serves git's calls only, and so never a hook. Returns when it has left. */
export function serveAsStockTools(own: Context): Promise<number> {
  return serve(own, (context) => answerAsStockTool(context, callerOf(context.args)));
}
