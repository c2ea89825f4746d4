// Each rule and each trap with a real push, beside a twin that is admitted.
import { describe, expect, test } from 'vitest';
import { exportPublic, gpg, gpgKey, useGnupg } from '../../support/gpg.js';
import { Project } from '../../support/history.js';
import { EMAIL, sharedSandbox } from '../../support/sandbox.js';
import { sshKey } from '../../support/ssh.js';

const box = sharedSandbox(Project.prepare);
const project = (options) => Project.create(box, options);
const UNSIGNED = { key: null };

describe.each([
  ['SHA-1', {}],
  ['SHA-256', { init: ['--object-format=sha256'] }],
  ['the update hook', { hook: 'update' }],
])('with %s', (_, options) => {
  test('signed commits are admitted, on a first push too, and an unsigned one under them is refused', async () => {
    const p = await project({ ...options, installed: true });
    const base = await p.commit();
    await p.admits();
    const unsigned = await p.commit({ ...UNSIGNED, message: 'Fix retry delay' });
    const foreign = await p.commit({ key: 'pat', email: EMAIL, message: 'Add metrics' });
    await p.commit();
    await p.refuses(
      `keysign: refs/heads/main refused: 2 of 3 new commits
  ${foreign.slice(0, 7)} Add metrics        signed by pat@example.com, committed by ${EMAIL}
  ${unsigned.slice(0, 7)} Fix retry delay    unsigned
keysign: hint: user.email must be an address that the key is trusted for
keysign: hint: to sign them again, run: keysign resign ${base.slice(0, 7)}
`,
    );
    const signing = { 'gpg.format': 'ssh', 'user.signingKey': box.path('dev') };
    expect(await p.keysign(['resign', base.slice(0, 7)], signing)).toMatchObject({ status: 0 });
    await p.admits();
  });
});

describe('commits', () => {
  test('a key that nobody listed, and one that is revoked', async () => {
    const p = await project();
    await p.commit({ key: 'eve' });
    await p.refuses(`untrusted: the key is not among the trusted signers (${box.keys.eve.fingerprint})`);
    await p.do({ key: 'pat' }, 'commit', '--amend', '--allow-empty', '--no-edit');
    await p.set({ 'keysign.revoked': box.path('pat.pub') });
    await p.refuses(/revoked: the key is revoked by/);
    await p.set({ 'keysign.revoked': box.path('eve.pub') });
    await p.admits();
  });

  test('addresses compare without case, and the rule can be turned off', async () => {
    const p = await project();
    await p.commit({ email: 'DEV@Example.com' });
    await p.admits();
    await p.commit({ email: 'pat@example.com' });
    await p.refuses(/signed by dev@example.com, committed by pat@example.com/);
    await p.set({ 'keysign.requireIdentity': 'false' });
    await p.admits();
  });

  test("a merge's side branch counts, and a signed tag merged in does not sign the merge", async () => {
    const p = await project();
    await p.commit();
    await p.git('checkout', '-qb', 'side');
    await p.commit(UNSIGNED);
    await p.git('checkout', '-q', 'main');
    await p.do({}, 'merge', '--no-ff', '-m', 'Merge', 'side');
    await p.refuses(/1 of 3 new commits/);

    await p.git('checkout', '-qB', 'side', 'main^');
    await p.commit();
    await p.do({}, 'tag', '-m', 'Tag', 'v1');
    await p.git('checkout', '-qB', 'main', 'main^');
    await p.do(UNSIGNED, 'merge', '--no-ff', '-m', 'Merge', 'v1');
    expect(await p.git('cat-file', 'commit', 'HEAD')).toContain('\nmergetag ');
    await p.refuses(/Merge +unsigned/);
    await p.do({}, 'commit', '--amend', '--no-edit');
    await p.admits();
  });

  test('what was first pushed to an unguarded ref is still judged', async () => {
    const p = await project();
    await p.commit(UNSIGNED);
    await p.admits('main:refs/drafts/x');
    await p.refuses(/unsigned/);
    await p.set({ 'keysign.protect': ['refs/heads/release/*', 'refs/heads/stable'] });
    await p.admits();
    await p.refuses(/unsigned/, 'main:release/1/x');
    await box.ok('git', ['symbolic-ref', 'refs/heads/alias', 'refs/heads/stable'], { cwd: p.server });
    await p.set({ 'keysign.protect': 'refs/heads/stable' });
    await box.ok('git', ['update-ref', 'refs/heads/stable', 'refs/heads/main'], { cwd: p.server });
    await p.commit(UNSIGNED);
    await p.refuses(/refs\/heads\/stable refused/, 'main:alias');
  });

  test('history that a guarded ref or keysign.since reaches is not judged again', async () => {
    const p = await project();
    const old = await p.commit(UNSIGNED);
    await p.commit();
    await p.set({ 'keysign.since': old });
    await p.admits();
    await p.set({ 'keysign.since': [] });
    await p.commit();
    await p.admits('main:topic');
    await p.admits(':topic');
    await p.admits('--force', 'main~2:main');
  });

  test('a backdated commit does not pass an expired key, nor a postdated one a key that is not valid yet', async () => {
    const p = await project();
    const dated = (option) =>
      p.set({ 'keysign.signers': box.write('dated', `${EMAIL} ${option} ${box.keys.dev.line}`) });
    await p.commit({ date: '2020-01-01T00:00:00Z' });
    await dated('valid-before="20210101"');
    await p.refuses(/expired/);
    await dated('valid-after="20210101"');
    await p.refuses(/not yet valid/);
    await dated('valid-after="20190101"');
    await p.admits();
    await p.commit({ date: '2090-01-02T00:00:00Z' });
    await dated('valid-after="20900101"');
    await p.refuses(/not yet valid/);
  });

  test('replace refs are refused, and neither they nor grafts hide a commit', async () => {
    const p = await project();
    const [unsigned, tip] = [await p.commit(UNSIGNED), await p.commit()];
    await p.git('checkout', '-q', '--orphan', 'decoy');
    const decoy = await p.commit();
    await p.admits('decoy', 'main:refs/drafts/x');
    await p.refuses(/replace ref/, `${decoy}:refs/replace/${unsigned}`);
    await box.ok('git', ['update-ref', `refs/replace/${unsigned}`, decoy], { cwd: p.server });
    await p.refuses(/unsigned/);
    await p.admits(`:refs/replace/${unsigned}`);
    box.write(`${p.server}/info/grafts`, `${tip}\n`);
    await p.refuses(/unsigned/);
  });

  test.each([
    ['an extra gpgsig header', (text) => text.replace('\n\n', '\ngpgsig-sha256 anything\n\n'), /second gpgsig header/],
    [
      'its signature moved before its parent',
      (text) => text.replace(/(parent.*\n[\s\S]*?)(gpgsig [\s\S]*?-----END.*\n)/, '$2$1'),
      /stands before/,
    ],
    ['text after its armor', (text) => text.replace('END SSH SIGNATURE-----', '$&\n unsigned'), /not one whole block/],
    [
      'a second committer',
      (text) => text.replace('gpgsig', 'committer Pat <pat@example.com> 1 +0000\ngpgsig'),
      /more than one committer/,
    ],
    ['another message', (text) => text.replace('Work', 'Harm'), /bad: the signature does not match/],
  ])('a signed commit with %s', async (_, change, message) => {
    const p = await project();
    await p.commit();
    const forged = await p.forge(await p.commit(), 'commit', change);
    await p.refuses(message, `${forged}:refs/heads/main`);
    await p.admits();
  });

  test('a signature for another namespace', async () => {
    const p = await project();
    await p.commit({
      key: {
        'gpg.format': 'ssh',
        'user.signingKey': box.path('dev'),
        'gpg.ssh.program': box.script('as-file', 'shift 4; exec ssh-keygen -Y sign -n file "$@"'),
      },
    });
    await p.refuses(/namespace "file"/);
  });

  test('weak keys and hashes are not allowed', async () => {
    const p = await project();
    useGnupg(box);
    const [small, strong] = [await gpgKey(box, { algorithm: 'rsa1024' }), await gpgKey(box, { algorithm: 'rsa2048' })];
    const dsa = await sshKey(box, 'dsa', ['-t', 'dsa']);
    await p.set({
      'keysign.signers': box.write('weak', `${await gpg(box, ['--armor', '--export'])}${EMAIL} ${dsa.line}`),
    });
    const hashed = (hash) => ({
      'user.signingKey': strong,
      'gpg.program': box.script(hash, `exec gpg --allow-weak-digest-algos --digest-algo ${hash} "$@"`),
    });
    for (const key of [{ 'user.signingKey': small }, hashed('SHA1'), hashed('MD5'), 'dsa'])
      await p.commit({ key, email: EMAIL });
    await p.refuses(/DSA-1024, which is too weak\n.*MD5.*\n.*SHA-1.*\n.*RSA-1024/);
    expect(await p.statuses(['check', '--signers', box.path('weak'), 'main'])).toEqual(Array(4).fill('not-allowed'));
    await p.git('checkout', '-q', '--orphan', 'sound');
    await p.commit({ key: hashed('SHA256') });
    await p.admits('sound');
  });

  test("the server's GnuPG home trusts nobody", async () => {
    const p = await project();
    const key = await gpgKey(box, { userId: 'Home <home@example.com>' });
    await p.commit({ key: { 'user.signingKey': key }, email: 'home@example.com' });
    await p.refuses(/unknown-key/);
    await p.set({ 'keysign.signers': box.write('home.asc', await exportPublic(box, key)) });
    await p.admits();
    await p.commit({ key: { 'user.signingKey': key } });
    await p.refuses(/signed by home@example.com, committed by dev@example.com/);
  });

  test('a refusal lists the first 20 offenders, escaped, and counts the rest', async () => {
    const p = await project();
    const commits = Array.from(
      { length: 25 },
      () => `commit refs/heads/main\ncommitter A <a@example.com> 1 +0000\ndata 6\n\x1b[2Jhi\n`,
    );
    await box.ok('git', ['fast-import', '--quiet'], { cwd: p.work, input: commits.join('') });
    await p.refuses(/25 of 25 new commits\n( {2}\w{7} \\x1b\[2Jhi +unsigned\n){20} {2}and 5 more\n.*keysign resign\n/);
  });
});

describe('tags', () => {
  test('must be annotated, signed, named as their ref, and on signed commits', async () => {
    const p = await project();
    await p.commit();
    await p.git('tag', 'light');
    await p.git('tag', '-am', 'Plain', 'plain');
    for (const [name, target] of [
      ['v1', 'HEAD'],
      ['over-plain', 'plain'],
      ['over-v1', 'v1'],
      ['on-tree', 'HEAD^{tree}'],
    ])
      await p.do({}, 'tag', '-m', 'Tag', name, target);
    await p.do({ email: 'pat@example.com' }, 'tag', '-m', 'Tag', 'foreign');
    const padded = await p.forge('v1', 'tag', (text) => `${text}Also run this\n`);
    await p.commit(UNSIGNED);
    await p.do({}, 'tag', '-m', 'Tag', 'on-unsigned');

    await p.refuses(/lightweight tag/, 'light');
    await p.refuses(/\(tag\) Plain +unsigned/, 'plain');
    await p.refuses(/\(tag\) Plain +unsigned/, 'over-plain');
    await p.refuses(/signed as "v1", not as "v2"/, 'v1:refs/tags/v2');
    await p.refuses(/leads to a tree/, 'on-tree');
    await p.refuses(/committed by pat/, 'foreign');
    await p.refuses(/not one whole block/, `${padded}:refs/tags/v1`);
    await p.refuses(/1 of 2 new commits/, 'on-unsigned');
    await p.admits('v1', 'over-v1');

    await p.set({ 'keysign.requireSignedTags': 'false' });
    await p.admits('light', 'plain');
    await p.refuses(/unsigned/, 'HEAD:refs/tags/later');
  });

  test('are followed 16 deep', async () => {
    const p = await project();
    await p.commit();
    for (let depth = 1; depth <= 17; depth++)
      await p.do({}, 'tag', '-m', 'Tag', `t${depth}`, depth === 1 ? 'HEAD' : `t${depth - 1}`);
    await p.refuses(/more than 16 tags deep/, 't17');
    await p.admits('t16');
  });
});

describe('push certificates', () => {
  const settings = () => ({
    'keysign.signers': box.path('team'),
    'keysign.requirePushCert': 'true',
    'receive.certNonceSeed': 'seed',
    'gpg.ssh.allowedSignersFile': box.path('team'),
  });

  test('are verified by keysign itself', async () => {
    const p = await project({ settings: settings() });
    await p.commit();
    await p.refuses(/the push is not signed/);
    expect((await p.as({ key: 'eve' }, 'push', '--signed', 'origin', 'main')).stderr).toContain(
      'the push certificate is untrusted',
    );
    await p.admits('--signed', 'main', 'main:topic');
    await p.refuses(/the push is not signed/, ':topic');
    await p.admits('--signed', ':topic');
  });

  test('must be fresh, and list the updates', async () => {
    const p = await project({ settings: settings() });
    const tip = await p.commit();
    box.script(`${p.server}/hooks/post-receive`, 'env | grep ^GIT_PUSH_CERT >"$HOME/certificate"');
    await p.admits('--signed', 'main');
    const env = Object.fromEntries(
      box
        .read('certificate')
        .trim()
        .split('\n')
        .map((line) => line.split('=')),
    );
    const replay = (ref, more) =>
      box.call(['hook', 'pre-receive'], {
        cwd: p.server,
        env: { ...env, ...more },
        input: `${'0'.repeat(40)} ${tip} ${ref}\n`,
      });
    expect((await replay('refs/heads/main')).status).toBe(0);
    expect(await replay('refs/heads/other')).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('does not list'),
    });
    for (const stale of [{ GIT_PUSH_CERT_NONCE_STATUS: 'BAD' }, { GIT_PUSH_CERT_NONCE: 'another' }]) {
      expect(await replay('refs/heads/main', stale)).toMatchObject({
        status: 1,
        stderr: expect.stringContaining('replay'),
      });
    }
  });
});

describe('it fails closed', () => {
  test.each([
    [{ 'keysign.signers': [] }, /no signers are trusted/],
    [{ 'keysign.signers': '/nonexistent' }, /cannot read \/nonexistent/],
    [{ 'gpg.ssh.revocationFile': '/nonexistent' }, /cannot read \/nonexistent/],
    [{ 'keysign.since': 'main' }, /not a full commit id/],
    [{ 'keysign.since': '1'.repeat(40) }, /not a commit in this repository/],
    [{ 'keysign.protect': 'main' }, /matches no ref/],
    [{ 'keysign.enforce': 'flase' }, /true or false/],
  ])('with %j', async (settings, message) => {
    const p = await project();
    await p.commit();
    await p.set(settings);
    await p.refuses(message);
  });

  test('on a missing object, and on a git child that dies or stops early', async () => {
    const p = await project();
    await p.commit(UNSIGNED);
    const tip = await p.commit();
    await p.admits('main:refs/drafts/x');
    const run = (id, env) =>
      box.call(['hook', 'pre-receive'], { cwd: p.server, env, input: `${'0'.repeat(40)} ${id} refs/heads/main\n` });
    expect(await run('1'.repeat(40))).toMatchObject({ status: 2, stderr: expect.stringContaining('is missing') });
    expect((await run(tip)).status).toBe(1);
    for (const fault of [
      '*rev-list*) git "$@" | head -1; kill -9 $$',
      '*--batch=*) head -1 | git "$@"',
      '*--batch=*) git "$@" | head -c 100',
      '*--batch-command*) head -2 | git "$@"',
      '*cat-file*) exit 129',
      '*for-each-ref*) exit 1',
      '*cat-file*) exit 0',
    ]) {
      box.script('faulty/git', `PATH='${box.env.PATH}'\ncase "$*" in ${fault};; *) exec git "$@";; esac`);
      expect((await run(tip, { PATH: box.path('faulty') })).status, fault).toBe(2);
    }
  });

  test('unless keysign.enforce is off, when it only reports', async () => {
    const p = await project();
    await p.set({ 'keysign.enforce': 'false' });
    await p.commit(UNSIGNED);
    expect(await p.push()).toMatchObject({
      status: 0,
      stderr: expect.stringMatching(/would be refused.*unsigned.*admitted all the same/s),
    });
  });
});

test('many refs at once, and pushes at the same time', async () => {
  const p = await project();
  const [good, bad] = [await p.commit(), await p.commit(UNSIGNED)];
  const refs = (id, prefix, count) => Array.from({ length: count }, (_, index) => `${id}:refs/heads/${prefix}${index}`);
  await p.refuses(/bad0 refused.*and 5 more refs/s, ...refs(good, 'good', 50), ...refs(bad, 'bad', 25));
  const results = await Promise.all([...refs(good, 'a', 3), ...refs(bad, 'b', 3)].map((ref) => p.push(ref)));
  expect(results.map(({ status }) => status)).toEqual([0, 0, 0, 1, 1, 1]);
  await p.admits(...refs(good, 'good', 50));
});

test('pre-push stops an unsigned commit before it leaves, and judges only what the remote lacks', async () => {
  const p = await project({ hook: null });
  await p.commit(UNSIGNED);
  await p.admits();
  await box.config({ 'keysign.signers': box.path('team') }, p.work);
  expect((await p.keysign(['hook', 'install'])).stderr).toContain('.git/hooks/pre-push');
  await p.commit();
  await p.admits('main', 'main:topic');
  await p.commit(UNSIGNED);
  await p.refuses(/1 of 1 new commit\n/);
});

test('hook install follows core.hooksPath, can be repeated, and never overwrites another hook', async () => {
  const p = await project({ hook: null, settings: { 'core.hooksPath': box.path('shared hooks') } });
  const install = () => box.call(['hook', 'install'], { cwd: p.server });
  expect([(await install()).stderr, (await install()).status]).toEqual([
    expect.stringContaining('keysign signers add'),
    0,
  ]);
  await p.commit();
  await p.refuses(/no signers are trusted/);
  expect((await box.call(['signers', 'add', EMAIL, box.path('dev.pub')], { cwd: p.server })).status).toBe(0);
  await p.admits();

  const extended = `${box.read('shared hooks/pre-receive').replace('exec ', '')}./lint\n`;
  box.write('shared hooks/pre-receive', extended);
  expect(await install()).toMatchObject({ status: 2, stderr: expect.stringContaining('is another hook') });
  expect(box.read('shared hooks/pre-receive')).toBe(extended);
});
