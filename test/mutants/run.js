// Plants a sample of small faults, one at a time, and reports those that no test notices.
//
//   npm run test:mutants -- [--seed TEXT] [--size NUMBER] [--workers NUMBER] [--only FILE[:LINE]]… [TEST-FILE]…
//
// Only the source is mutated, not dist/, so a test that starts the built program kills nothing.
import { createHash } from 'node:crypto';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { ProjectCopy } from './copy.js';
import { findMutants, withMutant, withProbes } from './mutants.js';
import { GOAL, SOURCES, TESTS } from './settings.js';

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

/** Runs the tests once with probes, and gives those that pass. */
async function survey(mutants) {
  const probed = (path) =>
    withProbes(
      copy.read(path),
      mutants.filter((mutant) => mutant.path === path),
    );
  const changed = new Map(mutants.map(({ path }) => [path, probed(path)]));
  const files = (positionals.length > 0 ? positionals : TESTS).flatMap(testFilesAt);
  const { tests, output } = await copy.with(changed, () => copy.test({ files, workers }));
  const passed = tests.filter(({ hasFailed }) => !hasFailed);
  if (passed.length === 0) throw new Error(`no test passes without a mutant:\n${output}`);
  for (const line of output.match(/^ FAIL .*/gm) ?? []) console.log(`left out, as it fails with probes alone:${line}`);
  console.log(`${passed.length} tests pass in ${Math.round(total(passed))} s`);
  return passed;
}

/** The files that have killed mutants of the same source come first, and then those whose tests are quickest. */
function runTests(tests, killers = []) {
  const kills = (file) => killers.filter((killer) => killer === file).length;
  const cost = (file) => {
    const own = tests.filter((test) => test.file === file);
    return (total(own) + 3) / Math.sqrt(own.length) / (1 + 2 * kills(file));
  };
  const files = filesOf(tests).sort((a, b) => cost(a) - cost(b));
  return copy.test({
    files,
    chosen: tests.map(({ id }) => id),
    workers,
    seconds: 30 + 3 * total(tests) + 10 * files.length,
  });
}

/** A failure counts only if the same test passes without the mutant, and without the tests that were skipped. */
async function passesAlone(test) {
  test.passesAlone ??= (await runTests([test])).outcome === 'passed';
  return test.passesAlone;
}

async function attack(mutant, tests, killers) {
  const covering = tests.filter((test) => test.met.includes(mutant.id) && test.passesAlone !== false);
  if (covering.length === 0) return { fate: 'uncovered' };
  const changed = new Map([[mutant.path, withMutant(copy.read(mutant.path), mutant)]]);
  const { outcome, tests: results, output } = await copy.with(changed, () => runTests(covering, killers));
  if (outcome === 'passed') return { fate: 'survived' };
  // Where a shared set-up fails, no test does, and only the output names the file.
  const killer =
    covering.find(({ id }) => results.some((result) => result.id === id && result.hasFailed)) ??
    covering.find(({ file }) => output.split('\n').some((line) => line.includes('FAIL') && line.includes(file)));
  if (!killer) return { fate: outcome === 'timed out' ? outcome : 'crashed' };
  return (await passesAlone(killer)) ? { fate: 'killed', killer } : attack(mutant, tests, killers);
}

const mutants = sample();
const tests = await survey(mutants);
const results = [];
for (const mutant of mutants) {
  const killers = results.filter(({ path }) => path === mutant.path).map(({ killer }) => killer?.file);
  const { fate, killer } = await attack(mutant, tests, killers);
  results.push({ ...mutant, fate, killer });
  const place = `${mutant.path}:${mutant.line}`;
  console.log(`${fate.padEnd(9)} ${place} ${mutant.what.slice(0, 100)}${killer ? `  (${killer.file})` : ''}`);
}
const count = (fate) => results.filter((result) => result.fate === fate).length;
const dead = count('killed') + count('timed out');
const fates = ['killed', 'timed out', 'survived', 'uncovered', 'crashed'].map((fate) => `${count(fate)} ${fate}`);
console.log(`${dead} of ${results.length} died: ${fates.join(', ')}`);
process.exitCode = dead >= GOAL * results.length ? 0 : 1;
