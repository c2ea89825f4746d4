// A clone and a guarded bare repository, with keys for a few people.
import { copyFileSync, cpSync, mkdirSync, readdirSync, statSync } from 'node:fs';
import { expect } from 'vitest';
import { asOptions } from './git.js';
import { RELAYED } from './relay.js';
import { EMAIL, quote } from './sandbox.js';
import { sshKey } from './ssh.js';

/** As `cpSync` does it, without the many checks that it makes of each entry. */
function copyTree(from, to) {
  mkdirSync(to, { mode: statSync(from).mode });
  for (const entry of readdirSync(from, { withFileTypes: true })) {
    const copy = entry.isDirectory() ? copyTree : entry.isFile() ? copyFileSync : cpSync;
    copy(`${from}/${entry.name}`, `${to}/${entry.name}`);
  }
}

export class Project {
  static count = 0;

  /** The keys are made once for a sandbox: dev's and pat's are trusted on each server, and eve's is not. */
  static async prepare(box) {
    box.keys = {};
    for (const name of ['dev', 'pat', 'eve']) box.keys[name] = await sshKey(box, name);
    box.write('team', `${EMAIL} ${box.keys.dev.line}\npat@example.com ${box.keys.pat.line}\n`);
  }

  /** The hook runs in this process, unless it is to be the script that `hook install` has `installed`. */
  static create(
    box,
    { hook = 'pre-receive', installed = false, init = [], settings = { 'keysign.signers': box.path('team') } } = {},
  ) {
    const options = { hook, installed, init, settings };
    return Project.copyOf(box, JSON.stringify(options), () => Project.#build(box, options));
  }

  /** What `build` gives is made once for each name, and copied for every caller. */
  static async copyOf(box, name, build) {
    box.projects ??= new Map();
    if (!box.projects.has(name)) box.projects.set(name, build());
    return (await box.projects.get(name)).copy();
  }

  static #unusedPlace() {
    return { work: `work${++Project.count}`, server: `server${Project.count}` };
  }

  static async #build(box, { hook, installed, init, settings }) {
    const project = Object.assign(new Project(), { box, ...Project.#unusedPlace() });
    await box.git('init', '--quiet', '--template=', ...init, project.work);
    await box.git('init', '--quiet', '--template=', '--bare', ...init, project.server);
    await project.git('remote', 'add', 'origin', box.path(project.server));
    await project.set(settings);
    if (installed) expect((await box.call(['hook', 'install', hook], { cwd: project.server })).status).toBe(0);
    else if (hook) box.script(`${project.server}/hooks/${hook}`, `exec ${quote(RELAYED)} hook ${hook} "$@"`);
    return project;
  }

  copy() {
    const { box, ...fields } = this;
    const copy = Object.assign(new Project(), structuredClone(fields), { box, ...Project.#unusedPlace() });
    for (const part of ['work', 'server']) copyTree(box.path(this[part]), box.path(copy[part]));
    const config = `${copy.work}/.git/config`;
    box.write(config, box.read(config).replace(box.path(this.server), box.path(copy.server)));
    return copy;
  }

  set(settings) {
    return this.box.config(settings, this.server);
  }

  git(...args) {
    return this.box.ok('git', args, { cwd: this.work });
  }

  /** Runs a git command as someone, who signs with the stock tools; `key` is a name in the sandbox, or settings. */
  async as({ key = 'dev', email = `${typeof key === 'string' ? key : 'dev'}@example.com`, date }, ...args) {
    const signing = typeof key === 'string' ? { 'gpg.format': 'ssh', 'user.signingKey': this.box.path(key) } : key;
    const settings = { 'user.email': email, 'commit.gpgSign': Boolean(key), 'tag.gpgSign': Boolean(key), ...signing };
    return this.box.runTool('git', [...asOptions(settings), ...args], {
      cwd: this.work,
      env: date ? { GIT_COMMITTER_DATE: date } : {},
    });
  }

  async do(who, ...args) {
    const { status, stderr } = await this.as(who, ...args);
    if (status !== 0) throw new Error(stderr);
    return this.#idOf('HEAD');
  }

  /** Without starting git, where the ref has a file of its own. */
  #idOf(ref) {
    const file = `${this.work}/.git/${ref}`;
    if (!this.box.has(file)) return this.git('rev-parse', ref);
    const text = this.box.read(file).trim();
    return text.startsWith('ref: ') ? this.#idOf(text.slice('ref: '.length)) : text;
  }

  /** `key: null` leaves it unsigned. `files` are written first; null removes one. */
  async commit({ files, message = `Work ${++Project.count}`, ...who } = {}) {
    for (const [name, content] of Object.entries(files ?? {})) {
      if (content === null) await this.git('rm', '-rq', name);
      else this.box.write(`${this.work}/${name}`, content);
    }
    if (files) await this.git('add', '.');
    return this.do(who, 'commit', '-q', '--allow-empty', '-m', message);
  }

  /** Stores a changed copy of an object. */
  async forge(id, type, change) {
    const { bytes } = await this.box.runTool('git', ['cat-file', type, id], { cwd: this.work });
    return this.box.ok('git', ['hash-object', '-t', type, '-w', '--literally', '--stdin'], {
      cwd: this.work,
      input: change(bytes.toString()),
    });
  }

  push(...args) {
    return this.as({}, 'push', '-q', 'origin', ...(args.length > 0 ? args : ['main']));
  }

  async admits(...args) {
    const { status, stderr } = await this.push(...args);
    expect(status, stderr).toBe(0);
  }

  async refuses(message, ...args) {
    const refs = () => this.box.ok('git', ['for-each-ref'], { cwd: this.server });
    const before = await refs();
    const { status, stderr } = await this.push(...args);
    expect(stderr.replace(/^remote: | +$/gm, '')).toMatch(message);
    expect([status, await refs()]).toEqual([1, before]);
  }

  /** Runs keysign in the clone, with these settings. */
  keysign(args, settings = {}) {
    const parameters = Object.entries(settings).map(([name, value]) => `'${name}=${value}'`);
    return this.box.call(args, { cwd: this.work, env: { GIT_CONFIG_PARAMETERS: parameters.join(' ') } });
  }

  async statuses(args, settings) {
    const { stdout, stderr, status } = await this.keysign([args[0], '--json', ...args.slice(1)], settings);
    if (status === 2) throw new Error(stderr);
    return stdout
      .split('\n')
      .filter(Boolean)
      .map((line) => JSON.parse(line).status);
  }
}
