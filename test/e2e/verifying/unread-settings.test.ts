// Real ways in which git's settings go unread. Each must end in `revoked` or in an error, and must not stop signing.
import { chmodSync, chownSync, cpSync, mkdirSync, rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { watchSettings } from '../../../src/agent/settings-watch.js';
import { processContext } from '../../../src/main.js';
import { KEYSIGN, quote, sharedSandbox } from '../../support/sandbox.js';
import { sshKey, stockSshSignature } from '../../support/ssh.js';

const IS_ROOT = process.getuid() === 0;
const LATIN1 = '"$(printf "caf\\351")"';
let [VERIFY, SIGN, REVOKING] = [];

const box = sharedSandbox(async () => {
  const key = await sshKey(box);
  box.write('data.sig', await stockSshSignature(box, key.path));
  VERIFY = ['verify', '--key', box.path('key.pub'), box.path('data')];
  SIGN = ['sign', '--key', key.path, '--output', '-', box.path('data')];
  REVOKING = `[keysign]\nrevoked = ${box.path('key.pub')}\n`;
  await box.git('init', '--quiet', '--template=', 'template');
  box.write('template/.git/config', box.read('template/.git/config') + REVOKING);
  box.write('revoking', REVOKING);
  mkdirSync(box.path('empty'));
});

function repository(name) {
  cpSync(box.path('template'), box.path(name), { recursive: true });
  return name;
}

const outcomeOf = ({ status, stdout, stderr }) => `${status} ${stdout.split(':')[0] || stderr}`;
const verified = async (options) => outcomeOf(await box.call(VERIFY, options));
const signs = async (options) => (await box.call(SIGN, options)).stdout.includes('BEGIN SSH SIGNATURE');
/** The real program, after some shell commands. */
const inShell = (before, args) => box.run('sh', ['-c', `${before} ${[KEYSIGN, ...args].map(quote).join(' ')}`]);

test('in a directory whose name is not UTF-8, the settings count and relative paths work', async () => {
  await box.config({ 'keysign.revoked': 'lost' }, repository('odd'));
  box.write('odd/lost', box.read('key.pub'));
  const args = ['verify', '--key', '../key.pub', '../data'];
  expect(outcomeOf(await inShell(`mv odd ${LATIN1} && cd ${LATIN1} &&`, args))).toBe('1 revoked');
  expect(outcomeOf(await inShell(`cd ${LATIN1} && : > lost &&`, args))).toBe('0 good');
});

test('a home whose name is not UTF-8 is an error', async () => {
  const before = `mkdir home${LATIN1} && cp revoking home${LATIN1}/.gitconfig && HOME=$PWD/home${LATIN1}`;
  expect(outcomeOf(await inShell(before, VERIFY))).toMatch(/^2 .*its name is not UTF-8/);
  mkdirSync(box.path('truly\ufffd'));
  expect(await verified({ env: { HOME: box.path('truly\ufffd') } })).toBe('0 good');
});

test('in a directory that has been removed, verifying fails and signing works', async () => {
  const before = 'mkdir gone && cd gone && rmdir ../gone &&';
  expect(outcomeOf(await inShell(before, VERIFY))).toMatch(/^2 .*the working directory is gone/s);
  expect((await inShell(before, SIGN)).status).toBe(0);
});

test('without git, verifying works only where there are no settings', async () => {
  const bare = { PATH: box.path('empty'), HOME: box.path('empty'), GIT_CONFIG_SYSTEM: '/dev/null' };
  expect(await verified({ env: { ...bare, GIT_CONFIG_NOSYSTEM: undefined } })).toBe('0 good');
  box.write('xdg/git/config', REVOKING);
  for (const [env, cwd] of [
    [{ HOME: box.dir }],
    [{ XDG_CONFIG_HOME: box.path('xdg') }],
    [{ GIT_CONFIG_GLOBAL: box.path('revoking') }],
    [{ GIT_CONFIG_SYSTEM: box.path('revoking'), GIT_CONFIG_NOSYSTEM: undefined }],
    [{ GIT_CONFIG_PARAMETERS: "'a.b=c'" }],
    [{ GIT_CONFIG_COUNT: '1', GIT_CONFIG_KEY_0: 'a.b', GIT_CONFIG_VALUE_0: 'c' }],
    [{ GIT_DIR: box.path('template/.git') }],
    [{}, 'template'],
    [{}, 'template/.git/refs'],
  ]) {
    const options = { env: { ...bare, ...env }, cwd };
    expect(await verified(options), JSON.stringify(env)).toMatch(/^2 .*git is not on PATH/);
    expect(await signs(options)).toBe(true);
  }
});

test("another user's repository is an error until it is marked as safe", async () => {
  const cwd = repository('theirs');
  if (IS_ROOT) chownSync(box.path(cwd), 65534, 65534);
  const env = IS_ROOT ? {} : { GIT_TEST_ASSUME_DIFFERENT_OWNER: '1' };
  expect(await verified({ cwd, env })).toMatch(/^2 .*dubious ownership.*safe\.directory/s);
  expect(await signs({ cwd, env })).toBe(true);
  const GIT_CONFIG_GLOBAL = box.write('safe', `[safe]\ndirectory = ${box.path(cwd)}\n`);
  expect(await verified({ cwd, env: { ...env, GIT_CONFIG_GLOBAL } })).toBe('1 revoked');
});

test('a repository that git passes over is an error, and one with no settings to lose is none', async () => {
  await box.git('init', '--quiet', 'outer');
  rmSync(box.path(`${repository('outer/headless')}/.git/HEAD`));
  expect(await verified({ cwd: 'outer/headless' })).toMatch(/^2 .*is damaged/);
  await box.config({ 'core.repositoryFormatVersion': '9' }, repository('newer'));
  expect(await verified({ cwd: 'newer' })).toMatch(/^2 .*version/);
  box.write('moved/.git', 'gitdir: ../nowhere\n');
  expect(await verified({ cwd: 'moved' })).toMatch(/^2 .*not a git repository/);

  mkdirSync(box.path('hollow/.git'), { recursive: true });
  box.write(`${repository('blank')}/.git/config`, '');
  for (const cwd of ['hollow', 'blank']) expect(await verified({ cwd })).toBe('0 good');
});

test('a linked work tree, a bare repository and a HEAD that is a link all give their settings', async () => {
  const inMain = (...args) => box.git('-C', 'main', ...args);
  repository('main');
  await inMain('commit', '--quiet', '--allow-empty', '-m', 'Work');
  await inMain('worktree', 'add', '--quiet', '../linked');
  await inMain('-c', 'core.preferSymlinkRefs=true', 'symbolic-ref', 'HEAD', 'refs/heads/unborn');
  cpSync(box.path('template/.git'), box.path('bare'), { recursive: true });
  for (const cwd of ['main', 'linked', 'bare', 'bare/refs']) expect(await verified({ cwd }), cwd).toBe('1 revoked');
});

test.each(['.gitconfig', '.config/git/config', 'included'])('%s may not be read: it is an error', async (name) => {
  const home = `closed-${name.length}`;
  box.write(`${home}/.gitconfig`, '[include]\npath = included\n');
  const path = box.write(`${home}/${name}`, REVOKING);
  // Root reads everything, unless it gives up that power.
  const asUser = IS_ROOT ? 'setpriv --bounding-set=-dac_override,-dac_read_search' : '';
  expect(await verified({ env: { HOME: box.path(home) } })).toBe('1 revoked');
  chmodSync(path, 0);
  expect(outcomeOf(await inShell(`HOME=$PWD/${home} ${asUser}`, VERIFY))).toMatch(/^2 .*permission denied/i);
});

test('GIT_CONFIG adds its file, and hides no other', async () => {
  expect(await verified({ env: { GIT_CONFIG: 'revoking' } })).toBe('1 revoked');
  expect(await verified({ env: { GIT_CONFIG: '/dev/null' }, cwd: 'template' })).toBe('1 revoked');
  expect(await verified({ env: { GIT_CONFIG: '/dev/null' } })).toBe('0 good');
});

test('settings that are kept from git, because they seem to hold a key, are an error', async () => {
  const revoked = `'keysign.revoked=${box.path('key.pub')}'`;
  expect(await verified({ env: { GIT_CONFIG_PARAMETERS: revoked } })).toBe('1 revoked');
  const GIT_CONFIG_PARAMETERS = `${revoked} 'a.b=PRIVATE KEY'`;
  expect(await verified({ env: { GIT_CONFIG_PARAMETERS } })).toMatch(/^2 .*seems to hold a private key/);
});

test('verifying starts git once, and works with a git that knows no scopes', async () => {
  const wrapper = (name, body) => {
    box.script(`${name}/git`, `echo >> ${box.path(`${name}.log`)}\n${body}\nPATH=${quote(box.env.PATH)} exec git "$@"`);
    return { env: { PATH: box.path(name) }, cwd: 'template' };
  };
  expect(await verified(wrapper('counted', ''))).toBe('1 revoked');
  expect(box.read('counted.log')).toBe('\n');
  expect(await verified(wrapper('old', 'case "$*" in *--show-scope*) exit 129; esac'))).toBe('1 revoked');
});

test('the agent keeps no answer that depends on the branch', async () => {
  const context = { ...processContext(KEYSIGN), env: box.env, cwd: box.path(repository('branched')) };
  expect(await watchSettings(context)).not.toBeNull();
  await box.config({ 'includeIf.onbranch:release.path': box.path('revoking') }, 'branched');
  expect(await watchSettings(context)).toBeNull();
});
