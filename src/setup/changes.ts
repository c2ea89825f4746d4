// Shows, makes and takes back setup's changes.

import { rmSync } from 'node:fs';
import { printable } from '../encoding/escape.js';
import { decodeText } from '../encoding/text.js';
import { type NewValues, otherGlobalFile, rewriteSettings } from '../git/settings-file.js';
import { type Place, type Scope, settingsIn } from '../git/write-settings.js';
import { type Context, STDOUT } from '../host/context.js';
import { isFile, readFileWithin, statIfThere } from '../host/files.js';
import { inform } from '../host/report.js';
import { showValue } from '../keys/name-secrets.js';
import { TRUST_FILE_LIMIT } from '../limits.js';
import { editTrustFile } from '../signers/files.js';
import { append } from '../trust/store/edit.js';
import { KEEPING, SET_BY_SETUP } from './keep-identities.js';
import { noteAgentChoice } from './launcher.js';
import {
  type Addition,
  addToRecord,
  type Changes,
  readRecord,
  removeRecord,
  type SettingChange,
  sameValues,
} from './record.js';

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

function describe({ dryRun }: Target, { name, before, after }: SettingChange): string {
  const [was, is] = [before, after].map((values) => values.map(showValue).join(', '));
  const verb = after.length === 0 ? 'unset' : 'set';
  return `${dryRun ? 'would ' : ''}${verb} ${name}${is ? ` to ${is}` : ''}${was && is ? ` (was ${was})` : ''}`;
}

/** Two settings do their work only if git reads them after certain others. */
function placeOf({ name, before, after }: SettingChange): Pick<NewValues, 'after' | 'moves'> {
  if (name === KEEPING) return { after: SET_BY_SETUP };
  return name === 'gpg.openpgp.program' ? { after: /^gpg\.program$/, moves: sameValues(before, after) } : {};
}

async function changeSettings(
  context: Context,
  { scope, directory }: Target,
  settings: readonly SettingChange[],
  yields: boolean,
): Promise<void> {
  const changes = settings.map((change) => ({ name: change.name, values: change.after, ...placeOf(change) }));
  if (changes.length > 0) await rewriteSettings(context, { scope, changes, yields, scratch: directory });
}

function without(content: string, { text }: Addition): string {
  return `\n${content}`.replace(`\n${text}\n`, '\n').slice(1);
}

function takeBack(addition: Addition): void {
  const { path, created } = addition;
  editTrustFile(path, (content) => without(content, addition));
  if (created && statIfThere(path)?.size === 0) rmSync(path);
}

/** All or none. The record is written first, so that a run that is killed can be undone too. */
async function makeChanges(context: Context, target: Target, changes: Changes, yields: boolean): Promise<void> {
  const earlier = readRecord(target.directory);
  const added: Addition[] = [];
  addToRecord(target.directory, changes);
  try {
    for (const addition of changes.additions) {
      editTrustFile(addition.path, (content) => append(content, addition.text));
      added.unshift(addition);
    }
    await changeSettings(context, target, changes.settings, yields);
  } catch (error) {
    for (const addition of added) takeBack(addition);
    removeRecord(target.directory);
    if (earlier) addToRecord(target.directory, earlier);
    throw error;
  }
}

/** Nothing is said before all is done, because the reader may have gone. */
export async function applyChanges(
  context: Context,
  target: Target,
  changes: Changes,
  yieldsToIncludes: boolean,
): Promise<void> {
  const { settings, additions } = changes;
  if (settings.length + additions.length === 0) return say(context, 'no setting needs to change');
  if (!target.dryRun) await makeChanges(context, target, changes, yieldsToIncludes);
  say(
    context,
    ...additions.map(({ path }) => `${target.dryRun ? 'would add' : 'added'} your key to ${path}`),
    ...settings.map((change) => describe(target, change)),
  );
}

/** A ~/.gitconfig may have been made since the set-up went into git's other global file. */
async function whereItWent(context: Context, scope: Scope, { settings }: Changes): Promise<Context> {
  const file = otherGlobalFile(context);
  const count = async (place: Place): Promise<number> => {
    const values = await settingsIn(context, place);
    return settings.filter(({ name, after }) => sameValues(values(name), after)).length;
  };
  const isInOther = scope === 'global' && isFile(file) && (await count({ file })) > (await count(scope));
  return isInOther ? { ...context, env: { ...context.env, GIT_CONFIG_GLOBAL: file } } : context;
}

/** What the user has changed since stays as it is. Keys and certificates always stay. */
export async function undoChanges(caller: Context, target: Target): Promise<void> {
  const { scope, directory, dryRun } = target;
  const record = readRecord(directory);
  if (!record) return say(caller, `there is no ${scope} set-up to undo`);
  const context = await whereItWent(caller, scope, record);
  const current = await settingsIn(context, scope);
  const settings: SettingChange[] = [];
  for (const { name, before, after } of record.settings) {
    if (sameValues(current(name), before)) continue;
    if (sameValues(current(name), after)) settings.push({ name, before: after, after: before });
    else inform(context, `warning: ${name} was changed after the set-up, and is left as it is`);
  }
  if (!dryRun) await changeSettings(context, target, settings, false);
  const lines = settings.map((change) => describe(target, change));
  for (const addition of record.additions.toReversed()) {
    const content = trustText(addition.path);
    if (without(content, addition) === content) continue;
    if (!dryRun) takeBack(addition);
    lines.push(`${dryRun ? 'would remove' : 'removed'} your key from ${addition.path}`);
  }
  if (!dryRun) {
    removeRecord(directory);
    noteAgentChoice(directory, true);
  }
  say(context, ...lines);
}
