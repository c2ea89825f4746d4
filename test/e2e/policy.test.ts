// Signers that are kept in the repository.
import { expect, test } from 'vitest';
import { Project } from '../support/history.js';
import { sharedSandbox } from '../support/sandbox.js';

const box = sharedSandbox(Project.prepare);
const entry = (name, role = 'signers') => ({
  [`.keysign/${role}/${name}`]: `${name}@example.com ${box.keys[name].line}\n`,
});

/** dev maintains the policy, and pat may sign. */
async function project() {
  const p = await Project.create(box, { settings: {} });
  p.before = await p.commit({ key: null, files: entry('eve', 'maintainers') });
  p.root = await p.commit({ key: null, files: { '.keysign': null, ...entry('dev', 'maintainers'), ...entry('pat') } });
  p.settings = { 'keysign.policyRef': 'main', 'keysign.since': p.root };
  await p.set(p.settings);
  await p.admits();
  return p;
}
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
