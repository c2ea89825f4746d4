// The program that git's settings name: a script at a path of the user's own, which no upgrade moves.
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { askAgent } from '../agent/client.js';
import { compileFront } from '../agent/front.js';
import { KeysignError, systemReason } from '../errors.js';
import type { Context } from '../host/context.js';
import { isFile, readFileWithin, writeFileAtomically } from '../host/files.js';
import { installationOf } from '../host/installation.js';
import { configDirectory } from '../host/paths.js';
import { inform } from '../host/report.js';
import { type Purpose, startScript } from '../host/start-script.js';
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
  if ((launcherText(context) ?? text) !== text) await askAgent(context, { ask: 'stop' }).catch(() => null);
  writeFileAtomically(launcher, text, 0o755);
  if (!withAgent) return launcher;
  const fault = await compileFront(context, front, launcher);
  if (!fault) return front;
  inform(context, `warning: the agent's front was not built, so git will start Node for each call: ${fault}`);
  return launcher;
}
