// Scenes for each rule of a sealed policy, and for each of its details. A refusal stands beside a twin that passes. A scene
// goes through the gates that could differ on it, and otherwise through the server's hook.
import { describe, expect, test } from 'vitest';
import { sharedSandbox } from '../../support/sandbox.js';
import { sealedProjects } from '../../support/sealed.js';
import {
  AUDIT,
  admitted,
  commitOn,
  config,
  EACH_KIND,
  EVE,
  EVERY,
  ending,
  HOOK,
  HOUR,
  hence,
  isoDate,
  JOB,
  MAIN,
  merge,
  mergeOn,
  NO_EVE,
  on,
  onlyDev,
  PAT,
  PUSHES,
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

const box = sharedSandbox(() => projects.prepare('ops', 'spare'));
const projects = sealedProjects(box);
const { entry, sealByHand } = projects;
const { team, propose, advance, change } = sealedScenes(projects);

const OPS = { key: 'ops' };
const SPARE = { key: 'spare', email: 'dev@example.com' };
const spareKey = () => ({ '.keysign/maintainers/spare': `dev@example.com ${box.keys.spare.line}\n` });
const later = (p, seconds) => Object.assign(p, { clock: () => hence(seconds) });

/** Each row spoils a seal in one way: the options for `sealByHand`, and the cause that is given. */
const misfits = (p) => [
  [{ by: [] }, /signed by 0 of the 1 maintainer/],
  [{ by: ['pat'] }, /signed by 0 of the 1 maintainer that it needs; .* untrusted/],
  [{ namespace: 'git' }, /seal 3 .*namespace/],
  [{ edit: (text) => text.replace(/^date \d{4}/m, 'date 2020') }, /seal 3 has a damaged signature/],
  [{ edit: (text) => text.padEnd(8 * 2 ** 20 + 1) }, /8 MiB/],
  [{ lines: { 'keysign policy': 2 } }, /version 2, which needs a newer keysign/],
  [{ lines: { number: 4 } }, /seal 4 does not follow the policy in force, which has seal 2/],
  [{ lines: { previous: p.root } }, /seal 3 does not follow/],
  [{ lines: { content: p.root } }, /has changed since seal 3 was made/],
  [{ lines: { after: '1'.repeat(40) } }, /made on 1111111, which is not in this history/],
];

const SCENES = {
  'a policy is one exact tree with a seal that fits': {
    async "a signer may commit a seal, and a maintainer's commit is no seal"(p) {
      await refused(p, /has changed since seal 2/, MAIN, await p.commit({ files: entry('ops') }), EVERY);
      await admitted(p, MAIN, await propose(p, entry('ops'), { who: PAT }), EVERY);
    },
    async 'a seal that does not fit is refused with its cause'(p) {
      for (const [options, cause] of misfits(p)) await refused(p, cause, MAIN, await propose(p, entry('ops'), options));
      await admitted(p, MAIN, await propose(p, entry('ops'), { by: ['pat', 'dev'] }));
    },
    async 'any other .keysign is just files, on a branch and below the tip'(p) {
      const files = await propose(p, entry('ops', 'maintainers'), { by: ['ops'], who: PAT });
      await admitted(p, TOPIC, files);
      await refused(p, /untrusted/, TOPIC, await p.commit(OPS));
      await on(p, files);
      await admitted(p, MAIN, await p.do(PAT, 'revert', '--no-edit', 'HEAD'), [...HOOK, ...REQUEST]);
    },
    async "a quorum of two takes two people, and one person's two keys are one"(p) {
      await change(p, { ...entry('ops', 'maintainers'), ...spareKey(), ...config('quorum = 2') });
      for (const by of [
        ['dev', 'dev'],
        ['dev', 'spare'],
        ['dev', 'pat'],
      ])
        await refused(p, /signed by 1 of the 2 maintainers/, MAIN, await propose(p, config(''), { by }));
      await admitted(p, MAIN, await propose(p, config(''), { by: ['spare', 'ops'] }));
    },
    async 'of two seals that follow one policy, only the first lands'(p) {
      const second = await propose(p, entry('ops'));
      await change(p, NO_EVE);
      await refused(p, /once it is merged/, MAIN, second, REQUESTS);
      await mergeOn(p, p.main, {}, '-s', 'ours', second);
      await p.git('restore', '--source', second, '--staged', '--worktree', '.keysign');
      await refused(p, /seal 3 does not follow/, MAIN, await p.commit());
      await admitted(p, MAIN, await propose(p, entry('ops')), REQUEST);
    },
    async 'an old policy does not come back with its seal'(p) {
      const old = p.main;
      await change(p, NO_EVE);
      await p.git('checkout', old, '--', '.keysign');
      await refused(p, /seal 2 does not follow the policy in force, which has seal 3/, MAIN, await p.commit());
      await admitted(p, MAIN, await propose(p, entry('eve')));
    },
  },

  'a policy is in force from the commit that lands it': {
    async 'by a merge, a squash or a rebase, and only as it was sealed'(p) {
      const proposal = await propose(p, entry('ops'));
      advance(p, await commitOn(p, p.main, PAT));
      await admitted(p, MAIN, proposal, REQUEST);
      const LANDINGS = [
        () => merge(p, PAT, proposal),
        () => p.do(PAT, 'merge', '-q', '--squash', proposal).then(() => p.commit(PAT)),
        () => p.do(PAT, 'cherry-pick', proposal),
      ];
      for (const landing of LANDINGS) {
        await on(p, p.main);
        await landing();
        await admitted(p, MAIN, await p.commit(OPS));
      }
      await on(p, p.main);
      await p.do(PAT, 'merge', '-q', '--squash', proposal);
      await refused(
        p,
        /has changed since seal 3/,
        MAIN,
        await p.commit({ ...PAT, files: entry('pat', 'maintainers') }),
      );
    },
    async 'the tip must have it'(p) {
      await refused(p, /there is no .keysign directory/, MAIN, await p.commit({ files: { '.keysign': null } }));
      await refused(p, /has no seal/, MAIN, await commitOn(p, p.main, { files: { '.keysign/seal': null } }));
      await admitted(p, MAIN, await p.do({}, 'revert', '--no-edit', 'HEAD'));
    },
    async 'a step that merges a seal must land it'(p) {
      const proposal = await propose(p, NO_EVE);
      await refused(
        p,
        /the seal in \w+, and does not land it/,
        MAIN,
        await mergeOn(p, p.main, EVE, '-s', 'ours', proposal),
        EACH_KIND,
      );
      await admitted(p, MAIN, await mergeOn(p, p.main, EVE, proposal), EACH_KIND);
    },
    async 'a merge by git pull is fine, unless a landing would leave the line'(p) {
      const own = await p.commit(EVE);
      advance(p, await commitOn(p, p.main, PAT));
      await admitted(p, MAIN, await mergeOn(p, own, EVE, p.main), [...HOOK, ...AUDIT]);
      await change(p, NO_EVE);
      await refused(p, /seal 3 has landed in \w+, which must stay/, MAIN, await mergeOn(p, own, EVE, p.main), PUSHES);
    },
  },

  'each step is judged by the policy before it, and every other ref by the newest': {
    async 'a newcomer signs after the landing, and not in its step'(p) {
      const proposal = await propose(p, entry('ops'));
      const early = await p.commit(OPS);
      await refused(p, /untrusted/, MAIN, early, REQUEST);
      await refused(p, /untrusted/, MAIN, await mergeOn(p, p.main, {}, early), [...HOOK, ...AUDIT]);
      await admitted(p, MAIN, early);
      await refused(p, /untrusted/, TOPIC, await commitOn(p, p.root, OPS));
      advance(p, proposal);
      await admitted(p, TOPIC, 'HEAD');
    },
    async 'a removed key gets nothing in, whatever its date and whichever ref has it'(p) {
      const old = await p.commit({ ...EVE, date: '2020-01-01T00:00:00Z' });
      await admitted(p, TOPIC, old);
      put(p, TOPIC);
      await change(p, NO_EVE);
      await refused(p, /untrusted/, MAIN, await merge(p, {}, old), EACH_KIND);
      await refused(p, /untrusted/, TOPIC, await commitOn(p, old, PAT));
      await refused(p, /untrusted/, await tag(p, EVE, 'v1', p.root), 'refs/tags/v1');
    },
    async 'a maintainer changes keys in the commit that has the seal, and in no other'(p) {
      const files = { '.keysign/maintainers': null, ...spareKey() };
      const rotation = await propose(p, files, { who: SPARE });
      await admitted(p, MAIN, rotation, [...HOOK, ...REQUEST]);
      await refused(p, /untrusted/, MAIN, await p.commit(SPARE), REQUEST);
      await admitted(p, MAIN, await mergeOn(p, p.main, SPARE, rotation));
      await refused(p, /untrusted/, MAIN, await p.commit());
      await refused(p, /untrusted/, MAIN, await propose(p, files, { who: SPARE, by: ['spare'] }));
    },
  },

  'a seal may keep a ref': {
    async 'its commits pass for each ref that has the kept commit itself, and no further ones do'(p) {
      const [first, second, third] = [await p.commit(EVE), await p.commit(EVE), await p.commit(EVE)];
      put(p, TOPIC, second);
      await change(p, NO_EVE, { keep: [[second, TOPIC]] });
      await admitted(p, TOPIC, await commitOn(p, second, PAT));
      expect(await p.statuses(['check', '--ref', 'topic', `${p.main}..HEAD`])).toEqual(['kept', 'kept', 'good']);
      await refused(p, /untrusted/, TOPIC, third);
      await refused(p, /untrusted/, RELEASE, first);
      await refused(p, /untrusted/, MAIN, await mergeOn(p, p.main, {}, first), EACH_KIND);
      await admitted(p, MAIN, await mergeOn(p, p.main, {}, second), EACH_KIND);
    },
    async 'a kept branch may be deleted, merged or not, and a later seal keeps only what it lists'(p) {
      const [merged, dropped, open] = [
        await p.commit(EVE),
        await commitOn(p, p.main, EVE),
        await commitOn(p, p.main, EVE),
      ];
      await change(p, NO_EVE, {
        keep: [
          [merged, TOPIC],
          [dropped, RELEASE],
          [open, 'refs/heads/open'],
        ],
      });
      advance(p, await merge(p, {}, merged));
      await admitted(p, 'refs/heads/open', open);
      await change(p, entry('ops'), { keep: [[dropped, RELEASE]] });
      await refused(p, /untrusted/, 'refs/heads/open', open);
      await box.git('clone', '-q', '--no-local', p.server, `${p.work}-fresh`);
      const { status, stderr } = await box.call(['policy', 'trust', p.root], { cwd: `${p.work}-fresh` });
      expect(status, stderr).toBe(0);
    },
    async 'a tag is kept under its own name alone'(p) {
      const work = await p.commit(EVE);
      const ref = await tag(p, EVE, 'v1');
      await change(p, NO_EVE, {
        keep: [
          [await p.git('rev-parse', ref), ref],
          [work, `${ref}^{}`],
        ],
      });
      await admitted(p, ref, ref, [...HOOK, ...AUDIT]);
      await refused(p, /untrusted/, 'refs/tags/v2', ref);
      await refused(p, /untrusted/, await tag(p, EVE, 'v1', p.root), ref);
    },
    async 'an exception mends a bad step, for as long as the newest policy has it'(p) {
      const bad = advance(p, await p.commit(UNSIGNED));
      await refused(p, /unsigned/, MAIN, await p.commit(), EACH_KIND);
      await admitted(p, TOPIC, 'HEAD');
      const mended = await propose(p, config(`except = ${bad}`));
      await admitted(p, MAIN, mended, EACH_KIND);
      advance(p, mended);
      await refused(p, /unsigned/, MAIN, await propose(p, config('')), [...HOOK, ...REQUEST]);
      await admitted(p, MAIN, await propose(p, entry('ops')));
    },
  },

  'a key must be valid when it signed, at the date of the seal, and for what is new now': {
    async 'an earlier date does not help a key that a seal has ended'(p) {
      const old = await p.commit({ ...EVE, date: isoDate(hence(-2 * HOUR)) });
      put(p, TOPIC);
      await admitted(p, TOPIC, old, AUDIT);
      await change(p, ending(box, 'eve', hence(-HOUR)));
      await refused(p, /topic refused: 1 of 1 new commit\n.*expired/, TOPIC, old, AUDIT);
      await refused(p, /expired/, MAIN, await merge(p, {}, old));
    },
    async 'a key that has run out since keeps what a branch has, and adds nothing'(p) {
      await change(p, ending(box, 'eve', hence(HOUR)));
      advance(p, await p.commit(EVE));
      const [old, fresh] = [await p.commit(EVE), await p.commit(EVE)];
      const release = await tag(p, EVE, 'v1', p.main);
      put(p, TOPIC, old);
      await admitted(p, release, release);
      later(p, 2 * HOUR);
      await refused(p, /expired/, release, release);
      await refused(p, /expired/, TOPIC, fresh, [...HOOK, ...JOB]);
      await admitted(p, TOPIC, fresh, AUDIT);
      await admitted(p, MAIN, await mergeOn(p, p.main, {}, old), [...HOOK, ...JOB]);
    },
    async 'a new seal needs keys that are valid now, and one that has landed does not'(p) {
      await change(p, ending(box, 'ops', hence(HOUR), 'maintainers'));
      const proposal = await propose(p, NO_EVE, { by: ['ops'] });
      later(p, 2 * HOUR);
      await refused(p, /ops@example.com is expired/, MAIN, proposal, [...HOOK, ...REQUEST]);
      advance(p, proposal);
      await admitted(p, MAIN, await p.commit());
    },
  },

  'a seal that fits, and is refused': {
    async 'is not taken for just files, and no exception covers it'(p) {
      const ahead = await propose(p, entry('ops'), { lines: { date: isoDate(hence(HOUR)) } });
      await refused(p, /seal 3 is dated .* in the future/, MAIN, ahead, EACH_KIND);
      await refused(p, /in the future/, MAIN, await p.do({}, 'revert', '--no-edit', 'HEAD'));
      await on(p, ahead);
      await sealByHand(p, config(`except = ${ahead}`), { on: ahead });
      await refused(p, /in the future/, MAIN, await p.commit());
      await admitted(later(p, HOUR), MAIN, ahead);
    },
    async 'leaves a policy that cannot be used'(p) {
      await refused(p, /maintainers has no valid key/, MAIN, await propose(p, { '.keysign/maintainers': null }));
      await refused(p, /keysign.colour, which cannot be set/, MAIN, await propose(p, config('colour = red')));
      await refused(p, /cannot be unsealed/, MAIN, await propose(p, config('sealed = false')));
      await admitted(p, MAIN, await propose(p, config('quorum = 1')));
    },
  },

  allow: {
    async 'each step of the policy branch falls under the rule before it'(p) {
      advance(p, await p.commit(PAT));
      await change(p, config(onlyDev(MAIN)), { who: PAT });
      const work = await p.commit(PAT);
      await refused(p, /only for dev/, MAIN, work, EACH_KIND);
      await admitted(p, MAIN, await mergeOn(p, p.main, {}, work), [...HOOK, ...AUDIT]);
      await refused(p, /only for dev/, MAIN, await propose(p, entry('ops'), { who: PAT }));
      advance(p, await commitOn(p, p.main, {}));
      await refused(p, /only for dev/, MAIN, await mergeOn(p, work, {}, p.main));
    },
    async "another ref cannot be made at, or moved to, a commit of main's that somebody else has signed"(p) {
      const start = await change(p, config(onlyDev(RELEASE)));
      const work = advance(p, await p.commit(PAT));
      await refused(p, /only for dev/, RELEASE, work);
      await admitted(p, RELEASE, start);
      put(p, RELEASE, start);
      await refused(p, /only for dev/, RELEASE, work, [...HOOK, ...JOB]);
      await admitted(p, RELEASE, await mergeOn(p, start, {}, work));
    },
    async "another ref falls under the newest policy's keys, even at a commit of main's"(p) {
      const old = p.main;
      await change(p, { '.keysign/maintainers': null, ...spareKey(), ...config(onlyDev(RELEASE)) }, { who: SPARE });
      await refused(p, /only for dev/, RELEASE, old);
      await admitted(p, RELEASE, p.main);
    },
    async "it does not apply to what the ref's own keep covers"(p) {
      const work = await p.commit(PAT);
      await change(p, config(onlyDev('refs/heads/release*')), { keep: [[work, RELEASE]] });
      await admitted(p, RELEASE, work, [...HOOK, ...AUDIT]);
      await refused(p, /only for dev/, `${RELEASE}-2`, work);
      await refused(p, /only for dev/, RELEASE, await commitOn(p, work, PAT));
      await refused(p, /only for dev/, RELEASE, advance(p, await commitOn(p, p.main, PAT)));
    },
  },

  trustMerges: {
    async 'a merge vouches under the policy before it, and for its own step alone'(p) {
      const work = await commitOn(p, p.root, UNSIGNED);
      const early = await mergeOn(p, p.main, {}, work);
      await refused(p, /unsigned/, MAIN, early);
      await change(p, config('trustMerges = true'));
      await admitted(p, MAIN, await merge(p, PAT, work), [...HOOK, ...REQUEST, ...JOB]);
      advance(p, early);
      const proposal = await propose(p, config('trustMerges = true'));
      const further = await commitOn(p, work, UNSIGNED);
      await refused(p, new RegExp(`${work.slice(0, 7)}.*unsigned`), MAIN, await mergeOn(p, proposal, {}, further));
    },
    async 'a merge by git pull vouches for nothing new, and spoils nothing that the branch had'(p) {
      await change(p, config('trustMerges = true'));
      const start = advance(p, await mergeOn(p, p.main, {}, await p.commit(UNSIGNED)));
      const [own, unsigned] = [await p.commit(PAT), await commitOn(p, start, UNSIGNED)];
      advance(p, await commitOn(p, start, {}));
      await admitted(p, MAIN, await mergeOn(p, own, PAT, p.main));
      await refused(p, /unsigned/, MAIN, await merge(p, PAT, unsigned));
    },
    async 'a ref at a vouched commit must be kept, and does not spoil the policy branch'(p) {
      await change(p, config('trustMerges = true'));
      const work = await p.commit(UNSIGNED);
      advance(p, await mergeOn(p, p.main, {}, work));
      await refused(p, /^(?!.*main refused).*topic refused.*unsigned/s, TOPIC, work, [...HOOK, ...AUDIT]);
      await change(p, config(''));
      await refused(p, /unsigned/, TOPIC, work);
      put(p, TOPIC, work);
      expect((await p.keysign(['check', '--history', '--all'])).status).toBe(1);
      await change(p, entry('ops'), { keep: [[work, TOPIC]] });
      await admitted(p, TOPIC, work, [...HOOK, ...AUDIT]);
      expect((await p.keysign(['check', '--history', '--all'])).status).toBe(0);
    },
  },

  'revocations, and the settings': {
    async "the policy's revocation does not reach back, and what it has not kept is refused"(p) {
      const [landed, open] = [advance(p, await p.commit(EVE)), await p.commit(EVE)];
      await change(p, revocation(box, 'eve'));
      await admitted(p, MAIN, await p.commit(), AUDIT);
      await refused(p, /revoked/, TOPIC, open);
      expect((await p.keysign(['log', `${landed}^!`])).stdout).toMatch(/revoked later/);
    },
    async 'keysign.revoked overrides a keep and an exception, and only an audit applies it to what has landed'(p) {
      advance(p, await p.commit(EVE));
      const [kept, excepted] = [await p.commit(EVE), await commitOn(p, p.main, EVE)];
      await change(p, config(`except = ${excepted}`), { keep: [[kept, TOPIC]] });
      for (const commit of [kept, excepted]) await admitted(p, TOPIC, commit);
      p.settings['keysign.revoked'] = box.path('eve.pub');
      await refused(p, /revoked/, TOPIC, kept);
      await refused(p, /revoked/, TOPIC, excepted);
      await admitted(p, MAIN, await p.commit(), [...HOOK, ...JOB]);
      await refused(p, /revoked/, MAIN, 'HEAD', AUDIT);
    },
    async 'the commit that lands a seal may be allowed by either policy'(p) {
      await change(p, config(`[keysign "${MAIN}"]\nallow = eve@example.com`));
      await refused(p, /only for eve/, MAIN, await propose(p, config(onlyDev(MAIN)), { who: PAT }), EACH_KIND);
      await admitted(p, MAIN, await propose(p, config(onlyDev(MAIN))), EACH_KIND);
    },
    async 'keysign.revoked overrides the exception for a step that has swallowed a seal'(p) {
      const step = await mergeOn(p, p.main, EVE, '-s', 'ours', await propose(p, NO_EVE));
      await sealByHand(p, config(`except = ${step}`));
      await p.commit();
      await admitted(p, MAIN, 'HEAD');
      p.settings['keysign.revoked'] = box.path('eve.pub');
      await refused(p, /revoked/, MAIN, 'HEAD');
    },
    async "a ref on an old commit of main passes, even where the dates mislead git's listing"(p) {
      const old = await p.commit(EVE);
      for (let day = 9; day > 1; day--) await p.commit({ date: `2020-01-0${day}T00:00:00Z` });
      advance(p, await p.commit());
      await change(p, NO_EVE);
      expect(await p.git('rev-list', old, `^${p.main}`)).toContain(old);
      await admitted(p, TOPIC, old);
      await refused(p, /1 of \d+ new/, TOPIC, await commitOn(p, old, EVE));
    },
    async 'an audit refuses a seal by a key in keysign.revoked, whoever has committed it'(p) {
      await change(p, entry('ops', 'maintainers'));
      const landed = await change(p, NO_EVE, { who: PAT, by: ['ops'] });
      await admitted(p, MAIN, landed, AUDIT);
      p.settings['keysign.revoked'] = box.path('ops.pub');
      await refused(p, /ops@example.com is revoked/, MAIN, landed, AUDIT);
    },
    async 'a key in keysign.revoked seals nothing new, and its seals stay in force'(p) {
      await change(p, entry('ops', 'maintainers'));
      p.settings['keysign.revoked'] = box.path('dev.pub');
      await refused(p, /dev@example.com is revoked/, MAIN, await propose(p, NO_EVE, { who: PAT }), [
        ...HOOK,
        ...REQUEST,
      ]);
      await admitted(p, MAIN, await propose(p, NO_EVE, { who: OPS, by: ['dev', 'ops'] }));
    },
    async 'a demand in the settings holds beside a leniency there'(p) {
      Object.assign(p.settings, { 'keysign.trustMerges': 'true', 'keysign.requireAttestation': 'true' });
      await refused(p, /evidence/, MAIN, await p.commit(PAT));
    },
    async 'an allow in the settings holds for what has not landed, and in an audit for all'(p) {
      advance(p, await p.commit(PAT));
      p.settings[`keysign.${MAIN}.allow`] = 'dev@example.com';
      await refused(p, /only for dev/, MAIN, await p.commit(PAT));
      await admitted(p, MAIN, await commitOn(p, p.main, {}));
      await refused(p, /only for dev/, MAIN, 'HEAD', AUDIT);
    },
    async 'check without --ref judges just the commits that it is given'(p) {
      put(p, TOPIC, await p.commit(UNSIGNED));
      await p.commit(PAT);
      expect(await p.statuses(['check', 'HEAD^..HEAD'])).toEqual(['good']);
      expect(await p.statuses(['check', '--ref', 'topic', 'HEAD^..HEAD'])).toEqual(['unsigned', 'good']);
      await commitOn(p, p.main, { files: entry('ops') });
      expect(await p.statuses(['check', '--ref', 'main', 'HEAD^..HEAD'])).toEqual(['unsealed']);
    },
  },
};

describe.each(Object.keys(SCENES))('%s', (rule) => {
  test.each(Object.keys(SCENES[rule]))('%s', async (name) => SCENES[rule][name](await team()));
});
