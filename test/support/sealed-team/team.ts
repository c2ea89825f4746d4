// A team with a sealed policy while a random test plays in it: the server's refs, the people, and their seals.
import { rmSync } from 'node:fs';
import { expect, vi } from 'vitest';
import { inForce, isTag, isValid, MAIN, maintainersAt, refsToKeep } from '../sealed-model.js';
import { idOf, START } from '../team/team.js';
import { SEAL, SealedScribe } from './scribe.js';

const SECONDS_PER_STEP = 100;

export class SealedTeam {
  /** The server's refs and `keysign.revoked`. With `root` and `now`, they make a team the model's `World`. */
  refs = new Map();
  revoked = new Set();
  keys = [];
  steps = 0;
  transcript = [];
  #names = 0;

  /** `gates` are asked about each update. `counts` gets what has happened, by name. */
  constructor(box, random, gates, counts) {
    Object.assign(this, { box, random, gates, counts, scribe: new SealedScribe(box, 'work', START) });
  }

  get now(): number {
    return this.scribe.time;
  }

  get main() {
    return this.refs.get(MAIN).commit;
  }

  get policy() {
    return inForce(this.main, this.root);
  }

  /** The root stands on an unsigned commit. */
  async start() {
    const members = new Map();
    for (const isMaintainer of [true, true, true, false, false]) members.set(await this.newKey(), { isMaintainer });
    const unsealed = this.scribe.withContent(new Map(), { members, revoked: new Set(), quorum: 1, except: new Set() });
    const after = await this.commit(null, [], new Map([['README', this.scribe.store('blob', 'Read me\n')]]));
    const content = this.scribe.directoryOf(unsealed).contentId;
    const seal = { number: 1, date: this.now, after, content, keeps: new Map(), signers: [this.keys[0]] };
    const files = new Map([...after.files, ...(await this.scribe.sealByHand(unsealed, seal))]);
    this.root = await this.commit(this.keys[0], [after], files);
    this.wait();
    await this.gates.open(this);
  }

  /** keysign runs in this process, so it reads the same clock. */
  wait(seconds = SECONDS_PER_STEP) {
    this.scribe.time += seconds;
    vi.setSystemTime(this.now * 1000);
  }

  count(what: string) {
    this.counts[what] = (this.counts[what] ?? 0) + 1;
  }

  note(text: string) {
    this.transcript.push(text.trimEnd().replace(/\b([0-9a-f]{7})[0-9a-f]{33}\b/g, '$1'));
  }

  expect(condition: boolean, what: string) {
    if (!condition) expect.fail([what, '', ...this.transcript].join('\n'));
  }

  /** One step: a push, which any gate may refuse. A `tip` of undefined deletes the ref. */
  async push(ref: string, tip) {
    const isAdmitted = await this.gates.push(this, ref, tip);
    this.#endStep();
    return isAdmitted;
  }

  /** One step: the ref moves, and no hook runs. */
  async bypass(ref: string, tip) {
    await this.gates.bypass(this, ref, tip);
    this.#endStep();
  }

  #endStep() {
    this.steps++;
    this.count('steps');
    this.wait();
  }

  revokeOnServer(keys) {
    this.revoked = new Set(keys);
    this.box.write('revoked', keys.map(({ line }) => `${line}\n`).join(''));
    this.note(`keysign.revoked is [${keys.map(({ name }) => name)}]`);
  }

  async newKey(email = `dev${this.keys.length}@example.com`) {
    this.keys.push(await this.scribe.key(`key${this.keys.length}`, email));
    return this.keys.at(-1);
  }

  newRef(prefix = 'refs/heads/topic') {
    return `${prefix}${++this.#names}`;
  }

  /** By default, it has the files of its first parent. A key that is out often claims an earlier date. */
  async commit(key, parents, files = parents[0].files) {
    const commit = await this.scribe.commit(key, parents, files, { date: this.#dateFor(key) });
    const { id, time, directory } = commit;
    const policy = `${directory?.id} with seal ${directory?.seal?.number}`;
    this.note(`  ${id} by ${key?.name} at ${time - START} on ${parents.map(({ id }) => id)} has ${policy}`);
    return commit;
  }

  async tag(key, ref: string, commit) {
    const tag = await this.scribe.tag(key, ref.slice('refs/tags/'.length), commit, { date: this.#dateFor(key) });
    this.wait(0);
    this.note(`  ${tag.id} by ${key?.name} at ${tag.time - START} tags ${commit.id}`);
    return { commit, tag };
  }

  #dateFor(key): number {
    const isOut = this.refs.size > 0 && !isValid(this.policy.content, key, this.now);
    return isOut && this.random.chance(70) ? START : this.now;
  }

  /** Those who can be relied on: no end is set for them, and nobody has revoked them. */
  maintainers(content = this.policy.content) {
    return maintainersAt(content, Number.POSITIVE_INFINITY).filter((key) => !this.revoked.has(key));
  }

  /** One key for each of just enough maintainers. */
  quorum() {
    const byPerson = new Map(this.shuffled(this.maintainers()).map((key) => [key.email, key]));
    return [...byPerson.values()].slice(0, this.policy.content.quorum);
  }

  member() {
    const { content } = this.policy;
    return this.random.pick(this.keys.filter((key) => isValid(content, key, this.now) && !this.revoked.has(key)));
  }

  /** A key that has left, has expired, is revoked or has yet to join; null if there is none. */
  outsider() {
    const { content } = this.policy;
    const out = this.keys.filter((key) => !isValid(content, key, this.now) || this.revoked.has(key));
    const listed = out.filter((key) => content.members.has(key));
    return this.random.pick(listed.length > 0 && this.random.chance(60) ? listed : out) ?? null;
  }

  somebody() {
    return this.random.chance(85) ? this.member() : this.outsider();
  }

  shuffled(values) {
    const ranked = values.map((value) => [this.random.below(1 << 30), value]);
    return ranked.sort(([a], [b]) => a - b).map(([, value]) => value);
  }

  otherRefs() {
    return [...this.refs.keys()].filter((ref) => ref !== MAIN);
  }

  anyTopic() {
    return this.random.pick(this.otherRefs().filter((ref) => !isTag(ref)));
  }

  /** More often one of the last few. */
  anyCommit(tip = this.random.pick([...this.refs.values()]).commit) {
    const history = [...tip.history];
    return this.random.pick(this.random.chance(70) ? history.slice(-4) : history);
  }

  /** What an honest seal of `files` states, if it keeps nothing. */
  statementFor(files) {
    const { id, seal } = this.policy;
    const content = this.scribe.directoryOf(files).contentId;
    return { number: seal.number + 1, date: this.now, after: this.main, previous: id, content, keeps: new Map() };
  }

  /** Gives the clone the server's refs as if it had just fetched, and main as its branch. */
  fetch() {
    const lines = [...this.refs].map(([ref, tip]) => `${idOf(tip)} ${ref.replace('/heads/', '/remotes/origin/')}\n`);
    this.box.write('clone/.git/packed-refs', `${this.main.id} ${MAIN}\n${lines.join('')}`);
  }

  /** A quorum runs `policy seal` on main's files with this content. What it states must be what the model expects. */
  async seal(content, named: string[] = []) {
    const { box, scribe } = this;
    const files = scribe.withContent(new Map([...this.main.files, [SEAL, this.policy.files.get(SEAL)]]), content);
    const draft = await scribe.commit(null, [], files);
    this.fetch();
    rmSync(box.path('clone/.keysign'), { recursive: true, force: true });
    await box.ok('git', ['read-tree', '--reset', '-u', draft.id], { cwd: 'clone' });
    const signers = this.quorum();
    for (const key of signers) {
      const settings = { 'gpg.format': 'ssh', 'user.signingKey': key.path, 'user.email': key.email };
      const env = {
        GIT_CONFIG_PARAMETERS: Object.entries(settings)
          .map(([name, value]) => `'${name}=${value}'`)
          .join(' '),
      };
      const keeps = key === signers[0] ? named.flatMap((ref) => ['--keep', ref]) : [];
      const { status, stdout, stderr } = await box.call(['policy', 'seal', '--yes', ...keeps], { cwd: 'clone', env });
      this.note(`${key.name} runs policy seal ${keeps.join(' ')} at ${this.now - START}\n${stdout}${stderr}`);
      this.expect(status === 0, 'policy seal must succeed');
    }
    const text = box.read(`clone/${SEAL}`);
    const keeps = new Map([...text.matchAll(/^keep (\w+) (.+)$/gm)].map(([, id, ref]) => [ref, id]));
    const date = Date.parse(text.match(/^date (.+)$/m)[1]) / 1000;
    this.expect(date > this.now, 'a key that is retired in this second must not be valid at the date of the seal');
    const expected = refsToKeep(this, content, date, named);
    const list = (map) =>
      [...map]
        .map((entry) => entry.join(' '))
        .sort()
        .join('\n');
    this.expect(list(keeps) === list(expected), `the seal keeps\n${list(keeps)}\nand must keep\n${list(expected)}`);
    this.count(keeps.size > 0 ? 'seals that keep' : 'seals that keep nothing');
    return scribe.withSeal(files, text, { ...this.statementFor(files), date, keeps, signers });
  }
}
