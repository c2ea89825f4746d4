// A trust file within the limit is read within a heap of a few times its size, whatever it is made of.
import { expect, test } from 'vitest';
import { encodeArmor } from '../../../src/encoding/armor.js';
import { certificate, pgpKey, signature, userId } from '../../support/openpgp.js';
import { EMAIL, KEYSIGN, sharedSandbox } from '../../support/sandbox.js';
import { sshKey, stockSshSignature } from '../../support/ssh.js';

const SIZE = 8 << 20;
/** With a full heap, Node can hang at its exit: it waits for a compiler thread, which waits for a garbage collection. */
const SMALL_HEAP = ['--max-old-space-size=64', '--no-concurrent-recompilation'];
let line;
const box = sharedSandbox(async () => {
  const key = await sshKey(box);
  line = `${EMAIL} ${key.line}\n`;
  box.write('data.sig', await stockSshSignature(box, key.path));
});
const filled = (piece) => Buffer.alloc(SIZE - (SIZE % piece.length), piece);
const crumbs = Buffer.concat([Buffer.of(0xc6, 1, 4), Buffer.alloc(2 * 9000, Buffer.of(0xc2, 0))]);
const inArmor = (body) => `-----BEGIN CERTIFICATE-----\n${body}AAAA\n-----END CERTIFICATE-----\n`;

test.each([
  ['blank lines', () => filled('\n'), 0],
  ['Windows line ends', () => filled('\r\n'), 0],
  ['lines that are no signers', () => filled('x\n'), 0],
  ['lines in a legacy code page', () => filled(Buffer.from('#\xe9\n', 'latin1')), 0],
  ['signers', () => filled(line.replace(EMAIL, 'a').replace(/....\n/, 'AAAA\n')), 0],
  ['one line', () => `${filled('a,')} AAAA\n`, 0],
  ['blank lines in armor', () => inArmor(filled(' \n')), 0],
  ['empty packets', () => Buffer.concat([Buffer.of(0xc6, 1, 4), filled(Buffer.of(0xc2, 0))]), 2],
  ['short user ids', () => Buffer.concat([Buffer.of(0xc6, 1, 4), filled(userId('a'.repeat(30)))]), 2],
  ['blocks of empty packets', () => filled(encodeArmor('PGP PUBLIC KEY BLOCK', crumbs)), 2],
])('8 MiB of %s', async (_, content, status) => {
  box.write('large', Buffer.concat([Buffer.from(content()), Buffer.from(status === 0 ? line : '')]));
  const result = await box.run(process.execPath, [...SMALL_HEAP, KEYSIGN, 'verify', '--signers', 'large', 'data']);
  expect(result.status, result.stderr).toBe(status);
  if (status === 2) expect(result.stderr).toContain('which is the limit');
});

test.each([
  [9_000, 'good'],
  [11_000, 'unknown-key'],
])('a certificate with %i more user ids is %s', async (count, status) => {
  const key = pgpKey();
  const more = Array.from({ length: count }, (_, index) => userId(String(index).padStart(60)));
  box.write('many', Buffer.concat([...certificate(key, [EMAIL]), ...more]));
  box.write('pgp.sig', signature(key, 0, [box.bytes('data')]));
  expect((await box.verdict(['--signers', 'many', '--signature', 'pgp.sig', 'data'])).status).toBe(status);
});
