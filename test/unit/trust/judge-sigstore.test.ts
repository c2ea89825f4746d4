// Which signatures go to Sigstore's judge, and what another trust makes of its verdicts.
import { describe, expect, test } from 'vitest';
import { fromKeyObject } from '../../../src/crypto/public-key.js';
import { sshPublicKey } from '../../../src/index.js';
import { rootLoader } from '../../../src/trust/trust.js';
import { toVerdict } from '../../../src/trust/verdict.js';
import { DATA, judged, parsed, stamp, T, trustOf, verdictOf } from '../../support/judges.js';
import { certify } from '../../support/sigstore/der.js';
import { Instance, ISSUER, plainKey } from '../../support/sigstore/instance.js';

const EMAIL = 'dev@example.com';
const IDENTITY = `sigstore:${ISSUER} ${EMAIL}`;
const LINE = `${EMAIL} ${IDENTITY}`;
const instance = new Instance();
const signer = instance.login(EMAIL, { time: T });
const [bundle, commit] = [JSON.stringify(instance.bundle(DATA, signer)), instance.gitsign(DATA, signer)];
const root = { label: 'root', data: Buffer.from(JSON.stringify(instance.trustedRoot)) };
const listing = (lines, options) => trustOf(lines, { sigstoreRoot: rootLoader(async () => root), ...options });

test('a listed identity signs bundles and commits, and the verdict names it', async () => {
  const trust = listing([LINE]);
  for (const signature of [bundle, commit]) {
    expect(trust.mayKnow(parsed(signature))).toBe(true);
    expect(toVerdict(await verdictOf(trust, signature))).toMatchObject({
      status: 'good',
      sigstore: { identity: EMAIL, issuer: ISSUER },
    });
  }
});

test('an identity can sign no seal, so it is nobody who can go on signing', async () => {
  expect(await listing([LINE]).hasSignerAt(T)).toBe(false);
});

test('a commit with no log entry is good only where that is allowed', async () => {
  const unlogged = instance.gitsign(DATA, signer, { entry: null });
  expect(await judged(listing([LINE]), unlogged)).toMatch(/^unlogged/);
  expect(await judged(listing([LINE], { allowUnlogged: true }), unlogged)).toMatch(/^good/);
});

test('where no identity is listed, a commit needs no trusted root, and goes by the X.509 anchors', async () => {
  const unread = { sigstoreRoot: () => Promise.reject(new Error('the root was read')) };
  expect(await verdictOf(trustOf([], unread), commit)).toMatchObject({
    status: 'untrusted',
    cause: 'identity-not-listed',
    reason: `its keyless identity is not among the trusted signers: ${IDENTITY}`,
  });
  expect(await judged(trustOf([instance.authority], unread), commit)).toBe(`good ${EMAIL}`);
});

test("a bundle's signer is known to be revoked by another trust, as an identity or as a plain key", async () => {
  const key = plainKey();
  const line = sshPublicKey(fromKeyObject(key.publicKey));
  const trust = listing([LINE, `${EMAIL} namespaces="sigstore" ${line}`]);
  const byKey = JSON.stringify(instance.bundle(DATA, key, { time: T }));
  const verdicts = [await verdictOf(trust, bundle), await verdictOf(trust, byKey)];
  const filesUnder = (...revoked) => Promise.all(verdicts.map((one) => trustOf([], { revoked }).revokedBy(one)));
  expect(await filesUnder(IDENTITY)).toEqual(['revoked', null]);
  expect(await filesUnder(line)).toEqual([null, 'revoked']);
});

describe('a listed signer is refused', () => {
  const key = plainKey();
  const KEY_LINE = `${EMAIL} namespaces="sigstore" ${sshPublicKey(fromKeyObject(key.publicKey))}`;
  const trust = listing([LINE, KEY_LINE], { allowUnlogged: true });
  const statusOf = async (signature, circumstances, under = trust) =>
    (await verdictOf(under, signature.mediaType ? JSON.stringify(signature) : signature, circumstances)).status;

  /** A bundle whose log has recorded its signature as one over other data. */
  function mislogged(by) {
    const made = instance.bundle(DATA, by, { time: T });
    const body = JSON.parse(Buffer.from(made.verificationMaterial.tlogEntries[0].canonicalizedBody, 'base64'));
    body.spec.data.hash.value = '0'.repeat(64);
    made.verificationMaterial.tlogEntries = [instance.record(body, T)];
    return made;
  }

  test('for a commit that has been changed', async () => {
    expect(await statusOf(commit, { data: Buffer.from('other') })).toBe('bad');
  });

  test("for another's commit, though it need not be logged", async () => {
    const unlogged = instance.gitsign(DATA, signer, { entry: null });
    expect(await statusOf(unlogged, { email: 'pat@example.com' })).toBe('wrong-identity');
  });

  test('below the trust level that git asks for', async () => {
    expect(await statusOf(bundle, { minimumLevel: 'ultimate' })).toBe('untrusted');
  });

  test('if the log entry is for other data, even with a plain key, which needs none', async () => {
    expect([await statusOf(mislogged(signer)), await statusOf(mislogged(key))]).toEqual(['untrusted', 'untrusted']);
  });

  test('if any proof shows that it signed before it was trusted', async () => {
    const made = instance.bundle(DATA, signer);
    const later = instance.timestamp(Buffer.from(made.messageSignature.signature, 'base64'), T + 500);
    made.verificationMaterial.timestampVerificationData.rfc3161Timestamps = [
      { signedTimestamp: later.toString('base64') },
    ];
    const from = (seconds) => listing([`${EMAIL} valid-after=${stamp(seconds)} ${IDENTITY}`]);
    const statusFrom = (seconds) => statusOf(made, { now: T + 900 }, from(seconds));
    expect([await statusFrom(0), await statusFrom(100)]).toEqual(['good', 'expired']);
  });

  test.each([
    ["is an authority's", () => instance.login(EMAIL, { time: T, isAuthority: true }), 'untrusted'],
    [
      'names no identity',
      () => certify(key, instance.authority, { from: T, to: T + 600, extensions: [] }),
      'unsupported',
    ],
    [
      'has another key, which cannot sign',
      () => instance.login(EMAIL, { time: T, key: { ...key, spki: plainKey('x25519', {}).spki } }),
      'unsupported',
    ],
  ])('with a certificate that %s', async (_, login, status) => {
    expect(await statusOf(instance.bundle(DATA, login(), { time: T }))).toBe(status);
  });
});
