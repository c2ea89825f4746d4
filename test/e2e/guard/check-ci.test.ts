// check --ci, in checkouts of depth 1 that are made as the sites' runners make them. A bare repository is the site.
import { spawn } from 'node:child_process';
import { cpSync, readFileSync, symlinkSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { parse } from 'yaml';
import { Project } from '../../support/history.js';
import { policyProjects } from '../../support/policy.js';
import { ROOT, sharedSandbox } from '../../support/sandbox.js';
import { listen } from '../../support/sites.js';

const ZERO = '0'.repeat(40);
const readYaml = (name) => parse(readFileSync(join(ROOT, name), 'utf8'));
const ACTION = readYaml('action.yml');
const at = {};
let template;

// dev maintains the policy, and pat may sign. eve could too, until `removal`.
const box = sharedSandbox(async () => {
  await Project.prepare(box);
  template = await Project.create(box, { hook: null, settings: {} });
  at.start = await template.commit({ key: null });
  at.root = await template.commit({
    key: null,
    files: { ...entry('dev', 'maintainers'), ...entry('pat'), ...entry('eve') },
  });
  at.removal = await template.commit({ files: { '.keysign/signers/eve': null } });
  at.main = await template.commit({ key: 'pat' });
  await template.admits();
});
const { entry } = policyProjects(box);

async function site() {
  const p = template.copy();
  p.on = (commit) => p.git('checkout', '-q', '--detach', commit);
  p.put = (id, ref) => p.git('push', '-qf', 'origin', `${id}:${ref}`);
  return p;
}

async function checkout(p, ref) {
  const cwd = `job${++Project.count}`;
  const script = `git init -q --template= ${cwd} && cd ${cwd} && git remote add origin "$1" &&
    git fetch -q --no-tags --depth=1 origin "+$2:refs/remotes/pull/checked-out" && git checkout -q --detach FETCH_HEAD`;
  await box.ok('sh', ['-c', script, 'sh', `file://${box.path(p.server)}`, ref]);
  return cwd;
}

/** The site's own merge, which nobody has signed. */
async function trialMerge(p, base, head, ref) {
  const merge = await p.git('commit-tree', '-p', base, '-p', head, '-m', 'Trial merge', `${head}^{tree}`);
  await p.git('push', '-qf', 'origin', `${merge}:${ref}/merge`, `${head}:${ref}/head`);
  return merge;
}

function actionsJob(cwd, name, event) {
  const path = box.write(`${cwd}.json`, JSON.stringify({ ...event, repository: { default_branch: 'main' } }));
  const files = {
    GITHUB_EVENT_PATH: path,
    GITHUB_STEP_SUMMARY: box.path(`${cwd}.md`),
    GITHUB_WORKSPACE: box.path(cwd),
  };
  return { cwd, env: { GITHUB_ACTIONS: 'true', GITHUB_EVENT_NAME: name, ...files } };
}

async function pullRequest(p, head, { branch = 'main', base = at.main, name = 'pull_request' } = {}) {
  await trialMerge(p, base, head, 'refs/pull/1');
  const cwd = await checkout(p, name === 'pull_request' ? 'refs/pull/1/merge' : `refs/heads/${branch}`);
  return actionsJob(cwd, name, { pull_request: { number: 1, head: { sha: head }, base: { ref: branch, sha: base } } });
}

async function push(p, ref, before, after) {
  await p.put(after, ref);
  return actionsJob(await checkout(p, ref), 'push', { ref, before, after });
}

const withSettings = (job, settings) => ({
  ...job,
  env: {
    ...job.env,
    GIT_CONFIG_PARAMETERS: Object.entries(settings)
      .map(([name, value]) => `'${name}=${value}'`)
      .join(' '),
  },
});

/** Runs the steps of action.yml as a runner does, with the action checked out at `path`. */
async function runAction(job, inputs = {}, path = ROOT) {
  const values = { 'github.action_path': path };
  for (const [name, input] of Object.entries(ACTION.inputs)) values[`inputs.${name}`] = inputs[name] ?? input.default;
  let result;
  for (const { run, shell, env } of ACTION.runs.steps) {
    expect([shell, run.includes('${{')]).toEqual(['bash', false]);
    const given = Object.entries(env).map(([name, value]) => [name, values[/^\$\{\{ (\S+) \}\}$/.exec(value)[1]]]);
    const options = { cwd: job.cwd, env: { ...job.env, ...Object.fromEntries(given) } };
    result = await box.run('bash', ['--noprofile', '--norc', '-eo', 'pipefail', '-c', run], options);
    if (result.status !== 0) break;
  }
  return result;
}

const check = (job, ...args) => box.call(['check', '--ci', ...args], job);

async function expectEnd(running, status, message) {
  const result = await running;
  expect(result.stderr + result.stdout).toMatch(message);
  expect(result.status, result.stderr).toBe(status);
  return result;
}
const passes = (running, count) => expectEnd(running, 0, new RegExp(`^${count} \\w+ checked, all`, 'm'));
const refuses = (running, message) => expectEnd(running, 1, message);
const fails = (running, message) => expectEnd(running, 2, message);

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
    const remedy = name.includes('default branch') ? `keysign.except ${offender}` : `--gpg-sign ${at.main.slice(0, 7)}`;
    expect(box.read(`${job.cwd}.md`)).toMatch(new RegExp(`Fix retry delay.*unsigned.*keysign setup.*${remedy}`, 's'));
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
    await refuses(runAction(withSettings(job, settings), {}, box.path('action')), /untrusted/);
    expect([box.has('action/dist/program'), box.has('sprung')]).toEqual([true, false]);
  });
});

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
    await refuses(asSite('--squash'), /is not a maintainer.*must not be squashed/s);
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

describe('on GitLab', () => {
  const project = { GITLAB_CI: 'true', CI_DEFAULT_BRANCH: 'main', CI_PROJECT_ID: '1' };
  const request = {
    ...{
      ...project,
      CI_PIPELINE_SOURCE: 'merge_request_event',
      CI_MERGE_REQUEST_IID: '1',
      CI_MERGE_REQUEST_PROJECT_ID: '1',
    },
    ...{ CI_MERGE_REQUEST_TARGET_BRANCH_NAME: 'main', CI_MERGE_REQUEST_EVENT_TYPE: 'detached' },
  };

  test('a merge request is judged by its own head, and a push and a tag by theirs', async () => {
    const p = await site();
    const head = await p.commit({ key: 'pat' });
    const merge = await trialMerge(p, at.main, head, 'refs/merge-requests/1');
    const run = async (ref, env) => check({ cwd: await checkout(p, ref), env });
    await passes(run('refs/merge-requests/1/head', { ...request, CI_COMMIT_SHA: head }), 1);
    const trial = { ...request, CI_COMMIT_SHA: merge, CI_MERGE_REQUEST_EVENT_TYPE: 'merge_train' };
    await passes(run('refs/merge-requests/1/merge', { ...trial, CI_MERGE_REQUEST_SOURCE_BRANCH_SHA: head }), 1);
    await fails(run('refs/merge-requests/1/merge', trial), /SOURCE_BRANCH_SHA is not the id/);

    await p.do({}, 'tag', '-m', 'Release', 'v1');
    await p.admits('main', 'v1');
    const pushed = { ...project, CI_PIPELINE_SOURCE: 'push', CI_COMMIT_SHA: head, CI_COMMIT_BEFORE_SHA: ZERO };
    await passes(run('main', { ...pushed, CI_COMMIT_BRANCH: 'main', CI_COMMIT_BEFORE_SHA: at.removal }), 2);
    await passes(run('v1', { ...pushed, CI_COMMIT_TAG: 'v1' }), 1);
    await fails(run('main', { ...pushed, CI_COMMIT_BRANCH: 'main' }), /had no policy before this push/);
    await fails(
      run('main', { ...pushed, CI_COMMIT_BRANCH: 'main', CI_PIPELINE_SOURCE: 'web' }),
      /"web" is not about new commits/,
    );
  });

  test("a fork's pipeline goes by the project that the request is for", async () => {
    const [upstream, fork] = [await site(), await site()];
    const url = 'https://gitlab.test/team/app';
    const run = async (head) => {
      await fork.put(head, 'refs/heads/topic');
      const env = { ...request, CI_PROJECT_ID: '2', CI_MERGE_REQUEST_PROJECT_URL: url, CI_COMMIT_SHA: head };
      const job = { cwd: await checkout(fork, 'topic'), env: { ...env, GIT_ALLOW_PROTOCOL: 'file' } };
      return check(withSettings(job, { [`url.file://${box.path(upstream.server)}.insteadOf`]: `${url}.git` }));
    };
    await passes(run(await fork.commit({ key: 'pat' })), 1);
    await fork.put(await fork.commit({ key: 'eve', files: entry('eve', 'maintainers') }), 'refs/heads/main');
    await refuses(run(await fork.commit({ key: 'eve' })), /2 of 3 commits/);
    await box.ok('rm', ['-r', upstream.server]);
    await fails(run(await fork.commit()), /run the merge request's pipeline in it/);
  });

  test('the job in examples/ runs, and leaves a JUnit report in place of what the change has put there', async () => {
    const { workflow, keysign } = readYaml('examples/gitlab-ci.yml');
    const { script, artifacts } = keysign;
    // Without this rule, a merge request's pipeline would have no job but keysign.
    expect(workflow.rules[0]).toEqual(keysign.rules[0]);
    // This stands for keysign's repository. The build from a fresh checkout has its test with the action.
    const tool = await Project.create(box, { hook: null, settings: {} });
    const files = { 'scripts/build.js': `require('fs').symlinkSync(${JSON.stringify(join(ROOT, 'bin'))}, 'bin');` };
    const variables = {
      KEYSIGN_COMMIT: await tool.commit({ key: null, files }),
      KEYSIGN_REPOSITORY: box.path(tool.work),
      KEYSIGN_SINCE: at.root,
    };
    const p = await site();
    symlinkSync(box.write('precious', 'kept'), box.path(`${p.work}/${artifacts.reports.junit}`));
    const run = async (head) => {
      await p.put(head, 'refs/heads/topic');
      const job = { cwd: await checkout(p, 'topic'), env: { ...request, ...variables, CI_COMMIT_SHA: head } };
      const { status } = await box.run('sh', ['-ec', script.join('\n')], job);
      return [status, box.read(`${job.cwd}/${artifacts.reports.junit}`)];
    };
    expect(await run(await p.commit({ files: {} }))).toEqual([0, expect.stringContaining('failures="0"')]);
    const failure = /name="\w+ Fix retry delay"><failure message="unsigned">/;
    expect(await run(await p.commit({ key: null, message: 'Fix retry delay' }))).toEqual([
      1,
      expect.stringMatching(failure),
    ]);
    expect(box.read('precious')).toBe('kept');
  });
});
