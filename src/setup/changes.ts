// Shows, makes and takes back setup's changes.

import { printable } from '../encoding/escape.js';
import { decodeText } from '../encoding/text.js';
import { type NewValues, otherGlobalFile, rewrittenSettings } from '../git/settings-file.js';
import { type SettingsScope, type SettingsTarget, settingsIn } from '../git/write-settings.js';
import { type Context, STDOUT } from '../host/context.js';
import { entryAt } from '../host/files/links.js';
import { isFile, readFileWithin, statIfThere } from '../host/files/reading.js';
import { changeFiles, type FileEdit } from '../host/files/transaction.js';
import { inform } from '../host/report.js';
import { showValue } from '../keys/name-secrets.js';
import { TRUST_FILE_LIMIT } from '../limits.js';
import { trustFileEdits } from '../signers/files.js';
import { append } from '../trust/store/edit.js';
import { IDENTITY_INCLUDE, SET_BY_SETUP } from './keep-identities.js';
import { agentChoiceEdit } from './launcher.js';
import {
  type Addition,
  type Changes,
  readRecord,
  recordEdit,
  recordText,
  type SettingChange,
  sameValues,
} from './record.js';

export interface SetupTarget {
  readonly scope: SettingsScope;
  readonly directory: string;
  readonly dryRun: boolean;
}

export function say({ streams }: Context, ...lines: string[]): void {
  streams.write(STDOUT, lines.map((line) => `${printable(line)}\n`).join(''));
}

export function trustText(path: string): string {
  return isFile(path) ? decodeText(readFileWithin(path, TRUST_FILE_LIMIT)) : '';
}

function describe({ dryRun }: SetupTarget, { name, before, after }: SettingChange): string {
  const [was, is] = [before, after].map((values) => values.map(showValue).join(', '));
  const verb = after.length === 0 ? 'unset' : 'set';
  return `${dryRun ? 'would ' : ''}${verb} ${name}${is ? ` to ${is}` : ''}${was && is ? ` (was ${was})` : ''}`;
}

/** Where a setting goes in the file. Two settings take effect only if git reads them after certain others. */
function placeOf({ name, before, after }: SettingChange): Pick<NewValues, 'after' | 'moves'> {
  if (name === IDENTITY_INCLUDE) return { after: SET_BY_SETUP };
  return name === 'gpg.openpgp.program' ? { after: /^gpg\.program$/, moves: sameValues(before, after) } : {};
}

async function settingsEdits(
  context: Context,
  { scope, directory }: SetupTarget,
  settings: readonly SettingChange[],
  beforeIncludes: boolean,
): Promise<FileEdit[]> {
  const changes = settings.map((change) => ({ name: change.name, values: change.after, ...placeOf(change) }));
  const edit = await rewrittenSettings(context, { scope, changes, beforeIncludes, scratch: directory });
  if (changes.length > 0) return [edit];
  // The file is locked even if nothing changes. That clears a lock that a killed run has left, which would block git.
  return statIfThere(edit.path)?.isFile() ? [{ ...edit, change: (content) => content }] : [];
}

/** Carries out a plan, unless this is a dry run, and returns it. The plan is made again once its files are locked. */
async function carryOut<T extends { readonly edits: readonly FileEdit[] }>(
  context: Context,
  { dryRun }: SetupTarget,
  makePlan: () => Promise<T>,
): Promise<T> {
  if (dryRun) return makePlan();
  let plan!: T;
  await changeFiles(context, async () => {
    plan = await makePlan();
    return plan.edits;
  });
  return plan;
}

export interface SetupPlan extends Changes {
  /** keysign's own files, which the settings name. */
  readonly files: readonly FileEdit[];
  /** New settings go ahead of the conditional includes. */
  readonly beforeIncludes: boolean;
}

/**
 * Applies all the changes or none. Output comes only afterwards, because writing to a closed pipe would interrupt them.
 */
export async function applyChanges<T extends SetupPlan>(
  context: Context,
  target: SetupTarget,
  makePlan: () => Promise<T>,
): Promise<T> {
  const { directory, dryRun } = target;
  const isEmpty = ({ settings, additions }: Changes): boolean => settings.length + additions.length === 0;
  const done = await carryOut(context, target, async () => {
    const plan = await makePlan();
    const additions = plan.additions.map(({ path, text }) => ({ path, change: (old: string) => append(old, text) }));
    // The record comes first, so that a run that is killed can be undone too, and the settings after what they name.
    const edits = [
      recordEdit(directory, (content) => (isEmpty(plan) ? content : recordText(readRecord(directory), plan))),
      ...plan.files,
      ...trustFileEdits(context, additions),
      ...(await settingsEdits(context, target, plan.settings, plan.beforeIncludes)),
    ];
    return { ...plan, edits };
  });
  say(
    context,
    ...(isEmpty(done) ? ['no setting needs to change'] : []),
    ...done.additions.map(({ path }) => `${dryRun ? 'would add' : 'added'} your key to ${path}`),
    ...done.settings.map((change) => describe(target, change)),
  );
  return done;
}

/**
 * A context for the file that the set-up was written to. That may be the XDG file, if ~/.gitconfig was created since.
 */
async function whereItWent(context: Context, scope: SettingsScope, { settings }: Changes): Promise<Context> {
  const file = otherGlobalFile(context);
  const count = async (place: SettingsTarget): Promise<number> => {
    const values = await settingsIn(context, place);
    return settings.filter(({ name, after }) => sameValues(values(name), after)).length;
  };
  const isInOther = scope === 'global' && isFile(file) && (await count({ file })) > (await count(scope));
  return isInOther ? { ...context, env: { ...context.env, GIT_CONFIG_GLOBAL: file } } : context;
}

function without(content: string, { text }: Addition): string {
  return `\n${content}`.replace(`\n${text}\n`, '\n').slice(1);
}

/** Takes the additions out of their files. A file that setup has made goes once it is empty. */
function removalEdits(context: Context, additions: readonly Addition[]): FileEdit[] {
  const removals = additions.map((one) => ({ path: one.path, change: (text: string) => without(text, one) }));
  const made = additions.filter(({ path, created }) => created && !entryAt(path)?.isSymbolicLink());
  return [
    ...trustFileEdits(context, removals),
    ...made.map(({ path }) => ({ path, change: (content: Buffer | null) => (content?.length ? content : null) })),
  ];
}

interface UndoPlan {
  readonly edits: readonly FileEdit[];
  readonly lines: readonly string[];
  readonly warnings: readonly string[];
}

async function planUndo(caller: Context, target: SetupTarget): Promise<UndoPlan> {
  const { scope, directory, dryRun } = target;
  const record = readRecord(directory);
  if (!record)
    return {
      edits: await settingsEdits(caller, target, [], false),
      lines: [`there is no ${scope} set-up to undo`],
      warnings: [],
    };
  const context = await whereItWent(caller, scope, record);
  const current = await settingsIn(context, scope);
  const settings: SettingChange[] = [];
  const warnings: string[] = [];
  for (const { name, before, after } of record.settings) {
    if (sameValues(current(name), before)) continue;
    if (sameValues(current(name), after)) settings.push({ name, before: after, after: before });
    else warnings.push(`${name} was changed after the set-up, and is left as it is`);
  }
  // A set-up that was killed and run again has recorded its addition twice.
  const distinct = new Map(record.additions.map((addition) => [`${addition.path}\0${addition.text}`, addition]));
  const additions = [...distinct.values()].toReversed().filter((addition) => {
    const content = trustText(addition.path);
    return without(content, addition) !== content;
  });
  return {
    // The settings go before what they name, and the record last, so that a run that is killed can be run again.
    edits: [
      ...(await settingsEdits(context, target, settings, false)),
      ...removalEdits(context, additions),
      agentChoiceEdit(directory, true),
      recordEdit(directory, () => null),
    ],
    lines: [
      ...settings.map((change) => describe(target, change)),
      ...additions.map(({ path }) => `${dryRun ? 'would remove' : 'removed'} your key from ${path}`),
    ],
    warnings,
  };
}

/** `setup --undo`. It leaves alone what the user has changed since, and never removes keys or certificates. */
export async function undoChanges(context: Context, target: SetupTarget): Promise<void> {
  const { lines, warnings } = await carryOut(context, target, () => planUndo(context, target));
  for (const warning of warnings) inform(context, `warning: ${warning}`);
  say(context, ...lines);
}
