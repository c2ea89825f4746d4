// Installs the program that git's settings name: the launcher script, or the native front. Both are in the user's own
// directory, at a path that no upgrade changes.
import { join } from 'node:path';
import { makeFront } from '../agent/front.js';
import { stopAgents } from '../agent/stop.js';
import type { Context } from '../host/context.js';
import { configDirectory } from '../host/files/paths.js';
import { isFile, readFileWithin } from '../host/files/reading.js';
import { changeFiles, type FileEdit, withScratchDirectory } from '../host/files/transaction.js';
import { installationOf } from '../host/launcher/installation.js';
import { type ScriptPurpose, startScript } from '../host/launcher/start-script.js';
import { inform } from '../host/report.js';
import { KEY_FILE_LIMIT } from '../limits.js';

export function programPath(context: Context, name: 'launcher' | 'front'): string {
  return join(configDirectory(context), name);
}

export const LAUNCHER: ScriptPurpose = { writer: 'setup', args: [] };

/** The text of the installed launcher; null if there is none. */
export function launcherText(context: Context): string | null {
  const path = programPath(context, 'launcher');
  return isFile(path) ? readFileWithin(path, KEY_FILE_LIMIT).toString() : null;
}

/** The path of an empty file that remembers `--no-agent` for the next set-up in this scope. */
export function noAgentMark(directory: string): string {
  return join(directory, 'no-agent');
}

export function agentChoiceEdit(directory: string, withAgent: boolean): FileEdit {
  return { path: noAgentMark(directory), change: (content) => (withAgent ? null : (content ?? '')) };
}

function warnOfSlowness(context: Context, fault: string): void {
  const cost = 'git will start Node for each commit, and a long log or rebase will take several times as long';
  inform(context, `warning: ${fault}, so ${cost}`);
  inform(context, 'hint: install gcc or clang, then run: keysign setup');
}

/**
 * Returns null once the front is installed, else why there is none. Each set-up works in a directory of its own,
 * as several may run at once.
 */
function installFront(context: Context, front: string, launcher: string): Promise<string | null> {
  return withScratchDirectory(context, configDirectory(context), async (directory) => {
    const result = await makeFront(context, directory, { front, launcher });
    if ('fault' in result) return result.fault;
    await changeFiles(context, () => [
      { path: front, change: () => readFileWithin(result.made, KEY_FILE_LIMIT), mode: 0o755 },
    ]);
    return null;
  });
}

/** Returns the program for git: the native front if that is wanted and can be had, else the launcher. */
export async function installProgram(context: Context, withAgent: boolean): Promise<string> {
  const [launcher, front] = [programPath(context, 'launcher'), programPath(context, 'front')];
  const text = startScript(installationOf(context), LAUNCHER);
  // An agent of another installation would go on answering for this one.
  if ((launcherText(context) ?? text) !== text) await stopAgents(context).catch(() => null);
  await changeFiles(context, () => [{ path: launcher, change: () => text, mode: 0o755 }]);
  if (!withAgent) return launcher;
  const fault = await installFront(context, front, launcher);
  if (context.platform === 'win32') inform(context, `note: ${fault}, so git starts Node for each signature`);
  else if (fault) warnOfSlowness(context, fault);
  return fault ? launcher : front;
}
