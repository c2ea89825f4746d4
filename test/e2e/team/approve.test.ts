// `keysign approve`: what it shows, what it asks, and what it says of the approval's worth.
import { describe, expect, test } from 'vitest';
import { useAskpass } from '../../support/agent.js';
import { clones } from '../../support/clones.js';
import { policyProjects } from '../../support/policy.js';
import { KEYSIGN, quote, sharedSandbox } from '../../support/sandbox.js';
import { sealedProjects } from '../../support/sealed.js';
import { SSH_TYPES, sshKey } from '../../support/ssh.js';

const box = sharedSandbox(async () => {
  await prepare('ops', 'shared', 'site');
  box.keys.locked = await sshKey(box, 'locked', SSH_TYPES.ed25519, 'secret');
});
const { prepare, entry, projectWith, land, sealByHand } = sealedProjects(box);
const { ok, fails, become, trustingClone } = clones(box);

const RULES = `[keysign]\nsealed = true
[keysign "refs/heads/main"]\napprovals = 1
[keysign "refs/heads/release/*"]\napprovals = 1\napprover = ops@example.com
[keysign "refs/tags/v*"]\napprovals = 1
[keysign "path:crypto"]\napprovals = 2\n`;
const APPROVE = ['approve', '--yes'];
const NUMBERS = '1\n2\n3\n4\n5\n6\n7\n8\n9\n';

/** pat, who also goes by the address alias, has the branch topic checked out. It has one commit by dev. */
async function reviewing() {
  const p = await projectWith('with approvals', async (made) => {
    const line = (address, name) => `${address} ${box.keys[name].line}\n`;
    const more = [
      line('alias@example.com', 'pat'),
      line('pat@example.com', 'locked'),
      line('*@example.org', 'shared'),
      line('noreply@github.com', 'site'),
    ].join('');
    const files = { '.keysign/config': RULES, '.keysign/signers/more': more, ...entry('ops') };
    await made.commit({ files: { numbers: NUMBERS } });
    await made.admits();
    made.base = await land(made, files);
    await made.git('switch', '-qc', 'topic');
    made.tip = await made.commit({ files: { work: 'new\n' }, message: 'Add work' });
  });
  return become(p, 'pat');
}

const head = (p) => p.git('rev-parse', 'HEAD');
const short = (id) => id.slice(0, 7);

/** All that it prints before it would ask. With no terminal it then stops. */
async function beforeQuestion(p, args = [], options = {}) {
  const tip = await head(p);
  const text = await fails(p, ['approve', ...args], 2, options);
  const [shown, rest] = text.split('keysign: error: ');
  expect([rest, await head(p)]).toEqual([expect.stringMatching(/^there is no terminal.*add --yes/s), tip]);
  return shown;
}

describe('what it shows', () => {
  test('a change and its revert', async () => {
    const p = await reviewing();
    await p.commit({ files: { work: 'backdoor\n' } });
    await p.commit({ files: { work: 'new\n' } });
    expect((await beforeQuestion(p)).match(/^[-+]\w.*/gm).join(' ')).toBe('+new -new +backdoor -backdoor +new');
  });

  test('of a merge, only what it has changed itself', async () => {
    const p = await reviewing();
    await p.git('switch', '-qc', 'side', p.base);
    const side = await p.commit({ files: { numbers: NUMBERS.replace('1', 'one') } });
    await p.git('switch', '-q', 'topic');
    const own = await p.commit({ files: { numbers: NUMBERS.replace('9', 'nine') } });
    await p.do({}, 'merge', '-m', 'Clean', 'side');
    expect(await beforeQuestion(p)).toMatch(/\nmerge \w{7} Clean\nby .*\n\(it changes no file itself\)\n\n$/);

    box.write(`${p.work}/work`, 'slipped in\n');
    await p.do({}, 'commit', '-qa', '--amend', '-m', 'Evil');
    const [, merge] = (await beforeQuestion(p)).split(/^merge \w{7} Evil$/m);
    expect(merge.match(/^(against.*|[-+]\w.*)/gm)).toEqual([
      `against its parent ${short(own)}:`,
      '-new',
      '+slipped in',
      `against its parent ${short(side)}:`,
      '+slipped in',
    ]);
  });

  test('what attributes, settings and the current directory would hide', async () => {
    const p = await reviewing();
    const attributes = 'hidden -diff\nconverted diff=blank\n';
    const files = { hidden: 'one\n', converted: 'two\n', binary: '\0three\n', 'below/file': 'four\n' };
    await p.commit({ files: { '.gitattributes': attributes, ...files } });
    const program = box.script('blank', 'touch "$HOME/has-run"');
    await box.config({ 'diff.blank.textconv': program, 'diff.external': program, 'diff.relative': 'true' }, p.work);
    const shown = await beforeQuestion(p, [], { cwd: `${p.work}/below` });
    for (const line of ['+one', '+two', '+\\x00three', '+four']) expect(shown).toContain(`\n${line}\n`);
    expect(box.has('has-run')).toBe(false);
  });

  test('escapes as text, and changes that have no ink', async () => {
    const p = await reviewing();
    await p.commit({ files: { work: 'new\r\n\ufeffmark\n\ta\x1b[2K\rb\u202e\n' }, message: 'Fix\x1b[1A\x9b' });
    const shown = await beforeQuestion(p);
    expect(shown).toContain('\n-new\n+new\\x0d\n+\\ufeffmark\n+\ta\\x1b[2K\\x0db\\u202e\n');
    expect(shown).toContain(' Fix\\x1b[1A\\x9b\n');
  });

  test('a file that a partial clone has yet to fetch', async () => {
    const p = await reviewing();
    await p.commit({ files: { work: null } });
    await p.set({ 'uploadpack.allowFilter': 'true' });
    await p.admits('topic');
    const clone = become(await trustingClone(p, '--filter=blob:none', '--branch=topic'), 'pat');
    expect(await beforeQuestion(clone)).toContain('\n+new\n');
  });
});

describe('the approval', () => {
  test('is signed only after a yes on a terminal', async () => {
    const p = await reviewing();
    async function answer(keys) {
      const terminal = box.terminal(`${quote(KEYSIGN)} approve`, { cwd: p.work });
      await terminal.waitFor('+new');
      await terminal.answer('Approve this commit for refs/heads/main? [y/N]', keys);
      return [(await terminal.done).status, await p.git('rev-list', '--count', `${p.tip}..`)];
    }
    expect(await answer('no\r')).toEqual([2, '0']);
    expect(await answer('y\r')).toEqual([0, '1']);
  });

  test('is an empty commit that ssh-keygen and the server accept, whatever is staged', async () => {
    const p = await reviewing();
    box.write(`${p.work}/work`, 'staged\n');
    await p.git('add', 'work');
    box.write(`${p.work}/work`, 'not staged\n');
    const state = () => [box.bytes(`${p.work}/.git/index`), box.read(`${p.work}/work`)];
    const [before, asked, key] = [state(), useAskpass(box, 'secret'), ['--key', box.path('locked')]];
    expect([await beforeQuestion(p, key), asked()]).toEqual([expect.not.stringContaining('warning'), 0]);

    const { stderr } = await ok(p, [...APPROVE, ...key]);
    expect(stderr).toBe(
      `keysign: the approval is ${short(await head(p))}: push it to the branch that you have reviewed\n` +
        'keysign: the branch has all the approvals that main needs\n',
    );
    expect([state(), asked(), await p.git('diff', p.tip, 'topic')]).toEqual([before, 1, '']);
    const trust = `gpg.ssh.allowedSignersFile=${box.path(`${p.work}/.keysign/signers/more`)}`;
    expect(await p.git('-c', trust, 'log', '-1', '--format=%G? %GS %P%n%b')).toBe(
      `G pat@example.com ${p.tip}\nKeysign-Approves: ${p.base}..${p.tip} for refs/heads/main`,
    );
    await p.admits('topic:main');
  });

  test('says what the branch still lacks', async () => {
    const p = await reviewing();
    const tip = await p.commit({ files: { 'crypto/key': '' } });
    expect((await ok(p, APPROVE)).stderr).toMatch(
      new RegExp(`\nkeysign: ${short(tip)} is still refused: it lacks 1 more of 2 approvals for crypto/key, from ops`),
    );
    expect(await beforeQuestion(p)).toContain('will not count: you have already approved each commit');
    expect((await ok(become(p, 'ops'), APPROVE)).stderr).toContain('has all the approvals');
  });

  test('with --for holds for that ref alone, from where it stands', async () => {
    const p = become(await reviewing(), 'ops');
    await ok(p, [...APPROVE, '--for', 'release/1']);
    await p.refuses(/lacks 1 approval/, 'topic:main');
    await p.admits('topic:release/1');
    await p.commit({ files: { fix: 'mended\n' } });
    const { text } = await ok(p, [...APPROVE, '--for', 'refs/heads/release/1']);
    expect([text.match(/^\+\w+/gm), text]).toEqual([['+mended'], expect.stringContaining('that release/1 needs')]);

    expect((await ok(p, [...APPROVE, '--for', 'refs/tags/v1'])).stderr).toContain('that refs/tags/v1 needs');
    await p.do({}, 'tag', '-m', 'Release', 'v1');
    await p.admits('v1');
  });

  test("admits an outsider's commit from a fork's main, once somebody else has signed it again", async () => {
    const p = await reviewing();
    await p.commit({ key: 'eve', files: { patch: '' } });
    await p.git('remote', 'add', 'fork', box.path('fork'));
    await p.git('update-ref', 'refs/remotes/fork/main', 'HEAD');
    expect(await fails(p, ['resign', 'origin/main'], 2)).toContain('fork/main has');
    await p.git('branch', '--delete', '--remotes', 'fork/main');
    await ok(p, ['resign', 'origin/main']);
    await ok(become(p, 'ops'), APPROVE);
    await p.admits('topic:main');
  });

  test('is not made where there is nothing to approve', async () => {
    const p = await reviewing();
    expect(await fails(p, [...APPROVE, '--for', 'a b'], 2)).toContain('does not name a ref');
    await p.git('switch', '-q', 'main');
    expect(await fails(p, APPROVE, 2)).toContain('HEAD has no change that main lacks');
    await p.git('switch', '-q', '--orphan', 'apart');
    await p.commit({ files: { other: '' } });
    expect(await fails(p, APPROVE, 2)).toContain('HEAD has no history in common with main');
    expect(await fails(await policyProjects(box).project(), APPROVE, 2)).toContain('approvals need a sealed policy');
  });
});

describe('an approval that will not count', () => {
  const as = (key, email = `${key}@example.com`) => ({
    env: { GIT_CONFIG_PARAMETERS: `'user.signingKey=${box.path(key)}' 'user.email=${email}'` },
  });

  test.each([
    ['your key is not among the valid keys of the policy', ['eve']],
    ['your key is not trusted for ops@example.com', ['pat', 'ops@example.com']],
    ['your key is trusted for the pattern *@example.org', ['shared', 'pat@example.org']],
    ['you have signed or written each commit', ['dev']],
    ['you are not among the approvers of each commit', ['site', 'noreply@github.com']],
    ['you are not among the approvers of each commit', ['pat'], 'release/1'],
  ])('is told before it is signed, and the gate agrees: %s', async (reason, who, ref = 'main') => {
    const { stderr } = await ok(await reviewing(), [...APPROVE, '--for', ref], as(...who));
    expect(stderr.trimEnd().split('\n')).toEqual([
      expect.stringContaining(`warning: the approval will not count: ${reason}`),
      expect.stringContaining('the approval is'),
      expect.stringContaining('is still refused: it lacks 1 approval'),
    ]);
  });

  test('because the policy asks for none', async () => {
    const shown = await beforeQuestion(await reviewing(), ['--for', 'origin/main']);
    expect(shown).toContain('the policy asks for no approval of these commits for refs/heads/origin/main');
  });

  test('by the author under another address, unless no person has signed the commit', async () => {
    const p = await reviewing();
    const amend = (who) => p.do(who, 'commit', '-q', '--amend', '--no-edit', '--author=Pat <alias@example.com>');
    await amend({});
    expect(await beforeQuestion(p)).toContain('will not count: you have signed or written');
    await amend({ key: 'site', email: 'noreply@github.com' });
    expect((await ok(p, APPROVE)).stderr).toMatch(/^keysign: the approval is.*\n.*lacks 1 more of 2 approvals/);
  });

  test('for a reason that only the gate sees is told afterwards', async () => {
    const p = await reviewing();
    await p.do({}, 'commit', '-q', '--amend', '--no-edit', '--author=Pat <alias@example.com>');
    const key = ['--key', box.path('locked')];
    const { stderr } = await ok(p, [...APPROVE, ...key], { env: { KEYSIGN_PASSPHRASE: 'secret' } });
    expect(stderr).toMatch(/the approval is.*\n.*will not count: the policy does not take you for another person/);
  });

  test('once a commit below it is signed again, or after a fast-forward across a seal', async () => {
    const p = await reviewing();
    const unsigned = await p.commit({ key: null });
    expect(await beforeQuestion(p)).toContain(
      `${short(unsigned)} is refused as unsigned, and signing it again will drop the`,
    );
    await p.git('reset', '-q', p.tip);
    await sealByHand(p, entry('eve'));
    await p.commit();
    expect(await beforeQuestion(p)).toContain(
      'warning: the branch changes the policy, so merge it with a merge commit',
    );
    expect((await ok(p, APPROVE)).stderr).toContain('has all the approvals');
    await p.refuses(/lacks 1 approval/, 'topic:main');
    await p.git('switch', '-q', 'main');
    await p.do({}, 'merge', '--no-ff', '--no-edit', 'topic');
    await p.admits();
  });
});
