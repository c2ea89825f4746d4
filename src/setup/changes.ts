// Shows, makes and takes back setup's changes.

import { rmSync } from 'node:fs';
import { printable } from '../encoding/escape.js';
import { decodeText } from '../encoding/text.js';
import { type Scope, settingsIn, writeSetting } from '../git/write-settings.js';
import { type Context, STDOUT } from '../host/context.js';
import { isFile, readFileWithin, statOrNull } from '../host/files.js';
import { inform } from '../host/report.js';
import { showValue } from '../keys/name-secrets.js';
import { TRUST_FILE_LIMIT } from '../limits.js';
import { editTrustFile } from '../operations/signers/files.js';
import { append } from '../trust/store/edit.js';
import { addToRecord, type Changes, readRecord, removeRecord, type SettingChange, sameValues } from './record.js';

export interface Target {
  readonly scope: Scope;
  readonly directory: string;
  readonly dryRun: boolean;
}

export function say({ streams }: Context, ...lines: string[]): void {
  streams.write(STDOUT, lines.map((line) => `${printable(line)}\n`).join(''));
}

export function trustText(path: string): string {
  return isFile(path) ? decodeText(readFileWithin(path, TRUST_FILE_LIMIT)) : '';
}

async function changeSetting(
  context: Context,
  { scope, dryRun }: Target,
  { name, before, after }: SettingChange,
): Promise<void> {
  if (!dryRun) await writeSetting(context, scope, name, { values: after });
  const [was, is] = [before, after].map((values) => values.map(showValue).join(', '));
  const verb = after.length === 0 ? 'unset' : 'set';
  say(context, `${dryRun ? 'would ' : ''}${verb} ${name}${is ? ` to ${is}` : ''}${was && is ? ` (was ${was})` : ''}`);
}

/** The record is written first, so that a run that is cut short can be undone too. */
export async function applyChanges(context: Context, target: Target, changes: Changes): Promise<void> {
  const { settings, additions } = changes;
  if (settings.length + additions.length === 0) return say(context, 'no setting needs to change');
  if (!target.dryRun) addToRecord(target.directory, changes);
  for (const { path, text } of additions) {
    if (!target.dryRun) editTrustFile(path, (content) => append(content, text));
    say(context, `${target.dryRun ? 'would add' : 'added'} your key to ${path}`);
  }
  for (const change of settings) await changeSetting(context, target, change);
}

/** What the user has changed since stays as it is. Keys and certificates always stay. */
export async function undoChanges(context: Context, target: Target): Promise<void> {
  const { scope, directory, dryRun } = target;
  const record = readRecord(directory);
  if (!record) return say(context, `there is no ${scope} set-up to undo`);
  const current = await settingsIn(context, scope);
  for (const { name, before, after } of record.settings) {
    if (sameValues(current(name), before)) continue;
    if (sameValues(current(name), after)) await changeSetting(context, target, { name, before: after, after: before });
    else inform(context, `warning: ${name} was changed after the set-up, and is left as it is`);
  }
  for (const { path, text, created } of record.additions.toReversed()) {
    const remove = (content: string): string => `\n${content}`.replace(`\n${text}\n`, '\n').slice(1);
    if (remove(trustText(path)) === trustText(path)) continue;
    if (!dryRun) editTrustFile(path, remove);
    if (!dryRun && created && statOrNull(path)?.size === 0) rmSync(path);
    say(context, `${dryRun ? 'would remove' : 'removed'} your key from ${path}`);
  }
  if (!dryRun) removeRecord(directory);
}
