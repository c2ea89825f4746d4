import { mkdirSync, symlinkSync } from 'node:fs';
import { expect } from 'vitest';
import { signatureOf } from './git.js';

/** A PATH that has git and nothing else, as an IDE's may. */
export async function barePath(box) {
  if (!box.has('bare/git')) {
    mkdirSync(box.path('bare'));
    symlinkSync(await box.ok('sh', ['-c', 'command -v git']), box.path('bare/git'));
  }
  return box.path('bare');
}

export async function expectGoodCommit(box, env = {}) {
  await box.git('init', '--quiet', 'work');
  const options = { cwd: 'work', env: { PATH: await barePath(box), ...env } };
  await box.ok('git', ['commit', '--allow-empty', '-m', 'Work'], options);
  expect((await signatureOf(box, {}, options)).mark).toBe('G');
}
