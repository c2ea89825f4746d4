// The commands on the policy in a repository.
import { type Define, example, repeated, withPassphraseOption } from '../command.js';

const BRANCH = ['--branch <name>', 'the branch that holds the policy'] as const;

export const definePolicy: Define = (parent, context, setExitCode) => {
  const actions = (): Promise<typeof import('./actions.js')> => import('./actions.js');
  const policy = parent
    .command('policy')
    .description("keep a team's signers and rules in its repository")
    .addHelpText('after', example('keysign policy init'));
  withPassphraseOption(policy.command('init'))
    .description('start a policy with you as its maintainer: seal it, commit it, and trust it in this clone')
    .option(...BRANCH)
    .addHelpText('after', example('keysign policy init'))
    .action(async (options) => (await actions()).init(context, options));
  withPassphraseOption(policy.command('seal'))
    .description('show the change to the policy in words, sign it or add your signature, and stage it')
    .option('--yes', 'sign without asking')
    .option(
      '--keep <ref>',
      'keep this branch or tag as it stands, whoever has signed there (may be repeated)',
      repeated,
    )
    .option('--key <key>', 'default: user.signingKey')
    .addHelpText('after', example('keysign policy seal'))
    .action(async (options) => (await actions()).seal(context, options));
  policy
    .command('show')
    .description('show the people, roles and rules in force, and what still waits for a seal')
    .option('--json', 'print it as one line of JSON')
    .addHelpText('after', example('keysign policy show'))
    .action(async (options) => (await actions()).show(context, options));
  policy
    .command('trust')
    .description('have this clone or server go by the policy, and run the first audit')
    .argument('[root]', 'the full id of the commit that started the policy; default: whatever this repository has')
    .option(...BRANCH)
    .addHelpText('after', example('keysign policy trust "$ROOT"'))
    .action(async (root, options) => setExitCode(await (await actions()).trust(context, root, options)));
};

export const defineAudit: Define = (parent, context, setExitCode) => {
  parent
    .command('audit')
    .summary('check all branches and tags by the policy, and remember what passed')
    .description(
      "Check the remote's guarded branches and the tags, as last fetched, from where the last audit left off. Exits 0 only if all pass, and nothing has been rewritten.",
    )
    .option('--full', 'judge everything again, from the root')
    .option('--json', 'print the report as one line of JSON')
    .option(
      '--accept-rewrite <ref>',
      'accept that the policy branch was rewound, or a tag moved (may be repeated)',
      repeated,
    )
    .addHelpText('after', example('git fetch --prune --tags --force && keysign audit'))
    .action(async (options) => setExitCode(await (await import('./audit.js')).audit(context, options)));
};

export const defineApprove: Define = (parent, context) => {
  withPassphraseOption(parent.command('approve'))
    .summary('review the branch that is checked out, and add your approval')
    .description("Show each commit's own change, ask, and put a signed empty commit on top that approves them.")
    .option('--yes', 'sign without asking')
    .option('--for <ref>', 'the branch that it is to go into; default: the policy branch')
    .option('--key <key>', 'default: user.signingKey')
    .addHelpText('after', example('keysign approve && git push'))
    .action(async (options) => (await import('./branches.js')).approve(context, options));
};

export const defineResign: Define = (parent, context) => {
  withPassphraseOption(parent.command('resign'))
    .summary("sign a branch's commits again")
    .description('Sign BASE..HEAD again, with the same trees, authors and messages. Good commits at the bottom stay.')
    .argument('[base]', 'default: the upstream, or else the main branch')
    .option('--dry-run', 'show what would be signed, and change nothing')
    .option('--force', 'sign the good commits at the bottom again too')
    .option('--key <key>', 'default: user.signingKey')
    .addHelpText('after', example('keysign resign origin/main'))
    .action(async (base, options) => (await import('./branches.js')).resign(context, base, options));
};
