// Signing reads plain settings without git. Whenever it does, git itself must say the same.
import { mkdirSync, symlinkSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parsePlainSettings, readPlainSettings } from '../../../src/git/plain-settings.js';
import { processContext } from '../../../src/main.js';
import { forAll } from '../../support/property.js';
import { KEYSIGN, sandbox } from '../../support/sandbox.js';

const listed = (entries) => entries.map(([name, value]) => `${name}${value === null ? '' : `\n${value}`}\0`).join('');
const pieces = (...choices) => fc.array(fc.constantFrom(...choices), { maxLength: 6 }).map((some) => some.join(''));

test('a file that is taken for plain is read as git reads it', async () => {
  const box = sandbox();
  const value = pieces(
    'a',
    'Bé',
    '\xa0',
    ' ',
    '  ',
    '\t',
    '"x y"',
    '" #;"',
    '"',
    '\\\\',
    '\\"',
    '\\n',
    '\\t',
    '\\',
    '#',
    ';',
    '=',
    '[',
  );
  const header = fc.constantFrom(
    '[User]',
    ' [gpg "SSH"] # c',
    '[a ""]',
    '[a.B]',
    '[a "b\\"c"]',
    '[a] b = c',
    '[a  "b"]',
  );
  const start = fc.constantFrom('Key = ', '\tkey=', 'a-1 =\t', 'key', 'key ', '1a = ', '# ', '', 'key = \r');
  const setting = fc.tuple(start, value).map((parts) => parts.join(''));
  const line = fc.oneof({ arbitrary: setting, weight: 5 }, header);
  let plain = 0;
  await forAll(
    [fc.array(line, { minLength: 1, maxLength: 3 })],
    async (lines) => {
      const text = `[core]\n${lines.join('\n')}`;
      const entries = parsePlainSettings(text);
      if (!entries) return;
      plain++;
      const { stdout, status } = await box.run('git', ['config', '-f', '-', '--list', '-z'], { input: text });
      expect([status, stdout]).toEqual([0, listed(entries)]);
    },
    1500,
  );
  expect(plain).toBeGreaterThan(200);
});

test.each(['key;', 'key # c', 'key = "a\nb"', '[a "b\nc"]', 'key = a\\\nb', '[include]\npath = x', '!\nkey = a'])(
  'a file with %j is left to git',
  (lines) => expect(parsePlainSettings(`[core]\nfirst = 1\n${lines}\nlast = 2\n`)).toBeNull(),
);

test('the files are those that git reads, and in any unusual place it is left to git', async () => {
  const box = sandbox();
  box.write('.config/git/config', '[user]\nsigningKey = first\n');
  for (const args of ['work', 'work/inner', '--bare bare', 'newer', 'including'])
    await box.git('init', '-q', ...args.split(' '));
  await box.config({ 'user.signingKey': 'own' }, 'work');
  await box.config({ 'extensions.worktreeConfig': 'true' }, 'newer');
  await box.config({ 'include.path': '../../.config/git/config' }, 'including');
  await box.git('-C', 'work', 'commit', '--allow-empty', '-m', 'Work');
  await box.git('-C', 'work', 'worktree', 'add', '../linked');
  for (const name of ['work/below', 'work/hollow/.git', 'elsewhere']) mkdirSync(box.path(name), { recursive: true });
  symlinkSync(box.path('work/below'), box.path('link'));
  box.script('wrapper/git', 'exec /usr/bin/git "$@"');
  const read = (cwd, env) =>
    readPlainSettings({ ...processContext(KEYSIGN), cwd: box.path(cwd), env: { ...box.env, ...env } });
  const PATH = '/usr/bin';

  const ceiling = { GIT_CEILING_DIRECTORIES: box.path('work') };
  for (const [cwd, env] of [
    ['.'],
    ['work'],
    ['work/below'],
    ['work/inner'],
    ['link'],
    ['work/below', ceiling],
    ['work', ceiling],
    ['.', { XDG_CONFIG_HOME: box.path('elsewhere') }],
  ])
    expect(listed(read(cwd, { PATH, ...env })), cwd).toBe(
      (await box.run('git', ['config', '--list', '-z'], { cwd, env })).stdout,
    );
  for (const cwd of ['bare', 'bare/refs', 'work/.git', 'work/hollow', 'linked', 'newer', 'including'])
    expect(read(cwd, { PATH }), cwd).toBeNull();
  for (const name of [
    'GIT_DIR',
    'GIT_CONFIG_GLOBAL',
    'GIT_CONFIG_PARAMETERS',
    'GIT_CONFIG_COUNT',
    'GIT_CONFIG_NOSYSTEM',
    'SUDO_UID',
  ])
    expect(read('work', { PATH, [name]: '0' }), name).toBeNull();
  expect(read('work', { PATH: box.path('wrapper') })).toBeNull();
});
