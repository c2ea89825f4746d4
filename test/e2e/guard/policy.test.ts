// Signers that are kept in the repository.
import { describe, expect, test } from 'vitest';
import { Project } from '../../support/history.js';
import { certify, DAY, NOW, party } from '../../support/pki.js';
import { policyProjects } from '../../support/policy.js';
import { sharedSandbox } from '../../support/sandbox.js';

const box = sharedSandbox(Project.prepare);
const { entry, project, expectSound } = policyProjects(box);

const undo = (p) => p.git('reset', '-q', '--hard', 'origin/main');

test('a maintainer adds a colleague, and nobody adds themselves', async () => {
  const p = await project();
  await p.commit({ key: 'eve', files: entry('eve') });
  await p.commit({ key: 'eve' });
  await p.refuses(/whose change to .keysign is refused\n.*untrusted/);
  await undo(p);
  await p.commit({ key: 'pat', files: entry('eve') });
  await p.refuses(/pat@example.com is not a maintainer/);
  await undo(p);

  expect((await p.keysign(['signers', 'add', 'eve@example.com', box.path('eve.pub')], p.settings)).stderr).toContain(
    '.keysign/signers/eve@example.com',
  );
  await p.commit({ files: {} });
  await p.commit({ key: 'eve' });
  await p.refuses(/untrusted/);
  await p.admits('main^:main');
  await p.admits();
});

test('the configured signers do not count, and the configured revocations do', async () => {
  const p = await project();
  await p.set({
    'keysign.signers': box.write('outsider', `eve@example.com ${box.keys.eve.line}`),
    'keysign.revoked': box.path('pat.pub'),
  });
  await p.commit({ key: 'eve' });
  await p.commit({ key: 'pat' });
  await p.refuses(/revoked.*\n.*untrusted/);
});

test('a configured revocation reaches the commits of a policy branch that has no remote', async () => {
  const p = await project();
  await p.git('remote', 'remove', 'origin');
  await p.commit({ key: 'pat' });
  expect(await p.statuses(['check', 'HEAD'], p.settings)).toEqual(['good']);
  const revoking = { ...p.settings, 'keysign.revoked': box.path('pat.pub') };
  expect(await p.statuses(['check', 'HEAD'], revoking)).toEqual(['revoked']);
});

test('an allow holds for the next commit on the policy branch, though the same push brings that to another branch', async () => {
  const p = await project();
  const allowing = (...names) => ({
    '.keysign/config': `[keysign "refs/heads/*"]\n${names.map((name) => `allow = ${name}@example.com\n`).join('')}`,
  });
  await p.commit({ files: allowing('dev', 'pat') });
  await p.admits('main', 'main:refs/heads/early');
  await p.commit({ files: allowing('dev') });
  await p.commit({ key: 'pat' });
  await p.refuses(/refs\/heads\/main refused.*\n.*only for dev@example.com/, 'main:early', 'main');
  await p.admits('main:early');
});

test('a history that is cut between the root and a range is an error, and not one without a policy', async () => {
  const p = await project();
  for (const key of ['dev', 'dev', 'pat']) await p.commit({ key });
  const args = ['check', '--history', 'HEAD^..HEAD'];
  expect(await p.statuses(args, p.settings)).toEqual(['good']);
  box.write(`${p.work}/.git/shallow`, `${await p.git('rev-parse', 'HEAD^')}\n`);
  expect(await p.keysign(args, p.settings)).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('--unshallow'),
  });
});

test.each([
  ['removes the directory', () => ({ '.keysign': null }), /there is no .keysign directory/],
  ['removes the last maintainer', () => ({ '.keysign/maintainers': null }), /has no valid key/],
  ['revokes the last maintainer', () => ({ '.keysign/revoked/dev': box.keys.dev.line }), /has no valid key/],
  [
    'leaves a line that does not parse',
    () => ({ '.keysign/signers/pat': `${Object.values(entry('pat'))[0]}nonsense here\n` }),
    /signers\/pat:2/,
  ],
  ['leaves a revocation that does not parse', () => ({ '.keysign/revoked/x': 'nonsense' }), /revoked\/x: line 1/],
  ['adds the directory in other case', () => ({ '.KEYSIGN/signers/x': '' }), /not one directory/],
])('a change that %s is refused', async (_, files, message) => {
  const p = await project();
  await p.commit({ files: files() });
  await p.refuses(message);
});

test('a certificate can be the last maintainer only while it is valid and not revoked', async () => {
  const [p, holder] = [await project(), party('Dev')];
  const leave = async (dates, isRevoked) => {
    const { pem } = certify(holder, holder, dates);
    await p.git('reset', '-q', '--hard', p.root);
    await p.commit({ files: { '.keysign/maintainers/dev': pem, ...(isRevoked && { '.keysign/revoked/dev': pem }) } });
  };
  for (const [dates, isRevoked] of [[{ to: NOW - DAY }], [{ from: NOW + DAY }], [{}, true]]) {
    await leave(dates, isRevoked);
    await p.refuses(/has no valid key/);
  }
  await leave({});
  await p.admits();
});

test.each([
  ['pat', /pat@example.com is not a maintainer/],
  ['dev', /not one directory/],
])('a tree out of order hides the directory from git, so %s may not commit one', async (key, message) => {
  const p = await project();
  await p.commit({ key, files: { '.keysign.txt': 'sorts before it', z: 'sorts after it' } });
  const sorted = (await box.run('git', ['cat-file', 'tree', 'HEAD^{tree}'], { cwd: p.work })).bytes;
  const last = sorted.indexOf('100644 z\0');
  const input = Buffer.concat([sorted.subarray(last), sorted.subarray(0, last)]);
  const tree = await box.ok('git', ['hash-object', '--literally', '-w', '-ttree', '--stdin'], { cwd: p.work, input });
  await p.admits();

  const signed = ['-c', 'gpg.format=ssh', '-c', `user.email=${key}@example.com`, 'commit-tree', `-S${box.path(key)}`];
  await p.git('update-ref', 'HEAD', await p.git(...signed, '-pHEAD', '-mReorder', tree));
  await p.refuses(message);
  for (const range of ['main', 'main^..main'])
    expect((await p.keysign(['check', '--history', range], p.settings)).stderr).toMatch(message);
});

test('a removed key cannot branch from an old commit, nor merge its old policy back', async () => {
  const p = await project();
  await p.git('checkout', '-qb', 'early');
  await p.commit({ key: 'pat' });
  await p.admits('early');
  await p.git('checkout', '-q', 'main');
  await p.commit({ files: { '.keysign/signers/pat': null, ...entry('eve') } });
  await p.admits();
  await p.git('checkout', '-q', 'early');
  await p.commit({ key: 'pat' });
  await p.refuses(/untrusted/, 'early');
  await p.do({ key: 'pat' }, 'tag', '-m', 'Tag', 'old', p.root);
  await p.refuses(/untrusted/, 'old');

  // eve is in only one of the parents, and pat in only the other.
  await p.git('checkout', '-q', 'main');
  await p.do({ key: 'pat' }, 'merge', '-m', 'Merge', 'origin/early');
  await p.refuses(/untrusted/);
  await undo(p);
  await p.do({ key: 'eve' }, 'merge', '-m', 'Merge', 'origin/early');
  await p.admits();
});

test("a signer may merge a maintainer's change, but not undo it by a merge", async () => {
  const p = await project();
  await p.git('checkout', '-qb', 'change');
  await p.commit({ files: entry('eve') });
  await p.git('checkout', '-q', 'main');
  await p.commit({ key: 'pat' });
  await p.do({ key: 'pat' }, 'merge', '-s', 'ours', '-m', 'Merge', 'change');
  await p.refuses(/is not a maintainer/);
  await p.git('reset', '-q', '--hard', 'HEAD^');
  await p.do({ key: 'pat' }, 'merge', '-m', 'Merge', 'change');
  await p.admits();
});

test('history from before the root, or with no parent, vouches for nobody', async () => {
  const p = await project();
  await p.git('checkout', '-qb', 'old', p.before);
  await p.commit({ key: 'eve' });
  await p.refuses(/before keysign.since/, 'old');
  expect(await p.statuses(['check', '--history', 'old'], p.settings)).toEqual(['not-allowed']);
  await p.git('checkout', '-q', '--orphan', 'orphan', 'main');
  await p.commit();
  await p.refuses(/no parent/, 'orphan');
});

test('the policy branch cannot be rewound or deleted, whatever keysign.protect says', async () => {
  const p = await project();
  await p.set({ 'keysign.protect': 'refs/tags/*', 'receive.denyDeleteCurrent': 'ignore' });
  await p.commit();
  await p.admits();
  await p.refuses(/cannot be rewound/, '--force', 'main^:main');
  await p.refuses(/cannot be deleted/, ':main');
});

test('check --history authenticates a clone from the root, and log agrees', async () => {
  const p = await project();
  await p.commit({ key: 'pat' });
  expect((await p.keysign(['signers', 'remove', '--compromised', 'pat@example.com'], p.settings)).status).toBe(0);
  await p.commit({ files: {} });
  await p.do({}, 'tag', '-m', 'Tag', 'v1');
  expect(await p.keysign(['check', '--history', 'v1'], p.settings)).toMatchObject({
    status: 0,
    stdout: '3 objects checked, all good\n',
  });
  await p.commit({ key: 'pat' });
  await p.commit({ key: null, files: entry('eve') });
  await p.commit({ key: 'eve' });
  expect(await p.statuses(['check', '--history', 'main'], p.settings)).toEqual([
    'good',
    'good',
    'revoked',
    'unsigned',
    'not-allowed',
  ]);
  expect(await p.statuses(['log', '-4'], p.settings)).toEqual(['not-allowed', 'unsigned', 'revoked', 'good']);
});

test('an admin gets out of a lockout with a new root', async () => {
  const p = await project();
  const rescue = await p.commit({ key: null, files: entry('eve', 'maintainers') });
  await p.refuses(/unsigned/);
  await p.set({ 'keysign.since': rescue });
  await p.admits();
  await p.commit({ key: 'eve', files: { '.keysign/maintainers/dev': null } });
  await p.admits();
});

test('an entry that a checkout would put into the directory counts as a change', async () => {
  const p = await project();
  const blob = await p.git('hash-object', '-w', box.write('smuggled', Object.values(entry('eve'))[0]));
  const { bytes } = await box.run('git', ['cat-file', 'tree', 'HEAD^{tree}'], { cwd: p.work });
  for (const name of ['.keysign/maintainers/eve', '.keysign.', 'KEYSIG~1', '.key\u200csign']) {
    const input = Buffer.concat([bytes, Buffer.from(`100644 ${name}\0`), Buffer.from(blob, 'hex')]);
    const tree = await box.ok('git', ['hash-object', '-t', 'tree', '-w', '--literally', '--stdin'], {
      cwd: p.work,
      input,
    });
    const { stdout } = await p.as({ key: 'pat' }, 'commit-tree', '-S', '-p', 'HEAD', '-m', 'Work', tree);
    await p.refuses(/is not a maintainer/, `${stdout.trim()}:refs/heads/main`);
  }
});

test('a retired key cannot date itself back in, and check knows the tip and takes no filter', async () => {
  const p = await project();
  await p.keysign(['signers', 'remove', '--date', '2024-01-01', 'pat@example.com'], p.settings);
  await p.commit({ files: {} });
  await p.admits();
  await p.commit({ key: 'pat', date: '2020-01-01T00:00:00Z' });
  expect(await p.statuses(['check', '--history', 'main'], p.settings)).toEqual(['good', 'expired']);
  await p.git('checkout', '-qb', 'old', p.root);
  await p.commit({ key: 'pat' });
  expect([
    await p.statuses(['check', 'old'], p.settings),
    await p.statuses(['check', '--history', 'old'], p.settings),
  ]).toEqual([['expired'], ['good']]);
  for (const args of [
    ['--no-merges', 'main'],
    ['main', '--', 'x'],
  ])
    expect((await p.keysign(['check', ...args], p.settings)).stderr).toContain('would leave out');
});

test('the branch must exist, may be an alias, and must be where the client says it is', async () => {
  const p = await project();
  const next = await p.commit();
  await p.set({ 'keysign.policyRef': 'trunk' });
  await p.refuses(/which does not exist/);
  await box.ok('git', ['symbolic-ref', 'refs/heads/trunk', 'refs/heads/main'], { cwd: p.server });
  await p.admits();
  await p.refuses(/cannot be rewound/, '--force', 'main^:main');
  const { stderr } = await box.call(['hook', 'pre-receive'], {
    cwd: p.server,
    input: `${p.root} ${next} refs/heads/main\n`,
  });
  expect(stderr).toContain('moved meanwhile');
});

test('a server that had the branch before takes the root and its children in one push', async () => {
  const p = await project();
  await box.ok('git', ['update-ref', 'refs/heads/main', p.before], { cwd: p.server });
  await p.commit({ key: 'pat' });
  await p.admits();
});

describe('the policy in force', () => {
  /** pat is revoked on main, and has signed on top of the root. */
  async function withRevoked() {
    const p = await project();
    await p.commit({ files: { '.keysign/revoked/pat': box.keys.pat.line } });
    await p.admits();
    await p.git('checkout', '-qb', 'late', p.root);
    p.fork = await p.commit();
    await p.commit({ key: 'pat' });
    return p;
  }

  test('holds under a second keysign.since, and a push stops where there is none', async () => {
    const p = await withRevoked();
    await p.admits(`${p.fork}:refs/heads/late`);
    await p.set({ 'keysign.since': [p.root, p.fork] });
    await p.refuses(/revoked/, 'late');
    await p.set({ 'keysign.since': p.fork });
    await p.refuses(/no policy is in force/, 'late');
  });

  test('is found by check under any remote, and never under a tag', async () => {
    const p = await withRevoked();
    const check = () => p.keysign(['check', 'late^!'], p.settings);
    await p.git('remote', 'rename', 'origin', 'upstream');
    await p.git('update-ref', 'refs/tags/refs/remotes/origin/main', p.root);
    expect((await check()).stderr).toContain('revoked');
    await p.git('remote', 'add', 'fork', box.path('nowhere'));
    await p.git('update-ref', 'refs/remotes/fork/main', p.root);
    expect(await check()).toMatchObject({ status: 2, stderr: expect.stringContaining('several remotes') });
    await p.git('config', 'branch.main.remote', 'upstream');
    expect((await check()).stderr).toContain('revoked');
    for (const remote of ['fork', 'upstream']) await p.git('update-ref', '-d', `refs/remotes/${remote}/main`);
    expect(await check()).toMatchObject({ status: 2, stderr: expect.stringContaining('is not known') });
    for (const remote of ['fork', 'upstream']) await p.git('remote', 'remove', remote);
    expect((await check()).stderr).toContain('revoked');
  });
});

describe('.keysign/config', () => {
  const config = (text) => ({ files: { '.keysign/config': text } });

  test("holds a team's rules from the commit after it on, and the history from before still passes", async () => {
    const p = await project();
    await p.commit({ key: 'pat' });
    await p.commit(config('[keysign "refs/heads/main"]\nallow = dev@example.com\n[keysign]\ntrustMerges\n'));
    await p.git('checkout', '-qb', 'outside');
    await p.commit({ key: 'pat' });
    await p.refuses(/only for dev/, 'outside:main');
    await p.admits();
    await p.refuses(/only for dev/, 'outside:main');
    expect(await p.statuses(['check', '--history', '--ref=main', 'outside'], p.settings)).toEqual([
      'good',
      'good',
      'not-allowed',
    ]);
    await p.commit({ key: null });
    await p.git('checkout', '-q', 'main');
    await p.do({}, 'merge', '--no-ff', '-m', 'Merge', 'outside');
    await p.set({ 'keysign.trustMerges': 'false' });
    await p.refuses(/unsigned/);
    await p.set({ 'keysign.trustMerges': [] });
    await p.admits();
    await p.commit({ files: { '.keysign/config': null } });
    await p.admits();
    await expectSound(p);
  });

  test('can except a commit once it is in force, unless the server has a list of its own', async () => {
    const p = await project();
    await p.git('checkout', '-qb', 'vendor');
    const id = await p.commit({ key: null });
    await p.git('checkout', '-q', 'main');
    await p.commit(config(`[keysign]\nexcept = ${id}\n`));
    await p.refuses(/unsigned/, 'main', 'vendor');
    await p.admits();
    await p.set({ 'keysign.except': '' });
    await p.refuses(/unsigned/, 'vendor');
    await p.set({ 'keysign.except': [] });
    await p.admits('vendor');
    await expectSound(p);
  });

  test('loosens only what the server has left open, and may tighten the rest', async () => {
    const p = await project();
    await p.commit(config('[keysign]\nrequireIdentity = false\nrequireSignedTags = true\n'));
    await p.admits();
    await p.commit({ email: 'other@example.com' });
    await p.git('tag', 'light', 'HEAD^');
    await p.set({ 'keysign.requireIdentity': 'true', 'keysign.requireSignedTags': 'false' });
    await p.refuses(/committed by other/);
    await p.refuses(/lightweight/, 'light');
    await p.set({ 'keysign.requireIdentity': [] });
    await p.admits();
  });

  test.each([
    ['[include]\npath = /etc/gitconfig\n', /has include.path/],
    ['[keysign]\nenforce = false\n', /has keysign.enforce/],
    ['[keysign]\ntrustMerges = perhaps\n', /config: keysign.trustMerges is "perhaps"/],
    ['[keysign\n', /config cannot be read/],
  ])('is refused with %j', async (text, message) => {
    const p = await project();
    await p.commit(config(text));
    await p.refuses(message);
  });
});

test('neither a merge nor an exception stands for a maintainer', async () => {
  const p = await project();
  await p.git('checkout', '-qb', 'outside');
  const id = await p.commit({ key: null, files: entry('eve', 'maintainers') });
  await p.git('checkout', '-q', 'main');
  await p.do({}, 'merge', '--no-ff', '-m', 'Merge', 'outside');
  await p.set({ 'keysign.trustMerges': 'true', 'keysign.except': id });
  await p.refuses(/whose change to .keysign is refused/);
});

test('a policy is read only once a maintainer has signed it, and only up to its limit', async () => {
  const p = await project();
  const blob = await p.git('hash-object', '-w', box.write('large', `#${'0'.repeat(1022)}\n`.repeat(8192)));
  for (let copy = 0; copy < 9; copy++)
    await p.git('update-index', '--add', '--cacheinfo', `100644,${blob},.keysign/signers/${copy}`);
  await p.commit({ key: 'pat' });
  await p.refuses(/is not a maintainer/);
  await p.do({}, 'commit', '--amend', '--no-edit');
  await p.refuses(/larger than 64 MiB/);
});

test('an audit walks the history once, unless a range leaves out what it builds on', async () => {
  const p = await project();
  await p.commit({ files: entry('eve') });
  const side = (await p.as({ key: 'pat' }, 'commit-tree', '-S', '-p', p.root, '-m', 'Side', `${p.root}^{tree}`)).stdout;
  await p.do({ key: 'pat' }, 'merge', '-m', 'Merge', side.trim());
  await p.commit({ key: 'eve' });
  await box.config(p.settings, p.work);
  async function audit(range, fault = '--none') {
    const calls = box.write('calls', '');
    const script = `echo "$*" >>'${calls}'; case "$*" in *${fault}*) exit 129;; esac; PATH='${box.env.PATH}' exec git "$@"`;
    box.script('logging/git', script);
    const { stdout } = await box.call(['check', '--history', range], {
      cwd: p.work,
      env: { PATH: box.path('logging') },
    });
    return [stdout, box.read('calls').match(/rev-list/g).length];
  }
  expect(await audit('HEAD')).toEqual(['4 commits checked, all good\n', 1]);
  expect(await audit('HEAD~1..HEAD')).toEqual(['1 commit checked, all good\n', 2]);
  // As git before 2.36 does.
  expect(await audit('HEAD', '--batch-command')).toEqual(['4 commits checked, all good\n', 1]);
});

test('no git process starts for each merge across a change of policy', async () => {
  const p = await project();
  await p.commit({ files: entry('eve') });
  box.script('counting/git', `echo >>"$HOME/calls"; PATH='${box.env.PATH}' exec git "$@"`);
  async function callsAfter(merges) {
    for (let count = 0; count < merges; count++) {
      const side = (
        await p.as({ key: 'eve' }, 'commit-tree', '-S', '-p', p.root, '-m', `${merges} ${count}`, `${p.root}^{tree}`)
      ).stdout;
      await p.do({ key: 'pat' }, 'merge', '-m', 'Merge', side.trim());
    }
    box.write('calls', '');
    await box.config(p.settings, p.work);
    expect(
      (await box.call(['check', '--history', 'HEAD'], { cwd: p.work, env: { PATH: box.path('counting') } })).status,
    ).toBe(0);
    return box.read('calls').length;
  }
  expect(await callsAfter(1)).toBe(await callsAfter(6));
});
