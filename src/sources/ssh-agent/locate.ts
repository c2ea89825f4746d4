// Where the user's ssh-agents are: SSH_AUTH_SOCK, IdentityAgent in ssh_config(5), and the usual two of Windows.
import { readdirSync } from 'node:fs';
import { dirname, join, parse, sep } from 'node:path';
import { matchesPattern } from '../../encoding/patterns.js';
import { contentLines, decodeText } from '../../encoding/text.js';
import type { Context } from '../../host/context.js';
import { resolvePath, sshHomes } from '../../host/files/paths.js';
import { readFileWithin, statIfVisible } from '../../host/files/reading.js';
import { KEY_FILE_LIMIT } from '../../limits.js';
import { PAGEANT } from './connect.js';

const WINDOWS_PIPE = '\\\\.\\pipe\\openssh-ssh-agent';
const MAX_CONFIG_FILES = 256;

export interface ConfigLine {
  /** In lower case. */
  readonly keyword: string;
  readonly values: string[];
}

export function parseSshConfig(text: string): ConfigLine[] {
  return [...contentLines(text)].map(({ text: line }) => {
    const [, keyword = '', rest = ''] = /^([^\s=]*)\s*=?(.*)$/s.exec(line) ?? [];
    const words = rest.match(/(?:"[^"]*"|'[^']*'|\\ |[^\s"'])+/g) ?? [];
    const comment = words.findIndex((word) => word.startsWith('#'));
    const unquote = (word: string): string => word.replace(/"([^"]*)"|'([^']*)'|\\( )/g, '$1$2$3');
    return { keyword: keyword.toLowerCase(), values: (comment < 0 ? words : words.slice(0, comment)).map(unquote) };
  });
}

function expandGlob(pattern: string): string[] {
  if (!/[*?]/.test(pattern)) return [pattern];
  const { dir, base } = parse(pattern);
  return expandGlob(dir).flatMap((directory) => {
    try {
      return readdirSync(directory)
        .sort()
        .filter((name) => matchesPattern(name, base))
        .map((name) => directory + sep + name);
    } catch {
      return [];
    }
  });
}

/** An unreadable file is ssh's to complain about: here it only means one place less to look. */
function readConfig(path: string): ConfigLine[] {
  try {
    return statIfVisible(path)?.isFile() ? parseSshConfig(decodeText(readFileWithin(path, KEY_FILE_LIMIT))) : [];
  } catch {
    return [];
  }
}

/** Null for `none`, and for a value that needs a host or a variable that is not set. */
function agentPath(context: Context, value: string, home: string): string | null {
  const { env } = context;
  if (value === 'none' || value === 'SSH_AUTH_SOCK') return null;
  if (value === PAGEANT && context.platform === 'win32') return PAGEANT;
  if (/^\$\w+$/.test(value)) return env[value.slice(1)] || null;
  const tokens: Record<string, string | undefined> = {
    '%': '%',
    d: home,
    u: env.USER ?? env.LOGNAME,
    i: statIfVisible(home)?.uid.toString(),
  };
  let complete = true;
  const expanded = value.replace(/\$\{(\w+)\}|%(.)/g, (_, variable?: string, token?: string) => {
    const text = variable ? env[variable] : tokens[token ?? ''];
    complete &&= text !== undefined;
    return text ?? '';
  });
  return complete ? resolvePath(context, expanded, home) : null;
}

/** A signature has no host, so every IdentityAgent counts; those that apply to all hosts come first. */
function configuredAgents(context: Context, home: string): string[] {
  const [general, specific]: [string[], string[]] = [[], []];
  const seen = new Set<string>();
  const top = join(home, '.ssh', 'config');
  function visit(path: string, outerForAll: boolean): void {
    if (seen.has(path) || seen.size >= MAX_CONFIG_FILES) return;
    seen.add(path);
    let forAll = outerForAll;
    for (const { keyword, values } of readConfig(path)) {
      if (keyword === 'host' || keyword === 'match')
        forAll = outerForAll && values.includes(keyword === 'host' ? '*' : 'all');
      const included =
        keyword === 'include' ? values.flatMap((value) => expandGlob(resolvePath(context, value, dirname(top)))) : [];
      for (const file of included) visit(file, forAll);
      const agent = keyword === 'identityagent' && values[0] ? agentPath(context, values[0], home) : null;
      if (agent) (forAll ? general : specific).push(agent);
    }
  }
  visit(top, true);
  return [...general, ...specific];
}

/** The sockets to try, in order. `SSH_AUTH_SOCK` is first because it is the only one that ssh-keygen asks. */
export function* agentSockets(context: Context): Generator<string> {
  const first = context.env.SSH_AUTH_SOCK;
  if (first) yield context.platform === 'win32' ? first : resolvePath(context, first);
  const others = new Set([
    // In each file, `~` is the home of the ssh that reads it.
    ...sshHomes(context).flatMap((HOME) => configuredAgents({ ...context, env: { ...context.env, HOME } }, HOME)),
    ...(context.platform === 'win32' ? [WINDOWS_PIPE, PAGEANT] : []),
  ]);
  for (const socket of others) if (socket !== first) yield socket;
}
