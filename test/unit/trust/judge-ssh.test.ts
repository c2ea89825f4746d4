// Each option of an allowed_signers line, at the second or the letter where it begins to count. ssh-keygen(1) has them.

import { sign as signBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { sshFingerprint } from '../../../src/crypto/ssh/key.js';
import { uint32 } from '../../../src/encoding/bytes.js';
import { sshStrings } from '../../../src/encoding/ssh-wire.js';
import { armorSshsig, encodeSshsig } from '../../../src/formats/ssh/sshsig.js';
import { importKey, sign, sshPublicKey } from '../../../src/index.js';
import { findPrincipals } from '../../../src/trust/ssh/judge.js';
import { keepEvidence } from '../../../src/trust/store/evidence-lines.js';
import { futureNote, levelShortfall, spanOf, unreadable } from '../../../src/trust/verdict.js';
import { DATA, judged, matchOf, parsed, stamp, storeOf, T, trustOf, verdictOf } from '../../support/judges.js';
import { newKeyPair } from '../../support/key-pairs.js';
import { Maker, sha256 } from '../../support/maker.js';
import { party } from '../../support/pki.js';

async function newKey(type = 'ed25519', options = {}) {
  const { privateKey } = newKeyPair(type, options);
  const signer = await importKey(privateKey);
  const line = sshPublicKey(signer.publicKey);
  const { armored } = await sign(DATA, signer, { format: 'ssh', namespace: 'git' });
  return { privateKey, signer, line, blob: Buffer.from(line.split(' ')[1], 'base64'), signature: armored };
}

const [key, authority] = [await newKey(), await newKey()];
const uint64 = (value) => Buffer.concat([uint32(0), uint32(value)]);

/** The key's signature, with a certificate in it. PROTOCOL.certkeys has the format. */
function certified({ kind = 1, names = ['dev'], from = T - 1000, to = T + 1000 } = {}) {
  const body = Buffer.concat([
    sshStrings('ssh-ed25519-cert-v01@openssh.com', 'nonce', key.blob.subarray(-32)),
    ...[uint64(1), uint32(kind), sshStrings('id', sshStrings(...names)), uint64(from), uint64(to)],
    sshStrings('', '', '', authority.blob),
  ]);
  const blob = Buffer.concat([
    body,
    sshStrings(sshStrings('ssh-ed25519', signBytes(null, body, authority.privateKey))),
  ]);
  const value = Buffer.from(key.signature.replace(/-----.*|\n/g, ''), 'base64').subarray(-64);
  return armorSshsig(encodeSshsig({ blob }, 'git', 'sha512', sshStrings('ssh-ed25519', value)));
}

const listing = (lines, { line } = key) => lines.map((start) => `${start} ${line}`).join('\n');
const [NOT_YET, ENDED] = [/^expired dev: signers:1: key is not yet valid/, /^expired dev: signers:1: key has expired/];

test.each([
  [[`dev valid-after=${stamp(0)}`], {}, /^good dev$/],
  [[`dev valid-after=${stamp(1)}`], {}, NOT_YET],
  [[`dev valid-before=${stamp(0)}`], {}, /^good dev$/],
  [[`dev valid-before=${stamp(-1)}`], {}, ENDED],
  [[`dev valid-before=${stamp(-1)}`], { signedAt: T - 1 }, /^good dev$/],
  [[`dev valid-before=${stamp(-1)}`], { signedAt: T - 1, validAt: T }, ENDED],
  [[`dev valid-after=${stamp(500)}`], { signedAt: T + 600 }, NOT_YET],
  [[`dev valid-after=${stamp(500)}`], { signedAt: T + 600, exactTime: true }, /^good dev$/],
  [['dev'], { signedAt: T + 301 }, /^good dev: the signature is dated .* in the future/],
  [['dev namespaces="file"'], {}, /^untrusted: signers:1: key is not permitted for use in signature namespace "git"$/],
  [['dev namespaces="file,g*"'], {}, /^good dev$/],
  [['dev'], { namespace: 'file' }, /^bad: the signature is for the namespace "git", not "file"$/],
  [['dev'], { data: Buffer.from('other') }, /^bad: the signature does not match the data$/],
  [['dev,ops'], {}, /^good dev$/],
  [['dev,ops'], { principal: 'ops' }, /^good ops$/],
  [['dev,ops'], { principal: 'pat' }, /^untrusted: signers:1: the key is not allowed for pat$/],
  [['!dev'], {}, /^untrusted: signers:1: the key is not allowed for any principal$/],
  [['*,!ci'], { principal: 'CI' }, /^untrusted: .* not allowed for CI$/],
  [['*,!ci'], { principal: 'dev' }, /^good dev$/],
  [['Dev,ops'], { email: 'dEV' }, /^good dEV$/],
  [['dev'], { email: 'ops' }, /^wrong-identity dev: signed by dev, committed by ops$/],
  [['*'], { email: '' }, /^wrong-identity \*: signed by \*, committed by nobody with an address$/],
  [['dev'], { minimumLevel: 'fully' }, /^good dev$/],
  [['dev'], { minimumLevel: 'ultimate' }, /^untrusted dev: the key's trust level is fully, and .* is ultimate$/],
  [[`dev valid-before=${stamp(-1)}`], { minimumLevel: 'ultimate' }, ENDED],
  // Of several lines, the best counts.
  [['ops', `dev valid-before=${stamp(-1)}`], { email: 'dev' }, /^expired dev: signers:2/],
  [[`dev valid-before=${stamp(-1)}`, 'ops'], {}, /^good ops$/],
  [['dev', 'ops'], { email: 'ops' }, /^good ops$/],
  // But git asks only about the first that is valid.
  [['dev namespaces="file"', 'ops'], {}, /^untrusted: signers:1: key is not permitted/],
  [['dev namespaces="file"', 'ops'], { principal: 'ops' }, /^good ops$/],
  [['dev,ops namespaces="file"', 'ops'], {}, /^good ops$/],
  [['dev namespaces="file"', `ops valid-before=${stamp(-1)}`], {}, /^expired ops/],
  [[`dev namespaces="file",valid-before=${stamp(-9)}`, 'ops'], {}, /^good ops$/],
  [[`dev namespaces="file",valid-before=${stamp(-9)}`, 'ops'], { signedAt: T - 9 }, /^untrusted/],
  [[`dev valid-after=${stamp(500)}`, 'ops'], { signedAt: T + 600 }, /^good ops: /],
])('the lines %j, asked with %j', async (lines, circumstances, expected) => {
  expect(await judged(trustOf([listing(lines)]), key.signature, circumstances)).toMatch(expected);
});

test("only git's namespace goes by the first valid line", async () => {
  const { armored } = await sign(DATA, key.signer, { format: 'ssh', namespace: 'file' });
  const trust = trustOf([listing(['dev namespaces="git"', 'ops'])]);
  expect(await judged(trust, armored, { namespace: 'file' })).toBe('good ops');
});

test.each([
  ['*', {}, {}, /^good dev$/],
  ['d*', { names: ['ops', 'dev'] }, {}, /^good dev$/],
  ['ops', {}, {}, /^untrusted: .* not allowed for any of the certificate's principals$/],
  ['*', { kind: 2 }, {}, /^untrusted: .* not allowed for any of/],
  ['*', { kind: 2 }, { principal: 'dev' }, /^untrusted: .* not allowed for dev$/],
  ['*', {}, { principal: 'ops' }, /^untrusted: .* not allowed for ops$/],
  ['*', { names: ['ops', 'Dev'] }, { email: 'dEV' }, /^good dEV$/],
  ['*', {}, { email: 'ops' }, /^wrong-identity dev/],
  ['dev', { names: ['dev', 'ops'] }, { email: 'ops' }, /^wrong-identity dev/],
  ['*', { to: T + 1 }, {}, /^good dev$/],
  ['*', { to: T }, {}, /^expired dev: the certificate expired on/],
  ['*', { from: T + 300 }, {}, /^good dev$/],
  ['*', { from: T + 301 }, {}, /^expired dev: the certificate is not valid until .*: check the signer's clock/],
  ['*', { from: T + 1 }, { exactTime: true }, /^expired dev: the certificate is not valid until .* UTC$/],
])('an authority for %s, a certificate with %j, asked with %j', async (names, options, circumstances, expected) => {
  const trust = trustOf([listing([`${names} cert-authority`], authority)]);
  expect(await judged(trust, certified(options), circumstances)).toMatch(expected);
});

test("a certificate may start five minutes ahead on several of its authority's lines too", async () => {
  const trust = trustOf([listing(['dev cert-authority', '* cert-authority'], authority)]);
  expect(await judged(trust, certified({ from: T + 300 }))).toBe('good dev');
});

test('a certificate that is listed by itself is a plain key, whose dates are those of its line', async () => {
  const signature = certified({ to: T });
  const line = `ssh-ed25519-cert-v01@openssh.com ${parsed(signature).sshsig.identity.blob.toString('base64')}`;
  expect(await judged(trustOf([listing(['dev'], { line })]), signature)).toBe('good dev');
  expect(await judged(trustOf([listing([`dev valid-before=${stamp(-1)}`], { line })]), signature)).toMatch(ENDED);
});

test('a post-quantum signature is not given to the thread pool', async () => {
  const signature = readFileSync(new URL('../../../fixtures/openssh-10.6/key.sig', import.meta.url));
  expect(await matchOf(trustOf([]), signature)).toBeNull();
});

test('a key or an authority that is not listed is named as that', async () => {
  const trust = trustOf([listing(['dev'], authority)]);
  expect(await verdictOf(trust, key.signature)).toMatchObject({
    status: 'untrusted',
    reason: 'the key is not among the trusted signers',
    cause: 'not-listed',
  });
  expect(await judged(trust, certified())).toBe(
    "untrusted: the certificate's authority is not among the trusted signers",
  );
  expect([trust.mayKnow(parsed(key.signature)), trust.mayKnow(parsed(authority.signature))]).toEqual([false, true]);
  expect(trustOf([], { personal: {} }).mayKnow(parsed(key.signature))).toBe(true);
});

test('a revoked key is called that, listed or not, and an older verdict can be marked', async () => {
  const revoking = trustOf([listing(['dev'])], { revoked: [key.line] });
  expect(await judged(revoking, key.signature)).toBe('revoked dev: the key is revoked by revoked');
  expect(await judged(trustOf([], { revoked: [key.line] }), key.signature)).toBe(
    'revoked: the key is revoked by revoked',
  );
  const plain = trustOf([listing(['dev'])]);
  const good = await verdictOf(plain, key.signature);
  expect([await plain.revocationOf(good), await plain.markIfRevoked(good)]).toEqual([null, good]);
  expect(await revoking.revocationOf(good)).toMatchObject({ status: 'revoked' });
  expect(await revoking.markIfRevoked(good)).toMatchObject({ status: 'good', cause: 'revoked-later' });
});

test('RSA with SHA-1 is not allowed in a signature', async () => {
  const rsa = await newKey('rsa', { modulusLength: 1024 });
  const signature = armorSshsig(encodeSshsig(rsa, 'git', 'sha512', sshStrings('ssh-rsa', Buffer.alloc(128, 1))));
  expect(await judged(trustOf([listing(['dev'], rsa)]), signature)).toMatch(/^unsupported: .* \(ssh-rsa\)/);
});

test('the principals are those of the first line that is valid and has any', () => {
  const found = (lines, signature, signer) =>
    findPrincipals(storeOf([listing(lines, signer)]), parsed(signature).sshsig.identity, T);
  expect(found([`old valid-before=${stamp(-1)}`, 'dev,ops', 'pat'], key.signature)).toEqual({
    names: ['dev', 'ops'],
    lapses: [expect.stringContaining('signers:1: key has expired')],
  });
  const lines = ['pat cert-authority', 'd* cert-authority'];
  expect(found(lines, certified({ names: ['ops', 'dev'] }), authority)).toEqual({ names: ['dev'], lapses: [] });
  expect(found(lines, certified({ kind: 2 }), authority)).toEqual({ names: [], lapses: [] });
});

test.each([
  [['dev'], [], true],
  [[`dev valid-after=${stamp(0)},valid-before=${stamp(1)}`], [], true],
  [[`dev valid-after=${stamp(1)}`], [], false],
  [[`dev valid-before=${stamp(0)}`], [], false],
  [['dev namespaces="file"'], [], false],
  [['dev namespaces="file"', 'ops'], [], true],
  [['dev'], ['the key'], false],
])('with the lines %j and the revocations %j, somebody can go on signing: %s', async (lines, revoked, expected) => {
  const trust = trustOf([listing(lines)], { revoked: revoked.map(() => key.line) });
  expect(await trust.hasSignerAt(T)).toBe(expected);
});

test('nobody can go on signing with a key of an unknown type', async () => {
  const line = `ssh-newer ${sshStrings('ssh-newer', 'a key').toString('base64')}`;
  expect(await trustOf([listing(['dev'], { line })]).hasSignerAt(T)).toBe(false);
});

test("a result from the thread pool takes the check's place, but only for the same key", async () => {
  const trust = trustOf([listing(['dev']), listing(['ops'], authority)]);
  const match = await matchOf(trust, key.signature);
  const data = Buffer.from('not read');
  expect(await judged(trust, key.signature, { match, data })).toBe('good dev');
  expect(await judged(trust, authority.signature, { match, data })).toMatch(/^bad/);
  expect(await judged(trust, key.signature, { match: { ...match, outcome: { holds: false } } })).toMatch(/^bad/);
});

test.each([
  [['dev'], {}, 'not-allowed', true],
  [[`dev valid-before=${stamp(-1)}`], {}, 'expired', true],
  [['dev namespaces="file"'], {}, 'untrusted', true],
  [['dev'], { email: 'ops' }, 'wrong-identity', false],
])('where evidence is demanded, %j with %j is %s', async (lines, circumstances, status, isMarked) => {
  for (const demand of ['requireAttestation', 'requireTouch']) {
    const verdict = await verdictOf(trustOf([listing(lines)], { [demand]: true }), key.signature, circumstances);
    expect([verdict.status, 'unattested' in verdict]).toEqual([status, isMarked]);
  }
});

test('a FIDO key with evidence needs a touch for each signature, but only under requireTouch', async () => {
  const [maker, holder] = [new Maker(), party('Dev', newKeyPair('ed25519'))];
  const type = 'sk-ssh-ed25519@openssh.com';
  const blob = sshStrings(type, holder.spki.subarray(-32), 'ssh:');
  function signedWith(flags) {
    const state = Buffer.of(flags, 0, 0, 0, 1);
    const message = Buffer.concat([Buffer.from('SSHSIG'), sshStrings('git', '', 'sha256', sha256(DATA))]);
    const value = signBytes(null, Buffer.concat([sha256('ssh:'), state, sha256(message)]), holder.privateKey);
    return armorSshsig(encodeSshsig({ blob }, 'git', 'sha256', Buffer.concat([sshStrings(type, value), state])));
  }
  const [touched, untouched] = [signedWith(1), signedWith(0)];
  const fingerprint = sshFingerprint(parsed(touched).sshsig.identity.key);
  const lines = keepEvidence(`dev ${type} ${blob.toString('base64')}\n`, fingerprint, maker.fidoEvidence(holder));
  const attestationRoots = async () => [{ label: 'roots', data: Buffer.from(maker.pem) }];
  const under = (demand, signature) => judged(trustOf([lines], { [demand]: true, attestationRoots }), signature);
  expect(await under('requireAttestation', untouched)).toBe('good dev');
  expect(await under('requireTouch', touched)).toBe('good dev');
  expect(await under('requireTouch', untouched)).toMatch(/^not-allowed dev: .* was not touched for this signature$/);
});

describe('what all judges share', () => {
  test.each([
    [T - 9, {}, [-9, -9], false],
    [T - 9, { validAt: T }, [-9, 0], false],
    [T - 9, { validAt: T - 20 }, [-20, -9], false],
    [T + 300, {}, [0, 300], false],
    [T + 301, {}, [0, 301], true],
    [T + 301, { exactTime: true }, [301, 301], false],
    [T + 301, { validAt: T + 301 }, [301, 301], false],
  ])('the span for a signature of %i with %j', (claimed, more, [first, last], isRemarked) => {
    const circumstances = { now: T, ...more };
    expect(spanOf(claimed, circumstances)).toEqual({ first: T + first, last: T + last });
    expect(futureNote(claimed, circumstances) !== null).toBe(isRemarked);
  });

  test('a key that is at least marginal is vouched for', () => {
    expect(['undefined', 'marginal'].map((level) => levelShortfall(level, {}))).toEqual([
      'nothing vouches for the key',
      null,
    ]);
  });

  test("an error that is no parser's is not made a verdict", () => {
    expect(() => unreadable(new RangeError('a fault'), 'ssh')).toThrow('a fault');
  });
});
