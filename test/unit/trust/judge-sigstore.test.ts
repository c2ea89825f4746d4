// Which signatures go to Sigstore's judge, and what another trust makes of its verdicts.
import { expect, test } from 'vitest';
import { fromKeyObject } from '../../../src/crypto/public-key.js';
import { sshPublicKey } from '../../../src/index.js';
import { rootLoader } from '../../../src/trust/trust.js';
import { toVerdict } from '../../../src/trust/verdict.js';
import { DATA, judged, parsed, T, trustOf, verdictOf } from '../../support/judges.js';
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
