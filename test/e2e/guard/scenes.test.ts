// Plays the scenes in scenes/. Each starts with `# TITLE`, sets up a history and a server (test/support/scenes/ has the
// words for that), and asks the gates:
//
//   refused: pre-receive main=A        the answer, which is `admitted`, `refused` or `error`, and the question
//     | keysign: …                     all that is printed, where <A> is the id of A
//     ~ 6 processes, 9 objects, …      the most that it may cost. This holds the shortcuts and caches to their purpose.
//
// Write each answer by hand, from the reference pages. KEYSIGN_TEST_RECORD=1 fills in the indented lines: read them.
// `npm test` has time for all of loopholes.txt, and for one scene in ten of the other files. KEYSIGN_TEST_SCENES=all plays
// the rest too, as a run of the mutants does.
import { subscribe } from 'node:diagnostics_channel';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { afterAll, describe, expect, test, vi } from 'vitest';
import { BatchParser } from '../../../src/git/objects.js';
import { CommitGraph } from '../../../src/history/graph.js';
import { Trust } from '../../../src/trust/trust.js';
import { sharedSandbox } from '../../support/sandbox.js';
import { makeCast } from '../../support/scenes/history.js';
import { Stage } from '../../support/scenes/stage.js';

const DIRECTORY = new URL('scenes/', import.meta.url);
const ANSWERS = ['admitted:', 'refused:', 'error:'];
const IS_RECORDING = Boolean(process.env.KEYSIGN_TEST_RECORD);
const STRIDE = IS_RECORDING || process.env.KEYSIGN_TEST_SCENES === 'all' ? 1 : 10;

let cast;
const box = sharedSandbox(async () => {
  cast = await makeCast(box);
});

const children = [];
subscribe('child_process', ({ process: child }) => children.push(child));
const [parsing, checking] = [vi.spyOn(BatchParser.prototype, 'push'), vi.spyOn(Trust.prototype, 'prepare')];
const walking = vi.spyOn(CommitGraph.prototype, 'lineFrom');

/** Gives the indented lines that the question comes to. `expected` are those that the scene has. */
async function ask(stage, [answer, gate, ...words], expected) {
  children.length = 0;
  for (const spy of [parsing, checking, walking]) spy.mockClear();
  const { status, text } = await stage.questions[gate](words);
  const question = [gate, ...words].join(' ');
  const said = text.split('\n').flatMap((line) => (line ? `  | ${line.trimEnd()}` : []));
  (IS_RECORDING ? expect.soft : expect)(ANSWERS[status], `${question}\n${text}`).toBe(answer);
  if (!IS_RECORDING) expect(said, question).toEqual(expected.filter((line) => line.startsWith('  |')));
  // Work that runs beside a failure gets as far as it happens to.
  if (answer === 'error:') return said;

  const running = children.filter(({ exitCode, killed, stdin }) => exitCode === null && !killed && stdin.writable);
  expect(running.map(({ spawnargs }) => spawnargs)).toEqual([]);
  const cost = {
    processes: children.length,
    objects: parsing.mock.results.flatMap(({ value }) => value).length,
    signatures: checking.mock.calls.length,
    steps: walking.mock.results.flatMap(({ value }) => value.ids).length,
  };
  for (const [, most, what] of IS_RECORDING ? [] : expected.at(-1).matchAll(/(\d+) (\w+)/g))
    expect(cost[what], `${what} for ${question}`).toBeLessThanOrEqual(Number(most));
  const amounts = Object.entries(cost).map(([what, count]) => `${count} ${what}`);
  return [...said, `  ~ ${amounts.join(', ')}`];
}

/** Gives the scene as it has played. */
async function play(scene) {
  const stage = new Stage(box, cast);
  const played = [];
  for (const [line, ...expected] of scene.split(/\n(?! )/).map((step) => step.split('\n'))) {
    const [first, ...words] = line.split(' ');
    played.push(line);
    if (ANSWERS.includes(first)) played.push(...(await ask(stage, [first, ...words], expected)));
    else if (first.endsWith(':')) await stage.history.add(first.slice(0, -1), words);
    else if (first && first !== '#') await stage.moves[first](words);
  }
  return played.join('\n');
}

describe.each(readdirSync(DIRECTORY))('%s', (name) => {
  const file = new URL(name, DIRECTORY);
  const scenes = readFileSync(file, 'utf8').split(/^(?=# )/m);
  const stride = name === 'loopholes.txt' ? 1 : STRIDE;
  for (const [index, scene] of [...scenes.entries()].filter(([place]) => place % stride === 0))
    test(scene.slice('# '.length, scene.indexOf('\n')), async () => {
      scenes[index] = await play(scene);
    });
  if (IS_RECORDING) afterAll(() => writeFileSync(file, scenes.join('')));
});
