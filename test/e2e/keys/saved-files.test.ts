// Keys, signatures and trust files as people and CI systems really save them.
import { describe, expect, test } from 'vitest';
import { exportPublic, exportSecret, gpgKey, gpgSignature } from '../../support/gpg.js';
import { EMAIL, sharedSandbox } from '../../support/sandbox.js';
import { SSH_TYPES, sshKey, stockSshSignature } from '../../support/ssh.js';

const utf16 = (text) => Buffer.from(text, 'utf16le');
const ANY_FILE = {
  CRLF: (text) => text.replaceAll('\n', '\r\n'),
  'CR alone': (text) => text.replaceAll('\n', '\r'),
  'a BOM': (text) => `\ufeff${text}`,
  'UTF-16LE': (text) => utf16(`\ufeff${text.replaceAll('\n', '\r\n')}`),
  'UTF-16BE': (text) => utf16(`\ufeff${text}`).swap16(),
  'UTF-16 with no BOM': utf16,
  'no final newline': (text) => text.trimEnd(),
  'trailing spaces': (text) => text.replaceAll('\n', ' \t\n'),
  indentation: (text) => text.replace(/^/gm, '    '),
  'non-breaking spaces in the armor': (text) => text.replace(/-----.*-----/g, (line) => line.replaceAll(' ', '\xa0')),
  'blank lines around': (text) => `\n\n${text}\n\n`,
  'text around the armor': (text) => (text.includes('-----BEGIN') ? `Älteres: see below\n\n${text}\nRegards\n` : text),
};
const base64 = (data) => Buffer.from(data).toString('base64');
const KEYS_ONLY = {
  'newlines as \\n': (text) => text.replaceAll('\n', '\\n'),
  'a JSON string with CRLF': (text) => JSON.stringify(text.replaceAll('\n', '\r\n')),
  'newlines as spaces': (text) => text.replaceAll('\n', ' '),
  'blanks collapsed': (text) => text.replace(/\s+/g, ' '),
  base64,
  'base64 in lines': (text) => base64(text).replace(/.{76}/g, '$&\n'),
  'base64 of UTF-16': (text) => base64(utf16(`\ufeff${text}`)),
};

const expected = {};
const env = { KEYSIGN_PASSPHRASE: 'sesame', GNUPGHOME: '/nonexistent' };
const box = sharedSandbox(async () => {
  const ssh = await sshKey(box, 'openssh');
  const pem = await sshKey(box, 'pem', [...SSH_TYPES.p256, '-m', 'PEM'], 'sesame');
  await box.ok('puttygen', ['openssh', '-C', 'Zoë at work', '-o', 'putty']);
  const pgp = await gpgKey(box);
  box.write(
    'openpgp',
    (await exportSecret(box, pgp)).replace('\n', '\nComment: made at https://example.com/ by Dev\nVersion: 1\n'),
  );
  box.write('certificate', await exportPublic(box, pgp));
  box.write('allowed', `# the team\n${EMAIL} namespaces="file" ${ssh.line}\n`);
  box.write('revoked', `# lost\n${ssh.line}\n${pgp}\n`);
  box.write('ssh.sig', await stockSshSignature(box, 'openssh'));
  box.write('openpgp.sig', await gpgSignature(box, pgp));
  await box.config({ 'keysign.key': '~/openssh' });
  Object.assign(expected, {
    openssh: ssh.fingerprint,
    'openssh.pub': ssh.fingerprint,
    putty: ssh.fingerprint,
    pem: pem.fingerprint,
    openpgp: pgp,
  });
});

test.each(Object.entries({ ...ANY_FILE, ...KEYS_ONLY }))('keys with %s', async (_, save) => {
  for (const [name, fingerprint] of Object.entries(expected)) {
    box.write('saved', save(box.read(name)));
    const { stderr } = await box.call(['sign', '--key', 'saved', '--output', 'out', 'data'], { env });
    expect(stderr, name).toBe(`keysign: wrote out, signed by ${fingerprint}\n`);
  }
});

test.each(Object.entries(ANY_FILE))('signatures and trust files with %s', async (_, save) => {
  for (const name of ['certificate', 'allowed', 'revoked', 'ssh.sig', 'openpgp.sig'])
    box.write(`saved-${name}`, save(box.read(name)));
  for (const signature of ['saved-ssh.sig', 'saved-openpgp.sig']) {
    const args = ['--signers', 'saved-allowed', '--signers', 'saved-certificate', '--signature', signature, 'data'];
    expect(await box.verdict(args), signature).toMatchObject({
      status: 'good',
      signer: expect.stringContaining(EMAIL),
    });
    expect((await box.verdict(['--revoked', 'saved-revoked', ...args])).status, signature).toBe('revoked');
  }
  const dialect = ['-Y', 'verify', '-n', 'file', '-I', EMAIL, '-f', 'saved-allowed', '-s', 'saved-ssh.sig'];
  expect((await box.call(dialect, { input: box.bytes('data') })).status).toBe(0);
});

test('a PuTTY key whose comment is in a Windows code page', async () => {
  await box.ok('sh', ['-c', 'puttygen openssh -C "$(printf "Zo\\353 ")" -o ansi']);
  expect((await box.call(['sign', '--key', 'ansi'])).status).toBe(0);
});

test('a certificate that is commented out is not trusted', async () => {
  box.write('commented', box.read('certificate').replace(/^/gm, '# '));
  expect((await box.verdict(['--signers', 'commented', '--signature', 'openpgp.sig', 'data'])).status).toBe(
    'unknown-key',
  );
});

describe.each(['ssh.sig', 'openpgp.sig'])('the payload of %s is never mended', (signature) => {
  test.each([
    [ANY_FILE.CRLF, 'signed with LF line ends, and now has CRLF'],
    [ANY_FILE['no final newline'], 'lost the line end at its end'],
    [(text) => `${text}\n`, 'gained a line end'],
    [ANY_FILE['a BOM'], 'does not match the data'],
  ])('%#', async (save, reason) => {
    const verdict = await box.verdict(['--signers', 'allowed', '--signers', 'certificate', '--signature', signature], {
      input: save(box.read('data')),
    });
    expect(verdict).toMatchObject({ status: 'bad', signer: null, exit: 1, reason: expect.stringContaining(reason) });
  });
});
