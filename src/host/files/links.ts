// Where a path leads, for a file that need not exist yet.
import { lstatSync, readlinkSync, type Stats } from 'node:fs';
import { basename, dirname, isAbsolute, join, sep } from 'node:path';
import { KeysignError, systemCode } from '../../errors.js';
import { cannotRead, NOT_UTF8, statIfThere } from './reading.js';

/** Far more than any real path takes. Links that lead in a circle reach it. */
const MAX_STEPS = 1024;

/** What is at a path, without following a link that stands there. Null if nothing is. */
export function entryAt(path: string): Stats | null {
  try {
    return lstatSync(path, { throwIfNoEntry: false }) ?? null;
  } catch (error) {
    if (systemCode(error) === 'ENOTDIR') return null;
    throw cannotRead(path, error);
  }
}

function linkTarget(link: string): string {
  try {
    const target = readlinkSync(link);
    return isAbsolute(target) ? target : dirname(link) + sep + target;
  } catch (error) {
    throw cannotRead(link, error);
  }
}

function leadsToOddName(link: string): KeysignError {
  return new KeysignError('io', `${link} leads to a name that is not UTF-8`, 'rename it, or give another path');
}

/**
 * Follows an absolute path as the system does. `steps` has each directory, link and file that is passed, and `end` is
 * where the file is, or would be made.
 */
export function followPath(path: string): { steps: string[]; end: string } {
  const steps: string[] = [];
  function follow(part: string): string {
    if (dirname(part) === part) return part;
    const [parent, name] = [follow(dirname(part)), basename(part)];
    if (name === '..' && entryAt(parent)?.isSymbolicLink()) throw leadsToOddName(parent);
    const step = join(parent, name);
    if (steps.push(step) > MAX_STEPS) throw cannotRead(path, { code: 'ELOOP' });
    if (!entryAt(step)?.isSymbolicLink()) return step;
    const target = linkTarget(step);
    if (!target.includes(NOT_UTF8)) return follow(target);
    // A name that is not UTF-8 cannot be held in a string. If it is a directory's, the link's own path is used instead.
    if (statIfThere(step)?.isDirectory()) return step;
    throw leadsToOddName(step);
  }
  return { steps, end: follow(path) };
}
