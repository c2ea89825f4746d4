// Puts each of a team's updates to the gates, and holds each answer to the model's.
import { rmSync } from 'node:fs';
import { RELAYED } from '../relay.js';
import { quote } from '../sandbox.js';
import { isRewrite, isTag, landingsOf, MAIN, pushFaults, refusedRefs, requestFaults } from '../sealed-model.js';
import { idOf, prepareRepositories } from '../team/team.js';

const WITHOUT_HOOKS = '--receive-pack=git -c core.hooksPath=/dev/null receive-pack';

/** Where there are two `readings` and they differ, either answer will do. */
function compare(team, gate: string, readings: string[][], { status, stdout, stderr }) {
  const isAnswer = status < 2 && !stderr.includes('keysign: error');
  if (!isAnswer || !readings.some((faults) => (status === 0) === (faults.length === 0)))
    team.expect(false, `${gate} exits with ${status}, and the model finds [${readings[0]}]\n${stdout}${stderr}`);
  const isOpen = new Set(readings.map(({ length }) => length === 0)).size > 1;
  team.count(`${gate} ${isOpen ? 'may choose' : status === 0 ? 'admits' : 'refuses'}`);
}

const withoutSettings = ({ root, refs, now }) => ({ root, refs, now, revoked: new Set() });

/** `check` and a job cannot always tell that another branch had a commit before, and then take it for new. */
function bothReadings(team, judge) {
  const { root, now, revoked } = team;
  return [judge(team), judge({ root, now, revoked, refs: new Map([[MAIN, { commit: team.main }]]) })];
}

const asPush = (team, ref: string, tip) => bothReadings(team, (world) => pushFaults(world, ref, tip));

async function asRequest(team, head) {
  const merged = team.scribe.directoryOf(await team.scribe.merge(team.main, head));
  return bothReadings(team, (world) => requestFaults(world, head, merged));
}

/**
 * The server and the clones that audit it have only the objects that git sends them. The developer's clone, the site and
 * a job's checkout read those of `work`, where the scribe writes.
 */
export class Gates {
  /** What the auditor's clone must remember, by ref. */
  #seen = new Map();
  #turns = new Map();

  /** The server is always asked. Each other gate is asked once in `period` times. */
  constructor(box, period: number) {
    Object.assign(this, { box, period });
  }

  #isDue(gate: string): boolean {
    this.#turns.set(gate, (this.#turns.get(gate) ?? this.#turns.size) + 1);
    return this.#turns.get(gate) % this.period === 0;
  }

  async open(team) {
    const { box } = this;
    await prepareRepositories(box, ['site', 'checkout']);
    await box.git('init', '--quiet', '--template=', '--bare', 'server');
    await box.git('init', '--quiet', '--template=', 'clone');
    box.write('clone/.git/objects/info/alternates', box.path('work/objects'));
    await box.config({ 'keysign.policyRef': 'main', 'keysign.since': team.root.id });
    for (const cwd of ['server', 'clone', 'checkout'])
      await box.config({ 'keysign.revoked': box.path('revoked') }, cwd);
    await box.ok('git', ['remote', 'add', 'origin', box.path('server')], { cwd: 'clone' });
    await box.ok('git', ['remote', 'add', 'origin', box.path('site')], { cwd: 'checkout' });
    box.script('server/hooks/pre-receive', `exec ${quote(RELAYED)} hook pre-receive`);
    team.revokeOnServer([]);
    compare(team, 'pre-receive', [[]], await this.#send(MAIN, { commit: team.root }));
    team.refs.set(MAIN, { commit: team.root });
    await this.#clone('auditor');
  }

  async push(team, ref: string, tip): Promise<boolean> {
    const faults = pushFaults(team, ref, tip);
    team.note(`push ${ref} ${idOf(tip)}: ${faults.join(', ') || 'passes'}`);
    team.fetch();
    if (this.#isDue('pre-push')) compare(team, 'pre-push', [faults], await this.#prePush(team, ref, tip));
    if (tip && this.#isDue('check')) await this.#check(team, ref, tip);
    if (tip && this.#isDue('job')) await this.#job(team, ref, tip);
    compare(team, 'pre-receive', [faults], await this.#send(ref, tip));
    if (faults.length > 0) return false;
    const wasSound = !refusedRefs(withoutSettings(team)).includes(MAIN);
    const refused = await this.#moved(team, ref, tip);
    team.expect(!wasSound || !refused.includes(ref), `the server has admitted ${ref}, and an audit refuses it`);
    return true;
  }

  async bypass(team, ref: string, tip) {
    team.note(`bypass ${ref} ${idOf(tip)}`);
    const { status, stderr } = await this.#send(ref, tip, WITHOUT_HOOKS);
    team.expect(status === 0, stderr);
    await this.#moved(team, ref, tip);
  }

  #send(ref: string, tip, ...options: string[]) {
    const refspec = `${tip ? idOf(tip) : ''}:${ref}`;
    return this.box.runTool('git', ['push', '--quiet', '--force', ...options, '../server', refspec], { cwd: 'work' });
  }

  #prePush(team, ref: string, tip) {
    const input = `${tip ? idOf(tip) : '(delete)'} ${idOf(tip)} ${ref} ${idOf(team.refs.get(ref))}\n`;
    return this.box.call(['hook', 'pre-push', 'origin', this.box.path('server')], { cwd: 'clone', input });
  }

  async #check(team, ref: string, tip) {
    const old = team.refs.get(ref)?.commit;
    const base = old && !isTag(ref) && tip.commit.history.has(old) ? old : team.main;
    const answer = await this.box.call(['check', '--ref', ref, `${base.id}..${idOf(tip)}`], { cwd: 'clone' });
    compare(team, 'check --ref', ref === MAIN ? await asRequest(team, tip.commit) : asPush(team, ref, tip), answer);
  }

  /** It runs once the site has the push, or the request's own ref. Half of what is meant for main comes as a request. */
  async #job(team, ref: string, tip) {
    const { box } = this;
    const [before, after] = [idOf(team.refs.get(ref)), idOf(tip)];
    const isRequest = ref === MAIN && after < '8' && !team.main.history.has(tip.commit);
    const refs = new Map([...team.refs, [isRequest ? 'refs/pull/1/head' : ref, tip]]);
    box.write('site/packed-refs', [...refs].map(([name, one]) => `${idOf(one)} ${name}\n`).join(''));
    rmSync(box.path('checkout/refs'), { recursive: true });
    box.write('checkout/refs/.keep', '');
    const request = { number: 1, head: { sha: after }, base: { ref: 'main', sha: before } };
    const event = isRequest ? { pull_request: request } : { ref, before, after };
    const env = {
      GITHUB_ACTIONS: 'true',
      GITHUB_EVENT_NAME: isRequest ? 'pull_request' : 'push',
      GITHUB_EVENT_PATH: box.write('event', JSON.stringify({ ...event, repository: { default_branch: 'main' } })),
    };
    const answer = await box.call(['check', '--ci'], { cwd: 'checkout', env });
    if (isRequest) compare(team, 'a request job', await asRequest(team, tip.commit), answer);
    else compare(team, 'a push job', asPush(team, ref, tip), answer);
  }

  /** Audits the server's new state, and gives the refs that fail. */
  async #moved(team, ref: string, tip): Promise<string[]> {
    if (tip) team.refs.set(ref, tip);
    else team.refs.delete(ref);
    const refused = refusedRefs(withoutSettings(team));
    if (this.#isDue('auditor')) await this.#auditAgain(team, refused);
    if (this.#isDue('fresh')) await this.#auditAfresh(team, refused);
    return refused;
  }

  #clone(name: string) {
    rmSync(this.box.path(name), { recursive: true, force: true });
    return this.box.git('clone', '--quiet', '--template=', '--no-local', '--no-checkout', 'server', name);
  }

  async #auditAfresh(team, refused: string[]) {
    await this.#clone('fresh');
    await this.#audit(team, 'fresh', refused);
    if (team.revoked.size === 0) return;
    await this.box.config({ 'keysign.revoked': this.box.path('revoked') }, 'fresh');
    await this.#audit(team, 'fresh', refusedRefs(team));
  }

  async #auditAgain(team, refused: string[]) {
    const refspecs = ['+refs/heads/*:refs/remotes/origin/*', '+refs/tags/*:refs/tags/*'];
    await this.box.ok('git', ['fetch', '--quiet', '--prune', 'origin', ...refspecs], { cwd: 'auditor' });
    const hasMoved = ([ref, old]) =>
      ref === MAIN
        ? isRewrite(old.commit, team.main, team.root)
        : team.refs.has(ref) && team.refs.get(ref).tag !== old.tag;
    const rewritten = [...this.#seen].filter(hasMoved).map(([ref]) => ref);
    if (rewritten.length > 0) {
      const { status, stdout } = await this.box.call(['audit', '--json'], { cwd: 'auditor' });
      const isNoticed = status === 1 && rewritten.every((ref) => JSON.parse(stdout).refused.includes(ref));
      team.expect(isNoticed, `the auditor must notice that [${rewritten}] is rewritten\n${stdout}`);
      team.count('rewrites that the auditor notices');
    }
    await this.#audit(
      team,
      'auditor',
      refused,
      rewritten.flatMap((ref) => ['--accept-rewrite', ref]),
    );
    for (const ref of rewritten) this.#seen.delete(ref);
    for (const [ref, tip] of team.refs)
      if ((ref === MAIN || isTag(ref)) && !refused.includes(ref)) this.#seen.set(ref, tip);
    const landing = landingsOf(team.main, team.root).at(-1) ?? team.root;
    if (!this.#seen.get(MAIN)?.commit.history.has(landing)) this.#seen.set(MAIN, { commit: landing });
  }

  async #audit(team, cwd: string, refused: string[], options: string[] = []) {
    const answer = await this.box.call(['audit', '--json', ...options], { cwd });
    compare(team, `the ${cwd} clone`, [refused], answer);
    const found = JSON.parse(answer.stdout).refused;
    const isSame = [...found].sort().join() === [...refused].sort().join();
    team.expect(isSame, `the ${cwd} clone refuses [${found}], and the model [${refused}]\n${answer.stdout}`);
  }
}
