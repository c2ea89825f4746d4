// What only a server meets: its hook's input, pushes from shallow clones, and refs that a site has made without it.
import { describe, expect, test } from 'vitest';
import { Project } from '../../support/history.js';
import { policyProjects } from '../../support/policy.js';
import { RELAYED } from '../../support/relay.js';
import { quote, sharedSandbox } from '../../support/sandbox.js';

const box = sharedSandbox(Project.prepare);
const { project, expectSound } = policyProjects(box);
const [UNSIGNED, PAT] = [{ key: null }, { key: 'pat' }];
const ZERO = '0'.repeat(40);

/** As a site makes a ref: in the repository itself, with no hook. */
const bySite = (p, from, ref) =>
  box.ok('git', ['fetch', '-q', '--no-tags', box.path(p.work), `+${from}:${ref}`], { cwd: p.server });

async function started() {
  const p = await Project.create(box);
  p.base = await p.commit();
  await p.admits();
  return p;
}

describe("pre-receive's input", () => {
  test('is missed if an earlier command has read it', async () => {
    const p = await started();
    await p.commit();
    const hook = (first) =>
      box.script(`${p.server}/hooks/pre-receive`, `${first}\nexec ${quote(RELAYED)} hook pre-receive`);
    hook('cat >/dev/null');
    await p.refuses(/was given no updates\n.*keep its input in a file/);
    hook('cat >updates; exec <updates');
    await p.admits();
  });

  test.each([
    ['a blank line', () => '\n', /no updates/],
    ['a line that is cut', (id) => `${ZERO} ${id} refs/hea`, /in the middle of a line/],
  ])('may not be %s', async (_, input, message) => {
    const p = await started();
    const { status, stderr } = await box.call(['hook', 'pre-receive'], { cwd: p.server, input: input(p.base) });
    expect([status, stderr]).toEqual([2, expect.stringMatching(message)]);
  });
});

describe('with receive.shallowUpdate', () => {
  async function shallowClone(p, depth, branch) {
    await p.set({ 'receive.shallowUpdate': 'true' });
    const work = `${p.work}-cut`;
    await box.git('clone', '-q', `--depth=${depth}`, `--branch=${branch}`, `file://${box.path(p.server)}`, work);
    p.work = work;
  }

  test('a shallow clone does not hide the policy in force', async () => {
    const p = await project();
    const first = await p.commit(PAT);
    await p.commit({ files: { '.keysign/revoked/pat': `${box.keys.pat.line}\n` } });
    await p.admits();
    await p.commit();
    await p.admits('main:topic');
    await shallowClone(p, 3, 'topic');
    await p.git('checkout', '-qb', 'late', first);
    await p.commit(PAT);
    await p.refuses(/revoked/, 'origin/topic:refs/heads/main', 'late');
    await p.admits('origin/topic:refs/heads/main');
  });

  test("nor a revoked key's commit below its end", async () => {
    const p = await started();
    await p.commit(PAT);
    await p.commit();
    await p.admits('main:parked');
    await p.set({ 'keysign.revoked': box.path('pat.pub') });
    await shallowClone(p, 1, 'parked');
    await p.commit();
    await p.refuses(/revoked/, '--force', 'parked:main');
    await p.admits('parked');
  });

  test('a push whose history the server lacks is refused, with the way to get it', async () => {
    const p = await started();
    await p.commit(UNSIGNED);
    await p.commit();
    await p.set({ 'receive.shallowUpdate': 'true' });
    await box.git('clone', '-q', '--depth=1', `file://${box.path(p.work)}`, `${p.work}-cut`);
    p.work = `${p.work}-cut`;
    await p.git('remote', 'set-url', 'origin', box.path(p.server));
    await p.refuses(/git fetch --unshallow/, 'main:topic');
  });

  test("no push cuts the server's history, not even one to an unguarded ref", async () => {
    const p = await started();
    await p.commit();
    await p.set({ 'receive.shallowUpdate': 'true' });
    const [whole, cut] = [p.work, `${p.work}-cut`];
    await box.git('clone', '-q', '--depth=1', `file://${box.path(whole)}`, cut);
    p.work = cut;
    await p.git('remote', 'set-url', 'origin', box.path(p.server));
    const message = /would cut off the server's history.*\n.*git fetch --unshallow/;
    await p.refuses(message, '+main');
    await p.refuses(message, 'main:refs/attic/main');
    await bySite({ ...p, work: whole }, 'main', 'refs/heads/parked');
    await p.refuses(message, ':parked', 'main:topic');
    await p.admits('main:topic');
    expect(box.has(`${p.server}/shallow`)).toBe(false);
  });
});

describe('with signers in the settings', () => {
  test.each([
    ['a lightweight tag', UNSIGNED, [], false],
    ['an unsigned tag', UNSIGNED, ['-m', 'Tag'], false],
    ["a stranger's tag", { key: 'eve' }, ['-m', 'Tag'], false],
    ['a signed tag', {}, ['-m', 'Tag'], true],
  ])('%s that the site has made excuses its commits only if it is good', async (_, who, args, excuses) => {
    const p = await started();
    await p.commit(UNSIGNED);
    await p.do(who, 'tag', ...args, 'rc1');
    await bySite(p, 'refs/tags/rc1', 'refs/tags/rc1');
    await p.commit();
    await (excuses ? p.admits() : p.refuses(/1 of 2 new commits\n.*unsigned/));
  });

  test('a tag by a key that has been retired since still excuses its commits', async () => {
    const p = await started();
    const then = { ...PAT, date: '2024-01-01T00:00:00Z' };
    await p.commit(then);
    await p.do(then, 'tag', '-m', 'Tag', 'v1');
    await p.admits('v1');
    const retired = box.read('team').replace('pat@example.com', '$& valid-before="20240201Z"');
    await p.set({ 'keysign.signers': box.write('retired', retired) });
    await p.commit();
    await p.admits('main:hotfix');
  });

  test('what a guarded branch has stays unjudged', async () => {
    const p = await started();
    await bySite(p, await p.commit(UNSIGNED), 'refs/heads/topic');
    await p.admits();
  });
});

describe('on the policy branch', () => {
  test("a removed colleague's branch still lands, and an unsigned commit that another branch has does not", async () => {
    const p = await project();
    await p.git('checkout', '-qb', 'topic');
    await p.commit(PAT);
    await p.admits('topic');
    await bySite(p, await p.commit(UNSIGNED), 'refs/heads/unjudged');
    await p.git('checkout', '-q', 'main');
    await p.commit({ files: { '.keysign/signers/pat': null } });
    await p.admits();
    await p.do({}, 'merge', '-m', 'Merge', 'topic');
    await p.refuses(/unsigned/);
    await p.git('reset', '-q', '--hard', 'origin/main');
    await p.do({}, 'merge', '-m', 'Merge', 'origin/topic');
    await p.admits('main', ':unjudged');
    await expectSound(p);
  });

  test('a branch with a vouched commit lands by a fast-forward, though vouching has ended', async () => {
    const p = await project();
    const start = await p.commit({ files: { '.keysign/config': '[keysign]\ntrustMerges = true\n' } });
    await p.admits();
    const outsiders = await p.commit(UNSIGNED);
    await p.git('checkout', '-qb', 'topic', start);
    await p.do(PAT, 'merge', '--no-ff', '-m', 'Merge', outsiders);
    await p.admits('topic');
    await p.git('checkout', '-qB', 'main', start);
    await p.commit({ files: { '.keysign/config': null } });
    await p.admits();
    await p.git('checkout', '-q', 'topic');
    await p.do(PAT, 'merge', '-m', 'Merge', 'main');
    await p.admits('topic:main');
    await expectSound(p);
  });

  test('a commit lands by the exception that it came in by, though that has been dropped', async () => {
    const p = await project();
    await p.git('checkout', '-qb', 'vendor');
    const id = await p.commit(UNSIGNED);
    await p.git('checkout', '-q', 'main');
    await p.commit({ files: { '.keysign/config': `[keysign]\nexcept = ${id}\n` } });
    await p.admits();
    await p.admits('vendor');
    await p.commit({ files: { '.keysign/config': null } });
    await p.admits();
    await p.do({}, 'merge', '-m', 'Merge', 'vendor');
    await p.admits();
    await expectSound(p);
  });
});

test('a ref that is not there is not deleted under the name of a guarded one in other capitals', async () => {
  const p = await started();
  const deleting = async (ref) =>
    (await box.call(['hook', 'pre-receive'], { cwd: p.server, input: `${p.base} ${ZERO} ${ref}\n` })).status;
  expect([await deleting('refs/heads/MAIN'), await deleting('refs/heads/other')]).toEqual([1, 0]);
});

test('two names that differ only in capitals, and that are both there, go on', async () => {
  const p = await started();
  await bySite(p, 'main', 'refs/heads/Main');
  await p.commit();
  await p.admits('main', 'main:Main');
  await p.refuses(/in place of refs\/heads\/[mM]ain/, 'main:MAIN');
});

test('a branch gets other capitals in two pushes, because git may refuse the deletion in one', async () => {
  const p = await started();
  await p.admits('main:Topic');
  await p.refuses(/would take refs\/heads\/Topic in its place|in place of refs\/heads\/Topic/, ':Topic', 'main:topic');
  await p.admits(':Topic');
  await p.admits('main:topic');
});

test('names are compared with narrow patterns, and with each other, as macOS and Windows would', async () => {
  const p = await started();
  for (const pattern of ['refs/heads/master', 'refs/heads/release/*', 'refs/tags/v*', '!refs/heads/release/wip'])
    await box.ok('git', ['config', '--add', 'keysign.protect', pattern], { cwd: p.server });
  await p.do({}, 'tag', '-m', 'Tag', 'v1');
  await p.admits('v1', 'main:refs/heads/V3');
  const making = async (ref) =>
    (await box.call(['hook', 'pre-receive'], { cwd: p.server, input: `${ZERO} ${p.base} refs/${ref}\n` })).stderr;
  for (const ref of [
    'tags/Release/3',
    'tags/V2',
    'heads/V1',
    'heads/maſter',
    'Heads/release/3',
    'Tags/master',
    'tags/v3',
  ])
    expect(await making(ref), ref).toMatch(/in place of refs/);
  for (const ref of ['heads/release/wip', 'heads/Releases', 'heads/V2']) expect(await making(ref), ref).toBe('');
});

test('with receive.denyNonFastForwards, a tag may still move forward', async () => {
  const p = await started();
  await p.set({ 'receive.denyNonFastForwards': 'true' });
  for (let moves = 0; moves < 2; moves++) {
    await p.commit();
    await p.do({}, 'tag', '--force', '-m', 'Tag', 'latest');
    await p.admits('--force', 'latest');
  }
});

test.each([
  ['a revoked key is not told to renew', PAT, /never counts again/, /renew/],
  ['a key that is not listed is not told to sign again', { key: 'eve' }, /keysign key export/, /resign|--force --sign/],
])('%s', async (_, who, fitting, unfitting) => {
  const p = await started();
  await p.set({ 'keysign.revoked': box.path('pat.pub') });
  await p.do(who, 'tag', '-m', 'Tag', 'v1');
  await p.commit(who);
  const { stderr } = await p.push('main', 'v1');
  expect(stderr).toMatch(fitting);
  expect(stderr).not.toMatch(unfitting);
});
