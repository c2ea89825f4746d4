import { rmSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { clones } from '../../support/clones.js';
import { Project } from '../../support/history.js';
import { sharedSandbox } from '../../support/sandbox.js';
import { sealedProjects } from '../../support/sealed.js';

const box = sharedSandbox(() => prepare());
const { prepare, entry, project, write, land } = sealedProjects(box);
const { ok, fails, json, become, cloneOf, trustingClone, follow } = clones(box);

const emptyProject = async (init) => become(await Project.create(box, { init, settings: {} }), 'dev');
const onServer = (p) => ({ cwd: p.server });

describe('policy init', () => {
  test('starts an empty SHA-256 repository, whose server is told the root first', async () => {
    const p = await emptyProject(['--object-format=sha256']);
    expect(await fails(p, ['policy', 'show'], 2)).toContain('keysign policy init');
    const { stdout, stderr } = await ok(p, ['policy', 'init']);
    const root = await p.git('rev-parse', 'HEAD');
    expect(stdout).toContain(`+ maintainer dev@example.com, ssh key ${box.keys.dev.fingerprint}\n`);
    expect(stderr).toContain(`run: keysign policy trust --branch main ${root}\n`);
    expect(await p.git('log', '--format=%G? %GS %P')).toBe('G dev@example.com');
    expect(await p.git('status', '--porcelain')).toBe('');
    expect(await p.git('config', '--file', '.keysign/config', 'keysign.sealed')).toBe('true');

    expect((await ok(p, ['policy', 'trust', root], onServer(p))).stderr).toContain('the push that brings it to main');
    await p.admits();
    await ok(p, ['audit'], onServer(p));
    await p.commit({ key: 'eve' });
    await p.refuses('untrusted');
  });

  test('an audit before the root is pushed says to push it', async () => {
    const p = await emptyProject();
    await p.commit({ key: null });
    await box.git('-C', p.server, 'fetch', '-q', box.path(p.work), 'main:main');
    await p.git('fetch', '-q');
    await ok(p, ['policy', 'init']);
    expect(await fails(p, ['audit'], 1)).toContain('if you have just started the policy, push the branch first');
    await ok(p, ['policy', 'trust', await p.git('rev-parse', 'HEAD')], onServer(p));
    await p.admits();
    await ok(p, ['audit']);
  });

  test('keeps old branches and tags, here and on the remote, and commits no other work', async () => {
    const p = await emptyProject();
    await p.commit({ key: null, files: { README: 'Old\n' } });
    await p.git('switch', '-qc', 'legacy');
    await p.commit({ key: null });
    await p.do({ key: null }, 'tag', '-m', 'Old', 'v0');
    await box.git('-C', p.server, 'fetch', '-q', '--no-tags', box.path(p.work), 'legacy:far');
    await p.git('fetch', '-q');
    await p.git('switch', '-q', 'main');
    write(p, { staged: 'New\n', README: 'Changed\n' });
    await p.git('add', 'staged');
    const { stdout } = await ok(p, ['policy', 'init']);
    expect(stdout.match(/(?<== keep ).*/g)).toEqual(['refs/heads/legacy', 'refs/tags/v0', 'refs/heads/far']);
    expect(await p.git('status', '--porcelain')).toBe('M README\nA  staged');
    expect(await p.git('diff', '--name-only', 'HEAD~', 'HEAD', '--', ':!.keysign')).toBe('');

    p.settings = { 'keysign.policyRef': 'main', 'keysign.since': await p.git('rev-parse', 'HEAD') };
    await p.set(p.settings);
    await p.admits('main', 'legacy', 'v0');
    await ok(p, ['audit'], onServer(p));
  });

  test('--branch starts a branch that exists nowhere, and wants one that exists checked out', async () => {
    const p = await emptyProject();
    const old = await p.commit();
    await p.git('branch', 'trunk');
    expect(await fails(p, ['policy', 'init', '--branch', 'a..b'], 2)).toContain('does not name a branch');
    expect(await fails(p, ['policy', 'init', '--branch', 'trunk'], 2)).toContain('first run: git switch trunk\n');
    const { stderr } = await ok(p, ['policy', 'init', '--branch', 'policy']);
    expect(await p.git('status', '--porcelain', '--branch')).toBe('## policy');
    expect(await p.git('rev-parse', 'main', 'policy~')).toBe(`${old}\n${old}`);
    await follow({ work: p.server }, stderr);
    expect(await box.git('-C', p.server, 'config', 'keysign.policyRef')).toBe('policy');
    await p.admits('policy', 'main', 'trunk');
  });

  test('makes no root that is needless, off the policy branch, or behind the remote', async () => {
    const p = become(await project(), 'dev');
    expect(await fails(p, ['policy', 'init'], 2)).toContain('you are its maintainer');
    await p.git('switch', '-qc', 'topic');
    expect(await fails(p, ['policy', 'init'], 2)).toContain('first run: git switch main');
    await p.git('switch', '-qC', 'main', p.before);
    await follow(p, await fails(p, ['policy', 'init'], 2));
    expect([await p.git('rev-parse', 'HEAD'), await p.git('status', '--porcelain')]).toEqual([p.root, '']);
  });

  test('makes a new root after a lost quorum, which nobody follows untold', async () => {
    const p = await project();
    await land(p, { ...entry('eve', 'maintainers'), '.keysign/config': '[keysign]\nsealed = true\nquorum = 2\n' });
    const other = await trustingClone(p);
    expect((await ok(become(p, 'dev'), ['policy', 'init'])).stderr).toContain('this root replaces the policy');
    const root = await p.git('rev-parse', 'HEAD');
    const { quorum, members } = await json(p, ['policy', 'show']);
    expect([quorum, members.length]).toEqual([1, 3]);
    await p.refuses('unsealed');
    await ok(p, ['policy', 'trust', root], onServer(p));
    await p.admits();

    await other.git('pull', '-q');
    expect(await fails(other, ['policy', 'trust'], 1)).toContain(
      `still trusting the policy on main from the root ${p.root}`,
    );
    await ok(other, ['policy', 'trust', root]);
  });
});

describe('policy trust', () => {
  test('takes only the full id of a commit with a policy, and sets nothing otherwise', async () => {
    const p = await cloneOf(await project());
    expect(await fails(p, ['audit'], 2)).toContain('keysign policy trust ROOT');
    for (const [root, fault] of [
      [p.root.slice(0, 12), 'is not a full commit id'],
      ['1'.repeat(40), 'is not a commit in this clone'],
      [p.before, 'has no .keysign'],
    ])
      expect(await fails(p, ['policy', 'trust', root], 2)).toContain(fault);
    expect(box.read(`${p.work}/.git/config`)).not.toContain('keysign');
  });

  test('with no root, finds the first seal and says that it has taken it on trust', async () => {
    const p = await project();
    await land(p, entry('eve'));
    const clone = await cloneOf(p);
    await box.config({ 'gpg.ssh.allowedSignersFile': box.path('team') }, clone.work);
    const { stdout, stderr } = await ok(clone, ['policy', 'trust']);
    expect(stderr).toContain('no ROOT was given');
    expect(stderr).toContain(`gpg.ssh.allowedSignersFile was ${box.path('team')}`);
    expect(stdout).toMatch(/^seal 2 of .* sealed by dev@example.com\n {2}\+ signer eve@example.com/);
    expect(await clone.git('config', 'keysign.since')).toBe(p.root);
  });

  test('on a mirror, audits what is there and leaves the settings for verifying alone', async () => {
    const p = await project();
    await land(p, entry('eve'));
    const mirror = await cloneOf(p, '--mirror');
    expect((await ok(mirror, ['policy', 'trust', p.root])).stdout).toContain('under seal 2');
    expect(box.read(`${mirror.work}/config`)).not.toContain('allowedSignersFile');
    expect(await json(mirror, ['policy', 'show'])).toMatchObject({ seal: { number: 2 }, pending: null });
    expect(await fails(mirror, ['policy', 'seal', '--yes'], 2)).toContain('run this in a clone');
  });
});

describe('in a clone that trusts the policy', () => {
  const SIGNERS = '.git/keysign/audit/allowed_signers';
  const diagnoses = async (p) => (await fails(p, ['doctor'], 1)).match(/^\w+ +trust .*\n( +hint: .*\n)*/gm).join('');

  test('setup adds no key to the audited signers, and its undoing leaves them', async () => {
    const p = become(await trustingClone(await project()), 'eve');
    const home = {
      env: { XDG_CONFIG_HOME: box.path('xdg'), GIT_CONFIG_GLOBAL: box.write('global', box.read('.gitconfig')) },
    };
    const before = box.read(`${p.work}/${SIGNERS}`);
    await ok(p, ['setup', '--no-agent', box.path('eve')], home);
    const { stderr } = await ok(p, ['setup', '--local', '--no-agent'], home);
    expect(stderr).toContain('the policy, as last audited, does not list this key for eve@example.com');
    expect(box.read(`${p.work}/${SIGNERS}`)).toBe(before);
    await ok(p, ['setup', '--local', '--undo'], home);
    expect(box.read(`${p.work}/${SIGNERS}`)).toBe(before);
    expect(await p.git('log', '-1', '--format=%G?')).toBe('G');
  });

  test("verify does not suggest making a file's signer one of the team", async () => {
    const p = await trustingClone(await project());
    const file = box.write('vendor', 'from a vendor');
    await box.ok('ssh-keygen', ['-Y', 'sign', '-n', 'file', '-f', box.path('eve'), file]);
    const refusal = await fails(p, ['verify', file], 1);
    expect(refusal).toContain('name its file with --key or --signers');
    expect(refusal).not.toContain('signers add');
    await ok(p, ['verify', '--key', box.path('eve.pub'), file]);
  });

  test('doctor sends a stranger to the policy, and has lost signers written anew', async () => {
    const p = become(await cloneOf(await project()), 'eve');
    expect(await diagnoses(p)).toContain('has a sealed policy, which this clone does not go by');
    await ok(p, ['policy', 'trust', p.root]);
    const found = await diagnoses(p);
    expect(found).toContain('the policy on main does not list your key');
    expect(found).not.toContain('setup');
    rmSync(box.path(`${p.work}/.git/keysign`), { recursive: true });
    await follow(p, await diagnoses(become(p, 'pat')));
    expect(await diagnoses(p)).toMatch(/^(ok .*\n){2}$/);
  });
});
