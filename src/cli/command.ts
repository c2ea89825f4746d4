// What the commands share.
import { type Command, InvalidArgumentError } from 'commander';
import type { Context } from '../host/context.js';

/** Adds one command. Its action loads the code that it needs, so that no command pays for the others. */
export type Define = (parent: Command, context: Context, setExitCode: (code: number) => void) => void;

export function example(...lines: string[]): string {
  return `\nExample:\n${lines.map((line) => `  ${line}`).join('\n')}`;
}

/** A commander parser for an option that may be given several times: it collects the values. */
export function repeated(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

function descriptor(value: string): number {
  if (!/^\d{1,6}$/.test(value)) throw new InvalidArgumentError('It must be the number of a file descriptor.');
  return Number(value);
}

export function withTrustOptions(command: Command): Command {
  return command
    .option(
      '--signers <path>',
      'a file or directory of trusted signers, in place of the settings (may be repeated)',
      repeated,
    )
    .option(
      '--revoked <path>',
      'a file or directory of revoked keys, in place of the settings (may be repeated)',
      repeated,
    );
}

export function withPassphraseOption(command: Command): Command {
  return command.option('--passphrase-fd <n>', 'read the passphrase or PIN from this file descriptor', descriptor);
}
