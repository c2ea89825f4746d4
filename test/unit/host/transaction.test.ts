// The edges of a transaction that no command reaches by itself. test/e2e/setup/write-faults.test.ts has the commands.
import { spawnSync } from 'node:child_process';
import { readdirSync, symlinkSync, utimesSync } from 'node:fs';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { changeFiles, newFile } from '../../../src/host/files/transaction.js';
import { processContext } from '../../../src/main.js';
import { KEYSIGN, sandbox } from '../../support/sandbox.js';
import { watchWrites } from '../../support/write-steps.cjs';

const context = processContext(KEYSIGN);
const ENDED = { pid: spawnSync('true').pid };
const failure = (code) => Object.assign(new Error('injected'), { code });
const write = (path, text = 'new') => changeFiles(context, () => [{ path, change: () => text }]);

afterEach(() => vi.restoreAllMocks());

/** Leaves the lock that this process would take on `file`, with other fields. Waiting for it takes next to no time. */
async function leaveLock(box, fields) {
  let own;
  function change() {
    own = JSON.parse(box.read('.file.lock'));
    return 'old';
  }
  await changeFiles(context, () => [{ path: box.path('file'), change }]);
  const now = performance.now.bind(performance);
  vi.spyOn(performance, 'now').mockImplementation(() => now() * 1000);
  return box.write('.file.lock', JSON.stringify({ ...own, ...fields }));
}

test.each([
  ['has ended', ENDED, false, 'new'],
  ['ran before this machine was started', { boot: 'another' }, true, 'new'],
  ['is running', {}, true, 'old'],
  ['is on another machine', { ...ENDED, host: 'another' }, true, 'old'],
  ['is on another machine of the same name', { ...ENDED, boot: 'another' }, false, 'old'],
  ['is in another container', { ...ENDED, pidNamespace: 'another' }, true, 'old'],
])('a lock whose holder %s', async (_, fields, isOld, expected) => {
  const box = sandbox();
  const lock = await leaveLock(box, fields);
  if (isOld) utimesSync(lock, 1, 1);
  const hints = await write(box.path('file')).catch((error) => error.hints);
  expect(box.read('file')).toBe(expected);
  expect(hints).toEqual(expected === 'old' ? [`try again; if none is running, remove ${lock}`] : undefined);
});

test('an abandoned lock is not removed once another has taken it over', async () => {
  const box = sandbox();
  const lock = await leaveLock(box, ENDED);
  const taken = JSON.stringify({ ...JSON.parse(box.read(lock)), pid: process.pid, keysignLock: 'another' });
  const stop = watchWrites((step) => step === `create ${lock}.lock` && box.write(lock, taken));
  await expect(write(box.path('file')).finally(stop)).rejects.toThrow('being changed by another program');
  expect(box.read(lock)).toBe(taken);
});

test.each([true, false])(
  'a new file does not replace one that appears meanwhile; with hard links: %s',
  async (hasLinks) => {
    const box = sandbox();
    const make = (name) => changeFiles(context, () => [newFile(box.path(name), 'new', 0o600)]);
    const stop = watchWrites((step) => {
      if (step === `link ${box.path('taken')}`) box.write('taken', 'theirs');
      if (step.startsWith('link') && !hasLinks) throw failure('EPERM');
    });
    await expect(
      make('free')
        .then(() => make('taken'))
        .finally(stop),
    ).rejects.toThrow('already exists');
    expect([box.read('free'), box.read('taken')]).toEqual(['new', 'theirs']);
  },
);

test('a file that needs no change need not be writable', async () => {
  const box = sandbox();
  const path = box.write('file', 'old');
  onTestFinished(
    watchWrites(() => {
      throw failure('EROFS');
    }),
  );
  await write(path, 'old');
  await expect(write(path)).rejects.toThrow('read-only');
});

test('a file that the plan names only under the locks is locked too', async () => {
  const box = sandbox();
  const names = ['a', 'b', 'b'];
  const change = () =>
    readdirSync(box.dir)
      .filter((name) => name.endsWith('.lock'))
      .join();
  await changeFiles(context, () => [{ path: box.path(names.shift()), change }]);
  expect([box.has('a'), box.read('b')]).toEqual([false, '.a.lock,.b.lock']);
});

test('a link is followed to where the file is to be, and a circle or a directory is refused', async () => {
  const box = sandbox();
  symlinkSync('dotfiles/file', box.path('link'));
  await write(box.path('link'));
  expect(box.read('dotfiles/file')).toBe('new');
  symlinkSync('missing/../circle', box.path('circle'));
  await expect(write(box.path('circle'))).rejects.toThrow('too many symbolic links');
  await expect(write(box.path('dotfiles'))).rejects.toThrow('not a regular file');
});
