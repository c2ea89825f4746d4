import { closeSync, openSync, writeSync } from 'node:fs';
import type { ReadStream } from 'node:tty';
import type { Terminal } from '../context.js';

const KEY = {
  interrupt: 0x03,
  endOfFile: 0x04,
  backspace: 0x08,
  newline: 0x0a,
  enter: 0x0d,
  eraseLine: 0x15,
  delete: 0x7f,
};

/** Applies one key press to the line so far. Raw mode is Node's only way to turn the echo off, and it edits nothing. */
function edit(line: number[], key: number): 'done' | 'cancelled' | 'more' {
  if (key === KEY.enter || key === KEY.newline) return 'done';
  if (key === KEY.interrupt) return 'cancelled';
  if (key === KEY.endOfFile) return line.length === 0 ? 'cancelled' : 'done';
  if (key === KEY.eraseLine) line.length = 0;
  else if (key === KEY.backspace || key === KEY.delete) {
    // A UTF-8 character goes as a whole: first its continuation bytes, then its first.
    while (((line.pop() ?? 0) & 0xc0) === 0x80);
  } else line.push(key);
  return 'more';
}

/** A stream of the terminal's input. Destroying it closes every descriptor that it has taken. */
export function openInput(path: string): ReadStream {
  const fd = openSync(path, 'r+');
  const input = new (process.getBuiltinModule('node:tty').ReadStream)(fd);
  // Where it can, libuv opens the terminal again, and then it closes only its own descriptor.
  const own = (input as { _handle?: { fd?: number } })._handle?.fd ?? -1;
  if (own >= 0 && own !== fd) closeSync(fd);
  return input;
}

/** The controlling terminal, or null when the process has none. */
export function openTerminal(platform: NodeJS.Platform, pid: number): Terminal | null {
  const [inputPath, outputPath] = platform === 'win32' ? ['\\\\.\\CONIN$', '\\\\.\\CONOUT$'] : ['/dev/tty', '/dev/tty'];
  try {
    closeSync(openSync(outputPath, 'r+'));
  } catch {
    return null;
  }

  function write(text: string): void {
    const fd = openSync(outputPath, 'r+');
    try {
      writeSync(fd, text);
    } finally {
      closeSync(fd);
    }
  }

  async function askHidden(prompt: string, signal?: AbortSignal): Promise<Buffer | null> {
    signal?.throwIfAborted();
    const input = openInput(inputPath);
    let giveUp = (): void => {};
    try {
      // The echo goes off before the prompt appears, so that nothing typed in answer can show.
      input.setRawMode(true);
      write(prompt);
      return await new Promise((resolve) => {
        const line: number[] = [];
        giveUp = () => resolve(null);
        signal?.addEventListener('abort', giveUp);
        input.on('error', giveUp).on('end', giveUp);
        input.on('data', (keys: Buffer) => {
          for (const key of keys) {
            const state = edit(line, key);
            if (state !== 'more') return resolve(state === 'done' ? Buffer.from(line) : null);
          }
        });
      });
    } finally {
      signal?.removeEventListener('abort', giveUp);
      input.setRawMode(false);
      input.destroy();
      write('\n');
    }
  }

  async function ask(prompt: string, signal?: AbortSignal): Promise<string | null> {
    signal?.throwIfAborted();
    write(prompt);
    const input = openInput(inputPath);
    return new Promise((resolve) => {
      function finish(line: string | null): void {
        signal?.removeEventListener('abort', giveUp);
        // At once, so that a line that was typed ahead is left for the next question.
        input.destroy();
        resolve(line);
      }
      const giveUp = (): void => finish(null);
      signal?.addEventListener('abort', giveUp);
      input.on('error', giveUp).on('end', giveUp);
      input.on('data', (line: Buffer) => finish(line.toString()));
    });
  }

  const name = async (): Promise<string | null> => (await import('./terminal-name.js')).terminalName(platform, pid);
  return { write, ask, askHidden, name };
}
