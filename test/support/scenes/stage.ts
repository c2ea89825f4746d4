// A scene's server and its clone, and the questions that are put to the gates there.
import { rmSync } from 'node:fs';
import { ZERO } from '../gates.js';
import { History, NOW, wholeRef } from './history.js';

const pairs = (words) => words.map((word) => word.split(/=(.*)/));
const TEAM = 'by ann maintainer=ann signer=bob signer=eve'.split(' ');
/** By event, where the site keeps what is to be merged. */
const JOB_HEADS = { pull_request: 'refs/pull/1/head', merge_group: 'refs/heads/queue' };

export class Stage {
  static count = 0;
  #box;
  #place = `scene${++Stage.count}`;
  #refs = new Map();
  #ownRefs = new Map();
  #settings = [];

  constructor(box, cast) {
    this.#box = box;
    this.history = new History(cast);
    this.#init('server', { isBare: true });
    this.#init('clone/.git');
  }

  #write(name, text) {
    return this.#box.write(`${this.#place}/${name}`, text);
  }

  #init(directory, { isBare = false, isEmpty = false, hasOrigin = !isBare } = {}) {
    const origin = `[remote "origin"]\nurl = ${this.#box.path(`${this.#place}/server`)}\n`;
    this.#write(`${directory}/HEAD`, 'ref: refs/heads/main\n');
    this.#write(`${directory}/config`, `[core]\nbare = ${isBare}\n${hasOrigin ? origin : ''}`);
    this.#write(`${directory}/refs/.keep`, '');
    this.#write(`${directory}/objects/info/alternates`, isEmpty ? '' : this.#box.path('store/objects'));
  }

  #publish(served = this.#refs) {
    const text = (refs) => [...refs].map(([ref, id]) => (id === ZERO ? '' : `${id} ${ref}\n`)).join('');
    const fetched = [...this.#refs].map(([ref, id]) => [ref.replace('refs/heads/', 'refs/remotes/origin/'), id]);
    this.#write('server/packed-refs', text(served));
    this.#write('clone/.git/packed-refs', text(new Map([...fetched, ...this.#ownRefs])));
  }

  /** `main=A` moves a ref, `main=` deletes it, and `main=A..B` claims that it stands at A. */
  #updates(words) {
    return pairs(words).map(([name, range]) => {
      const ref = wholeRef(name);
      const [to, from = this.#refs.get(ref)] = this.history.withIds(range).split('..').reverse();
      return { ref, from: from || ZERO, to: to || ZERO };
    });
  }

  async #start(kind, edits) {
    const parents = this.history.objects.has('Old') ? ['Old'] : [];
    await this.history.add('R', [...parents, ...(kind ? TEAM : ['by', 'ann']), ...edits]);
    this.moves.server(['main=R']);
    this.moves.set(kind ? ['keysign.policyRef=main', 'keysign.since=R'] : ['keysign.signers=~/signers']);
  }

  /** By a line's first word, what it sets up. */
  moves = {
    // Each of these three makes the commit R, on Old if there is one, and puts main there. ann, bob and eve may sign,
    // and ann maintains the policy.
    sealed: (edits) => this.#start('sealed', [...edits, 'seal']),
    unsealed: (edits) => this.#start('unsealed', edits),
    configured: (edits) => this.#start(null, edits),
    /** Moves the server's refs with no hook. The clone has fetched that. */
    server: (words) => this.#updates(words).map(({ ref, to }) => this.#refs.set(ref, to)),
    /** Moves refs in the clone alone. */
    clone: (words) => this.#updates(words).map(({ ref, to }) => this.#ownRefs.set(ref, to)),
    /** Writes a file, such as `server/HEAD`, or with no text removes it. */
    write: ([name, ...words]) =>
      words.length > 0
        ? this.#write(name, `${this.history.withIds(words.join(' '))}\n`)
        : rmSync(this.#box.path(`${this.#place}/${name}`), { recursive: true }),
    /** The clone loses its remote. */
    alone: () => {
      this.#refs.clear();
      this.#init('clone/.git', { hasOrigin: false });
    },
    /** Adds to the settings of every repository. */
    set: (words) => this.#settings.push(...words),
    unset: ([name]) => (this.#settings = this.#settings.filter((one) => !one.startsWith(`${name}=`))),
  };

  #expand(word) {
    return this.history.withIds(word).replace('~/', `${this.#box.dir}/`);
  }

  async #call(where, args, { input, env, served } = {}) {
    this.#publish(served);
    const { status, stdout, stderr } = await this.#box.call(args, {
      cwd: `${this.#place}/${where}`,
      env: { ...env, GIT_CONFIG_PARAMETERS: this.#settings.map((one) => `'${this.#expand(one)}'`).join(' ') },
      now: () => NOW,
      input,
    });
    const text = (stderr + stdout)
      .replaceAll(this.#box.dir, '~')
      .replaceAll(`${this.#place}/`, '')
      // Both ends of a local fetch report its failure, and either may come first.
      .replaceAll('git upload-pack:', 'remote error: upload-pack:');
    return { status, text: this.history.withNames(text).replace(/SHA256:[\w+/]+|\b[0-9A-F]{16,40}\b/g, '<key>') };
  }

  /** It runs in an empty checkout, after the site has taken the push or the request. */
  #job(name, eventOf, words) {
    const [update] = this.#updates(words.slice(0, 1));
    const checkout = `job${++Stage.count}`;
    this.#init(`${checkout}/.git`, { isEmpty: true });
    const event = { ...eventOf(update), repository: { default_branch: 'main' } };
    const path = this.#write(`${checkout}.json`, JSON.stringify(event));
    return this.#call(checkout, ['check', '--ci', ...words.slice(1).map((word) => this.#expand(word))], {
      env: { GITHUB_ACTIONS: 'true', GITHUB_EVENT_NAME: name, GITHUB_EVENT_PATH: path },
      served: new Map([...this.#refs, [JOB_HEADS[name] ?? update.ref, update.to]]),
    }).then(({ status, text }) => ({ status, text: text.replace(/^::error .*\n/gm, '') }));
  }

  /** By a question's first word, who is asked. No question moves a ref. */
  questions = {
    'pre-receive': (words) => {
      const lines = this.#updates(words).map(({ ref, from, to }) => `${from} ${to} ${ref}\n`);
      return this.#call('server', ['hook', 'pre-receive'], { input: lines.join('') });
    },
    'pre-push': (words) => {
      const lines = this.#updates(words).map(({ ref, from, to }) => `${to} ${to} ${ref} ${from}\n`);
      const url = this.#box.path(`${this.#place}/server`);
      return this.#call('clone', ['hook', 'pre-push', 'origin', url], { input: lines.join('') });
    },
    'push-job': (words) => this.#job('push', ({ ref, from, to }) => ({ ref, before: from, after: to }), words),
    'request-job': (words) =>
      this.#job(
        'pull_request',
        ({ ref, from, to }) => ({
          pull_request: { number: 1, head: { sha: to }, base: { ref: ref.slice('refs/heads/'.length), sha: from } },
        }),
        words,
      ),
    'queue-job': (words) =>
      this.#job(
        'merge_group',
        ({ ref, from, to }) => ({
          merge_group: { head_sha: to, head_ref: JOB_HEADS.merge_group, base_ref: ref, base_sha: from },
        }),
        words,
      ),
    /** Any command, in the clone. */
    keysign: (words) => this.#call('clone', words.map(this.#expand, this)),
    'on-server': (words) => this.#call('server', words.map(this.#expand, this)),
  };
}
