// Times commands side by side. Rounds are interleaved, so that a busy moment hits both sides of a ratio alike.
import { spawnSync } from 'node:child_process';
import { closeSync, mkdirSync, mkdtempSync, openSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const KEYSIGN = fileURLToPath(new URL('../../bin/keysign.js', import.meta.url));

/** A scratch home that the benchmarks run in. */
export class Bench {
  dir = mkdtempSync(join(tmpdir(), 'ks-bench-'));
  env = {
    PATH: process.env.PATH,
    HOME: this.dir,
    GNUPGHOME: join(this.dir, '.gnupg'),
    XDG_RUNTIME_DIR: this.dir,
    GIT_CONFIG_NOSYSTEM: '1',
  };
  cleanups = [() => this.run(['gpgconf', '--kill', 'all'])];

  constructor() {
    mkdirSync(this.env.GNUPGHOME, { mode: 0o700 });
    this.write(
      '.gitconfig',
      '[user]\nname = Dev\nemail = dev@example.com\n[init]\ndefaultBranch = main\n[gc]\nauto = 0\n',
    );
    this.emptyNode = [this.write('empty.js', '#!/usr/bin/env node\n', 0o700)];
  }

  path(name) {
    return join(this.dir, name);
  }

  write(name, content, mode = 0o600) {
    writeFileSync(this.path(name), content, { mode });
    return this.path(name);
  }

  /** A command is its words, or `{ words, stdin, input, cwd, env, before }`. It must succeed. */
  run(command) {
    const { words, stdin, input, cwd = '.', env } = Array.isArray(command) ? { words: command } : command;
    const fd = stdin ? openSync(this.path(stdin)) : 'pipe';
    const options = {
      cwd: this.path(cwd),
      env: { ...this.env, ...env },
      stdio: [fd, 'pipe', 'pipe'],
      input,
      maxBuffer: 2 ** 30,
    };
    const { status, stdout, stderr, error } = spawnSync(words[0], words.slice(1), options);
    if (stdin) closeSync(fd);
    if (status !== 0) throw error ?? new Error(`${words.join(' ')} exited with ${status}: ${stderr}`);
    return stdout.toString();
  }

  /** Each command's milliseconds in each round. */
  time(commands, rounds) {
    const times = commands.map(() => []);
    for (let round = rounds > 3 ? -1 : 0; round < rounds; round++) {
      for (const [index, command] of commands.entries()) {
        command.before?.();
        const start = performance.now();
        this.run(command);
        if (round >= 0) times[index].push(performance.now() - start);
      }
    }
    return times;
  }

  /** Prints a table row for each `[label, command]` against the baseline. */
  compare(baseline, rows, rounds) {
    const [base, ...others] = this.time([baseline, ...rows.map(([, command]) => command)], rounds);
    for (const [index, [label]] of rows.entries()) printRatio(label, others[index], base);
  }

  /** The peak resident memory of a keysign call, in MiB. */
  peakMemory(command) {
    const report = `process.on('exit', () => require('fs').writeFileSync(${JSON.stringify(this.path('peak'))}, /VmHWM:\\s*(\\d+)/.exec(require('fs').readFileSync('/proc/self/status', 'utf8'))[1]))`;
    this.run({ ...command, env: { ...command.env, NODE_OPTIONS: `--require ${this.write('peak.cjs', report)}` } });
    return Math.round(Number(readFileSync(this.path('peak'))) / 1024);
  }

  close() {
    for (const cleanup of this.cleanups) cleanup();
    rmSync(this.dir, { recursive: true, force: true });
  }
}

export const quantile = (values, q) => values.toSorted((a, b) => a - b)[Math.round(q * (values.length - 1))];

export function printHeading(title, baseline) {
  console.log(`\n| ${title} | ms | ${baseline}, ms | Ratio | Quartiles |\n|---|--:|--:|--:|--:|`);
}

export function printRatio(label, times, base) {
  const ratios = times.map((time, round) => time / base[round]);
  const [low, median, high] = [0.25, 0.5, 0.75]
    .map((q) => quantile(ratios, q))
    .map((ratio) => ratio.toFixed(ratio < 0.1 ? 3 : 2));
  console.log(
    `| ${label} | ${quantile(times, 0.5).toFixed(0)} | ${quantile(base, 0.5).toFixed(0)} | ${median} | ${low} to ${high} |`,
  );
}
