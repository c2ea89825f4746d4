// Installing keysign as users do. npm runs with the caller's own environment, because that is where its registry is set.
import { execFileSync } from 'node:child_process';
import { cpSync, existsSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { commit, STOCK, signatureOf } from './git.js';
import { exportSecret, gpgKey } from './gpg.js';
import { ROOT } from './sandbox.js';

/** Less work for npm, and for the garbage collectors of esbuild and tsc. zig would take minutes to build its C library. */
const QUICKER = { npm_config_prefer_offline: 'true', npm_config_audit: 'false', GOGC: '400', ZIG: '' };

export function packaging(box) {
  let key;

  /** Makes the repository `source`, with no node_modules and no build, as a fresh clone has. Also makes `key.asc`. */
  async function prepare() {
    const listing = ['ls-files', '-z', '--cached', '--others', '--exclude-standard'];
    const files = execFileSync('git', listing, { cwd: ROOT, encoding: 'utf8' }).split('\0');
    for (const file of files.filter((name) => name && existsSync(join(ROOT, name))))
      cpSync(join(ROOT, file), box.path(`source/${file}`));
    for (const line of ['init -q', 'add .', 'commit -qm Source'])
      await box.ok('git', line.split(' '), { cwd: 'source' });
    // As on a machine with no compiler: it notes each add-on that npm wants to compile, and fails.
    box.script(
      'shell',
      `case $2 in *gyp*|*install.js*) echo "$npm_package_name" >> ${box.path('compiled')}; exit 1;; esac; exec sh "$@"`,
    );
    key = await gpgKey(box, { passphrase: 'sesame' });
    box.write('key.asc', await exportSecret(box, key, { passphrase: 'sesame' }));
    return key;
  }

  function npm(args, cwd = '.') {
    const own = Object.entries(process.env).filter(
      ([name]) => !/^npm_(config_(local_)?prefix|package|lifecycle|command)/.test(name),
    );
    return box.ok('npm', args, { cwd, env: { ...Object.fromEntries(own), ...QUICKER } });
  }

  /** Installs with scripts, and returns the packages that npm has tried to compile. */
  async function compiledByInstall(args, cwd) {
    box.write('compiled', '');
    await npm(['install', '--script-shell', box.path('shell'), ...args], cwd);
    return [...new Set(box.read('compiled').split('\n').filter(Boolean))];
  }

  async function expectSignsAndVerifies(program) {
    const settings = { 'gpg.program': box.path(program), 'user.signingKey': '~/key.asc' };
    await commit(box, settings, { env: { KEYSIGN_PASSPHRASE: 'sesame' } });
    for (const verifier of [STOCK, settings])
      expect(await signatureOf(box, verifier)).toMatchObject({ mark: 'G', fingerprint: key });
  }

  return { prepare, npm, compiledByInstall, expectSignsAndVerifies };
}
