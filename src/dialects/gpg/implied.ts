// gpg also verifies a detached signature under `--decrypt`, or with no command at all. That would bypass keysign's
// trust, so keysign looks at the input first and verifies such a signature itself.
//
// Only input that starts as a message goes to gpg. A detached signature could still follow that message or be encrypted
// inside it, so gpg is also kept from the data that it would check it against: FILE beside FILE.sig, and stdin.
import { firstPacket, PACKET } from '../../encoding/packets.js';
import { KeysignError } from '../../errors.js';
import { type Context, STDIN } from '../../host/context.js';
import { resolvePath } from '../../host/files/paths.js';
import { isFile, statIfThere, streamFile } from '../../host/files/reading.js';
import { concatenate } from '../../host/payload.js';
import { KIB } from '../../limits.js';
import { type GpgArguments, parseArguments, takesValue } from './arguments.js';
import type { Substitutes } from './hand-over.js';
import { startsMessage } from './message.js';
import { asksToDecrypt, asksToVerify, ENDS_IN_VALUED, isForGpg, namesSeveralFiles } from './scan.js';

type Chunks = AsyncIterable<Uint8Array>;

/** Enough to get past a note, the armor's headers, and the session keys for hundreds of recipients. */
const HEAD_SIZE = 256 * KIB;
const USE_VERIFY = 'give the signature, then the data: --verify SIGNATURE FILE';
const USE_GPG = 'for a detached signature, use --verify SIGNATURE FILE; for anything else, run gpg itself';

/** Options that take a value, and that gpg may be given along with `--decrypt`. */
const GPG_VALUED =
  /^--((secret-|primary-)?keyring|(status|logger|attribute|command)-(fd|file)|log-file|options|(hidden-)?recipient|encrypt-to|try-secret-key|override-session-key(-fd)?|(compress|cipher)-algo|max-output|trustdb-name|agent-program|debug(-level)?|verify-options)$/;

/**
 * Whether the input is a detached signature. A wrong no only gets it refused. Like gpg, this ignores the armor's label.
 */
function isDetached(head: Buffer): boolean {
  // A binary message may hold any text, armor too.
  const tag = firstPacket(head)?.tag;
  if (tag !== undefined && tag <= PACKET.padding) return tag === PACKET.signature;
  const armor = /^-----BEGIN PGP ([A-Z ]+)-----\s+(?:[\w-]+:[^\n]*\s+)*([\w+/]*)/m.exec(head.toString('latin1'));
  if (!armor || armor[1] === 'SIGNED MESSAGE') return false;
  return firstPacket(Buffer.from(armor[2] ?? '', 'base64'))?.tag === PACKET.signature;
}

function requireMessage(head: Buffer, name: string): void {
  if (head.length === 0 || startsMessage(head)) return;
  if (isDetached(head)) throw new KeysignError('usage', `${name} holds a detached signature`, USE_VERIFY);
  throw new KeysignError('usage', `${name} is not plainly an OpenPGP message, so it is not handed to gpg`, USE_GPG);
}

async function headOf(chunks: AsyncIterator<Uint8Array>): Promise<Buffer> {
  let head = Buffer.alloc(0);
  for (let next = await chunks.next(); !next.done; next = await chunks.next()) {
    head = Buffer.concat([head, next.value]);
    if (head.length >= HEAD_SIZE) break;
  }
  return head;
}

function headOfFile(path: string): Promise<Buffer> {
  const chunks = streamFile(path)[Symbol.asyncIterator]();
  return headOf(chunks).finally(() => chunks.return?.());
}

/** gpg does not expand `~` in the name of its input. */
function pathOf(context: Context, name: string): string {
  return resolvePath(context, name.replace(/^~/, './~'));
}

/** Whether the next word is this option's value. */
function wantsValue(word: string): boolean {
  return word.startsWith('--') ? takesValue(word) || GPG_VALUED.test(word) : ENDS_IN_VALUED.test(word);
}

/** The positions of the operands. The value of an option that keysign does not know is taken for one too. */
function operandIndexes(args: readonly string[]): number[] {
  const end = args.includes('--') ? args.indexOf('--') : args.length;
  return args.flatMap((word, index) =>
    index > end || !(/^-./.test(word) || wantsValue(args[index - 1] ?? '')) ? [index] : [],
  );
}

function asVerification(args: readonly string[]): GpgArguments {
  const others = args.flatMap((word) => {
    if (word === '-d' || (word.length > 4 && '--decrypt-files'.startsWith(word))) return [];
    return [/^-[a-zA-Z]+$/.test(word) ? word.replace('d', '') : word];
  });
  const verification = parseArguments(['--verify', ...others]);
  if (verification.operands.length === 1) return verification;
  throw new KeysignError('usage', 'a detached signature is among several files', USE_VERIFY);
}

/** Whether an option has gpg read a passphrase or its answers from stdin. */
function optionReadsStdin(args: readonly string[]): boolean {
  return /\0--(passphrase|command|override-session-key)-(fd[=\0]0|file[=\0](-|\/dev\/stdin|\/dev\/fd\/0))\0/.test(
    `\0${args.join('\0')}\0`,
  );
}

/** All of the input, once its start has shown that it is a message. */
async function checked(source: Chunks, name: string, afterPassphrase: boolean): Promise<Chunks> {
  const chunks = source[Symbol.asyncIterator]();
  const head = await headOf(chunks);
  requireMessage(afterPassphrase ? head.subarray(head.indexOf('\n') + 1) : head, name);
  return concatenate(head, { [Symbol.asyncIterator]: () => chunks });
}

/** The descriptor that a name stands for, if any. */
function descriptorOf(name: string): number | null {
  if (name === '-' || name === '/dev/stdin') return STDIN;
  const number = /^(?:-&|\/(?:dev|proc\/self)\/fd\/)(\d{1,3})$/.exec(name)?.[1];
  return number === undefined ? null : Number(number);
}

/** Whether gpg may open the file itself: it can be read twice, and gpg would take no file beside it for signed data. */
function standsAlone(path: string): boolean {
  const data = path.replace(/\.(sig|sign|asc)$/i, '');
  return isFile(path) && (data === path || !statIfThere(data));
}

async function checkInPlace(context: Context, name: string): Promise<void> {
  const path = pathOf(context, name);
  if (descriptorOf(name) === null && standsAlone(path)) return requireMessage(await headOfFile(path), name);
  const reason = isFile(path) ? 'gpg could take it for a signature of the file beside it' : 'it is not a regular file';
  throw new KeysignError('usage', `${name} is not handed to gpg with these options, as ${reason}`, USE_GPG);
}

/** Gives gpg an empty stdin when its messages are in files, unless an option or a terminal needs the real one. */
function withoutStdin({ args, streams }: Context): Substitutes {
  return optionReadsStdin(args) || streams.isTerminal(STDIN) ? {} : { input: concatenate() };
}

/** `--decrypt-files` takes the names from stdin if it is given none. */
async function severalFiles(context: Context, operands: readonly number[]): Promise<Substitutes> {
  const { args, streams } = context;
  if (operands.length > 0) {
    // For gpg, the options end at the first operand.
    for (const name of args.slice(operands[0])) await checkInPlace(context, name);
    return withoutStdin(context);
  }
  const list = await headOf(streams.read(STDIN)[Symbol.asyncIterator]());
  if (list.length >= HEAD_SIZE || optionReadsStdin(args))
    throw new KeysignError('usage', 'keysign cannot check the names on stdin', 'give the files as arguments');
  const names = list.toString().split('\n').filter(Boolean);
  for (const name of names) await checkInPlace(context, name);
  return { input: concatenate(Buffer.from(names.map((name) => `${name}\n`).join(''))) };
}

async function oneFile(context: Context, name: string): Promise<Substitutes> {
  const { args, streams } = context;
  const [path, descriptor, isStdinTaken] = [pathOf(context, name), descriptorOf(name), optionReadsStdin(args)];
  if (name === '-') return { input: await checked(streams.read(STDIN), 'stdin', isStdinTaken) };
  if (isStdinTaken || (descriptor === null && standsAlone(path))) {
    await checkInPlace(context, name);
    return withoutStdin(context);
  }
  const source = descriptor === null ? streamFile(path) : streams.read(descriptor);
  return { args: args.with(-1, '-'), input: await checked(source, name, false) };
}

export interface Examined extends Substitutes {
  /** The same call as `--verify`, if its input is a detached signature. */
  readonly verification?: GpgArguments;
}

/** Looks at the input of a call that keysign's own parser has refused, before that may go to gpg. */
export async function examineInput(context: Context): Promise<Examined> {
  const { args } = context;
  const isHandedOver = isForGpg(args);
  if (isHandedOver ? !asksToDecrypt(args) : asksToVerify(args)) return {};
  context.resident?.handBack();
  const operands = operandIndexes(args);
  // Skip names like /dev/fd/3: on some systems, reading one here would consume the start of the input.
  const files = operands.map((index) => args[index] ?? '').filter((name) => descriptorOf(name) === null);
  for (const path of files.map((name) => pathOf(context, name)))
    if (isFile(path) && isDetached(await headOfFile(path))) return { verification: asVerification(args) };
  if (!isHandedOver) return {};
  if (namesSeveralFiles(args)) return severalFiles(context, operands);
  return oneFile(context, (operands.includes(args.length - 1) && args.at(-1)) || '-');
}
