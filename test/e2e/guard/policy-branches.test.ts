// Signers that are kept in the repository, on branches whose policies have parted.
import { describe, expect, test } from 'vitest';
import { Project } from '../../support/history.js';
import { policyProjects } from '../../support/policy.js';
import { sharedSandbox } from '../../support/sandbox.js';

const box = sharedSandbox(Project.prepare);
const { entry, project, expectSound } = policyProjects(box);
const [PAT, EVE] = [{ key: 'pat' }, { key: 'eve' }];
const START = Math.floor(Date.now() / 1000);

/** Each commit is a second later than the one before. */
async function history(p, ...steps) {
  for (const [branch, files, who = {}] of steps) {
    await p.git('checkout', '-q', branch);
    p.time = (p.time ?? Math.floor(Date.now() / 1000)) + 1;
    await p.commit({ files, date: `${p.time} +0000`, ...who });
  }
}

async function branched() {
  const p = await project();
  await p.git('branch', 'side');
  return p;
}

/** pat merges side into main, and takes the whole policy of one of them. */
async function merge(p, from, who = PAT) {
  await p.git('checkout', '-q', 'main');
  await p.git('merge', '--no-commit', '-s', 'ours', 'side');
  await p.git('read-tree', '-u', '--reset', from);
  await p.commit(who);
}

describe('whoever the policy branch trusts', () => {
  test('can commit to, tag and merge a branch of any age, be it from before the root', async () => {
    const p = await project();
    await p.commit({ files: { ...entry('eve', 'maintainers'), '.keysign/maintainers/dev': null } });
    await p.admits();
    for (const [branch, start] of Object.entries({ old: p.root, older: p.before })) {
      await p.git('checkout', '-qb', branch, start);
      await p.commit({ key: 'eve' });
      await p.do({ key: 'eve' }, 'tag', '-m', 'Tag', `${branch}-1`);
      await p.admits(branch, `${branch}-1`);
      await p.commit();
      await p.refuses(/not among the trusted|does not list its key/, branch);
      await p.git('checkout', '-q', 'main');
      await p.do({ key: 'pat' }, 'merge', '-m', 'Merge', `${branch}^`);
      await p.admits();
    }
    await expectSound(p);
  });

  test('is kept off a branch that has itself removed them, until that is settled', async () => {
    const p = await project();
    await p.git('checkout', '-qb', 'proposal');
    await p.commit({ files: { '.keysign/signers/pat': null } });
    await p.admits('proposal');
    await p.commit({ key: 'pat' });
    await p.refuses(/not by the .keysign of this branch/, 'proposal');
    await p.git('checkout', '-q', 'main');
    await p.do({}, 'merge', '-s', 'ours', '--no-ff', '-m', 'Merge', 'origin/proposal');
    await p.admits();
    await p.admits('proposal');
    await expectSound(p);
  });
});

test('a merge does not vouch for a key that only its own branch has revoked', async () => {
  const p = await project();
  await p.commit({ files: { '.keysign/config': '[keysign]\ntrustMerges = true\n' } });
  await p.admits();
  const tip = await p.commit({ files: { '.keysign/revoked/pat': box.keys.pat.line } });
  async function mergeWorkOf(who) {
    await p.git('reset', '-q', '--hard', tip);
    const work = await p.commit(who);
    await p.git('reset', '-q', '--hard', tip);
    await p.do({}, 'merge', '--no-ff', '-m', 'Merge', work);
  }
  await mergeWorkOf(PAT);
  await p.refuses(/not by the .keysign of this branch/, 'main:topic');
  await mergeWorkOf(EVE);
  await p.admits('main:topic');
  await expectSound(p);
});

describe('a signer who merges', () => {
  /** A branch on which dev has added eve. */
  async function withProposal() {
    const p = await project();
    await p.git('checkout', '-qb', 'add-eve');
    await p.commit({ files: entry('eve') });
    await p.git('checkout', '-q', 'main');
    return p;
  }

  test.each([
    ['in the same file', () => entry('eve')],
    ['in another', () => ({ '.keysign/signers/new': `eve@example.com ${box.keys.eve.line} laptop\n` })],
  ])('cannot bring back a colleague whom main has added %s, and removed', async (_, files) => {
    const p = await withProposal();
    await p.commit({ files: files() });
    await p.commit({ files: { [Object.keys(files())[0]]: null } });
    await p.admits();
    await p.do({ key: 'pat' }, 'merge', '-m', 'Merge', 'add-eve');
    await p.refuses(/is not a maintainer/);
  });

  test('cannot bring back a colleague whom a merged branch has added and removed', async () => {
    const p = await withProposal();
    await p.git('branch', 'side');
    for (const [branch, name] of Object.entries({ side: 'eve', main: 'dev' }))
      await history(p, [branch, entry(name)], [branch, { [`.keysign/signers/${name}`]: null }]);
    await merge(p, 'main');
    await p.admits();
    await p.do(PAT, 'merge', '-m', 'Merge', 'add-eve');
    await p.refuses(/is not a maintainer/);
  });

  test('can carry a change over, past one to another entry that main has taken back', async () => {
    const p = await withProposal();
    await p.commit({ files: { '.keysign/signers/bot': `bot@example.com ${box.keys.pat.line}\n` } });
    await p.commit({ files: { '.keysign/signers/bot': null } });
    await p.do({ key: 'pat' }, 'merge', '-m', 'Merge', 'add-eve');
    await p.admits();
    await expectSound(p);
  });
});

describe("a maintainer's merge", () => {
  /** main has removed pat, and side is from before that. */
  async function withRemoval() {
    const p = await branched();
    await history(p, ['side', { work: '' }], ['main', { '.keysign/signers/pat': null }]);
    await p.admits('main', 'side');
    return p;
  }

  test.each([
    ['into main', (p) => merge(p, 'side', {})],
    [
      'into the old branch',
      async (p) => {
        await p.git('checkout', '-q', 'side');
        await p.do({}, 'merge', '-s', 'ours', '-m', 'Merge', 'main');
      },
    ],
  ])('%s does not bring back an older policy', async (_, make) => {
    const p = await withRemoval();
    await make(p);
    await p.refuses(/brings back an older .keysign/, 'main', 'side');
  });

  test("does not let git carry another file's edit into the policy, by taking that file for its old name", async () => {
    const p = await project();
    await p.git('checkout', '-qb', 'copy');
    const lines = Array.from({ length: 9 }, (_, number) => `# remark ${number}\n`).join('');
    const listing = `${lines}ops@example.com ${box.keys.dev.line}\n`;
    const copied = await p.commit({ ...PAT, files: { fixture: listing } });
    await p.commit({ ...PAT, files: { fixture: null } });
    await p.git('checkout', '-q', 'main');
    await p.commit({ files: { '.keysign/maintainers/ops': listing } });
    await p.do({}, 'merge', '-m', 'Merge', 'copy');
    await p.admits();
    await p.git('checkout', '-qb', 'edit', copied);
    await p.commit({ ...PAT, files: { fixture: `${listing}pat@example.com ${box.keys.pat.line}\n` } });
    await p.git('checkout', '-q', 'main');
    await p.do({}, 'merge', '-m', 'Merge', 'edit');
    expect(await p.git('show', 'HEAD:.keysign/maintainers/ops')).toContain('pat@');
    await p.refuses(/a .keysign that neither side has/);
  });

  test('can keep the newer policy, and a commit of its own can then go back', async () => {
    const p = await withRemoval();
    await merge(p, 'main', {});
    await p.admits();
    await p.git('checkout', '-qb', 'return');
    await p.commit({ files: entry('pat') });
    await p.git('checkout', '-q', 'main');
    await p.do({}, 'merge', '--no-ff', '-m', 'Merge', 'return');
    await p.admits();
    await expectSound(p);
  });
});

describe('in a clone of a fork whose main is stale', () => {
  /** upstream has gone on to add eve and to revoke pat. */
  async function forked() {
    const p = await project();
    await p.commit({ files: { ...entry('eve'), '.keysign/revoked/pat': `${box.keys.pat.line}\n` } });
    await p.git('remote', 'add', 'upstream', box.path('nowhere'));
    await p.git('update-ref', 'refs/remotes/upstream/main', 'HEAD');
    return p;
  }

  test('check goes by the copy that the range starts from', async () => {
    const p = await forked();
    await p.git('checkout', '-qb', 'topic', p.root);
    await p.commit(PAT);
    await p.commit(EVE);
    const statuses = async (range) => (await p.statuses(['check', range], p.settings)).sort();
    expect(await statuses('upstream/main..topic')).toEqual(['good', 'revoked']);
    expect(await statuses('origin/main..topic')).toEqual(['good', 'untrusted']);
  });

  test('pre-push goes by the copy that the work rests on', async () => {
    const p = await forked();
    await box.config(p.settings, p.work);
    const prePush = async (id) => {
      const input = `refs/heads/topic ${id} refs/heads/topic ${'0'.repeat(40)}\n`;
      return (await box.call(['hook', 'pre-push', 'origin', box.path(p.server)], { cwd: p.work, input })).status;
    };
    expect([await prePush(await p.commit(EVE)), await prePush(await p.commit(PAT))]).toEqual([0, 1]);
    await p.git('checkout', '-qb', 'old', p.root);
    expect(await prePush(await p.commit(EVE))).toBe(1);
  });
});

test("in an audit, a removed maintainer's side branch vouches for nobody on top of the removal", async () => {
  const p = await project();
  await p.commit({ files: { ...entry('pat', 'maintainers'), '.keysign/maintainers/dev': null } });
  await p.git('checkout', '-qb', 'side', p.root);
  await p.commit({ files: entry('eve', 'maintainers') });
  await p.git('checkout', '-qb', 'further', p.root);
  await p.commit({ key: 'eve', files: { ...entry('eve', 'maintainers'), '.keysign/note': '' } });
  await p.git('checkout', '-q', 'main');
  const onTop = await p.commit({ key: 'eve' });
  await p.do({ key: 'eve' }, 'merge', '-s', 'ours', '-m', 'Merge', 'side', 'further');
  expect(await p.statuses(['check', '--history', `${onTop}^!`], p.settings)).toEqual(['untrusted']);
});

describe("a signer's merge of a stale branch", () => {
  const asPat = () => `ops@example.com ${box.keys.pat.line}\n`;
  const asEve = () => `ops@example.com ${box.keys.eve.line}\n`;
  const [OLD, NEW] = ['.keysign/signers/ops', '.keysign/signers/ops-laptop'];

  test.each([
    ['in one commit', () => [{ [OLD]: null, [NEW]: asEve() }]],
    ['in two', () => [{ [OLD]: null }, { [NEW]: asEve() }]],
  ])('does not give a new key, added %s, to a colleague who was removed since', async (_, rotation) => {
    const p = await project();
    await p.commit({ files: { [OLD]: asPat() } });
    await p.git('branch', 'side');
    await history(p, ...rotation().map((files) => ['side', files]), ['main', { [OLD]: null }]);
    await p.admits();
    await merge(p, 'side');
    await p.refuses(/is not a maintainer/);
  });

  test('does not carry what a removed maintainer has left, whatever its date', async () => {
    const p = await project();
    await p.commit({ files: entry('eve', 'maintainers') });
    await p.admits();
    await p.git('branch', 'side');
    const leave = { '.keysign/maintainers/eve': null };
    await history(p, ['main', leave], ['side', { ...leave, [NEW]: asEve() }, EVE]);
    await p.admits('side');
    await p.admits();
    await merge(p, 'side');
    await p.refuses(/is not a maintainer/);
  });

  test('does not undo a rule whose line stands in another section too', async () => {
    const p = await project();
    const withPat = (text) => `${text}allow = pat@example.com\n`;
    const [a, b] = ['a', 'b'].map((name) => `[keysign "refs/tags/${name}"]\nallow = dev@example.com\n`);
    await p.commit({ files: { '.keysign/config': withPat(a) + withPat(b) } });
    await p.git('branch', 'side');
    await history(p, ['side', entry('eve')], ['main', { '.keysign/config': a + withPat(b) }]);
    await merge(p, 'side');
    await p.refuses(/is not a maintainer/);
  });

  test.each([
    [
      'had copied a policy that main has since changed',
      (eve) => [
        ['main', eve],
        ['side', eve],
        ['main', { '.keysign/signers/eve': asEve() }],
      ],
    ],
    [
      'had added and dropped a colleague whom main then added',
      (eve) => [
        ['side', eve],
        ['side', { '.keysign/signers/eve': null }],
        ['main', eve],
      ],
    ],
  ])('passes where the branch %s', async (_, steps) => {
    const p = await branched();
    await history(p, ...steps(entry('eve')));
    await merge(p, 'main');
    await p.admits();
    await expectSound(p);
  });

  test('does not, by a wrong clock, make later commits count as newer than they are', async () => {
    const p = await branched();
    const ends = new Date((START + 86400) * 1000).toISOString().replace(/\D/g, '').slice(0, 8);
    const limited = { '.keysign/signers/eve': `eve@example.com valid-before="${ends}235959Z" ${box.keys.eve.line}\n` };
    await history(p, ['side', limited], ['main', { [OLD]: asPat() }], ['main', { [OLD]: null }]);
    await merge(p, 'side', { ...PAT, date: `${START + 400 * 86400} +0000` });
    await p.admits();
    await p.commit(EVE);
    await p.admits();
    await box.config(p.settings, p.work);
    const audit = await box.call(['check', '--history', 'main'], { cwd: p.work, now: () => START + 500 * 86400 });
    expect(audit.status, audit.stderr).toBe(0);
  });
});

describe('a branch that has copied the removal of a key', () => {
  const gone = { '.keysign/signers/eve': null };
  const retired = () => ({ '.keysign/signers/eve': `eve@example.com valid-before="20200101Z" ${box.keys.eve.line}\n` });

  test.each([
    [
      'that it never had',
      (eve) => [
        ['main', eve],
        ['main', retired()],
        ['side', retired()],
      ],
      'expired',
    ],
    [
      'that had left and come back before',
      (eve) => [
        ['side', eve],
        ['main', eve],
        ['main', gone],
        ['main', eve],
        ['main', gone],
        ['side', gone],
      ],
      'untrusted',
    ],
  ])('%s passes nothing of it in an audit, until main takes it back', async (_, steps, status) => {
    const p = await branched();
    await history(p, ...steps(entry('eve')), ['side', {}, EVE]);
    expect(await p.statuses(['check', '--history', 'side^!'], p.settings)).toEqual([status]);
    await history(p, ['main', entry('eve')]);
    await p.admits();
    await p.admits('side');
    await expectSound(p);
  });
});

test("a maintainer's merge that takes a removal back is refused, and where a server has one, it counts", async () => {
  const p = await project();
  await p.commit({ files: entry('eve') });
  for (const name of ['side', 'release']) await p.git('branch', name);
  const gone = { '.keysign/signers/eve': null };
  await history(p, ['side', { '.keysign/note': '' }], ['main', gone], ['release', gone], ['release', {}, EVE]);
  await p.git('checkout', '-q', 'main');
  await p.git('merge', '--no-commit', 'side');
  await p.commit({ files: { ...entry('eve'), '.keysign/note': 'back' }, date: `${p.time + 1} +0000` });
  await p.refuses(/in .keysign\/signers\/eve: .* a commit of its own/);
  await box.ok('git', ['fetch', '-q', box.path(p.work), 'main:main'], { cwd: p.server });
  await p.admits('release');
  await expectSound(p);
});

describe('a commit that was only vouched for', () => {
  const config = (value) => ({ '.keysign/config': `[keysign]\ntrustMerges = ${value}\n` });

  test.each([
    ['by a retired key', EVE, true, /expired/],
    ['when merges no longer vouch', { key: null }, false, /unsigned/],
  ])('stays off every first-parent line, also %s', async (_, who, stillVouches, message) => {
    const p = await project();
    const retired = `eve@example.com valid-before="20200101Z" ${box.keys.eve.line}\n`;
    await p.commit({ files: { ...config(true), '.keysign/signers/eve': retired } });
    await p.admits();
    await p.git('checkout', '-qb', 'side');
    await p.commit(who);
    await p.git('checkout', '-q', 'main');
    await p.do({}, 'merge', '--no-ff', '-m', 'Merge', 'side');
    await p.commit({ files: config(stillVouches) });
    await p.admits();
    await p.refuses(message, 'side');
    await p.git('checkout', '-q', 'side');
    await p.do(PAT, 'merge', '--no-ff', '-m', 'Merge', 'main');
    await p.refuses(message, 'side:main');
    await p.admits('main^:refs/heads/other');
  });
});

test('the hint to except a commit names the policy, and the push then passes', async () => {
  const p = await branched();
  await history(p, ['side', {}, { key: null }]);
  await p.admits('side:refs/pull/1/head');
  const [, command] = /policy branch: git (config .*\w)/.exec((await p.push('side')).stderr);
  await p.git('checkout', '-q', 'main');
  await p.git(...command.split(' '));
  await p.commit({ files: {} });
  await p.admits();
  await p.admits('side');
  await expectSound(p);
});

test('an audit that refuses a commit says when the policy branch is missing', async () => {
  const p = await branched();
  await history(p, ['side', {}, EVE]);
  for (const ref of ['heads', 'remotes/origin']) await p.git('update-ref', '-d', `refs/${ref}/main`);
  expect((await p.keysign(['check', '--history', 'side'], p.settings)).stderr).toContain('is not in this clone');
});
