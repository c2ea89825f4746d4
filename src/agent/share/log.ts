// The log of a shared key: a line for each request.
import { closeSync, constants, openSync, writeFileSync } from 'node:fs';
import { printable } from '../../encoding/escape.js';
import { isoTime } from '../../encoding/time.js';
import { KeysignError, systemCode } from '../../errors.js';
import { type Context, STDERR } from '../../host/context.js';
import { cannotWrite } from '../../host/files/writing.js';

/** Escapes the text. Throws if the line cannot be written. */
export type ShareLog = (event: 'started' | 'granted' | 'refused' | 'failed' | 'dropped', text: string) => void;

/**
 * The file is opened for each line, so that it can be rotated. It may lie in a directory that the container shares, where
 * a link in its place would send the lines to any file of the user's, and a pipe would stall the sharing.
 */
function append(path: string, text: string): void {
  const { O_WRONLY, O_APPEND, O_CREAT, O_NOFOLLOW, O_NONBLOCK } = constants;
  try {
    const fd = openSync(path, O_WRONLY | O_APPEND | O_CREAT | O_NOFOLLOW | O_NONBLOCK, 0o600);
    try {
      writeFileSync(fd, text);
    } finally {
      closeSync(fd);
    }
  } catch (error) {
    if (systemCode(error) === 'ELOOP')
      throw new KeysignError('io', `cannot write ${path}: it is a symbolic link`, 'name a plain file with --log');
    throw cannotWrite(path, error);
  }
}

/** Logs to the file, or with null to stderr. Throws at once if the file cannot be opened. */
export function openLog({ clock, streams }: Context, path: string | null): ShareLog {
  if (path !== null) append(path, '');
  return (event, text) => {
    const line = `${isoTime(clock.now())}Z ${event}: ${printable(text)}\n`;
    if (path === null) streams.write(STDERR, line);
    else append(path, line);
  };
}
