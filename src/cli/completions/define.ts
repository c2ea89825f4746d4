import { Argument } from 'commander';
import { STDOUT } from '../../host/context.js';
import { type Define, example } from '../command.js';

const SHELLS = ['bash', 'zsh', 'fish'] as const;

export const defineCompletions: Define = (parent, context) => {
  parent
    .command('completions')
    .description('print the completion script for a shell')
    .addArgument(new Argument('<shell>').choices(SHELLS))
    .addHelpText(
      'after',
      example(
        'eval "$(keysign completions bash)"    # in ~/.bashrc',
        'eval "$(keysign completions zsh)"     # in ~/.zshrc, after compinit',
        'keysign completions fish | source     # in ~/.config/fish/config.fish',
      ),
    )
    .action(async (shell: (typeof SHELLS)[number]) =>
      context.streams.write(STDOUT, (await import('./scripts.js'))[shell](parent)),
    );
};
