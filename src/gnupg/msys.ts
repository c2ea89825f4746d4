// The GnuPG of Git for Windows is a Unix program at heart, and has paths such as /c/Users/dev.
import { dirname, join } from 'node:path';
import type { Context } from '../host/context.js';
import { isVisibleFile } from '../host/files/reading.js';

export function isMsysProgram({ platform }: Context, program: string): boolean {
  return platform === 'win32' && isVisibleFile(join(dirname(program), 'msys-2.0.dll'));
}

export function toMsysPath(path: string): string {
  return path.replaceAll('\\', '/').replace(/^([a-z]):(?=\/)/i, (_, drive: string) => `/${drive.toLowerCase()}`);
}

/** `program` is in usr/bin below the directory that it takes for the root. */
export function fromMsysPath(path: string, program: string): string {
  const onDrive = path.replace(/^(?:\/cygdrive)?\/([a-z])(?:\/|$)/i, '$1:/');
  return /^\/(?!\/)/.test(onDrive) ? join(dirname(program), '../..', onDrive) : onDrive;
}
