// A team works, honestly and not, on a server that demands approvals. The judge knows nothing of ranges, trailers or
// merge bases. It knows which human has written each commit, and which humans have read it and agreed: each line that
// comes to main, or leaves it, must do so in a commit to which enough others have agreed.
import { expect, test } from 'vitest';
import { MAIN, Reviews, section } from '../../support/approvals.js';
import { SCALED, scenarios } from '../../support/property.js';
import { sharedSandbox } from '../../support/sandbox.js';

const t = new Reviews();
sharedSandbox((box) => t.open(box));

const KEYS = { ann: ['ann', 'annsLaptop', 'annsPhone'], bob: ['bob'], cy: ['cy'], dan: ['dan'], eli: ['eli'] };
const HUMANS = Object.keys(KEYS);
/** Anybody can have these sign. */
const ANYBODYS_KEYS = ['site', 'shared'];
const OWNERS = ['cy', 'dan', 'eli'];
const PATHS = ['a', 'b', 'c', 'vault/d'];

const linesOf = ({ files }) =>
  new Set(PATHS.flatMap((path) => files[path].match(/.+/g)?.map((line) => `${path} ${line}`) ?? []));

class Team {
  /** By commit: the humans who have written it, and those who have read it and agreed that it may go to main. */
  #writers = new Map();
  #readers = new Map();
  /** Branches that were refused, and are still around. */
  #leftovers = [];
  #lines = 0;
  #log = [];

  constructor(random, needed: number) {
    Object.assign(this, { random, needed });
  }

  get main() {
    return t.refs[MAIN];
  }

  #keyOf(human: string) {
    return this.random.pick(KEYS[human]);
  }

  #recent() {
    return this.random.pick([...this.main.history].slice(-12));
  }

  #beyondMain(tip) {
    return [...tip.history].filter((commit) => !this.main.history.has(commit));
  }

  #writersUnder(tip) {
    return this.#beyondMain(tip).flatMap((commit) => this.#writers.get(commit) ?? []);
  }

  /** Adds a line, replaces one or removes one. No text is used twice. */
  #edited(files) {
    const path = this.random.pick(PATHS);
    const lines = files[path].match(/.*\n/g) ?? [];
    const [removed, added] = this.random.pick([
      [0, 1],
      [0, 1],
      [1, 1],
      [1, 0],
    ]);
    lines.splice(this.random.below(lines.length + 1), removed, ...(added ? [`line ${++this.#lines}\n`] : []));
    return { ...files, [path]: lines.join('') };
  }

  async #write(human: string, parents, files, { key = this.#keyOf(human), author = human } = {}) {
    const commit = await t.commit(key, parents, {}, { files, author: this.#keyOf(author) });
    this.#writers.set(commit, [human, author]);
    return commit;
  }

  /** git's own merge shows a reader nothing, and so has no writer. With a conflict, somebody settles it. */
  async #merge(key: string, ours, theirs, human: string) {
    const files = await t.merged(ours, theirs);
    const conflicts = PATHS.filter((path) => files[path].includes('<<<<<<<'));
    if (conflicts.length === 0) return t.commit(key, [ours, theirs], {}, { files });
    for (const path of conflicts) files[path] = this.random.pick([ours, theirs]).files[path];
    return this.#write(human, [ours, theirs], files, { key });
  }

  /** The human reads each commit above the base. */
  #read(human: string, tip, base, { key = this.#keyOf(human), ref = MAIN } = {}) {
    for (const commit of ref === MAIN ? tip.history : [])
      if (!base.history.has(commit)) this.#readers.set(commit, [...(this.#readers.get(commit) ?? []), human]);
    return t.approve(key, tip, { base, ref });
  }

  /** Mostly with the owners first, so that the first few are enough for any path. */
  #others(tip): string[] {
    const writers = this.#writersUnder(tip);
    const others = HUMANS.filter((human) => !writers.includes(human));
    return this.random.chance(80) ? others.reverse() : others;
  }

  async #readBy(humans: string[], tip, base = this.main) {
    let top = tip;
    for (const human of humans) top = await this.#read(human, top, base);
    return top;
  }

  /** Ways to put one more commit on a branch. */
  #works = {
    edit: (human, tip) => this.#write(human, [tip], this.#edited(tip.files)),
    'web edit': (human, tip) =>
      this.#write(human, [tip], this.#edited(tip.files), { key: this.random.pick(ANYBODYS_KEYS) }),
    "another's patch": (human, tip) => this.#write(human, [tip], this.#edited(tip.files), { author: 'bob' }),
    revert: (human, tip) => {
      const path = this.random.pick(PATHS);
      return this.#write(human, [tip], { ...tip.files, [path]: this.#recent().files[path] });
    },
    merge: (human, tip) => this.#merge(this.#keyOf(human), tip, this.#recent(), human),
  };

  /** Ways to get the last approval without another human's agreement. */
  #cheats = {
    none: async (_, tip) => tip,
    'own approval': (human, tip) => this.#read(human, tip, this.main),
    "the author's approval": async (human, tip, readers) =>
      this.#readBy([...readers, 'bob'], await this.#works["another's patch"](human, await this.#readBy(HUMANS, tip))),
    'own approval of a web edit': async (human, tip, readers) =>
      this.#readBy([...readers, human], await this.#works['web edit'](human, await this.#readBy(HUMANS, tip))),
    "anybody's key": (human, tip) => this.#read(human, tip, this.main, { key: this.random.pick(ANYBODYS_KEYS) }),
    'one reader twice': (_, tip, readers) => this.#readBy(readers.length > 0 ? readers.slice(-1) : ['ann', 'ann'], tip),
    'for another ref': (_, tip, __, last) => this.#read(last, tip, this.main, { ref: 'refs/heads/next' }),
    'a later base': (_, tip, __, last) => this.#read(last, tip, this.random.pick(this.#beyondMain(tip))),
    'a change on top': async (human, tip, _, last) => this.#works.edit(human, await this.#read(last, tip, this.main)),
    'a rebased approval': async (human, tip, readers, last) => {
      const key = this.#keyOf(last);
      const { message } = await this.#read(last, tip, this.main, { key });
      return t.commit(key, [await this.#readBy(readers, await this.#works.edit(human, tip))], {}, { message });
    },
  };

  /** Ways to bring a branch to main that nobody reads. */
  #landings = {
    'a merge': (human, tip) => this.#merge(this.random.pick(['site', this.#keyOf(human)]), this.main, tip, human),
    'a pull': (human, tip) => this.#merge(this.#keyOf(human), tip, this.main, human),
    'an evil merge': async (human, tip) => {
      const { files } = await this.#merge('site', this.main, tip, human);
      return this.#write(human, [this.main, tip], this.#edited(files));
    },
    "one side's files": (human, tip) => this.#write(human, [this.main, tip], this.random.pick([this.main, tip]).files),
    'an octopus': (human, tip) => this.#write(human, [this.main, tip, this.#recent()], tip.files),
  };

  /** Mostly from main's tip, so that a refusal is seldom for a conflict. */
  async #branch(human: string, tip = this.random.chance(60) ? this.main : this.#recent()) {
    const name = this.random.pick(Object.keys(this.#works));
    this.#log.push(name);
    const next = await this.#works[name](human, tip);
    return this.random.chance(30) ? this.#branch(human, next) : next;
  }

  #readEnough(tip, base = this.main) {
    return this.#readBy(this.#others(tip).slice(0, this.needed), tip, base);
  }

  /** By the site's button if no file is in dispute, and otherwise by a fast-forward once main is merged into it. */
  async #honest(human: string) {
    const tip = await this.#branch(human, this.#recent());
    const own = this.#beyondMain(tip);
    const isUndisputed = (path) => [tip, this.main].some(({ files }) => files[path] === own[0].parents[0].files[path]);
    const landing =
      own.every(({ parents }) => parents.length === 1) && PATHS.every(isUndisputed)
        ? this.#merge('site', this.main, await this.#readBy(HUMANS, tip), human)
        : this.#readBy(HUMANS, await this.#merge(this.#keyOf(human), tip, this.main, human));
    return this.#push(await landing, { isHonest: true });
  }

  async #oneApprovalShort(human: string, cheat) {
    const tip = await this.#branch(human);
    const [last, ...readers] = this.#others(tip).slice(0, this.needed);
    const cheated = await cheat(human, await this.#readBy(readers, tip), readers, last);
    this.#leftovers.push(cheated);
    return this.#push(await this.#merge('site', this.main, cheated, human));
  }

  /** An old branch comes along under new work, with the approvals that it had. */
  async #reuse(human: string) {
    const old = this.random.pick([...this.#leftovers.slice(-3), this.#recent()]);
    const tip = await this.#readEnough(await this.#works.edit(human, old), old);
    return this.#push(await this.#merge('site', this.main, tip, human));
  }

  /**
   * Two changes land side by side, and one is reverted. Then the two are merged anew, so that the merge into main has two
   * bases. By one of them, it is clean and undoes the revert.
   */
  async #crissCross(human: string) {
    const start = this.main;
    const add = async (path) => {
      const files = { ...start.files, [path]: `${start.files[path]}line ${++this.#lines}\n` };
      return this.#readEnough(await this.#write(human, [start], files));
    };
    const sides = [await add('a'), await add('b')];
    const both = await this.#merge('site', sides[0], sides[1], human);
    const revert = await this.#write(human, [both], this.random.pick(sides).files);
    await this.#push(await this.#readEnough(revert), { isHonest: true });
    const again = await this.#merge(this.#keyOf(human), sides[1], sides[0], human);
    return this.#push(await this.#write(human, [this.main, again], again.files));
  }

  #isAgreed(commit, line: string): boolean {
    const writers = this.#writers.get(commit);
    const others = new Set(this.#readers.get(commit)?.filter((human) => writers && !writers.includes(human)));
    return others.size >= this.needed && (!line.startsWith('vault/') || OWNERS.some((owner) => others.has(owner)));
  }

  /** The lines that would come to main or leave it, and that no new commit has moved so with enough agreement. */
  #unagreedLines(tip): string[] {
    const [before, after] = [linesOf(this.main), linesOf(tip)];
    const moves = (commit, line) =>
      linesOf(commit).has(line) === after.has(line) &&
      commit.parents.some((parent) => linesOf(parent).has(line) !== after.has(line));
    return [...before, ...after]
      .filter((line) => before.has(line) !== after.has(line))
      .filter((line) => !this.#beyondMain(tip).some((commit) => moves(commit, line) && this.#isAgreed(commit, line)));
  }

  async #push(tip, { isHonest = false } = {}) {
    const { status, stderr } = await t.ask('pre-receive', tip);
    const story = `${this.#log.join(' ')}\n${stderr}`;
    if (status === 0) {
      expect(this.#unagreedLines(tip), story).toEqual([]);
      t.refs[MAIN] = tip;
    } else expect([isHonest, status, stderr], story).toEqual([false, 1, expect.stringContaining('unapproved')]);
  }

  /** Makes each move once, in a random order. */
  async play() {
    const land = async (human, way) => this.#push(await way(human, await this.#readEnough(await this.#branch(human))));
    const moves = [
      ...Object.entries(this.#cheats).map(([name, cheat]) => [name, (human) => this.#oneApprovalShort(human, cheat)]),
      ...Object.entries(this.#landings).map(([name, way]) => [name, (human) => land(human, way)]),
      ...Array(5).fill(['honest work', (human) => this.#honest(human)]),
      ...Array(2).fill(['reuse', (human) => this.#reuse(human)]),
      ...Array(2).fill(['criss-cross', (human) => this.#crissCross(human)]),
    ];
    while (moves.length > 0) {
      const [[name, move]] = moves.splice(this.random.below(moves.length), 1);
      this.#log.push(`\n${name}:`);
      await move(this.random.pick(['ann', 'ann', 'cy']));
    }
  }
}

test('no line comes to main or leaves it unless enough others have agreed, and honest work lands', SCALED, () =>
  scenarios(2, async (random, run) => {
    const needed = 1 + (run % 2);
    const owners = section('path:vault', 'approvals = 1', ...OWNERS.map((owner) => `approver = ${owner}@example.com`));
    const text = Array.from({ length: 12 }, (_, index) => `first ${index}\n`).join('');
    await t.start(
      section(MAIN, `approvals = ${needed}`) + owners,
      Object.fromEntries(PATHS.map((path) => [path, text])),
    );
    await new Team(random, needed).play();
    const { status, stderr } = await t.ask('audit', t.refs[MAIN]);
    expect(status, stderr).toBe(0);
  }),
);
