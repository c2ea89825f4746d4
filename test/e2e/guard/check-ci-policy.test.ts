// check --ci: which policy judges a change, and what other branches and merges may alter about that.
import { describe, expect, test } from 'vitest';
import {
  at,
  box,
  check,
  entry,
  expectEnd,
  fails,
  passes,
  pullRequest,
  push,
  refuses,
  site,
  withSettings,
  ZERO,
} from '../../support/ci-jobs.js';

describe('the policy', () => {
  test.each([
    ['a pull request', (p, head) => pullRequest(p, head)],
    ['a push to the default branch', (p, head) => push(p, 'refs/heads/main', at.main, head)],
  ])('is not the one that %s brings', async (_, event) => {
    const p = await site();
    const attempt = async (...commits) => {
      await p.put(at.main, 'refs/heads/main');
      await p.on(at.main);
      for (const commit of commits) await p.commit(commit);
      return check(await event(p, await p.git('rev-parse', 'HEAD')));
    };
    await refuses(attempt({ key: 'eve', files: entry('eve', 'maintainers') }), /untrusted/);
    await refuses(attempt({ key: 'pat', files: entry('eve') }), /pat@example.com is not a maintainer/);
    await refuses(attempt({ files: entry('eve') }, { key: 'eve' }), /1 of 2 commits\n.*untrusted/);
    await passes(attempt({ files: entry('eve') }), 1);
  });

  test("is the default branch's of now, for a branch of any age", async () => {
    const p = await site();
    const from = async (commit, who) => {
      await p.on(commit);
      return check(await pullRequest(p, await p.commit(who), { base: at.root }));
    };
    await refuses(from(at.root, { key: 'eve' }), /untrusted/);
    await passes(from(at.root, { key: 'pat' }), 1);
    await passes(from(at.start, { key: 'pat' }), 1);
    await refuses(from(at.root, { files: { '.keysign/maintainers': null } }), /leaves a policy that cannot be used/);
    await p.on(await p.git('commit-tree', '-p', at.removal, '-p', at.root, '-m', 'Merge', `${at.root}^{tree}`));
    const merge = await p.do({ key: 'pat' }, 'commit', '-q', '--amend', '--no-edit');
    await refuses(check(await pullRequest(p, merge)), /pat@example.com is not a maintainer/);

    await p.on(at.main);
    await p.put(await p.commit({ key: null, files: entry('eve') }), 'refs/heads/main');
    await passes(from(at.removal, { key: 'eve' }), 1);
  });

  test('is not one that a contributor has pushed to the base, and that base hides no commit', async () => {
    const p = await site();
    const onto = async (start, first, second) => {
      await p.on(start);
      const base = first ? await p.commit(first) : start;
      await p.put(base, 'refs/heads/release');
      return check(await pullRequest(p, await p.commit(second), { branch: 'release', base }));
    };
    await refuses(onto(at.main, { key: 'eve', files: entry('eve', 'maintainers') }, { key: 'eve' }), /2 of 2 commits/);
    await refuses(onto(at.root, null, { key: 'eve' }), /untrusted/);
    await refuses(onto(at.main, { key: null }, { key: 'pat' }), /unsigned/);
    // What eve signed there before she left stays good.
    await passes(onto(at.root, { key: 'eve' }, { key: 'pat' }), 1);
  });

  test('admits an unsigned commit on the base by an exception, in a partial clone too', async () => {
    const p = await site();
    const base = await p.commit({ key: null });
    await p.put(base, 'refs/heads/release');
    const job = await pullRequest(p, await p.commit({ key: 'pat' }), { branch: 'release', base });
    await p.set({ 'uploadpack.allowFilter': 'true' });
    await box.config({ 'remote.origin.promisor': 'true', 'remote.origin.partialCloneFilter': 'blob:none' }, job.cwd);
    await refuses(check(job), new RegExp(`keysign.except ${base}`));
    await p.on(at.main);
    await p.put(await p.commit({ files: { '.keysign/config': `[keysign]\nexcept = ${base}\n` } }), 'refs/heads/main');
    await passes(check(job), 1);
  });

  test('of a base that has changed it holds too', async () => {
    const p = await site();
    const base = await p.commit({ files: { '.keysign/signers/pat': null } });
    await p.put(base, 'refs/heads/release');
    const by = async (key) => {
      await p.on(at.main);
      return check(await pullRequest(p, await p.commit({ key }), { branch: 'release', base }), '--json');
    };
    expect(JSON.parse((await refuses(by('pat'), /::error/)).stdout).status).toBe('untrusted');
    expect(JSON.parse((await by('dev')).stdout).status).toBe('good');
  });

  test("brings its rules, for the request's base or the pushed ref", async () => {
    const p = await site();
    const config = '[keysign "refs/heads/release"]\nallow = dev@example.com\n';
    const base = await p.commit({ files: { '.keysign/config': config } });
    for (const branch of ['main', 'release']) await p.put(base, `refs/heads/${branch}`);
    const head = await p.commit({ key: 'pat' });
    await passes(check(await pullRequest(p, head, { base })), 1);
    await refuses(check(await pullRequest(p, head, { branch: 'release', base })), /is only for dev@example.com/);
    await refuses(check(await push(p, 'refs/heads/release', base, head)), /is only for dev@example.com/);
  });

  test("changes by the site's merge of a maintainer's commit, and not by its squash", async () => {
    const p = await site();
    // To the policy, the site's key is one more signer.
    const asSite = async (...args) => {
      await p.on(at.main);
      await p.do({ key: 'pat' }, 'merge', '-q', ...args, change);
      const head = await p.do(
        { key: 'pat' },
        'commit',
        '-q',
        ...(args[0] === '--squash' ? [] : ['--amend']),
        '-m',
        'Merged',
      );
      return check(await push(p, 'refs/heads/main', at.main, head));
    };
    let change = await p.commit({ key: null, files: { notes: 'Anything but the policy' } });
    await passes(asSite('--squash'), 1);
    await p.on(at.main);
    change = await p.commit({ files: entry('eve') });
    await passes(asSite('--no-ff', '--no-edit'), 2);
    await refuses(asSite('--squash'), /is not a maintainer.*neither squash nor rebase/s);
  });

  test('cannot be undone by a forced push, nor a later push make an earlier one pass', async () => {
    const p = await site();
    await fails(check(await push(p, 'refs/heads/main', at.main, at.root)), /has dropped a change to .keysign/);
    await p.on(at.removal);
    await refuses(check(await push(p, 'refs/heads/main', at.main, await p.commit())), /cannot be rewound/);

    const unsigned = await p.commit({ key: null });
    await refuses(check(await push(p, 'refs/heads/topic', unsigned, await p.commit())), /unsigned/);
    await p.on(at.root);
    const [late, later] = [await p.commit({ key: 'eve' }), await p.commit({ key: 'eve' })];
    await p.put(later, 'refs/heads/old');
    await refuses(check(await push(p, 'refs/heads/old', later, late)), /untrusted/);
  });
});

describe("a request's merge", () => {
  /** The default branch has merged a copy of the maintainers' file, and its deletion. */
  async function withFixture() {
    const p = await site();
    const text = entry('dev', 'maintainers')['.keysign/maintainers/dev'];
    await p.on(at.start);
    const copy = await p.commit({ key: 'pat', files: { fixture: text } });
    const gone = await p.commit({ key: 'pat', files: { fixture: null } });
    await p.on(at.main);
    const base = await p.do({}, 'merge', '-q', '--no-edit', gone);
    await p.put(base, 'refs/heads/main');
    const request = async (files) => {
      await p.on(copy);
      return pullRequest(p, await p.commit({ key: 'pat', files }), { base });
    };
    return { request, fixture: text + entry('pat')['.keysign/signers/pat'] };
  }

  test('may not carry an edit into the policy by a rename, and no driver of the change runs', async () => {
    const { request, fixture } = await withFixture();
    await passes(check(await request({ other: fixture })), 1);
    const job = await request({ fixture, '.gitattributes': '* merge=trap\n' });
    const trapped = withSettings(job, { 'merge.trap.driver': `touch ${box.path('driven')}` });
    const { stdout } = await refuses(check(trapped, '--json'), /its merge would change .keysign\/maintainers\/dev/);
    expect([JSON.parse(stdout).status, box.has('driven')]).toEqual(['not-allowed', false]);
  });

  test("may have conflicts, and both sides' changes, but none that runs a driver or meets in a file of the policy", async () => {
    const p = await site();
    const start = await p.commit({ files: { notes: 'start\n' } });
    const base = await p.commit({ files: { notes: 'ours\n', ...entry('eve') } });
    await p.put(base, 'refs/heads/main');
    const request = async (files) => {
      await p.on(start);
      const job = await pullRequest(p, await p.commit({ files }), { base });
      return check(withSettings(job, { 'merge.trap.driver': `touch ${box.path('driven')}` }));
    };
    await passes(request({ notes: 'theirs\n', '.gitattributes': '* merge=trap\n', ...entry('pat', 'maintainers') }), 1);
    expect(box.has('driven')).toBe(false);
    await refuses(request({ '.keysign/signers/eve': '# Nobody\n' }), /would change .keysign\/signers\/eve.*rebase/s);
  });

  test('is not guessed at by a git that cannot work it out', async () => {
    const real = await box.ok('sh', ['-c', 'command -v git']);
    box.write('old/git', `#!/bin/sh\ncase "$*" in *--write-tree*) exit 129;; esac\nexec ${real} "$@"\n`, 0o755);
    const p = await site();
    const from = async (commit) => {
      await p.on(commit);
      const job = await pullRequest(p, await p.commit());
      return check({ ...job, env: { ...job.env, PATH: `${box.path('old')}:${box.env.PATH}` } });
    };
    await fails(from(at.root), /takes git 2.38 or later/);
    await passes(from(at.removal), 1);
  });
});

describe('a commit that another branch has', () => {
  const RELEASE = 'refs/heads/release';
  const withRules = (p, rules) => p.commit({ files: { '.keysign/config': rules } });

  test('is judged by allow, also from behind a later change to the policy', async () => {
    const p = await site();
    const base = await withRules(p, `[keysign "${RELEASE}"]\nallow = dev@example.com\n`);
    const own = await p.commit();
    const others = await p.commit({ key: 'pat' });
    const head = await p.commit({ files: entry('eve') });
    await p.put(head, 'refs/heads/main');
    await p.put(base, RELEASE);
    await refuses(check(await pullRequest(p, head, { branch: 'release', base })), /is only for dev/);
    await refuses(check(await push(p, RELEASE, ZERO, others)), /is only for dev/);
    await expectEnd(check(await push(p, RELEASE, base, own)), 0, /nothing to check/);
  });

  test('is not the tip of a branch if it was only vouched for', async () => {
    const p = await site();
    const base = await withRules(p, '[keysign]\ntrustMerges = true\n');
    const vouched = await p.commit({ key: null });
    await p.on(base);
    const merge = await p.do({}, 'merge', '-q', '--no-ff', '--no-edit', vouched);
    await p.put(merge, 'refs/heads/main');
    await expectEnd(check(await push(p, RELEASE, base, merge)), 0, /nothing to check/);
    await refuses(check(await push(p, RELEASE, base, vouched)), /unsigned/);
    await refuses(check(await push(p, 'refs/heads/main', merge, vouched)), /unsigned/);
  });

  test('stays good below the head once its key is retired, and does not once it is revoked', async () => {
    const p = await site();
    const old = await p.commit({ key: 'pat', date: '2024-01-01T00:00:00Z' });
    const head = await p.commit();
    await p.on(at.main);
    const retired = `pat@example.com valid-before="20240201Z" ${box.keys.pat.line}\n`;
    const base = await p.commit({ files: { '.keysign/signers/pat': retired } });
    await p.put(base, 'refs/heads/main');
    await refuses(check(await push(p, 'refs/heads/fix', ZERO, head)), /expired/);

    await p.put(old, RELEASE);
    await passes(check(await pullRequest(p, head, { base })), 2);
    await refuses(check(await pullRequest(p, old, { base })), /expired.*on top of it/s);
    await p.do({}, 'tag', '-m', 'Release', 'v1', old);
    await passes(check(await push(p, 'refs/tags/v1', ZERO, await p.git('rev-parse', 'v1'))), 2);

    const next = await push(p, RELEASE, old, head);
    await passes(check(next), 1);
    await p.put(await p.commit({ files: { '.keysign/revoked/pat': box.keys.pat.line } }), 'refs/heads/main');
    await refuses(check(next), new RegExp(`${old.slice(0, 7)} .* revoked`));
    await p.on(head);
    const request = await pullRequest(p, await p.commit(), { branch: 'release', base: head });
    await refuses(check(request), new RegExp(`revoked.*keysign.except ${old}`, 's'));
  });

  test('is remembered by keysign.since, if allow has refused it on the default branch', async () => {
    const p = await site();
    await withRules(p, '[keysign "refs/heads/main"]\nallow = dev@example.com\n');
    const after = async (key) => {
      const before = await p.commit({ key });
      return check(
        withSettings(await push(p, 'refs/heads/main', before, await p.commit()), { 'keysign.since': at.main }),
      );
    };
    await passes(after('dev'), 1);
    await refuses(after('pat'), /is only for dev/);
  });
});
