// Jobs for `check --ci`, in checkouts of depth 1 that are made as the sites' runners make them. A bare repository is
// the site. Importing it gives the test file the sandbox that holds them.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { parse } from 'yaml';
import { runActionIn } from './action.js';
import { Project } from './history.js';
import { policyProjects } from './policy.js';
import { ROOT, sharedSandbox } from './sandbox.js';

export const ZERO = '0'.repeat(40);
export const readYaml = (name) => parse(readFileSync(join(ROOT, name), 'utf8'));
export const at = {};
let template;

// dev maintains the policy, and pat may sign. eve could too, until `removal`.
export const box = sharedSandbox(async () => {
  await Project.prepare(box);
  template = await Project.create(box, { hook: null, settings: {} });
  at.start = await template.commit({ key: null });
  at.root = await template.commit({
    key: null,
    files: { ...entry('dev', 'maintainers'), ...entry('pat'), ...entry('eve') },
  });
  at.removal = await template.commit({ files: { '.keysign/signers/eve': null } });
  at.main = await template.commit({ key: 'pat' });
  await template.admits();
});
export const { entry } = policyProjects(box);

export async function site() {
  const p = template.copy();
  p.on = (commit) => p.git('checkout', '-q', '--detach', commit);
  p.put = (id, ref) => p.git('push', '-qf', 'origin', `${id}:${ref}`);
  return p;
}

export async function checkout(p, ref) {
  const cwd = `job${++Project.count}`;
  const script = `git init -q --template= ${cwd} && cd ${cwd} && git remote add origin "$1" &&
    git fetch -q --no-tags --depth=1 origin "+$2:refs/remotes/pull/checked-out" && git checkout -q --detach FETCH_HEAD`;
  await box.ok('sh', ['-c', script, 'sh', `file://${box.path(p.server)}`, ref]);
  return cwd;
}

/** The site's own merge, which nobody has signed. */
export async function trialMerge(p, base, head, ref) {
  const merge = await p.git('commit-tree', '-p', base, '-p', head, '-m', 'Trial merge', `${head}^{tree}`);
  await p.git('push', '-qf', 'origin', `${merge}:${ref}/merge`, `${head}:${ref}/head`);
  return merge;
}

export function actionsJob(cwd, name, event) {
  const path = box.write(`${cwd}.json`, JSON.stringify({ ...event, repository: { default_branch: 'main' } }));
  const files = {
    GITHUB_EVENT_PATH: path,
    GITHUB_STEP_SUMMARY: box.path(`${cwd}.md`),
    GITHUB_WORKSPACE: box.path(cwd),
  };
  return { cwd, env: { GITHUB_ACTIONS: 'true', GITHUB_EVENT_NAME: name, ...files } };
}

export async function pullRequest(p, head, { branch = 'main', base = at.main, name = 'pull_request' } = {}) {
  await trialMerge(p, base, head, 'refs/pull/1');
  const cwd = await checkout(p, name === 'pull_request' ? 'refs/pull/1/merge' : `refs/heads/${branch}`);
  return actionsJob(cwd, name, { pull_request: { number: 1, head: { sha: head }, base: { ref: branch, sha: base } } });
}

export async function push(p, ref, before, after) {
  await p.put(after, ref);
  return actionsJob(await checkout(p, ref), 'push', { ref, before, after });
}

export const withSettings = (job, settings) => ({
  ...job,
  env: {
    ...job.env,
    GIT_CONFIG_PARAMETERS: Object.entries(settings)
      .map(([name, value]) => `'${name}=${value}'`)
      .join(' '),
  },
});

export const runAction = (...args) => runActionIn(box, ...args);

export const check = (job, ...args) => box.call(['check', '--ci', ...args], job);

export async function expectEnd(running, status, message) {
  const result = await running;
  expect(result.stderr + result.stdout).toMatch(message);
  expect(result.status, result.stderr).toBe(status);
  return result;
}
export const passes = (running, count) => expectEnd(running, 0, new RegExp(`^${count} \\w+ checked, all`, 'm'));
export const refuses = (running, message) => expectEnd(running, 1, message);
export const fails = (running, message) => expectEnd(running, 2, message);
