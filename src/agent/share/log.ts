// The log of a shared key: a line for each request.
import { appendFileSync } from 'node:fs';
import { printable } from '../../encoding/escape.js';
import { isoTime } from '../../encoding/time.js';
import { type Context, STDERR } from '../../host/context.js';
import { cannotWrite } from '../../host/files/writing.js';

/** Escapes the text. Throws if the line cannot be written. */
export type ShareLog = (event: 'started' | 'granted' | 'refused' | 'failed' | 'dropped', text: string) => void;

/** The file is opened for each line, so that it can be rotated. */
function append(path: string, text: string): void {
  try {
    appendFileSync(path, text, { mode: 0o600 });
  } catch (error) {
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
