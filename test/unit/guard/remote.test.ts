// pre-push asks the remote for its refs only to spare a refusal, so it can do without an answer.
import { expect, test, vi } from 'vitest';
import { KeysignError } from '../../../src/errors.js';
import { listRemoteRefs } from '../../../src/git/remote.js';
import { askRemote } from '../../../src/guard/gates/pre-push.js';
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
