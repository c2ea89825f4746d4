import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../support/sandbox.js';

const LAYERS = [
  'main',
  'index',
  'cli',
  'library',
  'setup',
  'agent',
  'dialects',
  'history',
  'operations',
  'trust',
  'formats',
  'keys',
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
  [...source(file).matchAll(/(?:from |import\()'(\.[^']+)'/g)].map(([, path]) =>
    relative(SRC, join(SRC, dirname(file), path)),
  );

test('imports run down the layers, and sources and formats do not know each other', () => {
  expect(files.filter((file) => !LAYERS.includes(layerOf(file)))).toEqual([]);
  const isWrong = (from, to) => LAYERS.indexOf(to) < LAYERS.indexOf(from) || (from === 'formats' && to === 'keys');
  expect(
    files.flatMap((file) =>
      importsOf(file)
        .filter((to) => isWrong(layerOf(file), layerOf(to)))
        .map((to) => `${file} -> ${to}`),
    ),
  ).toEqual([]);
});

test('only the process context touches the process', () => {
  expect(
    files.filter((file) => /(?<![.\w/])process\.(env|argv|exit|cwd|std|platform)|console\./.test(source(file))),
  ).toEqual(['host/process.ts']);
});
