// Plays a team's updates through a CI job and through the server's hook, and compares the two verdicts.
import { expect, test } from 'vitest';
import { Project } from '../../support/history.js';
import { policyProjects } from '../../support/policy.js';
import { SCALED, scenarios } from '../../support/property.js';
import { sharedSandbox } from '../../support/sandbox.js';

const box = sharedSandbox(() => Project.prepare(box));
const { entry } = policyProjects(box);
const ZERO = '0'.repeat(40);
const MAIN = 'refs/heads/main';
const BRANCHES = [MAIN, 'refs/heads/release', 'refs/heads/topic', 'refs/heads/fix'];
const UPDATES = 16;

/** dev is the maintainer. Halfway, pat's key is retired and eve's is revoked. */
class Team {
  refs = new Map();
  /** By id, who has signed each commit that the server has, or was offered. */
  signers = new Map();
  admitted = [];
  hasChanged = false;

  static async create(random) {
    const team = Object.assign(new Team(), { random, p: await Project.create(box, { settings: {} }) });
    const { p } = team;
    const config = `[keysign]\ntrustMerges = ${random.chance(70)}\n[keysign "refs/heads/release"]\nallow = dev@example.com\n[keysign "refs/tags/v*"]\nallow = dev@example.com\n`;
    const files = { ...entry('dev', 'maintainers'), ...entry('pat'), ...entry('eve'), '.keysign/config': config };
    const root = await p.commit({ files, date: team.date });
    team.site = box.path(`${p.server}-site`);
    await box.git('init', '--quiet', '--template=', '--bare', team.site);
    await p.git('remote', 'set-url', 'origin', team.site);
    await p.set({ 'keysign.policyRef': 'main', 'keysign.since': root });
    team.settings = random.chance(50) ? `'keysign.since=${root}'` : '';
    await team.publish(root);
    return team;
  }

  get date() {
    return this.hasChanged ? '2024-03-01T00:00:00Z' : '2024-01-01T00:00:00Z';
  }

  async publish(commit) {
    for (const remote of [this.site, box.path(this.p.server)])
      await this.p.git('push', '-q', remote, `${commit}:${MAIN}`);
    this.refs.set(MAIN, commit);
    this.admitted.push(commit);
  }

  async changeKeys() {
    await this.p.git('checkout', '-q', '--detach', this.refs.get(MAIN));
    this.hasChanged = true;
    const files = {
      '.keysign/signers/pat': `pat@example.com valid-before="20240201Z" ${box.keys.pat.line}\n`,
      '.keysign/revoked/eve': `${box.keys.eve.line}\n`,
    };
    await this.publish(await this.p.commit({ files, date: this.date }));
  }

  /** Only the policy has files, so a merge takes the tree of the side that has its change. */
  async commit(key, ...parents) {
    const hasChange = async (id) => (await this.p.git('ls-tree', id, '.keysign/revoked')) !== '';
    const tree = `${parents[1] && (await hasChange(parents[1])) ? parents[1] : parents[0]}^{tree}`;
    const args = [...(key ? ['-S'] : []), ...parents.flatMap((id) => ['-p', id]), '-m', `${++Project.count}`, tree];
    const { stdout, stderr, status } = await this.p.as({ key, date: this.date }, 'commit-tree', ...args);
    expect(status, stderr).toBe(0);
    this.signers.set(stdout.trim(), key);
    return stdout.trim();
  }

  somebody() {
    return this.random.pick(
      this.hasChanged ? ['dev', 'dev', 'dev', 'dev', 'pat', 'eve'] : ['dev', 'pat', 'pat', 'eve'],
    );
  }

  /** An old commit, a new one, or a merge that brings an old or an unsigned one. */
  async headFrom(start) {
    const { pick, chance } = this.random;
    const old = pick(this.admitted.slice(-6));
    if (chance(30)) return old;
    if (chance(55)) return this.commit(chance(10) ? null : this.somebody(), chance(30) ? old : start);
    return this.commit(this.somebody(), start, old === start || chance(50) ? await this.commit(null, start) : old);
  }

  async has(tip, commit) {
    return (await this.p.as({}, 'merge-base', '--is-ancestor', commit, tip)).status === 0;
  }

  async nextUpdate() {
    const { pick, chance } = this.random;
    if (chance(20)) {
      const [name, head] = [`${pick(['v', 't'])}${++Project.count}`, pick(this.admitted)];
      await this.p.do({ key: this.somebody(), date: this.date }, 'tag', '-m', name, name, head);
      return { ref: `refs/tags/${name}`, head, after: await this.p.git('rev-parse', name) };
    }
    const ref = pick(BRANCHES);
    const before = this.refs.get(ref);
    const head = await this.headFrom(before ?? pick(this.admitted));
    const goesOn = before !== undefined && (await this.has(head, before));
    // A server refuses each forced push to the policy branch, and a job only one that drops a change to the policy.
    if (head === before || (ref === MAIN && !goesOn)) return this.nextUpdate();
    return { ref, before, head, after: head, isRequest: goesOn && chance(50) };
  }

  async job({ ref, before = ZERO, after, isRequest }) {
    await this.p.git('push', '-qf', 'origin', `${after}:${isRequest ? 'refs/pull/1/head' : ref}`);
    const event = isRequest
      ? { pull_request: { number: 1, head: { sha: after }, base: { ref: ref.slice(11), sha: before } } }
      : { ref, before, after };
    const env = {
      GITHUB_ACTIONS: 'true',
      GITHUB_EVENT_NAME: isRequest ? 'pull_request' : 'push',
      GITHUB_EVENT_PATH: box.write('event', JSON.stringify({ ...event, repository: { default_branch: 'main' } })),
      GIT_CONFIG_PARAMETERS: this.settings,
    };
    return box.call(['check', '--ci'], { cwd: this.p.work, env });
  }

  /** Leaves the site as the server is. */
  async hook({ ref, after, head }) {
    const pushed = await this.p.as({}, 'push', '-qf', box.path(this.p.server), `${after}:${ref}`);
    if (pushed.status === 0) {
      this.refs.set(ref, after);
      const [, ...parents] = (await this.p.git('rev-list', '-1', '--parents', head)).split(' ');
      this.admitted.push(...parents.slice(1), head);
    }
    await this.p.as({}, 'push', '-qf', 'origin', `${this.refs.get(ref) ?? ''}:${ref}`);
    return pushed;
  }

  /** The cases of docs/reference/ci.md in which a job refuses what a server admits. */
  async mayBeStricter({ ref, before, head }) {
    const beyondMain = (await this.p.git('rev-list', head, `^${this.refs.get(MAIN)}`)).split('\n');
    const isRetiredHead =
      !ref.startsWith('refs/tags/') && beyondMain.includes(head) && this.signers.get(head) === 'pat';
    const hasRevoked = beyondMain.some((id) => this.signers.get(id) === 'eve');
    return (
      (this.hasChanged && (isRetiredHead || hasRevoked)) || (before !== undefined && (await this.has(before, head)))
    );
  }
}

test('a job refuses what the hook refuses, and admits what it admits', SCALED, async () => {
  const seen = new Set();
  await scenarios(1, async (random) => {
    const team = await Team.create(random);
    for (let count = 0; count < UPDATES; count++) {
      if (count === UPDATES / 2) await team.changeKeys();
      const update = await team.nextUpdate();
      const mayBeStricter = await team.mayBeStricter(update);
      const job = await team.job(update);
      const hook = await team.hook(update);
      const story = `${JSON.stringify(update)}\nthe job: ${job.stderr}\nthe hook: ${hook.stderr}`;
      expect(hook.status === 0 && mayBeStricter ? [0, 1] : [hook.status], story).toContain(job.status);
      seen.add(job.status);
    }
  });
  expect([...seen].sort()).toEqual([0, 1]);
});
