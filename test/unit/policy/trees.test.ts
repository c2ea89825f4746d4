// Reading .keysign/ from git's trees: what counts as the policy, its limits, and what is read only once.

import { describe, expect, test } from 'vitest';
import { encodeArmor } from '../../../src/encoding/armor.js';
import { gitFailed } from '../../../src/git/plumbing.js';
import { importKey, sign, sshPublicKey } from '../../../src/index.js';
import { POLICY_LIMIT } from '../../../src/limits.js';
import { Census } from '../../../src/policy/census.js';
import { readPolicyFiles } from '../../../src/policy/files.js';
import { policyIdOf, policyIdsIn, treeIdOf } from '../../../src/policy/ids.js';
import { judgeUnder, Policies, unfitness } from '../../../src/policy/policies.js';
import { readSeal } from '../../../src/policy/sealed/content.js';
import { gapAfter, tally } from '../../../src/policy/sealed/fit.js';
import { ancestryOf } from '../../../src/policy/sealed/root.js';
import { differences, pathOfSubject, subjectsOf } from '../../../src/policy/unsealed/subjects.js';
import { MAX_DIRECTORY_DEPTH } from '../../../src/trust/load.js';
import { CLOCK, DATA, stamp, storeOf, T, verdictOf } from '../../support/judges.js';
import { newKeyPair } from '../../support/key-pairs.js';
import { idOf, Objects } from '../../support/parts.js';
import { certify, party, signData, timestampToken } from '../../support/pki.js';
import { bareContext } from '../../support/property.js';

const signers = await Promise.all([1, 2, 3].map(() => importKey(newKeyPair('ed25519').privateKey)));
const [ONE, TWO, THREE] = signers.map(({ publicKey }) => sshPublicKey(publicKey));
const context = {
  ...bareContext({ env: { PATH: process.env.PATH, GIT_CONFIG_NOSYSTEM: '1' }, cwd: '/' }),
  clock: CLOCK,
};
const MAINTAINER = ['maintainers', `ann ${ONE}\n`];

function open(server = {}, revoked = []) {
  const objects = new Objects();
  return { objects, policies: new Policies(context, objects, server, revoked) };
}

function load(...entries) {
  const { objects, policies } = open();
  return policies.get(objects.policy(entries));
}

describe("a commit's policy", () => {
  async function kindsIn(...names) {
    const objects = new Objects();
    const id = policyIdOf(await objects.read(objects.tree(names.map((name) => [name, []]))));
    return id.replace(/ \w{40}/g, '');
  }

  test.each([
    [['.git', '.keysign', 'a'], '40000'],
    [['.keysign', 'a', 'b'], '40000'],
    [['.keysign.d', '.keysign', 'a'], '40000'],
    [['a', '.git', '.keysign'], 'alias'],
    [['.keysign', 'a', '.keysign'], 'alias alias'],
    [['z', '.git'], ''],
    ...['.KEYSIGN', '.keysign. ', 'KEYSIG~1', '.keysign:x', '.key\u200csign', '.\uff4beysign', 'a/b'].map((name) => [
      [name],
      'alias',
    ]),
    ...['.keysigns', 'keysign', '\u00e9'].map((name) => [[name], '']),
  ])('in a tree with %j is "%s"', async (names, expected) => expect(await kindsIn(...names)).toBe(expected));

  test('is unreadable in a damaged tree, and none for a commit that names no tree', async () => {
    const objects = new Objects();
    const [damaged, sound] = [objects.add('tree', 'junk'), objects.tree([['.keysign', []]])];
    const commits = [null, 'junk', `tree ${damaged}\n`, `tree ${sound}\n`].map((text) => ({
      data: text && Buffer.from(text),
    }));
    expect(await policyIdsIn(objects, commits)).toEqual(['', '', `unreadable ${damaged}`, objects.policy([])]);
  });

  test.each([
    ['', 'there is no .keysign directory'],
    [`100644 ${idOf('a')}`, 'not one directory'],
    [`40000 ${idOf('a')} alias ${idOf('b')}`, 'not one directory'],
  ])('"%s" is none that can be read', (id, message) => expect(() => treeIdOf(id)).toThrow(message));
});

describe('its files', () => {
  function read(...entries) {
    const objects = new Objects();
    return readPolicyFiles(objects, objects.policy(entries));
  }

  test('are those of the four parts, at any depth, apart from hidden ones', async () => {
    const inner = [
      ['.hidden', 'x'],
      ['a', '1'],
      ['b', [['c', '22', '100755']]],
      ['d', '333'],
    ];
    const files = await read(['note', 'x'], ['revoked', '4444'], ['signers', inner]);
    expect(files.signers.map(({ label }) => label.slice('.keysign/signers/'.length))).toEqual(['a', 'b/c', 'd']);
    expect([files.revoked.length, files.maintainers, files.bytes]).toEqual([1, [], 10]);
    expect(files.others.map(({ name }) => name)).toEqual(['note']);
    await expect(read(['signers', 'a', '120000'])).rejects.toThrow('.keysign/signers is a link');
  });

  test('may be so deep and so large, and no more', async () => {
    const nested = (depth) => (depth === 0 ? '' : [['a', nested(depth - 1)]]);
    expect((await read(['signers', nested(MAX_DIRECTORY_DEPTH)])).signers).toHaveLength(1);
    await expect(read(['signers', nested(MAX_DIRECTORY_DEPTH + 1)])).rejects.toThrow('directories deep');
    const objects = new Objects();
    const part = objects.add('blob', Buffer.alloc(POLICY_LIMIT.bytes / 64));
    const entries = (count) =>
      Array(count).fill(Buffer.concat([Buffer.from('100644 signers\0'), Buffer.from(part, 'hex')]));
    const readParts = (count) =>
      readPolicyFiles(objects, `40000 ${objects.add('tree', Buffer.concat(entries(count)))}`);
    expect((await readParts(64)).bytes).toBe(POLICY_LIMIT.bytes);
    await expect(readParts(65)).rejects.toThrow('larger than');
  });

  test('may be 50,000, and no more', async () => {
    const objects = new Objects();
    const entry = Buffer.concat([Buffer.from('100644 signers\0'), Buffer.from(objects.add('blob', ''), 'hex')]);
    const readMany = (count) =>
      readPolicyFiles(objects, `40000 ${objects.add('tree', Buffer.alloc(entry.length * count, entry))}`);
    expect((await readMany(50_000)).signers).toHaveLength(50_000);
    await expect(readMany(50_001)).rejects.toThrow('more than 50000 entries');
  });
});

describe('a version', () => {
  const config = (line) => ['config', `[keysign]\n${line}\n`];
  const SEAL = ['seal', ''];

  test.each([
    [[['config', [['a', '']]]], '.keysign/config is not one file'],
    [
      [
        ['config', ''],
        ['config', ''],
      ],
      '.keysign/config is not one file',
    ],
    [[['config', '[']], '.keysign/config cannot be read: bad config line 1'],
    [[config('quorum = 1'), ['note', '']], '.keysign/config has keysign.quorum, which cannot be set there'],
    [[config('a = 1\nb = 1'), SEAL], '.keysign/config has keysign.a, which cannot be set there'],
    [[config('quorum = 0'), ['note', ''], SEAL], '.keysign/config: keysign.quorum is "0", not a number from 1 to 32'],
    [[['signers', encodeArmor('CERTIFICATE', Buffer.of(0x30, 0))]], expect.stringMatching(/^.keysign\/signers/)],
  ])('with %j has a fault', async (entries, fault) => {
    const policy = await load(...entries);
    expect(policy).toEqual({ fault });
    expect([await unfitness(policy, T), await subjectsOf(policy, T)]).toEqual([fault, null]);
    expect(await judgeUnder(policy, 'signers', null, {})).toMatchObject({ status: 'not-allowed' });
    expect((await tally({}, policy, {})).shortfall).toMatch(/^the policy before it cannot be read/);
  });

  test.each([
    [[MAINTAINER], null],
    [[['signers', `ann ${ONE}`]], '.keysign/maintainers has no valid key'],
    [[MAINTAINER, ['signers', 'junk']], expect.stringContaining('.keysign/signers:1')],
    [[MAINTAINER, ['signers', `bob ${TWO}\njunk`]], expect.stringContaining('.keysign/signers:2')],
    [[config('requireTouch = true'), MAINTAINER], expect.stringContaining('with the evidence that is required')],
  ])('is fit to take effect, or not (%#)', async (entries, expected) => {
    expect(await unfitness(await load(...entries), T)).toEqual(expected);
  });

  test('is loaded once, and so is what it shares with another', async () => {
    const { objects, policies } = open({ requireCrl: true });
    const [first, second] = ['1', '2'].map((note) =>
      objects.policy([config('trustMerges'), MAINTAINER, ['note', note]]),
    );
    expect(await policies.termsOf(first)).toMatchObject({ trustMerges: true });
    const policy = await policies.get(first);
    objects.reads.length = 0;
    expect((await policies.get(second)).stated).toBe(policy.stated);
    expect(await policies.get(first)).toBe(policy);
    expect(objects.reads).toEqual([treeIdOf(second)]);
    expect(await policies.termsOf(first)).toMatchObject({ trustMerges: true, requireCrl: true });
    expect(await policies.termsOf('')).toBeNull();
  });

  test('leaves the cache when that is full, and its terms stay until the files go too', async () => {
    const { objects, policies } = open({}, [{ label: 'server', data: Buffer.from(ONE) }]);
    const filler = (mark) => ['revoked', Buffer.alloc(POLICY_LIMIT.bytes * 0.6, mark).fill('#', 0, 1)];
    const [shared, other] = [filler('a'), filler('b')];
    const ids = [shared, shared, MAINTAINER, other, MAINTAINER].map((entry, index) =>
      objects.policy([entry, ['note', `${index}`]]),
    );
    const readsFor = async (work) => {
      objects.reads.length = 0;
      await work();
      return objects.reads.length;
    };
    for (const id of ids.slice(0, 3)) await policies.get(id);
    expect(await readsFor(() => policies.termsOf(ids[0]))).toBe(0);
    expect(await readsFor(() => policies.get(ids[1]))).toBe(1);
    expect(await readsFor(() => policies.get(ids[2]))).toBe(0);
    for (const id of ids.slice(3)) await policies.get(id);
    expect(await readsFor(() => policies.termsOf(ids[0]))).toBe(2);
    // The server's revocations outlast that.
    expect(await unfitness(await policies.get(ids[4]), T)).toMatch(/no valid key$/);
  });

  test("takes its roots for timestamps from the server's settings", async () => {
    const [root, dev, clock] = ['Root', 'Dev', 'Clock'].map((name) => party(name));
    const dates = { from: T - 900, to: T + 900 };
    const stamping = certify(clock, clock, { ...dates, more: [['551d25', '300a06082b06010505070308']] });
    const lapsed = certify(dev, root, { ...dates, to: T - 100 });
    const tokensFor = (value) => [timestampToken(value, stamping, T - 200)];
    const objects = new Objects();
    const id = objects.policy([['signers', certify(root, root, { ...dates, ca: true }).pem]]);
    async function statusUnder(roots) {
      const policy = await new Policies(context, objects, {}, [], roots).get(id);
      return (await verdictOf(policy.signers, signData(DATA, lapsed, [lapsed], { at: T, tokensFor }))).status;
    }
    expect([await statusUnder(storeOf([stamping])), await statusUnder()]).toEqual(['good', 'expired']);
  });

  test('that git cannot give is an error, and not a fault', () =>
    expect(open().policies.get(`40000 ${idOf('f')}`)).rejects.toThrow('is missing'));

  test('takes on the demands of another that can be read', async () => {
    const { objects, policies } = open();
    const [loose, strict] = [[MAINTAINER], [config('requireCrl')]].map((entries) => objects.policy(entries));
    expect((await policies.tightened(loose, strict)).terms.requireCrl).toBe(true);
    expect(await policies.tightened(loose, '')).toBe(await policies.get(loose));
    expect((await policies.tightened('', strict)).fault).toBe('there is no .keysign directory');
  });

  test.each([
    [`bob ${TWO}\n#`, ['.keysign/signers']],
    [`bob valid-before=${stamp(9)} ${TWO}`, ['.keysign/signers', '.keysign/signers', 'signers bob']],
    [`bob ${THREE}`, ['.keysign/signers', '.keysign/signers', 'signers bob', 'signers', 'signers']],
  ])('differs from another in its lines, people and keys (%#)', async (text, expected) => {
    const [one, other] = await Promise.all(
      [`bob ${TWO}`, text].map(async (lines) => subjectsOf(await load(['signers', lines]), T)),
    );
    const changed = differences(one, other).map((subject) => pathOfSubject(subject) ?? subject.split('\0')[0]);
    expect(changed.sort()).toEqual(expected.sort());
  });
});

describe('a seal', () => {
  function sealed(objects, number, previous = null, entries = [MAINTAINER]) {
    const links = previous ? `after ${idOf('a')}\nprevious ${treeIdOf(previous)}\n` : '';
    return `keysign policy 1\nnumber ${number}\ndate 2026-01-01T00:00:00Z\n${links}content ${objects.tree(entries)}\n\n`;
  }

  test('must be one plain file, for the rest of its tree', async () => {
    const objects = new Objects();
    const text = sealed(objects, 1);
    const found = (...entries) => readSeal(objects, objects.policy(entries));
    expect(await found(MAINTAINER, ['seal', text])).toMatchObject({ number: 1 });
    expect(await found(['seal', text])).toBe('.keysign has changed since seal 1 was made');
    expect(await found(MAINTAINER)).toBe('.keysign has no seal');
    for (const entries of [
      [['seal', text, '120000']],
      [
        ['seal', text],
        ['seal', text],
      ],
    ])
      expect(await found(MAINTAINER, ...entries)).toBe('.keysign/seal is not one plain file');
    expect(await found(['seal', 'junk'])).toMatch(/^line 1 of the seal/);
    await expect(readSeal(objects, `40000 ${idOf('f')}`)).rejects.toThrow('is missing');
  });

  test('that git fails to give is an error, and not just a file', async () => {
    const failing = { read: () => Promise.reject(gitFailed('cat-file', 128, 'fatal: out of memory')) };
    await expect(readSeal(failing, `40000 ${idOf('a')}`)).rejects.toThrow('out of memory');
  });

  test('is spoilt by a damaged signature, though the others make a quorum', async () => {
    const policy = await load(MAINTAINER);
    const signed = async (data) =>
      (await sign(data, signers[0], { format: 'ssh', namespace: 'keysign-policy' })).armored;
    const [good, damaged] = [await signed(DATA), await signed('other')];
    const shortfall = async (...signatures) =>
      (await tally({ number: 2, date: T, payload: Buffer.from(DATA), signatures }, policy, { now: T })).shortfall;
    expect(await shortfall(good)).toBeNull();
    expect(await shortfall(good, damaged)).toMatch(/^seal 2 has a damaged signature/);
  });

  test('names the policy before it, as far as that is here', async () => {
    const objects = new Objects();
    const after = (number, previous) => objects.policy([MAINTAINER, ['seal', sealed(objects, number, previous)]]);
    async function numbersFrom(id) {
      const numbers = [];
      for await (const [, seal] of ancestryOf(objects, id)) numbers.push(seal?.number ?? null);
      return numbers;
    }
    const unsealed = objects.policy([MAINTAINER]);
    expect(await numbersFrom(after(2, after(1, unsealed)))).toEqual([2, 1, null]);
    expect(await numbersFrom(after(2, `40000 ${idOf('f')}`))).toEqual([2]);
    const gap = (number, previous) => gapAfter({ id: unsealed, seal: null }, { number, previous });
    expect(gap(1, treeIdOf(unsealed))).toBeNull();
    for (const misfit of [gap(2, treeIdOf(unsealed)), gap(1, idOf('f'))]) expect(misfit).toMatch(/which is unsealed$/);
  });
});

describe('the people under a policy', () => {
  const origin = (kind) =>
    `#keysign-origin site=gitea url=https://git.example.com ${kind} address=Bot@example.com key=SHA256:${'A'.repeat(43)}\n`;

  test.each([
    [`bob,bob@home ${TWO}`, true, ['bob', 'ann']],
    [`bob,*@guests ${TWO}`, false, ['ann']],
    [`noreply@github.com ${TWO}`, false, ['ann']],
    [`${origin('forge')}bot@example.com ${TWO}`, false, ['ann']],
    [`${origin('account=1 name=bot')}bot@example.com ${TWO}`, true, ['bot@example.com', 'ann']],
    [`bob ${TWO}\ncy valid-before=${stamp(-1)} ${THREE}`, true, ['bob', 'ann']],
    [`bob ${TWO}\n*@team cert-authority ${THREE}`, true, ['bob', '*@team', 'ann']],
  ])('are those with a valid key of their own (%#)', async (lines, isPerson, addresses) => {
    const policy = await load(MAINTAINER, ['signers', lines]);
    const census = await Census.of(policy, T);
    const { armored } = await sign(DATA, signers[1], { format: 'ssh', namespace: 'git' });
    const verdict = await verdictOf(policy.signers, armored);
    expect([census.personOf(verdict) !== null, census.addressesFor(null)]).toEqual([isPerson, addresses]);
    expect(census.personOf(verdict)).toBe(census.personOf(verdict));
    expect(census.personOf(undefined)).toBeNull();
  });

  test('are picked by address or as the maintainers', async () => {
    const census = await Census.of(
      await load(['maintainers', [['ann', `ann ${ONE}`]]], ['signers', `bob,home ${TWO}\n*@guests ${THREE}`]),
      T,
    );
    expect([['@maintainers'], ['home', 'cy'], ['a@guests']].map((names) => census.addressesFor(names))).toEqual([
      ['ann'],
      ['home'],
      [],
    ]);
    expect([census.hasKeyFor(['a@guests']), census.hasKeyFor(['cy']), census.peopleFor(null)]).toEqual([
      true,
      false,
      2,
    ]);
  });
});
