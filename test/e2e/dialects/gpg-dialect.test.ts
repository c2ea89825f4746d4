import { describe, expect, test } from 'vitest';
import {
  editKey,
  essentials,
  exportPublic,
  exportSecret,
  gpg,
  gpgKey,
  gpgSignature,
  gpgSubkey,
  revocationOf,
  revokeKey,
  revokeSubkey,
  stockGpgCheck,
} from '../../support/gpg.js';
import { EMAIL, KEYSIGN, sandbox, sharedSandbox, USER_ID } from '../../support/sandbox.js';
import { allow, sshKey, stockSshCheck } from '../../support/ssh.js';

const VERIFY = ['--keyid-format=long', '--status-fd=1', '--verify', 'data.asc', '-'];
const NO_HOME = { GNUPGHOME: '/nonexistent' };

describe('verifying gives the answers of gpg', () => {
  const past = { at: '20200101' };
  const scenarios = {
    good: ['GOODSIG', 'good', async (box) => gpgSignature(box, await gpgKey(box))],
    'good, with several user ids': [
      'GOODSIG',
      'good',
      async (box) => {
        const key = await gpgKey(box, past);
        await gpg(box, ['--quick-add-uid', key, '100% Zoë <z@example.com>'], { at: '20200201' });
        await gpg(box, ['--quick-add-uid', key, 'Gone <gone@example.com>'], { at: '20200301' });
        await gpg(box, ['--quick-revoke-uid', key, 'Gone <gone@example.com>']);
        return gpgSignature(box, key);
      },
    ],
    'good, in text mode': [
      'GOODSIG',
      'good',
      async (box) => {
        const signature = await gpgSignature(box, await gpgKey(box), { args: ['--textmode'] });
        box.write('data', box.read('data').replaceAll('\n', '\r\n'));
        return signature;
      },
    ],
    'good, with SHA-1 and RSA-1024': [
      'GOODSIG',
      'good',
      async (box) =>
        gpgSignature(box, await gpgKey(box, { algorithm: 'rsa1024' }), { args: ['--digest-algo', 'SHA1'] }),
    ],
    'good, with SHA-1 and Ed25519': [
      'GOODSIG',
      'good',
      async (box) => gpgSignature(box, await gpgKey(box), { args: ['--digest-algo', 'SHA1'] }),
    ],
    'by a key that was revoked with a weak hash': [
      'REVKEYSIG',
      'revoked',
      async (box) => {
        const key = await gpgKey(box);
        const signature = await gpgSignature(box, key);
        await gpg(box, ['--cert-digest-algo', 'SHA1', '--command-fd', '0', '--edit-key', key], {
          input: 'revkey\ny\n0\n\ny\nsave\n',
        });
        return signature;
      },
    ],
    'dated in the future': ['GOODSIG', 'good', async (box) => gpgSignature(box, await gpgKey(box), { at: '20370101' })],
    bad: [
      'BADSIG',
      'bad',
      async (box) => {
        const signature = await gpgSignature(box, await gpgKey(box));
        box.write('data', 'other data');
        return signature;
      },
    ],
    'with a critical notation': [
      'BADSIG',
      'unsupported',
      async (box) => gpgSignature(box, await gpgKey(box), { args: ['--sig-notation', '!rule@example.com=1'] }),
    ],
    'with MD5': [
      'ERRSIG',
      'unsupported',
      async (box) =>
        gpgSignature(box, await gpgKey(box, { algorithm: 'rsa1024' }), {
          args: ['--digest-algo', 'MD5', '--allow-weak-digest-algos'],
        }),
    ],
    'by a missing key': [
      'ERRSIG',
      'unknown-key',
      async (box) => {
        const key = await gpgKey(box);
        const signature = await gpgSignature(box, key);
        await gpg(box, ['--delete-secret-and-public-keys', key]);
        return signature;
      },
    ],
    'older than its key': [
      'ERRSIG',
      'expired',
      async (box) =>
        gpgSignature(box, await gpgKey(box), { ...past, args: ['--ignore-time-conflict', '--ignore-valid-from'] }),
    ],
    'by a key that has expired since': [
      'EXPKEYSIG',
      'good',
      async (box) => gpgSignature(box, await gpgKey(box, { ...past, expires: '1y' }), past),
    ],
    'by a subkey that has expired since': [
      'EXPKEYSIG',
      'good',
      async (box) => gpgSignature(box, await gpgSubkey(box, await gpgKey(box, past), { ...past, expires: '1y' }), past),
    ],
    'by a key whose expiry was moved before it': [
      'EXPKEYSIG',
      'expired',
      async (box) => {
        const key = await gpgKey(box, past);
        const signature = await gpgSignature(box, key);
        await gpg(box, ['--quick-set-expire', key, '1y'], { at: '20200201' });
        return signature;
      },
    ],
    'by a key that expired and was renewed': [
      'GOODSIG',
      'good',
      async (box) => {
        const key = await gpgKey(box, { ...past, expires: '1y' });
        const signature = await gpgSignature(box, key, past);
        await gpg(box, ['--quick-set-expire', key, '1y']);
        return signature;
      },
    ],
    'that has itself expired': [
      'EXPSIG',
      'expired',
      async (box) => gpgSignature(box, await gpgKey(box, past), { ...past, args: ['--default-sig-expire', '1d'] }),
    ],
    'by a revoked key': [
      'REVKEYSIG',
      'revoked',
      async (box) => {
        const key = await gpgKey(box);
        const signature = await gpgSignature(box, await gpgSubkey(box, key));
        await revokeKey(box, key);
        return signature;
      },
    ],
    'by a revoked subkey': [
      'REVKEYSIG',
      'revoked',
      async (box) => {
        const key = await gpgKey(box);
        const subkey = await gpgSubkey(box, key);
        const signature = await gpgSignature(box, subkey);
        await revokeSubkey(box, key, subkey);
        return signature;
      },
    ],
    'by a key that is no longer for signing': [
      'ERRSIG',
      'untrusted',
      async (box) => {
        const key = await gpgKey(box, past);
        const signature = await gpgSignature(box, key);
        await editKey(box, key, ['change-usage', 's', 'q']);
        return signature;
      },
    ],
  };

  test.each(Object.keys(scenarios))('a signature %s', async (name) => {
    const [keyword, status, sign] = scenarios[name];
    const box = sandbox();
    box.write('data.asc', await sign(box));
    await box.config({ 'keysign.signers': box.write('signers', await gpg(box, ['--armor', '--export'])) });
    const input = box.bytes('data');
    const stock = essentials(await box.run('gpg', VERIFY, { input }));
    const ours = essentials(await box.call(VERIFY, { input, env: NO_HOME }));
    expect(stock.lines[0]).toMatch(new RegExp(`^${keyword} `));
    // gpg made the key, so trusts it ultimately; to keysign it is a listed signer.
    expect(ours).toEqual({ ...stock, lines: stock.lines.map((line) => line.replace(/TRUST_\w+/, 'TRUST_FULLY')) });
    expect(await box.verdict(['data'], { env: NO_HOME })).toMatchObject({ status, exit: status === 'good' ? 0 : 1 });
  });
});

describe('with one key', () => {
  let key;
  const box = sharedSandbox(async () => {
    key = await gpgKey(box, { passphrase: 'sesame' });
    box.write('key.asc', await exportSecret(box, key, { passphrase: 'sesame' }));
    box.write('public.asc', await exportPublic(box, key));
    box.write('data.asc', await gpgSignature(box, key, { passphrase: 'sesame' }));
    await box.config({ 'keysign.key': '~/key.asc' });
  });
  const call = (line, options = {}) =>
    box.call(line.replace('KEY', key).split(' '), {
      input: box.bytes('data'),
      ...options,
      env: { ...NO_HOME, KEYSIGN_PASSPHRASE: 'sesame', ...options.env },
    });

  test.each([
    ['git', '--status-fd=2 -bsau KEY'],
    ['jj', '-abu KEY'],
    ['GitButler', '--status-fd=2 -bsau KEY -'],
    ['EGit', `-bsau <${EMAIL}> --batch --no-tty --status-fd 2 --output -`],
    ['cocogitto', '--armor --detach-sig'],
    ['cocogitto', '--armor --detach-sig --default-key KEY'],
    ['cocogitto', `--armor -b -s -u ${EMAIL}`],
    ['a script', '--detach-sign --digest-algo SHA256 --local-user=KEY'],
    ['an empty key name', '--status-fd=2 -bsau '],
  ])('signs for %s: %s', async (_, line) => {
    const { bytes, stderr } = await call(line);
    expect(await stockGpgCheck(box, bytes)).toBe(key);
    expect(bytes.toString().startsWith('-----BEGIN PGP SIGNATURE-----')).toBe(/ -\w*a|^-\w*a|--armor/.test(line));
    expect(new RegExp(`\\n\\[GNUPG:\\] SIG_CREATED D 22 \\d+ 00 \\d+ ${key}\\n`).test(stderr)).toBe(
      line.includes('status-fd'),
    );
  });

  test('signs for a wrapper script that passes the passphrase on a descriptor', async () => {
    const line = `${KEYSIGN} --batch --no-tty --yes --pinentry-mode loopback --passphrase-fd 3 --status-fd=2 -bsau ${key} 3<secret <data`;
    box.write('secret', 'sesame\n');
    expect(await stockGpgCheck(box, await box.ok('sh', ['-c', line], { env: NO_HOME }))).toBe(key);
  });

  test('signs a named file beside it, and finds the data from the signature', async () => {
    box.write('release', 'bytes');
    expect((await call('-bau KEY release')).stdout).toBe('');
    expect(await stockGpgCheck(box, box.read('release.asc'), 'release')).toBe(key);
    for (const line of ['--verify release.asc', '--verify release.asc release']) {
      expect(await call(line)).toMatchObject({
        status: 0,
        stdout: '',
        stderr: expect.stringContaining('Good signature'),
      });
    }
  });

  test("prints gpg's sentences", async () => {
    const [stock, ours] = [
      await box.run('gpg', ['--verify', 'data.asc', 'data']),
      await call('--verify data.asc data'),
    ];
    expect(ours.stderr).toBe(stock.stderr.slice(stock.stderr.indexOf('gpg: Signature made')));
  });

  test.each([
    ['JetBrains', '--list-secret-keys --with-colons --fixed-list-mode --batch --no-tty'],
    ['EGit', `--locate-keys --with-colons --batch --no-tty <${EMAIL}>`],
  ])('lists the key for %s', async (_, line) => {
    const fields = ({ stdout }) =>
      stdout
        .split('\n')
        .filter((record) => /^(sec|pub|fpr|uid)/.test(record))
        .map((record) => record.split(':'))
        .map((f) => (f[0] === 'uid' ? [f[1], f[9]] : [...f.slice(0, 7), f[9], f[11]]));
    const ours = fields(await call(line));
    expect(ours).toEqual(fields(await box.run('gpg', line.split(' '))));
    expect(ours).toContainEqual(['u', USER_ID]);
  });

  test.each([
    ['--textmode -bsau KEY', 'does not take the option --textmode'],
    ['--digest-algo SHA1 -bsau KEY', 'no other --digest-algo'],
    ['--decrypt --verify data.asc -', 'does not take the option --decrypt'],
    ['--verify-files data.asc', 'does not take the option --verify-files'],
    ['--trust-model always --verify data.asc -', 'no other --trust-model'],
    ['-bsau KEY -u other', 'one key at a time'],
    ['--passphrase-fd 0 -bsau KEY', 'stdin holds the data'],
    ['--armor', 'nothing to do'],
    ['--verify --status-fd', 'needs a value'],
  ])('refuses %s', async (line, message) => {
    expect(await call(line)).toMatchObject({ status: 2, stdout: '', stderr: expect.stringContaining(message) });
  });

  test('a message that carries its own data never verifies as a detached signature', async () => {
    for (const args of [['--sign'], ['--sign', '-z', '0'], ['--clearsign']]) {
      box.write('inline.asc', await gpg(box, ['--armor', ...args], { input: 'other data', passphrase: 'sesame' }));
      expect(await call('--status-fd=1 --verify inline.asc -')).toMatchObject({
        status: 2,
        stdout: '[GNUPG:] NODATA 1\n',
      });
    }
  });

  test('a trust file that is missing is an error, not an empty list', async () => {
    for (const setting of ['keysign.signers', 'keysign.revoked', 'gpg.ssh.revocationfile']) {
      const result = await call(VERIFY.join(' '), { env: { GIT_CONFIG_PARAMETERS: `'${setting}=/nonexistent/file'` } });
      expect(result).toMatchObject({
        status: 2,
        stdout: expect.stringContaining('ERRSIG'),
        stderr: expect.stringContaining('cannot read /nonexistent/file'),
      });
    }
  });

  test.each([
    ['its fingerprint', () => `${key.toLowerCase()} # lost\n`],
    ['its fingerprint in groups', () => key.replace(/.{4}/g, '$& ')],
    ['its revocation', () => revocationOf(box, key)],
    ['its revocation as gpg stores it', () => box.read(`.gnupg/openpgp-revocs.d/${key}.rev`)],
    ['its certificate', () => box.read('public.asc')],
  ])('keysign.revoked withdraws a key by %s', async (_, content) => {
    const env = { GIT_CONFIG_PARAMETERS: `'keysign.revoked=${box.write('revoked', content())}'` };
    expect((await call(VERIFY.join(' '), { env })).stdout).toMatch(/^(?!.*GOODSIG).*REVKEYSIG/s);
  });

  test('a revocation that cannot be read is an error, beside armor too', async () => {
    const other = await exportPublic(box, await gpgKey(box, { userId: 'Other <other@example.com>' }));
    const revocation = revocationOf(box, key);
    const [ascii, utf16] = [(text) => Buffer.from(text), (text) => Buffer.from(`\ufeff${text}`, 'utf16le')];
    const lines = [
      `${key.replace(/.{4}/g, '$& ')} stolen`,
      `- ${key}`,
      `ed25519/${key.slice(-16)}`,
      key.slice(-8),
      revocation.replace('-----BEGIN', '--BEGIN'),
    ];
    const mixed = [Buffer.concat([ascii(other), utf16(revocation)]), Buffer.concat([utf16(other), ascii(revocation)])];
    for (const content of [...lines.map((line) => `${other}${line}\n`), ...mixed]) {
      expect((await call(`verify --signers public.asc --revoked ${box.write('revoked', content)} data`)).status).toBe(
        2,
      );
    }
    for (const content of [other + lines.at(-1), ...mixed]) {
      expect((await call(`verify --signers public.asc --signers ${box.write('more', content)} data`)).status).toBe(2);
    }
  });

  test("a certificate in an SSH key's comment is not trusted", async () => {
    box.write(
      'pasted',
      `bob@example.com ${(await sshKey(box)).line} ${box.read('public.asc').replaceAll('\n', ' ')}\n`,
    );
    expect((await box.verdict(['--signers', 'pasted', 'data'], { env: NO_HOME })).status).toBe('unknown-key');
  });

  test('a revocation counts wherever it stands among the signers', async () => {
    const [certificate, revocation] = [box.read('public.asc'), revocationOf(box, key)];
    for (const files of [
      [certificate + revocation],
      [revocation, certificate],
      [certificate, revocation, certificate],
    ]) {
      const args = files.flatMap((content, index) => ['--signers', box.write(`signers${index}`, content)]);
      expect((await box.verdict([...args, 'data'])).status).toBe('revoked');
    }
  });
});

test('a key that is both expired and revoked is reported as revoked, which no git passes', async () => {
  const box = sandbox();
  const key = await gpgKey(box, { at: '20200101', expires: '1y' });
  box.write('data.asc', await gpgSignature(box, key, { at: '20200102' }));
  await revokeKey(box, key);
  await box.config({ 'keysign.signers': box.write('signers', await exportPublic(box, key)) });
  expect(essentials(await box.call(VERIFY, { input: box.bytes('data'), env: NO_HOME })).lines[0]).toMatch(/^REVKEYSIG/);
});

test('an SSH signature from gpg.program is verified there too, and only for a listed key', async () => {
  const box = sandbox();
  const key = await sshKey(box);
  const input = box.bytes('data');
  box.write('data.asc', (await box.call(['-bsau', key.path], { input })).stdout);
  expect(await stockSshCheck(box, box.read('data.asc'), { namespace: 'git' })).toBe(key.fingerprint);
  expect(essentials(await box.call(VERIFY, { input }))).toMatchObject({
    status: 2,
    lines: [expect.stringMatching(/^ERRSIG/), `NO_PUBKEY ${key.fingerprint}`],
  });
  await allow(box, key);
  expect(essentials(await box.call(VERIFY, { input }))).toEqual({
    status: 0,
    lines: [`GOODSIG ${key.fingerprint} ${EMAIL}`, `VALIDSIG ${key.fingerprint}`, 'TRUST_FULLY'],
  });
});
