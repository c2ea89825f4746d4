// The three ways to ask a person for a secret, and the choice between them.
import { batchText, percentEscape, printable } from '../../encoding/escape.js';
import { firstLine } from '../../encoding/text.js';
import { KeysignError } from '../../errors.js';
import { AssuanClient } from '../assuan.js';
import { childEnvironment, runChild, startChild } from '../children/child.js';
import { findProgram } from '../children/programs.js';
import { type Context, type Environment, STDERR, STDIN, type Terminal } from '../context.js';
import { ATTENDED, withDeadline } from '../deadline.js';
import { isBatchFile } from '../windows/programs.js';

/** Shows the question and returns the answer, or null when the user gives up. */
export type Prompt = (question: string) => Promise<Buffer | null>;

const GPG_ERR_CANCELED = 99;
/** An Assuan line holds 1000 bytes, and an escaped character takes up to nine. */
const MAX_DESCRIPTION = 108;

function askpass(context: Context, program: string): Prompt {
  return async (question) => {
    const text = `${printable(question)}: `;
    const args = [isBatchFile(context, program) ? batchText(text) : text];
    const { status, stdout } = await runChild(context, program, args, childEnvironment(context));
    return status === 0 ? firstLine(stdout) : null;
  };
}

function pinentry(context: Context, program: string): Prompt {
  return async (question) => {
    const child = await startChild(context, program, [], childEnvironment(context));
    const { stdin, stdout, stderr } = child.process;
    stderr.resume();
    const client = new AssuanClient(stdout, (line) => stdin.write(line), program);
    const { GPG_TTY, TERM } = context.env;
    const tty = context.platform !== 'win32' && context.terminal() ? '/dev/tty' : GPG_TTY;
    try {
      await client.reply();
      if (tty) await client.request(`OPTION ttyname=${percentEscape(tty)}`);
      if (TERM) await client.request(`OPTION ttytype=${percentEscape(TERM)}`);
      await client.request('SETTITLE keysign');
      await client.request(`SETDESC ${percentEscape([...question].slice(0, MAX_DESCRIPTION).join(''))}`);
      await client.request('SETPROMPT Passphrase:');
      const reply = await client.request('GETPIN');
      if (reply.ok) return reply.data;
      if (reply.code === GPG_ERR_CANCELED) return null;
      throw new KeysignError('no-passphrase', `${program} could not ask: ${reply.text}`, WAYS_TO_GIVE_A_SECRET);
    } catch (error) {
      // If it never started, that is the cause to report.
      if (child.process.pid === undefined) await child.closed;
      throw error;
    } finally {
      child.stop();
    }
  };
}

export const WAYS_TO_GIVE_A_SECRET: string =
  'run this in a terminal, or use one of: --passphrase-fd, KEYSIGN_PASSPHRASE, KEYSIGN_PASSPHRASE_FILE, ' +
  'SSH_ASKPASS with SSH_ASKPASS_REQUIRE=force, KEYSIGN_PINENTRY';

/**
 * On Windows, a program that is started without a window still has a console, and Node cannot tell that nobody sees it.
 * So a question there has a deadline.
 */
export async function askOnConsole<T>(
  context: Context,
  hint: string,
  ask: (signal: AbortSignal | undefined) => Promise<T>,
): Promise<T> {
  if (context.platform !== 'win32') return ask(context.signal);
  const over = new AbortController();
  const wait = { on: 'the console, which may be hidden,', seconds: ATTENDED, hint };
  try {
    return await withDeadline(context, wait, () => ask(over.signal));
  } finally {
    over.abort();
  }
}

function onTerminal(context: Context, terminal: Terminal): Prompt {
  return (question) =>
    askOnConsole(context, WAYS_TO_GIVE_A_SECRET, (signal) => terminal.askHidden(`${printable(question)}: `, signal));
}

/** Follows ssh(1) for `SSH_ASKPASS` and `SSH_ASKPASS_REQUIRE`: the program, or else the terminal, or neither. */
export function askpassOrTerminal(context: Context): string | Terminal | null {
  const { env } = context;
  const requirement = env.SSH_ASKPASS_REQUIRE?.toLowerCase();
  const onWindows = context.platform === 'win32';
  const askpassAllowed = requirement === 'force' || ((hasDisplay(context) || onWindows) && requirement !== 'never');
  const program = askpassAllowed ? env.SSH_ASKPASS || findProgram(context, 'ssh-askpass') : null;
  if (program && (requirement === 'force' || requirement === 'prefer')) return program;

  const terminal = context.terminal();
  const mayBeHidden = onWindows && ![STDIN, STDERR].some((fd) => context.streams.isTerminal(fd));
  return mayBeHidden ? (program ?? terminal) : (terminal ?? program);
}

function hasDisplay({ env }: Context): boolean {
  return Boolean(env.DISPLAY || env.WAYLAND_DISPLAY);
}

/** Null when there is no way to ask. */
export function choosePrompt(context: Context): Prompt | null {
  if (!context.mayPrompt) return null;
  if (context.env.KEYSIGN_PINENTRY) return pinentry(context, context.env.KEYSIGN_PINENTRY);

  const way = askpassOrTerminal(context);
  if (typeof way === 'string') return askpass(context, way);
  if (way) return onTerminal(context, way);

  const graphical =
    findProgram(context, 'pinentry-mac') ?? (hasDisplay(context) ? findProgram(context, 'pinentry') : undefined);
  return graphical ? pinentry(context, graphical) : null;
}

/**
 * The variables that make one of OpenSSH's programs ask where keysign would. Left to itself it takes a stdin that is no
 * terminal to mean that there is none, and on a desktop it then tries only an askpass, be one installed or not.
 * Null when there is neither a terminal nor an askpass.
 */
export function openSshPromptVariables(context: Context): Environment | null {
  const way = context.mayPrompt ? askpassOrTerminal(context) : null;
  if (typeof way === 'string') return { SSH_ASKPASS: way, SSH_ASKPASS_REQUIRE: 'force' };
  return way && { SSH_ASKPASS_REQUIRE: 'never' };
}
