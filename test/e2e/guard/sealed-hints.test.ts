// Each hint of a refusal under a sealed policy: its command runs as it is printed, and leads to a push that is admitted.
import { expect, test } from 'vitest';
import { policyProjects } from '../../support/policy.js';
import { RELAYED } from '../../support/relay.js';
import { quote, sharedSandbox } from '../../support/sandbox.js';
import { sealedProjects } from '../../support/sealed.js';
import {
  config,
  EVE,
  ending,
  HOUR,
  hence,
  JOB,
  MAIN,
  merge,
  NO_EVE,
  onlyDev,
  PAT,
  put,
  RELEASE,
  refused,
  revocation,
  sealedScenes,
  TOPIC,
  tag,
  UNSIGNED,
} from '../../support/sealed-scenes.js';

const box = sharedSandbox(async () => {
  await projects.prepare('ops');
  // With no terminal, the question of `policy seal` is answered by its flag.
  const agree = 'if [ "$1 $2" = "policy seal" ]; then set -- "$@" --yes; fi';
  box.script('bin/keysign', `${agree}\nexec ${quote(RELAYED)} "$@"`);
});
const projects = sealedProjects(box);
const { entry, projectWith, sealByHand, land } = projects;
const { team } = sealedScenes(projects);

async function refusal(p, ...args) {
  const { status, stderr } = await p.push(...args);
  expect(status, stderr).toBe(1);
  return stderr;
}

/** Runs the command that follows `lead` in a hint, as somebody who signs all that they commit. */
function follow(p, said, lead, key = 'dev', person = key) {
  const [, command] = new RegExp(`hint: .*${lead}: (.*?) *$`, 'm').exec(said) ?? expect.fail(said);
  const settings = `'gpg.format=ssh' 'user.signingKey=${box.path(key)}' 'user.email=${person}@example.com' 'commit.gpgSign=true'`;
  const env = { PATH: `${box.path('bin')}:${box.env.PATH}`, GIT_CONFIG_PARAMETERS: settings, GIT_EDITOR: 'true' };
  return box.ok('sh', ['-c', command], { cwd: p.work, env });
}

async function commitAndPush(p, who) {
  await p.commit(who);
  await p.admits();
}

/** What `make` commits, with main put back afterwards. */
async function aside(p, make) {
  const commit = await make();
  await p.git('reset', '-q', '--hard', p.main);
  return commit;
}

test.each(['each maintainer who is needed runs', 'run this and commit'])('a change with no seal: %s', async (lead) => {
  const p = await team();
  await p.commit({ files: entry('ops') });
  await follow(p, await refusal(p), lead);
  await commitAndPush(p);
  expect(box.has(`${p.work}/.keysign/signers/ops`)).toBe(lead.includes('maintainer'));
});

test('a merge that has swallowed a seal is made again', async () => {
  const p = await team();
  const proposal = await aside(p, () => sealByHand(p, NO_EVE).then(() => p.commit()));
  await merge(p, {}, '-s', 'ours', proposal);
  const said = await aside(p, () => refusal(p));
  await p.git('merge', '-q', '--no-ff', '--no-commit', '-s', 'ours', proposal);
  await follow(p, said, 'before you commit it, run');
  await commitAndPush(p);
});

test('a pull across a seal is rebased, or after a job put back', async () => {
  const p = await team();
  const own = await aside(p, () => p.commit({ ...PAT, files: { own: 'work' } }));
  await land(p, NO_EVE);
  await p.git('reset', '-q', '--hard', own);
  await p.do(PAT, 'pull', '-q', '--no-rebase', '--no-edit');
  await refused(p, /put the branch back at \w{40}, and then merge/, MAIN, 'HEAD', JOB);
  await follow(p, await refusal(p), 'run', 'pat');
  await p.admits();
});

const BAD_STEPS = {
  unsigned: (p) => p.commit(UNSIGNED),
  'not allowed': (p) => land(p, config(onlyDev(MAIN))).then(() => p.commit(PAT)),
  'a swallowed seal': async (p) =>
    merge(p, {}, '-s', 'ours', await aside(p, () => sealByHand(p, NO_EVE).then(() => p.commit()))),
};

test.each(Object.keys(BAD_STEPS))('a step that got past the hook is excepted: %s', async (kind) => {
  const p = await team();
  put(p, MAIN, await BAD_STEPS[kind](p));
  await p.commit();
  const said = await refusal(p);
  expect(said).not.toContain('make the merge again');
  await follow(p, said, 'commit this to the policy branch');
  await commitAndPush(p);
});

test('a seal that is refused is dropped, and one that got past the hook takes a new root', async () => {
  const p = await team();
  await sealByHand(p, { '.keysign/maintainers': null });
  await p.commit();
  expect(await refusal(p)).toContain('drop its commit, and have a maintainer seal anew');
  put(p, MAIN);
  await p.commit(PAT);
  await follow(p, await refusal(p), 'a new root');
  await box.call(['policy', 'trust', await p.git('rev-parse', 'HEAD')], { cwd: p.server });
  await p.admits();
});

/** The server has a branch and a tag by eve, and a seal has removed her without keeping them. */
const leftBehind = () =>
  projectWith(
    'left behind',
    async (p) => {
      p.open = await aside(p, () => p.commit(EVE));
      put(p, TOPIC, p.open);
      put(p, await tag(p, EVE, 'v1'), 'refs/tags/v1');
      p.main = await land(p, NO_EVE);
    },
    team,
  );

test.each([
  [TOPIC, 'a maintainer can run'],
  [RELEASE, 'commit this to the policy branch'],
])('work on a branch that no seal has kept is admitted for %s', async (ref, lead) => {
  const p = await leftBehind();
  await p.git('reset', '-q', '--hard', p.open);
  const work = await aside(p, () => p.commit(PAT));
  await follow(p, await refusal(p, `${work}:${ref}`), lead);
  await commitAndPush(p);
  await p.admits(`${work}:${ref}`);
});

test('a tag that fails an audit is kept', async () => {
  const p = await leftBehind();
  await p.admits(`:${TOPIC}`);
  await follow(p, (await p.keysign(['audit'])).stderr, 'a maintainer can run');
  await commitAndPush(p);
  expect(await p.keysign(['audit'])).toMatchObject({ status: 0 });
});

test('a key that a seal has ended is not told to renew, and its work is signed again with a valid one', async () => {
  const p = await team();
  const second = { '.keysign/signers/eve-2': `eve@example.com ${box.keys.ops.line}\n` };
  await land(p, { ...ending(box, 'eve', hence(-HOUR)), ...second });
  await p.commit(EVE);
  const said = await refusal(p);
  expect(said).not.toContain('renew');
  expect(await follow(p, said, 'which keys are valid, run')).toContain('pat@example.com');
  await follow(p, said, 'to sign them again, run', 'ops', 'eve');
  await p.admits();
});

test('a newcomer gives their key to a maintainer', async () => {
  const p = await team();
  const work = await aside(p, () => p.commit({ key: 'ops' }));
  const key = await follow(p, await refusal(p, `${work}:${TOPIC}`), 'give a maintainer the output of', 'ops');
  await land(p, { '.keysign/signers/ops': `ops@example.com ${key}\n` });
  await p.admits(`${work}:${TOPIC}`);
});

test('what keysign.revoked stops can be kept once a seal has taken its place', async () => {
  const p = await team();
  const open = await p.commit(EVE);
  await p.admits(`HEAD:${TOPIC}`);
  const work = await aside(p, () => p.commit(PAT));
  await p.set({ 'keysign.revoked': box.path('eve.pub') });
  expect(await refusal(p, `${work}:${TOPIC}`)).toContain('have a seal revoke the key, and then take it out');
  await land(p, revocation(box, 'eve'), { keep: [[open, TOPIC]] });
  await p.set({ 'keysign.revoked': [] });
  await p.admits(`${work}:${TOPIC}`);
});

test('a first seal is pushed after what comes before it', async () => {
  const p = await policyProjects(box).project();
  await p.commit(PAT);
  await sealByHand(p, config(''));
  await p.commit();
  await follow(p, await refusal(p), 'first push what comes before it');
  await p.admits();
});

test('a first seal that a pull has merged is rebased', async () => {
  const p = await policyProjects(box).project();
  p.main = p.root;
  const proposal = await aside(p, () => sealByHand(p, config('')).then(() => p.commit()));
  await p.commit(PAT);
  await p.admits('--set-upstream', 'main');
  await p.git('reset', '-q', '--hard', proposal);
  await p.do({}, 'pull', '-q', '--no-rebase', '--no-edit');
  await follow(p, await refusal(p), 'run');
  await p.admits();
});
