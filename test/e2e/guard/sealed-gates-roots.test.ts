// Where a gate starts from under a sealed policy: an upgrade, a new root, a new server, a checkpoint, or a job's inputs.
import { rmSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import {
  actionsJob,
  box,
  check,
  checkout,
  expectEnd,
  pullRequest,
  runAction,
  withSettings,
} from '../../support/ci-jobs.js';
import { Project } from '../../support/history.js';
import { policyProjects } from '../../support/policy.js';
import { sealedProjects } from '../../support/sealed.js';
import {
  AUDIT,
  admitted,
  commitOn,
  config,
  EACH_KIND,
  EVE,
  ending,
  HOOK,
  HOUR,
  hence,
  JOB,
  MAIN,
  merge,
  mergeOn,
  NO_EVE,
  on,
  PAT,
  put,
  REQUEST,
  REQUESTS,
  refused,
  sealedScenes,
  TOPIC,
  tag,
  UNSIGNED,
} from '../../support/sealed-scenes.js';

const projects = sealedProjects(box);
const { entry, project, projectWith, policy, seal, land, expectSound } = projects;
const { team, propose, advance, change } = sealedScenes(projects);

const checkpointsOf = (p) => `${p.server}/keysign/audit/checkpoints`;

describe('the upgrade of an unsealed policy', () => {
  /** eve has left an open branch and a tag behind. The first seal is in `p.proposal`, which is checked out. */
  const proposed = () =>
    projectWith(
      'a first seal',
      async (p) => {
        const start = await p.commit({ files: entry('eve') });
        p.open = await p.commit(EVE);
        await p.admits(`${start}:${MAIN}`);
        await p.admits(`HEAD:${TOPIC}`, await tag(p, EVE, 'v1', start));
        p.main = await commitOn(p, start, { files: NO_EVE });
        await p.admits(`HEAD:${MAIN}`);
        await box.config(p.settings, p.work);
        await seal(p);
        p.proposal = await p.commit();
      },
      policyProjects(box).project,
    );

  test('by a push keeps the open branches and the old tags', async () => {
    const p = await proposed();
    await p.admits(`HEAD:${MAIN}`);
    await admitted(p, TOPIC, await commitOn(p, p.open, PAT));
    await refused(p, /untrusted/, TOPIC, await p.commit(EVE));
    await admitted(p, MAIN, await mergeOn(p, p.proposal, PAT, p.open), [...HOOK, ...AUDIT]);
    await expectSound(p);
  });

  test("by a request needs a maintainer's seal, and survives a signer's squash", async () => {
    const p = await proposed();
    await admitted(p, 'refs/heads/proposal', p.proposal);
    await admitted(p, MAIN, p.proposal, REQUESTS);
    await on(p, p.main);
    await p.do(PAT, 'merge', '-q', '--squash', p.proposal);
    await admitted(p, MAIN, await p.commit(PAT), [...HOOK, ...JOB]);
    await refused(p, /signed by 0 of the 1/, MAIN, await propose(p, config(''), { by: ['pat'] }), EACH_KIND);
  });

  test('has no way back, not even for a maintainer who gets past the hook', async () => {
    const p = await proposed();
    await p.admits(`HEAD:${MAIN}`);
    const back = await p.do({}, 'revert', '--no-edit', 'HEAD');
    await refused(p, /has no seal/, MAIN, back, [...HOOK, ...REQUEST]);
    put(p, MAIN);
    await refused(p, /has no seal/, MAIN, await p.commit());
    rmSync(box.path(checkpointsOf(p)));
    await refused(p, /cannot be unsealed/, MAIN, 'HEAD', [...AUDIT, ...JOB]);
    const fresh = await Project.create(box, { settings: p.settings });
    expect((await p.as({}, 'push', box.path(fresh.server), `HEAD:${MAIN}`)).stderr).toContain('cannot be unsealed');
    const side = await commitOn(p, p.main, { files: entry('eve') });
    await mergeOn(p, p.proposal, {}, '-s', 'ours', side);
    await p.git('restore', '--source', side, '--staged', '--worktree', '.keysign');
    await p.do({}, 'commit', '--amend', '--no-edit');
    await refused(p, /cannot be unsealed/, MAIN, 'HEAD', AUDIT);
    await on(p, back);
    await admitted(p, MAIN, await p.do({}, 'revert', '--no-edit', back));
  });
});

test('a new root counts once the server trusts it, and the old maintainer is then nobody', async () => {
  const p = await team();
  projects.write(p, { '.keysign/maintainers': null });
  expect(await policy(p, ['init'], PAT)).toMatchObject({ status: 0 });
  await p.refuses(/seal 1 does not follow the policy in force/);
  const root = await p.git('rev-parse', 'HEAD');
  expect(await box.call(['policy', 'trust', root], { cwd: p.server })).toMatchObject({ status: 0 });
  await p.admits();
  await p.commit();
  await p.refuses(/untrusted/);
  await p.git('reset', '-q', '--hard', root);
  await land(p, entry('dev'), { by: ['pat'] });
});

test('a new server judges a mirror as an audit does', async () => {
  const p = await team();
  advance(p, await p.commit(EVE));
  const kept = await p.commit(EVE);
  put(p, TOPIC);
  await change(p, NO_EVE, { keep: [[kept, TOPIC]] });
  const other = await Project.create(box, { settings: p.settings });
  const mirror = () => box.runTool('git', ['push', '-q', '--mirror', box.path(other.server)], { cwd: p.server });
  put(p, TOPIC, await commitOn(p, kept, EVE));
  expect(await mirror()).toMatchObject({ status: 1, stderr: expect.stringMatching(/topic refused.*untrusted/s) });
  put(p, TOPIC, kept);
  expect(await mirror()).toMatchObject({ status: 0 });
});

test('a SHA-256 repository takes seals, and keeps refs', async () => {
  const p = await project(['--object-format=sha256']);
  const kept = await p.commit(PAT);
  await p.admits(`HEAD:${TOPIC}`);
  await p.git('reset', '-q', '--hard', p.root);
  await land(p, { '.keysign/signers/pat': null }, { keep: [[kept, TOPIC]] });
  await merge(p, {}, kept);
  await p.admits();
  await p.commit(PAT);
  await p.refuses(/untrusted/);
  expect(kept).toHaveLength(64);
});

describe('a checkpoint', () => {
  test('of a push that has failed proves nothing', async () => {
    const p = await team();
    await change(p, ending(box, 'eve', hence(HOUR)));
    const work = await p.commit(EVE);
    await admitted(p, MAIN, work);
    expect(box.read(checkpointsOf(p))).toContain(work);
    p.clock = () => hence(2 * HOUR);
    await refused(p, /expired/, MAIN, await p.commit());
  });

  test('that the branch has never reached does not cover a part of its push', async () => {
    const p = await team();
    const [first, second] = [await p.commit(UNSIGNED), await p.commit(UNSIGNED)];
    await change(p, config(''), { keep: [[second, TOPIC]] });
    const part = await mergeOn(p, p.main, {}, first);
    await admitted(p, MAIN, await mergeOn(p, part, {}, second));
    advance(p, part);
    await refused(p, /unsigned/, MAIN, await commitOn(p, part, {}));
  });

  test('is not left by a check of a mere range', async () => {
    const p = await team();
    put(p, MAIN, await p.commit(UNSIGNED));
    put(p, MAIN, await p.commit());
    expect(await p.statuses(['check', '--history', '--ref', MAIN, 'HEAD^..HEAD'])).toEqual(['good']);
    await p.commit();
    expect(await p.statuses(['check', '--ref', MAIN, 'HEAD^..HEAD'])).toContain('unsigned');
  });

  test('is not kept by a job, whose git directory another job may have left behind', async () => {
    const p = await team();
    const [before, after] = [p.main, await p.commit()];
    await p.admits('HEAD:main');
    const job = actionsJob(await checkout(p, MAIN), 'push', { ref: MAIN, before, after });
    await expectEnd(check(withSettings(job, p.settings)), 0, /all good/);
    expect(box.has(`${job.cwd}/.git/keysign`)).toBe(false);
  });

  test('changes no verdict if it is damaged or deleted', async () => {
    const p = await team();
    const older = p.main;
    await admitted(p, MAIN, await change(p, NO_EVE));
    const sound = box.read(checkpointsOf(p));
    const [good, bad] = [await p.commit(PAT), await p.commit(EVE)];
    const withLanding = (id) => sound.replace(`${p.main} ${p.main}`, `${p.main} ${id}`);
    for (const text of [withLanding(older), withLanding('1'.repeat(40)), sound.slice(0, 100), null]) {
      expect(text).not.toBe(sound);
      if (text === null) rmSync(box.path(checkpointsOf(p)));
      else box.write(checkpointsOf(p), text);
      await refused(p, /untrusted/, TOPIC, bad);
      await admitted(p, TOPIC, good);
    }
  });

  test('is not used under other settings', async () => {
    const p = await team();
    const { settings } = p;
    const unsigned = await p.commit(UNSIGNED);
    p.settings = { ...settings, 'keysign.except': unsigned };
    await admitted(p, MAIN, await p.commit());
    put(p, MAIN);
    expect(box.read(checkpointsOf(p))).toContain(await p.git('rev-parse', 'HEAD'));
    p.settings = settings;
    await refused(p, /unsigned/, MAIN, await p.commit());
  });
});

describe('a job', () => {
  test('with no root follows the seals from the first, so files that got past it lend no trust', async () => {
    const p = await team();
    await change(p, NO_EVE);
    p.settings = {};
    await admitted(p, MAIN, await propose(p, entry('eve')), REQUESTS.slice(1));
    advance(p, await commitOn(p, p.main, { ...PAT, files: entry('eve') }));
    await refused(p, /untrusted/, TOPIC, await p.commit(EVE), JOB);
  });

  test("takes somebody's new root on trust, unless it is given the old one", async () => {
    const p = await team();
    await policy(p, ['init'], EVE);
    advance(p, await p.git('rev-parse', 'HEAD'));
    await refused(p, /seal 1 does not follow/, MAIN, await p.commit(EVE), JOB);
    p.settings = {};
    await admitted(p, MAIN, 'HEAD', JOB);
  });

  test("stops a key at once that the action's input revokes", async () => {
    const p = await team();
    const job = await pullRequest(p, await p.commit(EVE), { base: p.main });
    await expectEnd(runAction(job, { since: p.root, revoked: box.keys.eve.line }), 1, /revoked/);
    await expectEnd(runAction(job, { since: p.root, revoked: box.path('pat.pub') }), 0, /checked/);
  });
});
