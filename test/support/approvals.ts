// Histories with a sealed policy and approvals, written straight into a repository from the documented formats.
import { rmSync } from 'node:fs';
import { sign } from '../../src/index.js';
import { WAYS } from './gates.js';
import { SealedScribe } from './sealed-team/scribe.js';

export const MAIN = 'refs/heads/main';
export const NOW = Math.floor(Date.now() / 1000);
const SEAL = '.keysign/seal';

/** By a key's name, what it is trusted for. The first three are one person's, who maintains the policy. */
const PRINCIPALS = {
  ann: 'ann@example.com',
  annsLaptop: 'ann@example.com,ann@home.example',
  annsPhone: 'ann@home.example',
  bob: 'bob@example.com',
  cy: 'cy@example.com',
  dan: 'dan@example.com',
  eli: 'eli@example.com',
  bot: 'bot@example.com',
  site: 'noreply@github.com',
  shared: '*@guests.example',
};

export const section = (name: string, ...lines: string[]) => `[keysign "${name}"]\n${lines.join('\n')}\n`;

const withChanges = (files, changes) =>
  Object.fromEntries(Object.entries({ ...files, ...changes }).filter(([, text]) => text !== null));

/** A commit's `files` go from paths to texts. The clone `work` has the objects, and the bare `server` reads them. */
export class Reviews {
  work = 'work';
  server = 'server';
  keys = {};
  #count = 0;

  async open(box) {
    this.box = box;
    this.scribe = new SealedScribe(box, 'work/.git');
    await box.git('init', '--quiet', '--template=', this.work);
    await box.git('init', '--quiet', '--template=', '--bare', this.server);
    await this.git('remote', 'add', 'origin', box.path(this.server));
    box.write('server/objects/info/alternates', box.path('work/.git/objects'));
    for (const [name, principals] of Object.entries({ ...PRINCIPALS, spare: PRINCIPALS.ann }))
      this.keys[name] = await this.scribe.key(name, principals.split(',').at(-1).replace('*', 'guest'));
  }

  git(...args: string[]) {
    return this.box.ok('git', args, { cwd: this.work });
  }

  /** `modes` gives a path another mode than the usual one. */
  tree(files, modes = {}, prefix = ''): string {
    const inside = Object.keys(files).filter((path) => path.startsWith(prefix));
    const names = new Set(inside.map((path) => path.slice(prefix.length).match(/^[^/]+\/?/)[0]));
    const entries = [...names].sort().flatMap((name) => {
      const path = prefix + name;
      const [mode, id] = name.endsWith('/')
        ? ['40000', this.tree(files, modes, path)]
        : ['100644', this.scribe.store('blob', files[path])];
      return [Buffer.from(`${modes[path] ?? mode} ${name.replace('/', '')}\0`, 'latin1'), Buffer.from(id, 'hex')];
    });
    return this.scribe.store('tree', Buffer.concat(entries));
  }

  async #signature(key: string, text: string, namespace: string) {
    return (await sign(text, this.keys[key].signer, { format: 'ssh', namespace })).armored;
  }

  /** The first parent's files with the `changes`, where null removes one. A `key` of null leaves it unsigned. */
  async commit(key, parents, changes = {}, options = {}) {
    const { author = key, date = NOW - 100, message = `Work ${++this.#count}`, modes } = options;
    const files = withChanges(options.files ?? parents[0]?.files, changes);
    const person = (name) => `Dev <${this.keys[name]?.email ?? 'nobody@example.com'}> ${date} +0000`;
    const links = parents.map(({ id }) => `parent ${id}\n`).join('');
    const headers = `tree ${this.tree(files, modes)}\n${links}author ${person(author)}\ncommitter ${person(key)}\n`;
    const armor = key && (await this.#signature(key, `${headers}\n${message}\n`, 'git'));
    const signature = armor ? `gpgsig ${armor.trimEnd().replaceAll('\n', '\n ')}\n` : '';
    const id = this.scribe.store('commit', `${headers}${signature}\n${message}\n`);
    const history = new Set(parents.flatMap((parent) => [...parent.history]));
    const commit = { id, parents, files, message, history };
    history.add(commit);
    return commit;
  }

  /** One approval on top of the other, for each of the keys. */
  async approve(keys, tip, { base = this.root, ref = MAIN, changes, ...options } = {}) {
    let top = tip;
    for (const key of [keys].flat()) {
      const message = `Approve ${++this.#count}\n\nKeysign-Approves: ${base.id}..${top.id} for ${ref}`;
      top = await this.commit(key, [top], changes, { message, ...options });
    }
    return top;
  }

  /** The files of git's own merge, which have markers where it has a conflict. */
  async merged(ours, theirs) {
    const script = `git grep --null '' "$(git merge-tree --write-tree "$1" "$2" | head -1)"`;
    const { stdout } = await this.box.runTool('sh', ['-c', script, 'sh', ours.id, theirs.id], { cwd: this.work });
    const files = {};
    for (const [, path, line] of stdout.matchAll(/^\w+:(.*)\0(.*\n)/gm)) files[path] = (files[path] ?? '') + line;
    return files;
  }

  async merge(key, ours, theirs, changes = {}) {
    return this.commit(key, [ours, theirs], changes, { files: await this.merged(ours, theirs) });
  }

  signerLine(key: string, principals = PRINCIPALS[key], options = ''): string {
    return `${principals} ${options}${this.keys[key].line}\n`;
  }

  /** The `changes`, with ann's seal of the policy that they make of `parent`'s. `keep` has pairs of a commit and a ref. */
  async sealed(parent, changes, keep = []) {
    const content = this.tree(withChanges(parent?.files, { ...changes, [SEAL]: null }), {}, '.keysign/');
    const lines = [
      'keysign policy 1',
      `number ${parent ? Number(/^number (\d+)/m.exec(parent.files[SEAL])[1]) + 1 : 1}`,
      `date ${new Date((NOW - 10_000) * 1000).toISOString().replace('.000', '')}`,
      ...(parent ? [`after ${parent.id}`, `previous ${this.tree(parent.files, {}, '.keysign/')}`] : []),
      `content ${content}`,
      ...keep.map(([{ id }, ref]) => `keep ${id} ${ref}`),
    ];
    const statement = `${lines.join('\n')}\n`;
    return { ...changes, [SEAL]: `${statement}\n${await this.#signature('ann', statement, 'keysign-policy')}` };
  }

  configWith(text: string) {
    return { '.keysign/config': `[keysign]\nsealed = true\n${text}` };
  }

  /** Starts afresh, from a root with this text in its .keysign/config, and these further files. */
  async start(config: string, files = {}) {
    const entries = Object.keys(PRINCIPALS).map((key) => [
      `.keysign/${key === 'ann' ? 'maintainers' : 'signers'}/${key}`,
      this.signerLine(key),
    ]);
    const policy = { ...Object.fromEntries(entries), ...this.configWith(config), ...files };
    this.root = await this.commit('ann', [], await this.sealed(null, policy));
    this.refs = { [MAIN]: this.root };
    this.settings = { 'keysign.policyRef': 'main', 'keysign.since': this.root.id };
    for (const name of ['work/.git/keysign', 'server/keysign'])
      rmSync(this.box.path(name), { recursive: true, force: true });
    return this.root;
  }

  /** Gives the server just these `refs`, and the clone its copies of them. */
  publish(refs = this.refs) {
    const lines = Object.entries(refs).map(([ref, { id }]) => `${id} ${ref}\n`);
    for (const name of ['heads', 'pull'])
      rmSync(this.box.path(`server/refs/${name}`), { recursive: true, force: true });
    this.box.write('server/packed-refs', lines.join(''));
    this.box.write('work/.git/packed-refs', lines.join('').replaceAll('refs/heads/', 'refs/remotes/origin/'));
  }

  /** Runs keysign in the clone. */
  keysign(args: string[], env = {}) {
    const settings = Object.entries(this.settings).map(([name, value]) => `'${name}=${value}'`);
    return this.box.call(args, { cwd: this.work, env: { GIT_CONFIG_PARAMETERS: settings.join(' '), ...env } });
  }

  /** Asks whether the ref may move to the tip: in one of the `WAYS`, or by an audit once it has. */
  ask(way: string, tip, ref = MAIN) {
    this.publish(way === 'audit' ? { ...this.refs, [ref]: tip } : this.refs);
    if (way === 'audit') return this.keysign(['audit', '--full']);
    return WAYS[way][1](this, { ref, from: this.refs[ref]?.id ?? '0'.repeat(40), to: tip.id });
  }
}
