import { type Addressee, openAddressee } from '../../envelope/addressees.js';
import { decrypt } from '../../envelope/decrypt.js';
import type { EnvelopeForm } from '../../envelope/forms.js';
import { encrypt } from '../../envelope/write.js';
import { KeysignError } from '../../errors.js';
import { type Context, STDIN, STDOUT } from '../../host/context.js';
import { resolvePath } from '../../host/files/paths.js';
import { statIfThere, streamFile } from '../../host/files/reading.js';
import { secretFromDescriptor } from '../../host/prompt/secrets.js';
import { guardChosenPath } from '../../operations/signature-file.js';
import { keyArgument, lookupFor } from '../values.js';

interface EncryptFlags {
  readonly to: readonly string[];
  readonly form: EnvelopeForm;
  readonly output?: string;
}

interface DecryptFlags {
  readonly key?: string;
  readonly certificate?: string;
  readonly output?: string;
  readonly passphraseFd?: number;
}

/** The paths are null for stdin and stdout. */
interface Ends {
  readonly input: string | null;
  readonly output: string | null;
  readonly chunks: AsyncIterable<Uint8Array>;
}

function endsOf(context: Context, file: string | undefined, outputName: string | undefined): Ends {
  if (file === '' || outputName === '') throw new KeysignError('usage', 'the name of a file is empty');
  const pathOf = (name = '-'): string | null => (name === '-' ? null : resolvePath(context, name));
  const [input, output] = [pathOf(file), pathOf(outputName)];
  if (output !== null) guardChosenPath(output, input, 'the output', 'the input');
  return { input, output, chunks: input === null ? context.streams.read(STDIN) : streamFile(input) };
}

export async function encryptFile(context: Context, file: string | undefined, flags: EncryptFlags): Promise<void> {
  const { input, output, chunks } = endsOf(context, file, flags.output);
  const { form } = flags;
  if (flags.output === undefined && form === 'der' && context.streams.isTerminal(STDOUT))
    throw new KeysignError('usage', 'the envelope is binary, and stdout is a terminal', 'give --output, or --form pem');
  const lookup = lookupFor(context);
  const addressees: Addressee[] = [];
  for (const name of new Set(flags.to)) addressees.push(await openAddressee(lookup, name));
  const stats = input === null ? null : statIfThere(input);
  // The files in /proc claim to be empty.
  const size = (stats?.isFile() && stats.size) || null;
  await encrypt(context, { content: chunks, size, addressees, form, output });
}

export async function decryptFile(caller: Context, file: string | undefined, flags: DecryptFlags): Promise<void> {
  const { input, output, chunks } = endsOf(caller, file, flags.output);
  const { passphraseFd, certificate } = flags;
  const secret =
    passphraseFd === undefined ? caller.secret : secretFromDescriptor(caller, passphraseFd, input === null);
  await decrypt(lookupFor({ ...caller, secret }), {
    envelope: chunks,
    subject: (input && file) ?? 'stdin',
    key: { name: keyArgument(flags.key), certificate: certificate && resolvePath(caller, certificate) },
    output,
  });
}
