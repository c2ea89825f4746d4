// The shell script that starts keysign for git: as the launcher, and as a hook.
import { splitCommand } from '../../encoding/command-line.js';
import { shellWord } from '../../encoding/escape.js';
import { gatherOutput, startChild } from '../children/child.js';
import { pathDirectories } from '../children/programs.js';
import type { Context } from '../context.js';
import { QUICK, withDeadline } from '../deadline.js';
import { gitShell } from '../windows/programs.js';
import { type Installation, PLACES } from './installation.js';
import { UNSET_NODE_VARIABLES } from './node-variables.js';

/**
 * Shell code that finds Node and keysign. It starts no other program, so it needs no PATH and takes next to no time.
 */
const SEARCH = `
keysign_is_node() {
  [ -f "$1" ] && keysign_found=$1
}

# pnpm, and npm on Windows, put a shell script in the place of a link.
keysign_is_script() {
  [ -f "$1" ] && read -r keysign_line < "$1" || return
  case $keysign_line in
    '#!'*node*) keysign_found=$1; return ;;
    '#!'*) ;;
    *) return 1 ;;
  esac
  while read -r keysign_line || [ -n "$keysign_line" ]; do
    case $keysign_line in
      '# cmd-shim-target=/'*) keysign_line=\${keysign_line#*=} ;;
      *'"$basedir/'*'keysign.js"'*)
        keysign_line=\${keysign_line##*'"$basedir/'}
        keysign_line=\${1%/*}/\${keysign_line%%'"'*} ;;
      *) continue ;;
    esac
    [ -f "$keysign_line" ] && keysign_found=$keysign_line && return
  done < "$1"
  return 1
}

# Takes a test, a name and two places. Then comes the newest other Node from 20 on, and last the whole paths in PATH.
keysign_find() {
  keysign_found=
  "$1" "$3" || "$1" "$4" && return
  if [ -n "$keysign_versions" ]; then
    for keysign_place in "$keysign_versions"/[2-9][0-9].* "$keysign_versions"/v[2-9][0-9].*; do
      "$1" "$keysign_place/$keysign_versions_bin/$2"
    done
  fi
  keysign_rest=$PATH:
  while [ -z "$keysign_found" ] && [ -n "$keysign_rest" ]; do
    case $keysign_rest in /*) "$1" "\${keysign_rest%%:*}/$2" ;; esac
    keysign_rest=\${keysign_rest#*:}
  done
}

keysign_find keysign_is_node node "$keysign_node" "$keysign_node_file"
keysign_node=$keysign_found
keysign_find keysign_is_script keysign "$keysign_script" "$keysign_script_file"
keysign_script=$keysign_found
`;

export interface ScriptPurpose {
  /** The command that writes the script, such as `setup`. */
  readonly writer: string;
  /** What comes before the caller's arguments. */
  readonly args: readonly string[];
}

function search(installation: Installation): string {
  return `${PLACES.map((place) => `keysign_${place}=${shellWord(installation[place])}\n`).join('')}${SEARCH}`;
}

export function startScript(installation: Installation, { writer, args }: ScriptPurpose): string {
  return `#!/bin/sh
# Written by \`keysign ${writer}\`. It starts keysign whatever PATH is, and after an upgrade.
${search(installation)}if [ -z "$keysign_node" ] || [ -z "$keysign_script" ]; then
  echo 'keysign: error: Node or keysign is no longer where it was installed' >&2
  echo 'keysign: hint: install keysign again, then run: keysign ${writer}' >&2
  exit 2
fi

# What the caller has set for its own Node programs must not reach keysign.
${UNSET_NODE_VARIABLES}
exec "$keysign_node" "$keysign_script" ${[...args, '"$@"'].join(' ')}
`;
}

/** Empty if the script names no such place. */
export function placeIn(text: string, place: keyof Installation): string {
  return splitCommand(new RegExp(`^keysign_${place}=(.*)$`, 'm').exec(text)?.[1] ?? '')?.[0] ?? '';
}

/** Null unless the text is just what `startScript` writes, with nothing added. */
export function parseStartScript(text: string, purpose: ScriptPurpose): Installation | null {
  const installation = Object.fromEntries(PLACES.map((place) => [place, placeIn(text, place)])) as Installation;
  return startScript(installation, purpose) === text ? installation : null;
}

/** The keysign that such a script would start, as its shell names it; null if it would find no Node, or no keysign. */
export async function scriptStarted(
  context: Context,
  installation: Installation,
  how: 'with PATH' | 'without PATH',
): Promise<string | null> {
  // With no PATH at all, the shell would make one up.
  const path = how === 'with PATH' && pathDirectories(context).length > 0 ? '' : 'PATH=\n';
  const child = await startChild(
    context,
    context.platform === 'win32' ? gitShell(context.env, 'a hook or the launcher') : '/bin/sh',
    ['-s'],
  );
  try {
    child.process.stdin.end(`${path}${search(installation)}[ -n "$keysign_node" ] && printf %s "$keysign_script"\n`);
    const { stdout } = await withDeadline(context, { on: 'sh', seconds: QUICK }, () => gatherOutput(child));
    return stdout.toString() || null;
  } finally {
    child.stop();
  }
}
