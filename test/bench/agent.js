// git's own commands with keysign as their signing program, through the resident agent and without it.
import { spawn } from 'node:child_process';
import { existsSync, mkdirSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { gpgSign, gpgVerify } from './calls.js';
import { EMAIL, FORMATS, KEYS_CREATED, OPENPGP, SSH } from './keys.js';
import { expectMatches, KEYSIGN, number, printHeading, printRatio, quantile, scaled } from './measure.js';
import { signedRepository } from './repository.js';

const LOGGED = scaled(200, 10);
export const REBASED = scaled(100, 10);
const DIRECT_SHARE = 10;
const FLOOR_AGENT = fileURLToPath(new URL('floor-agent.js', import.meta.url));

const status = (bench) => JSON.parse(bench.run([KEYSIGN, 'agent', 'status', '--json']));
const stopAgent = (bench) => bench.run([KEYSIGN, 'agent', 'stop']);

/** A plain setup. It runs in a home of its own, because it also rewrites the global git settings. */
function setUp(bench) {
  const env = { HOME: bench.path('setup') };
  mkdirSync(env.HOME);
  bench.write('setup/.gitconfig', `[user]\nname = Dev\nemail = ${EMAIL}\n`);
  bench.cleanups.push(() => stopAgent(bench));
  bench.run({ words: [KEYSIGN, 'setup', bench.path('ssh')], env });
  return bench.run({ words: ['git', 'config', 'gpg.program'], env }).trim();
}

/** Starts floor-agent.js, and gives the variable that leads the front to it. */
async function startFloor(bench, name, keyAgent) {
  const socket = bench.path(`${name}/keysign/agent.sock`);
  mkdirSync(bench.path(`${name}/keysign`), { recursive: true, mode: 0o700 });
  const args = [FLOOR_AGENT, socket, bench.path('keysign/agent.sock'), ...(keyAgent ? [JSON.stringify(keyAgent)] : [])];
  const child = spawn(process.execPath, args, { stdio: 'inherit' });
  bench.cleanups.push(() => child.kill());
  child.unref();
  while (!existsSync(socket) && child.exitCode === null) await setTimeout(10);
  return { XDG_RUNTIME_DIR: bench.path(name) };
}

/** The bare request for one signature, for floor-agent.js. */
function askingSshAgent(bench, socket) {
  const field = (hex) => `${(hex.length / 2).toString(16).padStart(8, '0')}${hex}`;
  const key = Buffer.from(bench.read('ssh.pub').split(' ')[1], 'base64').toString('hex');
  return { socket, request: field(`0d${field(key)}${field('00'.repeat(100))}00000000`), reply: '^.{4}\\x0e.{87}$' };
}

function askingGpgAgent(bench) {
  const listing = bench.run(['gpg', '--with-colons', '--list-secret-keys', OPENPGP.stockKey]);
  const commands = `SIGKEY ${/^grp:+(\w+)/m.exec(listing)[1]}\nSETHASH 8 ${'AB'.repeat(32)}\nPKSIGN\n`;
  const socket = bench.run(['gpgconf', '--list-dirs', 'agent-socket']).trim();
  return { socket, request: Buffer.from(commands).toString('hex'), reply: 'sig-val.*\nOK\n$' };
}

/** Each way to sign in a rebase: its format, and the settings and variables of each side. */
function waysToSign(bench) {
  const socket = bench.path('ssh-agent.sock');
  const pid = /SSH_AGENT_PID=(\d+)/.exec(bench.run(['ssh-agent', '-s', '-a', socket]))[1];
  bench.cleanups.push(() => process.kill(Number(pid)));
  bench.run({ words: ['ssh-add', '-q', 'ssh'], env: { SSH_AUTH_SOCK: socket } });
  const inSshAgent = { key: bench.write('in-agent.pub', bench.read('ssh.pub')), env: { SSH_AUTH_SOCK: socket } };
  const locked = bench.write('locked', bench.read('ssh'));
  bench.run(['ssh-keygen', '-q', '-p', '-N', 'passphrase', '-f', locked]);
  const askpass = bench.write('askpass', '#!/bin/sh\necho passphrase\n', 0o700);
  const remembered = {
    key: locked,
    settings: ['keysign.cacheSeconds=3600'],
    env: { SSH_ASKPASS: askpass, SSH_ASKPASS_REQUIRE: 'force' },
  };
  const inGpgAgent = { key: OPENPGP.stockKey };
  return [
    {
      label: 'A key in ssh-agent',
      format: SSH,
      ours: inSshAgent,
      stock: inSshAgent,
      keyAgent: askingSshAgent(bench, socket),
    },
    {
      label: 'A key in gpg-agent',
      format: OPENPGP,
      ours: inGpgAgent,
      stock: inGpgAgent,
      keyAgent: askingGpgAgent(bench),
    },
    { label: 'A remembered encrypted key, against one in ssh-agent', format: SSH, ours: remembered, stock: inSshAgent },
    ...FORMATS.map((format) => ({ ...withKeyFile(format), label: `A key file, ${format.label}` })),
  ];
}

function withKeyFile(format) {
  return { label: format.label, format, ours: { key: format.key }, stock: { key: format.stockKey } };
}

function git(format, program, { key, settings = [], env }, ...args) {
  const all = [
    `gpg.format=${format.name}`,
    `gpg.${format.name}.program=${program}`,
    `user.signingKey=${key}`,
    ...settings,
  ];
  return { words: ['git', ...all.flatMap((setting) => ['-c', setting]), ...args], env };
}

async function showSignature(bench, format) {
  const cwd = `shown-${format.name}`;
  await signedRepository(bench, cwd, format, LOGGED);
  return (program, side, count) => ({
    ...git(format, program, side, 'log', '--show-signature', `-${count}`),
    cwd,
    after: expectMatches(/Good (signature from|"git" signature for) /g, count),
  });
}

export function rebase(bench, format, index) {
  const cwd = `rebased-${index}`;
  const commit = (_, index) =>
    `commit refs/heads/main\ncommitter Dev <${EMAIL}> ${KEYS_CREATED} +0000\ndata <<.\nChange ${index}\n.\nM 644 inline file\ndata <<.\n${index}\n.\n`;
  bench.run(['git', 'init', '--quiet', cwd]);
  bench.run({ words: ['git', 'fast-import'], cwd, input: Array.from({ length: REBASED + 1 }, commit).join('') });
  bench.run({ words: ['git', 'reset', '--hard'], cwd });
  return (program, side, count) => ({
    ...git(format, program, side, 'rebase', '--force-rebase', '--gpg-sign', `HEAD~${count}`),
    cwd,
    after: () => bench.run({ words: ['git', 'verify-commit', 'HEAD'], cwd }),
  });
}

async function compareUnderGit(bench, front, title, count, ways, prepare) {
  const rounds = 15;
  const sample = Math.round(count / DIRECT_SHARE);
  printHeading(`${title}, ${count} commits`, 'Stock tool');
  for (const [index, { label, format, ours, stock, keyAgent }] of ways.entries()) {
    const command = await prepare(bench, format, index);
    const [theirs, served] = [command(format.stock, stock, count), command(front, ours, count)];
    bench.run([KEYSIGN, 'agent', 'start']);
    const before = status(bench).calls;
    const env = { ...ours.env, ...(await startFloor(bench, `floor-${prepare.name}-${index}`, keyAgent)) };
    // Its answers are copies, so they are not checked.
    const floor = { ...served, env, after: undefined };
    const [floorTimes, stockTimes, times] = bench.time([floor, theirs, served], rounds);
    if (status(bench).calls - before < count * rounds) throw new Error(`the agent passed on calls: ${label}`);
    printRatio(label, times, stockTimes);
    printRatio(`${label}: the floor`, floorTimes, stockTimes);
    if (index > 0) continue;
    const typical = [quantile(stockTimes, 0.5)];
    stopAgent(bench);
    printRatio(`${label}, if the agent is not yet running`, bench.time([served], 1)[0], typical);
    const [direct] = bench.time([{ ...command(KEYSIGN, ours, sample), weight: count / sample }], 1);
    printRatio(`${label}, with no front (scaled from ${sample} commits)`, direct, typical);
  }
}

/** One caller signs while another verifies, until the agent has served so many calls in all. */
function statusAfter(bench, front, calls) {
  const each = Math.ceil((calls - status(bench).calls) / 2);
  const repeat = (args) => `i=0; while [ $((i += 1)) -le ${each} ]; do "$0" ${args.join(' ')} <agent.data; done`;
  bench.write('agent.data', 'data');
  bench.write('agent.asc', bench.run({ words: ['gpg', ...gpgSign(OPENPGP.stockKey)], stdin: 'agent.data' }));
  bench.run(['sh', '-ec', `(${repeat(gpgSign(OPENPGP.key))}) & ${repeat(gpgVerify('agent.asc'))}; wait $!`, front]);
  return status(bench);
}

export async function agent(bench) {
  const front = setUp(bench);
  await compareUnderGit(bench, front, '`git log --show-signature`', LOGGED, FORMATS.map(withKeyFile), showSignature);
  await compareUnderGit(bench, front, 'Signed rebase', REBASED, waysToSign(bench), rebase);
  stopAgent(bench);
  bench.run([KEYSIGN, 'agent', 'start']);
  console.log('\n| Calls served by the agent | Resident memory, MiB |\n|--:|--:|');
  for (const wanted of [1000, 10_000]) {
    const { calls, memory } = statusAfter(bench, front, scaled(wanted));
    console.log(`| ${number(calls)} | ${Math.round(memory / 2 ** 20)} |`);
  }
}
