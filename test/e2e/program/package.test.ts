// The package as users get it. npm runs with the caller's own environment, because that is where its registry is set.
import { execFileSync } from 'node:child_process';
import { cpSync, existsSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { commit, STOCK, signatureOf } from '../../support/git.js';
import { exportSecret, gpgKey } from '../../support/gpg.js';
import { ROOT, sandbox, sharedSandbox } from '../../support/sandbox.js';

const SLOW = 300_000;
/** Less work for npm, for the add-ons' compiler, and for the garbage collectors of esbuild and tsc. */
const QUICKER = {
  npm_config_prefer_offline: 'true',
  npm_config_audit: 'false',
  CFLAGS: '-O0',
  CXXFLAGS: '-O0',
  GOGC: '400',
};
let key;
const box = sharedSandbox(async () => {
  // A copy with no node_modules and no build, as a fresh clone has.
  const files = execFileSync('git', ['ls-files', '-z', '--cached', '--others', '--exclude-standard'], {
    cwd: ROOT,
    encoding: 'utf8',
  });
  for (const file of files.split('\0').filter((name) => name && existsSync(join(ROOT, name))))
    cpSync(join(ROOT, file), box.path(`source/${file}`));
  for (const args of [
    ['init', '-q'],
    ['add', '.'],
    ['commit', '-qm', 'Source'],
  ])
    await box.ok('git', args, { cwd: 'source' });
  key = await gpgKey(box, { passphrase: 'sesame' });
  box.write('key.asc', await exportSecret(box, key, { passphrase: 'sesame' }));
});

function npm(args, cwd = '.') {
  const own = Object.entries(process.env).filter(
    ([name]) => !/^npm_(config_(local_)?prefix|package|lifecycle|command)/.test(name),
  );
  const env = { ...Object.fromEntries(own), ...QUICKER };
  return box.ok('npm', args, { cwd, env });
}

async function expectInstalledProgramSigns(prefix) {
  const settings = { 'gpg.program': box.path(`${prefix}/bin/keysign`), 'user.signingKey': '~/key.asc' };
  await commit(box, settings, { env: { KEYSIGN_PASSPHRASE: 'sesame' } });
  expect(await signatureOf(box, STOCK)).toMatchObject({ mark: 'G', fingerprint: key });
}

test('the tarball of a fresh clone installs with no scripts, and signs a commit', { timeout: SLOW }, async () => {
  const tarball = (await npm(['pack', '--silent', '--pack-destination', box.dir], 'source')).split('\n').at(-1);
  await npm(['install', '--global', '--ignore-scripts', '--prefix', box.path('packed'), box.path(tarball)]);
  await expectInstalledProgramSigns('packed');
  // TypeScript with --module commonjs does not read `exports`.
  const { types, exports } = JSON.parse(box.read('packed/lib/node_modules/keysign/package.json'));
  expect([types, box.has(`packed/lib/node_modules/keysign/${types}`)]).toEqual([exports['.'].types, true]);
  for (const file of ['man/keysign.1', 'native/front.c'])
    expect(box.read(`packed/lib/node_modules/keysign/${file}`)).toBe(box.read(`source/${file}`));
  expect(box.read('packed/share/man/man1/keysign.1')).toBe(box.read('source/man/keysign.1'));
});

test('a git URL installs, and signs a commit', { timeout: SLOW }, async () => {
  await npm(['install', '--global', '--prefix', box.path('cloned'), `git+file://${box.path('source')}`]);
  await expectInstalledProgramSigns('cloned');
});

test('the demonstration signs, verifies and audits, and leaves the home alone', async () => {
  const home = sandbox();
  const before = home.read('.gitconfig');
  const output = await home.ok('node', [join(ROOT, 'scripts/demo.js')]);
  expect(output).toMatch(/Good "git" signature for demo@example.com.*1 ref good, with main at \w+ under seal 2/s);
  expect([home.read('.gitconfig'), home.has('.git')]).toEqual([before, false]);
});
