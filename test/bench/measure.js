// Times commands side by side. Rounds are interleaved, so that a busy moment hits both sides of a ratio alike.
import { spawnSync } from 'node:child_process';
import { closeSync, mkdirSync, mkdtempSync, openSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const KEYSIGN = fileURLToPath(new URL('../../bin/keysign.js', import.meta.url));
const PEAK = fileURLToPath(new URL('peak.cjs', import.meta.url));
const SCALE = Number(process.env.KEYSIGN_BENCH_SCALE ?? 1);

/** KEYSIGN_BENCH_SCALE shrinks the work, for trying the scripts. Labels give the sizes that were used. */
export const scaled = (size, least = 1) => Math.max(least, Math.round(size * SCALE));
export const number = (value) => value.toLocaleString('en-US');

/**
 * A shell reads the clock around each command. To start one from this process takes as long as an empty Node does, once
 * the large histories are in its memory, and that would bring every ratio nearer to 1.
 */
const TIMED = 'start=$EPOCHREALTIME; "$@" 3>&-; status=$?; echo "$start $EPOCHREALTIME" >&3; exit $status';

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

  read(name) {
    return readFileSync(this.path(name), 'utf8');
  }

  write(name, content, mode = 0o600) {
    writeFileSync(this.path(name), content, { mode });
    return this.path(name);
  }

  /** A command is its words, or `{ words, stdin, input, cwd, env }`. It must succeed. */
  run(command) {
    return this.#timed(command).output;
  }

  #timed(command) {
    const { words, stdin, input, cwd = '.', env } = Array.isArray(command) ? { words: command } : command;
    const fd = stdin ? openSync(this.path(stdin)) : 'pipe';
    const options = {
      cwd: this.path(cwd),
      env: { ...this.env, ...env },
      stdio: [fd, 'pipe', 'pipe', 'pipe'],
      input,
      maxBuffer: 2 ** 30,
    };
    const { status, stdout, stderr, output, error } = spawnSync(
      'bash',
      ['--norc', '-c', TIMED, 'bash', ...words],
      options,
    );
    if (stdin) closeSync(fd);
    if (status !== 0) throw error ?? new Error(`${words.join(' ')} exited with ${status}: ${stderr}`);
    const [start, end] = output[3].toString().split(' ').map(Number);
    return { output: stdout.toString(), ms: (end - start) * 1000 };
  }

  /**
   * Each command's milliseconds in each round, times its `weight` if it stands for more work than it does.
   * Its `after` gets the output, off the clock. More than three rounds start with a warm-up.
   */
  time(commands, rounds) {
    const times = commands.map(() => []);
    for (let round = rounds > 3 ? -1 : 0; round < rounds; round++) {
      for (const [index, command] of commands.entries()) {
        const { output, ms } = this.#timed(command);
        if (round >= 0) times[index].push(ms * (command.weight ?? 1));
        command.after?.(output);
      }
    }
    return times;
  }

  /** Prints a table row for each `[label, command]` against the baseline. */
  compare(baseline, rows, rounds) {
    const [base, ...others] = this.time([baseline, ...rows.map(([, command]) => command)], rounds);
    for (const [index, [label]] of rows.entries()) printRatio(label, others[index], base);
  }

  /** The same keysign call, which keeps in `peak` the most resident memory that it has used, in MiB. */
  watchMemory(command) {
    const watched = {
      ...command,
      env: { ...command.env, NODE_OPTIONS: `--require ${JSON.stringify(PEAK)}`, PEAK_FILE: this.path('peak') },
      peak: 0,
      after: (output) => {
        watched.peak = Math.max(watched.peak, Math.round(Number(this.read('peak')) / 1024));
        command.after?.(output);
      },
    };
    return watched;
  }

  close() {
    try {
      for (const cleanup of this.cleanups) cleanup();
    } finally {
      rmSync(this.dir, { recursive: true, force: true });
    }
  }
}

export function quantile(values, q) {
  const sorted = values.toSorted((a, b) => a - b);
  const position = q * (values.length - 1);
  const [below, above] = [sorted[Math.floor(position)], sorted[Math.ceil(position)]];
  return below + (above - below) * (position % 1);
}

/** An `after` which makes sure that the timed work was really done. */
export const expectMatches = (pattern, count) => (output) => {
  const found = output.match(pattern)?.length ?? 0;
  if (found !== count) throw new Error(`${pattern} matched ${found} times, not ${count}, in: ${output.slice(0, 2000)}`);
};

export function printHeading(title, baseline, measure = 'Ratio') {
  console.log(`\n| ${title} | ms | ${baseline}, ms | ${measure} | Quartiles |\n|---|--:|--:|--:|--:|`);
}

function printRow(label, times, base, combine, show) {
  const values = times.map((time, round) => combine(time, base[round]));
  const [low, median, high] = [0.25, 0.5, 0.75].map((q) => show(quantile(values, q)));
  const [ours, theirs] = [times, base].map((list) => quantile(list, 0.5).toFixed(0));
  console.log(
    `| ${label} | ${ours} | ${theirs} | ${median} | ${values.length > 1 ? `${low} to ${high}` : 'one run'} |`,
  );
}

export function printRatio(label, times, base) {
  const show = (ratio) => (ratio < 0.1 ? ratio.toPrecision(2) : ratio.toFixed(2));
  printRow(label, times, base, (time, other) => time / other, show);
}

export function printAdded(label, times, base) {
  printRow(label, times, base, (time, other) => time - other, Math.round);
}
