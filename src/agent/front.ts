// Provides the front, native/front.c: the small program that git starts, and that passes the call on to the agent. It
// is one that the package has ready, or else is compiled.
import { createHash } from 'node:crypto';
import { chmodSync, copyFileSync, symlinkSync } from 'node:fs';
import { arch } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { hasCode, type KeysignError, systemCode } from '../errors.js';
import { runChild } from '../host/children/child.js';
import { findProgram } from '../host/children/programs.js';
import type { Context } from '../host/context.js';
import { followPath } from '../host/files/links.js';
import { isVisibleFile, readFileWithin } from '../host/files/reading.js';
import { KEY_FILE_LIMIT } from '../limits.js';

/** Where the front and the launcher are installed. */
export interface ProgramPaths {
  readonly front: string;
  readonly launcher: string;
}

function sourcePath(context: Context): string {
  return join(dirname(context.self[1]), '../native/front.c');
}

function cString(text: string): string {
  return `"${[...Buffer.from(text)].map((byte) => `\\${byte.toString(8).padStart(3, '0')}`).join('')}"`;
}

/** On macOS, the compiler in /usr/bin is a stub that opens an installer unless Apple's tools are there. */
async function isStub(context: Context, compiler: string): Promise<boolean> {
  if (context.platform !== 'darwin' || dirname(compiler) !== '/usr/bin') return false;
  return (await runChild(context, '/usr/bin/xcode-select', ['--print-path'])).status !== 0;
}

/** Null if there is none, and on Windows, where the agent does not run. */
async function findCompiler(context: Context): Promise<string | null> {
  const { CC } = context.env;
  for (const name of context.platform === 'win32' ? [] : CC ? [CC] : ['cc', 'gcc', 'clang']) {
    const compiler = name.includes('/') ? name : findProgram(context, name);
    if (compiler && !(await isStub(context, compiler))) return compiler;
  }
  return null;
}

/** Null if the package has none for this system. scripts/fronts.js files them under the digest of their source. */
function findReadyFront(context: Context): string | null {
  const source = sourcePath(context);
  if (!isVisibleFile(source)) return null;
  const digest = createHash('sha256').update(readFileWithin(source, KEY_FILE_LIMIT)).digest('hex');
  const path = join(dirname(source), 'ready', digest.slice(0, 16), `${context.platform}-${arch()}`);
  return isVisibleFile(path) ? path : null;
}

/** Whether there is a way to a front, without trying it. */
export async function mayHaveFront(context: Context): Promise<boolean> {
  return findReadyFront(context) !== null || (await findCompiler(context)) !== null;
}

/** The exit code alone would not tell: a file that is no program is run as a shell script, and an empty one succeeds. */
async function reachesKeysign(context: Context, front: string): Promise<boolean> {
  const { status, stdout } = await runChild(context, front, ['-V']);
  return status === 0 && stdout.toString().startsWith('keysign ');
}

/**
 * A ready front looks for the launcher beside its own file, so that it need not be changed, which would break its code
 * signature on macOS. For the trial, a link leads from the copy to the place where the installed front will look.
 */
async function copyReadyFront(context: Context, ready: string, target: string, paths: ProgramPaths): Promise<boolean> {
  try {
    const installed = followPath(paths.front).end;
    if (basename(installed) !== basename(target)) return false;
    copyFileSync(ready, target);
    chmodSync(target, 0o700);
    symlinkSync(join(dirname(installed), 'launcher'), join(dirname(target), 'launcher'));
    return await reachesKeysign(context, target);
  } catch (error) {
    if (hasCode(error, 'io') || systemCode(error)) return false;
    throw error;
  }
}

async function compileFront(context: Context, target: string, launcher: string): Promise<string | null> {
  const compiler = await findCompiler(context);
  if (!compiler) return context.platform === 'win32' ? 'the agent does not run on Windows' : 'there is no C compiler';
  try {
    const args = ['-O2', `-DLAUNCHER=${cString(launcher)}`, '-o', target, sourcePath(context)];
    // Loading the C library is a fifth of what a call costs. Not every system can link it in.
    const linkedIn = context.platform === 'linux' ? await runChild(context, compiler, [...args, '-static']) : null;
    const { status, stderr } = linkedIn?.status === 0 ? linkedIn : await runChild(context, compiler, args);
    if (status !== 0) return `${compiler} failed: ${stderr.split('\n', 1)[0]}`;
    // CC may name a compiler for another machine.
    return (await reachesKeysign(context, target)) ? null : `what ${compiler} has built does not run here`;
  } catch (error) {
    if (!hasCode(error, 'io')) throw error;
    return (error as KeysignError).message;
  }
}

/** Makes a front in the empty directory `scratch`. Returns its path once it has been seen to run, or else why not. */
export async function makeFront(
  context: Context,
  scratch: string,
  paths: ProgramPaths,
): Promise<{ made: string } | { fault: string }> {
  const [ready, copy, compiled] = [findReadyFront(context), join(scratch, 'front'), join(scratch, 'compiled')];
  if (ready && (await copyReadyFront(context, ready, copy, paths))) return { made: copy };
  const fault = await compileFront(context, compiled, paths.launcher);
  if (!fault) return { made: compiled };
  return { fault: ready ? `the ready front does not run here, and ${fault}` : fault };
}
