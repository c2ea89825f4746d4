import { describe, expect, test } from 'vitest';
import { clones, today } from '../../support/clones.js';
import { policyProjects } from '../../support/policy.js';
import { KEYSIGN, quote, sharedSandbox } from '../../support/sandbox.js';
import { sealedProjects } from '../../support/sealed.js';

const box = sharedSandbox(() => prepare('ops'));
const { prepare, entry, project, projectWith, write, land, sealByHand } = sealedProjects(box);
const { ok, fails, json, become, cloneOf, trustingClone, follow } = clones(box);

const SEAL = ['policy', 'seal', '--yes'];
const config = (lines) => ({ '.keysign/config': `[keysign]\nsealed = true\n${lines}\n` });
const revoked = (name) => ({ [`.keysign/revoked/${name}`]: `${box.keys[name].line}\n` });
const sealOf = (p) => box.read(`${p.work}/.keysign/seal`);
const keptBy = (p) => sealOf(p).match(/(?<=^keep \w+ ).*/gm) ?? [];
const signaturesOf = (p) => sealOf(p).match(/-----BEGIN/g).length;
const devs = async (from = project) => become(await from(), 'dev');

async function push(p) {
  await p.commit();
  await p.admits();
}

describe('what it shows and asks', () => {
  test('people, roles, keys, rules and files; and with no terminal it signs nothing', async () => {
    const p = await devs();
    const rules = config('[keysign "refs/tags/v*"]\nallow = dev@example.com');
    write(p, { '.keysign/signers/pat': null, ...entry('pat', 'maintainers'), ...entry('eve'), ...rules });
    write(p, { '.keysign/README': 'Notes\n' });
    const before = sealOf(p);
    const [pat, eve] = ['pat', 'eve'].map((name) => `${name}@example.com, ssh key ${box.keys[name].fingerprint}`);
    const changes = [
      `+ maintainer ${pat}`,
      `+ signer ${eve}`,
      `- signer ${pat}`,
      '+ rule allow for refs/tags/v* = dev@example.com',
      '- file .keysign/signers/pat',
      '~ file .keysign/config',
      '+ file .keysign/maintainers/pat',
      '+ file .keysign/signers/eve',
      '+ file .keysign/README',
    ];
    expect(await fails(p, ['policy', 'seal'], 2)).toBe(
      `Seal 2 for main, after seal 1:\n${changes.map((line) => `  ${line}\n`).join('')}` +
        'keysign: error: there is no terminal to ask on, so nothing was signed\nkeysign: hint: to sign this, add --yes\n',
    );
    expect([sealOf(p), await p.git('diff', '--cached', '--name-only')]).toEqual([before, '']);
    expect((await json(p, ['policy', 'show'])).pending).toEqual({ changes, sealedBy: [], isComplete: false });
    await ok(p, SEAL);
    expect((await ok(p, ['policy', 'show'])).stdout).toContain('sealed by dev@example.com, and waiting to land:');
    await push(p);
    const { stdout } = await ok(p, ['policy', 'show']);
    expect(stdout).toContain(`\n  maintainer ${pat}\n  signer ${eve}\n  rule quorum = 1\n  rule allow`);
    expect(stdout).not.toContain('working files');
    expect((await ok(p, SEAL)).stderr).toContain('nothing to seal');
  });

  test('on a terminal, it signs only after a yes', async () => {
    const p = await devs();
    write(p, entry('eve'));
    async function answer(keys) {
      const terminal = box.terminal(`${quote(KEYSIGN)} policy seal`, { cwd: p.work });
      await terminal.waitFor('+ signer eve@example.com');
      await terminal.answer('Sign this seal? [y/N]', keys);
      return [(await terminal.done).status, /^number (\d)/m.exec(sealOf(p))[1]];
    }
    expect(await answer('\r')).toEqual([2, '1']);
    expect(await answer('y\r')).toEqual([0, '2']);
  });

  test('text from the policy stays text', async () => {
    const p = await devs();
    write(p, { '.keysign/a\x1b[2K\nb': '', '.keysign/signers/eve': `e\x9bve@example.com ${box.keys.eve.line}\n` });
    const texts = [(await ok(p, ['policy', 'show'])).text, (await ok(p, SEAL)).text];
    await push(p);
    for (const text of [...texts, (await ok(p, ['audit'])).text, (await ok(p, ['audit', '--full', '--json'])).text]) {
      expect(text).toMatch(/ve@example.com.*\+ file \.keysign\/a[^\n]*b/s);
      expect(text.replaceAll('\n', '')).not.toMatch(/\p{Cc}/u);
    }
  });
});

describe('the files that it takes', () => {
  test('ignored ones too, from a subdirectory of a linked work tree', async () => {
    const p = await devs();
    await p.git('worktree', 'add', '-qb', 'topic', `../${p.work}-linked`);
    const linked = Object.assign(Object.create(p), { work: `${p.work}-linked` });
    write(linked, { '.gitignore': 'revoked\nseal\n', 'deep/file': '', ...revoked('pat') });
    expect((await ok(p, SEAL, { cwd: `${linked.work}/deep` })).stdout).toMatch(
      /~ signer pat.*was valid, is now revoked/,
    );
    expect(await linked.git('diff', '--cached', '--name-only')).toBe('.keysign/revoked/pat\n.keysign/seal');
    await linked.git('commit', '-qm', 'Revoke');
    await linked.admits('topic:main');
  });

  test('with core.autocrlf, as git stores them', async () => {
    const p = become(await cloneOf(await project(), '--config', 'core.autocrlf=true'), 'dev');
    expect(sealOf(p)).toContain('\r\n');
    expect((await ok(p, SEAL)).stderr).toMatch(/taken on trust.*nothing to seal/s);
    write(p, { '.keysign/signers/eve': `eve@example.com ${box.keys.eve.line}\r\n` });
    expect((await ok(p, SEAL)).stdout.match(/file .*/g)).toEqual(['file .keysign/signers/eve']);
    await push(p);
  });

  test('a change that was taken back leaves its seal, and the hint restores the one in force', async () => {
    const p = await devs();
    await sealByHand(p, entry('eve'));
    await p.git('rm', '-qf', '.keysign/signers/eve');
    await follow(p, await fails(p, SEAL, 2));
    expect(await p.git('status', '--porcelain')).toBe('');
  });
});

describe('what it refuses', () => {
  test.each([
    ['a signer who is no maintainer', 'pat', () => entry('eve'), "does not take your key as a maintainer's"],
    ['a quorum above the maintainers', 'dev', () => config('quorum = 2'), 'only 1 of the maintainers'],
    [
      "one person's two keys as a quorum",
      'dev',
      () => ({ ...config('quorum = 2'), '.keysign/maintainers/spare': `dev@example.com ${box.keys.ops.line}\n` }),
      'only 1 of the maintainers',
    ],
    ['a policy whose last maintainer is revoked', 'dev', () => revoked('dev'), 'cannot be used'],
    ['an unknown rule', 'dev', () => config('quorom = 1'), 'keysign.quorom'],
    ['a way back', 'dev', () => config('sealed = false'), 'cannot be unsealed'],
  ])('%s', async (_, name, files, fault) => {
    const p = become(await project(), name);
    write(p, files());
    expect(await fails(p, SEAL, 2)).toContain(fault);
    expect(await p.git('diff', 'HEAD', '--', '.keysign/seal')).toBe('');
    expect(await p.git('diff', '--cached', '--name-only')).toBe('');
  });

  test.each([0, 1])('a change on a complete seal that has not landed, with %i commits after it', async (later) => {
    const p = await devs();
    await sealByHand(p, entry('eve'));
    await p.commit({ message: 'Add eve' });
    if (later) await p.commit({ files: { work: 'Done\n' } });
    write(p, entry('ops'));
    const text = await fails(p, SEAL, 2);
    expect(text).toContain('seal 2 is complete and committed, and has not landed');
    await follow(p, text);
    await p.admits();
    expect([await p.git('log', '--format=%s', `${p.root}..`), await p.git('status', '--porcelain')]).toEqual([
      'Add eve',
      '',
    ]);
    expect((await json(p, ['policy', 'show'])).members).toHaveLength(4);
  });

  test('a branch that lacks the policy in force', async () => {
    const p = await devs();
    await land(p, entry('eve'));
    await p.git('switch', '-qc', 'stale', p.root);
    expect((await json(p, ['policy', 'show'])).pending).toBe(null);
    write(p, entry('ops'));
    expect((await ok(p, ['policy', 'show'])).stdout).toContain('your branch lacks the policy that is in force');
    await follow(p, await fails(p, SEAL, 2));
    expect((await ok(p, SEAL)).stdout).toMatch(/^Seal 3 .*\n.*\+ signer ops.*\n.*\+ file.*\n$/);
  });
});

test('with no remote, what is committed has landed; and a spare key ends the warning', async () => {
  const p = await devs();
  await p.git('remote', 'remove', 'origin');
  write(p, entry('eve'));
  expect((await ok(p, SEAL)).stderr).toContain('the loss of one key would lock the team out');
  await p.commit();
  write(p, { '.keysign/maintainers/spare': `dev@example.com ${box.keys.ops.line}\n` });
  expect((await ok(p, SEAL)).stderr).toBe('keysign: seal 3 is complete, and staged: commit and push it\n');
});

test('a maintainer changes keys: the old one seals, and the new one commits', async () => {
  const p = await devs();
  write(p, { '.keysign/maintainers/dev@example.com': `dev@example.com ${box.keys.ops.line}\n`, ...revoked('dev') });
  become(p, 'dev', { key: box.path('ops') });
  expect(await fails(p, SEAL, 2)).toContain('keysign policy seal --key OLD-KEY');
  await ok(p, [...SEAL, '--key', box.path('dev')]);
  await p.git('commit', '-qm', 'Change my key');
  await p.admits();
  await ok(p, ['audit']);
});

describe('a quorum of two', () => {
  const pair = () =>
    projectWith('a pair', async (p) => {
      await land(p, { ...entry('ops', 'maintainers'), ...config('quorum = 2') });
      await p.git('switch', '-qc', 'work');
      await p.commit({ key: 'pat' });
      await p.admits('work');
      await p.git('switch', '-qc', 'proposal', 'main');
    });

  test('two maintainers give the same command in two clones', async () => {
    const p = await devs(pair);
    write(p, revoked('pat'));
    const command = [...SEAL, '--keep', 'work'];
    expect((await ok(p, command)).stderr).toContain('staged with 1 of 2 signatures');
    expect((await ok(p, command)).stderr).toContain('dev@example.com has signed it already');
    expect(signaturesOf(p)).toBe(1);
    await p.commit();
    await p.admits('proposal');
    await p.refuses('1 of the 2 maintainers', 'proposal:main');

    const other = become(await trustingClone(p, '--branch', 'proposal'), 'ops');
    expect((await ok(other, ['policy', 'show'])).stdout).toContain('signed by dev@example.com; the quorum is 2');
    const { text } = await ok(other, command);
    expect(text).toMatch(/keep refs\/heads\/work at \w+, with what a revoked key has signed\nSigned so far by dev/);
    expect(text).toContain('seal 3 is complete');
    await other.commit({ key: 'ops' });
    await other.admits('proposal:main');
    expect((await json(other, ['audit'])).seals.at(-1).sealedBy).toEqual(['dev@example.com', 'ops@example.com']);
  });

  test('the second is told what the first has left out, and a damaged signature is dropped', async () => {
    const p = become(await pair(), 'ops');
    const damaged = '-----BEGIN SSH SIGNATURE-----\nAAAA\n-----END SSH SIGNATURE-----\n';
    await sealByHand(p, { '.keysign/signers/pat': null }, { edit: (text) => text + damaged });
    const { stderr } = await ok(p, SEAL);
    expect(stderr).toMatch(/refs\/heads\/work is not kept, because the seal was made without it.*seal 3 is complete/s);
    await follow(p, stderr);
    expect([keptBy(p), signaturesOf(p)]).toEqual([['refs/heads/work'], 1]);
  });

  test('a seal that is dated ahead is not joined', async () => {
    const p = become(await pair(), 'ops');
    await sealByHand(p, entry('eve'), { lines: { date: '2090-01-01T00:00:00Z' } });
    expect((await ok(p, SEAL)).stderr).toContain('1 of 2 signatures');
    expect(sealOf(p)).not.toContain('2090-');
  });
});

describe('what it keeps', () => {
  const busy = () =>
    projectWith('busy', async (p) => {
      for (const key of ['dev', 'pat']) {
        await p.git('switch', '-qc', `by-${key}`, 'main');
        await p.commit({ key });
      }
      await p.do({ key: 'pat' }, 'tag', '-m', 'Release', 'v1');
      await p.admits('by-dev', 'by-pat', 'v1');
      await p.git('switch', '-q', 'main');
    });
  const PATS = ['refs/heads/by-pat', 'refs/tags/v1', 'refs/tags/v1^{}'];

  test("a leaver's refs, from seal to seal; and it warns in a clone that lacks them", async () => {
    const p = await devs(busy);
    await ok(p, ['signers', 'remove', 'pat@example.com'], { now: () => today() - 5 });
    expect((await ok(p, SEAL)).stdout).toMatch(/= keep refs\/tags\/v1 at \w+, which would fail otherwise\n$/);
    expect(keptBy(p)).toEqual(PATS);
    await push(p);
    const narrow = become(await cloneOf(p, '--single-branch', '--no-tags'), 'dev');
    for (const one of [p, narrow]) write(one, entry('eve'));
    expect((await ok(narrow, SEAL)).stderr).toContain(
      'stops keeping refs/heads/by-pat and 1 more, which this clone lacks',
    );
    expect((await ok(p, SEAL)).stderr).not.toContain('keep');
    expect(keptBy(p)).toEqual(PATS);
    await push(p);
    await ok(p, ['audit']);
  });

  test('a ref that main has merged too, where a merge may once have vouched for it', async () => {
    const p = await devs(busy);
    await land(p, config('trustMerges = true'));
    await p.do({}, 'merge', '-q', '--no-ff', '--no-edit', 'by-pat');
    await p.admits();
    write(p, { ...config(''), '.keysign/signers': null });
    await ok(p, SEAL);
    expect(keptBy(p)).toEqual(PATS);
    await push(p);
    await ok(p, ['audit']);
  });

  test("a revoked key's only with --keep, and then from seal to seal", async () => {
    const p = await devs(busy);
    write(p, revoked('pat'));
    expect(await fails(p, [...SEAL, '--keep', 'nothing'], 2)).toContain('names no guarded branch or tag');
    const { stderr } = await ok(p, [...SEAL, '--keep', 'v*']);
    expect(stderr).toContain('refs/heads/by-pat is not kept, because a revoked key has signed there');
    expect(keptBy(p)).toEqual(PATS.slice(1));
    await follow(p, stderr);
    expect(keptBy(p)).toEqual(PATS);
    await push(p);
    write(p, entry('eve'));
    await p.git('push', '-q', 'origin', ':by-pat');
    await ok(p, SEAL);
    expect(keptBy(p)).toEqual(PATS.slice(1));
  });

  test('a ref that fails already only with --keep, which needs no other change', async () => {
    const p = await devs();
    await p.do({ key: 'eve' }, 'tag', '-m', 'Release', 'v1');
    write(p, entry('ops'));
    expect((await ok(p, SEAL)).stderr).toContain('refs/tags/v1 is not kept, because it fails already');
    await push(p);
    await fails(p, ['audit'], 1);
    expect((await ok(p, [...SEAL, '--keep', 'v1'])).stdout).toContain('which fails today');
    await push(p);
    await ok(p, ['audit']);
  });
});

test('one seal upgrades an unsealed policy that has open branches and old tags', async () => {
  const p = become(await policyProjects(box).project(), 'dev');
  await box.config(p.settings, p.work);
  await p.git('switch', '-qc', 'open');
  await p.commit({ key: 'pat' });
  await p.do({ key: 'pat' }, 'tag', '-m', 'Release', 'v1');
  await p.git('switch', '-q', 'main');
  await p.commit({ files: { '.keysign/config': '[keysign]\nrequireIdentity = true' } });
  await p.admits('main', 'open', 'v1');
  const suggestsIt = async (cwd) => (await box.call(['doctor'], { cwd })).stdout.includes('keysign policy seal');
  const untrusting = become(await cloneOf(p), 'dev');
  expect([await suggestsIt(p.work), await suggestsIt(p.server), await suggestsIt(untrusting.work)]).toEqual([
    true,
    true,
    true,
  ]);
  const diagnoses = async () => (await box.call(['doctor'], { cwd: untrusting.work })).stdout;
  expect(await diagnoses()).toContain('has an unsealed policy, which this clone does not go by');
  await ok(untrusting, ['policy', 'trust', p.root]);
  expect(await diagnoses()).toContain('the policy on main lists your key');
  expect(await fails(p, ['policy', 'init'], 2)).toContain('to seal it, run: keysign policy seal');
  expect(await json(p, ['audit'])).toMatchObject({ passed: true, seal: null });

  write(p, { '.keysign/signers/pat': null });
  expect((await ok(p, SEAL)).stdout).toContain('Seal 1 for main, after its unsealed policy');
  expect(keptBy(p)).toEqual(['refs/heads/open', 'refs/tags/v1', 'refs/tags/v1^{}']);
  expect(await p.git('config', '--file', '.keysign/config', '--list')).toBe(
    'keysign.requireidentity=true\nkeysign.sealed=true',
  );
  await push(p);
  expect([await suggestsIt(p.work), await suggestsIt(p.server)]).toEqual([false, false]);
  expect((await ok(p, ['policy', 'trust'])).stdout).toContain('3 refs good');
  expect([await p.git('config', 'keysign.since'), await p.git('log', '-1', '--format=%G?')]).toEqual([p.root, 'G']);
});

describe('a seal that somebody else has drawn up', () => {
  const twoMaintainers = async () => {
    const p = await devs();
    await land(p, { ...entry('ops', 'maintainers'), ...config('quorum = 2') });
    await p.git('switch', '-qc', 'topic');
    const commit = await p.commit({ key: 'pat' });
    await p.do({ key: 'pat' }, 'tag', '-m', 'Release', 'v9');
    await p.git('switch', '-q', 'main');
    return { p, keep: [[commit, 'refs/tags/v9^{}']] };
  };

  test("is made anew unless a maintainer has signed it, and then shows even a lone keep of a tag's commit", async () => {
    const { p, keep } = await twoMaintainers();
    await sealByHand(p, revoked('pat'), { by: [], keep });
    await ok(p, SEAL);
    expect(keptBy(p)).toEqual([]);
    await sealByHand(p, revoked('pat'), { by: ['ops'], keep, lines: { date: sealOf(p).match(/(?<=^date ).*/m)[0] } });
    expect((await ok(p, SEAL)).stdout).toMatch(
      /= keep refs\/tags\/v9\^\{\} at \w+, with what a revoked key has signed/,
    );
    expect(signaturesOf(p)).toBe(2);
  });

  test('is made anew if its date is early', async () => {
    const { p } = await twoMaintainers();
    await sealByHand(p, entry('eve'), { by: ['ops'], lines: { date: '2020-01-01T00:00:00Z' } });
    await ok(p, SEAL);
    expect([sealOf(p).includes('date 2020'), signaturesOf(p)]).toEqual([false, 1]);
  });
});
