// The commands that people type.

import { Command, CommanderError } from 'commander';
import { printable } from '../encoding/escape.js';
import { type Context, STDERR, STDOUT } from '../host/context.js';
import { defineAttestation } from './attestation/define.js';
import type { Define } from './command.js';
import { defineCompletions } from './completions/define.js';
import { defineDecrypt, defineEncrypt } from './envelope/define.js';
import { EXIT } from './exit.js';
import { defineSign, defineVerify } from './files.js';
import { defineCheck, defineHook, defineLog } from './history.js';
import { defineKey } from './key/define.js';
import { defineApprove, defineAudit, definePolicy, defineResign } from './policy/define.js';
import { defineAgent, defineDoctor, defineSetup } from './setup/define.js';
import { defineSigners } from './signers/define.js';

/** By their headings in the help. */
const COMMANDS: Readonly<Record<string, readonly Define[]>> = {
  'Getting started:': [defineSetup, defineDoctor, defineKey],
  'Files:': [defineSign, defineVerify, defineEncrypt, defineDecrypt],
  'Commits and tags:': [defineLog, defineCheck, defineAudit, defineHook, defineResign, defineApprove],
  'Whom to trust:': [defineSigners, definePolicy, defineAttestation],
  'Other:': [defineAgent, defineCompletions],
};

const AFTER_HELP = `
Which one checks what:
  verify   judges the signature of a file
  log      shows the verdict on each commit, as of when it was signed; no verdict makes it fail
  check    applies the server's rules to commits, as of now, and fails if one would be refused
  audit    applies the team's policy to all branches and tags, and remembers what has passed

The manual:
  man keysign

Example:
  keysign setup`;

/** Puts commander's errors into keysign's form. Each points to the help of the command that was typed. */
function rewordErrors(command: Command, path: string): void {
  command.configureOutput({
    outputError: (text, write) => {
      const [message = '', suggestion] = text
        .trim()
        .replace(/(unknown option '[^=]*)=.*'/s, "$1'")
        .split(/\n\((?=Did you mean)/);
      const hint = suggestion ? `d${printable(suggestion.slice(1, -1))}` : `see ${path} --help`;
      write(`keysign: ${printable(message)}\nkeysign: hint: ${hint}\n`);
    },
  });
  for (const child of command.commands) rewordErrors(child, `${path} ${child.name()}`);
}

export function createProgram(context: Context, setExitCode: (code: number) => void): Command {
  const program = new Command('keysign')
    .description("Sign and verify git's commits, tags and any file, with whatever key you have.")
    .version(`keysign ${KEYSIGN_VERSION}`)
    .exitOverride()
    .enablePositionalOptions()
    .configureOutput({
      writeOut: (text) => context.streams.write(STDOUT, text),
      writeErr: (text) => context.streams.write(STDERR, text),
      getOutHelpWidth: () => 100,
      getErrHelpWidth: () => 100,
      getOutHasColors: () => false,
      getErrHasColors: () => false,
    })
    .addHelpText('after', AFTER_HELP);
  for (const [heading, defines] of Object.entries(COMMANDS)) {
    program.commandsGroup(heading);
    for (const define of defines) define(program, context, setExitCode);
  }
  program.helpCommand(true);
  rewordErrors(program, program.name());
  return program;
}

export async function run(context: Context): Promise<number> {
  let exitCode: number = EXIT.success;
  let hasComplained = false;
  const write: Context['streams']['write'] = (fd, data) => {
    hasComplained ||= fd === STDERR;
    context.streams.write(fd, data);
  };
  const program = createProgram({ ...context, streams: { ...context.streams, write } }, (code) => {
    exitCode = code;
  });
  try {
    await program.parseAsync(context.args, { from: 'user' });
    return exitCode;
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error;
    // For the help command, commander takes its exit code from the process, which starts out as a failure.
    return error.exitCode === 0 || (error.code === 'commander.help' && !hasComplained) ? EXIT.success : EXIT.failure;
  }
}
