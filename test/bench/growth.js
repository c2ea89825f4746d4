// How cost grows with the work: the CPU time and peak memory of a job, at one size and at ten times that size.
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { EMAIL, OPENPGP, SSH } from './keys.js';
import { expectMatches, KEYSIGN, number, quantile, scaled } from './measure.js';
import { policyChanges, waitingBranches } from './repository.js';
import { stranger, strangers } from './strangers.js';
import { armorOpenPgp } from './wire.js';

const CPU = fileURLToPath(new URL('cpu.cjs', import.meta.url));
const ROUNDS = 3;
const FACTOR = 10;
const LEAVER = 'leaver@example.org';
const NO_COMMIT = '0'.repeat(40);

const withSettings = (settings) => ({
  GIT_CONFIG_PARAMETERS: Object.entries(settings)
    .map(([name, value]) => `'keysign.${name}=${value}'`)
    .join(' '),
});

const keyOf = ({ allowedLine }) => allowedLine.slice(allowedLine.indexOf(' ') + 1);

/** A hook that admits a push says nothing. So its work is shown by what it says of a like push that it must refuse. */
function refusalOf(bench, command) {
  return bench.run({ ...command, words: ['sh', '-c', '"$@" 2>&1; test $? = 1', 'sh', ...command.words] });
}

async function branchesUnderAllow(bench, cwd, shape) {
  const tips = await waitingBranches(bench, cwd, SSH, shape);
  const push = (allowed) => ({
    words: [KEYSIGN, 'hook', 'pre-receive'],
    cwd,
    env: withSettings({ 'refs/heads/*.allow': allowed }),
    input: tips.map((tip, index) => `${NO_COMMIT} ${tip} refs/heads/topic-${index}\n`).join(''),
  });
  const refusal = refusalOf(bench, push('other@example.com'));
  const notShown = Number(/and (\d+) more refs?/.exec(refusal)?.[1] ?? 0);
  expectMatches(/refs\/heads\/topic-\d+ refused/g, tips.length - notShown)(refusal);
  return push(EMAIL);
}

const sshEntry = ({ allowedLine }) => allowedLine;
const openPgpEntry = ({ certificate }) => armorOpenPgp(certificate, 'PGP PUBLIC KEY BLOCK');
const fileEach = (entryOf) => (people) => people.map((person) => [person.email, entryOf(person)]);

function* oneSshFile(people) {
  let text = '';
  for (const { allowedLine } of people) {
    text += allowedLine;
    yield ['everyone', text];
  }
}

/** `count` changes that each add a signer, and after them the edits in `last`. */
async function addSigners(bench, cwd, { format, layout, count, settings, last = [] }) {
  const maintainers = readFileSync(bench.path(format === SSH ? 'allowed' : 'openpgp.cert'));
  const { root, tip } = await policyChanges(bench, cwd, format, maintainers, [...layout(strangers(count)), ...last]);
  return { root, tip, env: withSettings({ policyRef: 'main', since: root, ...settings }) };
}

async function auditOfChanges(bench, cwd, history) {
  const { tip, env } = await addSigners(bench, cwd, history);
  bench.run({ words: ['git', 'update-ref', 'refs/heads/main', tip], cwd });
  const after = expectMatches(new RegExp(`^${history.count} commits checked, all good`, 'g'), 1);
  return { words: [KEYSIGN, 'check', '--history', 'main'], cwd, env, after };
}

async function pushOfChanges(bench, cwd, history) {
  const { root, tip, env } = await addSigners(bench, cwd, { ...history, last: [['damaged', 'no key\n']] });
  const push = (to) => ({
    words: [KEYSIGN, 'hook', 'pre-receive'],
    cwd,
    env,
    input: `${root} ${to} refs/heads/main\n`,
  });
  expectMatches(new RegExp(`refused: 1 of ${history.count + 1} new commits`, 'g'), 1)(refusalOf(bench, push(tip)));
  return push(bench.run({ words: ['git', 'rev-parse', `${tip}^`], cwd }).trim());
}

/** Each version replaces the one signer, so that only the revocations make a policy large. */
function auditBesideRevocations(bench, cwd, count, revocations) {
  const keys = strangers(count + revocations).slice(count);
  const settings = { revoked: bench.write(`${cwd}.revoked`, keys.map(keyOf).join('')) };
  const layout = (people) => people.map(({ allowedLine }) => ['guest', allowedLine]);
  return auditOfChanges(bench, cwd, { format: SSH, layout, count, settings });
}

/** `entryOf` gives a key's text in the file. `mark` must match once for each key, in what the command has written. */
function removalOfKeys(bench, name, count, { entryOf, options = [], mark }) {
  const entries = Array.from({ length: count }, () => entryOf(stranger(LEAVER))).join('');
  const revoked = `${name}.revoked`;
  const writeFiles = () => ['--signers', bench.write(name, entries), '--revoked', bench.write(revoked, '')];
  return {
    words: [KEYSIGN, 'signers', 'remove', ...writeFiles(), ...options, LEAVER],
    after() {
      expectMatches(mark, count)(bench.read(name) + bench.read(revoked));
      writeFiles();
    },
  };
}

const REMOVALS = {
  "`signers remove` of one address's SSH keys": { entryOf: sshEntry, mark: /valid-before=/g },
  "`signers remove` of one address's OpenPGP certificates": { entryOf: openPgpEntry, mark: /valid-before=/g },
  "`signers remove --compromised` of one address's SSH keys": {
    entryOf: sshEntry,
    options: ['--compromised'],
    mark: /^ssh-ed25519 /gm,
  },
};

const LAYOUTS = [
  ['an SSH key in a new file', SSH, fileEach(sshEntry)],
  ['an SSH key to one file', SSH, oneSshFile],
  ['an OpenPGP certificate in a new file', OPENPGP, fileEach(openPgpEntry)],
];

/** Each has a label, its smaller size, and a function that prepares the call for a size under a name of its own. */
const JOBS = [
  [
    'New branches under an `allow`, off 200 commits for each',
    10,
    (bench, name, count) => branchesUnderAllow(bench, name, { length: 200 * count, count }),
  ],
  [
    'Stacked branches under an `allow`',
    30,
    (bench, name, count) => branchesUnderAllow(bench, name, { length: 10, count, isStacked: true }),
  ],
  ...LAYOUTS.flatMap(([what, format, layout]) =>
    Object.entries({ Audit: auditOfChanges, Push: pushOfChanges }).map(([kind, prepare]) => [
      `${kind} of changes that each add ${what}`,
      100,
      (bench, name, count) => prepare(bench, name, { format, layout, count }),
    ]),
  ),
  [
    'Audit of policy versions, beside 25 configured revocations for each',
    20,
    (bench, name, count) => auditBesideRevocations(bench, name, count, 25 * count),
  ],
  ...Object.entries(REMOVALS).map(([label, removal]) => [
    label,
    500,
    (bench, name, count) => removalOfKeys(bench, name, count, removal),
  ]),
];

/** The same call, which also collects its CPU time in each round. */
function watchCost(bench, command) {
  const cpuTimes = [];
  const watched = bench.watchMemory({
    ...command,
    after(output) {
      cpuTimes.push(Number(bench.read('cpu')));
      command.after?.(output);
    },
  });
  watched.env.NODE_OPTIONS += ` --require ${JSON.stringify(CPU)}`;
  watched.env.CPU_FILE = bench.path('cpu');
  return Object.assign(watched, { cpuTimes });
}

export async function growth(bench) {
  console.log('\n| Job | Sizes | CPU time, ms | Ratio | Peak memory, MiB |\n|---|--:|--:|--:|--:|');
  for (const [index, [label, size, prepare]] of JOBS.entries()) {
    const sizes = [scaled(size, 2), scaled(size, 2) * FACTOR];
    const calls = [];
    for (const count of sizes) calls.push(watchCost(bench, await prepare(bench, `growth-${index}-${count}`, count)));
    bench.time(calls, ROUNDS);
    const times = calls.map(({ cpuTimes }) => Math.round(quantile(cpuTimes, 0.5)));
    const pair = (values) => values.map(number).join(' and ');
    const ratio = (times[1] / times[0]).toFixed(1);
    console.log(`| ${label} | ${pair(sizes)} | ${pair(times)} | ${ratio} | ${pair(calls.map(({ peak }) => peak))} |`);
  }
}
