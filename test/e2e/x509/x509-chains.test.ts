// One broken chain for each rule, each beside a sound twin. keysign's answer must be OpenSSL's.
import { expect, test } from 'vitest';
import { sharedSandbox } from '../../support/sandbox.js';
import { bundle, CA, crl, issue, LEAF, opensslAccepts, opensslSignature, RSA } from '../../support/x509.js';

const box = sharedSandbox(async () => {
  await issue(box, 'root', { extensions: CA });
  await issue(box, 'sub', { by: 'root', extensions: CA });
  await issue(box, 'leaf', { by: 'sub' });
});

async function judge({ signer = 'end', chain = ['middle'], anchors = ['root'], crls = [] }) {
  const signature = await opensslSignature(box, signer, { chain });
  const verdict = await box.verdict([
    '--signers',
    bundle(box, ...anchors),
    ...crls.flatMap((name) => ['--revoked', name]),
    '--signature',
    signature,
    'data',
  ]);
  const args = crls.length > 1 ? ['-crl_check_all'] : crls.length > 0 ? ['-crl_check'] : [];
  expect(verdict.status === 'good', verdict.reason).toBe(
    await opensslAccepts(box, signature, bundle(box, ...anchors, ...crls), { args }),
  );
  return `${verdict.status}: ${verdict.reason}`;
}

const constrained = (text) => ({
  extensions: [...CA, `nameConstraints = critical, ${text}`, '[here]', 'O = Example', '[elsewhere]', 'O = Other'],
});
const withNames = (names) => ({ extensions: [`subjectAltName = ${names}`] });
const GOOD = /^good/;
const OUTSIDE = /^untrusted: .*CN=end.* outside the name constraints of .*CN=middle/;

test.each([
  ['nothing wrong', {}, {}, GOOD],
  ['an RSA-PSS certificate signature', { type: RSA }, { args: ['-sigopt', 'rsa_padding_mode:pss'] }, GOOD],
  ['an Ed25519 authority', { type: ['-algorithm', 'ED25519'] }, {}, GOOD],
  ['an expired signer', {}, { to: '20210101' }, /^expired: .*CN=end.* expired on 2021-01-01/],
  ['a signer that is not valid yet', {}, { from: '20800101' }, /^expired: .*not valid until 2080/],
  ['an expired authority', { to: '20210101' }, {}, /^expired: .*CN=middle/],
  ['an issuer that is no CA', { extensions: ['basicConstraints = CA:false'] }, {}, /CN=middle.* is not a CA/],
  ['an issuer with no basic constraints', { extensions: ['keyUsage = keyCertSign'] }, {}, /is not a CA/],
  [
    'an issuer that may not issue',
    { extensions: [CA[0], 'keyUsage = digitalSignature'] },
    {},
    /key usage of .*CN=middle/,
  ],
  ['a path length that is just enough', { extensions: [`${CA[0]}, pathlen:0`] }, {}, GOOD],
  [
    'a signer that may only encrypt',
    {},
    { extensions: ['keyUsage = keyAgreement'] },
    /key usage of .*CN=end.* does not allow signatures/,
  ],
  ['a signer for non-repudiation', {}, { extensions: ['keyUsage = nonRepudiation'] }, GOOD],
  ['a signer for web servers', {}, { extensions: ['extendedKeyUsage = serverAuth'] }, /extended key usage of .*CN=end/],
  [
    'an authority for web servers',
    { extensions: [...CA, 'extendedKeyUsage = serverAuth'] },
    {},
    /extended key usage of .*CN=middle/,
  ],
  ['an unknown extension', {}, { extensions: [...LEAF, '1.2.3.4 = DER:0500'] }, GOOD],
  [
    'an unknown critical extension',
    {},
    { extensions: [...LEAF, '1.2.3.4 = critical, DER:0500'] },
    /CN=end.* critical extension/,
  ],
  [
    'the same on the authority',
    { extensions: [...CA, '1.2.3.4 = critical, DER:0500'] },
    {},
    /CN=middle.* critical extension/,
  ],
  ['a permitted address', constrained('permitted;email:EXAMPLE.com'), {}, GOOD],
  ['an address on a host that is not permitted', constrained('permitted;email:.example.com'), {}, OUTSIDE],
  [
    'a second address that is not permitted',
    constrained('permitted;email:example.com'),
    withNames('email:a@example.com, email:b@badexample.com'),
    OUTSIDE,
  ],
  [
    'an address in the subject that is not permitted',
    constrained('permitted;email:example.com'),
    { subject: '/CN=end/emailAddress=a@example.org' },
    OUTSIDE,
  ],
  ['an excluded address', constrained('excluded;email:dev@example.com'), {}, OUTSIDE],
  ['a permitted subject', constrained('permitted;dirName:here'), {}, GOOD],
  ['a subject that is not permitted', constrained('permitted;dirName:elsewhere'), {}, OUTSIDE],
  [
    'permitted host and network',
    constrained('permitted;DNS:example.com, permitted;IP:192.0.2.0/255.255.255.0'),
    withNames('DNS:a.example.com, IP:192.0.2.7'),
    GOOD,
  ],
  ['a host that is not permitted', constrained('permitted;DNS:example.com'), withNames('DNS:badexample.com'), OUTSIDE],
  [
    'a network that is not permitted',
    constrained('permitted;IP:192.0.2.0/255.255.255.0'),
    withNames('IP:198.51.100.7'),
    OUTSIDE,
  ],
])('a chain with %s', async (_, middle, end, expected) => {
  await issue(box, 'middle', { by: 'root', extensions: CA, ...middle });
  await issue(box, 'end', { by: 'middle', ...end });
  expect(await judge({})).toMatch(expected);
});

test('a path that is too long', async () => {
  await issue(box, 'short', { by: 'root', extensions: [`${CA[0]}, pathlen:0`] });
  await issue(box, 'middle', { by: 'short', extensions: CA });
  await issue(box, 'end', { by: 'middle' });
  expect(await judge({ chain: ['middle', 'short'] })).toMatch(/path length of .*CN=short/);
});

test('a missing issuer is named, and a root that comes with the signature is not trusted for that', async () => {
  await issue(box, 'stranger', { extensions: CA });
  expect(await judge({ signer: 'leaf', chain: [] })).toMatch(/issuer of .*CN=leaf.*CN=sub.* is missing/);
  expect(await judge({ signer: 'leaf', chain: [], anchors: ['root', 'sub'] })).toMatch(GOOD);
  expect(await judge({ signer: 'leaf', chain: ['sub', 'root'], anchors: ['stranger'] })).toMatch(
    /CN=root.* is not among the trusted/,
  );
});

test("an issuer with the root's name and another key", async () => {
  const anonymous = ['subjectKeyIdentifier = none', 'authorityKeyIdentifier = none'];
  await issue(box, 'impostor', { subject: '/O=Example/CN=root', extensions: [...CA, ...anonymous] });
  await issue(box, 'end', { by: 'impostor', extensions: [...LEAF, ...anonymous] });
  expect(await judge({ chain: [] })).toMatch(/signature of .*CN=root.* is wrong/);
});

test('a cross-signed path is found, past one that has expired', async () => {
  await issue(box, 'older', { extensions: CA });
  const cross = { by: 'older', key: 'root', subject: '/O=Example/CN=root', extensions: CA };
  await issue(box, 'lapsed', { ...cross, to: '20210101' });
  await issue(box, 'cross', cross);
  expect(await judge({ signer: 'leaf', chain: ['sub', 'lapsed'], anchors: ['older'] })).toMatch(/^expired/);
  expect(await judge({ signer: 'leaf', chain: ['sub', 'lapsed', 'cross'], anchors: ['older'] })).toMatch(GOOD);
});

test('the search through certificates that all vouch for each other ends', async () => {
  const names = ['a', 'b', 'c', 'd', 'e', 'f', 'g'];
  const options = {
    subject: '/CN=maze',
    extensions: [...CA, 'subjectKeyIdentifier = none', 'authorityKeyIdentifier = none'],
  };
  for (const name of names) await issue(box, name, options);
  const pairs = names.flatMap((key) => names.filter((by) => by !== key).map((by) => ({ key, by })));
  await Promise.all(pairs.map(({ key, by }) => issue(box, key + by, { ...options, key, by })));
  await issue(box, 'end', { by: 'a' });
  expect(await judge({ chain: pairs.map(({ key, by }) => key + by) })).toMatch(/^untrusted/);
});

test.each([
  ['lists nobody', () => [crl(box, 'list', 'sub')], GOOD],
  ['lists the signer', () => [crl(box, 'list', 'sub', { revoke: ['leaf'] })], /^revoked: .*CN=leaf/],
  [
    'lists the intermediate',
    () => [crl(box, 'list', 'sub'), crl(box, 'top', 'root', { revoke: ['sub'] })],
    /^revoked: .*CN=sub/,
  ],
  ['has run out', () => [crl(box, 'list', 'sub', { to: '20210101' })], /^untrusted: the CRL .* ran out on 2021/],
  ['is not valid yet', () => [crl(box, 'list', 'sub', { from: '20800101' })], /^untrusted: the CRL .* not valid until/],
  [
    'is forged',
    () => [
      issue(box, 'forger', { subject: '/O=Example/CN=sub', extensions: CA }).then(() => crl(box, 'list', 'forger')),
    ],
    /^untrusted: the CRL .* not validly signed/,
  ],
])('a CRL that %s', async (_, make, expected) => {
  const crls = (await Promise.all(make())).map((path) => path.split('/').at(-1));
  expect(await judge({ signer: 'leaf', chain: ['sub'], crls })).toMatch(expected);
  if (crls.length > 1)
    expect(await judge({ signer: 'leaf', chain: [], anchors: ['root', 'sub'], crls })).toMatch(expected);
});

async function statusWith(signer, chain, anchors, crls) {
  const signature = await opensslSignature(box, signer, { chain });
  const trust = ['--signers', bundle(box, ...anchors), ...crls.flatMap((name) => ['--revoked', name])];
  return (await box.verdict([...trust, '--signature', signature, 'data'])).status;
}

test('listing a certificate lifts no CRL and no constraint above it', async () => {
  await Promise.all([crl(box, 'list', 'sub', { revoke: ['leaf'] }), crl(box, 'top', 'root', { revoke: ['sub'] })]);
  expect(await statusWith('leaf', [], ['leaf'], ['top'])).toBe('good');
  expect(await statusWith('leaf', ['sub'], ['root', 'leaf'], ['list'])).toBe('revoked');
  expect(await statusWith('leaf', ['sub'], ['root', 'leaf'], ['top'])).toBe('revoked');
  expect(await statusWith('leaf', ['sub'], ['leaf'], ['list'])).toBe('revoked');
  expect(await statusWith('leaf', [], ['leaf'], ['list'])).toBe('untrusted');
  expect(await statusWith('leaf', [], ['sub'], ['top'])).toBe('untrusted');
  await issue(box, 'fenced', { extensions: constrained('excluded;email:dev@example.com').extensions });
  await issue(box, 'middle', { by: 'fenced', extensions: CA });
  await issue(box, 'end', { by: 'middle' });
  expect(await statusWith('end', ['middle'], ['fenced', 'end'], [])).toBe('untrusted');
});

test('an authority that changes its key still revokes, and its link certificate goes into signatures', async () => {
  const renewed = { subject: '/O=Example/CN=root', extensions: [...CA, 'authorityKeyIdentifier = keyid'] };
  await issue(box, 'link', { ...renewed, by: 'root' });
  await issue(box, 'end', { by: 'link' });
  await crl(box, 'list', 'link', { revoke: ['sub'] });
  expect(await statusWith('leaf', ['sub'], ['root', 'link'], ['list'])).toBe('revoked');
  const certificate = bundle(box, 'end', 'link', 'root');
  const { stdout } = await box.call(['sign', '--key', 'end.key', '--certificate', certificate], {
    input: box.bytes('data'),
  });
  expect(await opensslAccepts(box, box.write('linked.p7s', stdout), 'root')).toBe(true);
});

test.each(['onlyCA = TRUE', 'fullname = URI:http://example.com/2.crl'])(
  'a current CRL with %s does not stand in for a stale one',
  async (scope) => {
    await crl(box, 'stale', 'sub', { to: '20210101' });
    box.write(
      'scoped.conf',
      `${box.read('stale.conf')}\n[scope]\nissuingDistributionPoint = critical, @point\n[point]\n${scope}\n`,
    );
    await box.ok(
      'openssl',
      'ca -config scoped.conf -cert sub -keyfile sub.key -gencrl -crldays 9 -crlexts scope -out scoped'.split(' '),
    );
    await crl(box, 'list', 'sub');
    expect(await statusWith('leaf', ['sub'], ['root'], ['stale', 'scoped'])).toBe('untrusted');
    expect(await statusWith('leaf', ['sub'], ['root'], ['stale', 'scoped', 'list'])).toBe('good');
  },
);

test('a file of authorities is added whole', async () => {
  await box.call(['signers', 'add', '--signers', 'added', bundle(box, 'sub', 'root')]);
  expect(box.read('added').match(/BEGIN CERTIFICATE/g)).toHaveLength(2);
});
