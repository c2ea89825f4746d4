import type { Format, Signer } from '../../crypto/signer.js';
import type { NewSignature } from '../../formats/signature.js';
import type { Lookup } from '../../git/lookup.js';
import { quickSettings } from '../../git/plain-settings.js';
import { type Context, type GivenSecret, STDIN, STDOUT } from '../../host/context.js';
import { resolvePath } from '../../host/files/paths.js';
import { streamFile } from '../../host/files/reading.js';
import { secretFromDescriptor, secretFromFile, secretFromValue } from '../../host/prompt/secrets.js';
import { idsFirst } from '../../keys/name.js';
import { naturalFormat, signPayload } from '../../operations/sign.js';
import { configuredFormat, prepareSigner } from '../../operations/signer.js';
import { chooseStamper } from '../../operations/stamper.js';
import { descriptorOption, type GpgArguments } from './arguments.js';
import type { Output } from './output.js';

function givenSecret(context: Context, args: GpgArguments, readsStdin: boolean): GivenSecret | undefined {
  const fd = descriptorOption(args, 'passphrase-fd');
  const [text, path] = [args.options.get('passphrase'), args.options.get('passphrase-file')];
  if (fd !== null) return secretFromDescriptor(context, fd, readsStdin);
  if (path !== undefined) return secretFromFile(context, '--passphrase-file', path);
  return text === undefined ? undefined : secretFromValue('--passphrase', text);
}

function reportCreated(output: Output, kind: string, { packet, fingerprint }: NewSignature, now: number): void {
  // git looks for SIG_CREATED after a newline, so another line must come first.
  output.status('BEGIN_SIGNING', `H${packet?.hashId ?? 0}`);
  output.status(
    'SIG_CREATED',
    kind,
    packet?.algorithm ?? 0,
    packet?.hashId ?? 0,
    `0${packet?.type ?? 0}`,
    packet?.created ?? now,
    fingerprint,
  );
}

async function chooseSigner(lookup: Lookup, { options, client }: GpgArguments): Promise<[Signer, Format]> {
  const { context, settings } = lookup;
  const name = options.get('local-user') || options.get('default-key') || null;
  const isConfigured = (await settings.get('user.signingKey')) === name;
  const namedBy = isConfigured ? 'user.signingKey' : '-u, or by git for want of user.signingKey';
  const request = { name, namedBy, read: idsFirst(context), anySecretKey: true };
  // git asks for OpenPGP and X.509 in the same words, so only the setting tells them apart. For SSH it calls elsewhere.
  const format = client ? await configuredFormat(settings) : null;
  if (client !== 'git' || format === 'ssh')
    return (await import('./format.js')).signerForOtherTool(lookup, request, client === 'jj', format);
  const signer = await prepareSigner(lookup, { ...request, format });
  return [signer, format ?? naturalFormat(signer)];
}

export async function sign(caller: Context, args: GpgArguments, output: Output): Promise<number> {
  const { command, options, operands, given } = args;
  const path = operands[0] === undefined || operands[0] === '-' ? null : resolvePath(caller, operands[0]);
  const mayPrompt = caller.mayPrompt && !['error', 'cancel'].includes(options.get('pinentry-mode') ?? '');
  const context = {
    ...caller,
    mayPrompt,
    ownPrompt: options.get('pinentry-mode') === 'loopback',
    secret: givenSecret(caller, args, path === null),
  };
  const payload = path === null ? context.streams.read(STDIN) : streamFile(path);
  const writeFile = args.client ? null : (await import('./target.js')).openTarget(context, args, path);

  const lookup = { context, settings: quickSettings(context) };
  const [signer, format] = await chooseSigner(lookup, args);
  const namesHashes = given.some(([name]) => name.includes('digest'));
  const parameters = {
    format,
    namespace: 'git',
    hash: namesHashes ? (await import('./digests.js')).hashToSignWith(context, args, signer, format) : undefined,
    now: context.clock.now(),
    signal: context.signal,
    cache: context.resident?.cache,
    stamper: await chooseStamper(lookup, format),
  };
  const enclosed =
    command === 'detach-sign' ? null : await (await import('./enclose.js')).enclose(args, payload, signer, parameters);
  const signature = enclosed ?? (await signPayload(payload, signer, parameters));

  const data = enclosed?.message ?? (options.has('armor') ? signature.armored : signature.binary);
  if (writeFile) writeFile(data);
  else context.streams.write(STDOUT, data);
  // gpg's letters are the commands' own: detached, clear or standard.
  reportCreated(output, command.charAt(0).toUpperCase(), signature, context.clock.now());
  return 0;
}
