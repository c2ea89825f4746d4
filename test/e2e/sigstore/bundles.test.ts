// `keysign verify` on Sigstore's bundles, from the mock instance.
import { createHash } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { createTrust, loadTrust, verify } from '../../../src/index.js';
import { EMAIL, sharedSandbox } from '../../support/sandbox.js';
import { revocationList } from '../../support/sigstore/der.js';
import { Instance, ISSUER, PROVENANCE, plainKey } from '../../support/sigstore/instance.js';
import { sshKey } from '../../support/ssh.js';

const instance = new Instance();
const stranger = new Instance('other');
const DATA = 'some data\nin two lines\n';
const DAY = 86400;
const YESTERDAY = Math.floor(Date.now() / 1000) - DAY;
const REPOSITORY = 'https://github.com/example/app';
const WORKFLOW = `${REPOSITORY}/.github/workflows/release.yml`;
const [dev, key] = [instance.login(EMAIL, { time: YESTERDAY }), plainKey()];

const box = sharedSandbox(async (box) => {
  await box.config({ 'keysign.sigstoreRoot': box.write('root.json', JSON.stringify(instance.trustedRoot)) });
  box.write('cosign.pub', key.pem);
});

const expecting = (identity = EMAIL, issuer = ISSUER) => [
  '--certificate-identity',
  identity,
  '--certificate-oidc-issuer',
  issuer,
];
const subject = (digest) => ({ name: 'data', digest });
const hex = (hash, data = DATA) => createHash(hash).update(data).digest('hex');
const listing = (text) => ['--signers', box.write('signers', `${text}\n`)];
const verdictOn = (bundle, args = expecting()) =>
  box.verdict([
    ...args,
    box.write('bundle.json', typeof bundle === 'string' ? bundle : JSON.stringify(bundle)),
    'data',
  ]);

/** A bundle by dev, after `change` has edited it in place. */
function edited(change, options) {
  const bundle = instance.bundle(DATA, dev, options);
  change(bundle.verificationMaterial, bundle);
  return bundle;
}

function rootWith(change) {
  const root = instance.trustedRoot;
  change(root);
  return ['--trusted-root', box.write('changed-root.json', JSON.stringify(root))];
}

function asVersion(version, changeEntry = () => {}) {
  return edited((material, bundle) => {
    bundle.mediaType = `application/vnd.dev.sigstore.bundle+json;version=${version}`;
    material.x509CertificateChain = { certificates: [material.certificate] };
    material.certificate = undefined;
    changeEntry(material.tlogEntries[0]);
  });
}

const dropCheckpoint = (entry) => Object.assign(entry.inclusionProof, { checkpoint: undefined });

test.for([
  ['Rekor 1', () => instance.bundle(DATA, dev)],
  ['Rekor 2 and a timestamp', () => instance.bundle(DATA, dev, { log: 2 })],
  ['a timestamp alone', () => instance.bundle(DATA, dev, { log: null, stamped: true })],
  [
    'version 0.1, with a promise alone',
    () => asVersion('0.1', (entry) => Object.assign(entry, { inclusionProof: undefined })),
  ],
  ['version 0.1, with a proof that has no checkpoint', () => asVersion('0.1', dropCheckpoint)],
  ['version 0.2', () => asVersion('0.2')],
  ['the last second of the certificate', () => instance.bundle(DATA, dev, { time: YESTERDAY + 600 })],
  ['an attestation in Rekor 1', () => instance.bundle(DATA, dev, { subjects: [subject({ sha256: hex('sha256') })] })],
  [
    'an attestation in Rekor 2',
    () => instance.bundle(DATA, dev, { log: 2, subjects: [subject({ sha512: hex('sha512') })] }),
  ],
  [
    'UTF-16 and line breaks',
    () => `\ufeff${JSON.stringify(instance.bundle(DATA, dev), null, 2).replaceAll('\n', '\r\n')}`,
    'utf16le',
  ],
])('good, long after the certificate has expired: %s', async ([, make, encoding]) => {
  const made = make();
  box.write('bundle.json', Buffer.from(encoding ? made : JSON.stringify(made), encoding));
  expect(await box.verdict([...expecting(), 'bundle.json', 'data'])).toMatchObject({
    status: 'good',
    format: 'sigstore',
    signer: EMAIL,
    fingerprint: `sigstore:${ISSUER} ${EMAIL}`,
    sigstore: { identity: EMAIL, issuer: ISSUER },
    exit: 0,
  });
  box.write('changed', `${DATA}!`);
  expect(await box.verdict([...expecting(), 'bundle.json', 'changed'])).toMatchObject({
    status: 'bad',
    signer: null,
    exit: 1,
  });
});

const entryOf = (bundle) => bundle.verificationMaterial.tlogEntries[0];
const byDev = (options) => instance.bundle(DATA, instance.login(EMAIL, options));

test.for([
  [
    'another address',
    () => instance.bundle(DATA, instance.login('eve@example.com')),
    'untrusted',
    /not among the trusted/,
  ],
  ['the address in capitals', () => instance.bundle(DATA, instance.login('Dev@example.com')), 'untrusted', /not among/],
  ['a longer address', () => instance.bundle(DATA, instance.login(`${EMAIL}.example.org`)), 'untrusted', /not among/],
  ['another issuer', () => byDev({ issuer: `${ISSUER}/` }), 'untrusted', /not among/],
  [
    'another instance',
    () => stranger.bundle(DATA, stranger.login(EMAIL)),
    'untrusted',
    /authority is not in .*too old/,
  ],
  [
    'an authority of the same name',
    () => new Instance().bundle(DATA, new Instance().login(EMAIL)),
    'untrusted',
    /too old/,
  ],
  [
    "another instance's log",
    () => stranger.bundle(DATA, dev),
    'untrusted',
    /log that has the signature is not in .*too old/,
  ],
  [
    "another instance's timestamp",
    () => stranger.bundle(DATA, dev, { log: null, stamped: true }),
    'untrusted',
    /timestamp/,
  ],
  ['no transparency stamp', () => byDev({ stampedBy: null }), 'untrusted', /no transparency stamp/],
  ['a stamp by another log', () => byDev({ stampedBy: stranger.certificateLog }), 'untrusted', /stamp is not in/],
  ['a certificate for a server', () => byDev({ purpose: '2b06010505070301' }), 'untrusted', /not one for signing code/],
  [
    'an entry from after the certificate',
    () => instance.bundle(DATA, dev, { time: YESTERDAY + 601 }),
    'expired',
    /not from the time/,
  ],
  [
    'a timestamp from before it',
    () => instance.bundle(DATA, dev, { log: 2, time: YESTERDAY - 1 }),
    'expired',
    /not from the time/,
  ],
  [
    'an entry that names another signer',
    () => instance.bundle(DATA, dev, { loggedAs: key }),
    'untrusted',
    /another signer/,
  ],
  ['the same in Rekor 2', () => instance.bundle(DATA, dev, { log: 2, loggedAs: key }), 'untrusted', /another signer/],
  [
    "another signature's entry",
    () => edited((m) => m.tlogEntries.fill(entryOf(instance.bundle(DATA, dev)))),
    'untrusted',
    /mismatch/,
  ],
  [
    'a changed time',
    () => edited((m) => Object.assign(m.tlogEntries[0], { integratedTime: `${YESTERDAY + 1}` })),
    'untrusted',
    /promise/,
  ],
  [
    'a changed time, and no checkpoint',
    () => asVersion('0.1', (entry) => dropCheckpoint(Object.assign(entry, { integratedTime: `${YESTERDAY + 1}` }))),
    'untrusted',
    /promise/,
  ],
  ['version 0.2 with no checkpoint', () => asVersion('0.2', dropCheckpoint), 'malformed', /checkpoint/],
  [
    'no entry and no timestamp',
    () => instance.bundle(DATA, dev, { log: null }),
    'unlogged',
    /no log entry or timestamp/,
  ],
  [
    'Rekor 2 with no timestamp',
    () => instance.bundle(DATA, dev, { log: 2, stamped: false }),
    'unlogged',
    /no log entry/,
  ],
  [
    'a time that no promise covers',
    () => edited((m) => Object.assign(m.tlogEntries[0], { inclusionPromise: undefined })),
    'unlogged',
    /no log/,
  ],
  [
    'an attestation about other files',
    () => instance.bundle(DATA, dev, { subjects: [subject({ sha256: hex('sha256', '') })] }),
    'bad',
    /other files/,
  ],
  [
    'a subject by SHA-1 alone',
    () => instance.bundle(DATA, dev, { subjects: [subject({ sha1: hex('sha1') })] }),
    'bad',
    /other files/,
  ],
  ['a subject with no digest', () => instance.bundle(DATA, dev, { subjects: [subject({})] }), 'bad', /other files/],
  [
    'a subject with one wrong digest',
    () => instance.bundle(DATA, dev, { subjects: [subject({ sha256: hex('sha256'), sha512: 'ab' })] }),
    'bad',
    /other/,
  ],
  [
    'subjects that are no list',
    () => instance.bundle(DATA, dev, { subjects: 'all' }),
    'malformed',
    /attestation is damaged/,
  ],
  [
    'a later version',
    () => edited((_, b) => Object.assign(b, { mediaType: 'application/vnd.dev.sigstore.bundle.v0.4+json' })),
    'unsupported',
    /v0\.4/,
  ],
  ["cosign's older form", () => ({ base64Signature: 'AAAA', rekorBundle: {} }), 'unsupported', /cosign bundle create/],
  ['a file that is cut short', () => JSON.stringify(instance.bundle(DATA, dev)).slice(0, -9), 'malformed', /not JSON/],
  [
    'nine entries',
    () => edited((m) => Object.assign(m, { tlogEntries: Array(9).fill(m.tlogEntries[0]) })),
    'malformed',
    /more than 8/,
  ],
  ['33 bundles', () => `${JSON.stringify(instance.bundle(DATA, dev))}\n`.repeat(33), 'malformed', /more than 32/],
  [
    '17 MiB',
    () => JSON.stringify(instance.bundle(DATA, dev)) + ' '.repeat(17 << 20),
    'malformed',
    /larger than 16 MiB/,
  ],
])('refused: %s', async ([, make, status, reason]) => {
  expect(await verdictOn(make())).toMatchObject({ status, reason: expect.stringMatching(reason), exit: 1 });
});

test("a checkpoint's line with a pattern for a name is passed over, and costs no time", async () => {
  const bundle = edited(({ tlogEntries: [{ inclusionProof }] }) => {
    const { envelope } = inclusionProof.checkpoint;
    const own = /— .*\n/.exec(envelope)[0];
    inclusionProof.checkpoint.envelope = envelope.replace(
      own,
      own.replace('log.example.com', `${'(.*)*'.repeat(9)}!`) + own,
    );
  });
  expect((await verdictOn(bundle)).status).toBe('good');
});

test('an attestation may be larger than other signatures, and its verdict says where the file is from', async () => {
  const identity = `${WORKFLOW}@refs/tags/v1`;
  const subjects = [subject({ sha256: hex('sha256', '') }), subject({ sha256: hex('sha256') })];
  const signer = instance.login(identity, { repository: REPOSITORY });
  const bundle = instance.bundle(DATA, signer, { subjects, predicate: { text: 'x'.repeat(1 << 20) } });
  const facts = { identity, issuer: ISSUER, predicateType: PROVENANCE, repository: REPOSITORY, workflow: identity };
  expect((await verdictOn(bundle, expecting(identity))).sigstore).toEqual(facts);
  expect((await box.call(['verify', ...expecting(identity), 'bundle.json', 'data'])).stdout).toBe(
    `good: Sigstore attestation by ${identity} from ${ISSUER}, on data: predicate type ${PROVENANCE}, repository ${REPOSITORY}, workflow ${identity}\n`,
  );
});

describe('the trusted root', () => {
  const yesterday = (seconds) => new Date((YESTERDAY + seconds) * 1000).toISOString();

  test.for([
    ['authority', (root) => root.certificateAuthorities[0].validFor, {}],
    ['log', (root) => root.tlogs[0].publicKey.validFor, {}],
    ['tiled log', (root) => root.tlogs[1].publicKey.validFor, { log: 2 }],
    ['log of certificates', (root) => root.ctlogs[0].publicKey.validFor, {}],
    ['timestamp authority', (root) => root.timestampAuthorities[0].validFor, { log: 2 }],
  ])('counts its %s only for the period that it gives', async ([, periodIn, options]) => {
    const bundle = instance.bundle(DATA, dev, options);
    const during = async (period) =>
      (await verdictOn(bundle, [...expecting(), ...rootWith((root) => Object.assign(periodIn(root), period))])).status;
    expect(await during({ start: yesterday(0), end: yesterday(0) })).toBe('good');
    expect([await during({ end: yesterday(-1) }), await during({ start: yesterday(1) })]).toEqual([
      'untrusted',
      'untrusted',
    ]);
    await expect(during({ start: undefined })).rejects.toThrow(/does not say from when/);
  });

  test('with no log of certificates, needs no transparency stamp', async () => {
    const withoutLog = rootWith((root) => Object.assign(root, { ctlogs: [] }));
    expect((await verdictOn(byDev({ stampedBy: null }), [...expecting(), ...withoutLog])).status).toBe('good');
  });

  test('is the public one by default, which says that it may be too old', async () => {
    box.write('bundle.json', JSON.stringify(instance.bundle(DATA, dev)));
    const { stdout, stderr } = await box.call(['verify', ...expecting(), 'bundle.json', 'data'], {
      env: { HOME: box.path('none') },
    });
    expect(stdout).toMatch(
      /^untrusted: .* not in keysign's copy of Sigstore's public root, of 20[\d-]+: that root is too old/,
    );
    expect(stderr).toContain('--trusted-root');
  });

  test.for(['missing.json', '.gnupg', 'data', 'bundle.json'])(
    'that is %s is an error, and no verdict',
    async (name) => {
      await expect(verdictOn(instance.bundle(DATA, dev), [...expecting(), '--trusted-root', name])).rejects.toThrow(
        /keysign: error/,
      );
    },
  );
});

describe('an identity in a trust file', () => {
  const line = (options = '', identity = EMAIL) => `release@example.com ${options} sigstore:${ISSUER} ${identity}`;
  const until = (time) => `valid-before="${new Date(time * 1000).toISOString().replace(/[-:T]|\.000/g, '')}"`;

  test('signs for the address on its line, until it is retired, by the time that the log proves', async () => {
    const bundle = instance.bundle(DATA, dev, { time: YESTERDAY + 5 });
    expect(await verdictOn(bundle, listing(line(until(YESTERDAY + 5))))).toMatchObject({
      status: 'good',
      signer: 'release@example.com',
    });
    expect((await verdictOn(bundle, listing(line(until(YESTERDAY + 4))))).status).toBe('expired');
    expect((await verdictOn(bundle, [...listing(line(until(YESTERDAY + 5))), '--at', 'now'])).status).toBe('expired');
    expect((await verdictOn(bundle, listing(line('namespaces="git"')))).status).toBe('untrusted');
  });

  test.for([
    ['@refs/tags/v1.2', 'good'],
    ['@refs/tags/x/v1', 'untrusted'],
    ['@refs/tags/v1-rc', 'untrusted'],
    ['@refs/heads/v1.2', 'untrusted'],
    ['@refs/heads/x@refs/tags/v1.2', 'untrusted'],
    ['l@refs/tags/v1.2', 'untrusted'],
  ])('with v*.2 for its tag, calls the workflow at %s %s', async ([rest, status]) => {
    const bundle = instance.bundle(DATA, instance.login(WORKFLOW + rest));
    expect((await verdictOn(bundle, listing(line('', `${WORKFLOW}@refs/tags/v*.2`)))).status).toBe(status);
  });

  test.for([
    '*',
    '*@example.com',
    `${REPOSITORY}/*@refs/tags/v1`,
    `${WORKFLOW}@refs/heads/*`,
    `${WORKFLOW}@refs/tags/v?*`,
  ])('cannot be %s, in a file or on the command line', async (identity) => {
    for (const args of [listing(line('', identity)), expecting(identity)])
      await expect(verdictOn(instance.bundle(DATA, dev), args)).rejects.toThrow(/only in the tag/);
  });

  test.for([
    ['its identity', `sigstore:${ISSUER} ${EMAIL} # lost`, 'revoked'],
    ['its certificate', dev.pem, 'revoked'],
    ['its authority', instance.authority.pem, 'revoked'],
    ['its certificate, in a CRL', revocationList(instance.authority, dev, YESTERDAY), 'revoked'],
    ['its authority, in a CRL', revocationList(instance.root, instance.authority, YESTERDAY), 'revoked'],
    ['another certificate, in a CRL', revocationList(instance.root, instance.stamper, YESTERDAY), 'good'],
    ["another issuer's identity", `sigstore:https://other.example.com ${EMAIL}`, 'good'],
  ])('with a revocation of %s', async ([, text, status]) => {
    const revoked = ['--revoked', box.write('revoked', `${text}\n`)];
    expect((await verdictOn(instance.bundle(DATA, dev), [...expecting(), ...revoked])).status).toBe(status);
  });

  test.for([
    line(),
    `sigstore:${ISSUER}`,
    `Sigstore:${ISSUER} ${EMAIL}`,
    `sigstore:${ISSUER} ${EMAIL} other@example.com`,
  ])('a revocation that reads "%s" is an error', async (text) => {
    const revoked = ['--revoked', box.write('revoked', `${text}\n`)];
    await expect(verdictOn(instance.bundle(DATA, dev), [...expecting(), ...revoked])).rejects.toThrow(
      /line 1: a keyless signer reads/,
    );
  });

  test('needs its issuer on the command line too, and takes no second line from there', async () => {
    await expect(verdictOn('{}', ['--certificate-identity', EMAIL])).rejects.toThrow(/go together/);
    await expect(verdictOn('{}', expecting(`x\n- sigstore:${ISSUER} ${EMAIL}`))).rejects.toThrow(/no email address/);
  });

  test('with keysign.allowUnlogged, counts with a remark, and still needs its transparency stamp', async () => {
    const env = { GIT_CONFIG_PARAMETERS: "'keysign.allowUnlogged=true'" };
    const judged = (signer) =>
      box.verdict(
        [
          ...expecting(),
          box.write('bundle.json', JSON.stringify(instance.bundle(DATA, signer, { log: null }))),
          'data',
        ],
        { env },
      );
    expect(await judged(dev)).toMatchObject({ status: 'good', reason: expect.stringContaining('no log entry') });
    expect((await judged(instance.login(EMAIL, { stampedBy: null }))).status).toBe('untrusted');
  });
});

describe('a plain key', () => {
  const subjects = [subject({ sha256: hex('sha256') })];

  test.for([
    ['P-256, logged', key, {}],
    ['P-256, with no log', key, { log: null }],
    ['RSA', plainKey('rsa', { modulusLength: 2048 }), {}],
    ['P-384, in an attestation', plainKey('ec', { namedCurve: 'P-384' }), { subjects, hash: 'sha384' }],
    ['Ed25519, in an attestation', plainKey('ed25519', {}), { subjects, hash: null }],
  ])('%s', async ([, signer, options]) => {
    const bundle = instance.bundle(DATA, signer, options);
    const given = ['--key', box.write('key.pem', signer.pem)];
    expect(await verdictOn(bundle, given)).toMatchObject({
      status: 'good',
      signer: null,
      sigstore: { identity: null },
    });
    expect((await verdictOn(bundle, ['--key', box.write('other.pem', plainKey().pem)])).status).toBe('unknown-key');
    bundle.verificationMaterial.publicKey.hint = 'release key';
    expect((await verdictOn(bundle, [...given, '--key', 'other.pem'])).status).toBe('good');
  });

  test('that the bundle does not name is found among keys of other kinds, and keeps its verdict', async () => {
    const edwards = ['--key', box.write('edwards.pem', plainKey('ed25519', {}).pem)];
    const statusOf = async (options, keys) => {
      const bundle = instance.bundle(DATA, key, options);
      bundle.verificationMaterial.publicKey.hint = 'release key';
      return (await verdictOn(bundle, keys)).status;
    };
    const both = [...edwards, '--key', 'cosign.pub'];
    expect(await statusOf({}, both)).toBe('good');
    expect(await statusOf({}, edwards)).toBe('unsupported');
    expect(await statusOf({ subjects: [subject({ sha256: hex('sha256', '') })] }, both)).toBe('bad');
  });

  test('that is listed for SSH signs no bundle, unless its line says so; and it can be revoked', async () => {
    const line = await box.ok('ssh-keygen', ['-i', '-m', 'PKCS8', '-f', 'cosign.pub']);
    const bundle = instance.bundle(DATA, key);
    for (const args of [listing(`${EMAIL} ${line}`), ['--key', line]])
      expect((await verdictOn(bundle, args)).status).toBe('unknown-key');
    const listed = listing(`${EMAIL} namespaces="sigstore" ${line}`);
    expect(await verdictOn(bundle, listed)).toMatchObject({ status: 'good', signer: EMAIL });
    expect((await verdictOn(bundle, [...listed, '--revoked', box.write('revoked', line)])).status).toBe('revoked');
  });
});

describe('beside the file', () => {
  const beside = (name, data, signer = dev) => {
    box.write(name, data);
    box.write(`${name}.sigstore.json`, JSON.stringify(instance.bundle(data, signer)));
  };
  const exitOf = async (...args) => (await box.call(['verify', ...args])).status;

  test('a bundle signs a list of checksums', async () => {
    beside('SHA256SUMS', `${hex('sha256')}  data\n`);
    expect(await exitOf(...expecting(), '--sums', 'SHA256SUMS')).toBe(0);
    expect((await box.call(['verify', 'SHA256SUMS.sigstore.json'])).stdout).toContain('name the file that it signs');
    box.write('SHA256SUMS', `${hex('sha256')}  data\n\n`);
    expect(await exitOf(...expecting(), '--sums', 'SHA256SUMS')).toBe(1);
  });

  test("a bundle does not spoil another signature, and counts with it as its signer's", async () => {
    beside('app', DATA);
    const pat = await sshKey(box, 'pat');
    await box.ok('ssh-keygen', ['-Y', 'sign', '-n', 'file', '-f', 'pat', 'app']);
    expect([await exitOf('--key', 'pat.pub', 'app'), await exitOf(...expecting(), 'app')]).toEqual([0, 0]);
    const identity = `${EMAIL} sigstore:${ISSUER} ${EMAIL}`;
    expect((await box.call(['verify', ...listing(identity), 'app'])).stderr).toContain(
      'app.sigstore.json was not checked',
    );
    expect(await exitOf(...listing(`${identity}\npat@example.com ${pat.line}`), '--threshold', '2', 'app')).toBe(0);
    expect(await exitOf(...listing(`${identity}\n${EMAIL} ${pat.line}`), '--threshold', '2', 'app')).toBe(1);
  });

  test('one person with two logins, or two issuers, is one signer', async () => {
    const other = 'https://other.example.com';
    const signers = [
      dev,
      instance.login(EMAIL),
      instance.login(EMAIL, { issuer: other }),
      instance.login('pat@example.com'),
    ];
    box.write('all.jsonl', signers.map((one) => `${JSON.stringify(instance.bundle(DATA, one))}\n`).join(''));
    const lines = `a@example.com sigstore:${ISSUER} ${EMAIL}\nb@example.com sigstore:${other} ${EMAIL}`;
    const count = (text) => exitOf(...listing(text), '--threshold', '2', 'all.jsonl', 'data');
    expect([await count(lines), await count(`${lines}\nc@example.com sigstore:${ISSUER} pat@example.com`)]).toEqual([
      1, 0,
    ]);
  });
});

test('the library verifies a stream against a bundle', async () => {
  const [signers, trustedRoot] = [[`${EMAIL} sigstore:${ISSUER} ${EMAIL}`], JSON.stringify(instance.trustedRoot)];
  const [logged, unlogged] = [{}, { log: null }].map((options) => JSON.stringify(instance.bundle(DATA, dev, options)));
  async function* chunks() {
    for (const letter of DATA) yield Buffer.from(letter);
  }
  const statusOf = async (bundle, trust) => (await verify(chunks(), bundle, await trust)).status;
  expect(await statusOf(logged, createTrust({ signers, trustedRoot }))).toBe('good');
  expect(await statusOf(logged, createTrust({ signers }))).toBe('untrusted');
  expect(await statusOf(unlogged, createTrust({ signers, trustedRoot }))).toBe('unlogged');
  expect(await statusOf(unlogged, createTrust({ signers, trustedRoot, allowUnlogged: true }))).toBe('good');
  const options = { cwd: box.dir, env: { PATH: box.env.PATH }, signers: [box.write('signers', signers[0])] };
  expect(await statusOf(logged, loadTrust({ ...options, trustedRoot: 'root.json' }))).toBe('good');
});

test('the gpg dialect does not take a bundle for a signature', async () => {
  box.write('bundle.json', JSON.stringify(instance.bundle(DATA, dev)));
  const env = {
    GIT_CONFIG_PARAMETERS: `'keysign.signers=${box.write('signers', `${EMAIL} sigstore:${ISSUER} ${EMAIL}`)}'`,
  };
  expect(await box.call(['--status-fd=1', '--verify', 'bundle.json', 'data'], { env })).toMatchObject({
    status: 2,
    stdout: '[GNUPG:] NODATA 1\n',
  });
});
