// A temporary copy of the project, in which source files are changed and tests are run. The work tree is only read.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, existsSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

export class ProjectCopy {
  #running = null;

  /** `paths` are the files that git knows or would add. */
  constructor(root) {
    this.scratch = mkdtempSync(join(tmpdir(), 'ksm-'));
    this.root = join(this.scratch, 'project');
    const listing = ['ls-files', '-z', '--cached', '--others', '--exclude-standard'];
    this.paths = execFileSync('git', listing, { cwd: root, encoding: 'utf8' })
      .split('\0')
      .filter((path) => path && existsSync(join(root, path)));
    for (const path of [...this.paths, 'dist']) cpSync(join(root, path), join(this.root, path), { recursive: true });
    symlinkSync(join(root, 'node_modules'), join(this.root, 'node_modules'));
  }

  read(path) {
    return readFileSync(join(this.root, path), 'utf8');
  }

  write(path, text) {
    writeFileSync(join(this.root, path), text);
  }

  /**
   * Runs the test `files` in that order, with the plan that worker.js describes. `bail` ends it at a failure. It gives what
   * worker.js has recorded, and an `outcome`: `passed`, `failed`, or `timed out` after `seconds`.
   */
  async test({ seconds, ...steps }) {
    const [plan, results, cache] = ['plan', 'results', 'cache'].map((name) => join(this.scratch, name));
    writeFileSync(plan, JSON.stringify({ ...steps, results, cache }));
    writeFileSync(results, '');
    const options = ['--config', 'test/mutants/vitest.config.js', '--configLoader', 'runner', '--root', '.'];
    const env = { ...process.env, NO_COLOR: '1', KEYSIGN_MUTANTS_PLAN: plan, TMPDIR: this.scratch };
    const command = ['node_modules/vitest/vitest.mjs', 'run', ...options, ...steps.files];
    const child = spawn(process.execPath, command, { cwd: this.root, env, detached: true });
    this.#running = child;
    let output = '';
    for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (output += chunk));
    let isLate = false;
    const giveUp = () => {
      isLate = true;
      this.#stop();
    };
    const timer = seconds && setTimeout(giveUp, seconds * 1000);
    const [status] = await once(child, 'exit');
    clearTimeout(timer);
    this.#running = null;
    const records = readFileSync(results, 'utf8').split('\n').filter(Boolean).map(JSON.parse);
    return { outcome: isLate ? 'timed out' : status === 0 ? 'passed' : 'failed', records, output };
  }

  /** The whole process group, because a worker in an endless loop would outlive vitest. */
  #stop() {
    if (this.#running) process.kill(-this.#running.pid, 'SIGKILL');
  }

  remove() {
    this.#stop();
    rmSync(this.scratch, { recursive: true, force: true, maxRetries: 3 });
  }
}
