import { type Define, example, withTrustOptions } from '../command.js';

const actions = (): Promise<typeof import('./actions.js')> => import('./actions.js');

export const defineSigners: Define = (parent, context) => {
  const signers = parent
    .command('signers')
    .description('edit the files of trusted signers')
    .addHelpText('after', example('keysign signers list'));
  withTrustOptions(signers.command('add'))
    .description('trust a key; with no key, your own. The first use makes the file and its setting')
    .argument('[email]', 'the one address to trust it for; an SSH key needs one')
    .argument(
      '[key]',
      'a public key, a certificate, any key name, - for stdin, github:USER, gitlab:USER, the URL of a list, or sigstore:ISSUER-URL',
    )
    .option('--email <email>', 'the same as the first argument')
    .option(
      '--certificate-identity <id>',
      'with sigstore:ISSUER-URL, the identity that signs, if that is not the email',
    )
    .option('--cert-authority', 'trust the SSH certificates that the key issues')
    .option('--attestation <evidence>', 'check this evidence that the key was made inside a device, and keep it')
    .option('--challenge <file>', 'the challenge that you sent to the TPM, or that the FIDO key was made with')
    .option(
      '--only-evidence',
      'keep the evidence and trust nobody new: the key is listed, or an authority certifies it',
    )
    .option('--forge <site>', 'trust the keys that a site signs its own merges with: github, gitlab or a URL')
    .addHelpText(
      'after',
      example(
        'keysign signers add dev@example.com ~/.ssh/id_ed25519.pub',
        'keysign signers add ops@example.com github:USER',
      ),
    )
    .action(async (first, second, options) => (await actions()).add(context, first, second, options));
  withTrustOptions(signers.command('sync'))
    .description('add the new keys of the accounts that were added from a site, and retire those that have gone')
    .option('--dry-run', 'show the changes, and make none')
    .addHelpText('after', example('keysign signers sync --dry-run'))
    .action(async (options) => (await actions()).sync(context, options));
  withTrustOptions(signers.command('remove'))
    .description('retire an address or a key, so that only what it has signed until now stays good')
    .argument('<who>', 'an email, a fingerprint or a key name')
    .option('--date <time>', 'retire it from this time, not from now')
    .option('--compromised', 'revoke it, so that nothing it ever signed is good')
    .addHelpText('after', example('keysign signers remove dev@example.com'))
    .action(async (who, options) => (await actions()).remove(context, who, options));
  withTrustOptions(signers.command('list'))
    .description('list the trusted signers')
    .option('--json', 'print each as one line of JSON')
    .addHelpText('after', example('keysign signers list'))
    .action(async (options) => (await actions()).list(context, options));
};
