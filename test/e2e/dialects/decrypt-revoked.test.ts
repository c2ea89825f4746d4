// keysign's revocations count for a signature that only gpg can see, inside a message that it decrypts.
import { expect, test } from 'vitest';
import { gpg, gpgKey, gpgSubkey, revocationOf } from '../../support/gpg.js';
import { EMAIL, KEYSIGN, quote, sharedSandbox } from '../../support/sandbox.js';

const box = sharedSandbox(async () => {
  const primary = await gpgKey(box, { algorithm: 'future-default', usage: 'default' });
  const subkey = await gpgSubkey(box, primary);
  box.write('by-primary', `${primary}\n`);
  box.write('by-subkey', `${subkey}\n`);
  box.write('by-ssh-key', await gpg(box, ['--export-ssh-key', `${subkey}!`]));
  box.write('by-owner', (await gpg(box, ['--armor', '--export'])) + revocationOf(box, primary));
  box.write('nobody', `${'A'.repeat(40)}\n`);
  await gpg(box, ['-o', 'both.gpg', '-ser', EMAIL, 'data']);
  await gpg(box, ['-o', 'unsigned.gpg', '-er', EMAIL, 'data']);
  await gpg(box, ['-o', 'clear.asc', '--clearsign', 'data']);
  await gpg(box, ['--check-trustdb']);
});

const run = (line, setting, program = KEYSIGN) =>
  box.runTool('sh', ['-c', line.replace('keysign', `${quote(program)} --batch --yes`)], {
    env: { GIT_CONFIG_PARAMETERS: `'keysign.${setting}'` },
  });

test.each([
  ['revoked=~/by-primary', 'keysign --status-fd 3 -d both.gpg 3>status'],
  ['revoked=~/by-subkey', 'keysign --status-fd=2 -d <clear.asc 2>status'],
  ['revoked=~/by-ssh-key', 'GNUPGHOME=~/none keysign --homedir ~/.gnupg --status-file status -d both.gpg'],
  ['signers=~/by-owner', 'keysign --status-fd 1 --decrypt-files both.gpg unsigned.gpg >status'],
])('with %s, the signature is revoked in: %s', async (setting, line) => {
  expect((await run(line, 'revoked=~/nobody')).status).toBe(0);
  const passed = box.read('status');
  await run(line, 'revoked=~/nobody', 'gpg');
  expect([passed, passed.includes('GOODSIG')]).toEqual([box.read('status'), true]);

  expect((await run(line, setting)).status).toBe(1);
  expect(box.read('status')).toMatch(/ REVKEYSIG \w{16} Dev .* VALIDSIG .* KEYREVOKED\n/s);
  expect(box.read('status')).not.toContain('GOODSIG');
});

test("signers from a policy's directory come with the revocations beside them", async () => {
  box.write('.keysign/signers/dev', await gpg(box, ['--armor', '--export']));
  await gpg(box, ['-o', 'detached.sig', '-b', 'data']);
  const statuses = async () => [
    (await run('keysign -d both.gpg', 'signers=~/.keysign/signers')).status,
    (await run('keysign --status-fd 1 --verify detached.sig data', 'signers=~/.keysign/signers')).stdout.match(
      /GOODSIG|REVKEYSIG/g,
    ),
  ];
  expect(await statuses()).toEqual([0, ['GOODSIG']]);
  box.write('.keysign/revoked/dev', box.read('by-primary'));
  expect(await statuses()).toEqual([1, ['REVKEYSIG']]);
});

test('a caller that reads no status lines gets the exit code and the reason', async () => {
  expect(await run('keysign -qd both.gpg', 'revoked=~/by-primary')).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/does not count: its key \w+ is revoked by .*by-primary/),
  });
});

test('revocations that cannot be read fail a signature, and no message without one', async () => {
  const failed = await run('keysign --status-fd 2 -d both.gpg', 'revoked=~/missing');
  expect([failed.status, failed.stderr.includes('GOODSIG')]).toEqual([2, false]);
  expect(await run('keysign -qd unsigned.gpg', 'revoked=~/missing')).toMatchObject({
    status: 0,
    stdout: box.read('data'),
  });
});

test('a gpg that gives no status lines passes nothing', async () => {
  box.script('silent', 'shift; exec gpg "$@"');
  const result = await run('keysign -d both.gpg', "revoked=~/by-primary' 'keysign.gpgProgram=~/silent");
  expect(result).toMatchObject({ status: 2, stderr: expect.stringContaining('no status lines') });
});

test('a message with its checksum on the data line is handed over', async () => {
  const line = "gpg -as <data | sed '3,/^=/{H;/^=/!d;x;s/\\n//g}' | keysign -qd";
  expect(await run(line, 'revoked=~/nobody')).toMatchObject({ status: 0, stdout: box.read('data') });
});
