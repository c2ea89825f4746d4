// The commands that sign and verify files.

import { Option } from 'commander';
import { type Define, example, withPassphraseOption, withTrustOptions } from './command.js';

export const defineSign: Define = (parent, context) => {
  const sign = parent
    .command('sign')
    .summary('sign a file')
    .description(
      'Sign FILE into FILE.sig (SSH), FILE.asc (OpenPGP) or FILE.p7s (X.509). With no FILE, sign stdin onto stdout.',
    )
    .argument('[file]')
    .option('--key <key>', 'the key name (default: user.signingKey)')
    .addOption(
      new Option('--format <format>', "default: gpg.format, else the key's own").choices(['ssh', 'openpgp', 'x509']),
    )
    .option('--certificate <file>', "the key's certificate")
    .option('--namespace <name>', 'what an SSH signature is for', 'file')
    .option('--output <file>', 'where to write the signature; - is stdout');
  withPassphraseOption(sign)
    .addHelpText('after', example('keysign sign --key ~/.ssh/id_ed25519 release.tar.gz'))
    .action(async (file, options) => (await import('./sign.js')).sign(context, file, options));
};

export const defineVerify: Define = (parent, context, setExitCode) => {
  withTrustOptions(parent.command('verify'))
    .summary("check a file's signature")
    .description(
      'Check FILE against FILE.sig, FILE.asc or FILE.p7s. With no FILE, read stdin. Exits 0 only if every signature is good.',
    )
    .argument('[file]')
    .option('--signature <file>', 'the signature; - is stdin')
    .option('--namespace <name>', 'what an SSH signature must be for', 'file')
    .option('--at <time>', 'the key must be valid at this time: now, or a date')
    .option('--json', 'print each verdict as one line of JSON')
    .addHelpText('after', example('keysign verify --signers allowed_signers release.tar.gz'))
    .action(async (file, options) => setExitCode(await (await import('./verify.js')).verify(context, file, options)));
};
