// In a history, signatures are checked ahead of their turn on other threads, and X.509 paths are validated once. Neither
// may change a verdict: each must be the one that the commit gets alone.

import { createHash, sign as signRaw } from 'node:crypto';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { fromKeyObject } from '../../../src/crypto/public-key.js';
import { withCertificates } from '../../../src/crypto/signer.js';
import { CheckBatch } from '../../../src/crypto/thread-pool.js';
import { encodeArmor, parseArmor } from '../../../src/encoding/armor.js';
import { ObjectReader } from '../../../src/git/objects.js';
import { CommitMap, CommitNumbers } from '../../../src/history/commit-map.js';
import { Judge } from '../../../src/history/judge.js';
import { createTrust, importKey, sign, sshPublicKey } from '../../../src/index.js';
import { processContext } from '../../../src/main.js';
import { Lineage } from '../../../src/policy/unsealed/lineage.js';
import { toVerdict } from '../../../src/trust/verdict.js';
import { newKeyPair } from '../../support/key-pairs.js';
import { certify, DAY, NOW, party, signData } from '../../support/pki.js';
import { forAll, scenarios } from '../../support/property.js';
import { EMAIL, KEYSIGN, sandbox } from '../../support/sandbox.js';
import { Scribe } from '../../support/team/scribe.js';

const KEY_TYPES = [['ed25519'], ['ec', { namedCurve: 'P-256' }], ['rsa', { modulusLength: 2048 }]];

/** Functions that sign a text at a time, and the trust files that list most of them. */
async function team(box) {
  const [signers, listed] = [[], []];
  for (const [index, type] of [...KEY_TYPES, KEY_TYPES[0]].entries()) {
    const pem = newKeyPair(...type).privateKey.export({ type: 'pkcs8', format: 'pem' });
    const certificate = (await box.call(['key', 'cert', '--format', 'openpgp', box.write('key', pem)])).stdout;
    const key = withCertificates(await importKey(pem), [
      { format: 'openpgp', data: parseArmor(certificate).blocks[0].data },
    ]);
    for (const format of ['ssh', 'openpgp'])
      signers.push(async (text) => (await sign(text, key, { format, namespace: 'git' })).armored);
    if (index < KEY_TYPES.length) listed.push(`${EMAIL} ${sshPublicKey(key.publicKey)}\n`, certificate);
  }
  // Two paths to the root, each of which holds for a part of the leaf's life.
  const [root, middle, holder] = ['root', 'middle', 'leaf'].map((name) => party(name));
  const [early, late] = [{ to: NOW - 60 * DAY }, { from: NOW - 40 * DAY }].map((dates) =>
    certify(middle, root, { ca: true, ...dates }),
  );
  const leaf = certify(holder, middle, { names: [`email:${EMAIL}`], to: NOW - 10 * DAY });
  for (const enclosed of [[early, late], [late, early], [early], []])
    signers.push(async (text, at) => signData(text, leaf, [leaf, ...enclosed], { at }));
  return { signers, listed: [...listed, certify(root, root, { ca: true }).pem] };
}

test('each of hundreds of commits gets the verdict that it gets alone', async () => {
  const box = sandbox();
  const { signers, listed } = await team(box);
  const options = listed.flatMap((text, index) => ['--signers', box.write(`listed${index}`, text)]);
  await box.git('init', '--quiet', '--bare', 'repository');
  const scribe = new Scribe(box, 'repository', NOW);
  await scenarios(1, async ({ below, pick, chance }) => {
    const commits = [];
    for (let number = 0; number < 400; number++) {
      const time = NOW - below(120) * DAY;
      const person = `Dev <${EMAIL}> ${time} +0000`;
      const parent = commits.length > 0 ? `parent ${commits[0].id}\n` : '';
      const headers = `tree ${scribe.store('tree', '')}\n${parent}author ${person}\ncommitter ${person}\n`;
      const lines = (await pick(signers)(`${headers}\nWork\n`, time)).trimEnd().split('\n');
      // A change near the end of a signature spoils only its mathematics.
      const last = lines.findLastIndex((line) => /^[\w+/]{20}/.test(line));
      if (chance(15)) lines[last] = lines[last].replace(/(?<=^.{10})./, (found) => (found === 'A' ? 'B' : 'A'));
      const armor = lines.filter((line) => !line.startsWith('=')).join('\n ');
      const data = Buffer.from(`${headers}gpgsig ${armor}\n\n${chance(15) ? 'Fork' : 'Work'}\n`);
      commits.unshift({ id: scribe.store('commit', data), type: 'commit', data });
    }
    const alone = [];
    for (const commit of commits) {
      const judge = new Judge({ now: NOW + 3600, validNow: false, requireIdentity: false, refuseWeak: false });
      const { status, signer, fingerprint } = toVerdict(
        await judge.read(commit).under(createTrust({ signers: listed })),
      );
      alone.push({ id: commit.id, status, signer, fingerprint });
    }
    const now = () => NOW + 3600;
    for (const command of [['log'], ['check', '--history']]) {
      const { stdout } = await box.call([...command, '--json', ...options, commits[0].id], { cwd: 'repository', now });
      expect(stdout.trim().split('\n').map(JSON.parse)).toMatchObject(alone);
    }
    expect(alone.map(({ status }) => status)).toEqual(
      expect.arrayContaining(['good', 'bad', 'expired', 'untrusted', 'unknown-key']),
    );
  });
});

const PERSON = `Dev <${EMAIL}> ${NOW} +0000`;
const UNSIGNED = `tree ${'0'.repeat(40)}\nauthor ${PERSON}\ncommitter ${PERSON}\n\nWork\n`;

function commitWith(signature) {
  const armor = encodeArmor('SIGNED MESSAGE', signature).trimEnd().replaceAll('\n', '\n ');
  return { id: '0'.repeat(40), type: 'commit', data: Buffer.from(UNSIGNED.replace('\n\n', `\ngpgsig ${armor}\n\n`)) };
}

test('an X.509 signature that differs in any one byte from those before it gets the verdict that it gets alone', async () => {
  const [root, holder] = ['root', 'leaf'].map((name) => party(name));
  const leaf = certify(holder, root, { names: [`email:${EMAIL}`] });
  const trust = createTrust({ signers: [certify(root, root, { ca: true }).pem] });
  const { data: signature } = parseArmor(signData(UNSIGNED, leaf, [leaf])).blocks[0];
  const standard = { now: NOW, validNow: false, requireIdentity: false, refuseWeak: false };
  const inHistory = new Judge(standard);
  const sound = commitWith(signature);
  expect((await inHistory.read(sound).under(trust)).status).toBe('good');
  const statuses = new Set();
  for (const index of signature.keys()) {
    const changed = commitWith(Buffer.from(signature.with(index, signature[index] ^ 1)));
    for (const [commit, submission] of await inHistory.readAhead([sound, changed, sound])) {
      const verdict = toVerdict(await submission.under(trust));
      expect(verdict, `byte ${index}`).toEqual(toVerdict(await new Judge(standard).read(commit).under(trust)));
      statuses.add(verdict.status);
    }
  }
  expect([...statuses]).toEqual(expect.arrayContaining(['good', 'bad', 'malformed', 'untrusted', 'unknown-key']));
});

test("a signature that was checked ahead under one certificate's key does not count for another of that name", async () => {
  const [root, holder, forger] = ['root', 'leaf', 'leaf'].map((name) => party(name));
  const names = [`email:${EMAIL}`];
  const leaf = certify(holder, root, { names });
  const twin = certify(forger, party('root'), { names, serial: leaf.serial });
  const trust = createTrust({ signers: [certify(root, root, { ca: true }).pem] });
  const judge = new Judge({ now: NOW, validNow: false, requireIdentity: false, refuseWeak: false });
  const commitBy = (signer) => commitWith(parseArmor(signData(UNSIGNED, signer, [twin, leaf])).blocks[0].data);
  expect((await judge.read(commitBy(leaf)).under(trust)).status).toBe('good');
  const [[, forged], [, sound]] = await judge.readAhead([commitBy(twin), commitBy(leaf)]);
  expect([(await forged.under(trust)).status, (await sound.under(trust)).status]).toEqual(['untrusted', 'good']);
});

test('in a history of many batches, each commit falls under the last version of the policy before it', async () => {
  const box = sandbox();
  const [count, every] = [12_000, 700];
  await box.git('init', '--quiet', '--bare', 'repository');
  const stream = Array.from({ length: count }, (_, number) => {
    const change = number % every === 0 ? `M 644 inline .keysign/version\ndata <<END\n${number}\nEND\n` : '';
    return `commit refs/heads/main\ncommitter Dev <${EMAIL}> ${NOW + number} +0000\ndata 0\n${change}`;
  });
  await box.ok('git', ['fast-import', '--quiet'], { cwd: 'repository', input: stream.join('') });
  const commits = (await box.git('-C', 'repository', 'rev-list', '--reverse', 'main')).split('\n');
  const context = { ...processContext(KEYSIGN), env: box.env, cwd: box.path('repository') };
  const objects = new ObjectReader(context);
  box.onClose(() => objects.close());
  const lineage = new Lineage({ context, objects, roots: [commits[0]], heads: [commits.at(-1)] });
  await lineage.complete();
  expect(commits.map((commit) => lineage.stateOf(commit).maker)).toEqual(
    commits.map((_, number) => commits[number - (number % every)]),
  );
});

test('a lineage that follows the commits as they come is the one that a walk finds', async () => {
  const box = sandbox();
  await box.git('init', '--quiet', '--bare', 'repository');
  const scribe = new Scribe(box, 'repository', NOW);
  const context = { ...processContext(KEYSIGN), env: box.env, cwd: box.path('repository') };
  const entry = (mode, name, id) => Buffer.concat([Buffer.from(`${mode} ${name}\0`), Buffer.from(id, 'hex')]);
  const directory = (text) => scribe.store('tree', entry('100644', 'signers', scribe.store('blob', text)));
  const trees = [
    ...['a', 'b', 'c'].map((text) => entry('40000', '.keysign', directory(text))),
    entry('40000', '.KEYSIGN', directory('a')),
    entry('100644', '.keysign', scribe.store('blob', 'a')),
    '',
  ].map((content) => scribe.store('tree', content));
  await scenarios(12, async ({ below, pick, chance }) => {
    const commits = [];
    for (let number = 0; number < 40; number++) {
      const parents = [...new Set(commits.slice(-4).filter(() => chance(45)))];
      const tree = parents.length > 0 && chance(75) ? pick(parents).tree : pick(trees);
      const person = `Dev <${EMAIL}> ${NOW + below(1000)} +0000`;
      const links = parents.map(({ id }) => `parent ${id}\n`).join('');
      const data = Buffer.from(`tree ${tree}\n${links}author ${person}\ncommitter ${person}\n\n${number}\n`);
      commits.push({ id: scribe.store('commit', data), data, tree, parents });
    }
    const objects = new ObjectReader(context);
    box.onClose(() => objects.close());
    const span = { context, objects, roots: [commits[below(4)].id], heads: commits.map(({ id }) => id) };
    const [walked, followed] = [new Lineage(span), new Lineage(span)];
    const describe = (lineage, id) => {
      const state = lineage.stateOf(id);
      const versions = lineage.versionsIn(state.known).map(({ maker, editedAt }) => `${maker} ${editedAt}`);
      return [state.id, state.time, versions.sort()];
    };
    await walked.complete();
    await followed.startFollowing();
    // Where one is left out, the walk must take over.
    const skipped = chance(50) ? pick(commits) : null;
    for (const commit of commits) {
      if (commit === skipped) continue;
      const { id, tree, parents } = commit;
      const keepsPolicy = parents.length > 0 && parents.every((parent) => parent.tree === tree);
      await followed.follow(
        commit,
        parents.map((parent) => parent.id),
        keepsPolicy,
      );
      await followed.cover([id]);
      expect(describe(followed, id)).toEqual(describe(walked, id));
    }
  });
});

test('a deferred check holds only once every part of it has been confirmed', async () => {
  const { publicKey, privateKey } = newKeyPair('ed25519');
  const key = fromKeyObject(publicKey);
  const [message, other] = [Buffer.from('message'), Buffer.from('other')];
  const raw = signRaw(null, message, privateKey);
  const batch = new CheckBatch();
  const outcomes = [
    ({ verifyOrDefer }) => verifyOrDefer(key, null, message, raw),
    ({ verifyOrDefer }) => verifyOrDefer(key, null, other, raw),
    ({ verifyOrDefer }) => verifyOrDefer(key, null, message, raw) && verifyOrDefer(key, null, other, raw),
    ({ verifyOrDefer }) => verifyOrDefer(key, null, message, raw) && false,
    ({ verifyOrDefer }) => verifyOrDefer(key, 'sha256', message, raw),
    ({ verifyOrDefer }) => verifyOrDefer(key, null, message, null),
  ].map((check) => batch.add(check));
  batch.add(({ verifyOrDefer }) => {
    expect(verifyOrDefer(key, null, other, raw)).toBe('deferred');
    return false;
  });
  expect(outcomes.filter(({ holds }) => holds)).toEqual([]);
  await batch.run();
  expect(outcomes.map(({ holds }) => holds)).toEqual([true, false, false, false, false, false]);
});

test.each(['sha1', 'sha256'])('a map of %s commits answers as a Map does', async (hash) => {
  // Ids that begin alike fall into one slot.
  const idOf = (number) =>
    createHash(hash)
      .update(`${number}`)
      .digest('hex')
      .replace(number % 3 ? /^/ : /^.{16}/, (start) => '0'.repeat(start.length));
  const nearlyHex = [...'/:`gA\u0161'].flatMap((other) => [other + idOf(1).slice(1), idOf(1).slice(0, -1) + other]);
  const name = fc.oneof(
    { arbitrary: fc.nat(600).map(idOf), weight: 20 },
    fc.constantFrom('', 'main', idOf(1).toUpperCase(), 'a'.repeat(40), 'a'.repeat(64), ...nearlyHex),
  );
  await forAll(
    [fc.array(fc.tuple(name, name), { maxLength: 700, size: 'max' }), fc.nat(400)],
    (steps, maxUnpacked) => {
      const [ours, numbers, theirs] = [new CommitMap(), new CommitNumbers(maxUnpacked), new Map()];
      const [found, expected] = [[], []];
      for (const [value, [written, read]] of steps.entries()) {
        for (const map of [ours, theirs]) map.set(written, value);
        found.push(ours.get(read), numbers.idOf(numbers.add(written)), numbers.find(read));
        expected.push(theirs.get(read), written, [...theirs.keys()].indexOf(read));
      }
      expect(found).toEqual(expected);
    },
    60,
  );
});
