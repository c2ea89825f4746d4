// The path of a process's terminal, by which gpg-agent's pinentry opens it.
import { readFileSync } from 'node:fs';
import { QUICK } from '../deadline.js';

/** Null for any other kind of terminal, and where there is no /proc. */
function pseudoTerminalOf(pid: number): string | null {
  let status: string;
  try {
    status = readFileSync(`/proc/${pid}/stat`, 'latin1');
  } catch {
    return null;
  }
  // The device number is the fifth field after the program's name: proc(5). 136 to 143 are pseudo-terminals.
  const device = Number(status.replace(/^.*\) /s, '').split(' ')[4]);
  const [major, minor] = [(device >> 8) & 0xfff, (device & 0xff) | ((device >> 12) & 0xfff00)];
  return major >= 136 && major <= 143 ? `/dev/pts/${(major - 136) * 256 + minor}` : null;
}

/** Without blocking, as the agent has other callers. */
async function askPs(pid: number): Promise<string | null> {
  const { execFile } = await import('node:child_process');
  const name = await new Promise<string>((resolve) => {
    const options = { env: {}, timeout: QUICK * 1000 };
    execFile('/bin/ps', ['-o', 'tty=', '-p', String(pid)], options, (_, stdout) => resolve(stdout.trim()));
  });
  return /^\w[\w/]*$/.test(name) ? `/dev/${name}` : null;
}

export async function terminalName(platform: NodeJS.Platform, pid: number): Promise<string | null> {
  if (platform === 'win32') return null;
  return (platform === 'linux' && pseudoTerminalOf(pid)) || askPs(pid);
}
