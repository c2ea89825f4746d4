// Runs git asynchronously, so that the agent's other callers do not wait for it.
import { gitEnvironment } from '../git/run.js';
import { gatherOutput, startChild } from '../host/children/child.js';
import { commandFor } from '../host/children/programs.js';
import type { ChildResult, Context } from '../host/context.js';

/** Null when git is not installed. */
export async function runGitAside(context: Context, args: readonly string[]): Promise<ChildResult | null> {
  const env = gitEnvironment(context);
  if (!commandFor(context, 'git', args, env)) return null;
  const child = await startChild(context, 'git', args, env);
  try {
    child.process.stdin.end();
    return await gatherOutput(child);
  } finally {
    child.stop();
  }
}
