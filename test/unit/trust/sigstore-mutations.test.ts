// Changed bundles and log entries. A change gives a verdict and never a crash, and is good only if all that the
// signature and its proofs cover is as it was.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { createTrust, verify } from '../../../src/index.js';
import { forAll, mutated } from '../../support/property.js';
import { der, sha256 } from '../../support/sigstore/der.js';
import { Instance, ISSUER } from '../../support/sigstore/instance.js';

const [DATA, EMAIL] = ['some data\n', 'dev@example.com'];
const instance = new Instance();
const signer = instance.login(EMAIL);
const trustedRoot = JSON.stringify(instance.trustedRoot);
const trust = createTrust({ signers: [`${EMAIL} sigstore:${ISSUER} ${EMAIL}`], trustedRoot });
const subjects = [{ digest: { sha256: sha256(DATA).toString('hex') } }];
const BUNDLES = [{}, { subjects }, { log: 2 }].map((options) => instance.bundle(DATA, signer, options));

const decoded = (base64) => Buffer.from(String(base64), 'base64');

/** What no change may touch in a bundle that stays good. */
function essenceOf({ verificationMaterial: material, messageSignature: message, dsseEnvelope: envelope }) {
  const signed = message
    ? [message.messageDigest.digest, message.signature]
    : [envelope.payload, envelope.signatures[0].sig];
  const promised = (material.tlogEntries ?? []).filter?.((entry) => entry.inclusionPromise) ?? [];
  const stamps = material.timestampVerificationData?.rfc3161Timestamps ?? [];
  return {
    bytes: [material.certificate.rawBytes, ...signed].map(decoded),
    entries: promised.map((entry) => [Number(entry.integratedTime), decoded(entry.canonicalizedBody)]),
    isStamped: Array.isArray(stamps) && stamps.length > 0,
  };
}

async function expectNoGain(text, original) {
  const { status } = await verify(DATA, text, trust);
  if (status === 'good') expect(essenceOf(JSON.parse(text))).toEqual(essenceOf(original));
}

function pathsIn(value, path = []) {
  const inner =
    typeof value === 'object' ? Object.keys(value).flatMap((key) => pathsIn(value[key], [...path, key])) : [];
  return path.length > 0 ? [path, ...inner] : inner;
}

function replaced(value, [key, ...rest], change) {
  if (key === undefined) return change(value);
  return Object.assign(Array.isArray(value) ? [...value] : { ...value }, { [key]: replaced(value[key], rest, change) });
}

test('the samples are good', async () => {
  for (const bundle of BUNDLES) expect((await verify(DATA, JSON.stringify(bundle), trust)).status).toBe('good');
});

test('a bundle with a member of another shape', () => {
  const member = fc.constantFrom(...BUNDLES.flatMap((bundle) => pathsIn(bundle).map((path) => [bundle, path])));
  const shape = fc.constantFrom(
    undefined,
    null,
    true,
    -1,
    1e300,
    '',
    'x',
    '99999999999999999999',
    [],
    [null],
    {},
    { toString: 1 },
  );
  return forAll(
    [member, shape],
    ([bundle, path], other) => expectNoGain(JSON.stringify(replaced(bundle, path, () => other)), bundle),
    150,
  );
});

test('a bundle with changed bytes in one member', () => {
  const texts = BUNDLES.flatMap((bundle) =>
    pathsIn(bundle).flatMap((path) => {
      const text = path.reduce((value, key) => value[key], bundle);
      if (typeof text !== 'string') return [];
      const encoding = /^[\w+/]{40,}=*$/.test(text) ? 'base64' : 'utf8';
      return mutated(Buffer.from(text, encoding)).map((data) => [
        bundle,
        replaced(bundle, path, () => data.toString(encoding)),
      ]);
    }),
  );
  return forAll([fc.oneof(...texts)], ([bundle, changed]) => expectNoGain(JSON.stringify(changed), bundle), 150);
});

test("gitsign's signature with a changed log entry is good only with the log's own time and signature in it", async () => {
  let entry;
  const keep = (bytes) => {
    entry = bytes;
    return der(4, bytes);
  };
  const original = instance.gitsign(DATA, signer, { entry: keep });
  expect((await verify(DATA, original, trust)).status).toBe('good');
  // After the index and the log's id, and the entry's kind, come the time and the promise.
  const timeAt = entry.indexOf('0.0.1') + 5;
  const proven = [entry.subarray(timeAt, timeAt + 6), entry.subarray(timeAt + 10, timeAt + 10 + entry[timeAt + 9])];
  const signature = decoded(original.replace(/-----.*/g, ''));
  // At the same length, it fits into the signature in place.
  const resized = mutated(entry).map((changed) =>
    Buffer.concat([changed, entry.subarray(changed.length)], entry.length),
  );
  await forAll(
    [resized],
    async (changed) => {
      const copy = Buffer.from(signature);
      changed.copy(copy, signature.indexOf(entry));
      const { status } = await verify(DATA, copy, trust);
      expect(['good', 'unlogged', 'untrusted', 'expired']).toContain(status);
      if (status === 'good') expect(proven.map((part) => changed.includes(part))).toEqual([true, true]);
    },
    150,
  );
});
