// The agent's entry point. The build does not cut it into pieces, so all calls share one optimized copy of each
// function.
import { serve } from '../agent/server.js';
import type { Context } from '../host/context.js';
import { answerAsStockTool, callerOf } from './callers.js';

/** Runs the agent until it exits. It serves only calls meant for ssh-keygen or gpg, and so never a hook. */
export function serveAsStockTools(own: Context): Promise<number> {
  return serve(own, (context) => answerAsStockTool(context, callerOf(context.args)));
}
