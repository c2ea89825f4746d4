// `--verify` with a message that holds its data, and with options that say which keys count.
import { describe, expect, test } from 'vitest';
import { commit, STOCK, signatureOf, THROUGH_KEYSIGN } from '../../support/git.js';
import { essentials, exportPublic, gpg, gpgKey, revocationOf } from '../../support/gpg.js';
import { sharedSandbox } from '../../support/sandbox.js';
import { allow, sshKey } from '../../support/ssh.js';

const keys = {};
const box = sharedSandbox(async () => {
  for (const name of ['dev', 'ops', 'gone']) keys[name] = await gpgKey(box, { userId: `<${name}@example.com>` });
  const messages = {
    'clear.asc': '--clearsign -u dev',
    'inline.gpg': '--sign -u dev',
    'armored.asc': '--armor --textmode --sign -u dev',
    'two.gpg': '--sign -u dev -u ops',
    'half.asc': '--clearsign -u dev -u gone',
    'unknown.gpg': '--sign -u gone',
  };
  for (const [name, line] of Object.entries(messages)) await gpg(box, [...line.split(' '), '-o', name, 'data']);
  box.write('bad.asc', box.read('clear.asc').replace('some', 'same'));
  box.write('dev.asc', await exportPublic(box, keys.dev));
  box.write('gone.asc', await exportPublic(box, keys.gone));
  await gpg(box, ['--delete-secret-and-public-keys', keys.gone]);
  await gpg(box, ['--check-trustdb']);
  await gpg(box, ['-o', 'ops.ring', '--export', keys.ops]);
  box.write('other/gpg.conf', 'no-autostart\n');
  await gpg(box, ['--homedir', 'other', '--no-default-keyring', '--keyring', 'pub', '--import', 'dev.asc']);
});

const setting = (name, content) => ({ GIT_CONFIG_PARAMETERS: `'${name}=${box.write('named', content)}'` });
const call = (line, options) => box.call(line.split(' '), options);
const statusOf = ({ status, stderr }) => essentials({ status, stdout: stderr });

test.each([
  ['clear.asc', 0, true],
  ['inline.gpg', 0, true],
  ['armored.asc', 0, true],
  ['two.gpg', 0, true],
  ['half.asc', 2, true],
  ['unknown.gpg', 2, false],
  ['bad.asc', 1, false],
])("%s gets gpg's lines and exit code %i, and its data is written: %s", async (name, status, isWritten) => {
  const [line, input] = ['--batch --verify --output - --status-fd=2', box.bytes(name)];
  const stock = statusOf(await box.runTool('gpg', line.split(' '), { input }));
  const ours = await call(line, { input });
  expect([stock.status, statusOf(ours), ours.stdout]).toEqual([status, stock, isWritten ? box.read('data') : '']);
  expect(statusOf(await call(`--status-fd=2 --verify ${name}`))).toEqual(stock);
  await call(`--output ${name}.out --verify ${name}`);
  expect(box.has(`${name}.out`) && box.read(`${name}.out`)).toBe(isWritten && box.read('data'));
});

describe('nothing else can be taken for the signed data', () => {
  const refused = (cause) => ({ status: 2, stdout: '', stderr: expect.stringMatching(`^(?![^]*GOODSIG)[^]*${cause}`) });

  test.each([
    ['text before it', () => `Pay now\n${box.read('clear.asc')}`],
    ['text after it', () => `${box.read('clear.asc')}Pay now\n`],
    ['a header', () => box.read('clear.asc').replace('\n', '\nNote: pay now\n')],
    ['a second message', () => Buffer.concat([box.bytes('inline.gpg'), box.bytes('unknown.gpg')])],
  ])('not %s', async (_, make) => {
    expect(await call('--status-fd=2 --output - --verify', { input: make() })).toMatchObject(refused('NODATA'));
  });

  test('not the file beside it, unless that is the same', async () => {
    box.write('release.asc', box.read('clear.asc'));
    box.write('release', box.read('data'));
    expect((await call('--verify release.asc')).status).toBe(0);
    box.write('release', 'other data');
    expect(await call('--status-fd=2 --verify release.asc')).toMatchObject(refused('release was not verified'));
    expect(await call('--output - --verify release.asc')).toMatchObject({ status: 0, stdout: box.read('data') });
  });

  test('not the message itself, under the name of a program', async () => {
    for (const name of ['install.sh', 'install']) {
      box.write(name, box.bytes('inline.gpg'));
      expect(await call(`--status-fd=2 --verify ${name}`)).toMatchObject(refused('its name does not say so'));
    }
  });

  test.each(['-', '/dev/stdout', '/proc/self/fd/1'])(
    'and the data in %s never stands among the status lines',
    async (output) => {
      const { status, stdout } = await call(`--status-fd=1 --output ${output} --verify clear.asc`);
      expect([status, stdout]).toEqual([2, expect.stringMatching(/^.* NEWSIG\n.* ERRSIG .*\n$/)]);
    },
  );
});

describe('the options say which keys count', () => {
  const PATATT = '--homedir other --no-default-keyring --keyring pub';

  test.each([
    [PATATT, 'inline.gpg', 0],
    [PATATT, 'two.gpg', 2],
    [PATATT, 'unknown.gpg', 2],
    [`${PATATT} --keyring ./ops.ring`, 'two.gpg', 0],
    ['--homedir other', 'unknown.gpg', 2],
    ['--no-default-keyring --keyring ./ops.ring', 'inline.gpg', 2],
    ['--keyring ./ops.ring', 'inline.gpg', 0],
    ['--no-default-keyring', 'inline.gpg', 0],
    ['--weak-digest SHA1', 'inline.gpg', 0],
  ])("as for gpg, whatever keysign's signers are: %s %s", async (options, name, status) => {
    const line = `${options} --batch --no-auto-check-trustdb --status-fd=2 --verify ${name}`;
    const env = setting('keysign.signers', box.read('dev.asc') + box.read('gone.asc'));
    const stock = statusOf(await box.runTool('gpg', line.split(' ')));
    expect([stock.status, statusOf(await call(line, { env }))]).toEqual([status, stock]);
  });

  test('--weak-digest turns a hash off', async () => {
    await gpg(box, ['--digest-algo', 'SHA384', '-u', 'dev', '-o', 'data.sig', '-b', 'data']);
    expect((await call('--weak-digest SHA1 --verify data.sig data')).status).toBe(0);
    const { status, stderr } = await call('--weak-digest SHA384 --weak-digest SHA1 --verify data.sig data');
    expect([status, stderr]).toEqual([2, expect.stringContaining('Invalid digest algorithm')]);
  });

  test.each([
    ['keysign.revoked', () => keys.dev],
    ['keysign.signers', () => box.read('dev.asc') + revocationOf(box, keys.dev)],
  ])('a revocation in %s counts all the same', async (name, content) => {
    const { stderr } = await call(`${PATATT} --status-fd=2 --verify inline.gpg`, { env: setting(name, content()) });
    expect(stderr).toMatch(/^(?!.*GOODSIG).*REVKEYSIG/s);
  });
});

test.each([
  ['openpgp', 'gpg.program', 'gpg "$@" && stamp'],
  ['ssh', 'gpg.ssh.program', 'ssh-keygen "$@" && for file; do :; done && stamp >> "$file.sig"'],
])("a block of OpenTimestamps after an %s signature does not change git's verdict", async (format, name, script) => {
  const key = await sshKey(box, `key-${format}`);
  await allow(box, key);
  const block = ['BEGIN', 'END'].map((word) => `-----${word} OPENTIMESTAMPS GIT TIMESTAMP-----`).join('\n\nAQHwBHRl\n');
  const program = box.script('stamping', `stamp() { echo '${block}'; }\n${script}`);
  await commit(box, {
    'gpg.format': format,
    'user.signingKey': format === 'ssh' ? key.path : keys.dev,
    [name]: program,
  });
  expect(await box.git('cat-file', 'commit', 'HEAD')).toContain('OPENTIMESTAMPS');
  const stock = await signatureOf(box, STOCK);
  expect([stock.mark, await signatureOf(box, THROUGH_KEYSIGN)]).toEqual(['G', stock]);
});
