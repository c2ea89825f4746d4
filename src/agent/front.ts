// Compiles the native front.
import { renameSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { hasCode } from '../errors.js';
import { runChild } from '../host/child.js';
import type { Context } from '../host/context.js';

function cString(text: string): string {
  return `"${[...Buffer.from(text)].map((byte) => `\\${byte.toString(8).padStart(3, '0')}`).join('')}"`;
}

/** Null once it is built; else why it could not be. */
export async function compileFront(context: Context, target: string, launcher: string): Promise<string | null> {
  if (context.platform === 'win32') return 'the agent does not run on Windows';
  const source = join(dirname(context.self[1]), '../native/front.c');
  const temporary = `${target}.new`;
  for (const compiler of context.env.CC ? [context.env.CC] : ['cc', 'gcc', 'clang']) {
    try {
      const args = ['-O2', `-DLAUNCHER=${cString(launcher)}`, '-o', temporary, source];
      const { status, stderr } = await runChild(context, compiler, args);
      if (status !== 0) return `${compiler} failed: ${stderr.split('\n', 1)[0]}`;
      renameSync(temporary, target);
      return null;
    } catch (error) {
      if (!hasCode(error, 'io')) throw error;
    } finally {
      rmSync(temporary, { force: true });
    }
  }
  return 'there is no C compiler';
}
