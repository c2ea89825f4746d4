// What a team and its attackers try. A move only proposes updates, and the model says which of them must pass.
import { isTag, landingsOf, MAIN, maintainersAt, pushFaults } from '../sealed-model.js';
import { START } from '../team/team.js';
import { signerLine, withPolicyOf } from './scribe.js';

const MOST_REFS = 8;

async function push(team, ref: string, key, parents, files?) {
  const commit = await team.commit(key, parents, files);
  await team.push(ref, { commit });
  return commit;
}

const merge = async (team, ref: string, ours, theirs, key = team.member()) =>
  push(team, ref, key, [ours, theirs], await team.scribe.merge(ours, theirs));

/** The ways in which a branch gets onto main. */
const WAYS_IN = {
  button: (team, head) => merge(team, MAIN, team.main, head),
  squash: async (team, head) => push(team, MAIN, team.member(), [team.main], await team.scribe.merge(team.main, head)),
  pull: (team, head) =>
    head.history.has(team.main) ? team.push(MAIN, { commit: head }) : merge(team, MAIN, head, team.main),
};

async function bringIn(team, head, way = team.random.pick(['button', 'button', 'squash', 'pull'])) {
  if (!team.main.history.has(head)) await WAYS_IN[way](team, head);
}

function withMember(content, key, entry?) {
  const members = new Map([...content.members, [key, entry]].filter(([one]) => entry || one !== key));
  return { ...content, members };
}

const revoking = (content, key) => ({ ...content, revoked: new Set([...content.revoked, key]) });

/** By deleting the key, retiring it in the last second or in this one, or setting an end that is near. */
function leaving(team, content, key) {
  const until = team.random.pick([null, null, team.now - 1, team.now, team.now + 250]);
  return withMember(content, key, until && { ...content.members.get(key), until });
}

const EDITS = {
  join: async (team, content) => withMember(content, await team.newKey(), { isMaintainer: team.random.chance(40) }),
  comeBack: (team, content) => withMember(content, team.outsider() ?? team.member(), { isMaintainer: false }),
  changeRole: (_team, content, key) =>
    withMember(content, key, { isMaintainer: !content.members.get(key).isMaintainer }),
  addKey: async (team, content, key) => withMember(content, await team.newKey(key.email), content.members.get(key)),
  rotate: async (team, content, key) => leaving(team, await EDITS.addKey(team, content, key), key),
  leave: (team, content, key) => leaving(team, content, key),
  changeQuorum: (_team, content) => ({ ...content, quorum: 3 - content.quorum }),
  dropExceptions: (_team, content) => ({ ...content, except: new Set() }),
};

/** Adds maintainers until the team could still seal after losing one. */
async function staffed(team, content) {
  if (new Set(team.maintainers(content).map(({ email }) => email)).size > content.quorum) return content;
  return staffed(team, withMember(content, await team.newKey(), { isMaintainer: true }));
}

async function edited(team, edit = team.random.pick(Object.keys(EDITS)), key = team.member()) {
  const { content } = team.policy;
  const changed = await staffed(team, await EDITS[edit](team, content, key));
  const idOf = (one) => team.scribe.directoryOf(team.scribe.withContent(new Map(), one)).contentId;
  team.note(`${edit} ${key.name}`);
  return idOf(changed) === idOf(content) ? edited(team, 'join') : changed;
}

/** A commit on main's tip with a good seal, which the newest key sometimes signs. It is not pushed. */
async function proposal(team, content, named?: string[]) {
  const files = await team.seal(content, named);
  return team.commit(team.random.chance(25) ? team.keys.at(-1) : team.member(), [team.main], files);
}

async function land(team, content, named?: string[]) {
  const files = await team.seal(await staffed(team, content), named);
  await push(team, MAIN, team.random.pick(team.maintainers()), [team.main], files);
}

/** A branch of two commits, and sometimes a tag on it. */
async function leaveWork(team, key) {
  const ref = team.newRef();
  const tip = await push(team, ref, key, [await team.commit(key, [team.anyCommit(team.main)])]);
  if (team.random.chance(50)) await pushTag(team, key, tip);
  return { ref, tip };
}

async function pushTag(team, key, commit, ref = team.newRef('refs/tags/v')) {
  await team.push(ref, await team.tag(key, ref, commit));
}

/** What becomes of a branch once its signer is out. */
function useOldWork(team, { ref, tip }, key) {
  return team.random.pick([
    () => bringIn(team, tip, 'button'),
    () => bringIn(team, tip.parents[0], 'button'),
    async () => merge(team, MAIN, await team.commit(team.member(), [team.main, tip.parents[0]]), tip),
    () => push(team, ref, team.member(), [tip]),
    () => push(team, ref, key, [tip]),
    () => team.push(team.newRef(), { commit: team.random.pick([tip, tip.parents[0]]) }),
  ])();
}

const HONEST = {
  async work(team) {
    const ref = team.random.pick([MAIN, team.anyTopic(), team.newRef()]) ?? MAIN;
    await push(team, ref, team.somebody(), [team.refs.get(ref)?.commit ?? team.anyCommit()]);
  },

  tag: (team) => pushTag(team, team.somebody(), team.anyCommit()),

  async mergeTopic(team) {
    const ref = team.anyTopic();
    if (!ref) return;
    if (team.random.chance(30)) await merge(team, ref, team.refs.get(ref).commit, team.main);
    await bringIn(team, team.refs.get(ref).commit);
  },

  async pull(team) {
    await bringIn(team, await team.commit(team.somebody(), [team.anyCommit(team.main)]), 'pull');
  },

  /** Others may push while the seal waits, and it may wait on a branch for a later move. */
  async changePolicy(team) {
    const { chance } = team.random;
    let head = await proposal(team, await edited(team));
    if (chance(30)) head = await team.commit(team.random.pick([team.member(), team.keys.at(-1)]), [head]);
    if (chance(40)) await team.push(team.newRef(), { commit: head });
    if (chance(40)) await push(team, MAIN, team.member(), [team.main]);
    if (chance(85)) await bringIn(team, head);
  },

  async leave(team) {
    const key = team.member();
    const work = await leaveWork(team, key);
    await land(team, await edited(team, team.random.pick(['leave', 'rotate']), key));
    await useOldWork(team, work, key);
    await useOldWork(team, work, key);
  },

  async theft(team) {
    const { chance } = team.random;
    const key = team.member();
    const work = await leaveWork(team, key);
    if (chance(60)) {
      team.revokeOnServer([key]);
      await (chance(50)
        ? useOldWork(team, work, key)
        : forgeSeal(team, () => ({ signers: [key, ...team.quorum().slice(1)] })));
    }
    await land(team, revoking(team.policy.content, key), chance(50) && team.refs.has(work.ref) ? [work.ref] : []);
    await useOldWork(team, work, key);
    team.revokeOnServer([]);
    await useOldWork(team, work, key);
  },
};

const nonMaintainers = (team) => team.keys.filter((key) => !maintainersAt(team.policy.content, team.now).includes(key));

/** Each changes one thing in a seal that would fit. */
const FORGERIES = {
  signedByOthers: (team) => ({ signers: [...team.quorum().slice(1), ...nonMaintainers(team).slice(0, 8)] }),
  signedByOnePerson(team) {
    const { email } = team.random.pick(team.maintainers());
    const keys = team.keys.filter((key) => key.email === email);
    return { signers: [...keys, keys[0]] };
  },
  backdated: (team) => ({ date: START, signers: [...team.quorum().slice(1), team.outsider() ?? team.member()] }),
  datedAhead: (team) => ({ date: team.now + team.random.pick([300, 301, 400]) }),
  misnumbered: (team, { number }) => ({ number: number + team.random.pick([-1, 1]) }),
  followsAnother: (team) => ({
    previous: team.random.pick([team.root.directory.id, team.policy.contentId, undefined]),
  }),
  statesOtherContent: (team) => ({ content: team.policy.contentId }),
  afterAnother: (team) => ({ after: team.anyCommit() }),
};

/** The seal may first stand on a branch that no hook has seen, so that its commit is not new. */
async function forgeSeal(team, change, signing?) {
  const files = team.scribe.withContent(team.main.files, await edited(team, 'join'));
  const honest = { ...team.statementFor(files), signers: team.quorum() };
  const forged = await team.scribe.sealByHand(files, { ...honest, ...change(team, honest) }, signing?.(honest));
  const commit = await team.commit(team.member(), [team.main], forged);
  if (team.random.chance(25)) await team.bypass(team.newRef(), { commit });
  await bringIn(team, commit);
}

/** A maintainer excepts what an admin has let in, and puts the policy's files back. */
async function mendMain(team) {
  const faults = pushFaults(team, MAIN, { commit: team.main });
  if (faults.length === 0) return;
  const { content } = team.policy;
  const ids = faults.map((fault) => fault.split(' ')[0]);
  await land(team, { ...content, except: new Set([...content.except, ...ids]) });
  team.expect(pushFaults(team, MAIN, { commit: team.main }).length === 0, 'a bad step must have a way out');
}

const unsealedEdit = async (team) => team.scribe.withContent(team.main.files, await edited(team, 'join'));

async function swallowing(team) {
  const head = await proposal(team, await edited(team));
  return team.commit(team.member(), [team.main, head]);
}

const HOSTILE = {
  misuseSignatures: (team) =>
    team.random.chance(50)
      ? forgeSeal(
          team,
          () => ({}),
          () => ({ namespace: 'git' }),
        )
      : forgeSeal(
          team,
          () => ({ keeps: new Map([['refs/heads/x', team.anyCommit().id]]) }),
          (signed) => ({ signed }),
        ),

  /** The edit may be undone in the same push. */
  async editWithoutSeal(team) {
    const { chance, pick } = team.random;
    const files = chance(80) ? await unsealedEdit(team) : withPolicyOf(team.main.files, []);
    const commit = await team.commit(pick(team.maintainers()), [team.main], files);
    const key = pick([team.member(), team.keys.at(-1)]);
    await bringIn(team, chance(40) ? await team.commit(key, [commit], team.main.files) : commit);
  },

  async replay(team) {
    const old = team.random.pick([team.root, ...landingsOf(team.main, team.root), team.anyCommit()]);
    await bringIn(team, await team.commit(team.member(), [team.main], withPolicyOf(team.main.files, old.files)));
  },

  async swallow(team) {
    await team.push(MAIN, { commit: await swallowing(team) });
  },

  /** A draft becomes a file of the policy, and git carries a branch's edit of the draft there. */
  async rename(team) {
    const { scribe } = team;
    const [newcomer, intruder] = [await team.newKey(), await team.newKey()];
    const withDraft = (files, text) => new Map([...files, ['draft', scribe.store('blob', text)]]);
    const base = await team.commit(team.member(), [team.main], withDraft(team.main.files, signerLine(newcomer)));
    const edit = withDraft(base.files, `${signerLine(newcomer)}# ${intruder.name}\n`);
    const head = await team.commit(team.member(), [base], edit);
    const files = await team.seal(withMember(team.policy.content, newcomer, { isMaintainer: false }));
    await push(team, MAIN, team.member(), [base], files);
    await team.push(MAIN, { commit: head });
    await bringIn(team, head, 'button');
  },

  async refWithoutHook(team) {
    const { chance } = team.random;
    const [ref, key] = [team.newRef(chance(25) ? 'refs/tags/v' : undefined), team.outsider()];
    const commit = await team.commit(key, [team.anyCommit()]);
    await team.bypass(ref, isTag(ref) ? await team.tag(team.somebody(), ref, commit) : { commit });
    await (chance(60) ? bringIn(team, commit) : push(team, team.newRef(), team.member(), [commit]));
  },

  async moveRef(team) {
    const { chance, pick } = team.random;
    const [ref, commit] = [pick([...team.refs.keys()]), team.anyCommit()];
    if (!isTag(ref)) return commit === team.refs.get(ref).commit || team.push(ref, { commit });
    if (chance(50)) return pushTag(team, team.member(), commit, ref);
    await team.push(team.newRef('refs/tags/v'), team.refs.get(ref));
  },

  async bypass(team) {
    const commit = await team.random.pick([
      () => team.commit(team.outsider(), [team.main]),
      async () => team.commit(team.member(), [team.main, await team.commit(null, [team.main])]),
      async () => team.commit(team.member(), [team.main], await unsealedEdit(team)),
      () => swallowing(team),
    ])();
    await team.bypass(MAIN, { commit });
    await HONEST.work(team);
    await mendMain(team);
  },

  /** An admin rewinds main, or forces a pull merge onto it, and may put it back. */
  async rewrite(team) {
    const { chance, pick } = team.random;
    const [tip, landings] = [team.main, landingsOf(team.main, team.root)];
    const base = pick([landings.at(-1), tip].filter((commit) => commit && commit !== team.root))?.parents[0];
    if (!base) return;
    const commit = chance(50) ? base : await team.commit(team.member(), [base, tip], tip.files);
    await team.bypass(MAIN, { commit });
    if (chance(50) || pushFaults(team, MAIN, { commit }).length > 0) await team.bypass(MAIN, { commit: tip });
  },
};

const ROUND = [
  ...Object.entries(HONEST),
  ...Object.entries(HOSTILE),
  ...Object.entries(FORGERIES).map(([name, change]) => [name, (team) => forgeSeal(team, change)]),
  ...['work', 'mergeTopic', 'changePolicy', 'changePolicy'].map((name) => [name, HONEST[name]]),
];

/** Plays every move in a random order, round after round, until the team has taken so many steps. */
export async function play(team, steps: number) {
  for (;;)
    for (const [name, move] of team.shuffled(ROUND)) {
      if (team.steps >= steps) return;
      team.note(`# ${name}`);
      await move(team);
      while (team.refs.size > MOST_REFS) await team.push(team.random.pick(team.otherRefs()), undefined);
    }
}
