// Where passphrases and PINs come from, in the documented order.
import { firstLine } from '../../encoding/text.js';
import { KeysignError } from '../../errors.js';
import { overLimit, SECRET_LIMIT } from '../../limits.js';
import { type Context, type GivenSecret, STDIN } from '../context.js';
import { resolvePath } from '../files/paths.js';
import { readFileWithin } from '../files/reading.js';
import { Recorder } from '../payload.js';
import { choosePrompt, WAYS_TO_GIVE_A_SECRET } from './prompt.js';

export interface SecretRequest {
  readonly kind: 'passphrase' | 'PIN' | 'password';
  /** What it opens: a path, a token. */
  readonly subject: string;
  /** Added to the question: "try again". */
  readonly remark?: string | undefined;
  /** Replaces the usual list of ways to give it. */
  readonly hint?: string;
  /** A way to do without the secret. */
  readonly alternative?: string | undefined;
  /** Identifies exactly what the secret opens. The agent may remember the secret only if this is set. */
  readonly key?: Uint8Array | string;
  /** Set when few tries are left: a remembered secret is then not used. */
  readonly fresh?: boolean;
}

export interface Secret {
  readonly value: Buffer;
  /** Where it came from, or null when a person has just typed it. */
  readonly origin: string | null;
  /** Call it with whether the secret worked, so that the agent keeps or forgets it. */
  settle?(worked: boolean): Promise<void>;
}

const REMEMBERED = "keysign's agent";

export function secretFromValue(origin: string, value: Buffer | string): GivenSecret {
  return { origin, read: async () => Buffer.from(value) };
}

export function secretFromFile(context: Context, origin: string, path: string): GivenSecret {
  // The path stays out of errors: people put the passphrase itself there by mistake.
  const read = async (): Promise<Buffer> =>
    firstLine(readFileWithin(resolvePath(context, path), SECRET_LIMIT, `the file that ${origin} names`));
  return { origin, read };
}

/** The first line of a descriptor. It does not wait for the writer to close it. */
export function secretFromDescriptor(context: Context, fd: number, payloadOnStdin: boolean): GivenSecret {
  context.resident?.handBack();
  if (fd === STDIN && payloadOnStdin) {
    throw new KeysignError(
      'usage',
      'stdin holds the data, so it cannot hold the passphrase too',
      'use another descriptor: --passphrase-fd 3 3<FILE',
    );
  }
  async function readLine(): Promise<Buffer> {
    const recorder = new Recorder(SECRET_LIMIT.bytes);
    for await (const chunk of context.streams.read(fd)) {
      recorder.update(chunk);
      if (recorder.overflowed) throw overLimit('the line on --passphrase-fd', SECRET_LIMIT);
      if (chunk.includes(0x0a)) break;
    }
    return firstLine(recorder.bytes());
  }
  let line: Promise<Buffer> | undefined;
  return { origin: '--passphrase-fd', read: () => (line ??= readLine()) };
}

/** The secret that needs no prompt, if there is one. CI systems turn a missing secret into an empty variable. */
export function givenSecret(context: Context): GivenSecret | null {
  const { KEYSIGN_PASSPHRASE: text, KEYSIGN_PASSPHRASE_FILE: path } = context.env;
  if (context.secret) return context.secret;
  if (text) return secretFromValue('KEYSIGN_PASSPHRASE', text);
  return path ? secretFromFile(context, 'KEYSIGN_PASSPHRASE_FILE', path) : null;
}

export async function promptForSecret(
  context: Context,
  { kind, subject, remark, hint, alternative }: SecretRequest,
): Promise<Secret> {
  context.resident?.handBack();
  const prompt = choosePrompt(context);
  if (!prompt) {
    throw new KeysignError(
      'no-passphrase',
      `${subject} needs a ${kind}, and there is no way to ask for it`,
      hint ?? WAYS_TO_GIVE_A_SECRET,
      ...(alternative ? [alternative] : []),
    );
  }
  // VS Code hides the answer only when the question's second word is "passphrase".
  const what = kind === 'passphrase' ? kind : `passphrase (${kind})`;
  const value = await prompt(`Enter ${what} for ${subject}${remark ? ` (${remark})` : ''}`);
  context.signal?.throwIfAborted();
  if (!value) throw new KeysignError('cancelled', `no ${kind} was entered for ${subject}`);
  return { value, origin: null };
}

export async function obtainSecret(context: Context, request: SecretRequest): Promise<Secret> {
  const given = givenSecret(context);
  if (given) return { value: await given.read(request.subject), origin: given.origin };
  const memory = request.key === undefined ? null : await context.remembered?.(context, request.key);
  const recalled = request.fresh ? null : await memory?.recall(request.kind !== 'passphrase');
  const { value, origin } = recalled
    ? { value: recalled, origin: REMEMBERED }
    : await promptForSecret(context, request);
  const settle = async (worked: boolean): Promise<void> =>
    !worked ? memory?.drop() : recalled ? memory?.giveBack() : memory?.keep(value);
  return { value, origin, settle };
}

/** The passphrase for a key that is about to be made: the given one, or one typed twice on a terminal. Empty is none. */
export async function newSecret(context: Context, request: SecretRequest): Promise<Buffer> {
  const given = givenSecret(context);
  if (given) return given.read(request.subject);
  if (!context.mayPrompt || !context.terminal()) return Buffer.alloc(0);
  const { value } = await promptForSecret(context, { ...request, remark: 'a new one; empty for none' });
  if (
    value.length === 0 ||
    value.equals((await promptForSecret(context, { ...request, remark: 'the same again' })).value)
  )
    return value;
  throw new KeysignError('wrong-passphrase', 'the two answers differ, so no key was made');
}

export function wrongSecret(
  { kind, subject }: SecretRequest,
  { origin, value }: Secret,
  ...hints: string[]
): KeysignError {
  const oddity = value.length === 0 ? 'it is empty; ' : value.at(-1) === 0x20 ? 'it ends in a blank; ' : '';
  const remedy =
    origin === REMEMBERED
      ? 'it is forgotten now; try again to be asked'
      : `${oddity}correct ${origin}, or leave it out to be asked`;
  const advice = origin ? [remedy] : [];
  return new KeysignError(
    'wrong-passphrase',
    `wrong ${kind} for ${subject}${origin ? `, given by ${origin}` : ''}`,
    ...advice,
    ...hints,
  );
}
