// The commands that sign and verify files.

import { InvalidArgumentError, Option } from 'commander';
import { FORMATS } from '../crypto/signer.js';
import { type Define, example, repeated, withPassphraseOption, withTrustOptions } from './command.js';

function count(value: string): number {
  if (!/^[1-9]\d{0,5}$/.test(value)) throw new InvalidArgumentError('It must be a number of signers, from 1 up.');
  return Number(value);
}

export const defineSign: Define = (parent, context) => {
  const sign = parent
    .command('sign')
    .summary('sign files')
    .description(
      'Sign each FILE into FILE.sig (SSH), FILE.asc (OpenPGP) or FILE.p7s (X.509). With no FILE, sign stdin onto stdout.',
    )
    .argument('[file...]')
    .option('--key <key>', 'the key name (default: user.signingKey)')
    .addOption(new Option('--format <format>', "default: gpg.format, else the key's own").choices(FORMATS))
    .option('--certificate <file>', "the key's certificate")
    .option('--namespace <name>', 'what an SSH signature is for', 'file')
    .option('--output <file>', 'where to write the signature; - is stdout')
    .option('--clear', 'write the text and an OpenPGP signature into one readable file')
    .option('--sums <list>', "write the files' checksums to this list, and sign that")
    .option('--timestamp <url>', 'the RFC 3161 authority for an X.509 signature (default: keysign.timestampUrl)');
  withPassphraseOption(sign)
    .addHelpText(
      'after',
      example('keysign sign --key ~/.ssh/id_ed25519 release.tar.gz', 'keysign sign --sums SHA256SUMS *.tar.gz'),
    )
    .action(async (files, options) => (await import('./sign.js')).sign(context, files, options));
};

export const defineVerify: Define = (parent, context, setExitCode) => {
  withTrustOptions(parent.command('verify'))
    .summary("check a file's signature")
    .description(
      'Check FILE against SIGNATURE, the signature beside it, or the one inside it. With no FILE, read stdin. Exits 0 only if every signature is good.',
    )
    .usage('[options] [signature] [file]\n       keysign verify [options] --sums <list> [file...]')
    .argument('[file...]')
    .option('--key <key>', 'trust this public key or certificate, in place of the settings (may be repeated)', repeated)
    .option('--certificate-identity <id>', "trust this keyless Sigstore signer: an email, or a workflow's URI")
    .option('--certificate-oidc-issuer <url>', 'where that identity has logged in')
    .option('--trusted-root <file>', "a Sigstore instance's trusted_root.json, in place of the public one")
    .option('--signature <file>', 'the signature; - is stdin (may be repeated)', repeated)
    .option('--sums <list>', 'check this signed list, then the named files, or all in it that are there')
    .option('--threshold <n>', 'pass if so many different signers are good, and no signature is bad', count)
    .option('--output <file>', 'write the signed content there, once it is good; - is stdout')
    .option('--namespace <name>', 'what an SSH signature must be for', 'file')
    .option('--at <time>', "the key must be valid at this time: now, or a date; or a tag, to go by that tag's policy")
    .option('--json', 'print each verdict as one line of JSON')
    .addHelpText(
      'after',
      example(
        'keysign verify --signers allowed_signers release.tar.gz',
        'keysign verify --key author.asc --sums SHA256SUMS',
      ),
    )
    .action(async (files, options) =>
      setExitCode(await (await import('./verify/main.js')).verify(context, files, options)),
    );
};
