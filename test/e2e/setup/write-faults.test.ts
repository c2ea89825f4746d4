// Each command that writes meets a failure at each write, a signal and a kill at each step, and seven others like it.
// What exits 0 stays done, and what fails leaves nothing that blocks or fools the next try. The judge is the disk: it
// must look as it did before the command, or as it does after one that met no fault.
import { spawn, spawnSync } from 'node:child_process';
import { existsSync, lstatSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { KEYSIGN, ROOT, sharedSandbox } from '../../support/sandbox.js';
import { sshKey } from '../../support/ssh.js';
import { watchWrites } from '../../support/write-steps.cjs';

const EIGHT = [0, 1, 2, 3, 4, 5, 6, 7];
const ENDED_PID = spawnSync('true').pid;
const keys = [];
let start;
const box = sharedSandbox(async () => {
  for (const index of EIGHT) keys.push(await sshKey(box, `key${index}`));
  await box.git('init', '--quiet', '--bare', '--template=', 'server');
  await box.git('init', '--quiet', '--template=', 'work');
  start = snapshot();
});
afterEach(() => vi.restoreAllMocks());

/** Every file and directory in the sandbox. */
function snapshot() {
  const entries = readdirSync(box.dir, { recursive: true }).map((name) => {
    const stats = lstatSync(box.path(name));
    return [name, { mode: stats.mode & 0o777, text: stats.isFile() ? readFileSync(box.path(name), 'latin1') : null }];
  });
  return Object.fromEntries(entries.sort(([a], [b]) => (a < b ? -1 : 1)));
}

function restore(state) {
  const now = snapshot();
  const differs = (name) => JSON.stringify(now[name]) !== JSON.stringify(state[name]);
  for (const name of Object.keys(now).filter(differs)) rmSync(box.path(name), { recursive: true, force: true });
  for (const [name, { mode, text }] of Object.entries(state).filter(([name]) => differs(name)))
    if (text === null) mkdirSync(box.path(name), { mode });
    else writeFileSync(box.path(name), text, { mode, encoding: 'latin1' });
}

const isWorkingFile = (name) => /\.lock$|\.keysign-(new|old)$|\.scratch-/.test(name);
const without = (state, isLeftOut) => Object.fromEntries(Object.entries(state).filter(([name]) => !isLeftOut(name)));

/** A new key differs from run to run, so only its length is compared. */
function comparable(state) {
  const entries = Object.entries(state).map(([name, entry]) =>
    name.startsWith('new/') ? [name, { ...entry, text: entry.text.length }] : [name, entry],
  );
  return Object.fromEntries(entries);
}

const call = (line, cwd) => box.call(line.split(' '), { cwd, now: () => 1_800_000_000 });

async function succeed(line, cwd) {
  const { status, stderr } = await call(line, cwd);
  expect(status, `${line}: ${stderr}`).toBe(0);
}

async function watched(onStep, work) {
  const stop = watchWrites(onStep);
  return work().finally(stop);
}

const diskFull = () => Object.assign(new Error('injected'), { code: 'ENOSPC' });
const preloaded = (step, action) => ({
  NODE_OPTIONS: `--require ${JSON.stringify(join(ROOT, 'test/support/write-steps.cjs'))}`,
  WRITE_STEP: step,
  WRITE_STEP_ACTION: action,
});

const origin = (index) =>
  `#keysign-origin site=list url=https://example.com/keys address=p${index}@example.com key=${keys[index].fingerprint}`;

function listInPolicy(...roles) {
  for (const role of roles) box.write(`work/.keysign/${role}/p0`, `${origin(0)}\np0@example.com ${keys[0].line}\n`);
}

/** `order` has pairs of files, of which the first may have changed only if the second has. */
const COMMANDS = {
  setup: {
    line: 'setup --no-agent ./key0',
    // It is installed ahead of the rest, and does nothing until a setting names it.
    mayStay: (name) => /^\.config(\/keysign(\/launcher)?)?$/.test(name),
    // A run that was killed has already noted its addition, so the record is judged by what it undoes.
    undo: 'setup --undo',
    order: [
      ['.gitconfig', '.config/keysign/allowed_signers'],
      ['.gitconfig', '.config/keysign/launcher'],
      ['.config/keysign/allowed_signers', '.config/keysign/setup.json'],
    ],
  },
  'setup --undo': {
    prepare: () => succeed('setup --no-agent ./key0'),
    line: 'setup --undo',
    order: [
      ['.config/keysign/allowed_signers', '.gitconfig'],
      ['.config/keysign/setup.json', '.config/keysign/allowed_signers'],
    ],
  },
  'signers add': {
    line: 'signers add p0@example.com ../key0.pub',
    cwd: 'server',
    order: [['server/config', 'server/keysign/allowed_signers']],
  },
  'signers remove': {
    prepare: () => listInPolicy('signers', 'maintainers'),
    line: 'signers remove --date 2026-01-01 p0@example.com',
    cwd: 'work',
  },
  'signers remove --compromised': {
    prepare: () => listInPolicy('signers'),
    line: 'signers remove --compromised --signers work/.keysign/signers/ p0@example.com',
    order: [['work/.keysign/signers/p0', 'work/.keysign/revoked/p0@example.com']],
  },
  'hook install': { line: 'hook install', cwd: 'server' },
  'hook uninstall': { prepare: () => succeed('hook install', 'server'), line: 'hook uninstall', cwd: 'server' },
  'key generate': { line: 'key generate --no-passphrase new/key', order: [['new/key.pub', 'new/key']] },
};

describe.each(Object.keys(COMMANDS))('%s', (name) => {
  const { prepare, line, cwd, mayStay = () => false, undo, order = [] } = COMMANDS[name];
  const run = () => call(line, cwd);
  let trial;

  /** A run without a fault: the disk before it, at each of its steps, and after it. */
  async function plainRun() {
    if (trial) return trial;
    restore(start);
    await prepare?.();
    const [before, moments] = [snapshot(), []];
    const onStep = (step) => moments.push({ step, state: snapshot(), listeners: process.listenerCount('SIGHUP') });
    await watched(onStep, () => succeed(line, cwd));
    const after = snapshot();
    expect(after).not.toEqual(before);
    expect(Object.keys(after).filter(isWorkingFile)).toEqual([]);
    trial = { before, moments, after, steps: [...new Set(moments.map(({ step }) => step))] };
    return trial;
  }

  const expectUndone = (state, why) => expect(without(state, mayStay), why).toEqual(without(trial.before, mayStay));
  const expectDone = (state, why) => expect(comparable(state), why).toEqual(comparable(trial.after));

  /** Does `action` at the first step of that name. */
  async function runWith(step, action) {
    restore(trial.before);
    let count = 0;
    const result = await watched((other) => other === step && ++count === 1 && action(), run);
    expect(count, step).toBeGreaterThan(0);
    return result;
  }

  test('a failure at each write', async () => {
    const { steps } = await plainRun();
    let failures = 0;
    for (const step of steps) {
      const { status, stderr } = await runWith(step, () => {
        throw diskFull();
      });
      const leftOver = /warning: (.*) is left over/.exec(stderr)?.[1];
      if (leftOver) expect(step).toMatch(/^remove /);
      if (leftOver) rmSync(leftOver, { recursive: true });
      if (status === 0) expectDone(snapshot(), step);
      else {
        failures++;
        expect(stderr, step).toMatch(/error: .*(the disk is full|failed to write)/);
        expectUndone(snapshot(), step);
      }
    }
    expect(failures).toBeGreaterThan(steps.length / 2);
  });

  test('a signal at each step', async () => {
    const { moments } = await plainRun();
    // Node hears of a signal only when it next waits, so one in the midst of writing a file comes to the same as these.
    const steps = trial.steps.filter((step) => /^(mkdir|link|rename|git|(create|remove) .*(lock|-new)$)/.test(step));
    // Without a listener of the program's, the signal would end it there and then.
    expect(moments.filter(({ listeners }) => listeners === process.listenerCount('SIGHUP'))).toEqual([]);
    const outcomes = new Set();
    const survive = vi.fn();
    process.on('SIGHUP', survive);
    try {
      for (const step of steps) {
        const { status } = await runWith(step, () => process.kill(process.pid, 'SIGHUP'));
        // In this process, a signal that comes between two transactions ends nothing.
        (status === 0 ? expectDone : expectUndone)(snapshot(), step);
        outcomes.add(status === 0);
      }
    } finally {
      process.off('SIGHUP', survive);
    }
    expect(survive).toHaveBeenCalledTimes(steps.length);
    expect(outcomes.size).toBe(2);
  });

  test('a kill at each step', async () => {
    const { before, moments, after } = await plainRun();
    // Waiting for a lock is not what is tested.
    const now = performance.now.bind(performance);
    vi.spyOn(performance, 'now').mockImplementation(() => now() * 100);
    // What is in a staged file makes no difference to the next run.
    const outline = (state) => Object.entries(state).map(([file, { text }]) => [file, /\.keysign-/.test(file) || text]);
    const distinct = new Map(
      moments.map((one) => [JSON.stringify(outline(without(one.state, (file) => /scratch-/.test(file)))), one]),
    );
    let recovered = 0;
    for (const { step, state } of distinct.values()) {
      const hasChanged = (file) => state[file]?.text !== before[file]?.text;
      for (const [later, earlier] of order) expect(hasChanged(later) && !hasChanged(earlier), step).toBe(false);
      for (const file of Object.keys(state).filter((file) => !isWorkingFile(file) && hasChanged(file)))
        expect(state[file], `${file} at ${step}`).toEqual(after[file]);

      restore(state);
      const locks = Object.keys(state).filter((file) => file.endsWith('.lock'));
      for (const lock of locks) box.write(lock, box.read(lock).replace(`:${process.pid},`, `:${ENDED_PID},`));
      let next = await run();
      const empty = locks.find((lock) => state[lock].text === '');
      if (empty) {
        // It was killed before it had put its name to the lock, which could therefore be anybody's.
        expect(next.stderr, step).toContain(`remove ${box.path(empty)}`);
        rmSync(box.path(empty));
        next = await run();
      } else if (locks.length > 0) recovered++;
      if (state['new/key']) {
        expect(next.stderr).toContain('already exists');
        continue;
      }
      expect(next.status, `${step}: ${next.stderr}`).toBe(0);
      const isAside = (file) => isWorkingFile(file) || (undo && basename(file) === 'setup.json');
      expect(comparable(without(snapshot(), isAside)), step).toEqual(comparable(without(after, isAside)));
      expect(box.has('.gitconfig.lock'), step).toBe(false);
      if (undo && hasChanged('.config/keysign/setup.json')) {
        await succeed(undo);
        expectUndone(without(snapshot(), isWorkingFile), step);
      }
    }
    expect(recovered).toBeGreaterThan(0);
  });

  test.each(['SIGINT', 'SIGKILL'])('a real process that gets %s as it puts a file in place', async (signal) => {
    const { before, after } = await plainRun();
    restore(before);
    const env = preloaded('^(link|rename|remove) (?!.*(launcher|/\\.[^/]*$))|^rename .*gitconfig', signal);
    expect((await box.keysign(line.split(' '), { cwd, env })).signal).toBe(signal);
    if (signal === 'SIGKILL') await succeed(line, cwd);
    expect(Object.keys(snapshot())).toEqual(Object.keys(after));
  });
});

test('hook install replaces the empty hook that an earlier keysign left on a full disk', async () => {
  restore(start);
  box.write('server/hooks/pre-receive', '', 0o755);
  await succeed('hook install', 'server');
  expect(box.read('server/hooks/pre-receive')).toContain('hook pre-receive');
});

describe('eight at once', () => {
  const addresses = EIGHT.map((index) => `p${index}@example.com`);
  const all = async (lineOf, cwd) => {
    const results = await Promise.all(EIGHT.map((index) => call(lineOf(index), cwd)));
    expect(Object.keys(snapshot()).filter(isWorkingFile)).toEqual([]);
    return results.flatMap(({ status, stderr }) => (status === 0 ? [] : stderr));
  };
  const addAll = () => all((index) => `signers add ${addresses[index]} ../key${index}.pub`, 'server');
  async function listed(state) {
    const rows = (await call('signers list --json', 'server')).stdout.trim().split('\n');
    return rows.flatMap((row) => (JSON.parse(row).state === state ? JSON.parse(row).signer : [])).sort();
  }

  test('signers add and remove', async () => {
    restore(start);
    expect(await addAll()).toEqual([]);
    expect(await listed('valid')).toEqual(addresses);
    expect(await box.git('-C', 'server', 'config', '--get-all', 'gpg.ssh.allowedSignersFile')).toBe(
      'keysign/allowed_signers',
    );
    expect(await all((index) => `signers remove --date 2026-01-01 ${addresses[index]}`, 'server')).toEqual([]);
    expect(await listed('expired')).toEqual(addresses);
  });

  test('signers remove --compromised, as processes that all find an abandoned lock', async () => {
    restore(start);
    await addAll();
    const revoke = (address, env) =>
      box.keysign(['signers', 'remove', '--compromised', address], { cwd: 'server', env });
    await revoke(addresses[0], preloaded('^link', 'SIGKILL'));
    expect(box.has('server/config.lock')).toBe(true);
    const results = await Promise.all(addresses.map((address) => revoke(address)));
    expect(results.filter(({ status }) => status !== 0)).toEqual([]);
    expect(await listed('revoked')).toEqual(addresses);
  });

  test('setup, which then undoes as one', async () => {
    restore(start);
    expect(await all((index) => `setup --no-agent ./key${index}`)).toEqual([]);
    for (const { line } of keys) expect(box.read('.config/keysign/allowed_signers')).toContain(line);
    expect(await all(() => 'setup --undo')).toEqual([]);
    expect(without(snapshot(), COMMANDS.setup.mayStay)).toEqual(start);
  });

  test('hook install and uninstall', async () => {
    restore(start);
    expect(await all(() => 'hook install', 'server')).toEqual([]);
    expect(box.read('server/hooks/pre-receive')).toMatch(/hook pre-receive "\$@"\n$/);
    expect(await all(() => 'hook uninstall', 'server')).toEqual([]);
    expect(box.has('server/hooks/pre-receive')).toBe(false);
  });

  test('key generate, where only one can have a name', async () => {
    restore(start);
    expect(await all((index) => `key generate --no-passphrase new/${index}`)).toEqual([]);
    const refusals = await all(() => 'key generate --no-passphrase new/key');
    expect(refusals).toEqual(Array(7).fill(expect.stringContaining('already exists')));
    expect(await box.ok('ssh-keygen', ['-y', '-f', 'new/key'])).toBe(box.read('new/key.pub').trim());
  });

  test.each([
    ['another key', 1],
    ['the same key', 0],
  ])('a revocation of %s stays when one beside it is rolled back', async (_, index) => {
    restore(start);
    await addAll();
    // With the setting missing, the first fails last of all. The second has read its file by then.
    const marker = box.path('has-read');
    let second;
    function startSecondAndFail(step) {
      if (step !== `rename ${box.path('server/config')}` || second) return;
      const args = ['signers', 'remove', '--compromised', '--revoked', 'keysign/revoked_ssh_keys', addresses[index]];
      const env = { ...box.env, ...preloaded('.', marker) };
      const script = '"$@"; status=$?; touch "$WRITE_STEP_ACTION"; exit $status';
      const child = spawn('sh', ['-c', script, 'sh', KEYSIGN, ...args], {
        cwd: box.path('server'),
        env,
        stdio: 'ignore',
      });
      second = new Promise((done) => child.on('exit', done));
      while (!existsSync(marker)) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10);
      throw diskFull();
    }
    const first = await watched(startSecondAndFail, () =>
      call(`signers remove --compromised ${addresses[0]}`, 'server'),
    );
    expect([first.status, await second]).toEqual([2, 0]);
    expect(box.read('server/keysign/revoked_ssh_keys')).toBe(`# ${addresses[index]}\n${keys[index].line}\n`);
  });
});
