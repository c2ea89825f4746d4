// What a repository's policy means to verify, log and doctor.
import { describe, expect, test } from 'vitest';
import { loadTrust, verify } from '../../../src/index.js';
import { Project } from '../../support/history.js';
import { policyProjects } from '../../support/policy.js';
import { sharedSandbox } from '../../support/sandbox.js';

const box = sharedSandbox(async () => {
  await Project.prepare(box);
  for (const name of ['dev', 'pat', 'eve'])
    await box.ok('ssh-keygen', ['-q', '-Y', 'sign', '-n', 'file', '-f', name, box.write(`by-${name}`, 'data\n')]);
});
const { entry, project } = policyProjects(box);
const revokePat = (p) => p.commit({ files: { '.keysign/revoked/pat': `${box.keys.pat.line}\n` } });

describe('verify', () => {
  async function status(p, name, { args = [], settings = p.settings } = {}) {
    const { stdout, stderr, status } = await p.keysign(['verify', '--json', ...args, box.path(`by-${name}`)], settings);
    return status === 2 ? stderr : JSON.parse(stdout).status;
  }

  test("goes by the signers of the policy in force, and not by the settings' or the work tree's", async () => {
    const p = await project();
    box.write(`${p.work}/.keysign/signers/eve`, entry('eve')['.keysign/signers/eve']);
    const settings = { ...p.settings, 'keysign.signers': box.path(`${p.work}/.keysign/signers/eve`) };
    const statuses = await Promise.all(['dev', 'pat', 'eve'].map((name) => status(p, name, { settings })));
    expect(statuses).toEqual(['good', 'good', 'untrusted']);
    expect(await status(p, 'eve', { args: ['--key', box.path('eve.pub')] })).toBe('good');
  });

  test.each([[[]], [['--key', '../pat.pub']], [['--signers', '../team']], [['--revoked', '../eve.pub']]])(
    "applies the policy's revocations with %j, from the remote's copy or the clone's",
    async (args) => {
      const p = await project();
      expect(await status(p, 'pat', { args })).toBe('good');
      await revokePat(p);
      expect(await status(p, 'pat', { args })).toBe('revoked');
      await p.admits();
      await p.git('reset', '-q', '--hard', p.root);
      expect(await status(p, 'pat', { args })).toBe('revoked');
    },
  );

  test('takes no signer from a policy branch that a maintainer has not signed', async () => {
    const p = await project();
    await p.git('update-ref', 'refs/remotes/origin/main', await p.commit({ files: entry('eve') }));
    expect(await status(p, 'eve')).toBe('good');
    await p.git('reset', '-q', '--hard', p.root);
    await p.commit({ key: 'pat', files: entry('eve') });
    await p.git('update-ref', 'refs/remotes/origin/main', await p.commit());
    expect(await status(p, 'eve')).toMatch(/cannot be trusted: .*pat@example.com is not a maintainer/);
  });

  test('gives no verdict where the policy branch is missing, and needs none outside of a repository', async () => {
    const p = await project();
    const settings = { ...p.settings, 'keysign.policyRef': 'trunk' };
    expect(await status(p, 'pat', { settings })).toMatch(/its revocations are not known/);
    p.work = '.';
    expect(await status(p, 'pat', { args: ['--key', box.path('pat.pub')], settings })).toBe('good');
  });

  test("with a named key, takes HEAD's revocations in a checkout of one tag, and warns", async () => {
    const p = await project();
    await revokePat(p);
    await p.do({}, 'tag', '-m', 'Tag', 'v1');
    await box.git('clone', '-q', '--depth=1', '--branch=v1', `file://${box.path(p.work)}`, `${p.work}-cut`);
    p.work = `${p.work}-cut`;
    expect(await p.keysign(['verify', '--key', '../dev.pub', box.path('by-dev')], p.settings)).toMatchObject({
      status: 0,
      stderr: expect.stringMatching(/warning: .*revocations are taken from HEAD/),
    });
    expect(await status(p, 'pat', { args: ['--signers', '../team'] })).toBe('revoked');
    await p.git('checkout', '-q', '--orphan', 'empty');
    expect(await status(p, 'dev', { args: ['--signers', '../team'] })).toBe('good');
  });

  test("takes the revocations beside a policy's signers that are named, as log and check do", async () => {
    const p = await project();
    await p.commit({ key: 'pat' });
    const args = ['--signers', '.keysign/signers/'];
    const all = async () => [
      await status(p, 'pat', { args, settings: {} }),
      await status(p, 'pat', { settings: { 'keysign.signers': '.keysign/signers' } }),
      ...(await p.statuses(['log', ...args, '-1'])),
      ...(await p.statuses(['check', ...args, '-1', 'HEAD'])),
    ];
    expect(await all()).toEqual(Array(4).fill('good'));
    box.write(`${p.work}/.keysign/revoked/pat`, `${box.keys.pat.line}\n`);
    expect(await all()).toEqual(Array(4).fill('revoked'));
  });
});

test("the library's loadTrust applies the policy's revocations, as verify does", async () => {
  const p = await project();
  const cwd = box.path(p.work);
  for (const setting of Object.entries(p.settings)) await p.git('config', ...setting);
  async function status() {
    const trust = await loadTrust({ cwd, env: box.env, signers: [box.path('team')] });
    return (await verify(box.bytes('by-pat'), box.bytes('by-pat.sig'), trust)).status;
  }
  expect(await status()).toBe('good');
  await revokePat(p);
  expect(await status()).toBe('revoked');
});

test('log marks the commits and tags of a key that the policy has revoked later', async () => {
  const p = await project();
  await p.commit({ key: 'pat', message: 'Before the theft' });
  await p.do({ key: 'pat' }, 'tag', '-m', 'Tagged before it', 'v1');
  const log = async (...args) => (await p.keysign(['log', ...args, 'v1', 'main', `^${p.root}`], p.settings)).stdout;
  expect(await log()).not.toContain('revoked');
  await revokePat(p);
  const mark = 'the key was revoked later, by .keysign/revoked/pat';
  const lines = (await log()).split('\n');
  expect(lines.filter((line) => line.includes(mark))).toEqual([
    expect.stringMatching(/good +pat@.*Tagged before it/),
    expect.stringMatching(/good +pat@.*Before the theft/),
  ]);
  expect(lines).toContain('  2 pat@example.com, with a key that was revoked later');
  expect(JSON.parse((await log('--json')).split('\n')[0])).toMatchObject({ status: 'good', reason: mark });
});

describe('doctor', () => {
  test.each([
    ['pat', /^ok +trust +the policy on main lists your key/m],
    ['eve', /^fault +trust +the policy on main does not list your key.*\n.*keysign key export/m],
  ])('tells %s whether the policy lists their key', async (name, message) => {
    const p = await project();
    const own = { 'gpg.format': 'ssh', 'user.signingKey': box.path(name), 'user.email': `${name}@example.com` };
    expect((await p.keysign(['doctor'], { ...p.settings, ...own })).stdout).toMatch(message);
  });

  test('finds keysign in pre-receive.d, if there is a hook to run that', async () => {
    const p = await Project.create(box, { hook: null });
    box.script(`${p.server}/hooks/pre-receive.d/keysign`, 'exec keysign hook pre-receive');
    const report = async () => (await box.call(['doctor'], { cwd: p.server })).stdout;
    expect(await report()).toContain('any push is admitted');
    box.script(`${p.server}/hooks/pre-receive`, 'for part in "$0".d/*; do "$part" || exit; done');
    expect(await report()).toMatch(/^ok +hook .*pre-receive.d\/keysign runs keysign/m);
    box.script(`${p.server}/hooks/pre-receive.d/keysign`, 'exec /gone/keysign hook pre-receive');
    expect(await report()).toMatch(/runs \/gone\/keysign, which is gone\n.*correct that path in the script/);
  });
});

test("check applies the policy's revocations to signers that are named, though not in an audit", async () => {
  const p = await project();
  const byPat = await p.commit({ key: 'pat' });
  const check = (...args) => p.statuses(['check', '--signers', box.path('team'), ...args, `${byPat}^!`], p.settings);
  expect(await check()).toEqual(['good']);
  await revokePat(p);
  expect([await check(), await check('--history')]).toEqual([['revoked'], ['good']]);
});
