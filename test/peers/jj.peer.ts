import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { STOCK, signatureOf } from '../support/git.js';
import { EMAIL, ROOT } from '../support/sandbox.js';
import { peer } from './programs.js';
import { userWith } from './user.js';

const [RECIPE] = /^jj config .*?(?=^```)/ms.exec(readFileSync(join(ROOT, 'docs/start.md'), 'utf8'));
const STOCK_PROGRAMS = { ssh: 'ssh-keygen', gpg: 'gpg', gpgsm: 'gpgsm' };

/** The guide's recipe, changed as it says for the other back ends. */
function recipeFor(backend) {
  if (backend === 'ssh') return RECIPE;
  return RECIPE.replace(/.*\n$/, '').replace(/(?<=signing\.backend |signing\.backends\.)ssh/g, backend);
}

async function startJj(box, backend) {
  Object.assign(box.env, { JJ_USER: 'Dev', JJ_EMAIL: EMAIL });
  await box.ok('sh', ['-ec', recipeFor(backend)]);
  await box.git('init', '--quiet', 'work');
  const jj = (...args) => box.ok('jj', args, { cwd: 'work' });
  await jj('git', 'init', '--colocate');
  return jj;
}

const statusOfParent = (jj, ...options) =>
  jj(...options, 'log', '--no-graph', '--revisions', '@-', '--template', 'signature.status()');

test.each([
  ['ssh', 'an SSH key file'],
  ['gpg', 'an OpenPGP key file'],
  ['gpg', "gpg's key"],
  ['gpgsm', 'an X.509 key file'],
  ['gpgsm', "gpgsm's key"],
])('the back end %s signs and verifies with %s', async (backend, kind) => {
  const { box, fingerprint } = await userWith(kind, { path: dirname(peer('jj')) });
  const jj = await startJj(box, backend);
  const stock = ['--config', `signing.backends.${backend}.program=${STOCK_PROGRAMS[backend]}`];

  await jj('commit', '--message', 'Through keysign');
  expect(await signatureOf(box, STOCK, { cwd: 'work' })).toMatchObject({ mark: 'G', fingerprint });
  expect([await statusOfParent(jj, ...stock), await statusOfParent(jj)]).toEqual(['good', 'good']);

  // gpg and gpgsm cannot sign with a key file.
  if (backend === 'ssh' || !kind.endsWith('file')) {
    await jj(...stock, 'commit', '--message', 'With the stock tool');
    expect(await statusOfParent(jj)).toBe('good');
  }

  const input = `${await box.git('-C', 'work', 'cat-file', 'commit', 'HEAD')}, changed\n`;
  const changed = await box.ok('git', ['hash-object', '-w', '-t', 'commit', '--stdin'], { cwd: 'work', input });
  await box.git('-C', 'work', 'branch', 'changed', changed);
  await jj('new', 'changed');
  expect([await statusOfParent(jj, ...stock), await statusOfParent(jj)]).toEqual(['bad', 'bad']);
});

test.each([
  ['gpg', "gpg's key", 'PGP SIGNATURE'],
  ['gpgsm', 'an X.509 key file', 'SIGNED MESSAGE'],
])('the back end %s keeps its format while git signs as SSH', async (backend, kind, label) => {
  const { box } = await userWith(kind, { path: dirname(peer('jj')) });
  await box.config({ 'gpg.format': 'ssh' });
  await (await startJj(box, backend))('commit', '--message', 'Work');
  expect(await box.git('-C', 'work', 'cat-file', 'commit', 'HEAD')).toContain(`gpgsig -----BEGIN ${label}-----`);
});
