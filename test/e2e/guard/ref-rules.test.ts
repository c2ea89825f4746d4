// The rules that a team chooses for its refs, each with a real push and an admitted twin.
import { describe, expect, test } from 'vitest';
import { exportPublic, gpgKey, useGnupg } from '../../support/gpg.js';
import { Project } from '../../support/history.js';
import { EMAIL, sharedSandbox } from '../../support/sandbox.js';

const box = sharedSandbox(Project.prepare);
const [UNSIGNED, PAT] = [{ key: null }, { key: 'pat' }];

/** main has one commit by dev. */
async function project(settings = {}, options = {}) {
  const p = await Project.copyOf(box, `with one commit ${JSON.stringify(options)}`, async () => {
    const started = await Project.create(box, options);
    started.base = await started.commit();
    await started.admits();
    return started;
  });
  await p.set(settings);
  p.settings = { 'keysign.signers': box.path('team'), ...settings };
  return p;
}

describe('keysign.PATTERN.allow', () => {
  test('check --ref sees a merged commit that comes onto the line, as the server does', async () => {
    const p = await project({ 'keysign.refs/heads/main.allow': EMAIL });
    await p.git('checkout', '-qb', 'topic');
    await p.commit(PAT);
    await p.git('checkout', '-q', 'main');
    await p.do({}, 'merge', '--no-ff', '-m', 'Merge', 'topic');
    await p.admits();
    await p.git('checkout', '-q', 'topic');
    await p.do({}, 'merge', '--no-ff', '-m', 'Merge', 'main');
    await p.refuses(/only for dev/, 'topic:main');
    expect(await p.statuses(['check', '--ref=main', 'origin/main..topic'], p.settings)).toContain('not-allowed');
  });

  test("leaves main's commits to main, on a new server and in an audit too", async () => {
    const p = await project({ 'keysign.refs/heads/release/*.allow': EMAIL });
    await p.commit(PAT);
    await p.admits();
    await p.git('checkout', '-qb', 'release/1');
    await p.commit();
    await p.admits('release/1');
    const audit = () => p.keysign(['check', '--history', '--ref=release/1', 'release/1'], p.settings);
    expect((await audit()).status).toBe(0);
    const other = await Project.create(box, { settings: p.settings });
    const mirror = () => box.run('git', ['push', '--all', box.path(other.server)], { cwd: p.work });
    await p.commit(PAT);
    expect([(await mirror()).status, (await audit()).status]).toEqual([1, 1]);
    await p.git('reset', '--hard', 'HEAD^');
    expect((await mirror()).status).toBe(0);
  });

  test('keeps tags to some signers, in every section that matches', async () => {
    const p = await project({
      'keysign.refs/tags/V*.allow': ['DEV@example.com', 'pat@example.com'],
      'keysign.refs/tags/V1*.allow': EMAIL,
      'keysign.requireSignedTags': 'false',
    });
    for (const name of ['V1.0', 'V2.0', 'v1.0']) await p.do(PAT, 'tag', '-m', 'Tag', name);
    await p.do({}, 'tag', '-m', 'Tag', 'V1.1');
    await p.git('tag', 'V3');
    await p.git('tag', '-am', 'Tag', 'V4');
    await p.refuses(`signed by pat@example.com, and refs/tags/V1* is only for ${EMAIL}`, 'V1.0');
    await p.refuses(/lightweight/, 'V3');
    await p.refuses(/unsigned/, 'V4');
    await p.admits('V2.0', 'v1.0', 'V1.1');
  });

  test.each(['pre-receive', 'update'])('holds for commits that another branch has, with %s', async (hook) => {
    const p = await project({ 'keysign.refs/heads/main.allow': EMAIL }, { hook });
    await p.git('checkout', '-qb', 'topic');
    await p.commit(PAT);
    await p.admits('topic');
    await p.refuses(/1 of 1 new commit\n.*only for dev/, 'topic:main');
    await p.commit();
    await p.refuses(/only for dev/, 'topic:main');
    await p.git('checkout', '-q', 'main');
    await p.do({}, 'merge', '--no-ff', '-m', 'Merge', 'topic');
    await p.admits();
    // The commit is on main now, though not on its first-parent line.
    await p.refuses(/only for dev/, '--force', 'topic^:main');
  });

  test('goes by the key, whatever address the commit gives', async () => {
    const p = await project({ 'keysign.refs/heads/main.allow': EMAIL, 'keysign.requireIdentity': 'false' });
    await p.commit({ ...PAT, email: EMAIL });
    await p.refuses(/only for dev/);
    await p.do({ email: 'other@example.com' }, 'commit', '--amend', '--allow-empty', '--no-edit');
    await p.admits();
  });

  test('lets a new branch start from main, if its tip is by someone who is allowed', async () => {
    const p = await project({ 'keysign.protect': 'refs/heads/main', 'keysign.refs/heads/release/*.allow': EMAIL });
    await p.commit(PAT);
    await p.admits();
    await p.refuses(/only for dev/, 'main:release/1');
    await p.commit();
    await p.admits('main:release/1');
  });

  test('applies in check, for the ref that is named', async () => {
    const p = await project({ 'keysign.refs/heads/main.allow': EMAIL, 'keysign.refs/tags/v*.allow': EMAIL });
    await p.commit(PAT);
    await p.do(PAT, 'tag', '-m', 'Tag', 'v1');
    const statuses = (...args) =>
      p.statuses(['check', ...args], { ...p.settings, 'keysign.protect': '!refs/heads/pages' });
    expect(await statuses('origin/main..HEAD')).toEqual(['good']);
    expect(await statuses('--ref', 'refs/heads/topic', 'origin/main..HEAD')).toEqual(['good']);
    expect(await statuses('--ref', 'main', 'origin/main..HEAD')).toEqual(['not-allowed']);
    expect(await statuses('--ref=refs/heads/pages', 'origin/main..HEAD')).toEqual([]);
    expect(await statuses('origin/main..v1')).toEqual(['good', 'not-allowed']);
    expect(await statuses('--ref', 'refs/tags/x', 'origin/main..HEAD')).toEqual(['good', 'not-allowed']);
    for (const ref of ['nothing', 'refs/pull/1/merge'])
      expect((await p.keysign(['check', '--ref', ref, 'HEAD'], p.settings)).status).toBe(2);
  });

  test.each([
    [{ 'keysign.main.allow': EMAIL }, /matches no ref/],
    [{ 'keysign.allow': EMAIL }, /matches no ref/],
    [{ 'keysign.refs/heads/main.allow': `${EMAIL}, pat@example.com` }, /not one address/],
    [{ 'keysign.except': 'abc1234' }, /not a full commit or tag id/],
    [{ 'keysign.protect': '!pages' }, /matches no ref/],
  ])('a slip such as %j stops the push', async (settings, message) => {
    const p = await project(settings);
    await p.commit();
    await p.refuses(message);
  });
});

describe('keysign.trustMerges', () => {
  test('does not vouch for a merge that picks an older .keysign', async () => {
    const p = await project({ 'keysign.trustMerges': 'true' });
    await p.git('branch', 'outside');
    await p.commit({ files: { '.keysign/revoked/eve': box.keys.eve.line } });
    await p.admits();
    await p.git('checkout', '-q', 'outside');
    await p.do(UNSIGNED, 'merge', '--no-ff', '-s', 'ours', '-m', 'Merge', 'main');
    await p.git('checkout', '-q', 'main');
    await p.do({}, 'merge', '--no-ff', '-m', 'Merge', 'outside');
    await p.refuses(/unsigned/);
  });

  /** An outsider's commit on the branch `outside`, and main checked out. */
  async function withOutsider(who = UNSIGNED, settings = {}) {
    const p = await project({ 'keysign.trustMerges': 'true', ...settings });
    await p.git('checkout', '-qb', 'outside');
    p.outside = await p.commit(who);
    await p.git('checkout', '-q', 'main');
    p.merge = (by = {}) => p.do(by, 'merge', '--no-ff', '-m', 'Merge', 'outside');
    return p;
  }

  test("a good merge brings in an outsider's work, which check calls vouched", async () => {
    const p = await withOutsider();
    await p.merge(UNSIGNED);
    await p.refuses(/2 of 2 new commits/);
    await p.do({}, 'commit', '--amend', '--no-edit');
    expect(await p.statuses(['check', 'origin/main..main'], p.settings)).toEqual(['good', 'vouched']);
    expect((await p.keysign(['check', 'main'], p.settings)).stdout).toContain('1 of them excepted or vouched for');
    await p.set({ 'keysign.trustMerges': 'false' });
    await p.refuses(/unsigned/);
    await p.set({ 'keysign.trustMerges': 'true' });
    await p.admits();
  });

  test.each([
    ['a stranger has signed', () => [{ key: 'eve' }], null],
    ['a revoked key has signed', () => [{ key: 'eve' }, { 'keysign.revoked': box.path('eve.pub') }], /revoked/],
    ['changes .keysign', () => [{ ...UNSIGNED, files: { '.keysign/signers/eve': 'eve' } }], /unsigned/],
  ])('a commit that %s', async (_, given, message) => {
    const p = await withOutsider(...given());
    await p.merge();
    await (message ? p.refuses(message) : p.admits());
  });

  test('it does not vouch for a signature that is bad', async () => {
    const p = await withOutsider(PAT);
    await p.git('branch', '-f', 'outside', await p.forge('outside', 'commit', (text) => text.replace('Work', 'Harm')));
    await p.merge();
    await p.refuses(/bad: /);
  });

  test('what it vouched for cannot become a tip, in the same push or a later one', async () => {
    const p = await withOutsider();
    await p.admits('main:stable');
    await p.merge();
    await p.refuses(/unsigned/, 'main', 'outside:stable');
    await p.admits();
    for (const target of ['stable', 'new', 'main']) await p.refuses(/unsigned/, '--force', `outside:${target}`);
    await p.admits('main:stable', 'main:new');
  });

  test("the ref's old tip must stay on the first-parent line", async () => {
    const p = await withOutsider();
    await p.commit();
    await p.admits();
    await p.git('checkout', '-qb', 'topic', p.base);
    await p.commit(PAT);
    await p.merge();
    await p.do({}, 'merge', '-m', 'Merge', 'main');
    await p.refuses(/unsigned\n.*old tip is its first parent/s, 'topic:main');
    expect(await p.statuses(['check', 'origin/main..topic'], p.settings)).toContain('unsigned');
    await p.admits('topic');
    await p.refuses(/unsigned/, 'topic:main');
    await p.git('checkout', '-q', 'main');
    await p.do({}, 'merge', '--no-ff', '-m', 'Merge', 'topic');
    await p.admits();
  });
});

describe('keysign.except', () => {
  test('admits one commit, and neither its parent nor its child', async () => {
    const p = await project();
    const ids = [await p.commit(UNSIGNED), await p.commit(UNSIGNED), await p.commit(UNSIGNED)];
    await p.set({ 'keysign.except': ids[1].toUpperCase() });
    await p.refuses(/2 of 3 new commits/);
    expect(await p.statuses(['check', 'origin/main..main'], { ...p.settings, 'keysign.except': ids[1] })).toEqual([
      'unsigned',
      'excepted',
      'unsigned',
    ]);
    await p.set({ 'keysign.except': ids });
    await p.admits();
  });

  test('admits a tag under its own name, and a lightweight one only on history that keysign.since covers', async () => {
    const p = await project();
    const later = await p.commit(UNSIGNED);
    await p.git('tag', '-am', 'Old', 'plain', p.base);
    await p.git('tag', '-am', 'Old', 'on-unsigned');
    await p.git('tag', 'light');
    const tags = await Promise.all(['plain', 'on-unsigned'].map((name) => p.git('rev-parse', name)));
    await p.set({ 'keysign.except': tags });
    await p.refuses(/not as "other"/, 'plain:refs/tags/other');
    await p.refuses(/1 of 1 new commit/, 'on-unsigned');
    await p.admits('plain');
    await p.set({ 'keysign.except': later });
    await p.refuses(/lightweight/, 'light');
    await p.set({ 'keysign.since': later });
    await p.admits('light');
  });
});

test('a tag that need not be signed must still lead to a commit', async () => {
  const p = await project({ 'keysign.requireSignedTags': 'false' });
  await p.do(UNSIGNED, 'tag', '-m', 'Tag', 'commit', 'HEAD');
  await p.admits('commit');
  await p.do(UNSIGNED, 'tag', '-m', 'Tag', 'tree', 'HEAD^{tree}');
  await p.refuses(/refs\/tags\/tree refused/, 'tree');
});

test('keysign.protect leaves refs out with !, and what they reach is still judged elsewhere', async () => {
  const p = await project({ 'keysign.protect': '!refs/heads/gh-pages' });
  await p.commit(UNSIGNED);
  await p.admits('main:gh-pages');
  await p.refuses(/unsigned/);
  await p.set({ 'keysign.protect': ['refs/heads/*', '!refs/heads/wip/*'] });
  await p.admits('main:wip/x', 'main:refs/tags/any');
  await p.commit(UNSIGNED);
  await p.refuses(/unsigned/, 'main:gh-pages');
});

describe('a commit by a key that has been revoked since', () => {
  test('stays where it was left, and on main it hinders nobody', async () => {
    const p = await project();
    await p.commit(PAT);
    await p.admits('main', `${p.base}:refs/heads/stable`);
    await p.git('checkout', '-qb', 'parked');
    await p.commit(PAT);
    await p.admits('parked');
    await p.set({ 'keysign.revoked': box.path('pat.pub') });

    await p.commit();
    await p.do({}, 'tag', '-m', 'Tag', 'v1');
    await p.admits('parked', 'main:stable', 'main:new');
    for (const target of ['parked:main', 'parked:stable', 'parked:another', 'v1']) await p.refuses(/revoked/, target);
    await p.git('checkout', '-q', 'main');
    await p.do({}, 'merge', '--no-ff', '-m', 'Merge', 'parked');
    await p.refuses(/1 of 3 new commits\n.*revoked/);
  });

  test("does not reach main as a merge's first parent", async () => {
    const p = await project();
    await p.commit();
    await p.admits();
    await p.git('checkout', '-qb', 'topic', p.base);
    await p.commit(PAT);
    await p.admits('topic');
    await p.do({}, 'merge', '-m', 'Merge', 'main');
    await p.set({ 'keysign.revoked': box.path('pat.pub') });
    await p.refuses(/revoked/, 'topic:main');
    await p.set({ 'keysign.revoked': [] });
    await p.admits('topic:main');
  });

  test("is the project's history only on the branch that the server's HEAD names", async () => {
    const p = await project();
    await p.admits('main:refs/heads/trunk');
    await p.commit(PAT);
    await p.admits();
    await p.set({ 'keysign.revoked': box.path('pat.pub') });
    await p.admits('main:refs/heads/first');
    await box.ok('git', ['symbolic-ref', 'HEAD', 'refs/heads/trunk'], { cwd: p.server });
    await p.refuses(/revoked/, 'main:refs/heads/second');
  });

  test('is known by its fingerprint once its certificate is gone from the signers', async () => {
    const p = await project();
    useGnupg(box);
    const key = await gpgKey(box);
    await p.set({ 'keysign.signers': box.write('with-pgp', box.read('team') + (await exportPublic(box, key))) });
    await p.commit({ key: { 'user.signingKey': key } });
    await p.admits('main:parked');
    await p.set({ 'keysign.signers': box.path('team'), 'keysign.revoked': box.write('by-fingerprint', key) });
    await p.refuses(/revoked/);
    await p.set({ 'keysign.revoked': [] });
    await p.admits();
  });
});

describe('a name that would mean something else', () => {
  test("an unguarded branch does not share a guarded tag's name, whichever comes first", async () => {
    const p = await project({ 'keysign.protect': ['refs/heads/main', 'refs/tags/v*'] });
    for (const name of ['v1', 'v2']) await p.do({}, 'tag', '-m', 'Tag', name);
    await p.commit(UNSIGNED);
    await p.admits('v1', 'HEAD:refs/heads/v2');
    await p.refuses(/git clone would take refs\/heads\/v1/, 'HEAD:refs/heads/v1');
    await p.refuses(/git clone would take refs\/heads\/v2/, 'v2');
    await p.admits(':refs/heads/v2');
    await p.admits('v2');
  });

  test.each([
    ['refs/release/1', 'refs/heads/release/1'],
    ['refs/tags/release/1', 'refs/heads/release/1'],
    ['refs/stable/2', 'refs/heads/stable/2'],
    ['refs/refs/heads/gone', 'refs/heads/gone'],
    ['refs/Heads/main', 'refs/heads/main'],
  ])('%s is refused for %s', async (ref, hidden) => {
    const p = await project({ 'keysign.protect': ['refs/heads/*', 'refs/heads/stable/*'] });
    await p.admits('main:release/1');
    await p.commit(UNSIGNED);
    await p.refuses(`in place of ${hidden}`, `main:${ref}`);
    await p.admits('main:refs/drafts/1');
  });

  test('a new branch is refused under a name that another ref has taken', async () => {
    const p = await project();
    await p.do({}, 'tag', '-m', 'Tag', 'v1');
    await p.admits('v1', 'main:refs/drafts/1');
    await p.refuses(/would take refs\/tags\/v1 in its place/, 'main:refs/heads/v1');
    await p.refuses(/would take refs\/drafts\/1 in its place/, 'main:refs/heads/drafts/1');
    await p.admits('main:refs/heads/drafts/2');
  });

  test("a namespace's ref is refused by its long name, and judged by its short one", async () => {
    const p = await project();
    const inNamespace = ['--receive-pack=env GIT_NAMESPACE=fork git-receive-pack', 'main'];
    await p.admits(...inNamespace);
    await p.commit(UNSIGNED);
    await p.refuses(/unsigned/, ...inNamespace);
    for (const from of ['main', '']) await p.refuses(/long name/, `${from}:refs/namespaces/fork/refs/heads/main`);
  });

  test('check refuses a base that a tag could stand for', async () => {
    const p = await project();
    await p.git('checkout', '-qb', 'topic');
    await p.git('branch', '-D', 'main');
    await p.commit(UNSIGNED);
    const short = p.base.slice(0, 9);
    for (const name of ['origin/main', 'origin/gone', 'main', short, 'refs/remotes/origin/gone']) {
      await p.git('update-ref', `refs/tags/${name}`, 'HEAD');
      for (const args of [[`${name}..HEAD`], ['HEAD', '--not', `${name}~0`]])
        expect((await p.keysign(['check', ...args], p.settings)).stderr, name).toContain(`${name} is ambiguous`);
    }
    expect(await p.statuses(['check', 'refs/remotes/origin/main..HEAD'], p.settings)).toEqual(['unsigned']);
  });

  test('check judges a tag however it is named, and not one that is excluded', async () => {
    const p = await project();
    await p.commit();
    await p.git('tag', '-am', 'Plain', 'v1');
    const spellings = [
      'v1^!',
      'v1^-',
      'v1^-1',
      'tags/v1',
      '--not ^v1',
      '--not v1..HEAD^',
      '--glob refs/tags/v*',
      '-n 1 v1',
    ];
    for (const words of spellings)
      expect(await p.statuses(['check', ...words.split(' ')], p.settings), words).toContain('unsigned');
    for (const words of ['v1^{}', 'v1^@', 'HEAD --not v1', '--exclude v1 --tags HEAD'])
      expect(await p.statuses(['check', ...words.split(' ')], p.settings), words).not.toContain('unsigned');
  });
});

test("a server with signers of its own does not take the user's personal files, and takes an admin's", async () => {
  const p = await project();
  const eve = `eve@example.com ${box.keys.eve.line}\n`;
  await p.commit({ key: 'eve' });
  try {
    await box.config({ 'gpg.ssh.allowedSignersFile': box.write('.config/keysign/allowed_signers', eve) });
    await p.refuses(/untrusted/);
    expect((await box.call(['signers', 'list'], { cwd: p.server })).stdout).not.toContain('eve@');
    await p.set({ 'keysign.signers': [] });
    await p.admits();
    await p.set({ 'keysign.signers': box.path('team') });
    await box.config({ 'keysign.signers': box.write('.config/keysign/staff', eve) });
    await p.commit({ key: 'eve' });
    await p.admits();
  } finally {
    await box.config({ 'gpg.ssh.allowedSignersFile': [], 'keysign.signers': [] });
  }
});
