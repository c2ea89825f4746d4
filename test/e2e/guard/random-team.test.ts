// A team and its attackers work against a guarded server, from a seed. A model says what must pass and what must not.
// What the server holds must pass an audit, and a push to a new server.
import { rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { SCALED, scenarios } from '../../support/property.js';
import { RELAYED } from '../../support/relay.js';
import { quote, sharedSandbox } from '../../support/sandbox.js';
import { isGuarded, lineOf, MAIN } from '../../support/team/gate-model.js';
import { play, roundOf } from '../../support/team/moves.js';
import { idOf, NONE, prepareRepositories, Team } from '../../support/team/team.js';

const STEPS_BETWEEN_AUDITS = 12;

const box = sharedSandbox(async () => {
  await prepareRepositories(box, ['server', 'clone', 'mirror']);
  installHook('server');
});

function installHook(repository) {
  box.script(`${repository}/hooks/pre-receive`, `exec ${quote(RELAYED)} hook pre-receive`);
}

function expectAnswer(team, { status, stderr }) {
  team.expect(status < 2 && !stderr.includes('keysign: error'), stderr);
}

/** Some pushes are git's own. git has reasons of its own against a deletion, or a ref outside of the usual places. */
function push(team, update) {
  const { ref, commit, claimed } = update;
  team.writeRefs('server');
  if (commit && !claimed && isGuarded(ref) && team.random.chance(10))
    return box.runTool('git', ['push', '--quiet', '--force', '../server', `${idOf(update)}:${ref}`], { cwd: 'work' });
  const input = `${claimed?.id ?? idOf(team.refs.get(ref))} ${idOf(update)} ${ref}\n`;
  return box.call(['hook', 'pre-receive'], { cwd: 'server', input });
}

/** Whoever could not push to main serves that history themselves, and a clone audits a commit of it. */
async function auditForgery(team, { commit, suspect = commit }) {
  const refs = new Map([[MAIN, { commit }]]);
  team.writeRefs('clone', refs);
  const answer = await box.call(['check', '--history', suspect.id], { cwd: 'clone' });
  expectAnswer(team, answer);
  team.compare('audit', suspect, answer, refs);
}

async function ask(team, update) {
  if (update.isRequest) return false;
  const answer = await push(team, update);
  expectAnswer(team, answer);
  if (team.compare('server', update, answer)) return true;
  if (update.suspect || (update.ref === MAIN && update.commit && team.random.chance(40)))
    await auditForgery(team, update);
  return false;
}

/** Main, and the refs that do not rest on what a site has brought in past the hook. */
function judgedRefs(team) {
  const restsOn = (tip, commit) =>
    team.main.history.has(commit) ? lineOf(tip).includes(commit) : tip.history.has(commit);
  const isJudged = (tip) => ![...team.unjudged].some((commit) => restsOn(tip, commit));
  return new Map([...team.refs].filter(([ref, { commit }]) => ref === MAIN || isJudged(commit)));
}

async function expectSoundHistory(team) {
  const refs = judgedRefs(team);
  team.writeRefs('clone', refs);
  const audit = await box.call(['check', '--history', '--all'], { cwd: 'clone' });
  team.expect(audit.status === 0, `the audit: ${audit.stderr}`);
  const input = [...refs].map(([ref, tip]) => `${NONE} ${idOf(tip)} ${ref}\n`).join('');
  const mirror = await box.call(['hook', 'pre-receive'], { cwd: 'mirror', input });
  team.expect(mirror.status === 0, `the mirror: ${mirror.stderr}`);
}

/** The same with git's own clone and push, which bring only the objects that the refs reach. */
async function expectSoundCopies(team) {
  team.writeRefs('server', judgedRefs(team));
  for (const name of ['fresh', 'new']) rmSync(box.path(name), { recursive: true, force: true });
  await box.git('clone', '--quiet', '--template=', '--no-local', '--branch', 'main', 'server', 'fresh');
  const audit = await box.call(['check', '--history', '--all'], { cwd: 'fresh' });
  team.expect(audit.status === 0, `the audit: ${audit.stderr}`);
  await box.git('init', '--quiet', '--bare', '--template=', 'new');
  installHook('new');
  const mirror = await box.runTool('git', ['push', '--quiet', '--mirror', '../new'], { cwd: 'server' });
  team.expect(mirror.status === 0, `the mirror: ${mirror.stderr}`);
}

test('a server does what the model says, and what it admits passes an audit', SCALED, async () => {
  const counts = { admitted: 0, refused: 0, open: 0 };
  await scenarios(1, async (random, run) => {
    const team = new Team(box, random, { ask, counts, trustMerges: run % 2 === 0, denyDeletes: run % 4 < 2 });
    await team.start();
    await play(team, roundOf(3), (step) => (step + 1) % STEPS_BETWEEN_AUDITS === 0 && expectSoundHistory(team));
    await expectSoundCopies(team);
  });
  expect(Math.min(counts.admitted, counts.refused)).toBeGreaterThan(4 * counts.open);
});
