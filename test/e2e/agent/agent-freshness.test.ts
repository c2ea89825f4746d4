// The agent keeps what it has parsed. Each input is changed between two calls, in place, at the same size and with its
// times put back, and the next answer must be that of a direct call.
import { mkdirSync, rmSync, statSync, symlinkSync, utimesSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { expect, test } from 'vitest';
import { Memo } from '../../../src/agent/memo.js';
import { watchSettings } from '../../../src/agent/settings-watch.js';
import { Keyring } from '../../../src/crypto/openpgp/keyring.js';
import { uint32 } from '../../../src/encoding/bytes.js';
import { parsePackets } from '../../../src/encoding/packets.js';
import { processContext } from '../../../src/main.js';
import { agentStatus, compileFront, startAgent } from '../../support/agent.js';
import { exportPublic, exportSecret, gpg, gpgKey, gpgSignature, revocationOf, revokeKey } from '../../support/gpg.js';
import { CREATED, certificate, flags, pgpKey, subpacket } from '../../support/openpgp.js';
import { EMAIL, KEYSIGN, sandbox, sharedSandbox, USER_ID } from '../../support/sandbox.js';
import { sshKey, stockSshSignature } from '../../support/ssh.js';
import { CA, crl, fingerprintOf, issue, opensslSignature } from '../../support/x509.js';

let front;
sharedSandbox(async (box) => {
  front = await compileFront(box, { sanitized: false });
});

async function withAgent() {
  const box = sandbox();
  await startAgent(box);
  function overwrite(name, content) {
    const { atime, mtime } = statSync(box.path(name));
    writeFileSync(box.path(name), content, { flag: 'r+' });
    utimesSync(box.path(name), atime, mtime);
  }
  /** The file goes from one content to the other and back, and `pattern` must fit the answers for the first alone. */
  async function flips(name, contents, args, pattern) {
    const size = Math.max(...contents.map((content) => Buffer.byteLength(content)));
    const [first, second] = contents.map((content) =>
      typeof content === 'string' ? content.padEnd(size, '\n') : content,
    );
    box.write(name, first);
    const fits = [];
    for (const content of [first, first, first, second, first]) {
      overwrite(name, content);
      const { stdout, stderr } = await box.run(front, args, { input: box.bytes('data') });
      fits.push(pattern.test(stdout + stderr));
    }
    expect(fits, name).toEqual([true, true, true, false, true]);
    expect((await agentStatus(box)).direct).toBe(0);
  }
  return { box, flips };
}

const VERIFY = ['--status-fd=1', '--verify', 'signature', '-'];
const GOOD = /GOODSIG[\s\S]*TRUST_(FULLY|ULTIMATE)/;

test('SSH: the signers, the revocations, the settings and the key file', async () => {
  const { box, flips } = await withAgent();
  const [key, other] = [await sshKey(box, 'one'), await sshKey(box, 'two')];
  box.write('signature', await stockSshSignature(box, key.path, { namespace: 'git' }));
  box.write('revoked', '');
  const listings = [key, other].map(({ line }) => `${EMAIL} ${line}\n`);
  const verify = ['-Y', 'verify', '-n', 'git', '-f', 'allowed', '-I', EMAIL, '-s', 'signature'];
  await flips('allowed', listings, verify, /^Good/);
  await flips('revoked', [other.line, key.line], [...verify, '-r', 'revoked'], /^Good/);
  await flips('allowed', listings, verify, /^Good/);
  await flips('allowed', listings, ['-Y', 'find-principals', '-f', 'allowed', '-s', 'signature'], /@/);

  box.write('others', listings[1]);
  const naming = (file) => `[keysign]\nsigners = ${box.path(file)}\nrevoked = ${box.path('revoked')}\n`;
  await flips('.gitconfig', [naming('allowed'), naming('others')], VERIFY, GOOD);
  await flips('allowed', listings, VERIFY, GOOD);
  await flips('revoked', [other.line, key.line], VERIFY, GOOD);
  const byKey = new RegExp(`SIG_CREATED .* ${key.fingerprint.replaceAll('+', '\\+')}`);
  await flips('key', [box.read('one'), box.read('two')], ['--status-fd=1', '-bsau', './key'], byKey);
});

test("OpenPGP: a listed certificate, one's own key file, and the GnuPG home", async () => {
  const { box, flips } = await withAgent();
  const [key, other] = [await gpgKey(box), await gpgKey(box, { userId: 'Ops <ops@example.com>' })];
  box.write('signature', await gpgSignature(box, key));
  const [listed, secret, otherSecret] = [
    await exportPublic(box, key),
    await exportSecret(box, key),
    await exportSecret(box, other),
  ];
  await gpg(box, ['--check-trustdb']);
  await flips('.gnupg/gpg.conf', ['weak-digest SHA384', 'weak-digest SHA256'], VERIFY, GOOD);
  const [keybox, trustdb] = [box.bytes('.gnupg/pubring.kbx'), box.bytes('.gnupg/trustdb.gpg')];
  await revokeKey(box, key);
  const withRevocation = box.bytes('.gnupg/pubring.kbx');
  box.write('.gnupg/trustdb.gpg', trustdb);
  const verdictWith = async (content) => {
    box.write('.gnupg/pubring.kbx', content);
    return (await box.run(front, VERIFY, { input: box.bytes('data') })).stdout.match(/GOODSIG|REVKEYSIG/)[0];
  };
  await box.config({ 'keysign.signers': box.write('signers', listed) });
  expect([await verdictWith(keybox), await verdictWith(withRevocation), await verdictWith(keybox)]).toEqual([
    'GOODSIG',
    'REVKEYSIG',
    'GOODSIG',
  ]);

  const revocation = revocationOf(box, key);
  box.env.GNUPGHOME = box.path('none');
  await flips('signers', [listed, listed + revocation], VERIFY, GOOD);
  await flips('signers', [listed, `${listed}${key} valid-before="20200101Z"`], VERIFY, GOOD);
  await flips('own', [secret, otherSecret], ['--status-fd=1', '-bsau', './own'], new RegExp(`SIG_CREATED .* ${key}`));
  await box.config({ 'keysign.signers': [], 'user.signingKey': box.path('own') });
  await flips('own', [secret, otherSecret], VERIFY, GOOD);
  box.env.GNUPGHOME = box.path('.gnupg');
});

test("X.509: the root, a CRL, keysign.requireCrl and gpgsm's trust list", async () => {
  const { box, flips } = await withAgent();
  for (const name of ['root', 'other']) await issue(box, name, { extensions: CA });
  await issue(box, 'leaf', { by: 'root' });
  box.write('signature', box.read(await opensslSignature(box, 'leaf', { chain: ['root'] })));
  await crl(box, 'clean', 'root');
  await crl(box, 'listing', 'root', { revoke: ['leaf'] });
  const trusting = (leaf) => `${fingerprintOf(box, leaf)} S`;
  await flips('.gnupg/trustlist.txt', [trusting('root'), trusting('other')], VERIFY, GOOD);
  box.write('.gnupg/trustlist.txt', '');
  const settings = (flag) => `[keysign]\nsigners = ~/signers\nrevoked = ~/revoked\nrequireCrl = ${flag}\n`;
  box.write('.gitconfig', settings(false));
  box.write('revoked', '');
  await flips('signers', [box.read('root'), box.read('other')], VERIFY, GOOD);
  await flips('.gitconfig', [settings(false), settings(true)], VERIFY, GOOD);
  await flips('revoked', [box.read('clean'), box.read('listing')], VERIFY, GOOD);
});

test('a certificate is validated once, unless a self-signature in it can run out', () => {
  const memo = new Memo();
  const validatedAt = (now, packets) => {
    const keyring = new Keyring(now, memo.forCall({ now: () => now, utcOffset: () => 0 }).cache);
    keyring.add(parsePackets(Buffer.concat(packets)));
    return keyring.all()[0];
  };
  const lasting = certificate(pgpKey(), [USER_ID]);
  expect(validatedAt(CREATED + 200, lasting)).toBe(validatedAt(CREATED, lasting));
  const passing = certificate(pgpKey(), [USER_ID], [], { subpackets: [flags(3), subpacket(3, uint32(100))] });
  expect([CREATED + 99, CREATED + 100, CREATED].map((now) => validatedAt(now, passing).userIds)).toEqual([
    [USER_ID],
    undefined,
    [USER_ID],
  ]);
});

test('what was parsed in one time zone does not serve another, and inputs do not run together', () => {
  const memo = new Memo();
  let made = 0;
  const offsetIn = (offset, ...inputs) =>
    memo.forCall({ utcOffset: () => offset }).cache(
      'kind',
      () => inputs,
      ({ utcOffset }) => [utcOffset(0), ++made],
    );
  expect([offsetIn(0, 'ab', 'c'), offsetIn(0, 'ab', 'c'), offsetIn(60, 'ab', 'c'), offsetIn(60, 'a', 'bc')]).toEqual([
    [0, 1],
    [0, 1],
    [60, 2],
    [60, 3],
  ]);
  const inBytes = (...inputs) => offsetIn(0, ...inputs.map((input) => Buffer.from(input)))[1];
  expect([inBytes('ab', 'c'), inBytes('ab', 'c'), inBytes('a', 'bc'), inBytes('ab', 'd')]).toEqual([4, 4, 5, 6]);
});

test('settings for a directory that was entered through a link count, as they do for git', async () => {
  const { box } = await withAgent();
  const key = await sshKey(box);
  await box.git('init', '--quiet', 'disk/project');
  symlinkSync(box.path('disk'), box.path('work'));
  box.write('allowed', `${EMAIL} ${key.line}\n`);
  box.write('revoked', key.line);
  box.write('for-work', `[keysign]\nrevoked = ${box.path('revoked')}\n`);
  await box.config({ 'keysign.signers': box.path('allowed'), 'includeIf.gitdir:~/work/.path': '~/for-work' });
  box.write('disk/project/signature', await stockSshSignature(box, key.path, { namespace: 'git' }));
  for (const run of [(options) => box.call(VERIFY, options), (options) => box.run(front, VERIFY, options)]) {
    const from = async (cwd) => (await run({ cwd, env: { PWD: box.path(cwd) }, input: box.bytes('data') })).stdout;
    expect(await from('disk/project')).toMatch(GOOD);
    expect(await from('work/project')).toContain('REVKEYSIG');
  }
});

test('with GIT_DIR, the settings of that repository are watched, and the directories above are not', async () => {
  const box = sandbox();
  await box.git('init', '--quiet', '--bare', 'outer/bare');
  await box.config({ 'include.path': 'more' }, 'outer/bare');
  const context = { ...processContext(KEYSIGN), env: { ...box.env, GIT_DIR: '.' }, cwd: box.path('outer/bare') };
  const noticed = [];
  for (const change of [
    () => box.git('init', '--quiet', 'outer'),
    () => box.config({ 'keysign.revoked': 'revoked' }, 'outer/bare'),
    () => box.write('outer/bare/more', '[keysign]\nrevoked = more\n'),
  ]) {
    const watch = await watchSettings(context);
    await change();
    noticed.push(!watch.isUnchanged());
  }
  expect(noticed).toEqual([false, true, true]);
});

test('the settings follow when a repository is made or removed inside another', async () => {
  const { box } = await withAgent();
  const key = await sshKey(box);
  await box.config({ 'keysign.signers': box.write('allowed', `${EMAIL} ${key.line}\n`) });
  await box.git('init', '--quiet', 'outer');
  await box.config({ 'keysign.revoked': box.write('revoked', key.line) }, 'outer');
  box.write('outer/inner/below/signature', await stockSshSignature(box, key.path, { namespace: 'git' }));
  const verdict = async () =>
    (await box.run(front, VERIFY, { cwd: 'outer/inner/below', input: box.bytes('data') })).stdout.match(
      /GOODSIG|REVKEYSIG|ERRSIG/,
    )[0];
  const context = { ...processContext(KEYSIGN), env: box.env, cwd: box.path('outer/inner/below') };
  const [verdicts, noticed] = [[], []];
  for (const change of [
    () => box.git('-C', 'outer', 'symbolic-ref', 'HEAD', 'refs/heads/other'),
    () => box.git('init', '--quiet', 'outer/inner'),
    () => rmSync(box.path('outer/inner/.git'), { recursive: true }),
    () => box.git('init', '--quiet', 'outer/inner'),
    // Without it, git takes the directory for no repository, and looks further up. keysign refuses to follow it.
    () => rmSync(box.path('outer/inner/.git/HEAD')),
    () => box.write('outer/inner/.git/HEAD', 'ref: refs/heads/main\n'),
    () => box.write('outer/inner/.git/HEAD', 'fer: refs/heads/main\n'),
  ]) {
    const watch = await watchSettings(context);
    await change();
    noticed.push(!watch.isUnchanged());
    verdicts.push([await verdict(), await verdict(), await verdict()].join());
  }
  const [outer, inner, damaged] = ['REVKEYSIG', 'GOODSIG', 'ERRSIG'].map((word) => [word, word, word].join());
  expect(verdicts).toEqual([outer, inner, outer, inner, damaged, inner, damaged]);
  expect(noticed).toEqual([false, true, true, true, true, true, true]);
  expect((await agentStatus(box)).direct).toBe(0);
});

test.each(['.gnupg', '.gnupg/pubring.kbx'])('%s does not count as absent when it cannot be seen', async (name) => {
  const { box } = await withAgent();
  const key = await gpgKey(box);
  box.write('signature', await gpgSignature(box, key));
  box.write('listed', await exportPublic(box, key));
  await box.config({ 'keysign.signers': box.path('listed') });
  // A link to itself hides a file from root as well.
  const hidden = box.path(`other/${name}`);
  mkdirSync(dirname(hidden), { recursive: true });
  symlinkSync(hidden, hidden);
  const env = { GNUPGHOME: box.path('other/.gnupg') };
  const { status, stdout, stderr } = await box.run(front, VERIFY, { env, input: box.bytes('data') });
  expect([status, GOOD.test(stdout)]).toEqual([2, false]);
  expect(stderr).toContain(`cannot read ${hidden}`);
});
