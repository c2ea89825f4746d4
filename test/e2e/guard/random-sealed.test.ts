// A team with a sealed policy and its attackers work against a guarded server, from a seed. Every gate must agree with a
// model of the five rules, and what the server has admitted must pass an audit in a fresh clone.
import { expect, onTestFinished, test, vi } from 'vitest';
import { SCALED, scenarios } from '../../support/property.js';
import { sandbox } from '../../support/sandbox.js';
import { Gates } from '../../support/sealed-team/gates.js';
import { play } from '../../support/sealed-team/moves.js';
import { SealedTeam } from '../../support/sealed-team/team.js';

const STEPS = Number(process.env.KEYSIGN_TEST_STEPS ?? 30);
const PERIOD = Number(process.env.KEYSIGN_TEST_PERIOD ?? 3);
const TIME = { timeout: SCALED.timeout * Math.ceil(STEPS / 30) };

test('every gate does what the model of the sealed policy says', TIME, async () => {
  onTestFinished(() => vi.useRealTimers());
  const counts = {};
  await scenarios(1, async (random) => {
    const box = sandbox();
    const team = new SealedTeam(box, random, new Gates(box, PERIOD), counts);
    await team.start();
    await play(team, STEPS);
  });
  if (process.env.KEYSIGN_TEST_STEPS) process.stdout.write(`${JSON.stringify(counts)}\n`);
  for (const what of ['pre-receive admits', 'pre-receive refuses', 'seals that keep'])
    expect(counts[what], what).toBeGreaterThan(0);
});
