// git's own commands with keysign as their signing program, through the resident agent and without it.
import { mkdirSync } from 'node:fs';
import { gpgSign, gpgVerify } from './calls.js';
import { EMAIL, FORMATS, KEYS_CREATED, OPENPGP } from './keys.js';
import { expectMatches, KEYSIGN, number, printHeading, printRatio, quantile, scaled } from './measure.js';
import { signedRepository } from './repository.js';

const LOGGED = scaled(200, 10);
const REBASED = scaled(100, 10);
const DIRECT_SHARE = 10;

const status = (bench) => JSON.parse(bench.run([KEYSIGN, 'agent', 'status', '--json']));

/** Setup runs in a home of its own, because it also rewrites the global git settings. */
function startAgent(bench) {
  const env = { HOME: bench.path('setup') };
  mkdirSync(env.HOME);
  bench.write('setup/.gitconfig', `[user]\nname = Dev\nemail = ${EMAIL}\n`);
  bench.cleanups.push(() => bench.run([KEYSIGN, 'agent', 'stop']));
  bench.run([KEYSIGN, 'agent', 'start']);
  bench.run({ words: [KEYSIGN, 'setup', '--global', '--agent', bench.path('ssh')], env });
  return bench.path('setup/.config/keysign/front');
}

function git(format, program, ...args) {
  const key = program === format.stock ? format.stockKey : format.key;
  const settings = [`gpg.format=${format.name}`, `gpg.${format.name}.program=${program}`, `user.signingKey=${key}`];
  return ['git', ...settings.flatMap((setting) => ['-c', setting]), ...args];
}

async function showSignature(bench, format) {
  const cwd = `shown-${format.name}`;
  await signedRepository(bench, cwd, format, LOGGED);
  return (program, count) => ({
    words: git(format, program, 'log', '--show-signature', `-${count}`),
    cwd,
    after: expectMatches(/Good (signature from|"git" signature for) /g, count),
  });
}

function rebase(bench, format) {
  const cwd = `rebased-${format.name}`;
  const commit = (_, index) =>
    `commit refs/heads/main\ncommitter Dev <${EMAIL}> ${KEYS_CREATED} +0000\ndata <<.\nChange ${index}\n.\nM 644 inline file\ndata <<.\n${index}\n.\n`;
  bench.run(['git', 'init', '--quiet', cwd]);
  bench.run({ words: ['git', 'fast-import'], cwd, input: Array.from({ length: REBASED + 1 }, commit).join('') });
  bench.run({ words: ['git', 'reset', '--hard'], cwd });
  return (program, count) => ({
    words: git(format, program, 'rebase', '--force-rebase', '--gpg-sign', `HEAD~${count}`),
    cwd,
    after: () => bench.run({ words: ['git', 'verify-commit', 'HEAD'], cwd }),
  });
}

async function compareUnderGit(bench, front, title, count, prepare) {
  const rounds = 3;
  const sample = Math.round(count / DIRECT_SHARE);
  printHeading(`${title}, ${count} commits`, 'Stock tool');
  for (const format of FORMATS) {
    const command = await prepare(bench, format);
    const before = status(bench).calls;
    const [stock, served] = bench.time([command(format.stock, count), command(front, count)], rounds);
    if (status(bench).calls - before < count * rounds) throw new Error(`the agent passed on ${format.label} calls`);
    printRatio(`${format.label}, agent`, served, stock);
    const [direct] = bench.time([{ ...command(KEYSIGN, sample), weight: count / sample }], 1);
    printRatio(`${format.label}, no agent (scaled from ${sample} commits)`, direct, [quantile(stock, 0.5)]);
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
  const front = startAgent(bench);
  const early = statusAfter(bench, front, scaled(1000));
  await compareUnderGit(bench, front, '`git log --show-signature`', LOGGED, showSignature);
  await compareUnderGit(bench, front, 'Signed rebase', REBASED, rebase);
  const late = statusAfter(bench, front, scaled(10_000));
  console.log('\n| Calls served by the agent | Resident memory, MiB |\n|--:|--:|');
  for (const { calls, memory } of [early, late]) console.log(`| ${number(calls)} | ${Math.round(memory / 2 ** 20)} |`);
}
