// The program that git's settings name: a script at a path of the user's own, which no upgrade moves.
import { mkdirSync, realpathSync } from 'node:fs';
import { delimiter, isAbsolute, join } from 'node:path';
import { askAgent } from '../agent/client.js';
import { compileFront } from '../agent/front.js';
import { shellWord } from '../encoding/escape.js';
import { KeysignError, systemReason } from '../errors.js';
import type { Context } from '../host/context.js';
import { isFile, readFileWithin, writeFileAtomically } from '../host/files.js';
import { UNSET_NODE_VARIABLES } from '../host/node-variables.js';
import { configDirectory } from '../host/paths.js';
import { inform } from '../host/report.js';
import { KEY_FILE_LIMIT } from '../limits.js';

export function programPath(context: Context, name: 'launcher' | 'front'): string {
  return join(configDirectory(context), name);
}

/** A package manager's link stays through an upgrade, where the file behind it goes. PATH is the last resort. */
function finder(context: Context, variable: string, name: string, file: string): string {
  const link = (context.env.PATH ?? '')
    .split(delimiter)
    .map((directory) => join(directory, name))
    .find((path) => isAbsolute(path) && isFile(path) && realpathSync(path) === file);
  const [first, ...others] = [...new Set([link ?? file, file])].map(shellWord).concat(`$(command -v ${name})`);
  return [`${variable}=${first}`, ...others.map((other) => `[ -f "$${variable}" ] || ${variable}=${other}`)].join('\n');
}

function launcherText(context: Context): string {
  const [node, script] = context.self;
  return `#!/bin/sh
# Written by \`keysign setup\`. It starts keysign whatever PATH is.
${finder(context, 'keysign_node', 'node', node)}
${finder(context, 'keysign_script', 'keysign', script)}
if [ ! -f "$keysign_node" ] || [ ! -f "$keysign_script" ]; then
  echo 'keysign: error: Node or keysign is no longer where it was installed' >&2
  echo 'keysign: hint: install keysign again, then run: keysign setup' >&2
  exit 2
fi
# What the caller has set for its own Node programs must not reach a signature.
${UNSET_NODE_VARIABLES}
exec "$keysign_node" "$keysign_script" "$@"
`;
}

/** Returns the program for git: the native front if that is wanted and can be built, else the launcher. */
export async function installProgram(context: Context, withAgent: boolean): Promise<string> {
  const [launcher, front] = [programPath(context, 'launcher'), programPath(context, 'front')];
  const text = launcherText(context);
  try {
    mkdirSync(configDirectory(context), { recursive: true });
  } catch (error) {
    throw new KeysignError('io', `cannot make ${configDirectory(context)}: ${systemReason(error)}`);
  }
  // An agent of another installation would go on answering for this one.
  if (isFile(launcher) && readFileWithin(launcher, KEY_FILE_LIMIT).toString() !== text)
    await askAgent(context, { ask: 'stop' }).catch(() => null);
  writeFileAtomically(launcher, text, 0o755);
  if (!withAgent) return launcher;
  const fault = await compileFront(context, front, launcher);
  if (!fault) return front;
  inform(context, `warning: the agent's front was not built, so git will start Node for each call: ${fault}`);
  return launcher;
}
