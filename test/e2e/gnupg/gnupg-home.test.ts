// An existing GnuPG home, with the real gpg-agent.
import { describe, expect, test } from 'vitest';
import { asOptions, bothViews, commit, STOCK, signatureOf, THROUGH_KEYSIGN } from '../../support/git.js';
import { essentials, exportPublic, gpg, gpgKey, gpgSignature, gpgSubkey, stockGpgCheck } from '../../support/gpg.js';
import { EMAIL, KEYSIGN, quote, sandbox, sharedSandbox, USER_ID } from '../../support/sandbox.js';
import { describeSshKey, sshKey, stockSshCheck } from '../../support/ssh.js';

const sign = (box, args, env) => box.call(['--status-fd=2', '-bsa', ...args], { input: box.bytes('data'), env });
const signedBy = async (box, args, env) => {
  const { stdout, stderr, status } = await sign(box, args, env);
  return status === 0 ? stockGpgCheck(box, stdout) : stderr;
};

describe('every algorithm that gpg signs with', () => {
  const box = sharedSandbox();

  test.each(['ed25519', 'rsa2048', 'nistp256', 'nistp521', 'brainpoolP384r1', 'secp256k1', 'dsa1024', 'dsa2048'])(
    '%s',
    async (algorithm) => {
      const key = await gpgKey(box, { algorithm, userId: `${algorithm} <${EMAIL}>` });
      await commit(box, { 'user.signingKey': key });
      const { stock, ours } = await bothViews(box);
      expect([stock.mark, stock.fingerprint, ours]).toEqual(['G', key, stock]);
      if (!/^(ed|rsa|nist)/.test(algorithm)) return;
      const { fingerprint, line } = await describeSshKey(box, await gpg(box, ['--export-ssh-key', `${key}!`]));
      for (const name of [key, line]) {
        expect(
          await stockSshCheck(
            box,
            (await box.call(['sign', '--format', 'ssh', '--key', name, '--output', '-', 'data'])).stdout,
          ),
        ).toBe(fingerprint);
      }
    },
  );
});

describe.each([
  ['pubring.kbx', () => {}],
  ['pubring.gpg', (box) => box.write('.gnupg/pubring.gpg', '')],
])('in %s', (file, prepare) => {
  const keys = {};
  const box = sharedSandbox(async () => {
    prepare(box);
    const colleague = await gpgKey(box, { userId: `Dev Eloper <${EMAIL}>` });
    await gpg(box, ['--delete-secret-keys', colleague]);
    keys.first = await gpgKey(box, { userId: 'First <first@example.org>' });
    keys.primary = await gpgKey(box, { userId: `Dev Eloper (wörk) <${EMAIL}>`, at: '20200101' });
    keys.old = await gpgSubkey(box, keys.primary, { at: '20200102' });
    keys.newest = await gpgSubkey(box, keys.primary, { at: '20200103' });
    await gpg(box, ['--check-trustdb']);
  });

  test('each name picks the key that gpg picks', async () => {
    expect(box.bytes(`.gnupg/${file}`).length).toBeGreaterThan(1000);
    const { primary, old } = keys;
    const names = [
      primary,
      `0x${primary.slice(-16)}`,
      primary.slice(-8).toLowerCase(),
      `0${primary.slice(-16)}`,
      primary.replace(/.{4}(?!$)/g, '$& '),
      primary.replace(/..(?!$)/g, '$&:'),
      '*eloper',
      `${primary}!`,
      old,
      `${old.slice(-16)}!`,
      EMAIL,
      `<${EMAIL}>`,
      'dev@exam',
      'eloper',
      'wörk',
      `=Dev Eloper (wörk) <${EMAIL}>`,
      '@example.org',
    ];
    const [, keygrip] = /^grp:+(\w+)/m.exec(await gpg(box, ['-k', '--with-colons', '--with-keygrip', primary]));
    // gpg finds a keygrip only in a keybox.
    if (file === 'pubring.kbx') names.push(`&${keygrip}`);
    for (const name of names)
      expect(await signedBy(box, ['-u', name]), name).toBe(await stockGpgCheck(box, await gpgSignature(box, name)));
    expect(await signedBy(box, ['-u', 'nobody'])).toContain('no key matches "nobody"');
  });

  test("an id may be copied from gpg's listing along with its algorithm", async () => {
    const line = /^sec .*/m.exec(await gpg(box, ['-K', '--keyid-format', '0xlong', keys.first]))[0];
    const id = keys.first.slice(-16);
    box.write(`ed25519/${id}`, 'put here by a checkout');
    for (const name of [line, line.split(/ +/)[1], `ed25519/${id}`, `4096R/${id.slice(-8)}!`])
      expect(await signedBy(box, ['-u', name]), name).toBe(keys.first);
    const { stdout } = await box.call(['sign', '--key', `ed25519/0x${id}`, '--output', '-', 'data']);
    expect(await stockGpgCheck(box, stdout)).toBe(keys.first);
    expect(await signedBy(box, ['-u', `rsa3072/${'A'.repeat(16)}`])).toContain('no key matches');
    expect(await signedBy(box, ['-u', '/CN=Dev/O=Example'])).toContain('gpgsm --list-secret-keys');
  });

  test("with no name: default-key, else the committer's key, else the first", async () => {
    expect(await signedBy(box, [])).toBe(keys.newest);
    expect(await signedBy(box, [], { GIT_COMMITTER_EMAIL: 'other@example.com' })).toBe(keys.first);
    const options = box.read('.gnupg/gpg.conf');
    for (const [name, expected] of [
      [keys.first, keys.first],
      ['nobody', expect.stringContaining('default-key in gpg.conf')],
    ]) {
      box.write('.gnupg/gpg.conf', `${options}default-key ${name}\n`);
      expect(await signedBy(box, [])).toEqual(expected);
    }
    box.write('.gnupg/gpg.conf', options);
  });

  test('the agent is started, --homedir is followed, and nothing in the home is written', async () => {
    await box.ok('gpgconf', ['--kill', 'gpg-agent']);
    const contents = () => box.ok('sh', ['-c', 'find .gnupg -type f | sort | xargs sha256sum']);
    const before = await contents();
    const env = { GNUPGHOME: '/nonexistent' };
    box.write('data.asc', (await sign(box, ['--homedir', '.gnupg', '-u', EMAIL], env)).stdout);
    expect((await box.call(['--homedir', '.gnupg', '--verify', 'data.asc'], { env })).stderr).toContain('[ultimate]');
    expect(await contents()).toBe(before);
  });

  test('an empty --homedir leaves GNUPGHOME in force', async () => {
    const env = { HOME: box.path('elsewhere') };
    for (const option of [['--homedir', ''], ['--homedir=']])
      expect(await signedBy(box, [...option, '-u', `${keys.old}!`], env)).toBe(keys.old);
  });

  test('the listings are those of gpg, and key list, verify and log know the home', async () => {
    const fields = ({ stdout }) =>
      stdout
        .split('\n')
        .map((line) => line.split(':'))
        .filter(([type]) => /^(sec|ssb|pub|sub|fpr|uid)/.test(type))
        .map((f) => (f[0] === 'uid' ? [f[1], f[9]] : [...f.slice(0, 7), f[9], f[11], f[14]]));
    for (const args of [['--list-secret-keys'], ['--list-keys'], ['--list-keys', 'first'], ['-K', keys.old]]) {
      expect(fields(await box.call(['--with-colons', ...args])), args.join(' ')).toEqual(
        fields(await box.run('gpg', ['--with-colons', ...args])),
      );
    }
    const entries = (await box.call(['key', 'list', '--json'], { env: { SOFTHSM2_CONF: '/nonexistent' } })).stdout
      .trim()
      .split('\n')
      .map(JSON.parse);
    expect(entries).toMatchObject([
      { source: 'gnupg', name: keys.first },
      { source: 'gnupg', name: keys.primary, fingerprint: keys.newest },
    ]);
    await commit(box, { 'user.signingKey': EMAIL });
    expect(JSON.parse((await box.call(['log', '--json', '-1'])).stdout)).toMatchObject({
      status: 'good',
      fingerprint: keys.newest,
    });
    expect(
      (await box.verdict(['--signature', box.write('by-gpg', await gpgSignature(box, EMAIL)), 'data'])).status,
    ).toBe('good');
  });
});

describe('a key with a passphrase', () => {
  let key;
  const box = sharedSandbox(async () => {
    key = await gpgKey(box, { passphrase: 'sesame' });
    box.write(
      '.gnupg/gpg-agent.conf',
      `${box.read('.gnupg/gpg-agent.conf')}pinentry-program /usr/bin/pinentry-curses\n`,
    );
    await box.git('init', '--quiet');
  });
  const forget = () => box.ok('gpgconf', ['--reload', 'gpg-agent']);

  test("is asked for by the agent's pinentry on the terminal, without GPG_TTY, and then cached", async () => {
    await forget();
    const command = [
      'git',
      ...asOptions({ ...THROUGH_KEYSIGN, 'user.signingKey': key }),
      'commit',
      '-qS',
      '--allow-empty',
      '-m',
      'Work',
    ]
      .map(quote)
      .join(' ');
    const terminal = box.terminal(`stty rows 24 cols 100; ${command} && ${command}`);
    await terminal.answer('Passphrase:', 'sesame\r');
    expect([
      (await terminal.done).status,
      await box.git('rev-list', '--count', 'HEAD'),
      (await signatureOf(box, STOCK)).mark,
    ]).toEqual([0, '2', 'G']);
  });

  test('takes the ways of keysign too, in both formats', async () => {
    await forget();
    expect(await signedBy(box, ['-u', key])).toMatch(/no way to ask.*KEYSIGN_PASSPHRASE/s);
    expect(await signedBy(box, ['-u', key], { KEYSIGN_PASSPHRASE: 'barley' })).toContain('wrong passphrase');
    expect(
      await signedBy(box, ['-u', key], {
        SSH_ASKPASS: box.script('askpass', 'echo sesame'),
        SSH_ASKPASS_REQUIRE: 'force',
      }),
    ).toBe(key);
    await forget();
    const { stdout } = await box.call(['sign', '--format', 'ssh', '--key', key, '--output', '-', 'data'], {
      env: { KEYSIGN_PASSPHRASE: 'sesame' },
    });
    expect(await stockSshCheck(box, stdout)).toBe(
      (await describeSshKey(box, await gpg(box, ['--export-ssh-key', `${key}!`]))).fingerprint,
    );
  });
});

test("trust levels are gpg's, whether its cache is fresh or stale", async () => {
  const box = sandbox();
  const keys = {};
  for (const name of ['me', 'half', 'fully', 'marginal', 'unknown'])
    keys[name] = await gpgKey(box, { userId: `${name} <${name}@example.com>` });
  for (const [signer, name] of [
    ['me', 'half'],
    ['me', 'fully'],
    ['half', 'marginal'],
  ])
    await gpg(box, ['-u', keys[signer], '--quick-sign-key', keys[name]]);
  await gpg(box, ['--quick-add-uid', keys.fully, 'Boss <boss@example.com>']);
  await gpg(box, ['--quick-set-primary-uid', keys.fully, 'Boss <boss@example.com>']);
  for (const name of Object.keys(keys)) box.write(`${name}.asc`, await gpgSignature(box, keys[name]));
  await gpg(box, ['--check-trustdb']);
  await gpg(box, ['--import-ownertrust'], {
    input: Object.entries({ half: 4, fully: 2, marginal: 2, unknown: 2 })
      .map(([name, level]) => `${keys[name]}:${level}:\n`)
      .join(''),
  });

  for (const [name, level] of Object.entries({
    unknown: 'UNDEFINED',
    me: 'ULTIMATE',
    fully: 'FULLY',
    marginal: 'MARGINAL',
  })) {
    const args = ['--status-fd=1', '--verify', `${name}.asc`, 'data'];
    const [ours, stock] = [await box.call(args), await box.run('gpg', args)];
    expect([essentials(ours), ours.stderr]).toEqual([essentials(stock), stock.stderr]);
    expect(essentials(ours).lines.at(-1)).toBe(`TRUST_${level}`);
  }
  expect(await box.verdict(['--signature', 'unknown.asc', 'data'])).toMatchObject({ status: 'untrusted' });
  expect(await box.verdict(['--signature', 'fully.asc', 'data'])).toMatchObject({
    status: 'good',
    signer: 'fully <fully@example.com>',
  });
  // With the cache fresh, no GnuPG program is needed.
  expect(
    essentials(
      await box.call(['--status-fd=1', '--verify', 'marginal.asc', 'data'], {
        env: { PATH: '/nonexistent', GIT_CONFIG_GLOBAL: '/dev/null' },
      }),
    ).lines.at(-1),
  ).toBe('TRUST_MARGINAL');

  box.write('both.asc', await gpgSignature(box, keys.me, { args: ['-u', keys.unknown] }));
  const args = ['--status-fd=1', '--verify', 'both.asc', 'data'];
  expect(essentials(await box.call(args))).toEqual(essentials(await box.run('gpg', args)));
});

test('a keyring that gpg.conf names is asked of gpg', async () => {
  const box = sandbox();
  const key = await gpgKey(box);
  box.write('data.asc', await gpgSignature(box, key));
  await gpg(box, ['--no-default-keyring', '--keyring', box.path('extra.gpg'), '--import'], {
    input: await exportPublic(box, key),
  });
  await box.ok('rm', ['.gnupg/pubring.kbx']);
  box.write('.gnupg/gpg.conf', `keyring ${box.path('extra.gpg')}\n`);
  expect(await box.verdict(['data'])).toMatchObject({ status: 'good', signer: USER_ID });
});

test('a key with no certificate is listed for IDEs, and the id that they write back finds it', async () => {
  const box = sandbox();
  const key = await sshKey(box);
  await box.config({ 'keysign.key': key.path });
  const [sec, , uid] = (await box.call(['--list-secret-keys', '--with-colons'])).stdout
    .split('\n')
    .map((line) => line.split(':'));
  expect([sec[0], sec[11], uid[9]]).toEqual(['sec', 'scSC', USER_ID]);
  expect(await stockSshCheck(box, (await sign(box, ['-u', sec[4]])).stdout, { namespace: 'git' })).toBe(
    key.fingerprint,
  );
  expect((await box.call(['--locate-keys', '--with-colons', key.path])).stdout).toContain(sec[4]);
  expect(await box.ok(KEYSIGN, ['--version'])).toMatch(/^keysign \d.*\ngpg \(GnuPG\) 2/);
});

describe('as gpg does', () => {
  const keys = {};
  const box = sharedSandbox(async () => {
    keys.disabled = await gpgKey(box, { userId: 'Off <off@example.com>' });
    keys.team = await gpgKey(box, { userId: 'Team CI/CD <ci@example.com>' });
    await gpg(box, ['--edit-key', keys.disabled, 'disable', 'save']);
    box.write('far/pubring.gpg', (await box.run('gpg', ['--export'])).bytes);
  });
  const far = () => ({ GNUPGHOME: box.path('far') });

  test('a forwarded agent signs', async () => {
    await box.ok('ln', [
      '-s',
      await box.ok('gpgconf', ['--list-dirs', 'agent-extra-socket']),
      await box.ok('gpgconf', ['--list-dirs', 'agent-socket'], { env: far() }),
    ]);
    expect(await signedBy(box, ['-u', 'ci@example.com'], far())).toBe(keys.team);
  });

  test('a disabled key is not the default, and a user id may look like a path', async () => {
    expect([await signedBy(box, []), await signedBy(box, ['-u', 'Team CI/CD'])]).toEqual([keys.team, keys.team]);
    await sshKey(box, 'Team');
    expect(await signedBy(box, ['-u', 'Team'])).toContain('both a file here and a part of a user id');
  });

  test('weak-digest and trust-model always count', async () => {
    box.write('data.asc', await gpgSignature(box, keys.team, { args: ['--digest-algo', 'SHA1'] }));
    const args = ['--status-fd=1', '--verify', 'data.asc', 'data'];
    box.write('far/gpg.conf', 'weak-digest SHA1\nweak-digest RIPEMD160\n');
    expect(essentials(await box.call(args, { env: far() }))).toEqual(
      essentials(await box.run('gpg', args, { env: far() })),
    );
    box.write('far/gpg.conf', 'trust-model always\n');
    expect((await box.verdict(['data'], { env: far() })).status).toBe('good');
  });
});
