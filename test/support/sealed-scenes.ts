// The moves of a scene under a sealed policy, and the gates that judge its end. A scene is set up past the server's hook.
import { rmSync } from 'node:fs';
import { expect } from 'vitest';
import { call, WAYS, ZERO } from './gates.js';

export const [MAIN, TOPIC, RELEASE] = ['main', 'topic', 'release'].map((name) => `refs/heads/${name}`);
export const [UNSIGNED, PAT, EVE] = [{ key: null }, { key: 'pat' }, { key: 'eve' }];
export const NO_EVE = { '.keysign/signers/eve': null };
export const HOUR = 3600;

export const hence = (seconds) => Math.floor(Date.now() / 1000) + seconds;
export const isoDate = (time) => new Date(time * 1000).toISOString().replace('.000', '');
export const config = (text) => ({ '.keysign/config': `[keysign]\nsealed = true\n${text}\n` });
export const onlyDev = (pattern) => `[keysign "${pattern}"]\nallow = dev@example.com`;
export const revocation = (box, name) => ({ [`.keysign/revoked/${name}`]: `${box.keys[name].line}\n` });

/** An entry for a key that ends at that time. */
export function ending(box, name, time, role = 'signers') {
  const end = isoDate(time).replace(/[-:T]/g, '');
  return { [`.keysign/${role}/${name}`]: `${name}@example.com valid-before="${end}" ${box.keys[name].line}\n` };
}

export const on = (p, commit) => p.git('checkout', '-qf', '--detach', commit);
export const merge = (p, who, ...args) => p.do(who, 'merge', '-q', '--no-ff', '--no-edit', ...args);

/** Refs are read and written as files, since a start of git is most of what a scene costs. */
function readRef({ box }, directory, ref) {
  return box.has(`${directory}/${ref}`) ? box.read(`${directory}/${ref}`).trim() : ZERO;
}

function writeRef({ box }, directory, ref, id) {
  if (id === ZERO) rmSync(box.path(`${directory}/${ref}`));
  else box.write(`${directory}/${ref}`, `${id}\n`);
}

/** The id of `HEAD`, of a whole ref or of an id. From here on, the server can read the clone's objects. */
function offer(p, name) {
  p.box.write(`${p.server}/objects/info/alternates`, `${p.box.path(p.work)}/.git/objects\n`);
  return /^[0-9a-f]+$/.test(name) ? name : offer(p, p.box.read(`${p.work}/.git/${name}`).replace(/^ref: |\n/g, ''));
}

/** Moves a ref on the server as an admin or a site would, with no hook. The clone has fetched that. */
export function put(p, ref, name = 'HEAD') {
  const id = offer(p, name);
  writeRef(p, p.server, ref, id);
  writeRef(p, `${p.work}/.git`, ref.replace('refs/heads/', 'refs/remotes/origin/'), id);
}

/** A commit on top of `base`, which stays checked out. */
export async function commitOn(p, base, who) {
  await on(p, base);
  return p.commit(who);
}

export async function mergeOn(p, base, who, ...args) {
  await on(p, base);
  return merge(p, who, ...args);
}

/** Returns the tag's ref. */
export async function tag(p, who, name, commit = 'HEAD') {
  await p.do(who, 'tag', '--force', ...(who.key === null ? [] : ['-m', name]), name, commit);
  return `refs/tags/${name}`;
}

/** The server's hook goes on from a checkpoint, and a job starts from the root. */
export const HOOK = ['pre-receive'];
export const JOB = ['check --ci, on a push'];
export const AUDIT = ['audit'];
export const REQUEST = ['check --ref'];
export const REQUESTS = [...REQUEST, 'check --ci, on a request'];
export const PUSHES = [...HOOK, 'update', 'pre-push', ...JOB];
/** A push, a request and a whole history each take a path of their own through the rules. */
export const EACH_KIND = [...HOOK, ...REQUEST, ...AUDIT];
export const EVERY = [...REQUESTS, ...PUSHES, ...AUDIT];

async function audit(p, { ref, to }) {
  writeRef(p, p.server, ref, to);
  const result = await call(p, ['audit', '--full'], { cwd: p.server });
  // The next audit is not to take the ref's return for a rewind.
  rmSync(p.box.path(`${p.server}/keysign/audit/audit.json`), { force: true });
  return result;
}

/** Asks in each of the ways, and leaves the server's refs as they were. */
async function expectAnswers(p, ref, to, ways, status, message) {
  const update = { ref, from: readRef(p, p.server, ref), to: offer(p, to) };
  const isNew = update.from === ZERO;
  for (const way of ways) {
    if (isNew && way.endsWith('request')) continue;
    const answer = await (way === 'audit' ? audit : WAYS[way][1])(p, update);
    const said = `${way}: ${answer.stderr}`;
    expect(answer.status, said).toBe(status);
    if (message) expect(said).toMatch(message);
    if ([...JOB, ...AUDIT].includes(way)) writeRef(p, p.server, ref, update.from);
  }
}

export const admitted = (p, ref, to, ways = HOOK) => expectAnswers(p, ref, to, ways, 0);
export const refused = (p, message, ref, to, ways = HOOK) => expectAnswers(p, ref, to, ways, 1, message);

/** On top of `sealedProjects`. */
export function sealedScenes({ entry, projectWith, sealByHand, land }) {
  /** dev maintains the policy, and pat and eve may sign. Seal 2 has landed in `p.main`. */
  const team = () =>
    projectWith('a team', async (p) => {
      p.main = await land(p, entry('eve'));
    });

  /** A commit on main with the next seal. `who` commits it, and the options are those of `sealByHand`. */
  async function propose(p, files, { who, ...options } = {}) {
    await on(p, p.main);
    await sealByHand(p, files, options);
    return p.commit(who);
  }

  function advance(p, commit) {
    put(p, MAIN, commit);
    p.main = commit;
    return commit;
  }

  const change = async (p, files, options) => advance(p, await propose(p, files, options));

  return { team, propose, advance, change };
}
