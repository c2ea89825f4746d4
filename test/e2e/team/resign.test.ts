// `keysign resign`. git judges the copies, with the stock tools.
import { describe, expect, test } from 'vitest';
import { useAskpass } from '../../support/agent.js';
import { clones } from '../../support/clones.js';
import { gpgKey } from '../../support/gpg.js';
import { Project } from '../../support/history.js';
import { EMAIL, quote, sharedSandbox } from '../../support/sandbox.js';
import { sealedProjects } from '../../support/sealed.js';
import { SSH_TYPES, sshKey } from '../../support/ssh.js';
import { gpgsmAuthority, issue, RSA } from '../../support/x509.js';

const box = sharedSandbox(async () => {
  await prepare('second');
  const { line } = await sshKey(box, 'locked', SSH_TYPES.ed25519, 'secret');
  box.write('allowed', `${box.read('team')}${EMAIL} ${line}\n${EMAIL} ${box.keys.second.line}\n`);
  await box.config({
    'gpg.format': 'ssh',
    'user.signingKey': box.path('dev'),
    'gpg.ssh.allowedSignersFile': box.path('allowed'),
  });
});
const { prepare, entry, project, projectWith, land } = sealedProjects(box);
const { ok, fails, cloneOf, follow } = clones(box);
const [UNSIGNED, PAT] = [{ key: null }, { key: 'pat' }];

/** On the branch topic, above one signed commit that main has on the server. There is no policy. */
const onTopic = (init = []) =>
  Project.copyOf(box, `on topic ${init}`, async () => {
    const p = await Project.create(box, { init });
    p.base = await p.commit({ files: { file: 'base\n' } });
    await p.admits('--set-upstream', 'main');
    await p.git('switch', '-qc', 'topic');
    return p;
  });

const head = (p) => p.git('rev-parse', 'HEAD');
const log = async (p, format, range = 'HEAD') => (await p.git('log', `--format=${format}`, range)).split('\n');
const marks = async (p, range = 'origin/main..') => (await log(p, '%G?', range)).join('');
const short = (id) => id.slice(0, 7);

/** A commit's bytes without its signature and committer, and with the same in place of each parent's id. */
async function essence(p, commit, floor) {
  if (commit === floor) return commit;
  const text = (await box.runTool('git', ['cat-file', 'commit', commit], { cwd: p.work })).bytes.toString('latin1');
  const [, headers, message] = /^(.*?\n)\n(.*)$/s.exec(text);
  const parents = [];
  for (const [, id] of headers.matchAll(/^parent (\w+)$/gm)) parents.push(await essence(p, id, floor));
  return { headers: headers.replace(/^(parent|committer|gpgsig\S*) .*\n( .*\n)*/gm, ''), message, parents };
}

async function expectCopied(p, args = [], floor = p.base) {
  const before = await head(p);
  const { text } = await ok(p, ['resign', ...args]);
  expect(await head(p)).not.toBe(before);
  expect(await essence(p, 'HEAD', floor)).toEqual(await essence(p, before, floor));
  expect(await marks(p, floor ? `${floor}..` : 'HEAD')).toMatch(/^G+$/);
  return text;
}

describe('the copies', () => {
  test.each(['sha1', 'sha256'])('keep a conflict as it was resolved, and an octopus, with %s', async (hash) => {
    const p = await onTopic(hash === 'sha1' ? [] : ['--object-format=sha256']);
    const script = `for name in one two three; do git switch -qc $name main; echo $name > $name; git add .; git commit -qm $name; done
      git switch -q one; echo theirs > file; git commit -qam Theirs
      git switch -q topic; echo ours > file; git commit -qam Ours
      ! git merge -q one; echo by hand > file; git commit -qam Resolved; git merge -q -m Octopus two three`;
    await box.ok('sh', ['-ec', script], { cwd: p.work });
    expect((await log(p, '%P'))[0].split(' ')).toHaveLength(3);
    expect(await expectCopied(p, [short(p.base)])).toContain('7 commits signed again');
    await p.admits('topic');
  });

  test('keep other headers, and odd messages and names', async () => {
    const p = await onTopic();
    await p.do({}, 'tag', '-m', 'Release', 'v1', p.base);
    const mergetag = (await p.git('cat-file', 'tag', 'v1')).replaceAll('\n', '\n ');
    const tree = await p.git('rev-parse', 'HEAD^{tree}');
    let tip = p.base;
    for (const [author, rest] of [
      ['J\xfcrgen <j@example.com> 1 -1130', 'encoding ISO-8859-1\n\nGr\xfc\xdfe\n'],
      [' <> 1700000000 +0000', `mergetag ${mergetag}\nchange-id abc\n\n\n\n# No comment  \r\n\n\ngpgsig x\nno end`],
      ['"A, B." <A@Example.com> 1700000000 +0545', 'gpgsig damaged\n more\ngpgsig-sha256 too\nlast header\n\n'],
      ['A <a@example.com> 1700000000 +0000', '\n\x1b[2J\x9b\n\nKeysign-Approve: nothing\n'],
    ]) {
      const text = `tree ${tree}\nparent ${tip}\nauthor ${author}\ncommitter O <\x1b[2J@example.com> 1 +0000\n${rest}`;
      const options = { cwd: p.work, input: Buffer.from(text, 'latin1') };
      tip = await box.ok('git', ['hash-object', '-t', 'commit', '-w', '--stdin'], options);
    }
    await p.git('reset', '-q', tip);
    expect((await expectCopied(p)).replaceAll('\n', '')).not.toMatch(/\p{Cc}/u);
    await p.admits('topic');
  });

  test('are good to gpg and to gpgsm', async () => {
    const p = await onTopic();
    const certificate = await issue(box, 'leaf', { by: await gpgsmAuthority(box), type: RSA });
    const x509 = box.write('leaf.pem', box.read('leaf.key') + box.read(certificate));
    box.write('.gnupg/gpgsm.conf', 'disable-crl-checks\n');
    await p.commit(UNSIGNED);
    await p.commit(UNSIGNED);
    for (const [key, label] of [
      [await gpgKey(box), 'PGP SIGNATURE'],
      [x509, 'SIGNED MESSAGE'],
    ]) {
      await expectCopied(p, ['--force', '--key', key]);
      expect(await p.git('cat-file', 'commit', 'HEAD')).toContain(`gpgsig -----BEGIN ${label}`);
    }
  });

  test('take in a root commit, with no policy and no signers', async () => {
    const p = await Project.create(box);
    await p.commit({ ...UNSIGNED, files: { file: '' } });
    await p.commit(UNSIGNED);
    const env = { GIT_CONFIG_GLOBAL: box.write('plain', `[user]\nname = Dev\nemail = ${EMAIL}\n`) };
    const before = await essence(p, 'HEAD');
    await ok(p, ['resign', '--key', box.path('dev')], { env });
    expect([await essence(p, 'HEAD'), await marks(p, 'HEAD')]).toEqual([before, 'GG']);
    await p.admits();
  });
});

describe('the branch', () => {
  test('moves once, after one passphrase, above the good commits and under a dirty work tree', async () => {
    const p = await onTopic();
    const good = await p.commit(PAT);
    const theirs = await p.commit({ ...UNSIGNED, email: 'eve@example.com', message: 'Theirs' });
    const mine = await p.commit({ message: 'Mine', files: { file: 'committed\n' } });
    box.write(`${p.work}/file`, 'staged\n');
    await p.git('add', 'file');
    box.write(`${p.work}/file`, 'not staged\n');
    const state = () => [box.bytes(`${p.work}/.git/index`), box.read(`${p.work}/file`)];
    const [before, reflog] = [state(), await p.git('reflog', '--format=%gs', 'topic')];
    const asked = useAskpass(box, 'secret');
    const plan = `sign ${short(theirs)} Theirs  (you take it over from its committer eve@example.com)\nsign ${short(mine)} Mine\n`;

    const args = ['--key', box.path('locked')];
    expect((await ok(p, ['resign', '--dry-run', ...args])).text).toBe(
      `${plan}keysign: 2 commits would be signed again\n`,
    );
    expect([await head(p), asked()]).toEqual([mine, 0]);
    expect(await expectCopied(p, args, good)).toBe(
      `${plan}keysign: 2 commits signed again: HEAD was ${short(mine)}, and is now ${short(await head(p))}\n`,
    );
    expect([state(), asked()]).toEqual([before, 1]);
    expect(await log(p, '%ae %ce', `${good}..`)).toEqual([`${EMAIL} ${EMAIL}`, `eve@example.com ${EMAIL}`]);
    expect(await p.git('reflog', '--format=%gs', 'topic')).toBe(`keysign resign\n${reflog}`);
    expect((await ok(p, ['resign'])).text).toMatch(/nothing to sign again: 3 commits checked, all good\n.*--force/);
  });

  test('stays if it has moved meanwhile, or the passphrase is wrong', async () => {
    const p = await onTopic();
    const tip = await p.commit(UNSIGNED);
    const attempt = (body) => {
      const env = { SSH_ASKPASS: box.script(`${p.work}-askpass`, body), SSH_ASKPASS_REQUIRE: 'force' };
      return fails(p, ['resign', '--key', box.path('locked')], 2, { env });
    };
    expect(await attempt('echo wrong')).toContain('passphrase');
    expect(await head(p)).toBe(tip);
    const text = await attempt(`git -C ${quote(box.path(p.work))} commit -q --allow-empty -m Later; echo secret`);
    expect(text).toContain('error: HEAD has moved meanwhile');
    expect((await log(p, '%s %P'))[0]).toBe(`Later ${tip}`);
  });

  test('may be a detached HEAD, or be in a bare repository', async () => {
    const p = await onTopic();
    const tip = await p.commit(UNSIGNED);
    const bare = Object.assign(Object.create(p), { work: `${p.work}.git` });
    await box.git('clone', '-q', '--bare', p.work, bare.work);
    await expectCopied(bare);
    expect(await bare.git('reflog', '--format=%gs', 'topic')).toBe('keysign resign');
    await bare.git('branch', '-qD', 'main');
    expect(await fails(bare, ['resign', '--force', p.base], 2)).toMatch(/^keysign: error: topic has [^\n]*\n$/);

    await p.git('switch', '-q', '--detach');
    await expectCopied(p);
    expect(await p.git('rev-parse', 'topic')).toBe(tip);
  });

  test('that is pushed already is told the base to name, and then how to push', async () => {
    const p = await onTopic();
    await p.set({ 'keysign.enforce': 'false' });
    await p.commit(UNSIGNED);
    await p.admits('--set-upstream', 'topic');
    await p.set({ 'keysign.enforce': 'true' });
    expect((await ok(p, ['resign'])).text).toMatch(/nothing to sign again.*run: keysign resign origin\/main\n/s);
    await follow(p, await expectCopied(p, ['origin/main']));
    expect(await marks(p, 'origin/main..origin/topic')).toBe('G');
    expect(await fails(p, ['resign', 'nowhere'], 2)).toContain('nowhere does not name a commit');
  });

  test('in a shallow clone never loses the history that is cut off', async () => {
    const p = await onTopic();
    await p.set({ 'keysign.enforce': 'false' });
    await p.commit(UNSIGNED);
    await p.admits('topic');
    const clone = await cloneOf(p, '--depth=1', '--no-single-branch', '--branch=topic');
    await clone.commit(UNSIGNED);
    await expectCopied(clone, [], await head(p));
    await follow(clone, await fails(clone, ['resign', 'origin/main'], 2));
    await expectCopied(clone, ['origin/main']);
  });
});

describe('what the main branch has', () => {
  /** main has an unsigned commit, and topic one more. */
  async function aboveUnsigned() {
    const p = await onTopic();
    await p.set({ 'keysign.enforce': 'false' });
    p.published = await p.commit(UNSIGNED);
    await p.admits('topic:main');
    await p.commit(UNSIGNED);
    return p;
  }

  test('is refused, even by force, and the hint signs the rest', async () => {
    const p = await aboveUnsigned();
    const tip = await head(p);
    const text = await fails(p, ['resign', '--force', p.base], 2);
    expect([text, await head(p)]).toEqual([expect.stringContaining(`origin/main has ${short(p.published)}`), tip]);
    await follow(p, text);
    expect(await marks(p, 'HEAD')).toBe('GNG');
    await p.git('switch', '-qC', 'main', 'origin/main');
    expect(await fails(p, ['resign', p.base], 2)).not.toContain('hint');
  });

  test('stays where a fork lags behind it', async () => {
    const p = await aboveUnsigned();
    await p.git('remote', 'rename', 'origin', 'upstream');
    await p.git('remote', 'add', 'origin', box.path('fork'));
    await p.git('update-ref', 'refs/remotes/origin/main', p.base);
    await expectCopied(p, [], p.published);
  });

  test('stays where its name is not known', async () => {
    const p = await aboveUnsigned();
    await p.git('update-ref', 'refs/remotes/origin/trunk', p.published);
    await p.git('update-ref', '-d', 'refs/remotes/origin/main');
    await expectCopied(p, [], p.published);
  });

  test('is signed by the hint, where there is no remote', async () => {
    const p = await onTopic();
    await p.git('remote', 'remove', 'origin');
    await p.git('switch', '-q', 'main');
    await p.commit(UNSIGNED);
    expect(await fails(p, ['resign'], 2)).toContain('error: main has');
    await follow(p, await fails(p, ['resign', 'main~1'], 2));
    expect([await marks(p, 'main'), await p.git('branch', '--show-current')]).toEqual(['GG', 'main']);
  });
});

describe('an approval', () => {
  const trailer = (p, tip) => `Approve\n\nKeysign-Approves: ${p.base}..${tip} for refs/heads/main`;

  test('stays at the bottom if it is good, and is dropped wherever it would be copied', async () => {
    const p = await onTopic();
    const kept = await p.commit({ ...PAT, message: trailer(p, await p.commit({ files: { one: '' } })) });
    const work = await p.commit({ ...UNSIGNED, files: { two: '' }, message: 'Two' });
    const dropped = await p.commit({ ...PAT, message: trailer(p, work) });
    // It changes a file, so it approves nothing.
    await p.commit({ files: { three: '' }, message: trailer(p, dropped) });
    expect((await ok(p, ['resign'])).stdout).toContain(`drop ${short(dropped)} Approve  (an approval is never signed`);
    expect(await p.git('log', '--format=%s', '--name-only', `${kept}..`)).toBe('Approve\n\nthree\nTwo\n\ntwo');
  });

  test('is not made of a commit that would become one, and a true merge keeps its parents', async () => {
    const p = await onTopic();
    const work = await p.commit({ ...PAT, files: { one: '' } });
    const make = (message, ...parents) =>
      p.git('commit-tree', '-m', message, ...parents.flatMap((id) => ['-p', id]), `${work}^{tree}`);
    const [one, other] = [await make(trailer(p, work), work), await make(`Also ${trailer(p, work)}`, work)];
    for (const parents of [[one], [one, other]]) {
      await p.git('reset', '-q', await make(trailer(p, work), ...parents));
      await ok(p, ['resign']);
      expect(await head(p)).toBe(work);
    }
    await p.git('reset', '-q', await make(trailer(p, work), work, await make('Beside', p.base)));
    await ok(p, ['resign']);
    expect((await log(p, '%P'))[0]).toMatch(new RegExp(`^${work} \\w+$`));
  });
});

describe('the hint leads to a push that is admitted', () => {
  async function followRefusal(p) {
    const { status, stderr } = await p.push('topic');
    expect([status, stderr]).toEqual([1, expect.stringContaining('run: keysign resign')]);
    await follow(p, stderr);
    await p.admits('topic');
  }

  test('where the clone still trusts a key that the server has revoked', async () => {
    const p = await onTopic();
    await p.set({ 'keysign.revoked': box.path('second.pub') });
    const good = await p.commit();
    await p.commit({ key: 'second', email: EMAIL });
    await p.commit();
    await followRefusal(p);
    expect(await p.git('rev-parse', 'HEAD~2')).toBe(good);
  });

  test('above a merge of main, which stays as it is', async () => {
    const p = await onTopic();
    const good = await p.commit({ files: { mine: '' } });
    await p.git('switch', '-q', 'main');
    const theirs = await p.commit({ ...PAT, files: { theirs: '' } });
    await p.admits();
    await p.git('switch', '-q', 'topic');
    await p.do(UNSIGNED, 'merge', '--no-edit', 'main');
    await followRefusal(p);
    expect((await log(p, '%P'))[0]).toBe(`${good} ${theirs}`);
  });

  test('under a sealed policy, whose newest signers count without an audit', async () => {
    const p = await projectWith('with eve', (made) => land(made, entry('eve')), project);
    await p.git('switch', '-qc', 'topic');
    const good = await p.commit({ key: 'eve' });
    const unsigned = await p.commit({ ...UNSIGNED, message: 'Mine' });
    expect((await ok(p, ['resign', '--dry-run'])).stdout).toBe(`sign ${short(unsigned)} Mine\n`);
    await followRefusal(p);
    expect(await p.git('rev-parse', 'HEAD^')).toBe(good);
  });
});
