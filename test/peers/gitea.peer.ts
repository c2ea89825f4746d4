// One real Gitea, which is set up by the guide's own blocks. The tests of each group go on from one another.
import { mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { exportPublic, gpgKey } from '../support/gpg.js';
import { KEYSIGN, ROOT, sharedSandbox, until } from '../support/sandbox.js';
import { sshKey } from '../support/ssh.js';
import { GiteaApi } from './gitea-api.js';
import { Runner } from './gitea-runner.js';
import { GiteaServer } from './gitea-server.js';

const server = new GiteaServer();
const GUIDE = readFileSync(join(ROOT, 'docs/enforce.md'), 'utf8');

/** The one block of the guide that has these words, for this server, and for a reader who agrees when asked. */
function fromGuide(words) {
  const blocks = [...GUIDE.matchAll(/^```\w+\n(.*?)^```/gms)].filter(([, block]) => block.includes(words));
  expect(blocks).toHaveLength(1);
  return blocks[0][1]
    .replaceAll('/home/git', server.home)
    .replaceAll('https://git.example.com', server.url)
    .replace(/^keysign policy seal$/gm, '$& --yes')
    .replace(/^(git .*) && /gm, '$1\n');
}

// dev maintains the policies, and ops signs. guest may write, and has no key.
let admin;
let dev;
let ops;
let guest;
const box = sharedSandbox(async () => {
  mkdirSync(box.path('bin'));
  symlinkSync(KEYSIGN, box.path('bin/keysign'));
  box.env.PATH = `${box.path('bin')}:${box.env.PATH}`;
  await server.prepare(box);
  await server.shell(fromGuide('-f ~/signing-key'));
  await server.start(fromGuide('[repository.signing]'));
  admin = new GiteaApi(server.url, `token ${await server.addAdmin()}`);
  [dev, ops, guest] = [await member('dev'), await member('ops'), await admin.addUser('guest')];
});

async function member(name, fields) {
  const [user, key] = [await admin.addUser(name, fields), await sshKey(box, `${name}-key`)];
  return Object.assign(user, { key, keyId: (await user.addKey(key)).id });
}

/** A directory in which a user works, and signs through keysign if they have a key. */
async function workplace({ name, key, authorization }, cwd, repository) {
  await box.git('init', '--quiet', cwd);
  const signing = { 'gpg.format': 'ssh', 'gpg.ssh.program': KEYSIGN, 'commit.gpgSign': 'true', 'tag.gpgSign': 'true' };
  const login = { 'user.email': `${name}@example.com`, 'http.extraHeader': `Authorization: ${authorization}` };
  await box.config({ ...login, ...(key && { ...signing, 'user.signingKey': key.path }) }, cwd);
  if (repository) await box.git('-C', cwd, 'remote', 'add', 'origin', `${server.url}/${repository}.git`);
  const sh = (commands, env) => box.ok('sh', ['-ec', commands], { cwd, env });
  return {
    sh,
    try: (commands, env) => box.runTool('sh', ['-ec', commands], { cwd, env }),
    /** Starts a branch from the site's main, with one commit that adds a file. */
    work: (branch, options = '') =>
      sh(`git fetch -q; git switch -q --no-track -C ${branch} origin/main
        echo ${branch} > ${branch}; git add ${branch}; git commit -q ${options} -m "Add ${branch}"`),
  };
}

/** A private repository of dev's with a sealed policy, in which everybody may write. */
async function project(name) {
  await dev.ok('POST /user/repos', { name, private: true, default_branch: 'main' });
  const site = dev.repository(`dev/${name}`);
  for (const user of [ops, guest]) await site.ok(`PUT /collaborators/${user.name}`, { permission: 'write' });
  const at = {};
  for (const user of [dev, ops, guest]) at[user.name] = await workplace(user, `${name}-${user.name}`, `dev/${name}`);
  await at.dev.sh('keysign policy init; git push -q --set-upstream origin main');
  return { site, at, root: await at.dev.sh('git rev-parse HEAD') };
}

const failure = (status, words) => ({ status, stderr: expect.stringMatching(words) });
const signersAt = async (place) =>
  (await place.sh('keysign signers list --json'))
    .split('\n')
    .map((line) => JSON.parse(line))
    .map(({ format, addresses, state }) => `${addresses} ${format} ${state}`)
    .sort();

describe('following accounts', () => {
  test('retires a last key that was deleted, and goes on past an account that is gone', async () => {
    const here = await workplace(dev, 'public');
    const [gone, leaver, stayer] = [await member('gone'), await member('leaver'), await member('stayer')];
    const armor = await exportPublic(box, await gpgKey(box, { userId: 'Leaver <leaver@example.com>' }));
    const certificate = await leaver.ok('POST /user/gpg_keys', { armored_public_key: armor });
    for (const list of ['gone.keys', 'leaver.keys', 'leaver.gpg', 'stayer.keys'])
      await here.sh(`keysign signers add ${list.split('.')[0]}@example.com ${server.url}/${list}`);

    await admin.ok(`DELETE /admin/users/${gone.name}`);
    await leaver.ok(`DELETE /user/keys/${leaver.keyId}`);
    await leaver.ok(`DELETE /user/gpg_keys/${certificate.id}`);
    await stayer.addKey(await sshKey(box, 'second'));
    expect(await here.try('keysign signers sync')).toMatchObject(
      failure(2, /4 accounts asked, 1 failed.*\n.*error: the keys of gone@example.com stay as they were/),
    );
    expect(await signersAt(here)).toEqual([
      'gone@example.com ssh valid',
      'leaver@example.com openpgp expired',
      'leaver@example.com ssh expired',
      'stayer@example.com ssh valid',
      'stayer@example.com ssh valid',
    ]);
  });

  test('takes every page of keys that are shown only after login, with a token that may read users', async () => {
    const here = await workplace(dev, 'limited');
    const shy = await member('shy', { visibility: 'limited' });
    const ids = [shy.keyId];
    // A page has 30.
    while (ids.length < 31) ids.push((await shy.addKey(await sshKey(box, `shy${ids.length}`))).id);
    const add = `keysign signers add shy@example.com ${server.url}/shy.keys`;
    const login = { GITEA_INSTANCE_URL: server.url, GITEA_TOKEN: await dev.newToken('read:user') };
    expect(await here.try(add)).toMatchObject(failure(2, /set GITEA_INSTANCE_URL and GITEA_TOKEN/));
    expect(await here.try(add, { ...login, GITEA_TOKEN: '0'.repeat(40) })).toMatchObject(failure(2, /status 401/));
    await here.sh(add, login);
    expect(await here.try('keysign signers sync')).toMatchObject(failure(2, /does not exist, or is private/));
    expect(await signersAt(here)).toEqual(ids.map(() => 'shy@example.com ssh valid'));

    for (const id of ids) await shy.ok(`DELETE /user/keys/${id}`);
    await here.sh('keysign signers sync', login);
    expect(await signersAt(here)).toEqual(ids.map(() => 'shy@example.com ssh expired'));
    expect((await here.try('grep -r "$GITEA_TOKEN" .', login)).status).toBe(1);
  });
});

describe('the hook', () => {
  let site;
  let at;
  beforeAll(async () => {
    let root;
    ({ site, at, root } = await project('app'));
    await server.shell(fromGuide('hooks/pre-receive.d'), { env: { ROOT: root } });
    await at.dev.sh(fromGuide('Trust Gitea and Ops'));
    await site.ok('PATCH', { has_pull_requests: true, allow_fast_forward_only_merge: true });
    await at.ops.sh('git pull -q origin main; keysign policy trust "$ROOT"', { ROOT: root });
  });

  async function request(place, branch) {
    await place.sh(`git push -q origin HEAD:refs/heads/${branch}`);
    return site.openRequest(branch);
  }
  async function lands(number, button) {
    expect(await site.merge(number, button)).toMatchObject({ status: 200 });
    return at.ops.sh('git fetch -q; keysign audit');
  }
  async function isRefused(number, button, reason) {
    const before = await site.tip();
    expect(await site.merge(number, button)).toMatchObject({ status: 409, text: expect.stringMatching(reason) });
    expect(await site.tip()).toBe(before);
  }
  const tipOfMain = () => at.ops.sh('git log -1 --format="%ce %G? %p" origin/main');

  test('refuses an unsigned push and an edit on the site, and admits the commit once it is signed', async () => {
    await at.ops.work('plain', '--no-gpg-sign');
    expect(await at.ops.try('git push origin HEAD:main')).toMatchObject(failure(1, /Add plain +unsigned/));
    await at.ops.sh('keysign resign origin/main; git push origin HEAD:main');
    const before = await site.tip();
    expect(before).toBe(await at.ops.sh('git rev-parse HEAD'));
    // The API tells only an admin why it has failed.
    const edit = await admin.repository('dev/app').try('POST /contents/edited', { content: btoa('text') });
    expect([edit.text, await site.tip()]).toEqual([expect.stringContaining('unsigned'), before]);
    expect(await server.shell('cd gitea-repositories/dev/app.git; keysign doctor')).toContain('pre-receive.d/keysign');
  });

  test.each([
    ['merge', /^gitea@example.com G \w+ \w+$/],
    ['squash', /^gitea@example.com G \w+$/],
    ['fast-forward-only', /^ops@example.com G \w+$/],
    ['rebase', /^ops@example.com G \w+$/],
    ['rebase-merge', /^gitea@example.com G \w+ \w+$/],
  ])('admits the button %s for a request that is up to date', async (button, tip) => {
    await at.ops.work(`by-${button}`);
    await lands(await request(at.ops, `by-${button}`), button);
    expect(await tipOfMain()).toMatch(tip);
  });

  test('refuses both buttons that rebase a request which is behind, and admits "update branch"', async () => {
    await at.ops.work('behind');
    const number = await request(at.ops, 'behind');
    await at.dev.work('ahead');
    await at.dev.sh('git push -q origin HEAD:main');
    for (const button of ['rebase', 'rebase-merge']) await isRefused(number, button, /Add behind +unsigned/);
    await site.ok(`POST /pulls/${number}/update`);
    await lands(number, 'merge');
  });

  test("refuses the merge of a keyless member's request, and admits its squash, which only the site signs", async () => {
    await at.guest.work('keyless');
    await at.guest.sh('git push -q origin HEAD:refs/for/main -o topic=keyless');
    const { number } = (await site.ok('GET /pulls?state=open')).find(({ user }) => user.login === 'guest');
    await isRefused(number, 'merge', /Add keyless +unsigned/);
    await lands(number, 'squash');
  });

  test('admits a change to the policy in a squashed request only with its seal', async () => {
    const { path } = await sshKey(box, 'qa');
    await at.dev.work('newcomer');
    await at.dev.sh(`keysign signers add qa@example.com ${path}.pub; git add .keysign; git commit -qm "Let QA sign"`);
    await isRefused(await request(at.dev, 'no-seal'), 'squash', /seal/);
    await at.dev.sh('keysign policy seal --yes; git commit -qm "Seal that"');
    expect(await lands(await request(at.dev, 'newcomer'), 'squash')).toMatch(/seal 3 .*\+ signer qa@example.com/s);
    expect(await tipOfMain()).toMatch(/^gitea@example.com G \w+$/);
  });

  test("takes keysign's approval and not the site's, through a merge and not a squash", async () => {
    await at.dev.sh(`git fetch -q; git switch -q -C main origin/main
      git config --file .keysign/config keysign.refs/heads/main.approvals 1
      keysign policy seal --yes; git commit -qm "Require an approval"; git push -q origin main`);
    await at.dev.work('reviewed');
    const number = await request(at.dev, 'reviewed');
    await ops.repository('dev/app').ok(`POST /pulls/${number}/reviews`, { event: 'APPROVED' });
    await isRefused(number, 'merge', /Add reviewed .*approval/);
    await at.ops.sh('git fetch -q; git switch -q reviewed; keysign approve --yes; git push -q origin reviewed');
    await isRefused(number, 'squash', /approval/);
    expect(await lands(number, 'merge')).toContain('approved by ops@example.com');
  });

  test("is not run for a release of a keyless member's request, which an audit finds and protected tags stop", async () => {
    await at.guest.work('stray');
    expect(await at.guest.try('git push origin stray')).toMatchObject(failure(1, /Add stray +unsigned/));
    await at.guest.sh('git push -q origin HEAD:refs/for/main -o topic=stray');
    const [form, target] = [guest.repository('dev/app'), await at.guest.sh('git rev-parse HEAD')];
    await form.ok('POST /releases', { tag_name: 'v1', target_commitish: target });
    expect(await at.ops.try('git fetch -q --tags; keysign audit')).toMatchObject(failure(1, /refs\/tags\/v1 refused/));

    await site.ok('POST /tag_protections', {
      name_pattern: /protect the tags `(.+?)`/.exec(GUIDE)[1],
      whitelist_usernames: ['dev'],
    });
    for (const name of ['v2', 'release/v2']) {
      const release = await form.try('POST /releases', { tag_name: name, target_commitish: target });
      const tag = await form.try('POST /tags', { tag_name: name, target });
      expect([name, release.status, tag.status]).toEqual([name, 422, 422]);
    }
    await at.dev.sh('git fetch -q --no-tags; git tag -m "Release 2" v2 origin/main; git push -q origin v2');
    await site.ok('POST /releases', { tag_name: 'v2' });
  });
});

describe("the guide's CI jobs", () => {
  const runner = new Runner();
  let site;
  let at;
  const passed = (event, count = 1) => ({
    event,
    status: 0,
    said: expect.stringMatching(`\\b${count} \\w+ checked, all good`),
  });
  const failed = (event, words) => ({ event, status: 1, said: expect.stringMatching(words) });

  beforeAll(async () => {
    let root;
    ({ site, at, root } = await project('jobs'));
    await runner.register(box, admin);
    await at.dev.sh(fromGuide('Trust Gitea and Ops'));
    const workflows = fromGuide('.github/workflows')
      .replace('cd ~/project\n', '')
      .replaceAll('.github', '.gitea')
      .replace(/ +merge_group:\n.*\n/, '');
    await at.dev.sh(workflows, { ROOT: root, KEYSIGN_ACTION: `${server.url}/dev/keysign@${'0'.repeat(40)}` });
    expect(await runner.next()).toEqual(passed('push'));
    const check = /require the status check\s+`(keysign \/[^`]*)`/.exec(GUIDE)[1];
    await site.ok('POST /branch_protections', {
      rule_name: 'main',
      enable_status_check: true,
      status_check_contexts: [check],
    });
  });

  test('block a request until it is signed, and pass its squash', async () => {
    await at.ops.work('late', '--no-gpg-sign');
    await at.ops.sh('git push -q origin late');
    const number = await site.openRequest('late');
    expect(await runner.next()).toEqual(failed('pull_request', /Add late +unsigned/));
    expect(await site.merge(number, 'squash')).toEqual({ status: 405, text: expect.stringMatching(/status checks/) });
    await at.ops.sh('keysign resign origin/main; git push -q --force origin late');
    expect(await runner.next()).toEqual(passed('pull_request'));
    expect(await site.merge(number, 'squash')).toMatchObject({ status: 200 });
    expect(await runner.next()).toEqual(passed('push'));
  });

  test('judge a request with a seal once its base is changed to main, and pass its merge', async () => {
    await at.dev.work('sealed');
    await at.dev.sh(`git config --file .keysign/config keysign.refs/heads/release.allow dev@example.com
      keysign policy seal --yes; git commit -qm "Keep releases to Dev"; git push -q origin sealed origin/main:refs/heads/next`);
    const number = await site.openRequest('sealed', 'next');
    await site.ok(`PATCH /pulls/${number}`, { base: 'main' });
    expect(await runner.next()).toEqual(passed('pull_request', 2));
    expect(await site.merge(number, 'merge')).toMatchObject({ status: 200 });
    expect(await runner.next()).toEqual(passed('push', 3));
  });

  test('judge a request that has no branch, and the tag that the release form puts on it', async () => {
    await at.guest.work('stray');
    await at.guest.sh('git push -q origin HEAD:refs/for/main -o topic=stray');
    expect(await runner.next()).toEqual(failed('pull_request', /Add stray +unsigned/));
    const release = { tag_name: 'v1', target_commitish: await at.guest.sh('git rev-parse HEAD') };
    await guest.repository('dev/jobs').ok('POST /releases', release);
    expect(await runner.next()).toEqual(failed('push', /Add stray +unsigned\n.*a lightweight tag/));
  });

  test('pass a signed tag', async () => {
    await at.dev.sh('git fetch -q --no-tags; git tag -m "Release 2" v2 origin/main; git push -q origin v2');
    expect(await runner.next()).toEqual(passed('push'));
  });

  test("judge a fork's request, and refuse a key in the repository's variable", async () => {
    const upstream = ops.repository('dev/jobs');
    await upstream.ok('POST /forks', {});
    await at.ops.work('forked');
    await at.ops.sh(`git push -q ${server.url}/ops/jobs.git forked`);
    await until(async () => (await ops.try('GET /repos/ops/jobs/branches/forked')).status === 200, 'the branch');
    const { number } = await upstream.ok('POST /pulls', { head: 'ops:forked', base: 'main', title: 'Take it' });
    expect(await runner.next()).toEqual(passed('pull_request'));
    await site.ok('POST /actions/variables/KEYSIGN_REVOKED', { value: ops.key.line });
    for (const state of ['closed', 'open']) await upstream.ok(`PATCH /pulls/${number}`, { state });
    expect(await runner.next()).toEqual(failed('pull_request', /Add forked .*revoked/));
  });
});

test('a site that shows nothing before login gives its OpenPGP key, and an SSH list, for a token', async () => {
  const fingerprint = await gpgKey(box, { userId: 'Gitea <gitea@example.com>' });
  await server.shell('gpg --batch --no-autostart --import', { input: await exportPublic(box, fingerprint) });
  await server.start(`[service]\nREQUIRE_SIGNIN_VIEW = true\n[repository.signing]\nSIGNING_KEY = ${fingerprint}\n`);
  const here = await workplace(dev, 'closed');
  const login = { GITEA_INSTANCE_URL: server.url, GITEA_TOKEN: await dev.newToken('read:user') };
  for (const words of [`--forge ${server.url}`, `ops@example.com ${server.url}/ops.keys`]) {
    expect(await here.try(`keysign signers add ${words}`)).toMatchObject(failure(2, /set GITEA_INSTANCE_URL and/));
    await here.sh(`keysign signers add ${words}`, login);
  }
  expect(await signersAt(here)).toEqual(['gitea@example.com openpgp valid', 'ops@example.com ssh valid']);
  expect(await here.try(`keysign signers add ops@example.com ${server.url}/ops.gpg`, login)).toMatchObject(
    failure(2, /perhaps one for logging in/),
  );

  // Why there is no way to follow that list: Gitea does not look at a token there.
  const headers = { authorization: dev.authorization };
  expect((await fetch(`${server.url}/ops.gpg`, { headers, redirect: 'manual' })).status).toBe(303);
});
