// What people do every day gets through, and each hint that has a command leads to a push that passes.
import { spawn } from 'node:child_process';
import { mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { Project } from '../../support/history.js';
import { EMAIL, KEYSIGN, ROOT, sharedSandbox } from '../../support/sandbox.js';

const box = sharedSandbox(async () => {
  await Project.prepare(box);
  mkdirSync(box.path('bin'));
  symlinkSync(KEYSIGN, box.path('bin/keysign'));
  Object.assign(box.env, { PATH: `${box.path('bin')}:${box.env.PATH}`, GIT_EDITOR: 'true' });
  await box.config({ 'gpg.format': 'ssh', 'user.signingKey': box.path('dev') });
});
const [UNSIGNED, PAT] = [{ key: null }, { key: 'pat' }];
const manual = readFileSync(join(ROOT, 'docs/reference/guard.md'), 'utf8');
const shell = (commands, cwd, env) => box.run('sh', ['-ec', commands], { cwd, env });

async function project(options) {
  const p = await Project.create(box, options);
  p.base = await p.commit({ files: { base: '' } });
  await p.admits();
  return p;
}

describe('the command in a hint', () => {
  /** The commands that a refused push offers. */
  async function offered(p, ...args) {
    const { status, stderr } = await p.push(...args);
    expect(status).toBe(1);
    return [...stderr.matchAll(/(?:run|output of): (.*?) *$/gm)].map(([, command]) => command);
  }
  async function run(command, cwd) {
    const { status, stdout, stderr } = await shell(command, cwd);
    expect(status, stderr).toBe(0);
    return stdout;
  }

  test("copies neither somebody else's commit nor the published main", async () => {
    const p = await project();
    await p.commit({ ...UNSIGNED, email: 'pat@example.com' });
    await p.commit();
    expect(await offered(p)).toEqual([]);
    await p.git('reset', '--hard', p.base);
    await p.commit(UNSIGNED);
    await p.set({ 'keysign.enforce': 'false' });
    await p.admits();
    const { stderr } = await p.keysign(['check', '--signers', box.path('team'), `${p.base}..origin/main`]);
    expect(stderr).toMatch(/keysign.except/);
    expect(stderr).not.toMatch(/resign/);
  });

  test('signs a first commit again', async () => {
    const p = await Project.create(box);
    await p.commit({ ...UNSIGNED, files: { first: '' } });
    await run((await offered(p))[0], p.work);
    await p.admits();
  });

  test("keeps a merge, and the colleague's published commit under it", async () => {
    const p = await project();
    const theirs = await p.commit({ ...PAT, files: { theirs: '' } });
    await p.admits();
    await p.git('checkout', '-qb', 'topic', p.base);
    await p.commit({ ...UNSIGNED, files: { mine: '' } });
    await p.do({}, 'merge', '--no-edit', 'main');
    const tree = await p.git('rev-parse', 'HEAD^{tree}');
    await run((await offered(p, 'topic'))[0], p.work);
    expect((await p.git('rev-parse', 'HEAD^2', 'HEAD^^', 'HEAD^{tree}')).split('\n')).toEqual([theirs, p.base, tree]);
    await p.admits('topic');
  });

  test("is not offered where that would copy somebody else's work", async () => {
    const p = await project();
    for (const branch of ['one', 'two', 'outside']) {
      await p.git('checkout', '-qb', branch, p.base);
      await p.commit(branch === 'outside' ? { key: null, email: 'eve@example.com' } : PAT);
    }
    await p.admits('one', 'two');
    for (const merged of [['one', 'two'], ['outside']]) {
      await p.git('checkout', '-qB', 'topic', p.base);
      await p.commit(UNSIGNED);
      for (const branch of merged) await p.do({}, 'merge', '--no-edit', branch);
      expect(await offered(p, 'topic')).toEqual([]);
    }
  });

  test('admits a published commit as it is', async () => {
    const p = await project();
    await p.commit(UNSIGNED);
    await p.admits('main:refs/pull/1/head');
    const commands = await offered(p);
    expect(commands).toEqual([expect.stringContaining('keysign.except')]);
    await run(commands[0], p.server);
    await p.admits();
  });

  test('admits a reviewed commit by a key that is revoked now', async () => {
    const p = await project();
    await p.commit(PAT);
    await p.admits('main:parked');
    await p.set({ 'keysign.revoked': box.path('pat.pub') });
    await run((await offered(p))[0], p.server);
    await p.admits();
  });

  test('makes a tag again with its message, and leaves an old one as it is', async () => {
    const p = await project();
    await p.git('tag', '-am', 'Old', 'old');
    await p.git('tag', 'older');
    await p.set({ 'keysign.since': p.base });
    await p.commit();
    await p.git('tag', '-am', 'Release notes', "v1's;x");
    await run((await offered(p, "v1's;x"))[0], p.work);
    expect(await p.git('cat-file', 'tag', "v1's;x")).toContain('Release notes');
    for (const command of await offered(p, 'old', 'older')) await run(command, p.server);
    await p.admits('--tags');
  });

  test('prints the key that an admin can trust', async () => {
    const p = await project({ hook: null, settings: {} });
    await run(`keysign signers add pat@example.com ${box.path('pat.pub')} && keysign hook install`, p.server);
    await p.commit();
    box.write('exported', await run((await offered(p))[0], p.work));
    await run(`keysign signers add ${EMAIL} ${box.path('exported')}`, p.server);
    await p.admits();
  });

  test('from check never rewrites what is published', async () => {
    const p = await project({ hook: null });
    await p.commit(UNSIGNED);
    await p.admits();
    await p.commit();
    const said = async (...args) =>
      (await p.keysign(['check', ...args], { 'keysign.signers': box.path('team') })).stderr;
    expect(await said('HEAD')).not.toContain('resign');
    await p.commit(UNSIGNED);
    expect(await said('--history', 'origin/main..HEAD')).not.toContain('resign');
    await run(/run: (.*)/.exec(await said('origin/main..HEAD'))[1], p.work);
    expect(await said('origin/main..HEAD')).toBe('');
  });
});

test('pre-push does not judge what any remote has, be that named or given by its URL', async () => {
  const p = await Project.create(box, { hook: null });
  await p.commit(UNSIGNED);
  await p.admits();
  await p.git('init', '--quiet', '--bare', '../fork');
  await p.git('remote', 'add', 'fork', box.path('fork'));
  await box.config({ 'keysign.signers': box.path('team') }, p.work);
  await p.keysign(['hook', 'install']);
  const push = async (...args) => (await p.as({}, 'push', '-q', ...args)).status;
  await p.commit();
  expect([await push('fork', 'main'), await push(box.path(p.server), 'main:one')]).toEqual([0, 0]);
  for (const remote of ['origin', 'fork']) await p.git('remote', 'remove', remote);
  expect(await push(box.path(p.server), 'main:two')).toBe(0);
  await p.commit(UNSIGNED);
  expect(await push(box.path(p.server), 'main:three')).toBe(1);
});

/** git http-backend, on loopback. */
async function serveOverHttp() {
  const server = createServer((request, response) => {
    const url = new URL(request.url, 'http://127.0.0.1');
    const env = {
      ...box.env,
      GIT_PROJECT_ROOT: box.dir,
      GIT_HTTP_EXPORT_ALL: '1',
      REMOTE_USER: 'dev',
      REQUEST_METHOD: request.method,
      PATH_INFO: url.pathname,
      QUERY_STRING: url.search.slice(1),
      CONTENT_TYPE: request.headers['content-type'] ?? '',
    };
    const backend = spawn('git', ['http-backend'], { env });
    request.pipe(backend.stdin);
    backend.stdout.toArray().then((chunks) => {
      const reply = Buffer.concat(chunks);
      response.setHeader('Content-Type', /Content-Type: (.*)/.exec(reply)[1]);
      response.end(reply.subarray(reply.indexOf('\r\n\r\n') + 4));
    });
  });
  await new Promise((listening) => server.listen(0, '127.0.0.1', listening));
  box.onClose(() => server.close());
  return `http://127.0.0.1:${server.address().port}`;
}

test('a signed push over HTTP passes on a server that is set up as the manual says', async () => {
  const p = await project();
  await p.git('remote', 'set-url', 'origin', `${await serveOverHttp()}/${p.server}`);
  // Typing a passphrase takes a moment.
  await p.git(
    'config',
    'gpg.ssh.program',
    box.script('slow', 'case "$*" in *-Y\\ sign*) sleep 1.1;; esac; exec ssh-keygen "$@"'),
  );
  await p.set({ 'keysign.requirePushCert': 'true', 'receive.certNonceSeed': 'seed' });
  await p.refuses(/receive.certNonceSlop/, '--signed', 'main:topic');
  expect((await shell(/^git config keysign.requirePushCert.*?(?=^```)/ms.exec(manual)[0], p.server)).status).toBe(0);
  await p.admits('--signed', 'main:topic');
});

describe('in a clone that is not whole', () => {
  test('one commit that is refused gets its verdict', async () => {
    const p = await project();
    await p.commit(UNSIGNED);
    await box.git('clone', '-q', '--depth=1', `file://${box.path(p.work)}`, `${p.work}-tip`);
    const check = await box.call(['check', '--signers', box.path('team'), '-1', 'HEAD'], { cwd: `${p.work}-tip` });
    expect(check).toMatchObject({ status: 1, stderr: expect.stringContaining('unsigned') });
  });

  test.each([[[]], [['--depth=1']]])("the manual's CI recipe gives the verdict, with %j", async (depth) => {
    const p = await Project.create(box, { hook: null });
    await p.commit({ files: { 'ci/signers': box.read('team') } });
    await p.commit(UNSIGNED);
    await p.admits();
    for (const [branch, who, status] of [
      ['good', PAT, 0],
      ['bad', { key: 'eve' }, 1],
    ]) {
      await p.git('checkout', '-qb', branch, 'main');
      await p.commit({ ...who, files: { 'ci/signers': `${box.read('team')}eve@example.com ${box.keys.eve.line}` } });
      await p.commit();
      await p.git('tag', '-f', 'origin/main');
      await p.admits('--force', branch, 'refs/tags/origin/main');
      const job = `${p.work}-${branch}`;
      await box.git('clone', '-q', ...depth, '--branch', branch, `file://${box.path(p.server)}`, job);
      const result = await shell(/^git fetch --no-tags.*?(?=^```)/ms.exec(manual)[0], job, { RUNNER_TEMP: box.dir });
      expect([result.status, result.stdout + result.stderr]).toEqual([status, expect.stringContaining('2 commits')]);
    }
  });

  test('one commit or tag can be checked at depth 1, and no more than that', async () => {
    const p = await Project.create(box, { hook: null });
    const old = await p.commit(UNSIGNED);
    await p.commit();
    await p.commit();
    await p.do({}, 'tag', '-m', 'Tag', 'v1');
    await box.git('clone', '-q', '--depth=1', '--branch=v1', `file://${box.path(p.work)}`, 'depth1');
    await box.config({ 'keysign.signers': box.path('team'), 'keysign.since': old }, 'depth1');
    const check = (words) => box.call(['check', ...words.split(' ')], { cwd: 'depth1' });
    for (const words of ['--no-walk v1', '-1 v1', '-n 1 v1', 'v1^!'])
      expect((await check(words)).stdout, words).toBe('2 objects checked, all good\n');
    for (const words of ['v1', '-2 v1', 'v1^! HEAD'])
      expect((await check(words)).stderr, words).toContain('--unshallow');
  });

  test.each(['blob:none', 'tree:0'])('the policy is fetched under --filter=%s', async (filter) => {
    const p = await Project.create(box, { hook: null });
    const listing = (name) => ({ [`.keysign/maintainers/${name}`]: `${name}@example.com ${box.keys[name].line}\n` });
    const root = await p.commit({ files: listing('dev') });
    await p.commit({ files: { ...listing('pat'), '.keysign/maintainers/dev': null } });
    await p.commit(PAT);
    await p.git('config', 'uploadpack.allowFilter', 'true');
    const cwd = `${p.work}-partial`;
    await box.git('clone', '-q', `--filter=${filter}`, `file://${box.path(p.work)}`, cwd);
    await box.config({ 'keysign.policyRef': 'main', 'keysign.since': root }, cwd);
    expect(await box.call(['check', '--history', 'HEAD'], { cwd })).toMatchObject({
      stdout: '2 commits checked, all good\n',
    });
  });
});

test("doctor finds keysign among the hooks that gitolite's own runs", async () => {
  const p = await Project.create(box);
  box.script(`${p.server}/hooks/pre-receive.h01-keysign`, `exec ${KEYSIGN} hook pre-receive`);
  box.script(`${p.server}/hooks/pre-receive`, 'for hook in "$0".h*; do "$hook"; done');
  expect((await box.call(['doctor'], { cwd: p.server })).stdout).toContain('pre-receive.h01-keysign runs keysign');
});
