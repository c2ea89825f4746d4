// One table of scenes, played through every gate. Each gives the same answer, unless a rule states why it cannot.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { RULES } from '../../../src/guard/rules/table.js';
import { updateOf, WAYS } from '../../support/gates.js';
import { Project } from '../../support/history.js';
import { policyProjects } from '../../support/policy.js';
import { ROOT, sharedSandbox } from '../../support/sandbox.js';

const [MAIN, TOPIC, RELEASE] = ['main', 'topic', 'release'].map((name) => `refs/heads/${name}`);
const [UNSIGNED, PAT, EVE] = [{ key: null }, { key: 'pat' }, { key: 'eve' }];
const CONFIG = `[keysign]\ntrustMerges = true\n[keysign "${RELEASE}"]\nallow = dev@example.com\n[keysign "refs/tags/v*"]\nallow = dev@example.com\n`;
let template;

// dev maintains the policy, and pat and eve may sign. The server has no hook, so a push sets any scene up.
const box = sharedSandbox(async () => {
  await Project.prepare(box);
  template = await Project.create(box, { hook: null, settings: {} });
  const files = { ...entry('dev', 'maintainers'), ...entry('pat'), ...entry('eve'), '.keysign/config': CONFIG };
  template.root = await template.commit({ files, date: '2024-01-01T00:00:00Z' });
  template.main = await template.commit();
  template.settings = { 'keysign.policyRef': 'main', 'keysign.since': template.root };
  await template.admits('main', 'main:release');
});
const { entry } = policyProjects(box);

const on = (p, commit) => p.git('checkout', '-q', '--detach', commit);
const put = (p, ref, commit = 'HEAD') => p.admits('--force', `${commit}:${ref}`);
const merge = (p, who, ...args) => p.do(who, 'merge', '-q', '--no-ff', '--no-edit', ...args);

/** A commit that goes on from main, which is checked out again. */
async function aside(p, who) {
  const commit = await p.commit(who);
  await on(p, p.main);
  return commit;
}

async function changePolicy(p, files) {
  p.main = await p.commit({ files });
  await put(p, MAIN);
}
const revokeEve = (p) => changePolicy(p, { '.keysign/revoked/eve': `${box.keys.eve.line}\n` });
const retireEve = (p) =>
  changePolicy(p, { '.keysign/signers/eve': `eve@example.com valid-before="20240201Z" ${box.keys.eve.line}\n` });

const changeAhead = (p) =>
  p.commit({ files: entry('pat', 'maintainers'), date: `${Math.floor(Date.now() / 1000) + 7200} +0000` });

async function tag(p, who, name, commit = 'HEAD') {
  await p.do(who, 'tag', ...(who.key === null ? [] : ['-m', name]), name, commit);
  return [`refs/tags/${name}`, `refs/tags/${name}`];
}

/** A merge on main has vouched for a commit, which is returned. */
async function vouchedFor(p, who) {
  const commit = await aside(p, who);
  p.main = await merge(p, {}, commit);
  await put(p, MAIN);
  return commit;
}

/** main has made eve a maintainer and has taken that back. The result is a copy of the first of those commits. */
async function replayed(p) {
  await changePolicy(p, entry('eve', 'maintainers'));
  const copy = await p.forge(p.main, 'commit', (text) => text.replace(' U1NI', ' U1NI\n '));
  await changePolicy(p, { '.keysign/maintainers/eve': null });
  return copy;
}

/** A revocation that main lacks, which is checked out, and a pushed merge that has dropped it with `-s ours`. */
async function droppedRevocation(p) {
  const revocation = await aside(p, { files: { '.keysign/revoked/eve': `${box.keys.eve.line}\n` } });
  await p.commit(PAT);
  const dropped = await merge(p, {}, '-s', 'ours', revocation);
  await put(p, TOPIC);
  await on(p, revocation);
  return { revocation, dropped };
}

const note = (text) => ({ files: { '.keysign/note': text } });

/** A maintainer's merge on top of the checked-out commit, with main's policy in place of either side's. */
async function mergeKeepingMain(p, other) {
  await p.git('merge', '-q', '--no-ff', '--no-commit', '-s', 'ours', other);
  await p.git('read-tree', '-u', '--reset', p.main);
  return p.commit();
}

/** A maintainer's merge on top of the checked-out commit, with pat's key added to another maintainer's file. */
async function mergeWithStrangeLine(p, other) {
  await p.git('merge', '-q', '--no-commit', other);
  const line = `${entry('dev')['.keysign/signers/dev']}${entry('pat')['.keysign/signers/pat']}`;
  return p.commit({ files: { '.keysign/maintainers/dev': line } });
}

/** Each gives the ref, and what it is to point at. */
const ADMITTED = {
  'signed commits': async (p) => [MAIN, await p.commit(PAT)],
  'a new branch': async (p) => [TOPIC, await p.commit(PAT)],
  "a maintainer's change to the policy": async (p) => [MAIN, await p.commit({ files: entry('pat', 'maintainers') })],
  'a signed tag': (p) => tag(p, {}, 'v1'),
  'a merge that vouches for an unsigned commit': async (p) => [MAIN, await merge(p, PAT, await aside(p, UNSIGNED))],
  "an allowed merge of anybody's work": async (p) => [RELEASE, await merge(p, {}, await aside(p, PAT))],
  'an unsigned commit on an unguarded branch': async (p) => {
    p.settings['keysign.protect'] = '!refs/heads/pages';
    return ['refs/heads/pages', await p.commit(UNSIGNED)];
  },
  'a merge of a branch that the server has': async (p) => {
    const work = await aside(p, PAT);
    await put(p, TOPIC, work);
    return [MAIN, await merge(p, PAT, work)];
  },
  "a branch from main, which has a revoked key's commit": async (p) => {
    await p.commit(EVE);
    await revokeEve(p);
    return [TOPIC, await p.commit(PAT)];
  },
  "a merge of two maintainers' changes to one file": async (p) => {
    const lines = (first, last) => ({ '.keysign/signers/bots': `${first}# one\n# two\n# three\n${last}` });
    const [one, other] = [`ci@example.com ${box.keys.pat.line}\n`, `ops@example.com ${box.keys.eve.line}\n`];
    await changePolicy(p, lines('', ''));
    const theirs = await aside(p, { files: lines(one, '') });
    await changePolicy(p, lines('', other));
    return [MAIN, await merge(p, {}, theirs)];
  },
  "a fast-forward to a merge that keeps main's policy in a conflict": async (p) => {
    const ours = await aside(p, note('ours'));
    await changePolicy(p, note('main').files);
    await on(p, ours);
    return [MAIN, await mergeKeepingMain(p, p.main)];
  },
  "a merge that kept main's policy, which has changed since": async (p) => {
    const [one, other] = [await aside(p, note('one')), await aside(p, note('other'))];
    await changePolicy(p, note('main').files);
    await on(p, one);
    const kept = await mergeKeepingMain(p, other);
    await put(p, TOPIC);
    await on(p, p.main);
    await revokeEve(p);
    return [MAIN, await mergeKeepingMain(p, kept)];
  },
  'the deletion of a branch': async () => [RELEASE, null],
  'the deletion of a tag': async (p) => {
    await p.admits((await tag(p, {}, 'v1'))[0]);
    return ['refs/tags/v1', null];
  },
};

/** By rule: the scene, what the refusal says, and how it is set up. */
const REFUSED = {
  'Names that would mean something else': [
    ["a tag with a branch's name", /in place of refs\/heads\/release/, (p) => tag(p, {}, 'release')],
    ["a tag with a branch's name in capitals", /in place of refs\/heads\/release/, (p) => tag(p, {}, 'Release')],
    [
      'a branch that differs only in capitals',
      /in place of refs\/heads\/main/,
      async (p) => ['refs/heads/MAIN', await p.commit(PAT)],
    ],
    [
      'an unguarded branch that differs only in capitals',
      /in place of refs\/heads\/main/,
      async (p) => {
        p.settings['keysign.protect'] = MAIN;
        return ['refs/heads/Main', await p.commit(UNSIGNED)];
      },
    ],
    [
      'an unguarded branch that a pattern matches but for capitals',
      /in place of refs\/heads\/stable\/2/,
      async (p) => {
        p.settings['keysign.protect'] = 'refs/heads/stable/*';
        return ['refs/heads/Stable/2', await p.commit(UNSIGNED)];
      },
    ],
    [
      "a branch with a tag's name",
      /would take refs\/tags\/v1 in its place/,
      async (p) => {
        await p.admits((await tag(p, {}, 'v1'))[0]);
        return ['refs/heads/v1', await p.commit(PAT)];
      },
    ],
  ],
  'Deleting or rewinding a tag': [
    [
      'the deletion of a tag, with receive.denyDeletes',
      /receive.denyDeletes forbids/,
      async (p) => {
        p.settings['receive.denyDeletes'] = true;
        await p.admits((await tag(p, {}, 'v1'))[0]);
        return ['refs/tags/v1', null];
      },
    ],
    [
      'the rewinding of a tag, with receive.denyNonFastForwards',
      /receive.denyNonFastForwards forbids/,
      async (p) => {
        p.settings['receive.denyNonFastForwards'] = true;
        await p.admits((await tag(p, {}, 'v1'))[0]);
        await p.git('tag', '-d', 'v1');
        return tag(p, {}, 'v1', p.root);
      },
    ],
  ],
  'Signed pushes': [
    [
      'an unsigned push',
      /the push is not signed|shows no certificate to the update hook/,
      async (p) => {
        Object.assign(p.settings, { 'keysign.requirePushCert': true, 'receive.certNonceSeed': 'seed' });
        return [MAIN, await p.commit()];
      },
    ],
  ],
  Signatures: [
    ['an unsigned commit', /unsigned/, async (p) => [MAIN, await p.commit(UNSIGNED).then(() => p.commit())]],
    [
      "a commit in another's name",
      /committed by dev/,
      async (p) => [MAIN, await p.commit({ ...PAT, email: 'dev@example.com' })],
    ],
    [
      "a signer's change to the policy",
      /not a maintainer/,
      async (p) => [MAIN, await p.commit({ ...PAT, files: entry('pat', 'maintainers') })],
    ],
    ['a change to the policy that is dated ahead', /in the future/, async (p) => [MAIN, await changeAhead(p)]],
    [
      "a retired key's commit with an earlier date",
      /expired/,
      async (p) => {
        await retireEve(p);
        await on(p, p.root);
        return [TOPIC, await p.commit({ ...EVE, date: '2024-01-02T00:00:00Z' })];
      },
    ],
    [
      'a commit that only an unguarded branch has',
      /unsigned/,
      async (p) => {
        p.settings['keysign.protect'] = '!refs/heads/pages';
        await put(p, 'refs/heads/pages', await p.commit(UNSIGNED));
        return [TOPIC, 'HEAD'];
      },
    ],
    [
      'a commit that only a tag from a release form has',
      /unsigned/,
      async (p) => {
        await p.admits((await tag(p, UNSIGNED, 'rc1', await p.commit(UNSIGNED)))[0]);
        return [TOPIC, await p.commit()];
      },
    ],
    [
      "a commit that only a revoked key's tag has",
      /unsigned/,
      async (p) => {
        await revokeEve(p);
        await p.admits((await tag(p, EVE, 'rc1', await p.commit(UNSIGNED)))[0]);
        return [TOPIC, await p.commit()];
      },
    ],
    [
      'a merge of a copy of an old change to the policy',
      /in .keysign\/maintainers\/eve/,
      async (p) => [MAIN, await merge(p, {}, await replayed(p))],
    ],
    [
      'a merge with a line of the policy from neither side',
      /neither side has, in .keysign\/maintainers\/dev/,
      async (p) => {
        const theirs = await aside(p, { files: { '.keysign/note': 'Ask dev.\n' } });
        await revokeEve(p);
        return [MAIN, await mergeWithStrangeLine(p, theirs)];
      },
    ],
    [
      "a merge with -s ours of a branch that has main's revocation",
      /brings back an older .keysign/,
      async (p) => {
        await revokeEve(p);
        const further = await p.commit({ files: entry('pat', 'maintainers') });
        await on(p, p.root);
        await p.commit(PAT);
        return [TOPIC, await merge(p, {}, '-s', 'ours', further)];
      },
    ],
  ],
  Tags: [
    ['a lightweight tag', /lightweight/, (p) => tag(p, UNSIGNED, 'rc1')],
    ['a tag by somebody who is not allowed', /only for dev/, (p) => tag(p, PAT, 'v1')],
    ['a tag under another name', /signed as "v1"/, async (p) => ['refs/tags/v2', (await tag(p, {}, 'v1'))[1]]],
  ],
  'Old commits on another ref': [
    ['a vouched commit as a tip', /unsigned/, async (p) => [TOPIC, await vouchedFor(p, UNSIGNED)]],
    [
      'a vouched commit as a tip, once the settings have ended vouching',
      /unsigned/,
      async (p) => {
        p.settings['keysign.trustMerges'] = false;
        return [TOPIC, await vouchedFor(p, UNSIGNED)];
      },
    ],
    [
      "a merge of a revoked maintainer's change to the policy, with an exception",
      /revoked: the key/,
      async (p) => {
        await changePolicy(p, entry('eve', 'maintainers'));
        const parked = await aside(p, { ...EVE, files: entry('pat', 'maintainers') });
        await put(p, TOPIC, parked);
        Object.assign(p.settings, { 'keysign.revoked': box.path('eve.pub'), 'keysign.except': parked });
        return [MAIN, await merge(p, PAT, parked)];
      },
    ],
    ['a vouched commit under a tag', /unsigned/, async (p) => tag(p, {}, 'v1', await vouchedFor(p, UNSIGNED))],
    [
      "a retired key's vouched commit as a tip",
      /expired/,
      async (p) => {
        await retireEve(p);
        await on(p, p.root);
        return [TOPIC, await vouchedFor(p, { ...EVE, date: '2024-01-02T00:00:00Z' })];
      },
    ],
    [
      "a merge of a revoked key's commit",
      /revoked/,
      async (p) => {
        const parked = await aside(p, EVE);
        await put(p, TOPIC, parked);
        await revokeEve(p);
        return [MAIN, await merge(p, {}, parked)];
      },
    ],
  ],
  'New to the policy branch': [
    [
      'an unsigned commit from a branch that the site has made',
      /unsigned/,
      async (p) => {
        await put(p, TOPIC, await p.commit(UNSIGNED));
        return [MAIN, await p.commit()];
      },
    ],
    [
      "a signer's change to the policy from a branch that the site has made",
      /not a maintainer/,
      async (p) => {
        const change = await aside(p, { ...PAT, files: entry('pat', 'maintainers') });
        await put(p, TOPIC, change);
        return [MAIN, await merge(p, PAT, change)];
      },
    ],
    [
      'a merge that dropped a revocation before main had that',
      /brings back an older .keysign/,
      async (p) => {
        const { revocation, dropped } = await droppedRevocation(p);
        await put(p, MAIN, revocation);
        return [MAIN, await merge(p, PAT, dropped)];
      },
    ],
    [
      'such a merge that comes together with the revocation',
      /drops an earlier commit's change to .keysign/,
      async (p) => [MAIN, await merge(p, PAT, (await droppedRevocation(p)).dropped)],
    ],
    [
      'a merge of a copy of an old change that comes together with the removal',
      /drops an earlier commit's change to .keysign\/maintainers\/eve/,
      async (p) => {
        const copy = await replayed(p);
        await put(p, MAIN, 'HEAD^');
        return [MAIN, await merge(p, {}, copy)];
      },
    ],
    [
      'a change to the policy that is dated ahead, from a branch that the site has made',
      /in the future/,
      async (p) => {
        await put(p, TOPIC, await changeAhead(p));
        return [MAIN, 'HEAD'];
      },
    ],
  ],
  'The policy branch only goes forward': [
    ['the rewinding of main', /cannot be rewound/, async (p) => [MAIN, p.root]],
    ['the deletion of main', /cannot be deleted/, async () => [MAIN, null]],
  ],
  'Who may sign for a branch': [
    ['a commit by somebody who is not allowed', /only for dev/, async (p) => [RELEASE, await p.commit(PAT)]],
    [
      'such a commit that main has',
      /only for dev/,
      async (p) => {
        await put(p, MAIN, await p.commit(PAT));
        return [RELEASE, 'HEAD'];
      },
    ],
    [
      'a new branch at such a commit',
      /only for dev/,
      async (p) => {
        await p.admits(`:${RELEASE}`);
        await put(p, MAIN, await p.commit(PAT));
        return [RELEASE, 'HEAD'];
      },
    ],
  ],
};

/** A range cannot describe a deletion, and a request only goes on from a branch that is there. */
async function canDescribe(p, way, { ref, from, to }) {
  const [isDeletion, isNew] = [to, from].map((id) => /^0+$/.test(id));
  if (way === 'check --ref') return !isDeletion;
  if (!way.endsWith('request')) return true;
  if (isDeletion || isNew || !ref.startsWith('refs/heads/')) return false;
  return (await p.as({}, 'merge-base', '--is-ancestor', from, to)).status === 0;
}

/** By way, what is said, and whether it is admitted. */
async function play(setUp) {
  const p = template.copy();
  const update = await updateOf(p, ...(await setUp(p)));
  const answers = [];
  for (const [way, [gate, ask]] of Object.entries(WAYS)) {
    if (!(await canDescribe(p, way, update))) continue;
    const { status, stderr } = await ask(p, update);
    answers.push({ way, gate, isAdmitted: status === 0, said: `${way}: ${stderr}` });
  }
  return answers;
}

test.each(Object.keys(ADMITTED))('every gate admits %s', async (name) => {
  for (const { isAdmitted, said } of await play(ADMITTED[name])) expect(isAdmitted, said).toBe(true);
});

const refusals = Object.entries(REFUSED).flatMap(([rule, scenes]) =>
  scenes.map(([name, ...rest]) => [name, rule, ...rest]),
);

test.each(refusals)('every gate that can refuses %s', async (_, name, message, setUp) => {
  const { notAt = {} } = RULES.find((rule) => rule.name === name);
  for (const { gate, isAdmitted, said } of await play(setUp)) {
    expect(isAdmitted, said).toBe(gate in notAt);
    if (!isAdmitted) expect(said).toMatch(message);
  }
});

test('a request is refused for what its merge would do, and so is that merge', async () => {
  const p = template.copy();
  const update = await updateOf(p, MAIN, await replayed(p));
  for (const way of ['check --ref', 'check --ci, on a request'])
    expect(await WAYS[way][1](p, update)).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/its merge would change .keysign\/maintainers\/eve.*a commit of its own/s),
    });
});

test("check --ref works out the merge into the receiving side's tip, however the range is written", async () => {
  const p = template.copy();
  const [honest, copy] = [await aside(p, PAT), await replayed(p)];
  await put(p, 'refs/heads/old', p.root);
  const ranges = (head) => [[head, '--not', '--remotes'], [`origin/main...${head}`], [`${head}^..${head}`]];
  const check = (range) => p.keysign(['check', '--ref', MAIN, ...range], p.settings);
  for (const range of ranges(honest)) expect(await check(range)).toMatchObject({ status: 0 });
  for (const range of ranges(copy))
    expect(await check(range)).toMatchObject({ status: 1, stderr: expect.stringContaining('its merge would change') });
});

test("in CI, a ref with the policy branch's name stays refused once the site has it, and that branch goes on", async () => {
  const p = template.copy();
  const job = async (ref, to) => WAYS['check --ci, on a push'][1](p, await updateOf(p, ref, to));
  await put(p, 'refs/heads/Main');
  const refusal = { status: 1, stderr: expect.stringContaining('in place of refs/heads/main') };
  expect(await job('refs/heads/Main', await p.commit(PAT))).toMatchObject(refusal);
  expect(await job(MAIN, 'HEAD')).toMatchObject({ status: 0 });
});

test('only a job, which runs after the push, says to put a rewound branch back', async () => {
  const answers = await play(async (p) => {
    await put(p, TOPIC, p.root);
    return [MAIN, p.root];
  });
  expect(answers.filter(({ said }) => said.includes('put the branch back')).map(({ gate }) => gate)).toEqual(['ci']);
});

test("the manual's table of gates says what the rules do, with each reason", () => {
  const manual = readFileSync(join(ROOT, 'docs/reference/guard.md'), 'utf8');
  const [, table] = /^(\| Rule +\|.*?)\n\n/ms.exec(manual);
  const [, , ...rows] = table.split('\n').map((line) =>
    line
      .split('|')
      .slice(1, -1)
      .map((cell) => cell.trim()),
  );
  const expected = RULES.map(({ name, notAt = {} }) => [
    name,
    ...['server', 'pre-push', 'range', 'ci', 'audit'].map((gate) => (gate in notAt ? 'no' : 'yes')),
    [...new Set(Object.values(notAt))].join('; '),
  ]);
  expect(rows).toEqual(expected);
});
