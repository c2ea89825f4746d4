// The program that git's settings name: a script at a path of the user's own, which no upgrade moves.
import { mkdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { compileFront } from '../agent/front.js';
import { stopAgents } from '../agent/stop.js';
import { KeysignError, systemReason } from '../errors.js';
import type { Context } from '../host/context.js';
import { isFile, readFileWithin } from '../host/files.js';
import { installationOf } from '../host/installation.js';
import { configDirectory } from '../host/paths.js';
import { inform } from '../host/report.js';
import { type Purpose, startScript } from '../host/start-script.js';
import { createFile, writeFileAtomically } from '../host/writing.js';
import { KEY_FILE_LIMIT } from '../limits.js';

export function programPath(context: Context, name: 'launcher' | 'front'): string {
  return join(configDirectory(context), name);
}

export const LAUNCHER: Purpose = { writer: 'setup', args: [] };

/** Of the launcher that is there now. */
export function launcherText(context: Context): string | null {
  const path = programPath(context, 'launcher');
  return isFile(path) ? readFileWithin(path, KEY_FILE_LIMIT).toString() : null;
}

/** An empty file among a scope's own, which keeps `--no-agent` for the next set-up. */
export function noAgentMark(directory: string): string {
  return join(directory, 'no-agent');
}

export function noteAgentChoice(directory: string, withAgent: boolean): void {
  if (withAgent) rmSync(noAgentMark(directory), { force: true });
  else if (!isFile(noAgentMark(directory))) createFile(noAgentMark(directory), '', 0o644);
}

function warnOfSlowness(context: Context, fault: string): void {
  const cost = 'git will start Node for each commit, and a long log or rebase will take several times as long';
  inform(context, `warning: ${fault}, so ${cost}`);
  inform(context, 'hint: install gcc or clang, then run: keysign setup');
}

/** Returns the program for git: the native front if that is wanted and can be built, else the launcher. */
export async function installProgram(context: Context, withAgent: boolean): Promise<string> {
  const [launcher, front] = [programPath(context, 'launcher'), programPath(context, 'front')];
  const text = startScript(installationOf(context), LAUNCHER);
  try {
    mkdirSync(configDirectory(context), { recursive: true });
  } catch (error) {
    throw new KeysignError('io', `cannot make ${configDirectory(context)}: ${systemReason(error)}`);
  }
  // An agent of another installation would go on answering for this one.
  if ((launcherText(context) ?? text) !== text) await stopAgents(context).catch(() => null);
  writeFileAtomically(launcher, text, 0o755);
  if (!withAgent) return launcher;
  const fault = await compileFront(context, front, launcher);
  if (context.platform === 'win32') inform(context, `note: ${fault}, so git starts Node for each signature`);
  else if (fault) warnOfSlowness(context, fault);
  return fault ? launcher : front;
}
