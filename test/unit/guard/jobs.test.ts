// What a CI job is about, by each system's variables, what it fetches, and how its findings are put to the site.
import { cpSync, mkdtempSync } from 'node:fs';
import { beforeAll, describe, expect, test } from 'vitest';
import { fetchBranches, fetchCommit } from '../../../src/guard/gates/ci/fetch.js';
import { fetchRange } from '../../../src/guard/gates/ci/range.js';
import { remedyFor } from '../../../src/guard/gates/ci/remedy.js';
import { junitReport, markdownSummary } from '../../../src/guard/gates/ci/systems/summary.js';
import { runningSystem } from '../../../src/guard/gates/ci/systems/table.js';
import { idOf } from '../../support/parts.js';
import { bareContext } from '../../support/property.js';
import { sharedSandbox } from '../../support/sandbox.js';

const box = sharedSandbox();
const [A, B, C, ZERO] = [...'abc0'].map(idOf);
const [MAIN, TOPIC] = ['refs/heads/main', 'refs/heads/topic'];
const OWN = { defaultBranch: MAIN, upstream: 'origin' };
const read = (env) => runningSystem(env).readJob({ ...bareContext(), env });

test('one system must be running', () => {
  expect(() => read({ GITLAB_CI: 'false' })).toThrow('this is not a job of GitHub');
  expect(() => read({ GITLAB_CI: 'true', GITEA_ACTIONS: 'true' })).toThrow('the variables are those of both');
});

describe('Actions', () => {
  function job(name, event, prefix = 'GITHUB') {
    const path = box.write('event', JSON.stringify({ ...event, repository: { default_branch: 'main' } }));
    return read({ [`${prefix}_ACTIONS`]: 'true', [`${prefix}_EVENT_NAME`]: name, [`${prefix}_EVENT_PATH`]: path });
  }
  const request = (number) => ({ pull_request: { number, head: { sha: A }, base: { ref: 'main', sha: B } } });
  const queue = { merge_group: { head_sha: A, head_ref: TOPIC, base_ref: MAIN, base_sha: B } };

  test.each([
    ['pull_request', request(7), { event: 'request', head: A, headRef: 'refs/pull/7/head', ref: MAIN, base: B }],
    ['pull_request_target', request('7:x'), { event: 'request', head: A, headRef: null, ref: MAIN, base: B }],
    ['merge_group', queue, { event: 'queue', head: A, headRef: TOPIC, ref: MAIN, base: B }],
    [
      'push',
      { ref: TOPIC, before: ZERO, after: A },
      { event: 'push', head: A, headRef: TOPIC, ref: TOPIC, base: null },
    ],
    [
      'push',
      { ref: TOPIC, before: B, after: ZERO },
      { event: 'deletion', head: ZERO, headRef: TOPIC, ref: TOPIC, base: B },
    ],
  ])('%s', (name, event, expected) => {
    for (const prefix of ['GITHUB', 'FORGEJO']) expect(job(name, event, prefix)).toEqual({ ...expected, ...OWN });
  });

  test.each([
    [{ after: 'main' }, 'after is not the id'],
    [{ after: [A] }, 'after is not the id'],
    ...[[TOPIC], 'refs/pull/1/head', `${TOPIC}:x`].map((ref) => [{ ref }, 'ref is not the name']),
  ])('a push with %j is an error', (fields, message) => {
    expect(() => job('push', { ref: TOPIC, before: B, after: A, ...fields })).toThrow(message);
  });

  test('so is another event, or one that is not there', () => {
    expect(() => job('schedule', {})).toThrow('the event "schedule" is not about new commits');
    const env = { GITHUB_ACTIONS: 'true', GITHUB_EVENT_NAME: 'push' };
    expect(() => read(env)).toThrow('GITHUB_EVENT_PATH is not set');
    expect(runningSystem(env).summaryFile({ FORGEJO_STEP_SUMMARY: '' })).toBeNull();
  });
});

describe('GitLab', () => {
  const COMMON = { GITLAB_CI: 'true', CI_DEFAULT_BRANCH: 'main', CI_COMMIT_SHA: A, CI_PROJECT_ID: '1' };
  function request(fields, source = 'merge_request_event') {
    const all = Object.entries({ PROJECT_ID: '1', IID: '7', TARGET_BRANCH_NAME: 'topic', ...fields });
    const variables = Object.fromEntries(all.map(([name, value]) => [`CI_MERGE_REQUEST_${name}`, value]));
    return read({ ...COMMON, CI_PIPELINE_SOURCE: source, ...variables });
  }
  const URL = 'https://git.example.com/app';

  test.each([
    [{}, {}],
    [{ EVENT_TYPE: 'detached', SOURCE_BRANCH_SHA: '' }, {}],
    [{ SOURCE_BRANCH_SHA: B }, { head: B }],
    [{ DIFF_BASE_SHA: B }, { base: B }],
    [{ DIFF_BASE_SHA: B, TARGET_BRANCH_SHA: C }, { base: C }],
    [{ DIFF_BASE_SHA: B, TARGET_BRANCH_SHA: '' }, { base: B }],
    [{ IID: '' }, { headRef: null }],
    [
      { PROJECT_ID: '2', PROJECT_URL: URL },
      { defaultBranch: null, upstream: `${URL}.git` },
    ],
  ])('a merge request with %j', (fields, expected) => {
    const usual = { event: 'request', head: A, headRef: 'refs/merge-requests/7/head', ref: TOPIC, base: null, ...OWN };
    expect(request(fields)).toEqual({ ...usual, ...expected });
  });

  test('a trial merge is never taken for the head, nor any text for a project', () => {
    expect(() => request({ EVENT_TYPE: 'merged_result' })).toThrow('SOURCE_BRANCH_SHA is not the id');
    expect(() => request({ PROJECT_ID: '2', PROJECT_URL: '../app' })).toThrow('is not its URL');
  });

  test("a request's child pipeline is for the request, and a schedule is for nothing", () => {
    expect(request({}, 'parent_pipeline').event).toBe('request');
    expect(() => request({ IID: '' }, 'schedule')).toThrow('source is "schedule"');
  });

  test.each([
    [{ CI_COMMIT_BRANCH: 'topic', CI_COMMIT_BEFORE_SHA: B }, TOPIC, B],
    [{ CI_COMMIT_TAG: 'v1' }, 'refs/tags/v1', null],
  ])('a push with %j', (variables, ref, base) => {
    const expected = { event: 'push', head: A, headRef: ref, ref, base, ...OWN };
    expect(read({ ...COMMON, CI_PIPELINE_SOURCE: 'push', ...variables })).toEqual(expected);
  });
});

describe("a fork's checkout of depth 1", () => {
  const REQUEST = 'refs/merge-requests/7/head';
  const at = {};
  function checkout() {
    const cwd = mkdtempSync(box.path('job'));
    cpSync(box.path('checkout'), cwd, { recursive: true });
    return bareContext({ env: box.env, cwd });
  }
  const rangeOf = (fields, context = checkout()) => {
    const job = { event: 'request', ref: MAIN, headRef: null, base: null, upstream: box.path('site'), ...fields };
    return fetchRange(context, job, { refs: new Map([[MAIN, at.main]]) }, MAIN);
  };

  beforeAll(async () => {
    await box.git('init', '--quiet', '--bare', 'site');
    const git = (...args) => box.git('-C', 'site', ...args);
    const tree = await git('mktree');
    at.root = await git('commit-tree', '-m', 'root', tree);
    for (const [name, ref] of Object.entries({ main: MAIN, topic: TOPIC, request: REQUEST })) {
      at[name] = await git('commit-tree', '-m', name, '-p', at.root, tree);
      box.write(`site/${ref}`, `${at[name]}\n`);
    }
    await box.git('init', '--quiet', '--bare', 'fork');
    await box.git('clone', '-q', '--template=', '--depth=1', '-b', 'topic', `file://${box.path('site')}`, 'checkout');
    await box.config({ 'remote.origin.url': box.path('fork') }, 'checkout');
  });

  test('gets the history behind a commit that it has', async () => {
    const context = checkout();
    expect(await fetchCommit(context, at.topic, [[box.path('site'), TOPIC]])).toBeNull();
    expect(await box.git('-C', context.cwd, 'rev-parse', `${at.topic}^`)).toBe(at.root);
    expect((await fetchCommit(context, A, [[box.path('site'), TOPIC]])).message).toContain('does not have the whole');
  });

  test("gets a head by the request's ref, where origin does not hand it out", async () => {
    await expect(rangeOf({ head: A })).rejects.toThrow(`cannot fetch ${A} from origin`);
    expect(await rangeOf({ head: at.request, headRef: REQUEST })).toMatchObject({ head: at.request, policy: at.main });
  });

  test('does not judge a merged request by a base that the default branch lacks', async () => {
    await expect(rangeOf({ head: at.main, base: at.topic })).rejects.toThrow('does not tell where it stood');
  });

  test('is left with no ref of what was fetched', async () => {
    const context = checkout();
    await rangeOf({ head: at.topic }, context);
    const branches = await fetchBranches(context, box.path('site'));
    expect(Object.fromEntries(branches)).toEqual({ [MAIN]: at.main, [TOPIC]: at.topic });
    expect(await box.git('-C', context.cwd, 'for-each-ref', 'refs/keysign/')).toBe('');
  });
});

test.each([
  ['ref', { status: 'not-allowed' }, /^if the ref has moved, put it back/],
  ['lightweight tag', { status: 'not-allowed' }, /^push a tag from git tag --sign/],
  ['oversized commit', { status: 'malformed' }, /^the signature cannot be relied on, so sign the commit again$/],
  ['commit', { cause: 'unsealed', isOfPolicy: true }, /^drop the commit with this seal/],
  ['commit', { cause: 'unsealed' }, /have them run keysign policy seal/],
  ['commit', { cause: 'unapproved' }, /run keysign approve/],
  ['commit', { status: 'untrusted', cause: 'identity-not-listed' }, /signers add EMAIL sigstore:/],
  ['commit', { isOfPolicy: true }, /^have a maintainer mend the change/],
  ['commit', { unattested: 'no evidence' }, /keysign attestation make/],
  ['commit', { status: 'unsigned' }, /^set up signing .*, then sign the commit again$/],
  ['tag', { status: 'unsigned' }, /^set up signing .*, then sign a new tag/],
  ['commit', { status: 'not-allowed' }, /ask a maintainer for a keysign.except$/],
  ['tag', { status: 'not-allowed' }, /^have someone who may do so sign a new tag/],
])('the remedy for a %s with %j', (kind, verdict, expected) => {
  const [type, isBodiless] = kind.split(' ').reverse();
  expect(remedyFor({ object: { type, data: isBodiless ? null : Buffer.of() }, verdict })).toMatch(expected);
});

describe('a report', () => {
  const PASSED = { isPassed: true, headline: 'fine', scope: null, offences: [], hints: [] };
  const offences = [{ id: A, subject: 'Work', fault: 'unsigned', remedy: 'sign it' }];
  const FAILED = { isPassed: false, headline: 'refused', scope: 'main', offences, hints: ['try again'] };

  test('in Markdown has a table only for offences', () => {
    expect(markdownSummary(PASSED)).toBe('### keysign\n\n<code>fine</code>\n');
    expect(markdownSummary(FAILED).split('\n\n').slice(2)).toEqual([
      '<code>main</code>',
      expect.stringMatching(/^\| Object .*\n.*\n\| <code>a{12}<\/code> .* \| sign it \|$/),
      '- <code>try again</code>\n',
    ]);
  });

  test('for JUnit has failures only if the job has failed', () => {
    expect(junitReport(PASSED)).toContain(
      'tests="1" failures="0">\n  <testcase classname="keysign" name="signatures"></',
    );
    expect(junitReport(FAILED)).toMatch(
      /tests="2" failures="2".*<failure message="refused">refused\nmain\ntry again</s,
    );
    expect(junitReport({ ...FAILED, scope: null })).toContain('>refused\ntry again<');
  });

  test('has annotations only if the job has failed', () => {
    const { annotations } = runningSystem({ GITHUB_ACTIONS: 'true' });
    expect([annotations(PASSED), annotations(FAILED).match(/^::error /gm).length]).toEqual(['', 2]);
  });
});
