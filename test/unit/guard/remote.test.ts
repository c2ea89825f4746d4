// A remote that fails. pre-push asks it only to spare a refusal, and can do without an answer. A job cannot.
import { describe, expect, test, vi } from 'vitest';
import { KeysignError } from '../../../src/errors.js';
import { listRemoteRefs, overNetwork } from '../../../src/git/remote.js';
import { judgeJob } from '../../../src/guard/gates/ci/check.js';
import { fetchBranches, fetchRef, siteRefs } from '../../../src/guard/gates/ci/fetch.js';
import { askRemote } from '../../../src/guard/gates/pre-push.js';
import { idOf, settingsOf } from '../../support/parts.js';
import { bareContext } from '../../support/property.js';

vi.mock('../../../src/git/remote.js');

test('a remote that does not answer in time has told nothing, and any other failure is an error', async () => {
  const failingWith = (code) => {
    listRemoteRefs.mockRejectedValue(new KeysignError(code, 'no answer'));
    return askRemote(bareContext(), 'origin');
  };
  expect(await failingWith('timeout')).toBeNull();
  await expect(failingWith('io')).rejects.toThrow('no answer');
});

describe("a job's site", () => {
  const MAIN = 'refs/heads/main';
  const JOB = { event: 'request', ref: MAIN, defaultBranch: null, upstream: 'origin' };
  const FAILED = { status: 128, stderr: 'warning: slow\nfatal: no way to https://me:token@site/app\nfatal: hung up\n' };
  const listing = (isWhole, ...refs) => ({
    result: { status: 0, stderr: '' },
    listed: { refs: new Map(refs.map((ref) => [ref, idOf('a')])), aliases: new Map(), isWhole },
  });

  test('is asked once more for a list that may have been cut', async () => {
    const whole = listing(true, 'refs/tags/v1', MAIN);
    listRemoteRefs.mockReset().mockResolvedValue(whole).mockResolvedValueOnce(listing(false, 'refs/tags/v1'));
    expect(await siteRefs(bareContext(), JOB)).toBe(whole.listed);
  });

  test('must have refs, and say which is its default branch', async () => {
    const judge = () => judgeJob({ context: bareContext(), settings: settingsOf([]) }, JOB, {}, {});
    listRemoteRefs.mockReset().mockResolvedValue(listing(false));
    await expect(judge()).rejects.toThrow(`cannot fetch ${MAIN} from origin`);
    listRemoteRefs.mockResolvedValue(listing(false, MAIN));
    await expect(judge()).rejects.toThrow('origin does not say which is its default branch');
  });

  test("fails the job with git's first error, without the token, if a fetch fails", async () => {
    overNetwork.mockResolvedValue(FAILED);
    await expect(fetchRef(bareContext(), 'origin', listing(true, MAIN).listed, MAIN)).rejects.toMatchObject({
      message: `cannot fetch ${MAIN} from origin: no way to https://site/app`,
      hints: [expect.stringContaining('with its credentials')],
    });
    await expect(fetchBranches(bareContext(), 'parent')).rejects.toMatchObject({
      message: expect.stringContaining('cannot fetch the branches from parent'),
      hints: [expect.stringContaining('if that project is private')],
    });
  });
});
