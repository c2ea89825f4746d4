// The tests need the program sshd. Installing openssh-server would also start a service that listens on every
// address, so the package is only unpacked.
import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { apt } from './debian-packages.js';

const UNPACKED = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'keysign-tests/sshd');

/** The system's own if it has one. Undefined if there is none. */
export const findSshd = () => ['/usr/sbin/sshd', UNPACKED].find(existsSync);

/** Without it, the test that needs it fails, and the others still run. */
export function provideSshd() {
  if (findSshd()) return;
  mkdirSync(dirname(UNPACKED), { recursive: true });
  const cwd = mkdtempSync(`${UNPACKED}-`);
  const run = (program, ...args) => spawnSync(program, args, { cwd, stdio: ['ignore', 2, 2] }).status === 0;
  const download = () => run('apt-get', '--quiet', 'download', 'openssh-server');
  if ((download() || (apt('update') && download())) && run('dpkg-deb', '--extract', readdirSync(cwd)[0], 'root'))
    renameSync(join(cwd, 'root/usr/sbin/sshd'), UNPACKED);
  else console.error('One test fails without /usr/sbin/sshd, which is in the package openssh-server.');
  rmSync(cwd, { recursive: true });
}
