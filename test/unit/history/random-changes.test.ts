// Merge bases, ranges and changed files, with git itself as the judge.
import { expect, onTestFinished, test } from 'vitest';
import { ObjectReader } from '../../../src/git/objects.js';
import { Ancestry } from '../../../src/history/ancestry.js';
import { ChangedFiles } from '../../../src/history/changed-files.js';
import { bareContext, SCALED, scenarios } from '../../support/property.js';
import { sharedSandbox } from '../../support/sandbox.js';
import { Scribe } from '../../support/team/scribe.js';

const box = sharedSandbox(() => box.git('init', '--quiet', '--template=', '--bare', '.'));
const scribe = new Scribe(box, '.');
const words = (text: string) => text.split(/[\n\0]/).filter(Boolean);
const sorted = (ids) => [...new Set(ids)].sort();

function treeOf(entries: [mode: string, name: string, id: string][]): string {
  const order = ([mode, name]) => (mode === '40000' ? `${name}/` : name);
  const parts = entries
    .toSorted((one, other) => (order(one) < order(other) ? -1 : 1))
    .flatMap(([mode, name, id]) => [Buffer.from(`${mode} ${name}\0`), Buffer.from(id, 'hex')]);
  return scribe.store('tree', Buffer.concat(parts));
}

/** By id, each commit's parents. Parents come first. */
function randomGraph({ below, pick }, run: number) {
  const graph = new Map<string, string[]>();
  for (let index = 0; index < 24; index++) {
    const recent = [...graph.keys()].slice(-6);
    const count = index === 0 || below(20) === 0 ? 0 : pick([1, 1, 2, 2, 3]);
    const parents = [...new Set(Array.from({ length: count }, () => pick(recent)))];
    const person = `Dev <dev@example.com> ${1000 + index} +0000`;
    const links = parents.map((id) => `parent ${id}\n`).join('');
    const text = `tree ${treeOf([])}\n${links}author ${person}\ncommitter ${person}\n\n${run}\n`;
    graph.set(scribe.store('commit', text), parents);
  }
  return graph;
}

test("merge bases and ranges are git's, also in a part of a history", SCALED, async () => {
  const seen = new Set();
  await scenarios(10, async (random, run) => {
    const graph = randomGraph(random, run);
    const ids = [...graph.keys()];
    const excluded = run % 2 === 0 ? [] : [random.pick(ids.slice(0, 12)), random.pick(ids.slice(0, 12))];
    const not = excluded.map((id) => `^${id}`);
    const listed = words(await box.git('rev-list', '--topo-order', '--reverse', ...ids, ...not));
    const ancestry = new Ancestry();
    for (const id of listed) ancestry.add(id, graph.get(id));
    const known = sorted(listed.flatMap((id) => [id, ...graph.get(id)]));
    expect(sorted(ids.filter((id) => ancestry.knows(id)))).toEqual(known);

    for (let pair = 0; pair < 12; pair++) {
      const [one, other] = [random.pick(ids), random.pick(known)];
      const bases = words((await box.runTool('git', ['merge-base', '--all', one, other])).stdout);
      const found = ancestry.mergeBases(one, other);
      if (found !== null || excluded.length === 0) expect(found?.toSorted()).toEqual(sorted(bases));
      const range = words(await box.git('rev-list', `${one}..${other}`, ...not));
      expect(ancestry.range(one, other).sort()).toEqual(sorted(range));
      seen.add(`${excluded.length > 0 ? 'part' : 'whole'} ${found && Math.min(found.length, 2)}`);
    }
  });
  expect([...seen]).toEqual(expect.arrayContaining(['whole 0', 'whole 1', 'whole 2', 'part 1', 'part null']));
});

async function changedFiles() {
  const context = bareContext({ cwd: box.dir, env: box.env });
  const objects = await ObjectReader.for({ context }, { mayFetch: false });
  onTestFinished(() => objects.close());
  return new ChangedFiles(context, objects);
}

const textWith = (first: string, last: string) => scribe.store('blob', `${first}\n2\n3\n4\n5\n${last}\n`);

/** An object is a directory, and an array a file's mode and id. Each name may turn from one into the other. */
function edited(random, directory, percent: number, depth = 0) {
  const file = () => [
    random.pick(['100644', '100644', '100644', '100755', '120000', '160000']),
    textWith(random.pick(['a', 'b']), random.pick(['y', 'z'])),
  ];
  const entries = ['a', 'a.b', 'é'].map((name) => {
    const old = directory[name];
    if (!random.chance(percent))
      return [name, old && !Array.isArray(old) ? edited(random, old, percent, depth + 1) : old];
    return [name, random.pick([() => undefined, file, file, () => depth < 2 && edited(random, {}, 70, depth + 1)])()];
  });
  return Object.fromEntries(entries.filter(([, value]) => value));
}

const stored = (directory) =>
  treeOf(
    Object.entries(directory).map(([name, one]) =>
      Array.isArray(one) ? [one[0], name, one[1]] : ['40000', name, stored(one)],
    ),
  );

/** By path, the mode and id that `to` has in place of what `from` has. */
async function differences(from: string, to: string) {
  const listing = await box.git('diff-tree', '-r', '-z', '--no-renames', from, to);
  return new Map(
    [...listing.matchAll(/:\d+ (\d+) \w+ (\w+) \w\0(.*?)\0/g)].map(([, mode, id, path]) => [path, mode + id]),
  );
}

test('with no base, the changed files are those that git finds against any parent', SCALED, async () => {
  const files = await changedFiles();
  await scenarios(30, async (random, run) => {
    const directory = edited(random, {}, 90);
    const own = stored(directory);
    const parents = Array.from({ length: run % 4 }, () => stored(edited(random, directory, 25)));
    const paths = [];
    for (const parent of parents.length > 0 ? parents : [treeOf([])])
      paths.push(...(await differences(parent, own)).keys());
    expect((await files.of({ own, parents })).sort()).toEqual(sorted(paths));
  });
});

test('a merge changes each file that is not as the one side that has touched it left it', SCALED, async () => {
  const files = await changedFiles();
  await scenarios(30, async (random) => {
    const old = edited(random, {}, 90);
    const sides = [edited(random, old, 20), edited(random, old, 20)];
    const mixed = Object.fromEntries(
      Object.keys({ ...sides[0], ...sides[1] }).map((name) => [name, random.pick(sides)[name]]),
    );
    const [base, own, ...parents] = [old, edited(random, mixed, 5), ...sides].map(stored);
    const [result, ours, theirs] = await Promise.all([own, ...parents].map((tree) => differences(base, tree)));
    const isDisputed = (path) => ours.has(path) && theirs.has(path) && ours.get(path) !== theirs.get(path);
    const expected = sorted([...result.keys(), ...ours.keys(), ...theirs.keys()]).filter(
      (path) => !isDisputed(path) && result.get(path) !== (ours.get(path) ?? theirs.get(path)),
    );
    const found = await files.of({ own, parents, base });
    expect(found.filter((path) => !isDisputed(path)).sort()).toEqual(expected);
  });
});

test.each([
  ['both ends of a file', '644 a y, 644 b y, 644 a z', '644 b z', '644 b y'],
  ['the mode and the text', '644 a y, 755 a y, 644 a z', '755 a z', '644 a z'],
  ['the mode and both ends', '644 a y, 755 b y, 644 a z', '755 b z', '644 b z'],
  ['one line', '644 a y, 644 b y, 644 c y', null, '644 b y'],
  ['a link', 'link a y, link b y, link a z', null, 'link b z'],
  ['a file that one removes', '644 a y, none, 644 a z', null, 'none'],
  ['a file that both add', 'none, 644 b y, 644 a z', null, '644 b y'],
])('where both sides change %s, only the clean merge changes nothing', async (_, sides, clean, other) => {
  const treeWith = (file: string) => {
    const [mode, first, last] = file.split(' ');
    return treeOf(file === 'none' ? [] : [[mode === 'link' ? '120000' : `100${mode}`, 'f', textWith(first, last)]]);
  };
  const [files, [base, ...parents]] = [await changedFiles(), sides.split(', ').map(treeWith)];
  expect(await files.of({ own: treeWith(other), parents, base })).toEqual(['f']);
  if (clean) expect(await files.of({ own: treeWith(clean), parents, base })).toEqual([]);
});

test('a tree that git would not write, or whose paths are too long, may have changed any file', async () => {
  const file = (name: string, mode = '100644') => [mode, name, textWith('a', 'y')];
  let deep = treeOf([]);
  for (let depth = 0; depth < 2; depth++) deep = treeOf([['40000', 'a'.repeat(3000), deep]]);
  const files = await changedFiles();
  for (const own of [treeOf([file('a'), file('a')]), treeOf([file('a/b')]), treeOf([file('a', '40755')]), deep])
    expect(await files.of({ own, parents: [] })).toBeNull();
});
