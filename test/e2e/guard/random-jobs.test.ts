// A team and its attackers work on a site that runs `check --ci`, from a seed. A model says which jobs must pass.
import { expect, test } from 'vitest';
import { SCALED, scenarios } from '../../support/property.js';
import { sharedSandbox } from '../../support/sandbox.js';
import { isGuarded, MAIN } from '../../support/team/gate-model.js';
import { play, roundOf } from '../../support/team/moves.js';
import { idOf, prepareRepositories, Team } from '../../support/team/team.js';

const box = sharedSandbox(async () => {
  await prepareRepositories(box, ['site', 'checkout']);
  await box.ok('git', ['remote', 'add', 'origin', box.path('site')], { cwd: 'checkout' });
});

/** A job runs once the site has the push, or the request's own ref. */
function runJob(team, update) {
  const { ref, commit, isRequest } = update;
  const [before, after] = [idOf(team.refs.get(ref)), idOf(update)];
  const refs = new Map([...team.refs, [isRequest ? 'refs/pull/1/head' : ref, update]]);
  if (!commit) refs.delete(ref);
  team.writeRefs('site', refs);
  team.writeRefs('checkout', []);
  const request = { number: 1, head: { sha: after }, base: { ref: ref.slice('refs/heads/'.length), sha: before } };
  const event = isRequest ? { pull_request: request } : { ref, before, after };
  const env = {
    GITHUB_ACTIONS: 'true',
    GITHUB_EVENT_NAME: isRequest ? 'pull_request' : 'push',
    GITHUB_EVENT_PATH: box.write('event', JSON.stringify({ ...event, repository: { default_branch: 'main' } })),
  };
  return box.call(['check', '--ci'], { cwd: 'checkout', env });
}

async function ask(team, proposed) {
  // A site runs no job for any other ref, and has no claim to check.
  if (!isGuarded(proposed.ref) || proposed.claimed) return false;
  const before = team.refs.get(proposed.ref)?.commit;
  const goesOn = before && proposed.commit?.history.has(before);
  const update = { ...proposed, isRequest: proposed.isRequest ?? (goesOn && team.random.chance(40)) };
  const answer = await runJob(team, update);
  const hasLostPolicy = update.ref === MAIN && !goesOn && answer.stderr.includes('the push has dropped a change');
  team.expect(answer.status < 2 || hasLostPolicy, answer.stderr);
  return team.compare('job', update, answer);
}

test('a job does what the model says', SCALED, async () => {
  const counts = { admitted: 0, refused: 0, open: 0 };
  await scenarios(1, async (random, run) => {
    const team = new Team(box, random, { ask, counts, trustMerges: run % 2 === 1, hasRoot: run % 4 >= 2 });
    await team.start();
    await play(team, roundOf(1));
  });
  expect(Math.min(counts.admitted, counts.refused)).toBeGreaterThan(4 * counts.open);
});
