// Runs before each test file of a mutation run, and records how each test has ended and which mutants it has met. The
// plan may have:
//
//   on        the mutants that are switched on throughout
//   targets   mutants for which each test that meets them is repeated, until one fails
//   chosen    the only tests to run, or `skipped`, those to leave out
import { appendFileSync, readFileSync } from 'node:fs';
import { relative } from 'node:path';
import { afterEach, beforeEach, expect, TestRunner } from 'vitest';
import { apart, Switches } from './switches.js';

/** Most mutants die in one of the first tests that meet them. Those that do not are cheaper to try together. */
const TRIES_ALONE = 2;

const { on = [], targets, chosen, skipped, results } = JSON.parse(readFileSync(process.env.KEYSIGN_MUTANTS_PLAN));
const file = relative('.', expect.getState().testPath);
const earlier = readFileSync(results, 'utf8').split('\n').filter(Boolean).map(JSON.parse);
const dead = new Set(earlier.flatMap(({ killed }) => killed));
const tries = new Map();

const switches = new Switches();
globalThis.mutant = switches;
switches.turnOn(on);
/** What imports and shared set-ups have met, which any test of the file may depend on. */
const shared = switches.met;

async function passesWith(task, mutants, seconds) {
  let timer;
  const deadline = new Promise((_, reject) => {
    timer = setTimeout(reject, (30 + 10 * seconds) * 1000);
  });
  switches.turnOn(mutants.map(({ id }) => id));
  try {
    await Promise.race([TestRunner.getTestFn(task)(), deadline]);
    return true;
  } catch {
    return false;
  } finally {
    clearTimeout(timer);
    switches.turnOn([]);
  }
}

/** Those with which the test fails, each by itself. */
async function killedAmong(task, mutants, seconds) {
  switches.met = new Set();
  if (await passesWith(task, mutants, seconds)) {
    // One may have kept the test from reaching another.
    const hidden = mutants.filter(({ id }) => !switches.met.has(id));
    return hidden.length > 0 && hidden.length < mutants.length ? killedAmong(task, hidden, seconds) : [];
  }
  if (mutants.length === 1) return [mutants[0].id];
  const [one, other] = [mutants.slice(0, mutants.length >> 1), mutants.slice(mutants.length >> 1)];
  return [...(await killedAmong(task, one, seconds)), ...(await killedAmong(task, other, seconds))];
}

/** Null if the test then fails with no mutant too, so that its failures prove nothing. */
async function attack(task, met, seconds) {
  const alive = targets.filter(({ id }) => met.includes(id) && !dead.has(id));
  for (const { id } of alive) tries.set(id, (tries.get(id) ?? 0) + 1);
  const isFresh = ({ id }) => tries.get(id) <= TRIES_ALONE;
  const groups = [...alive.filter(isFresh).map((one) => [one]), ...apart(alive.filter((one) => !isFresh(one)))];
  const killed = [];
  for (const group of groups) killed.push(...(await killedAmong(task, group, seconds)));
  if (killed.length > 0 && !(await passesWith(task, [], seconds))) return null;
  for (const id of killed) dead.add(id);
  return killed;
}

let start;

beforeEach(({ task, skip }) => {
  start = undefined;
  if (chosen ? !chosen.includes(task.id) : skipped?.includes(task.id)) skip();
  start = performance.now();
  switches.met = new Set();
  switches.turnOn(on);
});

afterEach(async ({ task }) => {
  if (start === undefined) return;
  const [seconds, met] = [(performance.now() - start) / 1000, [...switches.met]];
  const hasFailed = task.result.state === 'fail';
  const killed = targets && !hasFailed ? await attack(task, met, seconds) : null;
  const outcome = { hasFailed, wasRepeated: killed !== null, killed: killed ?? [] };
  const record = { file, id: task.id, name: task.name, seconds, met, shared: [...shared], ...outcome };
  appendFileSync(results, `${JSON.stringify(record)}\n`);
  switches.met = shared;
});
