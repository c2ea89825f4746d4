// check --ci in a job on GitHub: the action, the range that it judges, and what it prints.
import { spawn } from 'node:child_process';
import { cpSync, symlinkSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import {
  actionsJob,
  at,
  box,
  check,
  checkout,
  entry,
  expectEnd,
  fails,
  passes,
  pullRequest,
  push,
  refuses,
  runAction,
  site,
  withSettings,
  ZERO,
} from '../../support/ci-jobs.js';
import { ROOT } from '../../support/sandbox.js';
import { listen } from '../../support/sites.js';

describe('the action', () => {
  const EVENTS = {
    'a pull request': (p, head) => pullRequest(p, head),
    'a pull request, from a checkout of its base': (p, head) => pullRequest(p, head, { name: 'pull_request_target' }),
    'a push to the default branch': (p, head) => push(p, 'refs/heads/main', at.main, head),
    'a new branch': (p, head) => push(p, 'refs/heads/topic', ZERO, head),
    async 'a forced push'(p, head) {
      await p.on(at.main);
      const lost = await p.commit({ key: null });
      await p.put(lost, 'refs/heads/topic');
      return push(p, 'refs/heads/topic', lost, head);
    },
    async 'a merge queue'(p, head) {
      const ref = 'refs/heads/gh-readonly-queue/main/pr-1';
      await p.put(head, ref);
      const group = { head_sha: head, head_ref: ref, base_sha: at.main, base_ref: 'refs/heads/main' };
      return actionsJob(await checkout(p, ref), 'merge_group', { merge_group: group });
    },
  };

  test.each(Object.keys(EVENTS))('judges each commit of %s', async (name) => {
    const p = await site();
    await p.commit({ key: 'pat' });
    const good = await p.commit();
    await p.on(at.main);
    const offender = await p.commit({ key: null, message: 'Fix retry delay' });
    const bad = await p.commit();
    await passes(runAction(await EVENTS[name](p, good)), 2);
    await p.put(at.main, 'refs/heads/main');
    const job = await EVENTS[name](p, bad);
    const { stdout } = await refuses(runAction(job), /refused: 1 of 2 commits/);
    expect(stdout).toContain(
      `::error title=keysign refuses ${offender.slice(0, 7)}::Fix retry delay: unsigned%0Aset up signing`,
    );
    const remedy = name.includes('default branch')
      ? `keysign.except ${offender}`
      : `keysign resign ${at.main.slice(0, 7)}`;
    expect(box.read(`${job.cwd}.md`)).toMatch(new RegExp(`Fix retry delay.*unsigned.*keysign setup.*${remedy}`, 's'));
  });

  test('judges a request on Gitea, which has no trial merge and may have no branch', async () => {
    const p = await site();
    const sha = await p.commit({ key: null });
    await p.put(sha, 'refs/pull/1/head');
    const request = { number: 1, head: { ref: 'refs/pull/1/head', sha }, base: { ref: 'main', sha: at.main } };
    const job = actionsJob(await checkout(p, 'refs/pull/1/head'), 'pull_request', { pull_request: request });
    await refuses(check({ ...job, env: { ...job.env, GITEA_ACTIONS: 'true' } }), /1 of 1 commit\n.*unsigned/);
  });

  test('judges a tag as the site has it, and the commits under it', async () => {
    const p = await site();
    const tag = async (name, who, commit) => {
      await p.do(who, 'tag', ...(who.key === null ? [] : ['-m', name]), name, commit);
      const job = await push(p, `refs/tags/${name}`, ZERO, await p.git('rev-parse', name));
      await box.ok('git', ['tag', name, commit], job);
      return job;
    };
    const first = await tag('v1', {}, at.main);
    await passes(runAction(first), 1);
    await refuses(runAction(await tag('v2', { key: null }, at.main)), /lightweight tag.*requireSignedTags false/s);
    await refuses(check(await tag('v3', { key: 'eve' }, at.root)), /\(tag\) v3 +untrusted/);
    await refuses(check(await tag('v4', {}, await p.commit({ key: null }))), /1 of 2 objects\n.*unsigned/);
    await p.put(at.root, 'refs/tags/v1');
    await fails(check(first), /has been moved/);
  });

  test('authenticates the default branch from the input since, which stays text', async () => {
    const p = await site();
    await passes(runAction(await pullRequest(p, await p.commit()), { since: `${at.root}\n` }), 1);
    const slipped = await p.commit({ key: 'eve', files: entry('eve') });
    await p.put(slipped, 'refs/heads/main');
    const job = await pullRequest(p, await p.commit({ key: 'eve' }), { base: slipped });
    await passes(check(job), 1);
    await refuses(runAction(job, { since: at.root }), /history that the change builds on is refused/);
    await fails(runAction(job, { since: '$(touch ran)' }), /only full commit ids/);
    expect(box.has(`${job.cwd}/ran`)).toBe(false);
  });

  test('builds keysign in its own checkout, and runs nothing of the change', async () => {
    for (const name of ['bin', 'src', 'scripts', 'package.json', 'package-lock.json', 'tsconfig.json'])
      cpSync(join(ROOT, name), box.path(`action/${name}`), { recursive: true });
    symlinkSync(join(ROOT, 'node_modules'), box.path('action/node_modules'));
    const p = await site();
    const trap = `#!/bin/sh\necho $0 >> ${box.path('sprung')}\n`;
    for (const name of ['hooks/reference-transaction', 'git', 'bin/keysign.js', 'scripts/build.js'])
      box.write(`${p.work}/${name}`, trap, 0o755);
    const job = await pullRequest(
      p,
      await p.commit({ key: 'eve', files: { allowed: entry('eve')['.keysign/signers/eve'] } }),
    );
    const settings = { 'core.hooksPath': 'hooks', 'gpg.ssh.allowedSignersFile': 'allowed', 'keysign.signers': '.' };
    // esbuild and tsc then spend less time on collecting garbage.
    job.env.GOGC = '400';
    await refuses(runAction(withSettings(job, settings), {}, box.path('action')), /untrusted/);
    expect([box.has('action/dist/program'), box.has('sprung')]).toEqual([true, false]);
  });
});

test('a key with no evidence, where the job demands it, is told how to give some', async () => {
  const p = await site();
  const job = await pullRequest(p, await p.commit({ key: 'pat' }));
  await refuses(
    check(withSettings(job, { 'keysign.requireAttestation': true })),
    /attestation make for a key in a device/,
  );
});

test("a private repository is fetched with the checkout's credentials, which reach no output", async () => {
  const p = await site();
  const secret = btoa('runner:s3cret');
  const server = createServer((request, response) => {
    if (request.headers.authorization !== `Basic ${secret}`)
      return response.writeHead(401, { 'www-authenticate': 'Basic realm="site"' }).end();
    const isFirst = request.method === 'GET';
    const args = ['upload-pack', '--stateless-rpc', ...(isFirst ? ['--advertise-refs'] : []), box.path(p.server)];
    const git = spawn('git', args, { env: { ...box.env, GIT_PROTOCOL: request.headers['git-protocol'] } });
    response.setHeader('content-type', `application/x-git-upload-pack-${isFirst ? 'advertisement' : 'result'}`);
    request.pipe(git.stdin.on('error', () => {}));
    git.stdout.pipe(response);
  });
  const host = `127.0.0.1:${await listen(box, server)}`;
  const head = await p.commit();
  const from = async (user, settings = {}) => {
    const job = await pullRequest(p, head);
    await box.ok('git', ['remote', 'set-url', 'origin', `http://${user}${host}/app.git`], job);
    return check(withSettings({ ...job, env: { ...job.env, GIT_ALLOW_PROTOCOL: 'http' } }, settings));
  };
  await passes(from('', { 'http.extraHeader': `Authorization: Basic ${secret}` }), 1);
  await passes(from('runner:s3cret@'), 1);
  const { stdout, stderr } = await fails(from('runner:st4le@'), /cannot fetch .*with its credentials/s);
  expect(stdout + stderr).not.toContain('st4le');
});

describe('a job whose range cannot be told', () => {
  test('fails, with an annotation', async () => {
    const p = await site();
    const head = await p.commit();
    const good = await push(p, 'refs/heads/main', at.main, head);
    const event = { ref: 'refs/heads/main', before: at.main, after: head };
    const odd = (change, name = 'push') => check(actionsJob(good.cwd, name, { ...event, ...change }));
    const unknown = 'f'.repeat(40);
    for (const [change, message, name] of [
      [{}, /the event "schedule" is not about new commits/, 'schedule'],
      [{}, /pull_request.head.sha is not the id/, 'pull_request'],
      [{ before: undefined }, /before is not the id/],
      [{ after: '--all' }, /after is not the id/],
      [{ ref: 'refs/heads/a:b' }, /ref is not the name of a branch/],
      [{ before: ZERO }, /is new, so it had no policy/],
      [{ before: head }, /where it was/],
      [{ before: unknown }, /the policy from before this push is out of reach/],
      [{ before: at.start }, /has no .keysign at/],
      [{ after: unknown }, /cannot fetch f+ from origin/],
    ])
      expect((await fails(odd(change, name), message)).stdout).toMatch(/^::error title=keysign::error: /);
    await passes(odd({}), 1);
    await fails(check({ cwd: good.cwd }), /this is not a job of/);
    await fails(check({ ...good, env: { ...good.env, GITLAB_CI: 'true' } }), /those of both/);
    for (const args of [['HEAD'], ['--signers', 'team'], ['--history'], ['--ref', 'main']])
      await fails(check(good, ...args), /is given too/);

    for (const before of [ZERO, at.start])
      await passes(
        check(withSettings(actionsJob(good.cwd, 'push', { ...event, before }), { 'keysign.since': at.root })),
        3,
      );
    const { GITHUB_ACTIONS, ...others } = actionsJob(good.cwd, 'push', event).env;
    const forgejo = Object.entries(others).map(([name, value]) => [name.replace('GITHUB', 'FORGEJO'), value]);
    await passes(check({ ...good, env: { ...Object.fromEntries(forgejo), FORGEJO_ACTIONS: 'true' } }), 1);
    await passes(check({ ...good, env: { ...others, GITEA_ACTIONS: 'true' } }), 1);
  });

  test("is not one that has nothing new, and a checkout's own refs do not stand in for the site's", async () => {
    const p = await site();
    await expectEnd(
      check(await push(p, 'refs/heads/topic', ZERO, at.removal)),
      0,
      /has no commit that is not on refs\/heads\/main/,
    );
    const head = await p.commit({ key: null });
    const job = await pullRequest(p, head);
    for (const ref of ['refs/remotes/origin/main', 'refs/heads/main'])
      await box.ok('git', ['update-ref', ref, 'HEAD'], job);
    await refuses(check(job), /1 of 1 commit/);
    await p.put(head, 'refs/heads/main');
    await refuses(check(job), /1 of 1 commit/);
    await fails(check(await pullRequest(p, head, { base: head })), /already has/);
    await box.ok('git', ['remote', 'set-url', 'origin', box.path('gone')], job);
    await fails(check(job), /cannot fetch refs\/heads\/main from origin/);
    await expectEnd(
      check(actionsJob(job.cwd, 'push', { ref: 'refs/heads/topic', before: head, after: ZERO })),
      0,
      /was deleted/,
    );
  });

  test('is not taken from a tag that has the whole name of a base that is gone', async () => {
    const p = await site();
    await p.put(at.main, 'refs/heads/release');
    const job = await pullRequest(p, await p.commit(), { branch: 'release' });
    await passes(check(job), 1);
    await p.put('', 'refs/heads/release');
    await p.put(at.main, 'refs/tags/refs/heads/release');
    await fails(check(job), /origin has no refs\/heads\/release/);
  });
});

test('a subject or a name gives the runner no command, and the summary no markup', async () => {
  const p = await site();
  const subject =
    '::stop-commands::x ##[error]y\r::add-mask::z %0A::warning::w \x1b[2K </code><img src=x> | [a](b) `c` @dev www.x.y';
  await p.commit({ key: null, message: subject });
  const job = await pullRequest(p, await p.commit({ email: '##[group]*x*@example.com' }));
  for (const json of [[], ['--json']]) {
    const { stdout, stderr } = await refuses(check(job, '--junit', 'report.xml', ...json), /::error/);
    const lines = (stdout + stderr).split(/[\r\n]/);
    expect(lines.filter((line) => line.includes('##[') || line.includes('\x1b'))).toEqual([]);
    expect(lines.flatMap((line) => /^\s*::([\w-]+)/.exec(line)?.[1] ?? [])).toEqual(['error', 'error', 'error']);
    expect(stdout + stderr).toContain('%250A::warning');
    if (json.length > 0) expect(JSON.parse(stdout.split('\n')[1]).reason).toContain('##[group]');
  }
  const row = box
    .read(`${job.cwd}.md`)
    .split('\n')
    .find((line) => line.includes('stop-commands'));
  const cells = row.split('|').slice(1, -1);
  expect(cells).toHaveLength(4);
  const [, text] = /^ <code>(.*)<\/code> $/.exec(cells[1]);
  expect(text.replace(/&#\d+;/g, '')).not.toMatch(/[<>[\]`*_@&#\\]|www\./);
  expect(text.replace(/&#(\d+);/g, (_, code) => String.fromCharCode(code))).toContain(
    '</code><img src=x> | [a](b) `c` @dev',
  );
  expect(box.read(`${job.cwd}/report.xml`)).not.toMatch(/<img|<\/code/);
});
