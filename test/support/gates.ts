// One update, put to each gate in the way that git or a site would put it.
import { appendFileSync } from 'node:fs';
import { Project } from './history.js';

export const ZERO = '0'.repeat(40);

/** What the update's ref stands at on the server; zeros if it is not there. */
async function oldTip(p, ref) {
  const { stdout } = await p.box.runTool('git', ['show-ref', '--verify', '--hash', ref], { cwd: p.server });
  return stdout.trim() || ZERO;
}

/** Runs keysign with the project's settings, and by its `clock` if it has one. */
export function call(p, args, { cwd, input, env }) {
  const settings = Object.entries(p.settings).map(([name, value]) => `'${name}=${value}'`);
  return p.box.call(args, { cwd, input, now: p.clock, env: { ...env, GIT_CONFIG_PARAMETERS: settings.join(' ') } });
}

/** The server is the site. A job runs after the push, or on a request's ref, in a checkout that has nothing yet. */
async function job(p, { ref, from, to }, name) {
  const { box } = p;
  const cwd = `job${++Project.count}`;
  await box.git('init', '--quiet', '--template=', cwd);
  const origin = `[remote "origin"]\nurl = "${box.path(p.server)}"\nfetch = +refs/heads/*:refs/remotes/origin/*\n`;
  appendFileSync(box.path(`${cwd}/.git/config`), origin);
  await box.ok('git', ['update-ref', name === 'push' ? ref : 'refs/pull/1/head', to], { cwd: p.server });
  const request = { number: 1, head: { sha: to }, base: { ref: ref.slice('refs/heads/'.length), sha: from } };
  const event = name === 'push' ? { ref, before: from, after: to } : { pull_request: request };
  const path = box.write(`${cwd}.json`, JSON.stringify({ ...event, repository: { default_branch: 'main' } }));
  return call(p, ['check', '--ci'], {
    cwd,
    env: { GITHUB_ACTIONS: 'true', GITHUB_EVENT_NAME: name, GITHUB_EVENT_PATH: path },
  });
}

/** By the way to ask: the gate that answers, and how it is asked. A job changes the site, so those come last. */
export const WAYS = {
  'pre-receive': [
    'server',
    (p, { ref, from, to }) => call(p, ['hook', 'pre-receive'], { cwd: p.server, input: `${from} ${to} ${ref}\n` }),
  ],
  update: ['server', (p, { ref, from, to }) => call(p, ['hook', 'update', ref, from, to], { cwd: p.server })],
  'pre-push': [
    'pre-push',
    (p, { ref, from, to }) =>
      call(p, ['hook', 'pre-push', 'origin', p.box.path(p.server)], {
        cwd: p.work,
        input: `${to} ${to} ${ref} ${from}\n`,
      }),
  ],
  'check --ref': [
    'range',
    (p, { ref, from, to }) => {
      const base = from === ZERO || ref.startsWith('refs/tags/') ? 'refs/remotes/origin/main' : from;
      return call(p, ['check', '--ref', ref, `${base}..${to}`], { cwd: p.work });
    },
  ],
  'check --ci, on a request': ['ci', (p, update) => job(p, update, 'pull_request')],
  'check --ci, on a push': ['ci', (p, update) => job(p, update, 'push')],
};

/** `to` is a name in the clone, or null to delete the ref. The server can read the clone's objects, as during a push. */
export async function updateOf(p, ref, to) {
  p.box.write(`${p.server}/objects/info/alternates`, `${p.box.path(p.work)}/.git/objects\n`);
  return { ref, from: await oldTip(p, ref), to: to === null ? ZERO : await p.git('rev-parse', to) };
}
