// Ways round a guard, and faults beside it, that an unsealed policy has had. None of them holds under a seal.
import { rmSync } from 'node:fs';
import { expect, test, vi } from 'vitest';
import { ZERO } from '../../support/gates.js';
import { sharedSandbox } from '../../support/sandbox.js';
import { sealedProjects } from '../../support/sealed.js';
import {
  AUDIT,
  admitted,
  commitOn,
  config,
  EVE,
  ending,
  HOOK,
  HOUR,
  hence,
  isoDate,
  JOB,
  MAIN,
  merge,
  mergeOn,
  onlyDev,
  PAT,
  put,
  RELEASE,
  REQUEST,
  REQUESTS,
  refused,
  revocation,
  sealedScenes,
  TOPIC,
  tag,
  UNSIGNED,
} from '../../support/sealed-scenes.js';

const parsed = vi.hoisted(() => ({ revocations: 0 }));
vi.mock('../../../src/trust/store/revocations.js', async (original) => {
  const real = await original();
  class Revocations extends real.Revocations {
    constructor(files = []) {
      super(files);
      parsed.revocations += files.length;
    }
  }
  return { ...real, Revocations };
});

const box = sharedSandbox(() => projects.prepare('ops'));
const projects = sealedProjects(box);
const { entry } = projects;
const { team, propose, advance, change } = sealedScenes(projects);

/** Another line break in the armor gives a commit a new id, and leaves its signature good. */
const copyOf = (p, commit) => p.forge(commit, 'commit', (text) => text.replace(' U1NI', ' U1NI\n '));

test("a rename in a maintainer's plain merge cannot make a signer a maintainer", async () => {
  const p = await team();
  const [start, old] = [p.main, await change(p, config(''))];
  const [[path, line]] = Object.entries(entry('ops', 'maintainers'));
  await change(p, { [path]: line });
  const notes = await commitOn(p, start, { ...PAT, files: { notes: line } });
  advance(p, await mergeOn(p, p.main, PAT, '-s', 'ours', notes));
  await admitted(p, MAIN, await p.commit());
  await commitOn(p, notes, { ...PAT, files: { notes: `${line}pat@example.com ${box.keys.pat.line}\n` } });
  await refused(p, /once it is merged, .keysign has changed since seal 4/, MAIN, 'HEAD', REQUEST);
  const topic = await merge(p, PAT, await copyOf(p, old));
  await mergeOn(p, p.main, {}, '-X', 'ours', topic);
  expect(box.read(`${p.work}/${path}`)).toContain('pat@');
  await refused(p, /has changed since seal 4/, MAIN, 'HEAD');
});

test('a merge with -s ours of an open proposal cannot lift a revocation', async () => {
  const p = await team();
  const topic = await p.commit(PAT);
  await change(p, revocation(box, 'eve'));
  const proposal = await propose(p, entry('ops'));
  const dropped = await mergeOn(p, topic, {}, '-s', 'ours', proposal);
  await admitted(p, TOPIC, dropped);
  await refused(p, /revoked/, TOPIC, await p.commit(EVE));
  await refused(p, /does not land it/, MAIN, await mergeOn(p, p.main, PAT, dropped));
  await admitted(p, MAIN, await mergeOn(p, p.main, PAT, proposal));
});

test('a request with a copy of an old policy commit cannot bring back a maintainer', async () => {
  const p = await team();
  const copy = await copyOf(p, await change(p, entry('ops', 'maintainers')));
  await change(p, { '.keysign/maintainers/ops': null });
  await admitted(p, MAIN, await p.commit(PAT), REQUEST);
  await refused(p, /once it is merged/, MAIN, copy, REQUESTS);
});

test('a tag that a site has made without a hook does not get an unsigned commit onto the policy branch', async () => {
  const p = await team();
  const unsigned = await propose(p, entry('ops', 'maintainers'), { who: UNSIGNED });
  put(p, 'refs/tags/rc1');
  await refused(p, /unsigned/, MAIN, unsigned);
  await admitted(p, MAIN, await p.do({}, 'commit', '--amend', '--no-edit'));
});

test("a retired key's commit that a merge has vouched for cannot become a branch's tip", async () => {
  const p = await team();
  const start = await change(p, config('trustMerges = true'));
  put(p, RELEASE);
  await change(p, ending(box, 'eve', hence(-HOUR)));
  const late = await commitOn(p, start, { ...EVE, date: isoDate(hence(-2 * HOUR)) });
  const honest = await commitOn(p, start, PAT);
  await admitted(p, MAIN, await mergeOn(p, p.main, {}, late, honest));
  put(p, MAIN);
  await refused(p, /expired/, RELEASE, late);
  await admitted(p, RELEASE, honest);
});

test("a maintainer's clock that is ahead does not spoil a later audit", async () => {
  const p = await team();
  const files = ending(box, 'ops', hence(HOUR));
  const date = isoDate(hence(2 * HOUR));
  await refused(p, /in the future/, MAIN, await propose(p, files, { lines: { date } }));
  await propose(p, files, { who: { date } });
  await admitted(p, MAIN, await p.commit({ key: 'ops' }));
  p.clock = () => hence(3 * HOUR);
  await admitted(p, MAIN, 'HEAD', AUDIT);
});

test('a push from a shallow clone does not hide the policy in force', async () => {
  const p = await team();
  const first = advance(p, await p.commit(PAT));
  await change(p, revocation(box, 'eve'));
  put(p, TOPIC, await p.commit(PAT));
  await p.set({ 'receive.shallowUpdate': 'true' });
  await box.git('clone', '-q', '--depth=3', '--branch=topic', `file://${box.path(p.server)}`, `${p.work}-cut`);
  p.work = `${p.work}-cut`;
  await commitOn(p, first, EVE);
  await p.refuses(/revoked/, `origin/topic:${MAIN}`, `HEAD:${RELEASE}`);
  await p.admits(`origin/topic:${MAIN}`);
});

test("a signer cannot take a release's tag away, or give its name to a branch", async () => {
  const p = await team();
  await change(p, config(onlyDev('refs/tags/v*')));
  await p.set({ 'receive.denyDeletes': 'true', 'receive.denyNonFastForwards': 'true' });
  await p.admits(await tag(p, {}, 'v1'));
  await p.refuses(/denyDeletes/, ':refs/tags/v1');
  await refused(p, /take refs\/tags\/v1 in its place/, 'refs/heads/v1', await p.commit(PAT));
  await refused(p, /only for dev/, await tag(p, PAT, 'v1'), 'refs/tags/v1');
});

test('a job refuses a tag with the name of a branch, as the hook does', async () => {
  const p = await team();
  await admitted(p, await tag(p, {}, 'v1'), 'refs/tags/v1', JOB);
  await refused(p, /in place of refs\/heads\/main/, await tag(p, {}, 'main'), 'refs/tags/main', [...HOOK, ...JOB]);
});

// So a site's required check must run for one base alone. examples.test.ts holds the guide's workflow to that.
test("a request's verdict is for its own base, and says which", async () => {
  const p = await team();
  await change(p, config(onlyDev(MAIN)));
  put(p, TOPIC);
  const ways = REQUESTS.slice(1);
  await refused(p, /refs\/heads\/main is only for dev/, MAIN, await p.commit(PAT), ways);
  await admitted(p, TOPIC, 'HEAD', ways);
});

test('under an allow, git is not started once for each new branch', async () => {
  const p = await team();
  await change(p, config(onlyDev('refs/heads/topic-*')));
  const lines = [];
  for (let n = 0; n < 8; n++) lines.push(`${ZERO} ${await commitOn(p, n % 2 ? p.root : p.main)} ${TOPIC}-${n}\n`);
  box.write(`${p.server}/objects/info/alternates`, `${box.path(p.work)}/.git/objects\n`);
  box.script('counting/git', `echo >>"$HOME/calls"; PATH='${box.env.PATH}' exec git "$@"`);
  async function callsFor(count) {
    box.write('calls', '');
    const options = { cwd: p.server, input: lines.slice(0, count).join(''), env: { PATH: box.path('counting') } };
    expect(await box.call(['hook', 'pre-receive'], options)).toMatchObject({ status: 0 });
    return box.read('calls').length;
  }
  expect(await callsFor(8)).toBe(await callsFor(2));
});

test('an audit does not parse the configured revocations again for each seal', async () => {
  const p = await team();
  p.settings['keysign.revoked'] = box.path('ops.pub');
  async function parses() {
    parsed.revocations = 0;
    await admitted(p, MAIN, p.main, AUDIT);
    return parsed.revocations;
  }
  const few = await parses();
  for (const note of ['one', 'two', 'three']) await change(p, { '.keysign/note': note });
  expect(few).toBeGreaterThan(0);
  expect(await parses()).toBe(few);
});

test('doctor tells a newcomer that the policy lacks their key until its seal has landed', async () => {
  const p = await team();
  const own = { 'gpg.format': 'ssh', 'user.signingKey': box.path('ops'), 'user.email': 'ops@example.com' };
  const report = async () => (await p.keysign(['doctor'], own)).stdout;
  const proposal = await propose(p, entry('ops'));
  expect(await report()).toMatch(/^fault +trust +the policy on main does not list your key.*\n.*give a maintainer/m);
  advance(p, proposal);
  expect(await report()).toMatch(/^ok +trust +the policy on main lists your key/m);
});

test("doctor finds a sealed server's hook in pre-receive.d, if there is a hook to run that", async () => {
  const p = await team();
  const report = async () => (await box.call(['doctor'], { cwd: p.server })).stdout;
  rmSync(box.path(`${p.server}/hooks/pre-receive`));
  box.script(`${p.server}/hooks/pre-receive.d/keysign`, 'exec keysign hook pre-receive');
  expect(await report()).toContain('any push is admitted');
  box.script(`${p.server}/hooks/pre-receive`, 'for part in "$0".d/*; do "$part" || exit; done');
  expect(await report()).not.toMatch(/any push is admitted|unsealed/);
});
