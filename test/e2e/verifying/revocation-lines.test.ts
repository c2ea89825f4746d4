// No entry in a file of revocations is lost for what else stands on its line.
import { expect, test } from 'vitest';
import { createTrust, verify } from '../../../src/index.js';
import { CREATED, certificate, onUserId, pgpKey, revokeKey, signature } from '../../support/openpgp.js';
import { EMAIL, sharedSandbox, USER_ID } from '../../support/sandbox.js';
import { sshKey, stockSshSignature } from '../../support/ssh.js';
import { fingerprintOf, issue, opensslSignature } from '../../support/x509.js';

const [pgp, otherPgp] = [pgpKey(), pgpKey()];
const idOf = ({ fingerprint }) => fingerprint.slice(-16);
/** Ways to start a line with another key, and ways to name each signature's key, as [signature, text]. */
let [firsts, seconds, ssh] = [];

const box = sharedSandbox(async () => {
  const other = await sshKey(box, 'other');
  ssh = await sshKey(box);
  await Promise.all([issue(box, 'leaf'), issue(box, 'stranger')]);
  box.write('ssh', await stockSshSignature(box, ssh.path));
  box.write('openpgp', signature(pgp, 0, [box.bytes('data')]));
  box.write('x509', box.read(await opensslSignature(box, 'leaf')));
  box.write('signers/openpgp', Buffer.concat(certificate(pgp, [USER_ID])));
  box.write('signers/x509', box.read('leaf'));
  box.write('signers/ssh', `${EMAIL} ${ssh.line}\n`);
  const x509 = fingerprintOf(box, 'leaf');
  firsts = [other.line, `${other.line} dev@host`, other.fingerprint, otherPgp.fingerprint, idOf(otherPgp)];
  seconds = [
    ['ssh', ssh.line],
    ['ssh', ssh.fingerprint],
    ['openpgp', pgp.fingerprint],
    ['openpgp', `0x${idOf(pgp)}`],
    ['openpgp', pgp.fingerprint.match(/.{4}/g).join(' ')],
    ['x509', x509.toLowerCase()],
    ['x509', x509.match(/../g).join(':')],
  ];
});

async function outcome(format, text, role = 'revoked') {
  const lists = { signers: [box.bytes(`signers/${format}`)], revoked: [] };
  lists[role].push(text);
  try {
    return (await verify(box.bytes('data'), box.bytes(format), createTrust(lists))).status;
  } catch (error) {
    expect(error.code).toBe('malformed');
    return 'error';
  }
}

test('a second entry on a line is revoked too, or the line is an error', async () => {
  for (const first of firsts)
    for (const [format, second] of seconds) {
      expect(await outcome(format, `${first}\n`)).toBe('good');
      for (const gap of [' ', '\t', ',', ', ', '; ', '', '\r', ' # note\r', ' and '])
        for (const before of ['', box.read('stranger')]) {
          const line = `${first}${gap}${second}\n`;
          expect(await outcome(format, before + line), JSON.stringify(line)).toMatch(/^(revoked|error)$/);
        }
    }
});

test('entries that are plainly apart are all revoked', async () => {
  expect(await outcome('ssh', `${firsts[2]} ${ssh.fingerprint}`)).toBe('revoked');
  // As `cat` joins two .pub files, if the first has no line end.
  expect(await outcome('ssh', `${firsts[1]}${ssh.line}`)).toBe('revoked');
  // These have as many digits as one version 6 fingerprint.
  expect(await outcome('openpgp', [otherPgp, pgp, otherPgp, otherPgp].map(idOf).join(' '))).toBe('revoked');
  expect(await outcome('x509', `${box.read('stranger')}SHA1 Fingerprint=${seconds.at(-1)[1]}\n`)).toBe('revoked');
  const sha256 = await box.ok('openssl', ['x509', '-in', 'leaf', '-noout', '-fingerprint', '-sha256']);
  expect(await outcome('x509', box.read('stranger') + sha256)).toBe('revoked');
});

test('comments stay comments, and one behind # may name any key', async () => {
  for (const comment of [
    'Dev <dev@example.com>',
    'cardno:000612345678',
    'openpgp:0x1234ABCD',
    'lost 2024-01-02 (AAAA)',
  ])
    for (const entry of [ssh.line, ssh.fingerprint])
      expect(await outcome('ssh', `${entry} ${comment}\n`), comment).toBe('revoked');
  for (const first of firsts)
    for (const [format, second] of seconds)
      expect(await outcome(format, `${first} # replaced by ${second}\n`), second).toBe('good');
});

test('a retirement that shares its line is an error', async () => {
  const retirement = `${pgp.fingerprint} valid-before="20200101"`;
  const among = (text) => outcome('openpgp', `${box.read('stranger')}${text}\n`, 'signers');
  expect(await among(`${retirement} # left`)).toBe('expired');
  expect(await among(`${EMAIL} ${ssh.line} # was ${retirement}`)).toBe('good');
  for (const line of [
    `${otherPgp.fingerprint} valid-before="20200101" ${retirement}`,
    `${otherPgp.fingerprint} ${retirement}`,
    `${`${otherPgp.fingerprint} `.repeat(8)}${retirement}`,
    `${EMAIL} ${ssh.line} dev@host${retirement}`,
    `${EMAIL} ${retirement}`,
    retirement.replace(' ', ` ${EMAIL} `),
  ])
    expect(await among(line), line).toBe('error');
});

test('a revoked key is called revoked, even with all its user ids revoked too', async () => {
  const [primary, ...named] = certificate(pgp, [USER_ID]);
  const nameless = [...named, onUserId(pgp, USER_ID, 0x30, { at: CREATED + 100 })];
  const withCopy = (...packets) => outcome('openpgp', Buffer.concat([primary, ...packets]), 'signers');
  expect(await withCopy(...named)).toBe('good');
  expect(await withCopy(...nameless)).toBe('unknown-key');
  expect(await withCopy(revokeKey(pgp), ...nameless)).toBe('revoked');
});

test("a machine's id in a key's comment is no further entry", async () => {
  expect(await outcome('ssh', `${ssh.line} root@${'0123abcd'.repeat(4)}\n`)).toBe('revoked');
});
