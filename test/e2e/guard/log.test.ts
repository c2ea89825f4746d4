import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { Judge } from '../../../src/history/judge.js';
import { createTrust } from '../../../src/index.js';
import { asOptions } from '../../support/git.js';
import { exportPublic, gpgKey } from '../../support/gpg.js';
import { Project } from '../../support/history.js';
import { mutated } from '../../support/property.js';
import { EMAIL, KEYSIGN, sharedSandbox, USER_ID } from '../../support/sandbox.js';
import { SSH_TYPES, sshKey } from '../../support/ssh.js';

let p;
const ids = {};
const box = sharedSandbox(async () => {
  await Project.prepare(box);
  const [pgp, rsa] = [await gpgKey(box), await sshKey(box, 'rsa', SSH_TYPES.rsa)];
  const allowed = `${EMAIL} ${box.keys.dev.line}\n${EMAIL} ${rsa.line}\npat@example.com valid-before="20210101" ${box.keys.pat.line}\n`;
  await box.config({
    'gpg.ssh.allowedSignersFile': box.write('allowed', allowed),
    'keysign.signers': box.write('pgp.asc', await exportPublic(box, pgp)),
  });
  p = await Project.create(box, { hook: null });
  const commits = {
    old: { key: 'pat', date: '2020-01-01T00:00:00Z' },
    ssh: {},
    rsa: { key: 'rsa', email: EMAIL },
    pgp: { key: { 'user.signingKey': pgp }, files: { a: 'a' } },
    unsigned: { key: null },
    stranger: { key: 'eve' },
  };
  for (const [message, options] of Object.entries(commits)) ids[message] = await p.commit({ message, ...options });
  await p.do({}, 'tag', '-m', 'Release', 'v1', ids.pgp);
});

describe('log', () => {
  test('prints a table and a summary, judges at signing time, and exits 0', async () => {
    const { status, stdout } = await p.keysign(['log']);
    const [table, summary] = stdout.split('\n\n');
    expect([status, ...table.split('\n').map((row) => row.split(/ {2,}/).slice(0, 3))]).toEqual([
      0,
      [ids.stranger.slice(0, 7), 'untrusted', `${box.keys.eve.fingerprint.slice(0, 31)}…`],
      [ids.unsigned.slice(0, 7), 'unsigned', 'unsigned'],
      [ids.pgp.slice(0, 7), 'good', USER_ID],
      [ids.rsa.slice(0, 7), 'good', EMAIL],
      [ids.ssh.slice(0, 7), 'good', EMAIL],
      [ids.old.slice(0, 7), 'good', 'pat@example.com'],
    ]);
    expect(summary).toBe(
      `1 untrusted\n  1 ${box.keys.eve.fingerprint}\n1 unsigned\n4 good\n  2 ${EMAIL}\n  1 ${USER_ID}\n  1 pat@example.com\n`,
    );
  });

  test("takes rev-list's arguments, and judges the tags that are named", async () => {
    const shown = async (...args) =>
      (await p.keysign(['log', '--json', ...args])).stdout.trim().split('\n').map(JSON.parse);
    expect(await shown('-n', '1', 'v1')).toMatchObject([
      {
        type: 'tag',
        id: await p.git('rev-parse', 'v1'),
        status: 'good',
        format: 'ssh',
        signer: EMAIL,
        fingerprint: box.keys.dev.fingerprint,
        reason: null,
      },
      { type: 'commit', id: ids.pgp, status: 'good', format: 'openpgp', signer: USER_ID },
    ]);
    expect((await shown('v1..', '--reverse')).map(({ id }) => id)).toEqual([ids.unsigned, ids.stranger]);
    expect((await shown('--', 'a')).map(({ id }) => id)).toEqual([ids.pgp]);
    for (const all of ['--all', '--tags']) expect((await shown(all))[0].type).toBe('tag');
    for (const args of [['nothing'], ['--oneline']])
      expect(await p.keysign(['log', ...args])).toMatchObject({ status: 2, stdout: '' });
  });

  test('has colour on a terminal, unless NO_COLOR is set', async () => {
    const shown = async (env) => (await box.terminal(`${KEYSIGN} log -1 v1`, { cwd: p.work, env }).done).stdout;
    expect(await shown({})).toContain('\x1b[32mgood');
    expect(await shown({ NO_COLOR: '1' })).not.toContain('\x1b');
  });

  test('ends quietly on a closed pipe, and shows progress on a long run', async () => {
    const long = await Project.create(box, { hook: null });
    await box.ok('git', ['fast-import', '--quiet'], {
      cwd: long.work,
      input: 'commit refs/heads/main\ncommitter A <a@example.com> 1 +0000\ndata 2\nx\n'.repeat(5000),
    });
    const { stdout, stderr } = await box.run('bash', ['-c', `set -o pipefail; ${KEYSIGN} log | head -1 && echo done`], {
      cwd: long.work,
    });
    expect([stdout, stderr]).toEqual([expect.stringMatching(/unsigned +x\ndone\n$/), '']);
    let time = 0;
    expect((await box.call(['log', '--json'], { cwd: long.work, now: () => ++time })).stderr).toMatch(
      /^keysign: \d+ checked\n/,
    );
  });

  test('names the limit for an object that is too large, and goes on', async () => {
    const large = await p.forge(ids.ssh, 'commit', (text) => text + 'x'.repeat(17 << 20));
    const { stdout } = await p.keysign(['log', large]);
    expect(stdout).toMatch(/malformed .*larger than 16 MiB.*\n.* good /);
  });
});

test('a key whose first line keeps it out of git is not good, as for git', async () => {
  const settings = {
    'gpg.ssh.allowedSignersFile': box.write(
      'two',
      `other namespaces="file" ${box.keys.dev.line}\n${EMAIL} ${box.keys.dev.line}\n`,
    ),
  };
  expect([
    await p.git(...asOptions(settings), 'log', '-1', '--format=%G?', ids.ssh),
    await p.statuses(['log', '-1', ids.ssh], settings),
  ]).toEqual(['B', ['untrusted']]);
});

describe('check', () => {
  test('judges now, and with --history at signing time', async () => {
    expect(await p.keysign(['check', `${ids.old}..v1`])).toMatchObject({
      status: 0,
      stdout: '4 objects checked, all good\n',
    });
    expect(await p.keysign(['check', 'v1'])).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/1 of 5 objects\n.*old +expired/),
    });
    expect((await p.keysign(['check', '--history', 'v1'])).status).toBe(0);
    expect(await p.statuses(['check', 'main'], { 'keysign.since': ids.rsa })).toEqual([
      'untrusted',
      'unsigned',
      'good',
    ]);
  });

  test('never passes for want of something to check', async () => {
    for (const args of [
      [],
      [''],
      ['..HEAD'],
      ['nothing'],
      ['--quiet', 'main'],
      ['-5'],
      ['--', 'HEAD'],
      ['HEAD^{tree}'],
      ['a'],
    ])
      expect((await p.keysign(['check', ...args])).status, args.join()).toBe(2);
    await box.git('clone', '-q', '--depth=1', '--branch=v1', `file://${box.path(p.work)}`, 'shallow');
    expect(await box.call(['check', 'HEAD'], { cwd: 'shallow' })).toMatchObject({
      status: 2,
      stderr: expect.stringContaining('git fetch --unshallow'),
    });
  });
});

test('of damaged commits and tags, keysign never calls one good that stock git does not', async () => {
  await p.do({ key: { 'user.signingKey': EMAIL } }, 'tag', '-m', 'Release', 'v2');
  const sources = [ids.ssh, ids.rsa, ids.pgp]
    .map((id) => ['commit', id])
    .concat([
      ['tag', 'v1'],
      ['tag', 'v2'],
    ]);
  const LINES = [
    '',
    ' ',
    ' Comment: x',
    'Version: 1',
    'gpgsig x',
    'gpgsig-sha256 x',
    'encoding x',
    ' =AAAA',
    '-----BEGIN PGP SIGNATURE-----',
  ];
  const trust = createTrust({ signers: [box.read('allowed'), box.read('pgp.asc')] });
  const judge = new Judge({ now: Math.floor(Date.now() / 1000) });
  const seen = new Set();
  for (const [type, name] of sources) {
    const { bytes } = await box.run('git', ['cat-file', type, name], { cwd: p.work });
    const lines = bytes.toString().split('\n');
    const at = fc.nat(lines.length - 1);
    const base64 = /-----\n(?: ?\n)?((?: ?[\w+/]+=*\n)+)/.exec(bytes.toString())[1];
    const rewrap = (data) => data.toString('base64').replace(/.{1,64}/g, `${type === 'commit' ? ' ' : ''}$&\n`);
    const edits = fc.oneof(
      mutated(bytes),
      fc
        .tuple(at, fc.constantFrom(...LINES, ...lines))
        .map(([index, line]) => lines.toSpliced(index, 0, line).join('\n')),
      fc
        .tuple(at, fc.constantFrom('\r', ' ', '\t'))
        .map(([index, end]) => lines.with(index, lines[index] + end).join('\n')),
      mutated(Buffer.from(base64, 'base64')).map((data) =>
        bytes
          .toString()
          .replace(base64, rewrap(data))
          .replace(/^ ?=....\n/m, ''),
      ),
    );
    for (const sample of [
      bytes,
      ...fc.sample(edits, {
        seed: Number(process.env.KEYSIGN_TEST_SEED ?? 1),
        numRuns: Number(process.env.KEYSIGN_TEST_RUNS ?? 600),
      }),
    ]) {
      const data = Buffer.from(sample);
      // RFC 9580 allows armor with neither padding nor a checksum, but gpg 2.2 reads on into its last line.
      if (/\n[^=\n]+\n ?-----END PGP/.test(data.toString('latin1'))) continue;
      if (
        seen.has(data.toString('latin1')) ||
        (await judge.read({ id: ids.ssh, type, data }).under(trust)).status !== 'good'
      )
        continue;
      seen.add(data.toString('latin1'));
      const id = await box.ok('git', ['hash-object', '-t', type, '-w', '--literally', '--stdin'], {
        cwd: p.work,
        input: data,
      });
      expect(
        (await box.run('git', [`verify-${type}`, id], { cwd: p.work })).status,
        JSON.stringify(data.toString()),
      ).toBe(0);
    }
  }
  expect(seen.size).toBeGreaterThanOrEqual(sources.length);
});
