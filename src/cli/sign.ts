import { Option } from 'commander';
import { FORMATS, type Format } from '../crypto/signer.js';
import { Settings } from '../git/settings.js';
import { type Context, STDIN, STDOUT } from '../host/context.js';
import { streamFile, writeFileAtomically } from '../host/files.js';
import { resolvePath } from '../host/paths.js';
import { inform } from '../host/report.js';
import { secretFromDescriptor } from '../host/secrets.js';
import { naturalFormat, signPayload } from '../operations/sign.js';
import { EXTENSIONS, guardChosenPath, guardDerivedPath } from '../operations/signature-file.js';
import { configuredFormat, prepareSigner } from '../operations/signer.js';
import { type Define, descriptor, example } from './command.js';
import { keyArgument } from './values.js';

interface Options {
  readonly key?: string;
  readonly format?: Format;
  readonly certificate?: string;
  readonly namespace: string;
  readonly output?: string;
  readonly passphraseFd?: number;
}

async function sign(caller: Context, file: string | undefined, options: Options): Promise<void> {
  const { key, output, namespace, passphraseFd } = options;
  const name = keyArgument(key);
  const path = file === undefined || file === '-' ? null : resolvePath(caller, file);
  const context =
    passphraseFd === undefined
      ? caller
      : { ...caller, secret: secretFromDescriptor(caller, passphraseFd, path === null) };
  const payload = path === null ? context.streams.read(STDIN) : streamFile(path);
  const chosen = output === undefined || output === '-' ? null : resolvePath(context, output);
  if (chosen) guardChosenPath(chosen, path);

  const settings = new Settings(context);
  const wanted = options.format ?? (await configuredFormat(settings));
  const certificate = options.certificate === undefined ? undefined : resolvePath(context, options.certificate);
  const signer = await prepareSigner({ context, settings }, { name, namedBy: '--key', format: wanted }, certificate);
  const format = wanted ?? naturalFormat(signer);
  const derived = output === undefined && path !== null ? path + EXTENSIONS[format] : null;
  if (derived) guardDerivedPath(derived);

  const { armored, fingerprint } = await signPayload(payload, signer, {
    format,
    namespace,
    now: context.clock.now(),
    signal: context.signal,
  });
  const target = chosen ?? derived;
  if (!target) return context.streams.write(STDOUT, armored);
  writeFileAtomically(target, armored);
  inform(context, `wrote ${output ?? file + EXTENSIONS[format]}, signed by ${fingerprint}`);
}

export const defineSign: Define = (parent, context) => {
  parent
    .command('sign')
    .summary('sign a file')
    .description('Sign FILE into FILE.sig (SSH) or FILE.asc (OpenPGP). With no FILE, sign stdin onto stdout.')
    .argument('[file]')
    .option('--key <key>', 'the key name (default: user.signingKey)')
    .addOption(new Option('--format <format>', "default: gpg.format, else the key's own").choices(FORMATS))
    .option('--certificate <file>', "the key's certificate")
    .option('--namespace <name>', 'what an SSH signature is for', 'file')
    .option('--output <file>', 'where to write the signature; - is stdout')
    .option('--passphrase-fd <n>', 'read the passphrase or PIN from this file descriptor', descriptor)
    .addHelpText('after', example('keysign sign --key ~/.ssh/id_ed25519 release.tar.gz'))
    .action((file: string | undefined, options: Options) => sign(context, file, options));
};
