// Evidence of each kind from a test maker: what is accepted, and beside it each thing that never is.

import { X509Certificate } from 'node:crypto';
import { encode } from 'cborg';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { fromKeyObject, sameKey } from '../../../src/crypto/public-key.js';
import { keyFingerprint } from '../../../src/crypto/ssh/key.js';
import { encodeArmor } from '../../../src/encoding/armor.js';
import { sshStrings } from '../../../src/encoding/ssh-wire.js';
import { armorChallenge, parseChallenge } from '../../../src/trust/attestation/challenge.js';
import { armorEvidence, packEvidence, parseEvidence } from '../../../src/trust/attestation/evidence.js';
import { judgeEvidence, unreadableEvidence } from '../../../src/trust/attestation/judge.js';
import { Roots } from '../../../src/trust/attestation/roots.js';
import { challengeFor } from '../../../src/trust/attestation/tpm.js';
import { YUBICO_INTERMEDIATES, YUBICO_ROOTS } from '../../../src/trust/attestation/yubico.js';
import { evidenceLines, keepEvidence } from '../../../src/trust/store/evidence-lines.js';
import { newKeyPair } from '../../support/key-pairs.js';
import { BOUND_TO_TPM, Maker, PIV_TOUCH, SERIAL, sha256, statementAbout, tpmClaim } from '../../support/maker.js';
import { certify, DAY, NOW, party } from '../../support/pki.js';
import { bytes, forAll, mutated, resultOrTypedError } from '../../support/property.js';

const maker = new Maker();
const stranger = new Maker();
const dev = party('Dev');
const keyOf = (holder, more) => ({ ...fromKeyObject(holder.publicKey), ...more });
const rootsOf = (...makers) => new Roots(makers.map(({ pem }) => ({ data: Buffer.from(pem), label: 'roots' })));
const ROOTS = rootsOf(maker);

function judged(data, { roots = ROOTS, keys = null, answerCheck = 'vouched' } = {}) {
  let evidence;
  try {
    evidence = parseEvidence(Buffer.from(data));
  } catch (error) {
    return unreadableEvidence(error);
  }
  return judgeEvidence(evidence, { roots, keys, answerCheck });
}

function said(...args) {
  const { status, reason } = judged(...args);
  return reason ? `${status}: ${reason}` : status;
}

const ANSWER = encodeArmor('TPM2 ANSWER', Buffer.from('a secret'));
const tpmEvidence = (options, certificates = [maker.endorsement().pem]) =>
  tpmClaim(dev, certificates, options) + ANSWER;
const SAMPLES = {
  piv: [maker.cardEvidence(dev), keyOf(dev)],
  'openpgp-card': [maker.cardEvidence(dev, { applet: 'openpgp' }), keyOf(dev)],
  fido: [maker.fidoEvidence(dev, { extensions: { credProtect: 3 } }), keyOf(dev, { fido: 'ssh:' })],
  tpm: [tpmEvidence(), keyOf(dev)],
};

describe.each(Object.entries(SAMPLES))('evidence of the kind %s', (kind, [data, key]) => {
  test('is about its own key, and no other', () => {
    expect(judged(data, { keys: [key] })).toMatchObject({ status: 'good', kind, key, maker: 'Example Devices' });
    expect(said(data, { keys: [keyOf(party('Eve'), { fido: key.fido })] })).toMatch(/^bad: it is about another key/);
    // The same point, as a FIDO key where it is none and the other way round.
    expect(said(data, { keys: [{ ...key, fido: key.fido ? undefined : 'ssh:' }] })).toMatch(/^bad/);
  });

  test("may be about any of a certificate's keys, and else names its own", () => {
    const other = keyOf(party('Eve'), { fido: key.fido });
    expect(said(data, { keys: [other, key] })).toBe('good');
    expect(said(data, { keys: [other] })).toBe(`bad: it is about another key, ${keyFingerprint(key)}`);
    expect(said(data, { keys: [key], roots: rootsOf(stranger) })).toMatch(/^untrusted: no known maker/);
  });

  test('needs a known root, whatever an unknown one is called', () => {
    for (const roots of [rootsOf(stranger), new Roots(null)])
      expect(said(data, { roots })).toMatch(/^untrusted: no known maker/);
    expect(said(data, { roots: rootsOf(stranger, maker) })).toBe('good');
  });

  test('is the same in each form', () => {
    const evidence = parseEvidence(Buffer.from(data));
    const [armored, packed] = [armorEvidence(evidence), packEvidence(evidence)];
    const utf16 = Buffer.from(`\ufeff${armored.replaceAll('\n', '\r\n')}`, 'utf16le');
    for (const form of [armored, `A remark\n${armored}`, utf16, packed, packed.toString('base64')])
      expect(parseEvidence(Buffer.from(form))).toEqual(evidence);
  });

  test('never says anything new after an edit', async () => {
    const original = judged(data);
    await forAll([mutated(packEvidence(parseEvidence(Buffer.from(data))), data)], (edited) => {
      const finding = judged(edited);
      // Only the answer binds a TPM's key, and the next test has that.
      if (finding.status === 'good')
        expect(finding).toEqual(kind === 'tpm' ? { ...original, key: finding.key } : original);
      else expect(finding.reason).toEqual(expect.any(String));
    });
  });
});

describe("a YubiKey's statement", () => {
  test.each(Object.entries(PIV_TOUCH))('tells the device, and the touch policy %s', (name, touch) => {
    const facts = { serial: SERIAL, firmware: '5.4.3', pin: 'once', touch: name };
    expect(judged(maker.cardEvidence(dev, { touch }))).toMatchObject(facts);
  });

  test('may come first or last, as PEM or DER, twice, and among authorities', () => {
    const card = maker.card();
    const statement = statementAbout(dev, card.holder);
    expect(said(card.pem + statement.pem)).toBe('good');
    expect(said(statement.pem + maker.pem + card.pem + statement.pem)).toBe('good');
    expect(said(Buffer.concat([card.der, statement.der]))).toBe('good');
    expect(said(statement.pem)).toMatch(/^untrusted: the certificate of the card's attestation key is missing/);
    expect(said(card.pem)).toMatch(/^malformed: none of its certificates is a YubiKey's statement/);
    expect(said(statement.pem + maker.card().pem)).toMatch(/^bad: the statement is not signed by this card/);
  });

  test('holds under a certificate that is no authority, or has run out, below a root of path length 0', () => {
    const old = new Maker('Old Devices', null, { pathLength: 0 });
    for (const options of [{}, { ca: true, pathLength: 0 }, { to: NOW - DAY }]) {
      const card = old.card('piv', options);
      expect(said(card.pem + statementAbout(dev, card.holder).pem, { roots: rootsOf(old) })).toBe('good');
    }
  });

  test("is never one that a user's own slot key has signed", () => {
    const card = maker.card('piv', { ca: true, pathLength: 0 });
    const genuine = statementAbout(dev, card.holder);
    const forged = statementAbout(party('A key file'), genuine.holder);
    expect(said(genuine.pem + card.pem)).toBe('good');
    expect(said(forged.pem + genuine.pem + card.pem)).toMatch(/^malformed: it holds several statements/);
    expect(said(forged.pem + card.pem)).toMatch(/^bad/);
    // Nor does it help to put a certificate with the attestation key's name under the slot's key, or under the card's.
    for (const issuer of [genuine.holder, card.holder]) {
      const between = certify(party(card.holder.name), issuer);
      const chain = statementAbout(party('A key file'), between.holder).pem + between.pem + card.pem;
      expect(said(chain)).toMatch(/^untrusted: no known maker/);
    }
  });

  test("is signed by that applet's attestation key, and by no other key that the root certifies", () => {
    for (const other of [maker.batch(), maker.card('openpgp'), maker.endorsement()])
      expect(said(statementAbout(dev, other.holder).pem + other.pem)).toMatch(/^untrusted: .* is missing/);
  });

  test('counts an intermediate authority that is among the roots, and not one that it brings', () => {
    const line = new Maker('A Product Line', maker);
    expect(said(line.cardEvidence(dev), { roots: rootsOf(maker, line) })).toBe('good');
    expect(said(line.cardEvidence(dev) + line.pem)).toMatch(/^untrusted/);
  });

  test('is refused under a critical extension that is not known, or with a damaged field', () => {
    const card = maker.card('piv', { more: [['2a0304', '0500']] });
    expect(said(card.pem + statementAbout(dev, card.holder).pem)).toMatch(/^unsupported: .* critical extension/);
    expect(said(maker.cardEvidence(dev, { firmware: Buffer.of(5) }))).toMatch(/^malformed: .* firmware/);
  });

  test('of the OpenPGP applet must say that the key was generated there', () => {
    const from = (source) => said(maker.cardEvidence(dev, { applet: 'openpgp', source }));
    expect(from(1)).toBe('good');
    for (const source of [0, 2, null]) expect(from(source)).toMatch(/^not-allowed: the key was not made on the card/);
  });

  test('of the OpenPGP applet tells whether its touch can be turned off', () => {
    const findings = [0, 1, 2, 3, 4, 5].map((touch) => judged(maker.cardEvidence(dev, { applet: 'openpgp', touch })));
    expect(findings.map(({ touch }) => touch)).toEqual(['never', 'always', 'always', 'cached', 'cached', null]);
    expect(findings.flatMap(({ isTouchOptional }, index) => (isTouchOptional ? [index] : []))).toEqual([1, 3]);
    expect(findings[0]).toMatchObject({ serial: SERIAL, firmware: '5.4.3', pin: null });
  });
});

describe("a FIDO key's file", () => {
  const fido = (options, inquiry) => said(maker.fidoEvidence(dev, options), inquiry);

  test('tells the model, the firmware and whether a PIN is needed', () => {
    const model = '6120736f-6674-7761-7265-206d6f64656c';
    expect(judged(SAMPLES.fido[0])).toMatchObject({ model, firmware: '5.4.3', pin: 'always', serial: null });
    expect(judged(maker.fidoEvidence(dev, { extensions: { credProtect: 2 } })).pin).toBeNull();
    const edwards = party('Dev', newKeyPair('ed25519'));
    expect(judged(maker.fidoEvidence(edwards)).key).toEqual(keyOf(edwards, { fido: 'ssh:' }));
  });

  test('is refused for a key that can be copied, or has been', () => {
    expect(fido({ flags: 0x04 })).toBe('good');
    for (const flags of [0x08, 0x10, 0x18]) expect(fido({ flags })).toMatch(/^not-allowed: .* can be copied/);
  });

  test('answers one challenge', () => {
    const evidence = parseEvidence(maker.fidoEvidence(dev, { challenge: 'mine' }));
    const under = (challenge) => said(packEvidence({ ...evidence, challenge: challenge && Buffer.from(challenge) }));
    expect(under('mine')).toBe('good');
    for (const challenge of ['another', null]) expect(under(challenge)).toMatch(/^bad: the device's signature/);
  });

  test('is about one application', () => {
    const data = maker.fidoEvidence(dev, { application: 'ssh:git' });
    expect(judged(data)).toMatchObject({ status: 'good', key: null });
    expect(said(data, { keys: [keyOf(dev, { fido: 'ssh:git' })] })).toBe('good');
    expect(said(data, { keys: [keyOf(dev, { fido: 'ssh:' })] })).toBe('bad: it is about another key');
  });

  test("needs an authenticator's certificate, for that model", () => {
    expect(fido({ batch: maker.batch({ model: Buffer.alloc(16, 1) }) })).toMatch(/^bad: .* another model/);
    for (const batch of [maker.batch({ unit: null }), maker.batch({ ca: true }), maker.card()])
      expect(fido({ batch })).toMatch(/^untrusted: its certificate is not a FIDO authenticator's/);
    expect(fido({ batch: { der: Buffer.alloc(0), holder: dev } })).toMatch(/^untrusted: .* vouches only for itself/);
  });

  test('of a U2F device holds, and is not believed about what that does not sign', () => {
    const batch = maker.batch({ unit: null, name: 'Example U2F EE Serial 1' });
    const data = maker.fidoEvidence(dev, { batch, u2f: true, extensions: { credProtect: 3 } });
    expect(judged(data)).toMatchObject({ status: 'good', model: null, pin: null });
    expect(fido({ batch, u2f: true, challenge: 'another' })).toMatch(/^bad/);
  });

  test('must be of version 1, with strict CBOR and nothing after it', () => {
    expect(said(sshStrings('ssh-sk-attest-v00', '', ''))).toMatch(/^unsupported: .* only v01 holds the key/);
    expect(said(Buffer.concat([SAMPLES.fido[0], Buffer.of(0)]))).toMatch(/^malformed: .* stray bytes/);
    for (const cose of ['a201010101', 'bf0101ff', 'a1180101', '81'.repeat(1900)])
      expect(fido({ cose: Buffer.from(cose, 'hex') }), cose).toMatch(/^malformed: .* damaged CBOR/);
    expect(fido({ cose: encode(new Map([[1, 3]])) })).toMatch(/^unsupported: the FIDO key is neither/);
  });

  test('is refused with any bytes for a key, even if the device has signed them', async () => {
    const batch = maker.batch();
    await forAll([bytes({ maxLength: 100 })], (cose) => expect(fido({ batch, cose })).toMatch(/^(malformed|unsupp)/));
  });
});

describe("a TPM's evidence", () => {
  const claim = tpmClaim(dev, [maker.endorsement().pem]);
  const challenge = challengeFor(parseEvidence(Buffer.from(claim)));
  /** As if the secret had been this answer. A real TPM answers in test/e2e/attestation/attestation-tpm.test.ts. */
  const answerCheck = { ...challenge, expected: { ...challenge.expected, digest: sha256('a secret') } };

  test.each([
    ['fixedTPM', 0x02],
    ['fixedParent', 0x10],
    ['sensitiveDataOrigin', 0x20],
  ])('needs %s', (name, bit) => {
    const lacking = tpmEvidence({ attributes: BOUND_TO_TPM & ~bit });
    expect(said(lacking)).toBe(`not-allowed: the TPM key lacks ${name}, so it may have a copy outside the TPM`);
    expect(() => challengeFor(parseEvidence(Buffer.from(lacking)))).toThrow(name);
  });

  test('needs the answer to the challenge for that TPM and that key', () => {
    const facts = { status: 'good', model: 'id:00000001 Example TPM', firmware: 'id:00020003', touch: 'never' };
    expect(judged(claim + ANSWER, { answerCheck })).toMatchObject(facts);
    expect(said(claim + ANSWER, { answerCheck: challenge })).toBe('bad: it answers another challenge');
    expect(said(tpmEvidence(), { answerCheck })).toBe('bad: the challenge was made for another TPM');
    const otherKey = tpmClaim(party('A key file'), [claim.slice(0, claim.indexOf('-----BEGIN TPM2'))]);
    expect(said(otherKey + ANSWER, { answerCheck })).toBe('bad: the challenge was made for another key');
    for (const check of [answerCheck, 'vouched'])
      expect(said(claim, { answerCheck: check })).toMatch(/^untrusted: it answers no challenge/);
    for (const check of [null, { ...challenge, expected: null }])
      expect(said(claim + ANSWER, { answerCheck: check })).toMatch(/^untrusted: .* only against the challenge/);
  });

  test('is never about another key after an edit', () =>
    forAll([mutated(packEvidence(parseEvidence(Buffer.from(claim + ANSWER))))], (edited) => {
      const { status, key } = judged(edited, { answerCheck });
      expect(status !== 'good' || sameKey(key, keyOf(dev))).toBe(true);
    }));

  test('needs one endorsement certificate, and a name that cannot be forged', () => {
    const under = (...certificates) =>
      said(
        tpmEvidence(
          {},
          certificates.map(({ pem }) => pem),
        ),
      );
    expect(under(maker.endorsement(undefined, { purpose: null }))).toBe('good');
    for (const other of [maker.endorsement(undefined, { purpose: '6781050803' }), maker.card(), maker.batch()])
      expect(under(other)).toBe('malformed: it holds no endorsement certificate');
    expect(under(maker.endorsement(), maker.endorsement())).toMatch(/^malformed: it holds more than one/);
    expect(said(tpmEvidence({ nameHash: 0x04 }))).toMatch(/^unsupported: .* SHA-1/);
  });

  test('may bring authorities, which must be allowed to be that', () => {
    const through = (upperOptions, lowerOptions) => {
      const upper = new Maker('Upper', maker, upperOptions);
      const lower = new Maker('Lower', upper, lowerOptions);
      return judged(tpmEvidence({}, [lower.pem, lower.endorsement().pem, upper.pem])).status;
    };
    expect(through({ pathLength: 1 }, { pathLength: 0 })).toBe('good');
    expect(through({ pathLength: 0 })).toBe('untrusted');
    const signsOnlyData = ['551d0f', '03020780'];
    for (const options of [{ ca: false }, { more: [signsOnlyData] }, { permitted: ['dns:example.com'] }])
      expect(through({}, options)).toBe('untrusted');
    expect(said(tpmEvidence({}, [stranger.endorsement().pem, stranger.pem]))).toMatch(/^untrusted/);
  });

  test('has a challenge that reads back, and is refused or read after any edit', async () => {
    const text = armorChallenge(challenge);
    expect(parseChallenge(Buffer.from(text))).toEqual(challenge);
    const bare = Buffer.from(text.split('-----')[2], 'base64');
    expect(parseChallenge(bare)).toEqual({ ...challenge, expected: null });
    await forAll([mutated(text, bare)], async (edited) => {
      const parsed = await resultOrTypedError(() => parseChallenge(edited));
      if (parsed) expect(judged(claim + ANSWER, { answerCheck: parsed }).status).not.toBe('good');
    });
  });
});

test('damaged evidence has a kind only where its form tells it', () => {
  const damaged = [
    maker.cardEvidence(dev, { firmware: Buffer.of(5) }),
    maker.fidoEvidence(dev, { cose: Buffer.from('bf0101ff', 'hex') }),
  ];
  expect(damaged.map((data) => judged(data))).toMatchObject([
    { status: 'malformed', kind: null },
    { status: 'malformed', kind: 'fido' },
  ]);
});

test('what is no evidence, or too much, is named as that', () => {
  expect(said('')).toBe('malformed: it is empty');
  expect(said('hello')).toMatch(/^malformed: it is no kind of evidence/);
  expect(said(SAMPLES.piv[0] + encodeArmor('PRIVATE KEY', Buffer.of(1)))).toMatch(/^malformed: .* PRIVATE KEY block/);
  expect(said(SAMPLES.tpm[0] + ANSWER)).toMatch(/^malformed: .* more than one TPM2 ANSWER/);
  expect(said(SAMPLES.piv[0] + maker.pem.repeat(30))).toBe('good');
  expect(said(SAMPLES.piv[0] + maker.pem.repeat(31))).toMatch(/more than 32 certificates/);
});

test("OpenSSL finds each of Yubico's bundled certificates signed by another of them, and each root by itself", () => {
  const read = (texts) => texts.map((text) => new X509Certificate(Buffer.from(text, 'base64')));
  const [roots, intermediates] = [read(YUBICO_ROOTS), read(YUBICO_INTERMEDIATES)];
  const isUnder = (one, above) => one.ca && one.checkIssued(above) && one.verify(above.publicKey);
  expect(roots.map((root) => isUnder(root, root))).toEqual(Array(5).fill(true));
  const isLinked = (one) => [...roots, ...intermediates].some((above) => above !== one && isUnder(one, above));
  expect(intermediates.map(isLinked)).toEqual(Array(11).fill(true));
});

describe('a line that keeps evidence', () => {
  const fingerprint = `SHA256:${'A'.repeat(43)}`;
  const line = keepEvidence('', fingerprint, Buffer.from('evidence'));
  const linesIn = (text) => [...evidenceLines(text, 'file')];

  test('reads back, and takes the place of an older one for that key alone', () =>
    forAll([bytes({ minLength: 1 }), fc.string()], (data, remark) => {
      const before = `# ${remark}\n${line}${line.replace('SHA256:A', 'SHA256:B')}`;
      expect(linesIn(keepEvidence(before, fingerprint, data))).toMatchObject([
        { fingerprint, base64: data.toString('base64'), where: 'file:2' },
        { base64: btoa('evidence'), where: 'file:3' },
      ]);
    }));

  test("cannot stand in a key's comment or in another remark", () => {
    expect(linesIn(`dev@example.com ssh-ed25519 AAAA\n  ${line}`)).toHaveLength(1);
    for (const before of [' ', '\r', '\u2028', '\x85', '\f', '\n# '])
      expect(linesIn(`dev@example.com ssh-ed25519 AAAA${before}${line}`), JSON.stringify(before)).toEqual([]);
  });

  test('is in its one form after any edit, or is a problem, or is a remark', () =>
    forAll([mutated(line)], (edited) => {
      for (const found of linesIn(edited.toString()))
        if (typeof found === 'string') expect(found).toMatch(/^file:\d: .* is not as keysign writes such a line$/);
        else expect(`${found.fingerprint} ${found.base64}`).toMatch(/^SHA256:[\w+/]{43} [\w+/]+=*$/);
    }));
});
