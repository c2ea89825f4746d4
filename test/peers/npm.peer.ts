// For a git URL, npm installs all the development packages and builds keysign anew, which takes too long for each run.
import { expect, test } from 'vitest';
import { packaging } from '../support/packaging.js';
import { sandbox } from '../support/sandbox.js';

test('a git URL installs, compiles only pkcs11js, and signs and verifies', async () => {
  const box = sandbox();
  const { prepare, compiledByInstall, expectSignsAndVerifies } = packaging(box);
  await prepare();
  const url = `git+file://${box.path('source')}`;
  expect(await compiledByInstall(['--global', '--prefix', box.path('cloned'), url])).toEqual(['pkcs11js']);
  await expectSignsAndVerifies('cloned/bin/keysign');
});
