// What git hands to each hook: githooks(5).
import { KeysignError } from '../../errors.js';
import { isObjectId } from '../../git/objects.js';
import { type Context, STDIN } from '../../host/context.js';
import { collect } from '../../host/payload.js';
import { MIB } from '../../limits.js';
import type { PushCommand } from '../change.js';

/** git writes zeros for a ref that is not there. */
export function idOrNull(id: string): string | null {
  return /^0+$/.test(id) ? null : id;
}

function toCommand([from = '', to = '', ref = '', extra]: readonly (string | undefined)[]): PushCommand {
  if (isObjectId(from) && isObjectId(to) && ref.startsWith('refs/') && extra === undefined) return { from, to, ref };
  throw new KeysignError(
    'usage',
    'the hook was not given an old id, a new id and a ref',
    'git runs this command; to set that up, run: keysign hook install',
  );
}

const SHARE_THE_INPUT =
  'if a script runs other commands before keysign, have it keep its input in a file, and give that file to each of them';

async function inputLines(context: Context): Promise<string[][]> {
  const limit = { bytes: 256 * MIB, of: "a hook's input" };
  const lines = (await collect(context.streams.read(STDIN), limit, 'the list of updates')).toString().split('\n');
  // What is left of a ref's name may be that of a ref with other rules.
  if (lines.pop() !== '')
    throw new KeysignError('io', 'the list of updates ends in the middle of a line', SHARE_THE_INPUT);
  return lines.filter(Boolean).map((line) => line.split(' '));
}

/** git never runs this hook without an update, so an empty input means that something else has read it. */
export async function preReceiveCommands(context: Context): Promise<PushCommand[]> {
  const commands = (await inputLines(context)).map(toCommand);
  if (commands.length === 0) throw new KeysignError('io', 'the hook was given no updates', SHARE_THE_INPUT);
  return commands;
}

export function updateCommand([ref, from, to]: readonly string[]): PushCommand {
  return toCommand([from, to, ref]);
}

/** The local side may be any expression, blanks included, so the fields are counted from the end. */
export async function prePushCommands(context: Context): Promise<PushCommand[]> {
  return (await inputLines(context)).map((fields) => toCommand([fields.at(-1), fields.at(-3), fields.at(-2)]));
}
