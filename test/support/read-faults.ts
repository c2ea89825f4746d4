// Records what a call in this process reads from outside, and then runs it again with each of those reads failing.
//
// Two faults are never made: a file that is reported missing, and a directory that is listed without some of its files.
// Both say "this file does not exist", and no program can tell that from the truth.
import childProcess from 'node:child_process';
import { EventEmitter } from 'node:events';
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { basename, dirname, join } from 'node:path';
import { PassThrough } from 'node:stream';
import { expect } from 'vitest';
import { ROOT } from './sandbox.js';

const real = { ...fs, ...childProcess };
const LOOKS = ['statSync', 'lstatSync', 'accessSync', 'readlinkSync', 'realpathSync', 'readdirSync', 'opendirSync'];
const PATH = process.env.PATH.split(':');
const PRODUCT = ['src/', '.compiled/'].map((directory) => join(ROOT, directory));
const MAX_CUTS = 4;

const systemError = (code) => Object.assign(new Error(`${code}: a planted fault`), { code });

/** Questions that differ only in an id count as one, so that they also fail together. */
const commandName = (file, args) => [basename(file), ...args].join(' ').replace(/[0-9a-f]{16,}/gi, 'ID');

/** The nearest file among the last `depth` callers. Each further one costs time. */
function callerOf(wrapper, depth) {
  const [holder, { prepareStackTrace, stackTraceLimit }] = [{}, Error];
  Error.prepareStackTrace = (_, sites) => sites;
  Error.stackTraceLimit = depth;
  Error.captureStackTrace(holder, wrapper);
  const caller = holder.stack.find((site) => site.getFileName());
  Error.prepareStackTrace = prepareStackTrace;
  Error.stackTraceLimit = stackTraceLimit;
  return caller?.getFileName();
}

/** The test runner and Node itself read files too. */
function isCalledByProduct(wrapper) {
  const file = callerOf(wrapper, 1) ?? callerOf(wrapper, Error.stackTraceLimit);
  return PRODUCT.some((directory) => file?.includes(directory));
}

/** Lengths to cut an output to: nothing, half, all but a byte, and the ends of its last records. */
function cutsOf(data) {
  const ends = [...data.toString('latin1').matchAll(/[\0\n]/g)].map(({ index }) => index + 1);
  const lengths = [0, data.length >> 1, data.length - 1, ends[0], ...ends.slice(-MAX_CUTS)];
  return [...new Set(lengths)].filter((length) => length >= 0 && length < data.length);
}

const FAULTS = {
  look: () => [{ code: 'EACCES' }, { code: 'EIO' }],
  // A program that cannot be seen on PATH is the same fault whatever the reason.
  search: () => [{ code: 'EACCES' }],
  file: (data) => [{ code: 'EACCES' }, { readCode: 'EIO' }, ...cutsOf(data).map((length) => ({ length }))],
  program: (data) => [
    { code: 'ENOENT' },
    { length: 0, status: 128 },
    { length: data.length >> 1, status: null },
    ...[...new Set([0, ...cutsOf(data)])].map((length) => ({ length, status: 0 })),
  ],
};

/** One run's view of the world. `plan` names the read that fails: the `nth` of that name, or with no `nth` every one. */
class World {
  reads = new Map();
  injected = 0;
  #files = new Map();

  /** A scene does not change, so `answers` keeps what each program has said, and most runs start none. */
  constructor(plan, answers) {
    Object.assign(this, { plan, answers });
  }

  #meet(kind, name) {
    const read = this.reads.get(name) ?? { kind, outputs: [] };
    this.reads.set(name, read);
    const output = [];
    const nth = read.outputs.push(output) - 1;
    const isHit = this.plan?.name === name && (this.plan.nth ?? nth) === nth;
    if (isHit) this.injected++;
    return { fault: isHit ? this.plan.fault : {}, output };
  }

  look(name, original, path, ...rest) {
    // A program may be in several directories of PATH, so it is hidden in all of them at once.
    const program = PATH.includes(dirname(String(path))) && basename(path);
    const { fault } = program ? this.#meet('search', `${name} PATH/${program}`) : this.#meet('look', `${name} ${path}`);
    if (fault.code && name === 'existsSync') return false;
    if (fault.code) throw systemError(fault.code);
    return original(path, ...rest);
  }

  readFileSync(path, options) {
    const { fault, output } = this.#meet('file', `read ${path}`);
    if (fault.code || fault.readCode) throw systemError(fault.code ?? fault.readCode);
    output.push(real.readFileSync(path).subarray(0, fault.length));
    return options ? output[0].toString(options.encoding ?? options) : output[0];
  }

  openSync(path, flags, ...rest) {
    if (flags !== 'r') return real.openSync(path, flags, ...rest);
    const { fault, output } = this.#meet('file', `read ${path}`);
    if (fault.code) throw systemError(fault.code);
    const fd = real.openSync(path, flags);
    this.#files.set(fd, { path, fault, output, room: fault.length ?? Infinity });
    return fd;
  }

  closeSync(fd) {
    this.#files.delete(fd);
    real.closeSync(fd);
  }

  fstatSync(fd, ...rest) {
    const { path } = this.#files.get(fd) ?? {};
    return path ? this.look('fstatSync', () => real.fstatSync(fd, ...rest), path) : real.fstatSync(fd, ...rest);
  }

  readSync(fd, buffer, ...rest) {
    const file = this.#files.get(fd);
    if (!file) return real.readSync(fd, buffer, ...rest);
    if (file.fault.readCode) throw systemError(file.fault.readCode);
    const length = Math.min(real.readSync(fd, buffer, ...rest), file.room);
    file.room -= length;
    file.output.push(Buffer.from(buffer.subarray(rest[0] ?? 0).subarray(0, length)));
    return length;
  }

  #answer(file, args, { cwd, env }, input) {
    const id = JSON.stringify([file, args, cwd, env, input.toString('latin1')]);
    if (!this.answers.has(id)) this.answers.set(id, real.spawnSync(file, args, { cwd, env, input }));
    return this.answers.get(id);
  }

  spawnSync(file, args, options) {
    const { fault, output } = this.#meet('program', commandName(file, args));
    if (fault.code) return { error: systemError(fault.code), status: null, stdout: null, stderr: null };
    const { status, stdout, stderr } = this.#answer(file, args, options, Buffer.from(options.input ?? ''));
    output.push(stdout);
    if (fault.length === undefined) return { status, stdout, stderr };
    return { status: fault.status, stdout: stdout.subarray(0, fault.length), stderr: Buffer.alloc(0) };
  }

  spawn(file, args, options) {
    const { fault, output } = this.#meet('program', commandName(file, args));
    const [stdin, stdout, stderr] = [new PassThrough(), new PassThrough(), new PassThrough()];
    let [room, running, hasEnded] = [fault.length ?? Infinity, null, false];
    const child = Object.assign(new EventEmitter(), { stdin, stdout, stderr, pid: 1, kill: () => end(null) });
    function end(status) {
      if (hasEnded) return;
      hasEnded = true;
      running?.kill();
      stdin.unpipe().resume();
      const closings = [stdout, stderr].map(
        (stream) => stream.closed || new Promise((done) => stream.on('close', done)),
      );
      // As Node does, it drains what nobody reads.
      for (const stream of [stdout, stderr]) if (stream.end().listenerCount('readable') === 0) stream.resume();
      Promise.all(closings).then(() => child.emit('close', status, status === null ? 'SIGKILL' : null));
    }
    function print(chunk) {
      if (hasEnded) return;
      output.push(chunk);
      stdout.write(chunk.subarray(0, room));
      room -= chunk.length;
      if (room <= 0) end(fault.status);
    }
    const finish = (status) => end(fault.length === undefined ? status : fault.status);
    const complain = (chunk) => hasEnded || fault.length !== undefined || stderr.write(chunk);
    setImmediate(() => {
      if (hasEnded) return;
      if (fault.code) {
        child.emit('error', systemError(fault.code));
        return end(-2);
      }
      if (room === 0) return end(fault.status);
      if (stdin.writableEnded) {
        const answer = this.#answer(file, args, options, Buffer.from(stdin.read() ?? ''));
        complain(answer.stderr);
        print(answer.stdout);
        return finish(answer.status);
      }
      if (args.includes('cat-file')) {
        // It answers each line as it comes, so what it says to more input starts with what it has said so far.
        let [input, said] = [Buffer.alloc(0), 0];
        const hear = (chunk) => {
          input = Buffer.concat([input, chunk]);
          const answer = this.#answer(file, args, options, input);
          print(answer.stdout.subarray(said));
          said = answer.stdout.length;
          return answer;
        };
        return stdin.on('data', hear).on('end', () => finish(hear(Buffer.alloc(0)).status));
      }
      // Its input is still open, so it is asked as it goes, and must really run.
      running = real.spawn(file, args, options).on('error', () => {});
      stdin.pipe(running.stdin.on('error', () => {}));
      running.stdout.on('data', print);
      running.stderr.on('data', complain);
      running.on('close', finish);
    });
    return child;
  }
}

/** Gives `work` a function that runs a call in a world. Node's functions are replaced only once for all of those runs. */
async function withWorlds(work) {
  const undo = [];
  let world = null;
  function replace(owner, name, replacement) {
    const original = owner[name];
    const wrapper = (...args) =>
      world && isCalledByProduct(wrapper) ? replacement(original, ...args) : original(...args);
    owner[name] = Object.assign(wrapper, original);
    undo.unshift(() => Object.assign(owner, { [name]: original }));
  }
  for (const name of [...LOOKS, 'existsSync']) replace(fs, name, (...args) => world.look(name, ...args));
  replace(fs.realpathSync, 'native', (...args) => world.look('realpathSync', ...args));
  for (const name of ['readFileSync', 'openSync', 'closeSync', 'fstatSync', 'readSync', 'spawn', 'spawnSync'])
    replace(name in fs ? fs : childProcess, name, (_, ...args) => world[name](...args));
  async function runIn(given, call) {
    world = given;
    try {
      return await call();
    } finally {
      world = null;
    }
  }
  syncBuiltinESMExports();
  try {
    return await work(runIn);
  } finally {
    for (const step of undo) step();
    syncBuiltinESMExports();
  }
}

function* plansFor(reads) {
  for (const [name, { kind, outputs }] of reads) {
    const each = kind === 'search' || outputs.length === 1 ? [] : [...outputs.keys()];
    for (const nth of [...each, undefined])
      for (const fault of FAULTS[kind](Buffer.concat(outputs[nth ?? 0]))) yield { name, nth, fault };
  }
}

const exitsZero = ({ status }) => status === 0;

/**
 * `call` must be refused with a text that fits `refusal`, and must pass inside `twin`. Then no fault may make it pass.
 * `reads` has a part of the name of each read that the scene depends on, to show that those were among the faults.
 */
export const expectNoFaultPasses = (scene) => withWorlds((runIn) => tryEachFault(runIn, scene));

async function tryEachFault(runIn, { call, refusal, twin, reads, passes = exitsZero }) {
  const shown = ({ stdout, stderr }) => `${stdout}${stderr}`;
  const passing = await twin(() => runIn(new World(null, new Map()), call));
  expect(passes(passing), `the twin: ${shown(passing)}`).toBe(true);

  const answers = new Map();
  const recording = new World(null, answers);
  const refused = await runIn(recording, call);
  expect(shown(refused)).toMatch(refusal);
  expect(passes(refused)).toBe(false);

  const [passed, missed, noticed] = [[], [], new Set()];
  for (const plan of plansFor(recording.reads)) {
    const world = new World(plan, answers);
    const result = await runIn(world, call);
    const row = `${plan.name} (${plan.nth === undefined ? 'each time' : `call ${plan.nth + 1}`}): ${JSON.stringify(plan.fault)}`;
    if (passes(result)) passed.push(row);
    if (world.injected === 0) missed.push(row);
    if (shown(result) !== shown(refused)) noticed.add(plan.name);
  }
  expect(passed, 'faults that turn the refusal into a pass').toEqual([]);
  expect(missed, 'faults that were planned and not met').toEqual([]);
  for (const part of reads)
    expect([...noticed], 'reads whose failure showed').toContainEqual(expect.stringContaining(part));
}

/** For `twin`: the file has another content meanwhile. */
export function withContent(box, name, content = '') {
  return async (call) => {
    const before = box.bytes(name);
    box.write(name, content);
    try {
      return await call();
    } finally {
      box.write(name, before);
    }
  };
}
