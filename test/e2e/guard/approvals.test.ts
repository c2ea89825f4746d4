import { rmSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { compactTime } from '../../../src/encoding/time.js';
import { MAIN, NOW, Reviews, section } from '../../support/approvals.js';
import { WAYS } from '../../support/gates.js';
import { sharedSandbox } from '../../support/sandbox.js';

const t = new Reviews();
const box = sharedSandbox((opened) => t.open(opened));

const RELEASE = 'refs/heads/release';
const ONE = section(MAIN, 'approvals = 1');
const TWO = section(MAIN, 'approvals = 2');
const VOUCHING = `trustMerges = true\n${ONE}`;
const CRYPTO = section('group:crypto', 'member = cy@example.com', 'member = Dan@example.com');
const OWNED = CRYPTO + section('path:src/crypto/*', 'approvals = 1', 'approver = @crypto');
const ON_RELEASE = section(RELEASE, 'approvals = 1');
const LACKS_ONE = /unapproved: it lacks 1 approval, from/;
const NO_PERSON = /it lacks 1 more of 2 approvals, as no person has signed it/;
const NO_PERSON_AT_ALL = /it lacks 2 approvals, as no person has signed it/;
const REQUESTS = ['check --ref', 'check --ci, on a request'];
const EVERYWHERE = [...Object.keys(WAYS), 'audit'];

const text = (first = '1', last = '9') => `${first}\n2\n3\n4\n5\n6\n7\n8\n${last}\n`;
const work = (key = 'ann', changes = { new: 'new\n' }, options = {}) => t.commit(key, [t.root], changes, options);
const approved = async (changes, parent = t.root) =>
  t.approve('bob', await t.commit('ann', [parent], changes), { base: parent });
const onMain = async (commit) => (t.refs[MAIN] = await commit);
const approvedIf = async (isSound, commit) => (isSound ? t.approve('bob', await commit) : commit);
const landing = async (parent, changes, keep?) => t.commit('ann', [parent], await t.sealed(parent, changes, keep));
const withoutEli = { '.keysign/signers/eli': null };

/** The keys that approve ann's commit: in the scene that is refused, and in its twin. */
const by =
  (refused, sound, make = work) =>
  async (isSound) =>
    t.approve(isSound ? sound : refused, await make());

/** `play(false)` gives a tip that is refused with this message, and `play(true)` its twin, which passes. */
function scene(name: string, message: RegExp, play, { config = ONE, files, ways = ['pre-receive'], ref = MAIN } = {}) {
  test(name, async () => {
    for (const isSound of [false, true]) {
      await t.start(config, { file: text(), ...files?.() });
      const tip = await play(isSound);
      for (const way of ways) {
        const { status, stderr } = await t.ask(way, tip, ref);
        expect(status, `${way}\n${stderr}`).toBe(isSound ? 0 : 1);
        if (!isSound) expect(stderr, way).toMatch(message);
      }
    }
  });
}

describe('people', () => {
  const origin = () =>
    `#keysign-origin site=gitea url=https://git.example.com forge address=bot@example.com key=SHA256:${'A'.repeat(43)}\n`;
  const forEli = () => work('ann', undefined, { author: 'eli' });
  const onTheWeb = () => work('site', undefined, { author: 'ann' });

  scene('nobody approves', LACKS_ONE, by([], 'bob'), { ways: EVERYWHERE });
  scene('the signer approves', LACKS_ONE, by('ann', 'bob', forEli));
  scene('the author approves', LACKS_ONE, by('eli', 'bob', forEli));
  scene("the signer's other key and address approve", LACKS_ONE, by(['annsLaptop', 'annsPhone'], 'bob', forEli));
  scene(
    'the author approves under another address',
    LACKS_ONE,
    by('annsPhone', 'bob', () => work('eli', undefined, { author: 'ann' })),
  );
  scene(
    'one person gives both approvals',
    /it lacks 1 more of 2 approvals, from bob/,
    by(['ann', 'annsPhone', 'ann'], ['annsPhone', 'bob'], () => work('eli')),
    { config: TWO },
  );
  scene("a site's key and a key for a pattern approve", LACKS_ONE, by(['site', 'shared'], 'bot'));
  scene("a key that was added as a site's own approves", LACKS_ONE, by('bot', 'bob'), {
    files: () => ({ '.keysign/signers/bot': origin() + t.signerLine('bot') }),
  });
  scene('a web edit has one approval', NO_PERSON, by('bob', ['bob', 'ann'], onTheWeb));
  scene(
    'a commit by a key for a pattern has one approval',
    NO_PERSON,
    by('bob', ['bob', 'ann'], () => work('shared')),
  );
  scene('a bot approves that is no approver', LACKS_ONE, by('bot', 'cy'), {
    config: CRYPTO + section(MAIN, 'approvals = 1', 'approver = @crypto'),
  });
  scene(
    "a maintainer approves with a key that is only a signer's",
    /from ann@example.com$/m,
    by('annsLaptop', 'ann', () => work('eli')),
    { config: section(MAIN, 'approvals = 1', 'approver = @maintainers') },
  );
  scene(
    'a commit that is vouched for has one approval',
    NO_PERSON,
    async (isSound) => t.merge('ann', t.root, await by('bob', ['bob', 'cy'], () => work(null))(isSound)),
    { config: VOUCHING },
  );
  scene(
    'a backdated approval by a key that has ended is vouched for',
    LACKS_ONE,
    async (isSound) =>
      t.merge('ann', t.root, await t.approve(isSound ? 'bob' : 'eli', await work(), { date: NOW - 5000 })),
    {
      config: VOUCHING,
      files: () => ({
        '.keysign/signers/eli': t.signerLine('eli', undefined, `valid-before="${compactTime(NOW - 1000)}" `),
      }),
    },
  );
  scene(
    'an approval by a key that has ended was on another branch before',
    /expired/,
    async (isSound) => {
      const tip = await t.approve('eli', await work(), { date: NOW - 5000 });
      if (isSound) t.refs['refs/heads/topic'] = tip;
      return t.merge('ann', t.root, tip);
    },
    {
      files: () => ({
        '.keysign/signers/eli': t.signerLine('eli', undefined, `valid-before="${compactTime(NOW - 1000)}" `),
      }),
    },
  );
});

describe('an approval', () => {
  const spoilt = (options) => async (isSound) => {
    const tip = await work();
    return t.approve('bob', tip, isSound ? {} : await options(tip));
  };

  scene(
    'is for another ref',
    LACKS_ONE,
    spoilt(() => ({ ref: RELEASE })),
  );
  scene('changes a file', LACKS_ONE, async (isSound) => {
    const second = await t.approve('bob', await work(), { changes: isSound ? {} : { more: 'more\n' } });
    return t.approve('ann', second);
  });
  scene(
    'has a base that is in no history',
    LACKS_ONE,
    spoilt(async () => ({ base: await work('cy') })),
  );
  scene(
    'has a base that is missing',
    LACKS_ONE,
    spoilt(() => ({ base: { id: 'a'.repeat(40) } })),
  );
  scene(
    'has a short id',
    LACKS_ONE,
    spoilt(() => ({ base: { id: t.root.id.slice(0, 12) } })),
  );
  scene('is rebased', LACKS_ONE, async (isSound) => {
    const reviewed = await work();
    const { message } = await t.approve('bob', reviewed);
    return t.commit('bob', [isSound ? reviewed : await t.commit('ann', [reviewed])], {}, { message });
  });
  scene('leaves out the first commit', LACKS_ONE, async (isSound) => {
    const first = await work();
    return t.approve('bob', await t.commit('ann', [first], { new: null }), { base: isSound ? t.root : first });
  });
  scene('has a change on top of it', LACKS_ONE, async (isSound) =>
    t.commit('ann', [await approved({ a: 'a\n' })], isSound ? {} : { a: 'b\n' }),
  );
  scene('is squashed', NO_PERSON_AT_ALL, async (isSound) => {
    const tip = await approved({ a: 'a\n' });
    return t.commit('site', isSound ? [t.root, tip] : [t.root], tip.files, { message: tip.message });
  });
});

describe('a merge', () => {
  const sides = async (ours, theirs) => [await onMain(approved(ours)), await approved(theirs)];

  scene(
    'adds a line to a file that both sides have changed',
    NO_PERSON_AT_ALL,
    async (isSound) => {
      const [ours, theirs] = await sides({ file: text('one') }, { file: text('1', 'nine') });
      return t.merge('site', ours, theirs, isSound ? {} : { file: text('one', 'nine\nten') });
    },
    { ways: ['pre-receive', 'check --ci, on a push', 'audit'] },
  );
  scene('drops what one side has done', LACKS_ONE, async (isSound) =>
    t.merge('ann', ...(await sides({ a: 'a\n' }, { b: 'b\n' })), isSound ? {} : { a: null }),
  );
  scene('resolves a conflict', LACKS_ONE, async (isSound) =>
    approvedIf(isSound, t.commit('ann', await sides({ file: text('one') }, { file: text('uno') }))),
  );
  scene('of a binary file takes a change from each side', LACKS_ONE, async (isSound) => {
    const both = await sides({ file: text('\0') }, { file: text('1', 'nine') });
    return approvedIf(isSound, t.commit('ann', both, { file: text('\0', 'nine') }));
  });
  scene('has two bases, by one of which it takes back a revert', LACKS_ONE, async (isSound) => {
    const [one, other] = await sides({ a: 'a\n' }, { b: 'b\n' });
    const reverted = await onMain(approved({ a: null }, await t.merge('site', one, other)));
    const again = await t.merge('ann', other, one);
    return approvedIf(isSound, t.commit('ann', [reverted, again], { a: 'a\n' }));
  });
  scene('has two bases, and is clean by either', LACKS_ONE, async (isSound) => {
    const [one, other] = await sides({ a: 'a\n' }, { b: 'b\n' });
    const more = await approved({ c: 'c\n' }, await t.merge('ann', other, one));
    return approvedIf(isSound, t.merge('ann', await onMain(t.merge('site', one, other)), more));
  });
  scene('has three parents', LACKS_ONE, async (isSound) => {
    const parents = [t.root, await approved({ a: 'a\n' }), await approved({ b: 'b\n' })];
    return approvedIf(isSound, t.commit('ann', parents, { a: 'a\n', b: 'b\n' }));
  });
  scene('has no base', LACKS_ONE, async (isSound) => {
    const orphan = await t.approve('bob', await t.commit('ann', [], { a: 'a\n' }));
    return approvedIf(isSound, t.commit('ann', [t.root, orphan], { a: 'a\n' }));
  });
  scene('renames a file whose name is not UTF-8', LACKS_ONE, async (isSound) => {
    const both = await sides({ '\xfe': 'a\n' }, { b: 'b\n' });
    return t.commit('ann', both, { b: 'b\n', ...(!isSound && { '\xfe': null, '\xff': 'a\n' }) });
  });

  for (const [name, ours, path] of [
    ['would follow a rename', { file: null, moved: text() }, 'moved, file'],
    ['would have a conflict', { file: text('1', 'neuf') }, 'file'],
  ])
    scene(
      `of a request ${name}`,
      new RegExp(`its merge would not be a clean one, in ${path}\n[\\s\\S]*merge the base into the request yourself`),
      async (isSound) => (await sides(isSound ? { file: text('one') } : ours, { file: text('1', 'nine') }))[1],
      { ways: REQUESTS },
    );
});

describe('a section for a path', () => {
  const lacks = (path) => new RegExp(`it lacks 1 approval for ${path}, from cy@example.com, dan@example.com$`, 'm');
  const inCrypto = (path = 'src/crypto/deep/key.c', options = {}) => work('ann', { [path]: 'key\n' }, options);
  const owned = { config: OWNED };

  scene('asks for its own approvers', lacks('src/crypto/deep/key.c'), by('bob', 'dan', inCrypto), owned);
  scene(
    'holds in capitals',
    lacks('SRC/Crypto/a'),
    (isSound) => inCrypto(isSound ? 'src/cryptos' : 'SRC/Crypto/a'),
    owned,
  );
  scene(
    'holds for a file that is moved away',
    lacks('src/crypto/a'),
    by([], 'cy', () => work('ann', { 'src/crypto/a': null, a: 'a\n' })),
    { config: OWNED, files: () => ({ 'src/crypto/a': 'a\n' }) },
  );
  scene(
    'holds below a directory with an odd mode, which git checks out all the same',
    /it lacks 1 approval for .*, from cy/,
    (isSound) => (isSound ? inCrypto('src/a') : inCrypto(undefined, { modes: { 'src/': '40755' } })),
    owned,
  );
  scene('adds to that of the ref', /it lacks 1 more of 2 approvals, from/, by('cy', ['cy', 'bob'], inCrypto), {
    config: TWO + OWNED,
  });
  scene(
    'holds for a file that a merge changes',
    lacks('src/crypto/a'),
    async (isSound) => t.merge('ann', t.root, await work(), { [isSound ? 'a' : 'src/crypto/a']: 'a\n' }),
    owned,
  );
  scene(
    'holds on another ref only if that has approvals, even 0',
    lacks('src/crypto/deep/key.c'),
    async (isSound) => {
      if (!isSound) await onMain(landing(t.root, t.configWith(OWNED + section(RELEASE, 'approvals = 0'))));
      return inCrypto();
    },
    { config: OWNED, ref: RELEASE },
  );
});

describe('a seal', () => {
  scene(
    'speaks for .keysign/ alone',
    LACKS_ONE,
    async (isSound) => landing(t.root, { ...withoutEli, ...(!isSound && { '.keysigns': 'a\n' }) }),
    { ways: ['pre-receive', 'check --ref'] },
  );
  scene('speaks for no other step', LACKS_ONE, async (isSound) => {
    const draft = await t.commit('ann', [await work('ann', { '.keysign/draft': 'a\n' })], { '.keysign/draft': null });
    const sealing = await landing(draft, withoutEli);
    return isSound ? t.merge('site', t.root, sealing) : sealing;
  });
  scene(
    'is pulled in ahead of an approval that a checkpoint has passed',
    /it lacks 1 approval[\s\S]*hint: to put your commits after the server's, run: git fetch && git rebase --no-keep-empty/,
    async (isSound) => {
      const commit = await work();
      const approval = await t.approve('bob', commit);
      expect((await t.ask('pre-receive', approval, MAIN)).status).toBe(0);
      await onMain(approval);
      return isSound ? landing(approval, withoutEli) : t.merge('ann', await landing(commit, withoutEli), approval);
    },
  );
  scene('that drops the demand falls under it', LACKS_ONE, async (isSound) =>
    isSound
      ? t.commit('ann', [await landing(t.root, t.configWith(''))], { a: 'a\n' })
      : landing(t.root, { ...t.configWith(''), a: 'a\n' }),
  );
  scene(
    'is fast-forwarded with an approval on top',
    LACKS_ONE,
    async (isSound) => {
      const tip = await t.approve('bob', await landing(t.root, { ...withoutEli, a: 'a\n' }));
      return isSound ? t.merge('site', t.root, tip) : tip;
    },
    { ways: ['pre-receive', 'audit'] },
  );
  scene(
    'has removed the approver, and keeps the branch',
    LACKS_ONE,
    async (isSound) => {
      const topic = await by('eli', ['eli', 'bob'])(isSound);
      return t.merge('site', await onMain(landing(t.root, withoutEli, [[topic, 'refs/heads/topic']])), topic);
    },
    { ways: ['pre-receive', 'audit'] },
  );
  scene('has removed the signer, and keeps the branch', NO_PERSON, async (isSound) => {
    const topic = await by('bob', ['bob', 'cy'], () => work('eli'))(isSound);
    return t.merge('site', await onMain(landing(t.root, withoutEli, [[topic, 'refs/heads/topic']])), topic);
  });
  scene('brings a new key, whose commit the old key approves', NO_PERSON, async (isSound) => {
    const changes = await t.sealed(t.root, { '.keysign/maintainers/ann': t.signerLine('spare', 'ann@example.com') });
    const commit = await work('spare', { ...changes, a: 'a\n' }, { author: 'eli' });
    return t.merge('site', t.root, await t.approve(isSound ? ['ann', 'bob'] : 'ann', commit));
  });
  scene(
    'excepts a commit that has got past the gate',
    /it lacks 1 approval[\s\S]*--add keysign.except \w{40} && keysign policy seal/,
    async (isSound) => {
      const bypass = await onMain(work());
      return landing(bypass, isSound ? t.configWith(`except = ${bypass.id}\n${ONE}`) : withoutEli);
    },
    { ways: ['pre-receive', 'check --ref', 'audit'] },
  );
});

describe('a release branch', () => {
  const onRelease = { config: ON_RELEASE, ref: RELEASE };

  scene(
    'has an approval for main',
    /it lacks 1 approval[\s\S]*keysign approve --for refs\/heads\/release$/m,
    async (isSound) => {
      t.refs[RELEASE] = t.root;
      return t.approve('bob', await work(), { ref: isSound ? RELEASE : MAIN });
    },
    { ...onRelease, ways: ['pre-receive', ...REQUESTS, 'audit'] },
  );
  scene(
    'takes a commit that another branch has, and main has not',
    LACKS_ONE,
    async (isSound) => (t.refs[isSound ? MAIN : 'refs/heads/topic'] = await work()),
    onRelease,
  );
  scene(
    'is kept only under another name',
    LACKS_ONE,
    async (isSound) => {
      const tip = await work();
      await onMain(landing(t.root, withoutEli, [[tip, isSound ? RELEASE : 'refs/heads/topic']]));
      return tip;
    },
    onRelease,
  );
  scene(
    'gets a request whose merge would follow a rename',
    /its merge would not be a clean one/,
    async (isSound) => {
      const approvedFor = async (changes) => t.approve('bob', await work('ann', changes), { ref: RELEASE });
      t.refs[RELEASE] = await approvedFor(isSound ? { file: text('one') } : { file: null, moved: text() });
      return approvedFor({ file: text('1', 'nine') });
    },
    { ...onRelease, ways: REQUESTS },
  );
  scene(
    'is tagged, where tags need approvals of their own',
    LACKS_ONE,
    async (isSound) => t.approve('bob', await work(), { ref: isSound ? 'refs/tags/v1' : RELEASE }),
    { config: `requireSignedTags = false\n${section('refs/tags/v*', 'approvals = 1')}`, ref: 'refs/tags/v1' },
  );
  scene('is merged into main with its own approvals', LACKS_ONE, async (isSound) => {
    const tip = await t.approve('bob', await work(), { ref: RELEASE });
    t.refs[RELEASE] = tip;
    return approvedIf(isSound, tip);
  });
});

describe('allow', () => {
  scene(
    'names a group, and a bot signs on main',
    /signed by bot@example.com, and refs\/heads\/main is only for cy@example.com, dan@example.com/,
    async (isSound) => t.merge(isSound ? 'dan' : 'bot', t.root, await work('bot')),
    { config: CRYPTO + section(MAIN, 'allow = @Crypto') },
  );
  scene('names the maintainers', /is only for @maintainers/, (isSound) => work(isSound ? 'ann' : 'annsLaptop'), {
    config: section(MAIN, 'allow = @maintainers'),
  });
});

describe('what is said', () => {
  async function partlyApproved() {
    await t.start(TWO + OWNED);
    const paths = Object.fromEntries([...'abcde'].map((name) => [`src/crypto/${name}`, 'a\n']));
    const commit = await work('ann', paths, { message: 'Add ciphers' });
    return [commit, await t.approve('bob', commit)];
  }

  test("a refusal and a job's summary name the commit, the number, the paths and the people", async () => {
    const [{ id }, tip] = await partlyApproved();
    const fault =
      'unapproved: it lacks 1 more of 2 approvals, from bot@example.com, cy@example.com, dan@example.com and 1 more; ' +
      'it lacks 1 approval for src/crypto/a, src/crypto/b, src/crypto/c and 2 more, from cy@example.com, dan@example.com';
    const { stderr } = await t.ask('pre-receive', tip);
    expect(stderr).toContain(
      `refs/heads/main refused: 1 of 2 new commits\n  ${id.slice(0, 7)} Add ciphers    ${fault}\n`,
    );
    expect(stderr).toMatch(/hint: .*runs: keysign approve\n$/);

    const { stdout } = await t.keysign(['check', '--json', '--ref', MAIN, `origin/main..${tip.id}`]);
    expect(
      stdout
        .trim()
        .split('\n')
        .map((line) => JSON.parse(line).status),
    ).toEqual(['unapproved', 'good']);

    box.env.GITHUB_STEP_SUMMARY = box.path('summary');
    await t.ask('check --ci, on a request', tip);
    delete box.env.GITHUB_STEP_SUMMARY;
    const row = box
      .read('summary')
      .split('\n')
      .find((line) => line.includes('Add ciphers'));
    for (const part of [id.slice(0, 12), fault, 'run keysign approve'])
      expect(row.replace(/&#(\d+);/g, (_, code) => String.fromCharCode(code))).toContain(part);
  });

  test('an audit says who has signed and who has approved each change', async () => {
    const [commit, first] = await partlyApproved();
    const second = await t.approve('cy', await t.approve('annsPhone', first));
    const { status, stdout } = await t.ask('audit', await t.merge('site', t.root, second));
    expect([status, stdout.match(/^.* approved by .*/gm)]).toEqual([
      0,
      [`${commit.id.slice(0, 7)} for main: signed by ann@example.com, approved by bob@example.com, cy@example.com`],
    ]);
    const approvals = [
      { commit: first.id, approver: 'bob@example.com' },
      { commit: second.id, approver: 'cy@example.com' },
    ];
    expect(JSON.parse((await t.keysign(['audit', '--full', '--json'])).stdout).changes).toEqual([
      { commit: commit.id, ref: MAIN, signer: 'ann@example.com', approvals },
    ]);
  });

  test("approvals in git's own settings are an error", async () => {
    await t.start('');
    t.settings[`keysign.${MAIN}.approvals`] = '1';
    const { status, stderr } = await t.ask('pre-receive', await work());
    expect([status, stderr]).toEqual([2, expect.stringContaining('approvals')]);
  });
});

test('no git process starts for a commit, and one for a merge only where both sides have changed a file', async () => {
  async function processesFor(merges: number, sharing: number) {
    let tip = await t.start(ONE + OWNED, { file: text('v-1', 'v-1') });
    for (let index = 0; index < merges; index++) {
      const [ours, theirs] =
        index < sharing ? [text(`v${index}`, `v${index - 1}`), text(`v${index - 1}`, `v${index}`)] : [];
      const one = await approved(ours ? { file: ours } : { a: `${index}\n` }, tip);
      const other = await approved(theirs ? { file: theirs } : { b: `${index}\n` }, tip);
      tip = await t.commit('site', [one, other], ours ? { file: text(`v${index}`, `v${index}`) } : { b: `${index}\n` });
    }
    t.publish({ [MAIN]: tip });
    const { status, stderr } = await t.keysign(['audit'], { GIT_TRACE: box.write('trace', '') });
    expect(status, stderr).toBe(0);
    return box.read('trace').match(/trace: built-in/g).length;
  }
  expect(await processesFor(20, 3)).toBe((await processesFor(2, 1)) + 2);
});

describe('policy seal', () => {
  async function seal(config: string) {
    const { id, files } = await t.start(ONE);
    t.refs[RELEASE] = await work();
    t.publish();
    box.write('work/.git/HEAD', `${id}\n`);
    rmSync(box.path('work/.keysign'), { recursive: true, force: true });
    for (const [path, content] of Object.entries({ ...files, ...t.configWith(config) }))
      box.write(`work/${path}`, content);
    Object.assign(t.settings, { 'gpg.format': 'ssh', 'user.signingKey': t.keys.ann.path });
    return t.keysign(['policy', 'seal', '--yes']);
  }

  test.each([
    [section(MAIN, 'approvals = 6'), /needs 6 approvals, and only 5 of the people could approve/],
    [CRYPTO + section('path:a', 'approvals = 3', 'approver = @crypto'), /path:a needs 3 approvals, and only 2/],
    [section(MAIN, 'approvals = 2', 'approver = ann@example.com', 'approver = ann@home.example'), /only 1/],
    [section(MAIN, 'approvals = 1', 'approver = noreply@github.com', 'approver = a@guests.example'), /nobody could/],
    [section(MAIN, 'allow = nobody@example.com'), /names nobody with a valid key/],
    [section(MAIN, 'approvals = 1', 'approver = @crypto'), /@crypto is not a group/],
  ])('refuses %j', async (config, message) => {
    const { status, stderr } = await seal(config);
    expect([status, stderr]).toEqual([2, expect.stringMatching(message)]);
  });

  test('takes the most that the people can give', async () => {
    const { status, stderr } = await seal(
      section(MAIN, 'approvals = 5') + CRYPTO + section('path:.a/', 'approvals = 2', 'approver = @crypto'),
    );
    expect(status, stderr).toBe(0);
  });

  test('keeps a release branch that a new demand would fail', async () => {
    const { stderr } = await seal(ONE + ON_RELEASE);
    expect(box.read('work/.keysign/seal'), stderr).toContain(`keep ${t.refs[RELEASE].id} ${RELEASE}\n`);
  });
});

test('check --history asks for approvals of any commit on the line, and not only of the tip', async () => {
  await t.start(ONE, {});
  const unapproved = await work();
  const approval = await t.approve('bob', unapproved);
  expect((await t.ask('check --ref', await onMain(approval), MAIN)).status).toBe(0);
  const history = async ({ id }) => (await t.keysign(['check', '--history', id])).status;
  expect([await history(unapproved), await history(approval)]).toEqual([1, 0]);
});
