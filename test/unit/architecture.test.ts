import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../support/sandbox.js';

const LAYERS = [
  'main',
  'index',
  'cli',
  'library',
  'dialects',
  'setup',
  'agent',
  'team',
  'guard',
  'signers',
  'envelope',
  'policy',
  'history',
  'enroll',
  'operations',
  'trust',
  'formats',
  'keys',
  'sources',
  'gnupg',
  'crypto',
  'git',
  'host',
  'encoding',
  'limits',
  'errors',
];
const SRC = join(ROOT, 'src');
const files = readdirSync(SRC, { recursive: true }).filter((name) => /(?<!\.d)\.ts$/.test(name));
const source = (file) => readFileSync(join(SRC, file), 'utf8');
const layerOf = (file) => file.split(/[/.]/)[0];
const importsOf = (file) =>
  [...source(file).matchAll(/(?:from |import\()'(\.[^']+)\.js'/g)].map(([, path]) =>
    relative(SRC, join(SRC, dirname(file), `${path}.ts`)),
  );

test('imports run down the layers, and formats, trust and history know no key', () => {
  expect(files.filter((file) => !LAYERS.includes(layerOf(file)))).toEqual([]);
  const isWrong = (from, to) =>
    LAYERS.indexOf(to) < LAYERS.indexOf(from) ||
    (['formats', 'trust', 'history'].includes(from) && ['keys', 'sources'].includes(to));
  expect(
    files.flatMap((file) =>
      importsOf(file)
        .filter((to) => isWrong(layerOf(file), layerOf(to)))
        .map((to) => `${file} -> ${to}`),
    ),
  ).toEqual([]);
});

test('only accounts on sites, timestamps, enrolment and key services use the HTTP client', () => {
  const importers = (target) => files.filter((file) => importsOf(file).includes(target));
  expect(importers('host/http/client.ts').sort()).toEqual([
    'enroll/transaction.ts',
    'operations/timestamp.ts',
    'signers/sites/api.ts',
    'sources/kms/ask.ts',
  ]);
  expect(importers('host/http/exchange.ts')).toEqual(['host/http/client.ts']);
  expect(files.filter((file) => /'node:(https?|http2|tls)'|\bfetch\(/.test(source(file)))).toEqual([
    'host/http/authorities.ts',
    'host/http/exchange.ts',
  ]);
});

test('the code for hosting sites knows nothing of trust', () => {
  const ofSites = files.filter((file) => /^(signers\/sites|guard\/gates\/ci\/systems)\//.test(file));
  expect(ofSites).not.toEqual([]);
  expect(ofSites.flatMap(importsOf).filter((to) => ['trust', 'policy', 'history'].includes(layerOf(to)))).toEqual([]);
});

test('only the process context touches the process', () => {
  expect(
    files.filter((file) => /(?<![.\w/])process\.(env|argv|exit|cwd|std|platform)|console\./.test(source(file))),
  ).toEqual(['host/process.ts']);
});

test('only the table names a source, apart from the files that every source may use', () => {
  const isOfOneSource = (path) => /^sources\/(?!file\/)[^/]+\//.test(path);
  const outsiders = files.filter((file) => layerOf(file) !== 'sources' || file.startsWith('sources/file/'));
  expect(
    outsiders.flatMap((file) =>
      importsOf(file)
        .filter(isOfOneSource)
        .map((to) => `${file} -> ${to}`),
    ),
  ).toEqual(['main.ts -> sources/token/helper.ts']);
});

/** A path of imports that comes back to its start, or null. */
function circleIn(graph) {
  const cleared = new Set();
  function visit(node, path) {
    if (path.includes(node)) return [...path.slice(path.indexOf(node)), node];
    if (cleared.has(node)) return null;
    for (const next of graph.get(node)) {
      const circle = visit(next, [...path, node]);
      if (circle) return circle;
    }
    cleared.add(node);
    return null;
  }
  return [...graph.keys()].map((node) => visit(node, [])).find(Boolean) ?? null;
}

test('no import runs in a circle, be it of a type or through import()', () => {
  expect(circleIn(new Map(Object.entries({ a: ['b'], b: ['c'], c: ['b'] })))).toEqual(['b', 'c', 'b']);
  expect(circleIn(new Map(files.map((file) => [file, importsOf(file)])))).toBeNull();
});

/** The lines at the top of a module that could hold state. The formatter indents all others. */
function stateIn(text) {
  const changed = (name) =>
    new RegExp(
      `(?<![.\\w])${name}(\\.(push|pop|shift|unshift|splice|sort|set|add|delete|clear)\\(|(\\.\\w+|\\[[^\\]]*\\])+\\s*(\\+\\+|--|(\\?\\?|\\|\\||[-+])?=(?![=>])))`,
    ).test(text);
  return text.split('\n').filter((line) => {
    const [, keyword, name, rest] = /^(?:export )?(const|let|var) (\w+)(.*)/.exec(line) ?? [];
    if (!keyword) return /^ {2}static (?!readonly|async)#?\w+\s*[:=]/.test(line);
    const isContainer = /= new (?!RegExp|TextDecoder)/.test(rest) && !/^: Readonly/.test(rest);
    return keyword !== 'const' || isContainer || changed(name);
  });
}

test('no module keeps state, of which each piece of the build would have its own copy', () => {
  for (const text of [
    'let count = 0;',
    'export const seen = new WeakMap<Key, Value>();',
    'const all = [];\nfunction add(one) {\n  all.push(one);\n}',
    'const cache = {};\nfunction get(id) {\n  cache[id] ??= 1;\n}',
    'class Pool {\n  static #open = 0;\n}',
  ])
    expect(stateIn(text), text).toHaveLength(1);
  expect(stateIn('const IDS: ReadonlyMap<number, string> = new Map([]);\nconst is = IDS.size === 1;')).toEqual([]);
  expect(files.flatMap((file) => stateIn(source(file)).map((line) => `${file}: ${line}`))).toEqual([]);
});

test('no two exported types share a name', () => {
  const names = files.flatMap((file) =>
    [...source(file).matchAll(/^export (?:interface|type|class) (\w+)/gm)].map(([, name]) => name),
  );
  // The library's Trust is the part of the class that its callers may use.
  expect(names.filter((name, index) => names.indexOf(name) !== index)).toEqual(['Trust']);
});

test('keys are made only in crypto/new-key.ts, as others can hang Node', () => {
  expect(files.filter((file) => source(file).includes('generateKeyPair'))).toEqual([expect.stringMatching(/new-key/)]);
});
