// A team's repository while a random test plays in it: its refs, its settings, and the comparison with the model.
import { rmSync } from 'node:fs';
import { expect } from 'vitest';
import { ALLOWED, isBranch, MAIN, predict, RELEASE } from './gate-model.js';
import { lists } from './policy-model.js';
import { newKey, Scribe } from './scribe.js';

export const NONE = '0'.repeat(40);
export const START = 1_700_000_000;

/** Bare repositories that can all read the objects of `work`, where the scribe writes. */
export async function prepareRepositories(box, names) {
  for (const name of ['work', ...names]) await box.git('init', '--quiet', '--bare', '--template=', name);
  for (const name of names) box.write(`${name}/objects/info/alternates`, box.path('work/objects'));
}

export const idOf = (tip) => tip?.tag?.id ?? tip?.commit?.id ?? NONE;

function describe({ id, key, parents, policy }) {
  const states = [...policy].map(([{ name }, state]) => `${name}:${state}`).join(' ');
  return `  ${id.slice(0, 7)} by ${key?.name} on ${parents.map((parent) => parent.id.slice(0, 7))} [${states}]`;
}

export class Team {
  /** By ref, the `commit` that it leads to, and the `tag` on the way. */
  refs = new Map();
  keys = [];
  /** Every commit that has been the tip of main. */
  pastTips = [];
  excepted = new Set();
  /** The commits that came in without a check. */
  unjudged = new Set();
  transcript = [];
  #names = 0;

  /** `ask` puts an update to the gate, and tells whether it passed. `counts` gets the model's outcomes. */
  constructor(box, random, { ask, counts, trustMerges, denyDeletes = false, hasRoot = true }) {
    const allow = ALLOWED.map((email) => `allow = ${email}\n`).join('');
    const config = `[keysign]\ntrustMerges = ${trustMerges}\n[keysign "${RELEASE}"]\n${allow}[keysign "refs/tags/v*"]\n${allow}`;
    const scribe = new Scribe(box, 'work', START, config);
    Object.assign(this, { box, random, ask, counts, trustMerges, denyDeletes, hasRoot, scribe });
  }

  get main() {
    return this.refs.get(MAIN).commit;
  }

  async start() {
    const policy = new Map();
    for (const state of ['maintainer', 'maintainer', 'signer', 'signer']) policy.set(await this.newKey(), state);
    this.root = await this.commit(this.keys[0], [], policy);
    this.writeSettings();
    this.set({ ref: MAIN, commit: this.root });
  }

  writeSettings() {
    const root = this.hasRoot ? `policyRef = main\nsince = ${this.root.id}\n` : '';
    const exceptions = [...this.excepted].map(({ id }) => `except = ${id}\n`).join('');
    const others = `[receive]\ndenyDeletes = ${this.denyDeletes}\nautoGc = false\n[gc]\nauto = 0\n[core]\nfsync = none\n`;
    this.box.write('.gitconfig', `[keysign]\n${root}${exceptions}${others}`);
  }

  writeRefs(repository, refs = this.refs) {
    rmSync(this.box.path(`${repository}/refs`), { recursive: true });
    this.box.write(`${repository}/refs/.keep`, '');
    this.box.write(`${repository}/packed-refs`, [...refs].map(([ref, tip]) => `${idOf(tip)} ${ref}\n`).join(''));
  }

  /** Moves a ref without asking. */
  set({ ref, commit, tag }) {
    if (commit) this.refs.set(ref, { commit, tag });
    else this.refs.delete(ref);
    if (ref === MAIN) this.pastTips.push(commit);
    this.transcript.push(`${ref} is at ${idOf({ commit, tag }).slice(0, 7)}`);
  }

  /** Tells whether the gate has let it pass. */
  async propose(update) {
    const isAdmitted = await this.ask(this, update);
    if (isAdmitted && !update.isRequest) this.set(update);
    return isAdmitted;
  }

  expect(condition, what) {
    const { trustMerges, denyDeletes, hasRoot, transcript } = this;
    if (!condition)
      expect.fail([what, JSON.stringify({ trustMerges, denyDeletes, hasRoot }), ...transcript].join('\n'));
  }

  /** Holds keysign's answer to the model's. */
  compare(gate, subject, { status, stderr }, refs = this.refs) {
    const { outcome, reason } = predict({ ...this, refs }, gate, subject);
    const asked = subject.ref
      ? `${subject.isRequest ? 'a request for ' : ''}${subject.ref} ${idOf(subject)}`
      : subject.id;
    this.transcript.push(`${gate}: ${asked}: ${outcome} ${reason}`, ...(stderr ? [stderr.trimEnd()] : []));
    this.expect(
      outcome !== (status === 0 ? 'refused' : 'admitted'),
      `${gate}: ${asked} must be ${outcome} ${reason}\n${stderr}`,
    );
    this.counts[outcome]++;
    return status === 0;
  }

  async newKey(email = `dev${this.keys.length}@example.com`) {
    this.keys.push(await newKey(`key${this.keys.length}`, email));
    return this.keys.at(-1);
  }

  /** By default, it keeps the policy of its first parent. */
  async commit(key, parents, policy = parents[0].policy, options = {}) {
    const commit = await this.scribe.commit(key, parents, policy, options);
    this.transcript.push(describe(commit));
    return commit;
  }

  newName(prefix) {
    return `${prefix}${++this.#names}`;
  }

  keysIn(...states) {
    return this.keys.filter((key) => states.includes(this.main.policy.get(key)));
  }

  maintainer() {
    return this.random.pick(this.keysIn('maintainer'));
  }

  /** One who is no maintainer, if there is any. */
  signer() {
    return this.random.pick(this.keysIn('signer')) ?? this.maintainer();
  }

  /** One whom main has trusted, and does not trust now; undefined if there is none. */
  removed() {
    const wasListed = (key) => this.pastTips.some(({ policy }) => lists(policy, key));
    return this.random.pick(this.keys.filter((key) => !lists(this.main.policy, key) && wasListed(key)));
  }

  somebody() {
    const { pick, chance } = this.random;
    if (chance(85)) return pick(this.keysIn('maintainer', 'signer'));
    return (chance(70) && this.removed()) || pick([null, ...this.keys]);
  }

  anyBranch() {
    return this.random.pick([...this.refs.keys()].filter(isBranch));
  }

  anyCommit() {
    return this.random.pick([...this.random.pick([...this.refs.values()]).commit.history]);
  }

  /** An existing branch with its tip, or a new one with a commit to start from. */
  anyPlace() {
    const { chance } = this.random;
    const ref = chance(15) ? RELEASE : chance(30) ? this.newName('refs/heads/topic') : this.anyBranch();
    return [ref, this.refs.get(ref)?.commit ?? this.anyCommit()];
  }
}
