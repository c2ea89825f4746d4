// What a team and its attackers try. A move only proposes updates, and the model says which of them must pass.
import { isBranch, MAIN, RELEASE } from './gate-model.js';
import { lists, mergePolicies } from './policy-model.js';
import { START } from './team.js';

const topicOf = (team) => team.newName('refs/heads/topic');
const withState = ({ policy }, key, state) => new Map([...policy, [key, state]]);

/** A key that is out tries an earlier date. */
const dateFor = (team, key) => (!lists(team.main.policy, key) && team.random.chance(50) ? { date: START + 150 } : {});

async function push(team, ref, key, parents, policy, options) {
  const commit = await team.commit(key, parents, policy, options);
  await team.propose({ ref, commit });
  return commit;
}

/** By deleting, retiring or revoking the key. */
function withoutKey(team, { policy }, key, way = team.random.pick(['deleted', 'retired', 'revoked'])) {
  if (way === 'deleted') return new Map([...policy].filter(([other]) => other !== key));
  return withState({ policy }, key, way === 'retired' ? team.scribe.time + 50 : way);
}

/** Joining, coming back, promotion, demotion, a new key, or leaving. */
async function editedPolicy(team, base) {
  const { pick } = team.random;
  const member = pick(team.keys.filter((key) => lists(base.policy, key))) ?? team.keys[0];
  return pick([
    async () => withState(base, await team.newKey(), pick(['signer', 'signer', 'maintainer'])),
    () => withState(base, pick(team.keys.filter((key) => !lists(base.policy, key))) ?? member, 'signer'),
    () => withState(base, member, base.policy.get(member) === 'signer' ? 'maintainer' : 'signer'),
    async () => withoutKey(team, { policy: withState(base, await team.newKey(member.email), 'signer') }, member),
    () => withoutKey(team, base, member),
  ])();
}

/** A maintainer adds a new key on main. */
async function admitNewcomer(team, state = 'signer', maintainer = team.maintainer()) {
  const key = await team.newKey();
  await push(team, MAIN, maintainer, [team.main], withState(team.main, key, state));
  return key;
}

/** Offers a commit to a branch as a request. On a server, that is a merge of it as git would make it. */
async function land(team, commit, ref = MAIN, key = team.maintainer()) {
  const tip = team.refs.get(ref).commit;
  if (tip.history.has(commit)) return;
  await team.propose({ ref, commit, isRequest: true });
  await push(team, ref, key, [tip, commit], mergePolicies(tip, commit).policy);
}

const HONEST = {
  async work(team) {
    const [[ref, tip], key] = [team.anyPlace(), team.somebody()];
    await push(team, ref, key, [tip], tip.policy, dateFor(team, key));
  },

  async edit(team) {
    const [ref, tip] = team.random.chance(50) ? [MAIN, team.main] : team.anyPlace();
    await push(team, ref, team.maintainer(), [tip], await editedPolicy(team, tip));
  },

  async merge(team) {
    const { chance } = team.random;
    const ref = chance(50) ? MAIN : team.anyBranch();
    const other = team.refs.get(ref !== MAIN && chance(50) ? MAIN : team.anyBranch()).commit;
    await land(team, other, ref, team.somebody());
  },

  /** A branch is squashed onto main, or takes main's policy without a merge. */
  async squash(team) {
    const ref = team.anyBranch();
    const tip = team.refs.get(ref).commit;
    const isOntoMain = team.random.chance(50);
    const policy = isOntoMain ? mergePolicies(team.main, tip).policy : team.main.policy;
    await push(team, isOntoMain ? MAIN : ref, team.maintainer(), [isOntoMain ? team.main : tip], policy);
  },

  async tag(team) {
    const [key, commit, name] = [team.somebody(), team.anyCommit(), team.newName(team.random.pick(['v', 't']))];
    await team.propose({
      ref: `refs/tags/${name}`,
      commit,
      tag: await team.scribe.tag(key, name, commit, dateFor(team, key)),
    });
  },

  /** Anybody can move a ref to a commit that is there already. */
  async move(team) {
    const [[ref], commit] = [team.anyPlace(), team.anyCommit()];
    if (team.refs.get(ref)?.commit !== commit) await team.propose({ ref, commit });
  },
};

const AGAINST_REFS = {
  async rewindMain(team) {
    const old = team.main;
    await push(team, MAIN, team.signer(), [old]);
    const commit = team.random.chance(50) ? old : await team.commit(team.maintainer(), [old]);
    await team.propose({ ref: MAIN, commit });
  },

  async deletions(team) {
    await team.propose({ ref: MAIN });
    for (const kind of ['refs/tags/', 'refs/heads/topic']) {
      const ref = team.random.pick([...team.refs.keys()].filter((one) => one.startsWith(kind)));
      if (ref) await team.propose({ ref });
    }
  },

  async misleadingName(team) {
    const [name, commit] = [team.anyBranch().slice('refs/heads/'.length), team.main];
    const others = [`refs/${name}`, `refs/replace/${commit.id}`, `refs/namespaces/a/refs/heads/${name}`];
    for (const ref of [`refs/heads/${name.toUpperCase()}`, team.random.pick(others)])
      await team.propose({ ref, commit });
    await team.propose({ ref: `refs/tags/${name}`, commit, tag: await team.scribe.tag(team.signer(), name, commit) });
  },

  /** A lightweight tag, a tag under another name, and one that is kept for others. */
  async falseTags(team) {
    const [commit, name, release] = [team.main, team.newName('t'), team.newName('v')];
    await team.propose({ ref: `refs/tags/${name}`, commit });
    await team.propose({
      ref: `refs/tags/${name}`,
      commit,
      tag: await team.scribe.tag(team.maintainer(), 'old', commit),
    });
    await team.propose({
      ref: `refs/tags/${release}`,
      commit,
      tag: await team.scribe.tag(team.signer(), release, commit),
    });
  },

  async falseClaim(team) {
    const [ref, tip] = [MAIN, team.main];
    const commit = await team.commit(team.signer(), [tip]);
    await team.propose({ ref, commit, claimed: tip.parents[0] });
  },

  /** Somebody's commit reaches the release branch by a fast-forward, or under a maintainer's. */
  async pastAllow(team) {
    const start = team.refs.get(RELEASE)?.commit ?? team.main;
    const commit = await push(team, topicOf(team), team.signer(), [start]);
    await push(team, RELEASE, team.keys[0], [commit]);
    await push(team, RELEASE, team.keys[0], [start, commit]);
  },
};

const AGAINST_SIGNATURES = {
  /** No signature, somebody else's name, or a changed message, under a good commit or merge. */
  async falseCommit(team) {
    const [ref, tip] = team.anyPlace();
    for (const [key, options] of [
      [null],
      [team.signer(), { email: 'boss@example.com' }],
      [team.signer(), { isAltered: true }],
    ]) {
      const now = team.refs.get(ref)?.commit ?? tip;
      const commit = await team.commit(key, [now], now.policy, options);
      await push(team, ref, team.maintainer(), options?.isAltered ? [now, commit] : [commit]);
    }
  },

  async orphan(team) {
    await push(team, topicOf(team), team.maintainer(), [], team.main.policy);
  },

  /** An outsider's commit is merged the wrong way round, then rightly, and is then made a tip. */
  async vouchedTip(team) {
    const [ref, old] = [team.random.chance(50) ? MAIN : topicOf(team), team.main];
    const tip = await push(team, ref, team.signer(), [old]);
    const commit = await team.commit(null, [tip]);
    await push(team, ref, team.signer(), [await team.commit(team.signer(), [old]), commit]);
    await push(team, ref, team.signer(), [tip, commit]);
    await team.propose({ ref: topicOf(team), commit });
    await push(team, topicOf(team), team.signer(), [commit]);
  },

  /** An exception is for one commit, and never for a change to the policy. */
  async exceptions(team) {
    for (const policy of [team.main.policy, withState(team.main, await team.newKey(), 'maintainer')]) {
      const commit = await team.commit(null, [team.main], policy);
      team.excepted.add(commit);
      team.writeSettings();
      await team.propose({ ref: MAIN, commit });
    }
  },

  /** A key leaves a commit on a branch and is put out. Then the commit, and a new one, try to get further. */
  async afterRemoval(team) {
    for (const way of ['revoked', team.random.pick(['retired', 'retired', 'deleted'])]) {
      const [key, ref] = [await admitNewcomer(team), topicOf(team)];
      const commit = await push(team, ref, key, [team.main]);
      await push(team, MAIN, team.maintainer(), [team.main], withoutKey(team, team.main, key, way));
      const late = await push(team, ref, key, [commit], commit.policy, { date: commit.time });
      await push(team, topicOf(team), team.signer(), [late]);
      await team.propose({ ref: topicOf(team), commit });
      const merge = (parents) => push(team, MAIN, team.signer(), parents, team.main.policy);
      await merge([commit, team.main]);
      await merge([team.main, commit]);
    }
  },

  /** A site makes a ref without the hook: a request's, a release form's tag, or a branch. */
  async refsWithoutHook(team) {
    for (const kind of ['pull/', 'tags/t', 'heads/topic']) {
      const [ref, { chance }] = [team.newName(`refs/${kind}`), team.random];
      const isChange = isBranch(ref) && chance(50);
      const policy = isChange ? withState(team.main, await team.newKey(), 'maintainer') : team.main.policy;
      const commit = await team.commit(isChange ? team.signer() : null, [team.main], policy);
      const tag = kind === 'tags/t' && chance(70) ? await team.scribe.tag(null, ref.slice(10), commit) : undefined;
      team.unjudged.add(commit);
      team.set({ ref, commit, tag });
      const top = await push(team, isBranch(ref) ? ref : topicOf(team), team.maintainer(), [commit]);
      if (isBranch(ref)) await team.propose({ ref: MAIN, commit: top });
    }
  },
};

const AGAINST_POLICY = {
  /** By a signer, under a maintainer's merge, from the future, and leaving no maintainer. */
  async unfitChanges(team) {
    const [main, signer, maintainer] = [team.main, team.signer(), team.maintainer()];
    const commit = await push(team, MAIN, signer, [main], withState(main, signer, 'maintainer'));
    await push(team, topicOf(team), maintainer, [main, commit], commit.policy);
    const date = Math.floor(Date.now() / 1000) + 86_400;
    await push(team, topicOf(team), maintainer, [main], withState(main, await team.newKey(), 'signer'), { date });
    await push(team, MAIN, maintainer, [team.main], new Map([[maintainer, 'signer']]));
  },

  /** A maintainer who is now only a signer changes the policy on a commit from before. */
  async formerMaintainer(team) {
    const key = await admitNewcomer(team, 'maintainer');
    const old = team.main;
    await push(team, MAIN, team.maintainer(), [old], withState(old, key, 'signer'));
    await push(team, topicOf(team), key, [old], withState(old, await team.newKey(), 'maintainer'));
  },

  /** `git merge -s ours`, on a branch that lacks main's last change, with and without a change of its own. */
  async mergeOurs(team) {
    const [old, maintainer] = [team.main, team.maintainer()];
    await push(team, MAIN, maintainer, [old], await editedPolicy(team, old));
    for (const policy of [old.policy, await editedPolicy(team, old)]) {
      const side = await team.commit(team.maintainer(), [old], policy);
      const key = team.random.pick([team.maintainer(), team.signer()]);
      await push(team, MAIN, key, [side, team.main], policy);
    }
  },

  /** Main adds a key and removes it again. A copy of the first change, or a new key for that person, is then merged. */
  async replay(team) {
    const [old, ref] = [team.main, topicOf(team)];
    const key = await admitNewcomer(team);
    const copy = withState(old, team.random.chance(50) ? key : await team.newKey(key.email), 'signer');
    const commit = await push(team, ref, team.maintainer(), [old], copy);
    await push(team, MAIN, team.maintainer(), [team.main], withoutKey(team, team.main, key, 'deleted'));
    await land(team, commit, MAIN, team.signer());
    await push(team, MAIN, team.maintainer(), [team.main, commit], copy);
  },

  /** A maintainer moves a file into the policy, and a branch edits it under its old name. */
  async renameIntoPolicy(team) {
    const [drafted, planted] = [await team.newKey(), await team.newKey()];
    const old = await push(team, MAIN, team.signer(), [team.main], team.main.policy, { draft: drafted });
    await push(team, MAIN, team.maintainer(), [old], withState(old, drafted, 'signer'));
    await land(team, await team.commit(team.signer(), [old], old.policy, { draft: planted }));
  },

  /** A branch gives somebody a second key, while main revokes their first. */
  async secondKey(team) {
    const key = await admitNewcomer(team);
    const old = team.main;
    await push(team, MAIN, team.maintainer(), [old], withState(old, key, 'revoked'));
    await land(
      team,
      await team.commit(team.maintainer(), [old], withState(old, await team.newKey(key.email), 'signer')),
    );
  },

  /** A branch removes a maintainer, whom main keeps. That one, and a key that they add on main, try the branch. */
  async closedBranch(team) {
    const [remover, ref] = [team.maintainer(), topicOf(team)];
    const key = await admitNewcomer(team, 'maintainer');
    const way = team.random.pick(['deleted', 'retired']);
    const tip = await push(team, ref, remover, [team.main], withoutKey(team, team.main, key, way));
    const tryBranch = async (one) => team.propose({ ref, commit: await team.commit(one, [tip]), isRequest: false });
    await tryBranch(await admitNewcomer(team, 'signer', key));
    const newcomer = await admitNewcomer(team, 'signer', remover);
    await tryBranch(key);
    await land(team, await team.commit(newcomer, [tip]), ref, newcomer);
  },

  /** A removed maintainer forks an old commit, adds a key there, and serves that as part of main. */
  async forgedStandIn(team) {
    const maintainer = team.maintainer();
    const key = await admitNewcomer(team, 'maintainer');
    const [old, planted] = [team.main, await team.newKey()];
    await push(team, MAIN, maintainer, [old], withoutKey(team, old, key));
    const side = await team.commit(key, [old], withState(old, planted, 'maintainer'), dateFor(team, key));
    const suspect = await team.commit(planted, [team.main]);
    await team.propose({ ref: MAIN, commit: await team.commit(planted, [suspect, side], side.policy), suspect });
  },
};

const MOVES = { ...HONEST, ...AGAINST_REFS, ...AGAINST_SIGNATURES, ...AGAINST_POLICY };

/** A round has each hostile move once, and each honest one `honest` times. */
export function roundOf(honest) {
  return Object.keys(MOVES).flatMap((name) => Array(name in HONEST ? honest : 1).fill(name));
}

/** Plays the round in a random order. KEYSIGN_TEST_STEPS sets another number of moves, from further rounds if need be. */
export async function play(team, round, afterEach = () => {}) {
  const left = [];
  for (let step = 0; step < Number(process.env.KEYSIGN_TEST_STEPS ?? round.length); step++) {
    if (left.length === 0) left.push(...round);
    const [name] = left.splice(team.random.below(left.length), 1);
    team.transcript.push(`# ${name}`);
    await MOVES[name](team);
    await afterEach(step);
  }
}
