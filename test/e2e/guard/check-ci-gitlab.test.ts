// check --ci in a job on GitLab.
import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import {
  at,
  box,
  check,
  checkout,
  entry,
  fails,
  passes,
  readYaml,
  refuses,
  site,
  trialMerge,
  withSettings,
  ZERO,
} from '../../support/ci-jobs.js';
import { Project } from '../../support/history.js';
import { ROOT } from '../../support/sandbox.js';

describe('on GitLab', () => {
  const project = { GITLAB_CI: 'true', CI_DEFAULT_BRANCH: 'main', CI_PROJECT_ID: '1' };
  const request = {
    ...{
      ...project,
      CI_PIPELINE_SOURCE: 'merge_request_event',
      CI_MERGE_REQUEST_IID: '1',
      CI_MERGE_REQUEST_PROJECT_ID: '1',
    },
    ...{ CI_MERGE_REQUEST_TARGET_BRANCH_NAME: 'main', CI_MERGE_REQUEST_EVENT_TYPE: 'detached' },
  };

  test('a merge request is judged by its own head, and a push and a tag by theirs', async () => {
    const p = await site();
    const head = await p.commit({ key: 'pat' });
    const merge = await trialMerge(p, at.main, head, 'refs/merge-requests/1');
    const run = async (ref, env) => check({ cwd: await checkout(p, ref), env });
    await passes(run('refs/merge-requests/1/head', { ...request, CI_COMMIT_SHA: head }), 1);
    const trial = { ...request, CI_COMMIT_SHA: merge, CI_MERGE_REQUEST_EVENT_TYPE: 'merge_train' };
    await passes(run('refs/merge-requests/1/merge', { ...trial, CI_MERGE_REQUEST_SOURCE_BRANCH_SHA: head }), 1);
    await fails(run('refs/merge-requests/1/merge', trial), /SOURCE_BRANCH_SHA is not the id/);

    await p.do({}, 'tag', '-m', 'Release', 'v1');
    await p.admits('main', 'v1');
    const pushed = { ...project, CI_PIPELINE_SOURCE: 'push', CI_COMMIT_SHA: head, CI_COMMIT_BEFORE_SHA: ZERO };
    await passes(run('main', { ...pushed, CI_COMMIT_BRANCH: 'main', CI_COMMIT_BEFORE_SHA: at.removal }), 2);
    await passes(run('v1', { ...pushed, CI_COMMIT_TAG: 'v1' }), 1);
    await fails(run('main', { ...pushed, CI_COMMIT_BRANCH: 'main' }), /had no policy before this push/);
    await fails(
      run('main', { ...pushed, CI_COMMIT_BRANCH: 'main', CI_PIPELINE_SOURCE: 'web' }),
      /"web" is not about new commits/,
    );
  });

  test("a fork's pipeline goes by the project that the request is for", async () => {
    const [upstream, fork] = [await site(), await site()];
    const url = 'https://gitlab.test/team/app';
    const run = async (head) => {
      await fork.put(head, 'refs/heads/topic');
      const env = { ...request, CI_PROJECT_ID: '2', CI_MERGE_REQUEST_PROJECT_URL: url, CI_COMMIT_SHA: head };
      const job = { cwd: await checkout(fork, 'topic'), env: { ...env, GIT_ALLOW_PROTOCOL: 'file' } };
      return check(withSettings(job, { [`url.file://${box.path(upstream.server)}.insteadOf`]: `${url}.git` }));
    };
    await passes(run(await fork.commit({ key: 'pat' })), 1);
    await fork.put(await fork.commit({ key: 'eve', files: entry('eve', 'maintainers') }), 'refs/heads/main');
    await refuses(run(await fork.commit({ key: 'eve' })), /2 of 3 commits/);
    await box.ok('rm', ['-r', upstream.server]);
    await fails(run(await fork.commit()), /run the merge request's pipeline in it/);
  });

  test('the job in examples/ runs, and leaves a JUnit report in place of what the change has put there', async () => {
    const { workflow, keysign } = readYaml('examples/gitlab-ci.yml');
    const { script, artifacts } = keysign;
    // Without this rule, a merge request's pipeline would have no job but keysign.
    expect(workflow.rules[0]).toEqual(keysign.rules[0]);
    // This stands for keysign's repository. The build from a fresh checkout has its test with the action.
    const tool = await Project.create(box, { hook: null, settings: {} });
    const files = { 'scripts/build.js': `require('fs').symlinkSync(${JSON.stringify(join(ROOT, 'bin'))}, 'bin');` };
    const variables = {
      KEYSIGN_COMMIT: await tool.commit({ key: null, files }),
      KEYSIGN_REPOSITORY: box.path(tool.work),
      KEYSIGN_SINCE: at.root,
    };
    const p = await site();
    symlinkSync(box.write('precious', 'kept'), box.path(`${p.work}/${artifacts.reports.junit}`));
    const run = async (head) => {
      await p.put(head, 'refs/heads/topic');
      const job = { cwd: await checkout(p, 'topic'), env: { ...request, ...variables, CI_COMMIT_SHA: head } };
      const { status } = await box.run('sh', ['-ec', script.join('\n')], job);
      return [status, box.read(`${job.cwd}/${artifacts.reports.junit}`)];
    };
    expect(await run(await p.commit({ files: {} }))).toEqual([0, expect.stringContaining('failures="0"')]);
    const failure = /name="\w+ Fix retry delay"><failure message="unsigned">/;
    expect(await run(await p.commit({ key: null, message: 'Fix retry delay' }))).toEqual([
      1,
      expect.stringMatching(failure),
    ]);
    expect(box.read('precious')).toBe('kept');
  });
});
