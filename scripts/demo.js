// Real git signs, verifies and pushes through keysign, in a scratch directory with its own home and key.
import { execFileSync, spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const KEYSIGN = fileURLToPath(new URL('../bin/keysign.js', import.meta.url));
const home = mkdtempSync(join(tmpdir(), 'keysign-demo-'));
const env = { PATH: process.env.PATH, HOME: home, XDG_RUNTIME_DIR: home, GIT_CONFIG_NOSYSTEM: '1', GIT_PAGER: 'cat' };

function run(directory, line, { refused = false } = {}) {
  console.log(`\n${directory}$ ${line}`);
  const [program, ...args] = line.split(' ');
  const words = program === 'keysign' ? [process.execPath, [KEYSIGN, ...args]] : [program, args];
  const { status, error } = spawnSync(...words, { cwd: join(home, directory), env, stdio: ['ignore', 1, 1] });
  if (error || (status !== 0) !== refused) throw error ?? new Error(`it exited with ${status}`);
}

try {
  run('', 'git config --global user.name Demo');
  run('', 'git config --global user.email demo@example.com');
  run('', 'keysign key generate --no-passphrase key');
  run('', 'keysign setup key');
  run('', 'git init --quiet --initial-branch=main work');
  run('work', 'git commit --quiet --allow-empty --message Signed');
  run('work', 'git verify-commit HEAD');
  run('work', 'keysign policy init');
  const root = execFileSync('git', ['rev-parse', 'HEAD'], { cwd: join(home, 'work'), env, encoding: 'utf8' }).trim();

  run('', 'git init --quiet --bare --initial-branch=main server.git');
  run('work', 'git remote add origin ../server.git');
  run('work', 'git push --quiet origin main');
  run('server.git', `keysign policy trust ${root}`);
  run('server.git', 'keysign hook install');
  run('work', 'git commit --quiet --allow-empty --no-gpg-sign --message Forgotten');
  run('work', 'git push --quiet origin main', { refused: true });
  run('work', 'git commit --quiet --allow-empty --amend --no-edit');
  run('work', 'git push --quiet origin main');

  run('', 'keysign key generate --no-passphrase colleague');
  run('work', 'keysign signers add colleague@example.com ../colleague.pub');
  run('work', 'keysign policy seal --yes');
  run('work', 'git commit --quiet --message Colleague');
  run('work', 'git push --quiet origin main');
  run('work', 'keysign audit');
} finally {
  rmSync(home, { recursive: true, force: true });
}
