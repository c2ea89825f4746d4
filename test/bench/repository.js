// Signed histories, written straight into a pack.
import { deflateSync } from 'node:zlib';
import { EMAIL, KEYS_CREATED } from './keys.js';
import { signerFor } from './signers.js';
import { strangers } from './strangers.js';
import { digest, join, uint32 } from './wire.js';

const TYPE = { commit: 1, tree: 2, blob: 3 };

export function packed(type, content) {
  const header = [(TYPE[type] << 4) | (content.length & 15)];
  for (let rest = content.length >>> 4; rest > 0; rest >>>= 7) {
    header[header.length - 1] |= 0x80;
    header.push(rest & 127);
  }
  return {
    id: digest('sha1', join(`${type} ${content.length}\0`, content)).toString('hex'),
    entry: join(header, deflateSync(content, { chunkSize: 2048, memLevel: 4, windowBits: 11 })),
  };
}

const EMPTY_TREE = packed('tree', '');
const chains = new Map();

export async function signedCommit(sign, tree, parents, number, { email = EMAIL, trailer = '' } = {}) {
  // A minute apart, so that the millionth is not dated in the future.
  const time = KEYS_CREATED + 60 * (number + 1);
  const person = `Dev <${email}> ${time} +0000`;
  const links = parents.map(({ id }) => `parent ${id}\n`).join('');
  const headers = `tree ${tree.id}\n${links}author ${person}\ncommitter ${person}\n`;
  const message = `\nMake change ${number}\n\nThe body says why, in about as many words as most commits take.\n${trailer}`;
  const signature = await sign(headers + message, time);
  return packed('commit', `${headers}gpgsig ${signature.trimEnd().replaceAll('\n', '\n ')}\n${message}`);
}

export function bareRepository(bench, cwd, objects, tip) {
  const pack = join('PACK', uint32(2), uint32(objects.length), Buffer.concat(objects.map(({ entry }) => entry)));
  bench.run(['git', 'init', '--quiet', '--bare', cwd]);
  bench.run({ words: ['git', 'index-pack', '--stdin'], cwd, input: join(pack, digest('sha1', pack)) });
  bench.run({ words: ['git', 'update-ref', 'refs/heads/main', tip.id], cwd });
}

/** Oldest first. A longer history goes on from the shorter ones, so nothing is signed twice. */
async function signedCommits(bench, format, count) {
  const commits = chains.get(format) ?? [];
  chains.set(format, commits);
  const { sign } = await signerFor(bench, format);
  while (commits.length < count) commits.push(await signedCommit(sign, EMPTY_TREE, commits.slice(-1), commits.length));
  return commits.slice(0, count);
}

/** Makes a bare repository whose `main` has `count` signed commits. Returns their ids, oldest first. */
export async function signedRepository(bench, cwd, format, count) {
  const commits = await signedCommits(bench, format, count);
  bareRepository(bench, cwd, [...commits.toReversed(), EMPTY_TREE], commits.at(-1));
  return commits.map(({ id }) => id);
}

/** From `[mode, name, object]`, in git's order. */
export function treeOf(...entries) {
  return packed(
    'tree',
    join(...entries.flatMap(([mode, name, { id }]) => [`${mode} ${name}\0`, Buffer.from(id, 'hex')])),
  );
}

/** A tree whose .keysign/maintainers has this text, then the objects under it. */
function policyTree(text) {
  const file = packed('blob', text);
  const directory = treeOf(['100644', 'maintainers', file]);
  return [treeOf(['40000', '.keysign', directory]), directory, file];
}

/**
 * A bare repository whose `main` has a root with the signers in it, and `count` commits on top, each with a tree of its
 * own. `others` are further files by name, which sort after "file". Returns the root's id.
 */
export async function repositoryWithPolicy(bench, cwd, format, count, maintainers, others = {}) {
  const { sign } = await signerFor(bench, format);
  const [, directory, file] = policyTree(maintainers);
  const files = Object.entries(others).map(([name, text]) => ['100644', name, packed('blob', text)]);
  const [commits, contents] = [[], [directory, file, ...files.map(([, , blob]) => blob)]];
  while (commits.length <= count) {
    const blob = packed('blob', `${commits.length}\n`);
    const tree = treeOf(['40000', '.keysign', directory], ['100644', 'file', blob], ...files);
    contents.push(tree, blob);
    commits.push(await signedCommit(sign, tree, commits.slice(-1), commits.length));
  }
  bareRepository(bench, cwd, [...commits.toReversed(), ...contents], commits.at(-1));
  return commits[0].id;
}

/** `main` has a root and a change of policy. On top of that wait `count` merges, each of a branch from the root. */
export async function mergesAcrossPolicies(bench, cwd, format, maintainers, count) {
  const { sign } = await signerFor(bench, format);
  const [before, after] = [policyTree(maintainers), policyTree(`${maintainers}# changed\n`)];
  const root = await signedCommit(sign, before[0], [], 0);
  const change = await signedCommit(sign, after[0], [root], 1);
  const commits = [root, change];
  while (commits.length < 2 + 2 * count) {
    const side = await signedCommit(sign, before[0], [root], commits.length);
    commits.push(side, await signedCommit(sign, after[0], [commits.at(-1), side], commits.length + 1));
  }
  bareRepository(bench, cwd, [...commits.toReversed(), ...before, ...after], change);
  return { root: root.id, from: change.id, to: commits.at(-1).id };
}

/**
 * `main` has `length` commits. Beside it wait `count` commits that no ref has, whose ids are returned. They branch off
 * at even distances along `main`, or, if `isStacked`, each builds on the one before.
 */
export async function waitingBranches(bench, cwd, format, { length, count, isStacked }) {
  const { sign } = await signerFor(bench, format);
  const main = await signedCommits(bench, format, length);
  const tips = [];
  for (let index = 0; index < count; index++) {
    const parent = isStacked ? (tips.at(-1) ?? main.at(-1)) : main[Math.floor((index * length) / count)];
    tips.push(await signedCommit(sign, EMPTY_TREE, [parent], length + index + 1));
  }
  bareRepository(bench, cwd, [...tips, ...main.toReversed(), EMPTY_TREE], main.at(-1));
  return tips.map(({ id }) => id);
}

/**
 * `main` is a root with the maintainers in it. On top of that waits a commit for each `[name, content]` of `edits`, which
 * writes that file in .keysign/signers. Returns the ids of the root and of the last commit.
 */
export async function policyChanges(bench, cwd, format, maintainers, edits) {
  const { sign } = await signerFor(bench, format);
  const [rootTree, ...contents] = policyTree(maintainers);
  const maintainersEntry = ['100644', 'maintainers', contents.at(-1)];
  const commits = [await signedCommit(sign, rootTree, [], 0)];
  const entries = new Map();
  for (const [name, content] of edits) {
    const file = packed('blob', content);
    entries.set(name, join(`100644 ${name}\0`, Buffer.from(file.id, 'hex')));
    const signers = packed('tree', Buffer.concat([...entries.keys()].sort().map((one) => entries.get(one))));
    const directory = treeOf(maintainersEntry, ['40000', 'signers', signers]);
    const tree = treeOf(['40000', '.keysign', directory]);
    contents.push(tree, directory, signers, file);
    commits.push(await signedCommit(sign, tree, commits.slice(-1), commits.length));
  }
  bareRepository(bench, cwd, [...commits.toReversed(), rootTree, ...contents], commits[0]);
  return { root: commits[0].id, tip: commits.at(-1).id };
}

const TEAM_SIZE = 20;

/**
 * The same as `repositoryWithPolicy`, but sealed. At even distances, `seals` of the commits land a policy that gives one
 * of twenty signers a new key. Returns the ids of the root and of the last eleven commits.
 */
export async function sealedRepository(bench, cwd, format, { count, seals, maintainers, others = {} }) {
  const { sign } = await signerFor(bench, format);
  const files = Object.entries(others).map(([name, text]) => ['100644', name, packed('blob', text)]);
  const fixed = [
    ['100644', 'config', packed('blob', '[keysign]\n\tsealed = true\n')],
    ['100644', 'maintainers', packed('blob', maintainers)],
  ];
  const [commits, contents] = [[], [...fixed, ...files].map(([, , blob]) => blob)];
  const keys = strangers(TEAM_SIZE + seals).map(({ allowedLine }) => packed('blob', allowedLine));
  const team = keys.slice(0, TEAM_SIZE).map((key, index) => ['100644', `signer${10 + index}`, key]);
  let [directory, number] = [null, 0];

  async function sealNext() {
    if (directory) team[number % TEAM_SIZE][2] = keys[TEAM_SIZE + number - 1];
    const signers = ['40000', 'signers', treeOf(...team)];
    const time = KEYS_CREATED + 60 * commits.length;
    const links = directory ? `after ${commits.at(-1).id}\nprevious ${directory.id}\n` : '';
    const date = new Date(time * 1000).toISOString().replace('.000', '');
    const statement = `keysign policy 1\nnumber ${++number}\ndate ${date}\n${links}content ${treeOf(...fixed, signers).id}\n`;
    const seal = packed('blob', `${statement}\n${await sign(statement, time, 'keysign-policy')}`);
    directory = treeOf(...fixed, ['100644', 'seal', seal], signers);
    contents.push(directory, seal, signers[2]);
  }

  while (commits.length <= count) {
    if (number <= seals && commits.length >= (number * count) / (seals + 1)) await sealNext();
    const blob = packed('blob', `${commits.length}\n`);
    const tree = treeOf(['40000', '.keysign', directory], ['100644', 'file', blob], ...files);
    contents.push(tree, blob);
    commits.push(await signedCommit(sign, tree, commits.slice(-1), commits.length));
  }
  bareRepository(bench, cwd, [...commits.toReversed(), ...contents, ...keys], commits.at(-1));
  return { root: commits[0].id, last: commits.slice(-11).map(({ id }) => id) };
}
