// The file that a signature goes to. git takes its signatures from stdout, and so does not load this.
import type { Context } from '../../host/context.js';
import { resolvePath } from '../../host/files/paths.js';
import { guardChosenPath, guardDerivedPath, writeSignature } from '../../operations/signature-file.js';
import type { GpgArguments } from './arguments.js';

/** Checks that the file may be written, and returns the function that writes it. Null for stdout. */
export function openTarget(
  context: Context,
  { command, options }: GpgArguments,
  path: string | null,
): ((data: Uint8Array | string) => void) | null {
  const chosen = options.get('output');
  const isClear = command === 'clear-sign';
  const extension = isClear || options.has('armor') ? '.asc' : command === 'sign' ? '.gpg' : '.sig';
  const derived = path && resolvePath(context, path + extension);
  const target = chosen === undefined ? derived : chosen === '-' ? null : resolvePath(context, chosen);
  if (target && chosen) guardChosenPath(target, path);
  else if (target) guardDerivedPath(target, isClear);
  return target ? (data) => writeSignature(context, target, data) : null;
}
