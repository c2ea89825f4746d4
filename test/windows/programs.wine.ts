// Which program is started, and which GnuPG home is read.
import { copyFileSync, mkdirSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { gpgKey, gpgSignature } from '../support/gpg.js';
import { sshKey } from '../support/ssh.js';
import { DRIVE } from './machine.js';
import { GIT_ROOT, PATH, windowsUser } from './user.js';

test('a git.exe or git.cmd in the checkout is not run, whatever PATH holds', async () => {
  const { box, batch, path, run, ok } = windowsUser();
  await box.git('init');
  await box.git('commit', '--allow-empty', '-m', 'Add the parser');
  copyFileSync(join(DRIVE, 'windows/system32/hostname.exe'), box.path('git.exe'));
  batch('tools/git.cmd', `echo ran> ${path('ran')}`, 'exit /b 1');
  for (const Path of [PATH, `;.;tools;${PATH}`, `C:\\npm;"${GIT_ROOT}\\cmd"`])
    expect(await ok('C:\\npm\\keysign.cmd log', { env: { Path } }), Path).toMatch(/unsigned +Add the parser/);
  expect(box.has('ran')).toBe(false);

  await run('keysign log', { env: { Path: `${path('tools')};${PATH}` } });
  expect(box.has('ran')).toBe(true);
  await expect(ok('keysign log', { env: { Path: 'C:\\npm' } })).rejects.toThrow(/git/);
});

test('doctor starts a program that is a batch file, and says why it cannot start a text file', async () => {
  const { box, ok, run, path } = windowsUser();
  await sshKey(box);
  await ok('keysign setup ~/key');
  await box.config({ 'gpg.ssh.program': 'C:/npm/keysign.cmd' });
  expect(await ok('keysign doctor')).toContain('C:/npm/keysign.cmd is not the launcher');
  await box.config({ 'gpg.ssh.program': path('data') });
  expect((await run('keysign doctor')).stdout).toContain('it is not an .exe, a batch file or a script');
});

test("the GnuPG home is Git's or Gpg4win's; with both, it is that of keysign.gpgProgram", async () => {
  const { box, run } = windowsUser();
  const signInHome = async (name) => {
    box.write(`${name}.asc`, await gpgSignature(box, await gpgKey(box)));
    box.write(name, box.read('data'));
    await box.ok('gpg', ['--check-trustdb']);
    await box.ok('gpgconf', ['--kill', 'all']);
  };
  const isGood = async (name) => (await run(`keysign verify ${name}`)).status === 0;

  await signInHome('gpg4win');
  mkdirSync(box.path('AppData'));
  renameSync(box.path('.gnupg'), box.path('AppData/gnupg'));
  expect(await isGood('gpg4win')).toBe(true);

  mkdirSync(box.path('.gnupg'), { mode: 0o700 });
  await signInHome('git');
  expect([await isGood('gpg4win'), await isGood('git')]).toEqual([true, false]);
  await box.config({ 'keysign.gpgProgram': `${GIT_ROOT}\\usr\\bin\\gpg.exe` });
  expect([await isGood('gpg4win'), await isGood('git')]).toEqual([false, true]);

  await box.config({ 'keysign.gpgProgram': [] });
  renameSync(box.path('AppData'), box.path('removed'));
  expect(await isGood('git')).toBe(true);
});
