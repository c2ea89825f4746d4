// The commands that encrypt and decrypt files.
import { Option } from 'commander';
import { type Define, example, repeated, withPassphraseOption } from '../command.js';

const actions = (): Promise<typeof import('./actions.js')> => import('./actions.js');

export const defineEncrypt: Define = (parent, context) => {
  parent
    .command('encrypt')
    .summary('encrypt a file to X.509 certificates')
    .description('Encrypt FILE into a CMS envelope that each recipient can open. With no FILE, read stdin.')
    .argument('[file]')
    .requiredOption('--to <certificate>', "the file of a recipient's certificate (may be repeated)", repeated)
    .addOption(new Option('--form <form>', "the envelope's form").choices(['der', 'pem', 'smime']).default('der'))
    .option('--output <file>', 'where to write the envelope (default: stdout)')
    .addHelpText('after', example('keysign encrypt --to dev.pem --output notes.p7m notes'))
    .action(async (file, options) => (await actions()).encryptFile(context, file, options));
};

export const defineDecrypt: Define = (parent, context) => {
  const decrypt = parent
    .command('decrypt')
    .summary('decrypt a CMS envelope')
    .description('Decrypt FILE, a CMS envelope in DER, PEM or S/MIME. With no FILE, read stdin.')
    .argument('[file]')
    .option('--key <key>', 'the key name (default: user.signingKey)')
    .option('--certificate <file>', "the key's certificate, which the envelope must name")
    .option('--output <file>', 'where to write the content (default: stdout)');
  withPassphraseOption(decrypt)
    .addHelpText('after', example('keysign decrypt --key dev.p12 --output notes notes.p7m'))
    .action(async (file, options) => (await actions()).decryptFile(context, file, options));
};
