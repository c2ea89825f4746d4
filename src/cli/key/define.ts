import { type Command, Option } from 'commander';
import type { Context } from '../../host/context.js';
import { type Define, example, repeated, withPassphraseOption } from '../command.js';

const USER_ID = "Name <email> (default: git's committer)";
const FOR_ENCRYPTION = 'the X.509 certificate is also for encrypting to this key';
const actions = (): Promise<typeof import('./actions.js')> => import('./actions.js');

function defineSubcommands(key: Command, context: Context): void {
  key
    .command('list')
    .description('list the keys within reach, each with its name for user.signingKey')
    .argument('[key]', 'list only what this name reaches')
    .option('--json', 'print each key as one line of JSON')
    .addHelpText('after', example('keysign key list'))
    .action(async (name, options) => (await actions()).list(context, name, options));
  withPassphraseOption(key.command('generate'))
    .description('make a key in a file, in the TPM or on a token, and print its name and its public half')
    .argument('<target>', 'a new file, or a PKCS#11 URI with object=NAME')
    .addOption(
      new Option('--type <type>', 'default: ed25519 in a file, p256 on a device').choices([
        'ed25519',
        'p256',
        'p384',
        'p521',
        'rsa',
        'mldsa44-ed25519',
        'mldsa65-ed25519',
        'mldsa87-ed448',
      ]),
    )
    .addOption(new Option('--format <format>', 'what the key is for').choices(['ssh', 'openpgp']).default('ssh'))
    .option('--user-id <id>', USER_ID)
    .option('--tpm', 'make the key in the TPM; the file works only there')
    .option('--decrypt', 'make a key that can decrypt too (default type: p256)')
    .option('--no-passphrase', 'do not ask for a passphrase')
    .addHelpText('after', example('keysign key generate ~/.ssh/signing'))
    .action(async (target, options) => (await actions()).generate(context, target, options));
  withPassphraseOption(key.command('export'))
    .description("print a key's public half")
    .argument('[key]', 'default: user.signingKey')
    .addOption(
      new Option('--format <format>', "default: the key's own").choices(['ssh', 'rfc4716', 'pem', 'openpgp', 'x509']),
    )
    .addHelpText('after', example('keysign key export --format ssh ~/.ssh/id_ed25519'))
    .action(async (name, options) => (await actions()).exportKey(context, name, options));
  withPassphraseOption(key.command('cert'))
    .description('print a self-signed certificate for a key, or renew the one that it has')
    .argument('[key]', 'default: user.signingKey')
    .addOption(new Option('--format <format>').choices(['openpgp', 'x509']).makeOptionMandatory())
    .option('--user-id <id>', USER_ID)
    .option('--expires <time>', 'a date, a span such as 90d or 2y, or never (default: never, or for OpenPGP as before)')
    .option('--decrypt', FOR_ENCRYPTION)
    .option('--subkey <key>', 'add this key as an OpenPGP signing subkey (may be repeated)', repeated)
    .addHelpText(
      'after',
      example("keysign key cert --format openpgp --user-id 'Dev <dev@example.com>' ~/.ssh/id_ed25519"),
    )
    .action(async (name, options) => (await actions()).cert(context, name, options));
  withPassphraseOption(key.command('csr'))
    .description('print a request for an X.509 certificate, to give to an authority')
    .argument('[key]', 'default: user.signingKey')
    .option('--user-id <id>', USER_ID)
    .option('--decrypt', FOR_ENCRYPTION)
    .addHelpText('after', example("keysign key csr --user-id 'Dev <dev@example.com>' ~/.ssh/id_ecdsa"))
    .action(async (name, options) => (await actions()).csr(context, name, options));
  withPassphraseOption(key.command('enroll'))
    .description("get or renew a key's X.509 certificate through CMP, and print it with its chain")
    .argument('[key]', 'default: user.signingKey')
    .requiredOption('--server <url>', "the authority's CMP service")
    .option('--ref <name>', 'for a first certificate: the name under which the authority knows the secret')
    .option('--secret <source>', 'where that secret is: env:NAME or file:PATH')
    .option('--ca <file>', "the authority's root certificate; a renewal needs it")
    .option('--user-id <id>', USER_ID)
    .option('--decrypt', FOR_ENCRYPTION)
    .addHelpText(
      'after',
      example(
        'keysign key enroll --server https://ca.example.com/.well-known/cmp --ref dev --secret env:CODE > dev.pem',
      ),
    )
    .action(async (name, options) => (await import('./enroll.js')).enrollKey(context, name, options));
}

export const defineKey: Define = (parent, context) => {
  defineSubcommands(
    parent
      .command('key')
      .description('list, make, export and certify keys')
      .addHelpText('after', example('keysign key list')),
    context,
  );
};
