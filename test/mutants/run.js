// Plants a sample of small faults, and reports those that no test notices.
//
//   npm run test:mutants -- [--seed TEXT] [--size NUMBER] [--workers NUMBER] [--only FILE[:LINE]]… [TEST-FILE]…
//
// A survey tells which tests could notice each mutant. Most mutants then die in the quickest of those. To show that one
// survives takes all of them, so the rest are planted together, and are halved wherever a test fails. A mutant counts as
// dead only if a test fails with that one alone, and passes without it.
//
// Only the source is mutated, not dist/, so a test that starts the built program kills nothing.
import { createHash } from 'node:crypto';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { ProjectCopy } from './copy.js';
import { findMutants, overlap, withMutants, withProbes } from './mutants.js';
import { GOAL, SOURCES, TESTS } from './settings.js';

/** What starting a test file takes, roughly. */
const FILE_SECONDS = 2;
/** Of the time of all tests, the share that each mutant gets by itself. */
const QUICK_SHARE = 0.03;

const { values: options, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    seed: { type: 'string', default: '1' },
    size: { type: 'string', default: '100' },
    workers: { type: 'string', default: '1' },
    only: { type: 'string', multiple: true },
  },
});
for (const name of ['size', 'workers'])
  if (!/^[1-9]\d*$/.test(options[name])) throw new Error(`--${name} takes a positive number, not "${options[name]}"`);
const workers = Number(options.workers);

const copy = new ProjectCopy(fileURLToPath(new URL('../..', import.meta.url)));
process.on('exit', () => copy.remove());
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => process.exit(2));

const total = (tests) => tests.reduce((sum, { seconds }) => sum + seconds, 0);
const filesOf = (tests) => [...new Set(tests.map(({ file }) => file))];

function sample() {
  const isWanted = ({ path, line }) => options.only?.some((place) => [path, `${path}:${line}`].includes(place)) ?? true;
  const all = copy.paths
    .filter((path) => SOURCES.some((pattern) => pattern.test(path)))
    .flatMap((path) => findMutants(path, copy.read(path)))
    .filter(isWanted);
  if (all.length === 0) throw new Error('there is nothing to mutate there');
  const lot = ({ path, line, what }) => createHash('sha256').update(`${options.seed} ${path}:${line} ${what}`).digest();
  const drawn = all.map((mutant, id) => ({ ...mutant, id, lot: lot(mutant) })).sort((a, b) => a.lot.compare(b.lot));
  console.log(`${Math.min(all.length, options.size)} of ${all.length} mutants, from the seed ${options.seed}`);
  return drawn.slice(0, Number(options.size));
}

function testFilesAt(start) {
  const files = copy.paths.filter((path) => path.startsWith(start) && path.endsWith('.test.ts'));
  if (files.length === 0) throw new Error(`no test file starts with ${start}`);
  return files;
}

/** By path, the text that `rewrite` makes of each file that has some of the mutants. */
function rewritten(mutants, rewrite) {
  const within = (path) => mutants.filter((mutant) => mutant.path === path);
  return new Map(mutants.map(({ path }) => [path, rewrite(copy.read(path), within(path))]));
}

/** Runs the tests once with probes, and gives those that pass. */
async function survey(mutants) {
  const files = (positionals.length > 0 ? positionals : TESTS).flatMap(testFilesAt);
  const { tests, output } = await copy.with(rewritten(mutants, withProbes), () => copy.test({ files, workers }));
  const passed = tests.filter(({ hasFailed }) => !hasFailed);
  if (passed.length === 0) throw new Error(`no test passes without a mutant:\n${output}`);
  for (const line of output.match(/^ FAIL .*/gm) ?? []) console.log(`left out, as it fails with probes alone:${line}`);
  console.log(`${passed.length} tests pass in ${Math.round(total(passed))} s`);
  return passed;
}

const results = [];

function record(mutant, fate, killer) {
  results.push({ ...mutant, fate, killer });
  const place = `${mutant.path}:${mutant.line}`;
  console.log(`${fate.padEnd(9)} ${place} ${mutant.what.slice(0, 100)}${killer ? `  (${killer.file})` : ''}`);
}

/** The tests that could notice one of the mutants. Files that have killed in the same source, and quick ones, come first. */
function testsFor(mutants, tests) {
  const covering = tests.filter(
    (test) => test.passesAlone !== false && mutants.some(({ id }) => test.met.includes(id)),
  );
  const within = (file) => covering.filter((test) => test.file === file);
  const kills = (file) =>
    results.filter(({ path, killer }) => path === mutants[0].path && killer?.file === file).length;
  const cost = (file) => (total(within(file)) + FILE_SECONDS) / Math.sqrt(within(file).length) / (1 + 2 * kills(file));
  return filesOf(covering)
    .sort((a, b) => cost(a) - cost(b))
    .flatMap(within);
}

function runTests(tests, mutants) {
  const files = filesOf(tests);
  const seconds = 60 + 5 * (total(tests) + FILE_SECONDS * files.length);
  const plan = { files, chosen: tests.map(({ id }) => id), bail: mutants.length < 2, workers, seconds };
  return copy.with(rewritten(mutants, withMutants), () => copy.test(plan));
}

/** A failure counts only if the same test passes without the mutant, and without the tests that were skipped. */
async function passesAlone(test) {
  test.passesAlone ??= (await runTests([test], [])).outcome === 'passed';
  return test.passesAlone;
}

/** Tells whether these tests have settled the mutant's fate. */
async function attack(mutant, tests) {
  const covering = testsFor([mutant], tests);
  if (covering.length === 0) return false;
  const { outcome, tests: ran, output } = await runTests(covering, [mutant]);
  if (outcome === 'passed') return false;
  // Where a shared set-up fails, no test does, and only the output names the file.
  const killer =
    covering.find(({ id }) => ran.some((result) => result.id === id && result.hasFailed)) ??
    covering.find(({ file }) => output.split('\n').some((line) => line.includes('FAIL') && line.includes(file)));
  if (killer && !(await passesAlone(killer))) return attack(mutant, tests);
  record(mutant, killer ? 'killed' : outcome === 'timed out' ? outcome : 'crashed', killer);
  return true;
}

async function attackTogether(mutants, tests) {
  let suspects = testsFor(mutants, tests);
  const areApart = !mutants.some((one) => mutants.some((other) => one !== other && overlap(one, other)));
  if (mutants.length > 1 && suspects.length > 0 && areApart) {
    const { tests: ran } = await runTests(suspects, mutants);
    suspects = suspects.filter(({ id }) => !ran.some((result) => result.id === id && !result.hasFailed));
  }
  if (mutants.length > 1) {
    const half = mutants.length >> 1;
    for (const part of [mutants.slice(0, half), mutants.slice(half)]) await attackTogether(part, suspects);
  } else if (mutants[0] && !(await attack(mutants[0], suspects))) record(mutants[0], 'survived');
}

/** The first of the tests, as far as they fit into that time, and at least one. */
function quickest(tests, seconds) {
  const costOf = (some) => total(some) + FILE_SECONDS * filesOf(some).length;
  return tests.filter((_, index) => index === 0 || costOf(tests.slice(0, index + 1)) <= seconds);
}

const mutants = sample();
const tests = await survey(mutants);
const hardy = [];
for (const mutant of mutants) {
  const covering = testsFor([mutant], tests);
  const quick = quickest(covering, total(tests) * QUICK_SHARE);
  if (covering.length === 0) record(mutant, 'uncovered');
  else if (await attack(mutant, quick)) continue;
  else if (quick.length === covering.length) record(mutant, 'survived');
  else hardy.push(mutant);
}
console.log(`${hardy.length} have passed their quickest tests`);
await attackTogether(hardy, tests);
const count = (fate) => results.filter((result) => result.fate === fate).length;
const dead = count('killed') + count('timed out');
const fates = ['killed', 'timed out', 'survived', 'uncovered', 'crashed'].map((fate) => `${count(fate)} ${fate}`);
console.log(`${dead} of ${results.length} died: ${fates.join(', ')}`);
process.exitCode = dead >= GOAL * results.length ? 0 : 1;
