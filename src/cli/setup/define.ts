import { Option } from 'commander';
import { FORMATS } from '../../crypto/signer.js';
import { type Define, example } from '../command.js';

export const defineSetup: Define = (parent, context) => {
  parent
    .command('setup')
    .description('set git up to sign with a key, and to trust it')
    .argument('[key]', 'default: user.signingKey, else a choice on the terminal')
    .addOption(new Option('--global', 'for this user (the default)').conflicts('local'))
    .option('--local', 'for this repository only')
    .addOption(new Option('--format <format>', "default: the key's own").choices(FORMATS))
    .option('--agent', "serve git's calls from a resident process, which is faster (the default)")
    .option('--no-agent', "serve git's calls directly, in later set-ups too")
    .option('--dry-run', 'show the changes, and make none')
    .addOption(new Option('--undo', 'put back what setup has changed').conflicts(['format', 'agent']))
    .addHelpText('after', example('keysign setup ~/.ssh/id_ed25519'))
    .action(async (key, options) => (await import('./setup.js')).setup(context, key, options));
};

export const defineDoctor: Define = (parent, context, setExitCode) => {
  parent
    .command('doctor')
    .description('find out why signing, verifying or a hook does not work')
    .option('--json', 'print each step as one line of JSON')
    .option('--sign', 'make the trial signature even on a device that counts wrong PINs')
    .addHelpText('after', example('keysign doctor'))
    .action(async (options) => setExitCode(await (await import('./doctor.js')).doctor(context, options)));
};

export const defineAgent: Define = (parent, context, setExitCode) => {
  const actions = (): Promise<typeof import('./agent.js')> => import('./agent.js');
  const agent = parent
    .command('agent')
    .description('control the resident process that serves git, or share a key with a container')
    .addHelpText('after', example('keysign agent status'));
  agent
    .command('start')
    .description('start it now, rather than when it is needed')
    .addHelpText('after', example('keysign agent start'))
    .action(async () => (await actions()).start(context));
  agent
    .command('status')
    .description('say whether it runs; the exit code is 1 if not')
    .option('--json', 'print one line of JSON')
    .addHelpText('after', example('keysign agent status'))
    .action(async (options) => setExitCode(await (await actions()).status(context, options)));
  agent
    .command('stop')
    .description('end it, which forgets every passphrase and PIN')
    .addHelpText('after', example('keysign agent stop'))
    .action(async () => (await actions()).stop(context));
  agent
    .command('share')
    .description("serve one key to a container, on a socket that makes only git's SSH signatures")
    .argument('[key]', 'default: as for keysign sign')
    .option('--socket <path>', 'where to listen; default: keysign-share/git.sock in $XDG_RUNTIME_DIR')
    .option('--log <file>', 'append a line for each request to this file; default: stderr')
    .option('--confirm', 'ask before each signature')
    .addHelpText('after', example('keysign agent share --confirm ~/.ssh/sandbox'))
    .action(async (key, options) => (await import('./share.js')).share(context, key, options));
};
