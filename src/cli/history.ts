// The commands that judge commits.
import { Argument, type Command } from 'commander';
import { KeysignError } from '../errors.js';
import type { Context } from '../host/context.js';
import { type Define, example, withTrustOptions } from './command.js';

/** These would make rev-list print something other than the commits, or nothing. */
const CHANGES_OUTPUT =
  /^(-z$|--(quiet|count|format|pretty|oneline|graph|header|timestamp|left-right|cherry-mark|cherry$|boundary|objects|bisect|abbrev-commit|disk-usage|stdin|output|line-prefix|children))/;

/** What is left for `git rev-list`. It is taken from the raw arguments, because commander drops a `--`. */
function revisionArguments(context: Context): string[] {
  const [, ...words] = context.args;
  const revisions: string[] = [];
  for (let word = words.shift(); word !== undefined; word = words.shift()) {
    if (word === '--') return [...revisions, word, ...words];
    if (CHANGES_OUTPUT.test(word))
      throw new KeysignError(
        'usage',
        `${word} changes what git rev-list prints, and keysign takes only what chooses commits`,
        'leave it out; for output that a script can read, use --json',
      );
    if (['--signers', '--revoked', '--ref', '--junit'].includes(word)) words.shift();
    else if (!/^--(json$|history$|ci$|signers=|revoked=|ref=|junit=)/.test(word)) revisions.push(word);
  }
  return revisions;
}

function overRevisions(parent: Command, name: string): Command {
  return withTrustOptions(parent.command(name))
    .argument('[revision...]', 'as for git rev-list')
    .allowUnknownOption()
    .option('--json', 'print each verdict as one line of JSON');
}

export const defineLog: Define = (parent, context) => {
  overRevisions(parent, 'log')
    .summary('show the verdict on each commit')
    .description(
      'Show a verdict for each commit, and each annotated tag that is named, judged at its signing time. Exits 0 whatever the verdicts.',
    )
    .addHelpText('after', example('keysign log -20 main'))
    .action(async (_, options) => (await import('./log.js')).log(context, revisionArguments(context), options));
};

export const defineCheck: Define = (parent, context, setExitCode) => {
  overRevisions(parent, 'check')
    .summary("apply the hook's rules to commits, for CI")
    .description("Apply the hook's rules to commits and tags. Exits 0 only if all pass.")
    .option('--ref <ref>', "apply this ref's own rules too, such as who may sign for it")
    .option('--history', 'judge each key at its signing time, not now')
    .option('--ci', 'take the range, the ref and the signers from the job on GitHub, GitLab, Forgejo or Gitea')
    .option('--junit <file>', 'with --ci, also write a JUnit report, which GitLab shows in a merge request')
    .addHelpText('after', example('keysign check origin/main..HEAD', 'keysign check --ci'))
    .action(async (_, options) => {
      if (options.junit !== undefined && !options.ci)
        throw new KeysignError('usage', '--junit is only for --ci', 'for output that a script can read, use --json');
      const check = options.ci ? (await import('./check-ci.js')).checkInCi : (await import('./check.js')).check;
      setExitCode(await check(context, revisionArguments(context), options));
    });
};

export const defineHook: Define = (parent, context, setExitCode) => {
  const hook = parent
    .command('hook')
    .description('guard a repository against commits that are not signed')
    .addHelpText('after', example('keysign hook install'));
  const hooks = [
    ['pre-receive', '', 'judge a push on the server; git gives the updates on stdin'],
    ['update', '<ref> <old> <new>', 'judge one ref of a push on the server'],
    ['pre-push', '[remote] [url]', 'judge a push before it leaves; git gives the updates on stdin'],
  ] as const;
  for (const [name, operands, description] of hooks) {
    const command = hook
      .command(`${name} ${operands}`.trim())
      .description(description)
      .addHelpText('after', example(`keysign hook install ${name}`));
    command.action(async () => setExitCode(await (await import('./hook.js')).runHook(context, name, command.args)));
  }
  hook
    .command('install')
    .description('install the hook in this repository, where core.hooksPath says')
    .addArgument(
      new Argument('[hook]', 'default: pre-receive in a bare repository, else pre-push').choices(
        hooks.map(([name]) => name),
      ),
    )
    .addHelpText('after', example('keysign hook install'))
    .action(async (name) => (await import('./hook-install.js')).install(context, name));
  hook
    .command('uninstall')
    .description('remove a hook that keysign has installed')
    .addArgument(new Argument('[hook]', 'default: all of them').choices(hooks.map(([name]) => name)))
    .addHelpText('after', example('keysign hook uninstall'))
    .action(async (name) => (await import('./hook-install.js')).uninstall(context, name));
};
