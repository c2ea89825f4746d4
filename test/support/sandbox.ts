// A home, a repository and an environment of a test's own. Nothing of the user's is inherited but PATH.
import { spawn } from 'node:child_process';
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  realpathSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { afterAll, beforeAll, inject, onTestFinished } from 'vitest';
import { main, processContext } from '../../src/main.js';
import { quote, Shell } from './shell.js';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
/** Set where the tests run through the agent. */
const AGENT = inject('agent');
const SCRIPT = resolve(ROOT, 'bin/keysign.js');
export const KEYSIGN = AGENT?.front ?? SCRIPT;
export const EMAIL = 'dev@example.com';
export const USER_ID = `Dev <${EMAIL}>`;

/** Else git starts one more process after each commit, fetch and push, and waits for the disk. */
const NO_HOUSEKEEPING =
  '[gc]\nauto = 0\n[maintenance]\nauto = false\n[receive]\nautoGc = false\n[core]\nfsync = none\n';

export { quote };

export async function until(condition, what) {
  for (const end = Date.now() + 30_000; !(await condition()); ) {
    if (Date.now() > end) throw new Error(`gave up waiting for ${typeof what === 'function' ? what() : what}`);
    await new Promise((done) => setTimeout(done, 10));
  }
}

export async function callInProcess(args, { env, cwd, input, now, utcOffset = () => 0, resident }) {
  const written = { 1: [], 2: [] };
  const streams = {
    async *read() {
      yield Buffer.from(await input());
    },
    write: (fd, data) => written[fd].push(Buffer.from(data)),
    isTerminal: () => false,
  };
  const clock = { now: now ?? (() => Math.floor(Date.now() / 1000)), utcOffset };
  const own = { args, env, cwd, streams, clock, resident, terminal: () => null };
  const status = await main({ ...processContext(SCRIPT), ...own });
  const [bytes, errors] = [Buffer.concat(written[1]), Buffer.concat(written[2])];
  return { status, stdout: bytes.toString(), stderr: errors.toString(), bytes };
}

export class Sandbox {
  #cleanups = [];
  #shells = [];

  open() {
    this.dir = realpathSync(mkdtempSync(resolve(tmpdir(), 'ks-')));
    mkdirSync(this.path('.gnupg'), { mode: 0o700 });
    this.env = {
      PATH: process.env.PATH,
      HOME: this.dir,
      GNUPGHOME: this.path('.gnupg'),
      TMPDIR: this.dir,
      XDG_RUNTIME_DIR: AGENT?.directory ?? this.dir,
      GIT_CONFIG_NOSYSTEM: '1',
      GIT_CEILING_DIRECTORIES: dirname(this.dir),
      TPM2TOOLS_TCTI: `swtpm:path=${this.path('no-tpm')}`,
      TPM2OPENSSL_TCTI: `swtpm:path=${this.path('no-tpm')}`,
      // p11-kit loads OpenSC and tpm2-pkcs11 too, which would look for the system's pcscd, TPM and store.
      PCSCLITE_CSOCK_NAME: this.path('no-pcscd'),
      TPM2_PKCS11_TCTI: `swtpm:path=${this.path('no-tpm')}`,
      TPM2_PKCS11_STORE: ':memory:',
      TSS2_FAPICONF: this.path('no-fapi'),
      LC_ALL: 'C.UTF-8',
      TZ: 'UTC',
    };
    this.write('.gitconfig', `[user]\nname = Dev\nemail = ${EMAIL}\n[init]\ndefaultBranch = main\n${NO_HOUSEKEEPING}`);
    this.write('data', 'some data\nin two lines\n');
    return this;
  }

  onClose(cleanup) {
    this.#cleanups.push(cleanup);
  }

  async close() {
    while (this.#cleanups.length > 0) await this.#cleanups.pop()();
    // After a set-up, any burst of calls starts one.
    if (!AGENT && this.has('keysign/agent.sock'))
      await this.call(['agent', 'stop'], { env: { XDG_RUNTIME_DIR: this.dir } });
    for (const shell of this.#shells.splice(0)) shell.close();
    // An agent that is still starting would make its directory anew in a half-removed one. Now it finds none, and leaves.
    renameSync(this.dir, `${this.dir}.closed`);
    rmSync(`${this.dir}.closed`, { recursive: true, force: true, maxRetries: 3 });
  }

  path(name) {
    return resolve(this.dir, name);
  }

  write(name, content, mode = 0o600) {
    mkdirSync(dirname(this.path(name)), { recursive: true, mode: 0o700 });
    writeFileSync(this.path(name), content, { mode });
    return this.path(name);
  }

  script(name, body) {
    return this.write(name, `#!/bin/sh\n${body}\n`, 0o700);
  }

  read(name) {
    return readFileSync(this.path(name), 'utf8');
  }

  bytes(name) {
    return readFileSync(this.path(name));
  }

  has(name) {
    return existsSync(this.path(name));
  }

  /** Starts a program in a session of its own, so that it has no terminal. It is ended with the sandbox. */
  start(program, args, { env = {}, cwd = '.' } = {}) {
    const child = spawn(program, args, { cwd: this.path(cwd), env: { ...this.env, ...env }, detached: true });
    const [out, err] = [[], []];
    child.stdout.on('data', (chunk) => out.push(chunk));
    child.stderr.on('data', (chunk) => err.push(chunk));
    child.stdin.on('error', () => {});
    const output = () => Buffer.concat(out).toString();
    const done = new Promise((finish, fail) => {
      child.on('error', fail);
      child.on('close', (status, signal) =>
        finish({ status, signal, stdout: output(), stderr: Buffer.concat(err).toString(), bytes: Buffer.concat(out) }),
      );
    });
    const stop = () => (child.pid && child.kill() ? done : undefined);
    this.onClose(stop);
    return { child, done, output, stop };
  }

  run(program, args, options = {}) {
    const { child, done } = this.start(program, args, options);
    child.stdin.end(options.input);
    return done;
  }

  /** The same, and quicker, for a program whose streams may be files, and which no signal ends. */
  runTool(program, args, { env = {}, cwd = '.', input } = {}) {
    if (this.#shells.every(({ isBusy }) => isBusy)) this.#shells.push(new Shell());
    const shell = this.#shells.find(({ isBusy }) => !isBusy);
    return shell.run([program, ...args], { cwd: this.path(cwd), env: { ...this.env, ...env }, input });
  }

  /** For set-up: the program must succeed. Returns its output. */
  async ok(program, args, options) {
    const { status, stdout, stderr } = await this.runTool(program, args, options);
    if (status !== 0) throw new Error(`${program} ${args.join(' ')} exited with ${status}:\n${stdout}${stderr}`);
    return stdout.trim();
  }

  keysign(args, options) {
    return this.run(KEYSIGN, args, options);
  }

  /** The same call inside this process, which is several times quicker. It has no terminal, and its zone is UTC. */
  async call(args, { env = {}, cwd = '.', input = '', now } = {}) {
    if (AGENT && !now && args[0]?.startsWith('-')) return this.keysign(args, { env, cwd, input });
    return callInProcess(args, { env: { ...this.env, ...env }, cwd: this.path(cwd), input: () => input, now });
  }

  git(...args) {
    return this.ok('git', args);
  }

  async config(settings, cwd) {
    for (const [name, values] of Object.entries(settings)) {
      const scope = cwd ? '--local' : '--global';
      const [first, ...others] = [values].flat();
      if (first === undefined) await this.runTool('git', ['config', scope, '--unset-all', name], { cwd });
      else await this.ok('git', ['config', scope, '--replace-all', name, first], { cwd });
      for (const value of others) await this.ok('git', ['config', scope, '--add', name, value], { cwd });
    }
  }

  /** Runs a shell command on a pseudo-terminal. */
  terminal(command, options = {}) {
    const { child, done, output } = this.start('script', ['--quiet', '--return', '--command', command, '/dev/null'], {
      ...options,
      env: { SHELL: '/bin/sh', TERM: 'xterm', ...options.env },
    });
    let seen = 0;
    const waitFor = async (text) => {
      await until(
        () => output().includes(text, seen),
        () => `"${text}" in: ${output()}`,
      );
      seen = output().indexOf(text, seen) + text.length;
    };
    const answer = async (prompt, keys) => {
      await waitFor(prompt);
      child.stdin.write(keys);
    };
    return { waitFor, answer, done };
  }

  /** The verdict of `keysign verify --json`, with the exit code. */
  async verdict(args, options) {
    const { stdout, stderr, status } = await this.call(['verify', '--json', ...args], options);
    if (!stdout) throw new Error(`no verdict: ${stderr}`);
    return { ...JSON.parse(stdout), exit: status };
  }
}

/** A sandbox for the running test. */
export function sandbox() {
  const box = new Sandbox().open();
  onTestFinished(() => box.close());
  return box;
}

/** A sandbox for all the tests of a file or group. */
export function sharedSandbox(setUp = async () => {}) {
  const box = new Sandbox();
  beforeAll(() => setUp(box.open()));
  afterAll(() => box.close());
  return box;
}
