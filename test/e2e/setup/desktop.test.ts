// What a set-up must leave as it was, and what a newcomer meets.
import { lstatSync, mkdirSync, readdirSync, renameSync, statSync, symlinkSync } from 'node:fs';
import { expect, test, vi } from 'vitest';
import { GnupgHome } from '../../../src/gnupg/home.js';
import { processContext } from '../../../src/main.js';
import { barePath, expectGoodCommit } from '../../support/desktop.js';
import { gpgKey } from '../../support/gpg.js';
import { EMAIL, KEYSIGN, quote, sandbox, USER_ID } from '../../support/sandbox.js';
import { sshKey } from '../../support/ssh.js';

/** Without the front, which takes long to compile and has no bearing on the settings' order. */
const setUp = (box, ...args) => box.call(['setup', '--no-agent', ...args]);
const listed = async (box) => (await box.git('config', '--global', '--list')).split('\n').sort();

test.each([
  ['at the end', '[includeIf "gitdir:~/work/"]\npath = work.inc\n', ''],
  ['before a section that setup writes to', '[includeIf "gitdir:~/work/"]\npath = ~/work.inc\n[user]\nname = Dev', ''],
  ['before the format', '[IncludeIf "gitdir:~/work/"]\r\npath = work.inc\r\n[gpg]\r\nformat = openpgp\r\n', ''],
  ['with a format of its own', '[includeIf "gitdir:~/work/"]\npath = work.inc\n', '[gpg]\nformat = openpgp\n'],
])('an identity that is included %s stays in force, and undo leaves it so', async (_, include, format) => {
  const box = sandbox();
  const [fingerprint] = await Promise.all([gpgKey(box), sshKey(box)]);
  box.write('work.inc', `[include]\npath = key.inc\n[tag]\ngpgSign = false\n${format}`);
  box.write('key.inc', `[user]\nsigningKey = ${fingerprint}\n`);
  box.write('.gitconfig', box.read('.gitconfig') + include);
  const before = await listed(box);
  for (const args of [['key'], ['--format', 'openpgp', 'key'], ['--format', 'ssh', 'key']])
    expect(await setUp(box, ...args)).toMatchObject({
      status: 0,
      stdout: expect.stringContaining('includeIf "gitdir:~/work/" keeps its own key and format'),
    });
  await expectGoodCommit(box, { PATH: box.env.PATH });
  const inWork = () =>
    Promise.all(['user.signingKey', 'tag.gpgSign'].map((name) => box.git('-C', 'work', 'config', name)));
  expect(await box.git('-C', 'work', 'cat-file', 'commit', 'HEAD')).toContain('BEGIN PGP SIGNATURE');
  expect([await inWork(), await box.git('config', 'gpg.format')]).toEqual([[fingerprint, 'false'], 'ssh']);
  await box.call(['setup', '--undo']);
  expect([await inWork(), await listed(box)]).toEqual([[fingerprint, 'false'], before]);
});

test('identities that overlap, or set only a format, stay as they were', async () => {
  const box = sandbox();
  await Promise.all([gpgKey(box), sshKey(box)]);
  const includes = [
    ['a/', '[user]\nsigningKey = outer\n[gpg]\nformat = x509'],
    ['a/inner/', '[user]\nsigningKey = inner'],
    ['b/', '[user]\nsigningKey = first'],
    ['b/inner/', '[user]\nsigningKey = second'],
    ['b/', '[core]\npager = cat'],
    ['work/', '[gpg]\nformat = openpgp'],
  ].map(([place, text], index) => `[includeIf "gitdir:~/${place}"]\npath = ${box.write(`${index}.inc`, text)}\n`);
  const original = `\ufeff${includes.join('')}${box.read('.gitconfig')}`;
  box.write('.gitconfig', original);
  expect((await setUp(box, 'key')).stdout).not.toContain('names no key');
  const inForce = [];
  for (const place of ['a/one', 'a/inner/one', 'b/one', 'b/inner/one']) {
    await box.git('init', '--quiet', place);
    for (const name of ['user.signingKey', 'gpg.format']) inForce.push(await box.git('-C', place, 'config', name));
  }
  expect(inForce.join(' ')).toBe('outer x509 inner x509 first openpgp second openpgp');
  await expectGoodCommit(box, { PATH: box.env.PATH });
  expect(await box.git('-C', 'work', 'cat-file', 'commit', 'HEAD')).toContain('BEGIN PGP SIGNATURE');
  await box.call(['setup', '--undo']);
  expect(box.read('.gitconfig').replace('\ufeff', '')).toBe(original.slice(1));
});

/** What git would use in a new repository there. */
async function inForce(box, place, names = ['user.signingKey', 'gpg.format', 'user.email', 'commit.gpgSign']) {
  await box.git('init', '--quiet', place);
  const values = names.map((name) => box.run('git', ['config', name], { cwd: place }));
  return (await Promise.all(values)).map(({ stdout }) => stdout.trim()).join(' ');
}

test.each([
  ['one set-up', [['key']]],
  ['a second that returns to the old value', [['key'], ['--format', 'openpgp', 'key']]],
])('undo after %s leaves a setting between the includes where it stood', async (_, runs) => {
  const box = sandbox();
  await sshKey(box);
  box.write('a.inc', '[user]\nsigningKey = a\n[gpg]\nformat = x509\n');
  box.write('b.inc', '[user]\nsigningKey = b\n');
  const original = `${box.read('.gitconfig')}[includeIf "gitdir:~/a/"]\npath = a.inc
[gpg]\n\tformat = openpgp\n[user]\n\tsigningKey = Zoë\n[includeIf "gitdir:~/b/"]\npath = b.inc\n`;
  box.write('.gitconfig', original);
  const everywhere = () => Promise.all(['a/one', 'b/one', 'c'].map((place) => inForce(box, place)));
  const before = await everywhere();
  for (const args of runs) expect((await setUp(box, ...args)).status).toBe(0);
  expect(await everywhere()).not.toEqual(before);
  await box.call(['setup', '--undo']);
  expect([await everywhere(), box.read('.gitconfig')]).toEqual([before, original]);
});

test.each([
  ['the XDG file', '.config/git/config', 'gitdir:~/work/', ''],
  ['an included file', 'more.inc', 'gitdir:./work/', '[include]\npath = more.inc\n'],
  ["the system's file", 'system', 'gitdir:~/work/', ''],
])('an identity in %s stays in force, and the next set-up follows its edits', async (_, file, condition, include) => {
  const box = sandbox();
  Object.assign(box.env, { GIT_CONFIG_NOSYSTEM: '0', GIT_CONFIG_SYSTEM: box.write('system', '') });
  const [fingerprint] = await Promise.all([gpgKey(box), sshKey(box)]);
  box.write('work.inc', `[user]\nsigningKey = ${fingerprint}\n`);
  box.write('other.inc', '[user]\nemail = other@example.com\n');
  const includes = `[includeIf "${condition}"]\npath = ~/work.inc\n[includeIf "gitdir:~/b/"]\npath = ~/other.inc\n`;
  box.write(file, includes);
  const original = include + box.read('.gitconfig');
  box.write('.gitconfig', original);
  for (const args of [['key'], ['--format', 'openpgp', 'key'], ['--format', 'ssh', 'key']]) {
    const { stdout, stderr } = await setUp(box, ...args);
    expect(stdout).toMatch(/work\/" keeps its own key and format\n.*b\/" names no key/);
    expect([stderr, await inForce(box, 'work')]).toEqual(['', `${fingerprint} openpgp ${EMAIL} true`]);
  }
  await expectGoodCommit(box, { PATH: box.env.PATH });
  expect(await inForce(box, 'b/one')).toBe(`${box.path('key')} ssh ${EMAIL} true`);
  box.write('work.inc', '[user]\nsigningKey = renewed\n');
  await setUp(box);
  expect(await inForce(box, 'work')).toContain('renewed openpgp');
  await box.call(['setup', '--undo']);
  expect([box.read('.gitconfig'), box.read(file)]).toEqual([original, includes]);
});

test.each(['[http]\nextraHeader = A: b', '[user]\nemail = overridden@example.com'])(
  'an identity in another file is copied, and not read a second time (%#)',
  async (more) => {
    const box = sandbox();
    await sshKey(box);
    box.write('.config/git/config', '[includeIf "gitdir:~/work/"]\npath = ~/work.inc\n');
    for (const key of ['first', 'second']) {
      box.write(
        'work.inc',
        `${more}\n[user]\nsigningKey = ${key}\n[commit]\ngpgSign = no\n[gpg "ssh"]\nprogram = own\n`,
      );
      expect((await setUp(box, 'key')).stdout).toContain('its signing settings are copied');
      expect(await inForce(box, 'work')).toBe(`${key} openpgp ${EMAIL} no`);
    }
    expect(await inForce(box, 'work', ['gpg.ssh.program'])).toBe('own');
    expect((await box.git('-C', 'work', 'config', '--list')).split('A: b').length).toBeLessThan(3);
  },
);

test('setup writes all of its settings or none, through a link, and keeps the mode', async () => {
  const box = sandbox();
  await sshKey(box);
  renameSync(box.path('.gitconfig'), box.path('dotfile'));
  symlinkSync('dotfile', box.path('.gitconfig'));
  const before = box.read('dotfile');
  box.write('dotfile.lock', '');
  expect((await box.call(['setup', 'key'])).stderr).toContain('being changed by another program');
  expect([box.read('dotfile'), readdirSync(box.path('.config/keysign'))]).toEqual([before, ['front', 'launcher']]);

  await box.ok('sh', ['-c', `rm dotfile.lock; ${quote(KEYSIGN)} setup key | true`]);
  await expectGoodCommit(box);
  expect(lstatSync(box.path('.gitconfig')).isSymbolicLink()).toBe(true);
  expect(statSync(box.path('dotfile')).mode & 0o777).toBe(0o600);
});

test.each([
  ['.config/git/config', {}],
  ['elsewhere', { GIT_CONFIG_GLOBAL: 'elsewhere' }],
])('setup writes to %s where git does', async (file, env) => {
  const box = sandbox();
  await sshKey(box);
  mkdirSync(box.path('.config/git'), { recursive: true });
  renameSync(box.path('.gitconfig'), box.path(file));
  for (const [name, value] of Object.entries(env)) box.env[name] = box.path(value);
  await setUp(box, 'key');
  await expectGoodCommit(box);
  expect(box.has('.gitconfig')).toBe(false);
  box.write('.gitconfig', '');
  await box.call(['setup', '--undo']);
  expect(box.read(file)).not.toContain('launcher');
});

test('the menu has the likely key first, with comments, and setup says what changes in daily use', async () => {
  const box = sandbox();
  mkdirSync(box.path('.ssh'));
  const keys = { aws: 'deploy@server', id_ed25519: 'laptop', own: EMAIL };
  for (const [name, comment] of Object.entries(keys))
    await box.ok('ssh-keygen', ['-q', '-t', 'ed25519', '-a', '1', '-N', 'secret', '-C', comment, '-f', `.ssh/${name}`]);
  const terminal = box.terminal(`${quote(KEYSIGN)} setup`);
  await terminal.answer('Enter a number', '\n');
  await terminal.answer('Enter passphrase', 'secret\n');
  const { stdout } = await terminal.done;
  expect(stdout).toMatch(/1 .*own .*dev@example.com\s+2 .*id_ed25519 .*laptop\s+3 .*aws .*deploy@server/);
  expect(stdout).toMatch(/git tag --no-sign NAME\s+.*keysign.cacheSeconds 3600/);
  expect((await box.call(['key', 'list', '--json'])).stdout.trim().split('\n')).toHaveLength(3);
  expect((await box.call(['sign', 'data'])).stderr).toContain(`ssh-add ${box.path('.ssh/own')}`);
});

test('git-crypt and git-remote-gcrypt go on working after setup', async () => {
  const box = sandbox();
  await box.ok('gpg', ['--batch', '--passphrase', '', '--quick-gen-key', USER_ID, 'future-default']);
  await sshKey(box);
  await box.ok(KEYSIGN, ['setup', 'key']);
  await box.git('init', '--quiet', 'work');
  const git = (...args) => box.git('-C', 'work', ...args);
  box.write('work/.gitattributes', 'secret filter=git-crypt\n');
  box.write('work/secret', 'hidden\n');
  await git('crypt', 'init');
  await git('crypt', 'add-gpg-user', EMAIL);
  await git('add', '.');
  await git('commit', '-m', 'Add a secret');
  await box.git('init', '--quiet', '--bare', 'server');
  await git('remote', 'add', 'origin', `gcrypt::${box.path('server')}`);
  // It has gpg sign with user.signingKey, which is an SSH key.
  await expect(git('push', 'origin', 'main')).rejects.toThrow('git config remote.NAME.gcrypt-signingkey KEY-ID');
  await git('config', 'remote.origin.gcrypt-signingkey', EMAIL);
  await git('config', '--unset', 'remote.origin.gcrypt-id');
  await git('push', 'origin', 'main');
  await box.git('clone', '--branch', 'main', `gcrypt::${box.path('server')}`, 'clone');
  expect(box.read('clone/secret')).not.toContain('hidden');
  await box.git('-C', 'clone', 'crypt', 'unlock');
  expect(box.read('clone/secret')).toBe('hidden\n');
  expect(await box.git('-C', 'clone', 'log', '--format=%G?')).toBe('G\nG');
});

test("GnuPG's programs are found beside the gpg that was in use", async () => {
  const box = sandbox();
  await box.config({
    'user.signingKey': await gpgKey(box),
    'gpg.program': await box.ok('sh', ['-c', 'command -v gpg']),
  });
  await box.call(['setup']);
  await box.ok('gpgconf', ['--kill', 'gpg-agent']);
  await expectGoodCommit(box);
});

test("Homebrew's GnuPG has its shared options under its own prefix", async () => {
  const box = sandbox();
  await gpgKey(box);
  await box.ok('gpg', ['--digest-algo', 'SHA384', '-bsa', 'data']);
  box.script('brew/Cellar/gnupg/2.4.7/bin/gpg', `exec ${await box.ok('sh', ['-c', 'command -v gpg'])} "$@"`);
  mkdirSync(box.path('brew/bin'));
  symlinkSync('../Cellar/gnupg/2.4.7/bin/gpg', box.path('brew/bin/gpg'));
  box.write('brew/etc/gnupg/gpg.conf', 'weak-digest SHA384\n');
  const verify = async (PATH) => (await box.call(['verify', 'data'], { env: { PATH } })).status;
  expect(await verify(box.env.PATH)).toBe(0);
  expect(await verify(`${box.path('brew/bin')}:${await barePath(box)}`)).toBe(1);
});

test('opening a GnuPG home searches PATH only once its options are wanted', async () => {
  const box = sandbox();
  const PATH = vi.fn(() => box.env.PATH);
  const env = Object.defineProperty({ ...box.env }, 'PATH', { get: PATH });
  const home = await GnupgHome.open({ ...processContext(KEYSIGN), env });
  expect([home.hasSecretKeys, PATH.mock.calls.length]).toEqual([false, 0]);
  expect([home.option('default-key'), home.option('use-keyboxd', 'common.conf')]).toEqual([undefined, undefined]);
  expect(PATH).toHaveBeenCalledTimes(1);
});

test('use-keyboxd means what it means to the installed gpg', async () => {
  const box = sandbox();
  box.write('.gnupg/common.conf', 'use-keyboxd\n');
  await gpgKey(box);
  expect((await box.call(['-bsau', EMAIL, '-o', 'data.asc', 'data'])).status).toBe(0);
  expect((await box.verdict(['data'])).status).toBe('good');
});

test('the keys behind a forwarded agent are listed', async () => {
  const box = sandbox();
  const fingerprint = await gpgKey(box);
  box.write('container/gpg.conf', 'no-autostart\n');
  const env = { GNUPGHOME: box.path('container') };
  await box.ok('gpg', ['--import'], { env, input: await box.ok('gpg', ['--armor', '--export']) });
  const shown = async () => [
    (await box.call(['-K', '--with-colons'], { env })).stdout.includes(fingerprint),
    (await box.call(['key', 'list'], { env })).stdout.includes(fingerprint),
  ];
  expect(await shown()).toEqual([false, false]);
  symlinkSync(await box.ok('gpgconf', ['--list-dirs', 'agent-extra-socket']), box.path('container/S.gpg-agent'));
  expect(await shown()).toEqual([true, true]);
});

test('help succeeds and names the manual, and a slip gets a way on', async () => {
  const box = sandbox();
  const { line } = await sshKey(box);
  const statuses = [['help'], ['help', 'verify'], ['hook', 'help'], ['help', 'nothing'], ['hook'], []];
  expect(await Promise.all(statuses.map(async (args) => (await box.keysign(args)).status))).toEqual([0, 0, 0, 2, 2, 2]);
  expect((await box.call(['--help'])).stdout).toContain('man keysign');
  for (const args of [['log'], ['check', 'HEAD']])
    expect((await box.call(args)).stderr).toContain('hint: run this in a repository');
  for (const key of ['key.pub', '-'])
    expect((await box.call(['signers', 'add', key, EMAIL])).stderr).toContain(
      `run: keysign signers add ${EMAIL} ${key}`,
    );
  expect((await box.call(['signers', 'add', EMAIL, '-'])).status).toBe(2);
  expect((await box.call(['signers', 'add', EMAIL, '-'], { input: line })).status).toBe(0);
  await box.call(['sign', '--key', './key', 'data']);
  expect((await box.verdict(['data'])).status).toBe('good');

  await box.git('init', '--quiet');
  await box.git('commit', '--allow-empty', '-m', 'First');
  expect((await box.call(['verify', 'HEAD'])).stderr).toContain('run: keysign log -1 HEAD');
});
