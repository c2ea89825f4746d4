import { HASHES, type HashName } from '../../crypto/algorithms.js';
import { KeysignError } from '../../errors.js';
import type { NewSignature } from '../../formats/signature.js';
import { quickSettings } from '../../git/plain-settings.js';
import { type Context, type GivenSecret, STDIN, STDOUT } from '../../host/context.js';
import { resolvePath } from '../../host/files/paths.js';
import { streamFile } from '../../host/files/reading.js';
import { secretFromDescriptor, secretFromFile, secretFromValue } from '../../host/prompt/secrets.js';
import { idsFirst } from '../../keys/name.js';
import { naturalFormat, signPayload, signText } from '../../operations/sign.js';
import { guardChosenPath, guardDerivedPath, writeSignature } from '../../operations/signature-file.js';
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

function digestOption({ options }: GpgArguments): HashName | undefined {
  const name = options.get('digest-algo')?.toLowerCase().replace('-', '');
  if (name === undefined || name === 'sha256' || name === 'sha384' || name === 'sha512') return name;
  throw new KeysignError(
    'usage',
    `keysign does not sign with ${name in HASHES ? name : 'that hash'}`,
    'give --digest-algo as SHA256, SHA384 or SHA512',
  );
}

function reportCreated(output: Output, { packet, fingerprint }: NewSignature, now: number): void {
  // Only the signature under a clear-signed text has a type other than 0.
  // git looks for SIG_CREATED after a newline, so another line must come first.
  output.status('BEGIN_SIGNING', `H${packet?.hashId ?? 0}`);
  output.status(
    'SIG_CREATED',
    packet?.type ? 'C' : 'D',
    packet?.algorithm ?? 0,
    packet?.hashId ?? 0,
    packet?.type ? '01' : '00',
    packet?.created ?? now,
    fingerprint,
  );
}

export async function sign(caller: Context, args: GpgArguments, output: Output): Promise<number> {
  const { options, operands } = args;
  const isClear = args.command === 'clear-sign';
  if (operands.length > 1) throw new KeysignError('usage', 'keysign signs one file at a time');
  const path = operands[0] === undefined || operands[0] === '-' ? null : resolvePath(caller, operands[0]);
  const mayPrompt = caller.mayPrompt && !['error', 'cancel'].includes(options.get('pinentry-mode') ?? '');
  const context = {
    ...caller,
    mayPrompt,
    ownPrompt: options.get('pinentry-mode') === 'loopback',
    secret: givenSecret(caller, args, path === null),
  };
  const payload = path === null ? context.streams.read(STDIN) : streamFile(path);
  const hash = digestOption(args);

  const chosen = options.get('output');
  const derived = path && resolvePath(context, `${path}${isClear || options.has('armor') ? '.asc' : '.sig'}`);
  const target = chosen === undefined ? derived : chosen === '-' ? null : resolvePath(context, chosen);
  if (target && chosen) guardChosenPath(target, path);
  else if (target) guardDerivedPath(target, isClear);

  // OpenPGP and X.509 are asked for with the same arguments: only the setting tells them apart.
  const settings = quickSettings(context);
  const format = isClear ? 'openpgp' : await configuredFormat(settings);
  const name = options.get('local-user') || options.get('default-key') || null;
  const signer = await prepareSigner(
    { context, settings },
    {
      name,
      namedBy:
        (await settings.get('user.signingKey')) === name
          ? 'user.signingKey'
          : '-u, or by git for want of user.signingKey',
      format,
      read: idsFirst(context),
      anySecretKey: true,
    },
  );
  const signOptions = {
    format,
    namespace: 'git',
    hash,
    now: context.clock.now(),
    signal: context.signal,
    cache: context.resident?.cache,
    stamper: await chooseStamper({ context, settings }, format ?? naturalFormat(signer)),
  };
  const clearSigned = isClear ? await signText(payload, signer, signOptions) : null;
  const signature = clearSigned ?? (await signPayload(payload, signer, signOptions));

  const data = clearSigned?.message ?? (options.has('armor') ? signature.armored : signature.binary);
  if (target) writeSignature(context, target, data);
  else context.streams.write(STDOUT, data);
  reportCreated(output, signature, context.clock.now());
  return 0;
}
