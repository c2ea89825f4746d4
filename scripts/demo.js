// Real git signs a commit through keysign and verifies it, in a scratch directory with its own home and key.
import { spawnSync } from 'node:child_process';
import { generateKeyPairSync } from 'node:crypto';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { importPublicKey, sshPublicKey } from '../dist/library/index.js';

const program = fileURLToPath(new URL('../bin/keysign.js', import.meta.url));
const home = mkdtempSync(join(tmpdir(), 'keysign-demo-'));
const env = { PATH: process.env.PATH, HOME: home, GIT_CONFIG_NOSYSTEM: '1', GIT_PAGER: 'cat' };

function git(...args) {
  console.log(`$ git ${args.map((word) => (word.includes(' ') ? `'${word}'` : word)).join(' ')}`);
  const { status, error } = spawnSync('git', args, { cwd: home, env, stdio: ['ignore', 1, 1] });
  if (status !== 0) throw error ?? new Error(`git exited with ${status}`);
}

try {
  const { privateKey, publicKey } = generateKeyPairSync('ed25519');
  writeFileSync(join(home, 'key.pem'), privateKey.export({ type: 'pkcs8', format: 'pem' }), { mode: 0o600 });
  writeFileSync(join(home, 'allowed_signers'), `demo@example.com ${sshPublicKey(importPublicKey(publicKey))}\n`);

  git('init', '--quiet', '--initial-branch=main');
  git('config', 'user.name', 'Demo');
  git('config', 'user.email', 'demo@example.com');
  git('config', 'gpg.program', program);
  git('config', 'gpg.ssh.program', program);
  git('config', 'user.signingKey', '~/key.pem');
  git('config', 'gpg.ssh.allowedSignersFile', '~/allowed_signers');
  git('commit', '--quiet', '--gpg-sign', '--allow-empty', '--message', 'Signed through keysign');
  git('verify-commit', 'HEAD');
  git('log', '--format=%h %G? %GS %s');
} finally {
  rmSync(home, { recursive: true, force: true });
}
