// Compiles the front, native/front.c: the small program that git starts, and that passes the call on to the agent.
import { renameSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { hasCode, type KeysignError } from '../errors.js';
import { runChild } from '../host/children/child.js';
import { findProgram } from '../host/children/programs.js';
import type { Context } from '../host/context.js';

function cString(text: string): string {
  return `"${[...Buffer.from(text)].map((byte) => `\\${byte.toString(8).padStart(3, '0')}`).join('')}"`;
}

/** On macOS, the compiler in /usr/bin is a stub that opens an installer unless Apple's tools are there. */
async function isStub(context: Context, compiler: string): Promise<boolean> {
  if (context.platform !== 'darwin' || dirname(compiler) !== '/usr/bin') return false;
  return (await runChild(context, '/usr/bin/xcode-select', ['--print-path'])).status !== 0;
}

/** Null if there is none, and on Windows, where the agent does not run. */
export async function findCompiler(context: Context): Promise<string | null> {
  const { CC } = context.env;
  for (const name of context.platform === 'win32' ? [] : CC ? [CC] : ['cc', 'gcc', 'clang']) {
    const compiler = name.includes('/') ? name : findProgram(context, name);
    if (compiler && !(await isStub(context, compiler))) return compiler;
  }
  return null;
}

/** Returns null once the front is built and has been seen to run, and otherwise the reason why not. */
export async function compileFront(context: Context, target: string, launcher: string): Promise<string | null> {
  const compiler = await findCompiler(context);
  if (!compiler) return context.platform === 'win32' ? 'the agent does not run on Windows' : 'there is no C compiler';
  const source = join(dirname(context.self[1]), '../native/front.c');
  const temporary = `${target}.new`;
  try {
    const args = ['-O2', `-DLAUNCHER=${cString(launcher)}`, '-o', temporary, source];
    // Loading the C library is a fifth of what a call costs. Not every system can link it in.
    const linkedIn = context.platform === 'linux' ? await runChild(context, compiler, [...args, '-static']) : null;
    const { status, stderr } = linkedIn?.status === 0 ? linkedIn : await runChild(context, compiler, args);
    if (status !== 0) return `${compiler} failed: ${stderr.split('\n', 1)[0]}`;
    // CC may name a compiler for another machine.
    if ((await runChild(context, temporary, ['-V'])).status !== 0)
      return `what ${compiler} has built does not run here`;
    renameSync(temporary, target);
    return null;
  } catch (error) {
    if (!hasCode(error, 'io')) throw error;
    return (error as KeysignError).message;
  } finally {
    rmSync(temporary, { force: true });
  }
}
