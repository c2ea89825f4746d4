// A failure never makes a verdict on commits better. See read-faults.test.ts for the verdicts on files.
import { rmSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { Project } from '../../support/history.js';
import { policyProjects } from '../../support/policy.js';
import { expectNoFaultPasses } from '../../support/read-faults.js';
import { sharedSandbox } from '../../support/sandbox.js';
import { sealedProjects } from '../../support/sealed.js';

const box = sharedSandbox(async () => {
  await Project.prepare(box);
  box.projectWith = { settings: await revokedInSettings(), 'a policy': await revokedInPolicy() };
});
const { entry } = policyProjects(box);

/**
 * Above `base`, there are two lines of two commits. In the refused one, the older commit is by pat, whose key is revoked,
 * so a list of commits that is cut short would lose it. The server has all the objects, and its main is at `base`.
 */
async function withLines(p, settings) {
  const base = await p.git('rev-parse', 'HEAD');
  await p.admits();
  const tips = {};
  for (const [name, key] of Object.entries({ passing: 'dev', refused: 'pat' })) {
    await p.git('checkout', '-q', '--detach', base);
    await p.commit({ key });
    tips[name] = await p.commit();
    await p.git('push', '-q', 'origin', `HEAD:refs/heads/${name}`);
    await p.git('push', '-q', 'origin', `:refs/heads/${name}`);
  }
  await p.set(settings);
  await box.config(settings, p.work);
  return { p, base, tips };
}

async function revokedInSettings() {
  const p = await Project.create(box, { hook: null, settings: {} });
  await p.commit();
  return withLines(p, { 'keysign.signers': box.path('team'), 'keysign.revoked': box.path('pat.pub') });
}

async function revokedInPolicy() {
  const p = await Project.create(box, { hook: null, settings: {} });
  const root = await p.commit({ key: null, files: { ...entry('dev', 'maintainers'), ...entry('pat') } });
  await p.commit({ files: { '.keysign/revoked/pat': `${box.keys.pat.line}\n` } });
  return withLines(p, { 'keysign.policyRef': 'main', 'keysign.since': root });
}

/** `run` makes the call for one of the two tips. */
function expectRefusedLineHolds({ tips }, run, more) {
  let tip = tips.refused;
  async function twin(call) {
    tip = tips.passing;
    return call().finally(() => {
      tip = tips.refused;
    });
  }
  return expectNoFaultPasses({ call: () => run(tip), twin, refusal: /revoked/, reads: ['config --list'], ...more });
}

describe.each(['settings', 'a policy'])('a commit by a key that is revoked in %s', (kind) => {
  const MAIN = 'refs/heads/main';
  const COMMANDS = {
    check: ({ p, base }, tip) => box.call(['check', `${base}..${tip}`], { cwd: p.work }),
    'hook pre-receive': ({ p, base }, tip) =>
      box.call(['hook', 'pre-receive'], { cwd: p.server, input: `${base} ${tip} ${MAIN}\n` }),
    'hook update': ({ p, base }, tip) => box.call(['hook', 'update', MAIN, base, tip], { cwd: p.server }),
    'hook pre-push': ({ p, base }, tip) =>
      box.call(['hook', 'pre-push', 'origin', box.path(p.server)], {
        cwd: p.work,
        input: `${MAIN} ${tip} ${MAIN} ${base}\n`,
      }),
  };

  test.each(Object.keys(COMMANDS))('%s', (command) => {
    const scene = box.projectWith[kind];
    return expectRefusedLineHolds(scene, (tip) => COMMANDS[command](scene, tip));
  });

  test('log', () => {
    const scene = box.projectWith[kind];
    const run = (tip) => box.call(['log', '--json', `${scene.base}..${tip}^`], { cwd: scene.p.work });
    return expectRefusedLineHolds(scene, run, { passes: ({ stdout }) => stdout.includes('"good"') });
  });
});

test('check --ci, for a push with a commit by a key that the policy revokes', async () => {
  const { p: original, base, tips } = box.projectWith['a policy'];
  const p = original.copy();
  await p.git('config', '--unset', 'keysign.policyRef');
  const jobs = {};
  for (const [name, after] of Object.entries(tips)) {
    const ref = `refs/heads/${name}`;
    await p.git('push', '-q', 'origin', `${after}:${ref}`);
    const event = { ref, before: base, after, repository: { default_branch: 'main' } };
    const path = box.write(`${name}.json`, JSON.stringify(event));
    jobs[after] = { GITHUB_ACTIONS: 'true', GITHUB_EVENT_NAME: 'push', GITHUB_EVENT_PATH: path };
  }
  const run = (tip) => box.call(['check', '--ci'], { cwd: p.work, env: jobs[tip] });
  // A first run fetches what it needs, so that every later one meets the same repository.
  const { status, stderr } = await run(tips.refused);
  expect(status, stderr).toBe(1);
  await expectRefusedLineHolds({ tips }, run);
});

// The root lists pat, so the refusal hangs on every read that leads to the second seal. The pushed branch does not have it.
test.each(['with', 'without'])('hook pre-receive, %s a checkpoint, for a key that a seal revokes', async (kind) => {
  const { project, land } = sealedProjects(box);
  const p = await project();
  await land(p, { '.keysign/revoked/pat': `${box.keys.pat.line}\n` });
  if (kind === 'without') rmSync(box.path(`${p.server}/keysign`), { recursive: true });
  const tips = {};
  for (const [name, key] of Object.entries({ passing: 'dev', refused: 'pat' })) {
    await p.git('checkout', '-q', '--detach', p.root);
    await p.commit({ key });
    tips[name] = await p.commit();
    await p.admits(`HEAD:refs/attic/${name}`);
  }
  const run = (tip) =>
    box.call(['hook', 'pre-receive'], { cwd: p.server, input: `${'0'.repeat(40)} ${tip} refs/heads/topic\n` });
  await expectRefusedLineHolds({ tips }, run, { reads: [kind === 'with' ? 'checkpoints' : '--full-history'] });
});
