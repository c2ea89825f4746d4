// GitLab CI, by its predefined variables.
import type { Environment } from '../../../../host/context.js';
import { type CiSystem, cannotTell, idIn, idOrNone, type Job, refIn } from './job.js';

const variable = (env: Environment, name: string): [value: string | undefined, what: string] => [env[name], name];

function ownProject(env: Environment): Pick<Job, 'defaultBranch' | 'upstream'> {
  return { defaultBranch: refIn(...variable(env, 'CI_DEFAULT_BRANCH'), 'refs/heads/'), upstream: 'origin' };
}

/** A fork's merge request runs in the fork, whose branches, the default one too, are the contributor's. */
function targetProject(env: Environment): Pick<Job, 'defaultBranch' | 'upstream'> {
  if (env.CI_MERGE_REQUEST_PROJECT_ID === env.CI_PROJECT_ID) return ownProject(env);
  const url = env.CI_MERGE_REQUEST_PROJECT_URL ?? '';
  if (/^https?:\/\/[^\s@]+$/.test(url)) return { defaultBranch: null, upstream: `${url}.git` };
  throw cannotTell('the merge request is for another project, and CI_MERGE_REQUEST_PROJECT_URL is not its URL');
}

function mergeRequest(env: Environment): Job {
  // In a pipeline for merged results or a merge train, CI_COMMIT_SHA is a trial merge.
  const isTrial =
    env.CI_MERGE_REQUEST_SOURCE_BRANCH_SHA || (env.CI_MERGE_REQUEST_EVENT_TYPE ?? 'detached') !== 'detached';
  const base = ['CI_MERGE_REQUEST_TARGET_BRANCH_SHA', 'CI_MERGE_REQUEST_DIFF_BASE_SHA'].find((name) => env[name]);
  const number = env.CI_MERGE_REQUEST_IID ?? '';
  return {
    event: 'request',
    head: idIn(...variable(env, isTrial ? 'CI_MERGE_REQUEST_SOURCE_BRANCH_SHA' : 'CI_COMMIT_SHA')),
    headRef: /^\d+$/.test(number) ? `refs/merge-requests/${number}/head` : null,
    ref: refIn(...variable(env, 'CI_MERGE_REQUEST_TARGET_BRANCH_NAME'), 'refs/heads/'),
    base: base ? idOrNone(...variable(env, base)) : null,
    ...targetProject(env),
  };
}

function push(env: Environment): Job {
  const ref = env.CI_COMMIT_TAG
    ? refIn(...variable(env, 'CI_COMMIT_TAG'), 'refs/tags/')
    : refIn(...variable(env, 'CI_COMMIT_BRANCH'), 'refs/heads/');
  return {
    event: 'push',
    head: idIn(...variable(env, 'CI_COMMIT_SHA')),
    headRef: ref,
    ref,
    base: env.CI_COMMIT_BEFORE_SHA ? idOrNone(...variable(env, 'CI_COMMIT_BEFORE_SHA')) : null,
    ...ownProject(env),
  };
}

export const gitlab: CiSystem = {
  name: 'GitLab CI',
  isRunning: (env) => env.GITLAB_CI === 'true',
  readJob({ env }) {
    const source = env.CI_PIPELINE_SOURCE ?? '';
    if (source === 'merge_request_event' || env.CI_MERGE_REQUEST_IID) return mergeRequest(env);
    if (source === 'push') return push(env);
    throw cannotTell(
      `a pipeline whose source is "${source}" is not about new commits`,
      'run this for merge_request_event and push; in other pipelines, name a range: keysign check A..B',
    );
  },
  // GitLab has neither. It shows a JUnit report in the merge request.
  annotations: () => '',
  summaryFile: () => null,
};
