// GitHub Actions, and Forgejo and Gitea Actions, which keep to its variables and to these parts of its events.
import { decodeText } from '../../../../encoding/text.js';
import type { Context, Environment } from '../../../../host/context.js';
import { resolvePath } from '../../../../host/files/paths.js';
import { readFileWithin } from '../../../../host/files/reading.js';
import { EVENT_LIMIT } from '../../../../limits.js';
import { type CiSystem, cannotTell, idIn, idOrNone, type Job, refIn } from './job.js';
import { workflowCommands } from './workflow-commands.js';

/** A field of the event, by a path such as `pull_request.head.sha`, and what to call it. */
type EventField = (path: string) => [value: unknown, what: string];
type EventReader = (field: EventField) => Omit<Job, 'defaultBranch' | 'upstream'>;

function variable(env: Environment, name: string): string | undefined {
  return env[`GITHUB_${name}`] || env[`FORGEJO_${name}`] || undefined;
}

const request: EventReader = (field) => {
  const [number] = field('pull_request.number');
  return {
    event: 'request',
    head: idIn(...field('pull_request.head.sha')),
    headRef: Number.isSafeInteger(number) ? `refs/pull/${number}/head` : null,
    ref: refIn(...field('pull_request.base.ref'), 'refs/heads/'),
    base: idOrNone(...field('pull_request.base.sha')),
  };
};

const queue: EventReader = (field) => ({
  event: 'queue',
  head: idIn(...field('merge_group.head_sha')),
  headRef: refIn(...field('merge_group.head_ref')),
  ref: refIn(...field('merge_group.base_ref')),
  base: idOrNone(...field('merge_group.base_sha')),
});

const push: EventReader = (field) => ({
  event: idOrNone(...field('after')) ? 'push' : 'deletion',
  head: idIn(...field('after')),
  headRef: refIn(...field('ref')),
  ref: refIn(...field('ref')),
  base: idOrNone(...field('before')),
});

const READERS: ReadonlyMap<string, EventReader> = new Map([
  ['pull_request', request],
  ['pull_request_target', request],
  ['merge_group', queue],
  ['push', push],
]);

function readEvent(context: Context): unknown {
  const path = variable(context.env, 'EVENT_PATH');
  if (!path) throw cannotTell('GITHUB_EVENT_PATH is not set');
  const text = decodeText(readFileWithin(resolvePath(context, path), EVENT_LIMIT));
  try {
    return JSON.parse(text);
  } catch {
    throw cannotTell(`${path}, which should have the job's event, is not JSON`);
  }
}

export const actions: CiSystem = {
  name: 'GitHub, Forgejo or Gitea Actions',
  isRunning: (env) => [env.GITHUB_ACTIONS, env.FORGEJO_ACTIONS, env.GITEA_ACTIONS].includes('true'),
  readJob(context) {
    const name = variable(context.env, 'EVENT_NAME') ?? '';
    const read = READERS.get(name);
    if (!read)
      throw cannotTell(
        `the event "${name}" is not about new commits`,
        `run this on ${[...READERS.keys()].join(', ')}; on other events, name a range: keysign check A..B`,
      );
    const event = readEvent(context);
    const field: EventField = (path) => [
      path.split('.').reduce((value, key) => (value as Record<string, unknown> | null | undefined)?.[key], event),
      `the event's ${path}`,
    ];
    const defaultBranch = refIn(...field('repository.default_branch'), 'refs/heads/');
    return { ...read(field), defaultBranch, upstream: 'origin' };
  },
  annotations: workflowCommands,
  summaryFile: (env) => variable(env, 'STEP_SUMMARY') ?? null,
};
