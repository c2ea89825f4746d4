// patatt runs gpg.program and gpg.ssh.program, and so does b4, which signs and validates through it.
import { expect, test } from 'vitest';
import { asOptions, STOCK } from '../support/git.js';
import { exportPublic } from '../support/gpg.js';
import { userWith } from './user.js';

const asEnvironment = (settings) => ({
  GIT_CONFIG_PARAMETERS: Object.entries(settings)
    .map(([name, value]) => `'${name}=${value}'`)
    .join(' '),
});

async function signedPatch(box) {
  await box.git('init', '--quiet', 'work');
  box.write('work/file', 'a line\n');
  await box.git('-C', 'work', 'add', 'file');
  await box.git('-C', 'work', ...asOptions({ 'commit.gpgSign': 'false' }), 'commit', '-m', 'Add a file');
  box.write('patch', `${await box.git('-C', 'work', 'format-patch', '--stdout', '--root')}\n`);
  await box.ok('patatt', ['sign', 'patch']);
  box.write('changed', box.read('patch').replace('+a line', '+another line'));
}

async function validate(box, file, settings = {}) {
  const { status, stderr } = await box.runTool('patatt', ['validate', file], { env: asEnvironment(settings) });
  return { passes: status === 0, stderr };
}

async function expectStockVerdicts(box, settings) {
  for (const file of ['patch', 'changed']) {
    const stock = await validate(box, file, { ...settings, ...STOCK });
    expect(stock.passes, stock.stderr).toBe(file === 'patch');
    expect(await validate(box, file, settings)).toEqual(stock);
  }
}

test.each(['an OpenPGP key file', "gpg's key"])('signs and validates with %s', async (kind) => {
  const { box, fingerprint } = await userWith(kind);
  await signedPatch(box);
  expect(box.read('patch').replace(/\s/g, '')).toContain(`fpr=${fingerprint}`);
  await expectStockVerdicts(box, {});

  // With a project's own keys, patatt names a keyring in a temporary home.
  const project = { 'patatt.keyringsrc': box.path('keys') };
  box.write('keys/openpgp/example.com/dev/default', await exportPublic(box, fingerprint));
  await expectStockVerdicts(box, project);
  const revoked = { ...project, 'keysign.revoked': box.write('revoked', `${fingerprint}\n`) };
  expect((await validate(box, 'patch', revoked)).passes).toBe(false);
});

test('a key that keysign trusts does not count where the project lists another', async () => {
  const { box } = await userWith('an OpenPGP key file');
  await signedPatch(box);
  box.write('keys/openpgp/example.com/dev/default', await exportPublic(box, 'other@example.com'));
  const project = { 'patatt.keyringsrc': box.path('keys') };
  const stock = await validate(box, 'patch', { ...project, ...STOCK });
  expect([stock.passes, await validate(box, 'patch', project)]).toEqual([false, stock]);
});

test('signs and validates with an SSH key file', async () => {
  const { box, name, fingerprint } = await userWith('an SSH key file');
  await box.config({ 'patatt.signingkey': `openssh:${name}`, 'patatt.keyringsrc': box.path('keys') });
  box.write('keys/openssh/example.com/dev/default', box.read('key.pub'));
  await signedPatch(box);
  expect(box.read('patch').replace(/\s/g, '')).toContain(`fpr=${fingerprint}`);
  await expectStockVerdicts(box, {});
});
