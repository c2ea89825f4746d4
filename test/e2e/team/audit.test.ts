import { mkdirSync, rmSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { audit } from '../../../src/index.js';
import { clones, DAY, today } from '../../support/clones.js';
import { sharedSandbox, until } from '../../support/sandbox.js';
import { sealedProjects } from '../../support/sealed.js';
import { startSite } from '../../support/sites.js';

const box = sharedSandbox(() => prepare());
const { prepare, entry, project, projectWith, write, seal, land } = sealedProjects(box);
const { ok, fails, json, become, cloneOf, follow } = clones(box);

const memory = (p, name) => `${p.work}/.git/keysign/audit/${name}`;
/** Moves a ref on the server as its admin can, and fetches. */
async function move(p, ref, to) {
  await box.git('-C', p.server, 'fetch', '-q', '--no-tags', box.path(p.work), `+${to}:${ref}`);
  await p.git('fetch', '-q');
}

/** pat has signed a commit on main, the tag v1 on that, and the file `release`; dev a commit on topic. All is audited. */
const audited = () =>
  projectWith('audited', async (p) => {
    p.pats = await p.commit({ key: 'pat' });
    await p.do({ key: 'pat' }, 'tag', '-m', 'Release', 'v1');
    await p.git('switch', '-qc', 'topic');
    await p.commit();
    await p.git('switch', '-q', 'main');
    await p.admits('main', 'topic', 'v1');
    await ok(p, ['sign', '--key', box.path('pat'), box.write('release', 'A release\n')]);
    await ok(p, ['audit']);
  });

describe('what it judges', () => {
  test('what is new; the other refs again under a new policy; and everything with --full', async () => {
    const p = await audited();
    expect(await json(p, ['audit'])).toEqual({
      passed: true,
      branch: 'refs/heads/main',
      tip: p.pats,
      seal: 1,
      refs: {
        'refs/heads/main': p.pats,
        'refs/heads/topic': await p.git('rev-parse', 'topic'),
        'refs/tags/v1': await p.git('rev-parse', 'v1'),
      },
      ...{ refused: [], offenders: [], checked: 0, seals: [], signers: [], changes: [], warnings: [] },
    });
    await p.commit({ key: 'pat' });
    expect((await json(p, ['audit'])).checked).toBe(0);
    await p.admits();
    expect((await ok(p, ['audit'])).stdout).toMatch(
      /^1 commit signed by pat@example.com.*\n3 refs good.* 1 object checked\n$/,
    );

    const commit = await land(p, { '.keysign/signers/pat': null });
    const report = await json(p, ['audit']);
    expect(report).toMatchObject({ passed: false, refused: ['refs/tags/v1'], checked: 3 });
    expect(report.seals).toMatchObject([{ number: 2, commit, sealedBy: ['dev@example.com'] }]);
    expect(await fails(p, ['audit'], 1)).toContain('1 of 3 refs refused');
    expect(await json(p, ['audit', '--full'])).toMatchObject({ refused: ['refs/tags/v1'], checked: 5 });
  });

  test('a bad step fails each time, and the library reports it without throwing', async () => {
    const p = await audited();
    const options = { cwd: box.path(p.work), env: box.env };
    expect(await audit(options)).toMatchObject({ passed: true, tip: p.pats });
    const id = await p.commit({ key: null, message: 'Clear\x1b[2J' });
    await move(p, 'main', 'main');
    expect(await fails(p, ['audit'], 1)).toMatch(/Clear\\x1b\[2J +unsigned/);
    expect(await audit(options)).toMatchObject({ passed: false, offenders: [{ id, status: 'unsigned' }] });
    await move(p, 'main', p.root);
    expect((await audit({ ...options, acceptRewrite: ['origin/main'] })).tip).toBe(p.root);
    await expect(audit({ ...options, cwd: box.path(p.server), acceptRewrite: ['x'] })).rejects.toMatchObject({
      code: 'usage',
    });
  });

  test('a key that is revoked later is marked, in audit and in log; one in the settings fails what has passed', async () => {
    const p = await audited();
    await p.git('tag', '-d', 'v1');
    await box.config({ 'keysign.revoked': box.path('pat.pub') }, p.work);
    expect((await json(p, ['audit'])).offenders).toMatchObject([{ id: p.pats, status: 'revoked' }]);
    await box.config({ 'keysign.revoked': undefined }, p.work);
    await ok(p, ['audit']);
    await land(p, { '.keysign/revoked/pat': `${box.keys.pat.line}\n` });
    expect((await ok(p, ['audit'])).stdout).toContain(`which was revoked later: ${p.pats.slice(0, 7)}\n`);
    expect((await ok(p, ['log', '-1', p.pats])).stdout).toMatch(/good .*revoked later/);
    const [date, who] = (await p.git('log', '-1', '--format=%ct%n%cn <%ce>', p.pats)).split('\n');
    expect(await json(p, ['log', '-1', p.pats])).toMatchObject({
      ...{ status: 'good', reason: expect.stringContaining('revoked later'), author: who, committer: who },
      date: new Date(date * 1000).toISOString().replace('.000', ''),
    });
  });

  test('it warns 30 days before a key expires', async () => {
    const p = await audited();
    const end = new Date((today() + 40 * DAY) * 1000).toISOString().replace(/\D/g, '').slice(0, 14);
    await land(p, { '.keysign/signers/eve': `eve@example.com valid-before="${end}Z" ${box.keys.eve.line}\n` });
    const inDays = async (days) => (await ok(p, ['audit'], { now: () => today() + days * DAY })).stderr;
    expect(await inDays(9)).toBe('');
    expect(await inDays(11)).toContain(`warning: the key ${box.keys.eve.fingerprint} of eve@example.com expires on`);
  });
});

describe('rewrites', () => {
  test('a rewound branch fails until it is accepted, and lends no trust till then', async () => {
    const p = await audited();
    await land(p, { '.keysign/signers/pat': null }, { keep: [[await p.git('rev-parse', 'v1'), 'refs/tags/v1']] });
    await ok(p, ['audit']);
    await move(p, 'main', p.pats);
    expect(await fails(p, ['audit'], 1)).toContain('it has been rewound since the last audit');
    await fails(p, ['verify', box.path('release')], 1);
    expect(await fails(p, ['verify', '--at', 'v1', box.path('release')], 2)).toContain('has lost a seal');
    await fails(p, ['policy', 'trust', p.root], 1);
    await follow(p, await fails(p, ['audit', '--full'], 1));
    await ok(p, ['audit']);
    await ok(p, ['verify', box.path('release')]);
  });

  test('a moved tag fails until it is accepted, even if it was gone in between', async () => {
    const p = await audited();
    await p.git('tag', '-d', 'v1');
    await ok(p, ['audit']);
    await p.do({}, 'tag', '-m', 'Again', 'v1', 'topic');
    expect(await fails(p, ['audit', '--accept-rewrite', 'main'], 1)).toContain(
      'it has been moved since the last audit',
    );
    expect(await fails(p, ['verify', '--at', 'v1', box.path('release')], 2)).toContain('it has been moved');
    await ok(p, ['audit', '--accept-rewrite', 'v1']);
    await ok(p, ['audit']);
  });

  test('a merge that takes a landing off the line fails, though it loses no commit', async () => {
    const p = await audited();
    await land(p, entry('eve'));
    await ok(p, ['audit']);
    await p.git('switch', '-q', 'topic');
    await p.do({}, 'merge', '-q', '--no-edit', 'main');
    await move(p, 'main', 'topic');
    expect(await fails(p, ['audit'], 1)).toContain('has left its first-parent line');
  });
});

describe('its memory', () => {
  const changed = (fields) => (text) => JSON.stringify({ ...JSON.parse(text), ...fields });
  const DAMAGE = [
    () => '',
    (text) => text.slice(0, -9),
    () => 'null',
    changed({ since: null }),
    changed({ version: 2 }),
  ];

  test.each([
    ['audit.json', ['audit'], [changed({ seen: [] }), changed({ seen: { a: 'b' } }), changed({ landing: undefined })]],
    ['policy.json', ['verify', '../release'], [changed({ revoked: [['file', '#']] }), changed({ signers: {} })]],
  ])('a damaged or unreadable %s is an error', async (name, command, more) => {
    const p = await audited();
    const sound = box.read(memory(p, name));
    for (const damage of [...DAMAGE, ...more]) {
      box.write(memory(p, name), damage(sound));
      expect(await fails(p, command, 2)).toMatch(new RegExp(`${name} (is damaged|was written by a newer keysign)`));
    }
    rmSync(box.path(memory(p, name)));
    mkdirSync(box.path(memory(p, name)));
    expect(await fails(p, command, 2)).toContain('cannot read');
    rmSync(box.path(memory(p, name)), { recursive: true });
    await ok(p, command);
    await ok(p, ['audit']);
    expect(JSON.parse(box.read(memory(p, name)))).toEqual(JSON.parse(sound));
  });

  test('two audits at once both pass, but a slow one cannot put an older policy back', async () => {
    const p = await audited();
    await land(p, entry('eve'));
    await Promise.all([ok(p, ['audit']), ok(p, ['audit'])]);

    // This git holds an audit up once it has read the refs and its memory.
    const wait = 'case "$*" in *rev-list*) : > "$HOME/held"; until [ -e "$HOME/go" ]; do sleep 0.05; done;; esac';
    box.script('slow/git', `${wait}\nexec ${await box.ok('sh', ['-c', 'command -v git'])} "$@"`);
    const slow = fails(p, ['audit', '--full'], 2, { env: { PATH: `${box.path('slow')}:${box.env.PATH}` } });
    await until(() => box.has('held'), 'the slow audit');
    await land(p, { '.keysign/signers/eve': null });
    await ok(p, ['audit']);
    box.write('go', '');
    expect(await slow).toContain('another audit has finished meanwhile');
    expect(box.read(memory(p, 'allowed_signers'))).not.toContain('eve@');
  });
});

test("verify --at takes a leaver's files under their kept tag alone", async () => {
  const p = await audited();
  const at = (tag, file = 'release') => ['verify', '--at', tag, box.path(file)];
  await seal(p, { '.keysign/signers/pat': null, ...entry('eve') });
  await p.commit();
  await p.do({}, 'tag', '-m', 'Release', '20260101');
  await p.do({ key: null }, 'tag', '-m', 'Release', 'unsigned');
  await p.admits();
  await ok(p, ['sign', '--key', box.path('eve'), box.write('newer', 'A release\n')]);
  await ok(p, at('v1'));
  await fails(p, at('v1', 'newer'), 1);
  await fails(p, at('refs/tags/20260101'), 1);
  await ok(p, at('refs/tags/20260101', 'newer'));
  expect(await fails(p, at('unsigned'), 2)).toContain('refs/tags/unsigned does not pass the policy');
  expect(await fails(p, at('v9'), 2)).toContain('nor a tag in this repository');
  expect(await fails(await cloneOf(p), at('v1'), 2)).toContain('no policy is trusted');
});

test('the signers commands edit a sealed checkout, even one that is not trusted, and say that a seal is due', async () => {
  const p = become(await cloneOf(await project()), 'dev');
  const site = await startSite(box);
  const signers = async (...args) => (await ok(p, ['signers', ...args], { env: site.env })).text;
  const changes = async () =>
    (await json(p, ['policy', 'show'])).pending?.changes.filter((line) => / signer /.test(line));
  write(p, { '.git/info/exclude': 'eve*\n' });
  expect(await signers('list')).toMatch(/pat@example.com\n.*dev@example.com {2}maintainer\n$/);
  expect((await signers('list', '--json')).match(/"maintainer":true/g)).toHaveLength(1);
  expect(await signers('add', 'eve@example.com', box.path('eve.pub'))).toMatch(/^[^\n]*\n[^\n]*a seal is due[^\n]*\n$/);
  expect(await signers('remove', 'pat@example.com')).toContain('a seal is due');
  expect(await changes()).toEqual([
    expect.stringMatching(/^\+ signer eve/),
    expect.stringMatching(/^~ signer pat.*retired/),
  ]);

  site.accounts.push({ id: 7, name: 'ops', ssh: [box.keys.dev] });
  expect(await signers('add', 'ops@example.com', 'github:ops')).toContain('a seal is due');
  expect(await signers('sync')).not.toContain('a seal is due');
  site.accounts[0].ssh = [box.keys.eve];
  expect(await signers('sync')).toContain('a seal is due');
  expect(box.read(`${p.work}/.git/config`)).not.toMatch(/signers/i);
});
