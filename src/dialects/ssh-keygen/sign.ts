import { printable } from '../../encoding/escape.js';
import { KeysignError } from '../../errors.js';
import { parsePayloadHash } from '../../formats/ssh/sshsig.js';
import { Settings } from '../../git/settings.js';
import { type Context, STDERR, STDIN, STDOUT } from '../../host/context.js';
import { resolvePath } from '../../host/files/paths.js';
import { streamFile } from '../../host/files/reading.js';
import type { Payload } from '../../host/payload.js';
import { resolveKey } from '../../keys/resolve.js';
import { signPayload } from '../../operations/sign.js';
import { guardDerivedPath, writeSignature } from '../../operations/signature-file.js';
import { namedSettings, required, type SshKeygenArguments } from './arguments.js';

export async function sign(context: Context, args: SshKeygenArguments): Promise<number> {
  const { options, operands } = args;
  const [namespace, name] = [required(args, 'n'), required(args, 'f')];
  const hash = parsePayloadHash(namedSettings(args, ['hashalg']).get('hashalg') ?? 'sha512');
  if (operands.length > 1 && operands.includes('-'))
    throw new KeysignError('io', 'Cannot sign mix of paths and standard input');
  const files = operands
    .filter((operand) => operand !== '-')
    .map((given) => {
      const path = resolvePath(context, given);
      guardDerivedPath(resolvePath(context, `${path}.sig`));
      return { given, path, payload: streamFile(path) };
    });

  const lookup = { context, settings: Settings.forSigning(context) };
  const signer = await resolveKey(lookup, {
    name,
    namedBy: 'user.signingKey or -f',
    format: 'ssh',
    publicOnly: options.has('U'),
  });
  const say = (text: string): void => {
    if (!options.has('q')) context.streams.write(STDERR, `${printable(text)}\n`);
  };
  const signatureOf = async (payload: Payload): Promise<string> =>
    (
      await signPayload(payload, signer, {
        format: 'ssh',
        namespace,
        hash,
        now: context.clock.now(),
        signal: context.signal,
      })
    ).armored;

  if (files.length === 0) {
    say('Signing data on standard input');
    context.streams.write(STDOUT, await signatureOf(context.streams.read(STDIN)));
  }
  for (const { given, path, payload } of files) {
    say(`Signing file ${given}`);
    writeSignature(context, `${path}.sig`, await signatureOf(payload));
    say(`Write signature to ${given}.sig`);
  }
  return 0;
}
