// A team works against a guarded server, from a seed. A model says what must pass and what must not, and after each
// step what the server holds must pass an audit, and a push to a new server.
import { rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { SCALED, scenarios } from '../../support/property.js';
import { sharedSandbox } from '../../support/sandbox.js';
import { maySign, Scribe, samePolicy, teamKeys } from '../../support/team.js';

const STEPS = 50;
const MAIN = 'refs/heads/main';
const NONE = '0'.repeat(40);
let keys;

const box = sharedSandbox(async () => {
  keys = await teamKeys(12);
  for (const name of ['work', 'server', 'clone', 'mirror'])
    await box.git('init', '--quiet', '--bare', '--template=', name);
  for (const name of ['server', 'clone', 'mirror'])
    box.write(`${name}/objects/info/alternates`, box.path('work/objects'));
  await box.call(['hook', 'install'], { cwd: 'server' });
});

const isEdit = ({ parents, policy }) => !parents.some((parent) => samePolicy(parent.policy, policy));
const touchesPolicy = ({ parents, policy }) => parents.some((parent) => !samePolicy(parent.policy, policy));
const isBehind = (one, other) =>
  [...one.history].every((commit) => !touchesPolicy(commit) || other.history.has(commit));
const RANK = { maintainer: 2, signer: 1 };
const rank = (policy, key) => RANK[policy.get(key)] ?? 0;
const takesAway = ({ parents, policy }) =>
  parents.some((parent) => keys.some((key) => rank(policy, key) < rank(parent.policy, key)));

/** As git merges files. Where both sides have changed one, ours is kept. */
function mergedPolicy(ours, theirs) {
  const base = [...ours.history]
    .filter((commit) => theirs.history.has(commit))
    .sort((a, b) => b.history.size - a.history.size)[0];
  const stateOf = (key) => (ours.policy.get(key) === base.policy.get(key) ? theirs : ours).policy.get(key);
  return new Map(keys.flatMap((key) => (stateOf(key) === undefined ? [] : [[key, stateOf(key)]])));
}

class Team {
  /** By ref: the id that it has, and the commit that this leads to. */
  refs = new Map();
  /** Every commit that has been the tip of main. */
  reigns = [];
  transcript = [];

  constructor(random, counts) {
    Object.assign(this, { random, counts, scribe: new Scribe(box, 'work', 1_700_000_000) });
  }

  get main() {
    return this.refs.get(MAIN).commit;
  }

  get inForce() {
    return this.main.policy;
  }

  async start() {
    const policy = new Map([
      [keys[0], 'maintainer'],
      [keys[2], 'signer'],
      [keys[4], 'signer'],
    ]);
    this.root = await this.scribe.commit(keys[0], [], policy);
    box.write('.gitconfig', `[keysign]\npolicyRef = main\nsince = ${this.root.id}\n[gc]\nauto = 0\n`);
    this.#writeRefs('server', this.refs);
    expect(await this.push(MAIN, this.root, true)).toBe(true);
  }

  #writeRefs(repository, refs) {
    for (const kind of ['heads', 'tags'])
      rmSync(box.path(`${repository}/refs/${kind}`), { recursive: true, force: true });
    box.write(`${repository}/packed-refs`, [...refs].map(([ref, { id }]) => `${id} ${ref}\n`).join(''));
  }

  #expect(condition, what) {
    expect(condition, `${what}\n${this.transcript.join('\n')}`).toBe(true);
  }

  /** `expected` is null where the model has no opinion. One push in five is git's own; the others call the hook. */
  async push(ref, commit, expected, id = commit.id) {
    const input = `${this.refs.get(ref)?.id ?? NONE} ${id} ${ref}\n`;
    const { status, stderr } = this.random.chance(20)
      ? await box.run('git', ['push', '--quiet', '--force', '../server', `${id}:${ref}`], { cwd: 'work' })
      : await box.call(['hook', 'pre-receive'], { cwd: 'server', input });
    const isAdmitted = status === 0;
    const shown = [...commit.policy].map(([{ name }, state]) => `${name}:${state}`).join(' ');
    const parents = commit.parents.map((parent) => parent.id.slice(0, 7));
    this.transcript.push(`${ref} ${commit.id.slice(0, 7)} by ${commit.key.name} on ${parents} [${shown}] ${stderr}`);
    this.#expect(
      status < 2 && !stderr.includes('keysign: error') && (expected ?? isAdmitted) === isAdmitted,
      `expected ${expected}`,
    );
    this.counts[expected === null ? 'open' : expected ? 'admitted' : 'refused']++;
    if (!isAdmitted) return false;
    this.refs.set(ref, { id, commit });
    if (ref === MAIN) this.reigns.push(commit);
    this.#writeRefs('server', this.refs);
    await this.#expectSoundHistory();
    return true;
  }

  async #audit(refs, ...revisions) {
    this.#writeRefs('clone', refs);
    const { status, stderr } = await box.call(['check', '--history', ...revisions], { cwd: 'clone' });
    this.#expect(status < 2, stderr);
    return { isGood: status === 0, stderr };
  }

  async #expectSoundHistory() {
    const audit = await this.#audit(this.refs, '--all');
    this.#expect(audit.isGood, `the audit: ${audit.stderr}`);
    const input = [...this.refs].map(([ref, { id }]) => `${NONE} ${id} ${ref}\n`).join('');
    const { status, stderr } = await box.call(['hook', 'pre-receive'], { cwd: 'mirror', input });
    this.#expect(status === 0, `the mirror: ${stderr}`);
  }

  async finish() {
    for (const name of ['fresh', 'new']) rmSync(box.path(name), { recursive: true, force: true });
    await box.git('clone', '--quiet', '--template=', '--no-local', 'server', 'fresh');
    const audit = await box.call(['check', '--history', '--all'], { cwd: 'fresh' });
    this.#expect(audit.status === 0, audit.stderr);
    await box.git('init', '--quiet', '--bare', '--template=', 'new');
    await box.call(['hook', 'install'], { cwd: 'new' });
    await box.ok('git', ['push', '--quiet', '--mirror', '../new'], { cwd: 'server' });
  }

  #keysThat(isWanted) {
    return keys.filter((key) => isWanted(this.inForce.get(key), key));
  }

  #maintainer() {
    return this.random.pick(this.#keysThat((state) => state === 'maintainer'));
  }

  /** Those that main has trusted, and no longer does. */
  #removed() {
    return this.#keysThat(
      (_, key) => !maySign(this.inForce, key) && this.reigns.some(({ policy }) => maySign(policy, key)),
    );
  }

  #somebody() {
    const { pick, chance } = this.random;
    if (chance(80)) return pick(this.#keysThat((_, key) => maySign(this.inForce, key)));
    return pick(this.#removed().length > 0 && chance(80) ? this.#removed() : keys);
  }

  /** A key that is out tries an earlier date. */
  #dateFor(key) {
    return !maySign(this.inForce, key) && this.random.chance(50) ? 1_700_000_150 : undefined;
  }

  #anyCommit() {
    return this.random.pick([...this.random.pick([...this.refs.values()]).commit.history]);
  }

  #branch() {
    return this.random.pick([...this.refs.keys()].filter((ref) => ref.startsWith('refs/heads/')));
  }

  /** An existing branch with its tip, or a new one that starts anywhere. */
  #place() {
    const ref = this.random.chance(30) ? `refs/heads/topic${this.scribe.time}` : this.#branch();
    return [ref, this.refs.get(ref)?.commit ?? this.#anyCommit()];
  }

  #bringsRevoked(ref, base) {
    const has = (commit) => this.main.history.has(commit) || this.refs.get(ref)?.commit.history.has(commit);
    return base.some(({ history }) =>
      [...history].some((commit) => !has(commit) && this.inForce.get(commit.key) === 'revoked'),
    );
  }

  /** Main's word counts on any branch, unless that branch has itself taken somebody's trust away. */
  #defersToMain({ policy, history }, key, wanted) {
    if (rank(policy, key) >= wanted) return true;
    const hasPolicy = (reign) => samePolicy(reign.policy, policy);
    if (this.reigns.some((reign) => history.has(reign) && hasPolicy(reign) && this.#isLastIn(history, reign)))
      return true;
    // Only a merge lifts a revocation that a branch has.
    if (policy.get(key) === 'revoked') return false;
    const isNew = ![...history].some((commit) => rank(commit.policy, key) >= wanted);
    const ownEdits = [...history].filter((commit) => touchesPolicy(commit) && !this.reigns.includes(commit));
    // A copy of main's policy is no removal of the branch's own, unless it goes back behind what the branch had.
    const had = [...history].filter((commit) => touchesPolicy(commit) && this.reigns.includes(commit));
    const isCopy = this.reigns.some((reign) => hasPolicy(reign) && had.every((commit) => reign.history.has(commit)));
    return isNew && (isCopy || !ownEdits.some(takesAway));
  }

  #isLastIn(history, commit) {
    return [...history].every((other) => !isEdit(other) || commit.history.has(other));
  }

  /** For something that `key` signs on `base`. `wanted` is the rank that it takes, or null if the model cannot tell. */
  #expectation(ref, key, base, wanted) {
    if (rank(this.inForce, key) < (wanted ?? 1) || this.#bringsRevoked(ref, base)) return false;
    const enough = wanted ?? 2;
    return rank(this.inForce, key) >= enough && base.every((commit) => this.#defersToMain(commit, key, enough))
      ? true
      : null;
  }

  #haveEachEdited([one, other]) {
    const hasOwnEdit = (side, rest) => [...side.history].some((commit) => isEdit(commit) && !rest.history.has(commit));
    return !samePolicy(one.policy, other.policy) && hasOwnEdit(one, other) && hasOwnEdit(other, one);
  }

  /** A merge may not take, from one side, a policy that main has replaced on the other. Null if it cannot be told. */
  #keepsNewer(parents, policy) {
    const [taken, left] = [true, false].map((is) => parents.find((one) => samePolicy(one.policy, policy) === is));
    const hadIt = left && [...left.history].some((commit) => samePolicy(commit.policy, policy));
    // Nor may it make a policy that neither side has, unless there are two to reconcile.
    if (!taken && parents.length > 1 && !samePolicy(policy, this.inForce))
      return isBehind(...parents) || isBehind(...parents.toReversed()) ? false : this.#haveEachEdited(parents) || null;
    if (!taken || !hadIt || samePolicy(policy, this.inForce) || isBehind(left, taken)) return true;
    return isBehind(taken, left) && isBehind(left, this.main) ? false : null;
  }

  async #commit(ref, key, parents, policy, wanted) {
    const commit = await this.scribe.commit(key, parents, policy, this.#dateFor(key));
    const isFit = [...policy.values()].includes('maintainer');
    const [before, maintained] = [this.main, this.inForce.get(key) === 'maintainer'];
    const views = [isFit, this.#expectation(ref, key, parents, wanted), this.#keepsNewer(parents, policy)];
    const isAdmitted = await this.push(ref, commit, views.includes(false) ? false : views.includes(null) ? null : true);
    if (isAdmitted && ref === MAIN && !maintained) this.#expectMaintainersWork(before);
  }

  /** Each change to the policy in force is one that a maintainer has made, and main has not touched that key since. */
  #expectMaintainersWork(before) {
    const changes = (commit, key) =>
      commit.parents.length > 0 && commit.parents.every(({ policy }) => policy.get(key) !== commit.policy.get(key));
    const isOwnWord = (commit) => isEdit(commit) || before.policy.get(commit.key) === 'maintainer';
    for (const key of keys.filter((one) => before.policy.get(one) !== this.inForce.get(one))) {
      const onMain = [...before.history].filter((commit) => changes(commit, key));
      const makes = (commit) =>
        !before.history.has(commit) &&
        commit !== this.main &&
        touchesPolicy(commit) &&
        commit.policy.get(key) === this.inForce.get(key) &&
        onMain.every((earlier) => commit.history.has(earlier) || (isOwnWord(commit) && commit.time > earlier.time));
      this.#expect([...this.main.history].some(makes), `${key.name} was changed by no maintainer`);
    }
  }

  async work() {
    const [ref, tip] = this.#place();
    await this.#commit(ref, this.#somebody(), [tip], tip.policy, 1);
  }

  /** Joining, leaving, promotion, rotation or a compromise: on main, or on a branch for review. */
  async edit() {
    const { pick, chance } = this.random;
    const [ref, tip] = chance(60) ? [MAIN, this.main] : this.#place();
    const policy = new Map(tip.policy);
    const [outsider, member] = [
      pick(keys.filter((key) => !maySign(policy, key))),
      pick(keys.filter((key) => maySign(policy, key))),
    ];
    const retire = () => (chance(50) ? policy.delete(member) : policy.set(member, this.scribe.time));
    const twin = keys[keys.indexOf(member) ^ 1];
    pick([
      () => policy.set(outsider ?? member, 'signer'),
      () => policy.set(outsider ?? member, pick(['signer', 'maintainer'])),
      () => policy.set(member, 'maintainer'),
      () => [policy.set(twin, policy.get(member)), retire()],
      retire,
      () => (chance(50) ? policy.set(member, 'revoked') : retire()),
    ])();
    const key = chance(85) ? this.#maintainer() : this.#somebody();
    await this.#commit(ref, key, [tip], policy, samePolicy(policy, tip.policy) ? 1 : 2);
  }

  async merge() {
    const { pick, chance } = this.random;
    const ref = chance(50) ? MAIN : this.#branch();
    const [ours, theirs] = [
      this.refs.get(ref).commit,
      this.refs.get(ref !== MAIN && chance(60) ? MAIN : this.#branch()).commit,
    ];
    if (ours === theirs) return this.work();
    const policy = chance(80) ? mergedPolicy(ours, theirs) : pick([ours, theirs]).policy;
    const newest = isBehind(theirs, ours) ? ours : isBehind(ours, theirs) ? theirs : null;
    const isKept = ({ policy: other }) => samePolicy(other, policy);
    const wanted = newest
      ? isKept(newest)
        ? 1
        : 2
      : isKept(ours) || isKept(theirs)
        ? isKept(ours) && isKept(theirs)
          ? 1
          : null
        : 2;
    await this.#commit(ref, this.#somebody(), chance(75) ? [ours, theirs] : [theirs, ours], policy, wanted);
  }

  /** A branch is squashed onto main, or takes main's policy without a merge. */
  async squash() {
    const ref = this.#branch();
    const tip = this.refs.get(ref).commit;
    const [target, parent, policy] = this.random.chance(50)
      ? [MAIN, this.main, mergedPolicy(this.main, tip)]
      : [ref, tip, this.inForce];
    await this.#commit(target, this.#maintainer(), [parent], policy, samePolicy(policy, parent.policy) ? 1 : 2);
  }

  async tag() {
    const [key, target, name] = [this.#somebody(), this.#anyCommit(), `v${this.scribe.time}`];
    const id = await this.scribe.tag(key, name, target, this.#dateFor(key));
    await this.push(`refs/tags/${name}`, target, this.#expectation(`refs/tags/${name}`, key, [target], 1), id);
  }

  /** Anybody can move a ref to a commit that the server has. */
  async move() {
    const [[ref], target] = [this.#place(), this.refs.get(this.#branch()).commit];
    if (this.refs.get(ref)?.commit === target) return this.work();
    const isRewind = ref === MAIN && !target.history.has(this.main);
    await this.push(ref, target, !isRewind && !this.#bringsRevoked(ref, [target]));
  }

  /** Whoever was removed serves a history of their own making. From an old commit they can even bring in a new key. */
  async forge() {
    const { pick, chance } = this.random;
    const key = pick(this.#removed());
    const wasOnBranch = (one) =>
      [...this.refs.values()].some(({ commit }) => [...commit.history].some(({ policy }) => policy.has(one)));
    const planted = keys.find((one) => !wasOnBranch(one));
    if (!key || !planted) return this.work();
    const old = pick(this.reigns.filter(({ policy }) => maySign(policy, key)));
    const side = await this.scribe.commit(
      key,
      [old],
      new Map([...old.policy, [planted, 'maintainer']]),
      this.#dateFor(key),
    );
    const signer = pick([key, planted]);
    const parents = pick([[this.main], [this.main, side], [side, this.main]]);
    const top = await this.scribe.commit(signer, parents, pick(parents).policy, this.#dateFor(key));
    const served = chance(50) ? top : await this.scribe.commit(planted, [top, side], side.policy);
    await this.push(MAIN, served, false);
    const { isGood } = await this.#audit(new Map([[MAIN, served]]), top.id);
    this.#expect(!isGood, `the audit passed ${top.id}, by ${signer.name}`);
  }
}

const KINDS = { work: 5, edit: 5, merge: 6, squash: 2, tag: 2, move: 1, forge: 1 };

test('the server admits what the model does, and what it admits passes an audit', SCALED, async () => {
  const counts = { admitted: 0, refused: 0, open: 0 };
  const kinds = Object.entries(KINDS).flatMap(([kind, weight]) => Array(weight).fill(kind));
  await scenarios(2, async (random) => {
    const team = new Team(random, counts);
    await team.start();
    for (let step = 0; step < STEPS; step++) await team[random.pick(kinds)]();
    await team.finish();
  });
  expect(Math.min(counts.admitted, counts.refused)).toBeGreaterThan(counts.open);
});
