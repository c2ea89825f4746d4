// What can be typed at each place on a command line, read from the commands themselves.
import type { Command } from 'commander';

export interface Completion {
  readonly word: string;
  readonly description: string;
}

/**
 * A place is a command's words and one more: `keysign sign -` for its options, `keysign sign --format` for an option's
 * value, and `keysign key 0` for its first operand. Where a value or an operand has no offers, it is a file's name.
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
