// The manual and the help, held against the program in both directions.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { createProgram } from '../../../src/cli/main.js';
import { processContext } from '../../../src/main.js';
import { KEYSIGN, ROOT, sharedSandbox } from '../../support/sandbox.js';

const box = sharedSandbox();
const PAGE_PATH = join(ROOT, 'man/keysign.1');
const PAGE = readFileSync(PAGE_PATH, 'utf8');
const SOURCE = readdirSync(join(ROOT, 'src'), { recursive: true })
  .filter((name) => name.endsWith('.ts'))
  .map((name) => readFileSync(join(ROOT, 'src', name), 'utf8'))
  .join('\n');

const tree = (command, path) => [
  [path, command],
  ...command.commands.flatMap((child) => tree(child, `${path} ${child.name()}`)),
];
const PROGRAM = createProgram(processContext(KEYSIGN), () => {});
const COMMANDS = tree(PROGRAM, 'keysign');
const LEAVES = COMMANDS.filter(([, command]) => command.commands.length === 0);

const setOf = (words) => [...new Set(words)].sort();
const found = (text, pattern) => setOf([...text.matchAll(pattern)].map(([, word]) => word));
const section = (name) => PAGE.split(/^\.Sh /m).find((text) => text.startsWith(`${name}\n`));
const items = (text) => (text.match(/^\.It .*/gm) ?? []).join('\n');
const flagsIn = (text) => found(text, /\bFl ([\w-]+)/g).map((flag) => `-${flag}`);
const flagsOf = (options) => setOf(options.flatMap(({ short, long }) => [short, long]).filter(Boolean));
const ROOT_FLAGS = flagsOf(PROGRAM.createHelp().visibleOptions(PROGRAM));
const ENTRIES = new Map(
  section('COMMANDS')
    .split(/^\.Ss /m)
    .slice(1)
    .map((text) => [/^keysign( [a-z-]+)+/.exec(text)[0], text]),
);

/** Each call of keysign in the text must name a command, and only options of that command. */
function expectRealCalls(text) {
  const calls = text.match(/\bkeysign [^\n|)#]*/g) ?? [];
  expect(calls).not.toEqual([]);
  for (const call of calls) {
    const [, command] = LEAVES.find(([path]) => `${call} `.startsWith(`${path} `)) ?? [];
    expect(command, call).toBeDefined();
    expect(flagsOf(command.options), call).toEqual(expect.arrayContaining(found(call, / (--[\w-]+)/g)));
  }
}

describe('the man page', () => {
  test('is clean under mandoc', async () => {
    expect(await box.run('mandoc', ['-T', 'lint', PAGE_PATH])).toMatchObject({ status: 0, stdout: '', stderr: '' });
  });

  test('has an entry and a synopsis for each command, and for no other', () => {
    const paths = setOf(LEAVES.map(([path]) => path));
    expect(setOf(ENTRIES.keys())).toEqual(paths);
    const synopses = found(section('SYNOPSIS'), /^\.Cm (.*)/gm).flatMap((line) => {
      const [, group = '', names] = /^(\w+ (?!\|))?(.*)/.exec(line);
      return names.split(' | ').map((name) => `keysign ${group}${name}`);
    });
    expect(setOf(synopses)).toEqual(paths);
  });

  test.each(LEAVES)('gives the options and choices of %s, and no others', (path, command) => {
    const entry = ENTRIES.get(path) ?? '';
    const choicesAfter = (start) => new RegExp(`${start} Cm (.*)`).exec(entry)?.[1].split(' | ');
    expect(flagsIn(items(entry))).toEqual(flagsOf(command.options));
    for (const { long, argChoices } of command.options)
      expect(choicesAfter(`\\.It Fl ${long.slice(1)}`), long).toEqual(argChoices);
    expect(choicesAfter('^keysign.*')).toEqual(command.registeredArguments[0]?.argChoices);
  });

  test("gives the program's own options, and nowhere one that does not exist", () => {
    expect(setOf(flagsIn(items(section('DESCRIPTION'))))).toEqual(ROOT_FLAGS);
    const known = [...ROOT_FLAGS, ...flagsOf(COMMANDS.flatMap(([, command]) => command.options))];
    expect(setOf(flagsIn(PAGE))).toEqual(setOf(known));
    expectRealCalls(section('EXAMPLES'));
  });

  test('gives the settings that the source reads, and no others', () => {
    const pattern = /(?<![\w/])(keysign\.[a-z]\w+)/g;
    // The first is a file, and the second a name that is asked for because nobody sets it.
    const settings = found(SOURCE, pattern).filter((name) => !['keysign.js', 'keysign.unset'].includes(name));
    expect(found(items(section('SETTINGS')), pattern)).toEqual(settings);
    expect(found(PAGE, pattern)).toEqual(settings);
  });

  test('gives the variables that the source reads, and no others', () => {
    const pattern = /\b(KEYSIGN_[A-Z_]+)/g;
    // The first passes from keysign to its children, and the second is a constant of the build.
    const own = found(SOURCE, pattern).filter(
      (name) => !['KEYSIGN_DELEGATED', 'KEYSIGN_INPUT_END', 'KEYSIGN_VERSION'].includes(name),
    );
    const listed = items(section('ENVIRONMENT'));
    expect(found(listed, pattern)).toEqual(own);
    expect(found(PAGE, pattern)).toEqual(own);
    expect(found(listed, /\b([A-Z][A-Z\d_]+)\b/g).filter((name) => !SOURCE.includes(name))).toEqual([]);
  });
});

describe('the help', () => {
  test.each(COMMANDS)('of %s ends with an example', async (path) => {
    const { status, stdout } = await box.call([...path.split(' ').slice(1), '--help']);
    expect(status).toBe(0);
    expect(stdout).toMatch(/\n\nExample:\n( {2}.*keysign .*\n)+$/);
    expectRealCalls(stdout.slice(stdout.indexOf('Example:')));
  });

  test.each([
    ['verfy', 'verify'],
    ['key genrate', 'generate'],
    ['sign --fromat', '--format'],
  ])('for the mistyped "%s" suggests %s', async (typed, meant) => {
    const { status, stdout, stderr } = await box.call(typed.split(' '));
    expect([status, stdout]).toEqual([2, '']);
    expect(stderr).toContain(`keysign: hint: did you mean ${meant}?\n`);
  });

  test.each([
    ['frobnicate', 'keysign'],
    ['sign --bogus', 'keysign sign'],
    ['key cert', 'keysign key cert'],
  ])('that "%s" points to is that of %s', async (typed, path) => {
    expect((await box.call(typed.split(' '))).stderr).toContain(`keysign: hint: see ${path} --help\n`);
  });
});
