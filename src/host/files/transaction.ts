// Changes several files as one: the way in which setup, signers, hook install and key generate write.
import {
  closeSync,
  fsyncSync,
  mkdirSync,
  mkdtempSync,
  openSync,
  renameSync,
  rmdirSync,
  rmSync,
  type Stats,
} from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { asBuffer } from '../../encoding/bytes.js';
import { KeysignError, systemCode, systemReason } from '../../errors.js';
import { TRUST_FILE_LIMIT } from '../../limits.js';
import type { Context } from '../context.js';
import { inform } from '../report.js';
import { followPath } from './links.js';
import { takeLock } from './lock.js';
import { readFileWithin, statIfThere } from './reading.js';
import { cannotWrite, publishNewFile, refuseExisting, writeNewFile } from './writing.js';

/** Null stands for no file. */
export type FileContent = Buffer | string | null;

export interface FileEdit {
  /** An absolute path. A link is followed, and stays, unless the file is removed: then the link is what goes. */
  readonly path: string;
  /** It is called once, under the locks. To leave the file alone, return what it holds. */
  change(content: Buffer | null): FileContent | Promise<FileContent>;
  /** Without it, a file keeps its mode and its owner, so that a server can still read what an admin has edited. */
  readonly mode?: number | undefined;
  /** For the directories that have to be made above it. */
  readonly directoryMode?: number;
  /** One of git's files, whose lock must have the name that git gives it. */
  readonly belongsToGit?: boolean;
}

/** A file that must not exist yet. */
export function newFile(path: string, content: string, mode: number): FileEdit {
  function change(): string {
    refuseExisting(path);
    return content;
  }
  return { path, change, mode, directoryMode: 0o700 };
}

/** All the edits of one file. */
interface EditedFile {
  /** Where the links lead. */
  readonly target: string;
  readonly edits: [FileEdit, ...FileEdit[]];
}

/** A file whose new content differs from the old, and is about to be put in place. */
interface StagedFile {
  readonly path: string;
  readonly target: string;
  readonly before: Buffer | null;
  readonly after: Buffer | null;
  readonly stats: Stats | null;
  readonly mode: number | undefined;
}

/**
 * The lock or a temporary file for `target`. They are hidden, so that a directory of trust files does not include them.
 */
function beside(target: string, suffix: 'lock' | 'keysign-new' | 'keysign-old'): string {
  return join(dirname(target), `.${basename(target)}.${suffix}`);
}

function byFile(edits: readonly FileEdit[]): EditedFile[] {
  const files = new Map<string, EditedFile>();
  for (const edit of edits) {
    const target = followPath(edit.path).end;
    if (statIfThere(target)?.isFile() === false)
      throw new KeysignError('io', `cannot write ${edit.path}: it is not a regular file`);
    if (!files.get(target)?.edits.push(edit)) files.set(target, { target, edits: [edit] });
  }
  return [...files.values()];
}

function writing<T>(path: string, action: () => T): T {
  try {
    return action();
  } catch (error) {
    throw error instanceof KeysignError ? error : cannotWrite(path, error);
  }
}

/** A failure here must not hide whether the change was made. */
function clearAway(context: Context, path: string, recursive = false): void {
  try {
    rmSync(path, { force: true, recursive });
  } catch (error) {
    inform(context, `warning: ${path} is left over, and should be removed: ${systemReason(error)}`);
  }
}

/** The locks of one attempt, and the directories that were made for them. */
class FileLocks {
  readonly #context: Context;
  readonly #held = new Map<string, string>();
  readonly #unwritable = new Map<string, KeysignError>();
  readonly #madeDirectories: string[] = [];

  constructor(context: Context) {
    this.#context = context;
  }

  #makeDirectory(path: string, mode: number | undefined): void {
    if (dirname(path) === path || statIfThere(path)) return;
    this.#makeDirectory(dirname(path), mode);
    if (mkdirSync(path, { recursive: true, mode: mode ?? 0o777 })) this.#madeDirectories.unshift(path);
  }

  async take({ target, edits: [edit] }: EditedFile, interrupted: AbortSignal): Promise<void> {
    const lock = edit.belongsToGit ? `${target}.lock` : beside(target, 'lock');
    for (let tries = 1; !this.covers(target); tries++) {
      try {
        this.#makeDirectory(dirname(target), edit.directoryMode);
        await takeLock(lock, edit.path, this.#context.platform, interrupted);
        this.#held.set(target, lock);
      } catch (error) {
        if (error instanceof KeysignError) throw error;
        const code = systemCode(error) ?? '';
        // Not an error yet: a file that turns out to need no change need not be writable.
        if (['EACCES', 'EPERM', 'EROFS'].includes(code)) this.#unwritable.set(target, cannotWrite(edit.path, error));
        // The last holder takes away a directory that it has made and left empty, so that may have to be made again.
        else if (code !== 'ENOENT' || tries === 100) throw cannotWrite(edit.path, error);
      }
    }
  }

  covers(target: string): boolean {
    return this.#held.has(target) || this.#unwritable.has(target);
  }

  requireHeld(target: string): void {
    if (!this.#held.has(target)) throw this.#unwritable.get(target);
  }

  /** It also clears away what a holder that was killed has staged. */
  release(): void {
    for (const [target, lock] of this.#held)
      for (const path of [beside(target, 'keysign-new'), beside(target, 'keysign-old'), lock])
        clearAway(this.#context, path);
    for (const directory of this.#madeDirectories) {
      try {
        rmdirSync(directory);
      } catch {
        // It has files in it, which is the usual case.
      }
    }
  }
}

/** Null if the edits change nothing. */
async function applyEdits({ target, edits }: EditedFile): Promise<StagedFile | null> {
  const [{ path, mode }] = edits;
  const stats = statIfThere(target);
  const before = stats && readFileWithin(target, TRUST_FILE_LIMIT, path);
  let after = before;
  for (const edit of edits) {
    const content = await edit.change(after);
    after = content === null ? null : asBuffer(content);
  }
  // A script with the right text must still get back its permission to run.
  const lacksMode = stats && mode !== undefined && (mode & ~stats.mode & 0o700) !== 0;
  const isSame = before && after ? before.equals(after) && !lacksMode : before === after;
  return isSame ? null : { path, target, before, after, stats, mode };
}

/** The old content is written out too, so that taking the change back needs no room on the disk. */
function stage({ target, before, after, stats, mode }: StagedFile, mayBeTakenBack: boolean): void {
  function write(path: string, content: Buffer, access: number | Stats): void {
    rmSync(path, { force: true });
    writeNewFile(path, content, access);
  }
  if (after) write(beside(target, 'keysign-new'), after, mode ?? stats ?? 0o666);
  if (before && stats && mayBeTakenBack) write(beside(target, 'keysign-old'), before, stats);
}

/** So that a power cut keeps the renames in their order. Windows and some file systems cannot do it. */
function flushDirectory(path: string): void {
  try {
    const fd = openSync(path, 'r');
    try {
      fsyncSync(fd);
    } finally {
      closeSync(fd);
    }
  } catch {}
}

function putInPlace({ path, target, before, after }: StagedFile): void {
  if (!after) rmSync(path);
  else if (before) renameSync(beside(target, 'keysign-new'), target);
  else publishNewFile(beside(target, 'keysign-new'), target);
  flushDirectory(dirname(target));
}

function takeBack({ target, before }: StagedFile): void {
  if (before) renameSync(beside(target, 'keysign-old'), target);
  else rmSync(target);
  flushDirectory(dirname(target));
}

function commit(context: Context, files: readonly StagedFile[]): void {
  const done: StagedFile[] = [];
  try {
    for (const file of files) {
      writing(file.path, () => putInPlace(file));
      done.push(file);
    }
  } catch (error) {
    try {
      for (const file of done.toReversed()) {
        takeBack(file);
        done.pop();
      }
    } catch {
      // It stops at the first failure, since a later change may rest on an earlier one.
      for (const { path } of done) inform(context, `warning: the change to ${path} could not be taken back`);
    }
    throw error;
  }
}

/**
 * Lets pending signals be delivered. Node handles them when its event loop polls, which it surely has after two turns.
 */
async function hearSignals(): Promise<void> {
  await nextTurn();
  await nextTurn();
}

/**
 * `context.shield`, for work that may be wholly synchronous: a signal that arrives meanwhile must still be acted on.
 */
function shielded<T>(context: Context, work: (interrupted: AbortSignal) => Promise<T>): Promise<T> {
  return context.shield((interrupted) => work(interrupted).finally(hearSignals));
}

/** Runs `work` with a private directory in `parent`, which is removed afterwards, even after Ctrl-C. */
export function withScratchDirectory<T>(
  context: Context,
  parent: string,
  work: (directory: string) => Promise<T>,
): Promise<T> {
  return shielded(context, async () => {
    const directory = writing(parent, () => mkdtempSync(join(parent, '.scratch-')));
    return work(directory).finally(() => clearAway(context, directory, true));
  });
}

/**
 * Makes all of the edits or none, while other keysigns, and git for its own files, are kept out.
 *
 * `plan` is called once to learn which files to lock, and again under their locks, and only that answer counts. So it
 * may decide by what it reads, and must have no effect itself. Nothing is replaced until every new content is on the
 * disk. The files are then replaced in the order of the edits. A process that is killed stops anywhere in that order, so
 * each edit must be harmless without those that follow it.
 */
export async function changeFiles(
  context: Context,
  plan: () => readonly FileEdit[] | Promise<readonly FileEdit[]>,
): Promise<void> {
  const toLock = new Map<string, EditedFile>();
  let files = byFile(await plan());

  /** False if the plan has come to name a file that is not locked. */
  async function attempt(locks: FileLocks, interrupted: AbortSignal): Promise<boolean> {
    for (const file of files) toLock.set(file.target, file);
    // In one order, so that two commands cannot each wait for the other.
    for (const file of [...toLock.values()].sort((a, b) => (a.target < b.target ? -1 : 1)))
      await locks.take(file, interrupted);
    files = byFile(await plan());
    if (!files.every(({ target }) => locks.covers(target))) return false;

    const changed: StagedFile[] = [];
    for (const file of files) {
      const staged = await applyEdits(file);
      if (staged) changed.push(staged);
    }
    for (const file of changed) {
      locks.requireHeld(file.target);
      writing(file.path, () => stage(file, file !== changed.at(-1)));
    }
    await hearSignals();
    interrupted.throwIfAborted();
    commit(context, changed);
    return true;
  }

  await shielded(context, async (interrupted) => {
    for (let isDone = files.length === 0; !isDone; ) {
      const locks = new FileLocks(context);
      isDone = await attempt(locks, interrupted).finally(() => locks.release());
    }
  });
}
