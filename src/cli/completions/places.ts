// What can be typed at each place on a command line, read from the commands themselves.
import type { Command } from 'commander';

export interface Completion {
  readonly word: string;
  readonly description: string;
}

/**
 * A position on the command line, and the words to offer there. Its name is the command and one more word: `keysign
 * sign -` for the options, `keysign sign --format` for that option's value, and `keysign key 0` for the first operand.
 * A value or an operand with no offers completes to file names.
 */
export type CompletionPoint = readonly [name: string, offers: readonly Completion[]];

const choices = (words: readonly string[] = []): Completion[] => words.map((word) => ({ word, description: '' }));

export function placesOf(command: Command, path: string = command.name()): CompletionPoint[] {
  const help = command.createHelp();
  const options = help
    .visibleOptions(command)
    .flatMap((option) => [option.short, option.long].flatMap((word) => (word ? [{ word, option }] : [])));
  const places: CompletionPoint[] = [
    [`${path} -`, options.map(({ word, option }) => ({ word, description: option.description }))],
    ...options
      .filter(({ option }) => option.required)
      .map(({ word, option }): CompletionPoint => [`${path} ${word}`, choices(option.argChoices)]),
    ...command.registeredArguments.flatMap(({ argChoices }, index): CompletionPoint[] =>
      argChoices ? [[`${path} ${index}`, choices(argChoices)]] : [],
    ),
  ];
  if (command.commands.length === 0) return places;
  const subcommands = help
    .visibleCommands(command)
    .map((child) => ({ word: child.name(), description: help.subcommandDescription(child) }));
  return [
    ...places,
    [`${path} 0`, subcommands],
    [`${path} help -`, []],
    [`${path} help 0`, subcommands.filter(({ word }) => word !== 'help')],
    ...command.commands.flatMap((child) => placesOf(child, `${path} ${child.name()}`)),
  ];
}
