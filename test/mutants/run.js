// Plants a sample of small faults, and reports those that no test notices.
//
//   npm run test:mutants -- [--seed TEXT] [--size NUMBER] [--workers NUMBER] [--quick] [--only PATH[:LINE]]… [TEST-FILE]…
//
// The whole sample is built into a copy of the source, each mutant behind a switch. A quick test is repeated in its own
// process for each mutant that it meets, and most die there. The rest are switched on together for one run of the other
// tests. A mutant counts as dead only if a test fails with that one alone, and passes without it.
//
// Only the source is mutated, not dist/, so a test that starts the built program kills nothing.
import { createHash } from 'node:crypto';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { ProjectCopy } from './copy.js';
import { findMutants, withSwitches } from './mutants.js';
import { GOAL, OTHER_TESTS, QUICK_TESTS, SOURCES } from './settings.js';
import { apart } from './switches.js';

const { values: options, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    seed: { type: 'string', default: '1' },
    size: { type: 'string', default: '100' },
    workers: { type: 'string', default: '1' },
    quick: { type: 'boolean' },
    only: { type: 'string', multiple: true },
  },
});
for (const name of ['size', 'workers'])
  if (!/^[1-9]\d*$/.test(options[name])) throw new Error(`--${name} takes a positive number, not "${options[name]}"`);
const workers = Number(options.workers);

const copy = new ProjectCopy(fileURLToPath(new URL('../..', import.meta.url)));
process.on('exit', () => copy.remove());
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => process.exit(2));

/** A lot goes by a mutant's text and not by its line, so that an edit elsewhere does not change the sample. */
function sample() {
  const isAt = ({ path, line }, place) => (place.includes(':') ? place === `${path}:${line}` : path.startsWith(place));
  const twins = new Map();
  function withLot(mutant, id) {
    const text = `${options.seed} ${mutant.path} ${mutant.what}`;
    twins.set(text, (twins.get(text) ?? 0) + 1);
    return {
      ...mutant,
      id,
      lot: createHash('sha256')
        .update(`${text} ${twins.get(text)}`)
        .digest(),
    };
  }
  const all = copy.paths
    .filter((path) => SOURCES.some((pattern) => pattern.test(path)))
    .flatMap((path) => findMutants(path, copy.read(path)))
    .map(withLot)
    .filter((mutant) => options.only?.some((place) => isAt(mutant, place)) ?? true);
  if (all.length === 0) throw new Error('there is nothing to mutate there');
  console.log(`${Math.min(all.length, options.size)} of ${all.length} mutants, from the seed ${options.seed}`);
  const drawn = all.sort((a, b) => a.lot.compare(b.lot)).slice(0, Number(options.size));
  return drawn.sort((a, b) => a.id - b.id);
}

function testFilesAt(starts) {
  const filesAt = (start) => {
    const files = copy.paths.filter((path) => path.startsWith(start) && path.endsWith('.test.ts'));
    if (files.length === 0) throw new Error(`no test file starts with ${start}`);
    return files;
  };
  return [...new Set(starts.flatMap(filesAt))];
}

const mutants = sample();
const ids = (some) => some.map(({ id }) => id);
const alive = (some) => some.filter(({ fate }) => !fate);
const meets = ({ met, shared }, { id }) => met.includes(id) || shared.includes(id);
/** What has come of each test, in all runs so far. */
const records = [];

function settle(mutant, fate, killer) {
  mutant.fate = fate;
  const place = `${mutant.path}:${mutant.line}`;
  console.log(`${fate.padEnd(9)} ${place} ${mutant.what.slice(0, 100)}${killer ? `  (${killer.file})` : ''}`);
}

async function runTests(plan) {
  const run = await copy.test({ workers, ...plan });
  records.push(...run.records);
  // Where a shared set-up fails, no test does, and only the output names the file.
  const broken = plan.files.filter((file) => run.output.includes(`${file} [ `) || run.output.includes(`${file} > `));
  const isMissed = (file) => !run.records.some((test) => test.file === file && test.hasFailed);
  const failed = run.records.filter(({ hasFailed }) => hasFailed);
  return { ...run, failures: [...failed, ...broken.filter(isMissed).map((file) => ({ file, seconds: 120 }))] };
}

/** A failure with no id stands for its whole file. */
function repeat(failures, on, bail) {
  const files = [...new Set(failures.map(({ file }) => file))];
  const chosen = failures.every(({ id }) => id) ? ids(failures) : undefined;
  const seconds = failures.reduce((sum, test) => sum + 30 + 5 * test.seconds, 120);
  return runTests({ files, chosen, on: ids(on), bail, seconds });
}

async function attackQuickly(files) {
  const targets = mutants.map(({ id, path, start, end }) => ({ id, path, start, end }));
  const { failures, output } = await runTests({ files, targets });
  if (failures.length > 0 || records.length === 0) throw new Error(`a test fails with no mutant:\n${output}`);
  for (const mutant of mutants) {
    const killer = records.find(({ killed }) => killed.includes(mutant.id));
    if (killer) settle(mutant, 'killed', killer);
  }
}

/** The tests that fail with no mutant, or without the tests that were skipped, and so prove nothing. */
const unsound = new Set();

async function attackAlone(mutant, tests) {
  const suspects = tests.filter((test) => !unsound.has(test.id ?? test.file) && (!test.id || meets(test, mutant)));
  if (suspects.length === 0) return;
  const { outcome, failures } = await repeat(suspects, [mutant], true);
  const [killer] = failures;
  if (outcome === 'passed') return;
  if (!killer) return settle(mutant, outcome === 'timed out' ? outcome : 'crashed');
  if ((await repeat([killer], [])).outcome === 'passed') return settle(mutant, 'killed', killer);
  console.log(`left out, as it fails with no mutant too: ${killer.file} ${killer.name ?? ''}`);
  unsound.add(killer.id ?? killer.file);
  return attackAlone(mutant, tests);
}

async function attackTogether(group, files) {
  const isDone = (test) => test.wasRepeated && !group.some(({ id }) => test.shared.includes(id));
  let { failures } = await runTests({ files, on: ids(group), skipped: ids(records.filter(isDone)) });
  while (failures.length > 0) {
    const before = alive(group);
    for (const mutant of before) await attackAlone(mutant, failures);
    if ([0, before.length].includes(alive(group).length)) return;
    // One that is dead now may have ended a test before it came to another.
    ({ failures } = await repeat(failures, alive(group)));
  }
}

for (const path of new Set(mutants.map((mutant) => mutant.path))) {
  const within = mutants.filter((mutant) => mutant.path === path);
  copy.write(path, withSwitches(copy.read(path), within));
}
const files = testFilesAt(positionals.length > 0 ? positionals : [...QUICK_TESTS, ...OTHER_TESTS]);
const quick = testFilesAt(QUICK_TESTS).filter((file) => files.includes(file));
if (quick.length > 0) await attackQuickly(quick);
console.log(`${alive(mutants).length} have passed the quick tests`);
for (const group of options.quick ? [] : apart(alive(mutants))) await attackTogether(group, files);
for (const mutant of alive(mutants))
  settle(mutant, records.some((test) => meets(test, mutant)) ? 'survived' : 'uncovered');

const count = (fate) => mutants.filter((mutant) => mutant.fate === fate).length;
const dead = count('killed') + count('timed out');
const fates = ['killed', 'timed out', 'survived', 'uncovered', 'crashed'].map((fate) => `${count(fate)} ${fate}`);
console.log(`${dead} of ${mutants.length} died: ${fates.join(', ')}`);
process.exitCode = dead >= GOAL * mutants.length ? 0 : 1;
