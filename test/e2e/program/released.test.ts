// What users stored with earlier releases still opens. fixtures/released/ has one of each kind.
import { cpSync, readdirSync, readlinkSync, statSync } from 'node:fs';
import { connect } from 'node:net';
import { resolve } from 'node:path';
import { describe, expect, test } from 'vitest';
import { agentStatus, compileFront, startAgent, stopAgentAtClose } from '../../support/agent.js';
import { EMAIL, KEYSIGN, ROOT, sandbox, until } from '../../support/sandbox.js';
import { startSite } from '../../support/sites.js';

function released() {
  const box = sandbox();
  cpSync(resolve(ROOT, 'fixtures/released'), box.dir, { recursive: true });
  box.env.KEYSIGN_PASSPHRASE = 'sesame';
  const paths = { HOME: box.dir, NODE: process.execPath, KEYSIGN };
  const install = (name, target) =>
    box.write(
      target,
      box.read(name).replace(/@(HOME|NODE|KEYSIGN)@/g, (_, word) => paths[word]),
      0o700,
    );
  return { box, install };
}

const SIGNERS = ['--signers', 'allowed_signers', '--signers', 'signers'];
async function statuses(box, ...args) {
  const { stdout } = await box.call([...args, '--json']);
  return stdout
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line).status);
}

test('signatures, and trust files with their retirement lines and revocations', async () => {
  const { box } = released();
  const verdicts = (...args) => statuses(box, 'verify', ...SIGNERS, ...args, 'data');
  expect(await verdicts('--at', '2089-12-31')).toEqual(['good', 'good', 'good']);
  expect(await verdicts('--at', '2090-01-02')).toEqual(['expired', 'expired', 'expired']);
  expect(await verdicts('--revoked', 'revoked')).toEqual(['revoked', 'revoked', 'revoked']);
});

test.each([
  ['--key ./ssh', 'allowed_signers'],
  ['--key ./openpgp.key', 'signers'],
  ['--key ./p256 --certificate p256.crt', 'signers'],
  ['--key ./p256 --certificate p256.asc', 'p256.asc'],
])('generated keys and certificates: %s', async (options, signers) => {
  const { box } = released();
  await box.call(['sign', ...options.split(' '), '--output', 'new', 'data']);
  expect(await statuses(box, 'verify', '--signers', signers, '--signature', 'new', 'data')).toEqual(['good']);
});

test('the launcher signs, and setup.json undoes its set-up', async () => {
  const { box, install } = released();
  install('gitconfig', '.gitconfig');
  install('launcher', '.config/keysign/launcher');
  install('setup.json', '.config/keysign/setup.json');
  install('ssh', 'k/ssh');
  box.write('.config/keysign/allowed_signers', `${EMAIL} ${box.read('ssh.pub')}`);
  await box.git('init', '--quiet');
  await box.git('commit', '--allow-empty', '-m', 'Work');
  expect(await box.git('log', '--format=%G?')).toBe('G');

  await box.call(['setup', '--undo']);
  expect(await box.git('config', '--global', '--get-regexp', 'gpg|sign')).toBe('tag.gpgsign false');
  expect(box.has('.config/keysign/allowed_signers')).toBe(false);
});

test('the hook guards by the .keysign layout, and can be installed anew', async () => {
  const { box, install } = released();
  await box.git('clone', '--quiet', '--branch', 'main', 'policy.bundle', 'work');
  await box.git('init', '--quiet', '--bare', 'server');
  install('pre-receive', 'server/hooks/pre-receive');
  const since = await box.git('-C', 'work', 'rev-parse', 'HEAD~2');
  await box.config({ 'keysign.policyRef': 'main', 'keysign.since': since });
  const push = () => box.run('git', ['push', '../server', 'main'], { cwd: 'work' });
  expect((await push()).status).toBe(0);
  await box.git('-C', 'work', 'commit', '--allow-empty', '-m', 'Unsigned');
  expect((await push()).stderr).toContain('refused: 1 of 1');
  expect((await box.call(['hook', 'install'], { cwd: 'server' })).status).toBe(0);
});

test("the front's frames, byte by byte", async () => {
  const { box } = released();
  const { socket } = await startAgent(box);
  const frame = (type, body) =>
    Buffer.concat([Buffer.from(`${type}\0\0`), Buffer.of(body.length >> 8, body.length), Buffer.from(body)]);
  const args = ['-Y', 'check-novalidate', '-n', 'file', '-s', 'data.sig'];
  const fields = [
    box.dir,
    statSync(box.dir).ino,
    readlinkSync('/proc/self/ns/mnt'),
    0,
    args.length,
    ...args,
    `HOME=${box.dir}`,
  ];
  const connection = connect(socket);
  connection.write(frame('C', fields.map((field) => `${field}\0`).join('')));
  let received = '';
  for await (const chunk of connection) {
    received += chunk.toString('latin1').replaceAll('H\0\0\0\0', '');
    if (received === 'I\0\0\0\0' && chunk.includes('I')) connection.write(frame('I', box.read('data')));
  }
  const sentence = 'Good "file" signature with ED25519 key SHA256:1dxejyaPN8+TlRaZIVEkueDMNVUqHoum2Gs6BDuwLIc\n';
  const result = Buffer.concat([Buffer.of(0), frame('\x01', sentence)]);
  expect(received).toBe(Buffer.concat([frame('I', ''), frame('R', result)]).toString('latin1'));
});

test.each(['front.c', '03e0d0f/front.c'])('%s starts the agent, and is served by it', async (source) => {
  const { box } = released();
  const front = await compileFront(box, { source: `fixtures/released/${source}`, sanitized: false });
  stopAgentAtClose(box);
  const check = () =>
    box.ok(front, ['-Y', 'check-novalidate', '-n', 'file', '-s', 'data.sig'], { input: box.bytes('data') });
  // The second release starts it only in a burst of calls.
  await until(
    async () => (await Promise.all([check(), check(), check()])) && (await agentStatus(box)).running,
    'the agent',
  );
  const { calls } = await agentStatus(box);
  expect(await check()).toMatch(/^Good/);
  expect(await agentStatus(box)).toMatchObject({ calls: calls + 1, direct: 0 });
});

test("a sealed policy's seals, and what an audit remembers", async () => {
  const { box, install } = released();
  await box.git('clone', '--quiet', '--branch', 'main', 'sealed/history.bundle', 'work');
  await box.config({
    'keysign.policyRef': 'main',
    'keysign.since': await box.git('-C', 'work', 'rev-parse', 'main~3'),
  });
  for (const name of ['audit.json', 'policy.json']) install(`sealed/${name}`, `work/.git/keysign/audit/${name}`);
  const call = (...args) => box.call(args, { cwd: 'work', now: () => Date.UTC(2030, 0) / 1000 });
  expect(box.read('work/.keysign/seal')).toBe(box.read('sealed/seal'));
  // gpg's dialect reads no history, so only policy.json can have told it of this key.
  expect((await call('--status-fd=1', '--verify', '../data.asc', '../data')).stdout).toContain('GOODSIG');

  await box.git('-C', 'work', 'update-ref', 'refs/remotes/origin/main', 'main~');
  expect((await call('audit')).stderr).toContain('it has been rewound');
  await box.git('-C', 'work', 'fetch', '--quiet');
  const report = JSON.parse((await call('audit', '--full', '--json')).stdout);
  expect(report).toMatchObject({ passed: true, seal: 3, checked: 4 });
});

describe('the second release', () => {
  async function withHistory() {
    const { box, install } = released();
    await box.git('init', '--quiet', '--bare', 'server');
    await box.git('-C', 'server', 'fetch', '--quiet', '../03e0d0f/history.bundle', 'refs/*:refs/*');
    const since = await box.git('-C', 'server', 'rev-list', '--max-parents=0', 'main');
    await box.config({ 'keysign.policyRef': 'main', 'keysign.since': since });
    return { box, install };
  }

  test('a history that its policy admitted passes an audit', async () => {
    const { box } = await withHistory();
    const audit = (...args) => box.call(['check', '--history', ...args], { cwd: 'server' });
    expect(await audit('main', 'maintenance', 'v0.1', 'v1.0')).toMatchObject({
      status: 0,
      stdout: '24 objects checked, all pass, 2 of them excepted or vouched for\n',
    });
    expect((await audit('--ref', 'refs/heads/main', 'main')).status).toBe(0);
  });

  test.each([
    ['pre-receive', 'server'],
    ['update', 'server'],
    ['pre-push', 'work/.git'],
  ])('its %s hook guards that history, and can be installed anew', async (hook, cwd) => {
    const { box, install } = await withHistory();
    await box.git('clone', '--quiet', 'server', 'work');
    install(`03e0d0f/${hook}`, `${cwd}/hooks/${hook}`);
    const push = (id) => box.run('git', ['push', 'origin', `${id}:refs/heads/new`], { cwd: 'work' });
    expect(await push('main')).toMatchObject({ status: 0 });
    const unsigned = await box.git('-C', 'work', 'commit-tree', '-p', 'main', '-m', 'Unsigned', 'main^{tree}');
    expect((await push(unsigned)).stderr).toContain('refused: 1 of 1');
    expect((await box.call(['hook', 'install', hook], { cwd })).status).toBe(0);
  });

  test('evidence counts, in its own files and in a trust file', async () => {
    const { box } = released();
    await box.config({ 'keysign.attestationRoots': box.path('03e0d0f/makers.pem') });
    const call = (...args) => box.call(args, { cwd: '03e0d0f' });
    const { stdout } = await call('signers', 'list', '--json', '--signers', 'attested');
    expect(stdout.match(/(?<="kind":")\w+/g)).toEqual(['piv', 'fido', 'tpm']);
    const answered = await call('attestation', 'verify', '--challenge', 'tpm-challenge.pem', 'tpm-answer.pem');
    expect(answered).toMatchObject({ status: 0, stdout: expect.stringMatching(/^good/) });
    expect((await call('attestation', 'challenge', 'tpm-claim.pem')).stdout).toContain('BEGIN TPM2 CREDENTIAL');
  });

  test('accounts are still followed, apart from the one that was removed', async () => {
    const { box } = released();
    const site = await startSite(box);
    const text = box.read('03e0d0f/followed').replaceAll('@SITE@', site.url);
    box.write('followed', text);
    const keysOf = (name) => text.match(new RegExp(`(?<=^${name}@.* )ssh-ed25519 .*`, 'gm')).map((line) => ({ line }));
    const gpg = [{ armor: box.read('openpgp.pub'), fingerprint: '' }];
    site.accounts.push({ id: 7, name: 'dev', ssh: keysOf('dev').slice(0, 1), gpg });
    site.accounts.push({ id: 8, name: 'ops', ssh: keysOf('ops') });
    site.files = { '/qa.keys': keysOf('qa')[0].line, '/site.keys': keysOf('noreply')[0].line };
    const now = () => Date.UTC(2030, 0) / 1000;
    const sync = async () => (await box.call(['signers', 'sync', '--signers', 'followed'], { now })).stderr;
    expect(await sync()).toContain('4 accounts asked, no file changed');
    site.accounts[1].ssh = [];
    expect(await sync()).toContain('4 accounts asked, 1 file changed');
  });

  test('the launcher signs, an identity keeps its format, and setup.json undoes the set-up', async () => {
    const { box, install } = released();
    install('03e0d0f/gitconfig', '.gitconfig');
    install('03e0d0f/work.gitconfig', 'work.gitconfig');
    for (const name of readdirSync(box.path('03e0d0f/config')))
      install(`03e0d0f/config/${name}`, `.config/keysign/${name}`);
    install('ssh', 'k/ssh');
    for (const name of ['home', 'work/project']) await box.git('init', '--quiet', name);
    await box.git('-C', 'home', 'commit', '--allow-empty', '-m', 'Work');
    expect(await box.git('-C', 'home', 'log', '--format=%G?')).toBe('G');

    expect((await box.call(['setup'])).stdout).toContain('no setting needs to change');
    expect(await box.git('-C', 'work/project', 'config', 'gpg.format')).toBe('openpgp');
    await box.call(['setup', '--undo']);
    expect(await box.git('config', '--global', '--name-only', '--list')).toBe(
      'user.name\nuser.email\nincludeif.gitdir:~/work/.path',
    );
    expect(box.has('.config/keysign/allowed_signers')).toBe(false);
  });
});
