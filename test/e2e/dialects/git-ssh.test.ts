import { renameSync, rmSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { asOptions, bothViews, commit, STOCK, THROUGH_KEYSIGN, tryCommit } from '../../support/git.js';
import { EMAIL, sandbox, sharedSandbox } from '../../support/sandbox.js';
import { allow, describeSshKey, SSH_TYPES, sshKey, startSshAgent, useFidoProvider } from '../../support/ssh.js';

const asSsh = (key) => ({ 'gpg.format': 'ssh', 'user.signingKey': key });

async function expectGood(box, { fingerprint }) {
  const { stock, ours } = await bothViews(box);
  expect(stock).toEqual({ mark: 'G', signer: EMAIL, key: fingerprint, fingerprint, primary: '' });
  expect(ours).toEqual(stock);
}

describe.each(Object.entries({ ...SSH_TYPES, dsa: ['-t', 'dsa'] }))('an OpenSSH %s key', (_, type) => {
  let key;
  const box = sharedSandbox(async () => {
    key = await sshKey(box, 'key', type);
    await allow(box, key);
  });

  test('signs from its file', async () => {
    await commit(box, asSsh(key.path));
    await expectGood(box, key);
  });

  test('is verified when ssh-keygen signed', async () => {
    await commit(box, { ...asSsh(key.path), ...STOCK });
    await expectGood(box, key);
  });

  test('signs from the agent, named by a literal', async () => {
    const agent = await startSshAgent(box);
    await agent.add(key.path);
    await commit(box, asSsh(`key::${key.line}`), agent);
    await expectGood(box, key);
  });
});

describe('key names', () => {
  let key;
  const box = sharedSandbox(async () => {
    box.write('keys/.keep', '');
    key = await sshKey(box, 'keys/my key');
    await allow(box, key);
    box.write('pointer', '~/keys/my key\n');
  });
  const names = {
    '~/path': () => ['~/keys/my key'],
    'a relative path': () => ['keys/my key'],
    'file:path': () => ['file:keys/my key'],
    'file:///path': () => [`file://${key.path.replace(' ', '%20')}`],
    'a path in KEYSIGN_KEY_DIR': () => ['my key', { KEYSIGN_KEY_DIR: '~/keys' }],
    'a .pub with its key beside it': () => [`${key.path}.pub`],
    'env:NAME': () => ['env:SIGNING_KEY', { SIGNING_KEY: box.read(key.path) }],
    'key::env:NAME': () => ['key::env:SIGNING_KEY', { SIGNING_KEY: box.read(key.path) }],
    'a file that holds a name': () => [box.path('pointer')],
  };

  describe.each([
    ['gpg.ssh.program', { 'gpg.format': 'ssh' }],
    ['gpg.program, with no gpg.format', {}],
  ])('through %s', (_, format) => {
    test.each(Object.keys(names))('%s', async (name) => {
      const [value, env] = names[name]();
      await commit(box, { ...format, 'user.signingKey': value }, { env });
      await expectGood(box, key);
    });

    test('a bare literal, with its private half in keysign.key', async () => {
      await commit(box, { ...format, 'user.signingKey': key.line, 'keysign.key': key.path });
      await expectGood(box, key);
    });
  });
});

describe('PEM, DER and PuTTY keys', () => {
  const GENERATE = {
    rsa: ['-algorithm', 'RSA', '-pkeyopt', 'rsa_keygen_bits:2048'],
    p256: ['-algorithm', 'EC', '-pkeyopt', 'group:P-256'],
    p384: ['-algorithm', 'EC', '-pkeyopt', 'group:P-384'],
    p521: ['-algorithm', 'EC', '-pkeyopt', 'group:P-521'],
  };
  const keys = {};
  const box = sharedSandbox(async () => {
    for (const [name, args] of Object.entries(GENERATE)) {
      box.write(name, await box.ok('openssl', ['genpkey', ...args]));
      keys[name] = await describeSshKey(box, await box.ok('ssh-keygen', ['-y', '-f', name]));
    }
    box.write('ed25519', await box.ok('openssl', ['genpkey', '-algorithm', 'ED25519']));
    const spki = (await box.run('openssl', ['pkey', '-in', 'ed25519', '-pubout', '-outform', 'DER'])).bytes;
    const blob = Buffer.concat([Buffer.from('\0\0\0\x0bssh-ed25519\0\0\0\x20'), spki.subarray(-32)]);
    keys.ed25519 = await describeSshKey(box, `ssh-ed25519 ${blob.toString('base64')}`);
    for (const [name, type] of Object.entries(SSH_TYPES)) keys[`ssh-${name}`] = await sshKey(box, `ssh-${name}`, type);
    await allow(box, ...Object.values(keys));
    box.write('passphrase', 'sésame');
  });
  const env = { KEYSIGN_PASSPHRASE: 'sésame' };
  const encrypted = ['-passout', 'file:passphrase'];

  test.each([
    ['PKCS#8 PEM', 'ed25519', ['pkey']],
    ['PKCS#8 PEM', 'p384', ['pkey']],
    ['PKCS#8 DER', 'ed25519', ['pkcs8', '-topk8', '-nocrypt', '-outform', 'DER']],
    ['PKCS#8 DER', 'rsa', ['pkcs8', '-topk8', '-nocrypt', '-outform', 'DER']],
    ['encrypted PKCS#8 PEM', 'p521', ['pkcs8', '-topk8', ...encrypted]],
    ['scrypt PKCS#8 PEM', 'ed25519', ['pkcs8', '-topk8', '-scrypt', ...encrypted]],
    ['encrypted PKCS#8 DER', 'p256', ['pkcs8', '-topk8', '-outform', 'DER', ...encrypted]],
    ['PKCS#1 PEM', 'rsa', ['rsa', '-traditional']],
    ['PKCS#1 DER', 'rsa', ['rsa', '-traditional', '-outform', 'DER']],
    ['encrypted PKCS#1 PEM', 'rsa', ['rsa', '-traditional', '-des3', ...encrypted]],
    ['SEC1 PEM', 'p256', ['ec']],
    ['SEC1 PEM with a compressed point', 'p256', ['ec', '-conv_form', 'compressed']],
    ['SEC1 PEM with explicit parameters', 'p256', ['ec', '-param_enc', 'explicit']],
    ['SEC1 DER', 'p256', ['ec', '-outform', 'DER']],
    ['encrypted SEC1 PEM', 'p384', ['ec', '-aes128', ...encrypted]],
  ])('%s, %s', async (_, name, convert) => {
    await box.ok('openssl', [...convert, '-in', name, '-out', 'converted']);
    await commit(box, asSsh(box.path('converted')), { env });
    await expectGood(box, keys[name]);
  });

  const locked = ['--new-passphrase', 'passphrase'];
  test.each([
    ...Object.keys(SSH_TYPES).map((name) => [name, 'version=3', []]),
    ['rsa', 'version=2', []],
    ['ed25519', 'version=2', locked],
    ['p256', 'version=3,kdf=argon2id,passes=1,memory=64', locked],
    ['rsa', 'version=3,kdf=argon2i,passes=2,memory=64,parallelism=2', locked],
    ['ed25519', 'version=3,kdf=argon2d,passes=1,memory=64', locked],
  ])('PuTTY %s, %s', async (name, parameters, args) => {
    await box.ok('puttygen', [
      `ssh-${name}`,
      '-o',
      'key.ppk',
      '-C',
      'a comment: with Private words',
      '--ppk-param',
      parameters,
      ...args,
    ]);
    expect(box.read('key.ppk')).toContain(args.length > 0 ? 'aes256-cbc' : 'Encryption: none');
    await commit(box, asSsh(box.path('key.ppk')), { env });
    await expectGood(box, keys[`ssh-${name}`]);
  });
});

test('a key under each cipher that ssh-keygen offers signs, and refuses a wrong passphrase', async () => {
  const box = sandbox();
  const ciphers = (await box.ok('ssh', ['-Q', 'cipher'])).split('\n');
  expect(ciphers).toContain('chacha20-poly1305@openssh.com');
  for (const [index, cipher] of ciphers.entries()) {
    const key = await sshKey(box, `key${index}`, [...SSH_TYPES.ed25519, '-Z', cipher], 'sesame');
    await allow(box, key);
    await commit(box, asSsh(key.path), { env: { KEYSIGN_PASSPHRASE: 'sesame' } });
    await expectGood(box, key);
    const wrong = await tryCommit(box, asSsh(key.path), { env: { KEYSIGN_PASSPHRASE: 'barley' } });
    expect(wrong.stderr, cipher).toContain(`wrong passphrase for ${key.path}`);
  }
});

describe('certificates', () => {
  test.each(['beside it', 'in the agent', 'in the agent, which holds only the certificate'])(
    'sign with the key %s',
    async (where) => {
      const box = sandbox();
      const [authority, key] = [await sshKey(box, 'ca', SSH_TYPES.p256), await sshKey(box)];
      await box.ok('ssh-keygen', ['-s', 'ca', '-I', 'id', '-n', `other,${EMAIL}`, 'key.pub']);
      box.write('allowed', `*@example.com cert-authority ${authority.line}\n`);
      await box.config({ 'gpg.ssh.allowedSignersFile': box.path('allowed') });
      const agent = await startSshAgent(box);
      if (where !== 'beside it') {
        await agent.add(key.path);
        rmSync(key.path);
      }
      if (where.includes('only')) await agent.add('-d', '-k', `${key.path}.pub`);
      await commit(box, asSsh(`${key.path}-cert.pub`), agent);
      await expectGood(box, key);
    },
  );
});

describe.each(['ed25519-sk', 'ecdsa-sk'])('a FIDO %s key', (type) => {
  let key;
  const box = sharedSandbox(async () => {
    await useFidoProvider(box);
    key = await sshKey(box, 'key', ['-t', type]);
    await allow(box, key);
  });

  test('that no agent holds is handed to ssh-keygen', async () => {
    await commit(box, asSsh(`${key.path}.pub`));
    await expectGood(box, key);
  });

  test('is handed over from a variable too', async () => {
    await commit(box, asSsh('env:KEY'), { env: { KEY: box.read('key').replaceAll('\n', '\\n') } });
    await expectGood(box, key);
  });

  test('that wants a PIN is sent the one that was asked for, and never a line of the commit', async () => {
    const guarded = await sshKey(box, 'guarded', ['-t', type, '-O', 'verify-required']);
    const env = { FIDO_PIN_LOG: box.write('pins', '') };
    expect((await tryCommit(box, asSsh(guarded.path), { env })).status).not.toBe(0);
    expect(box.read('pins')).toBe('');

    const askpass = { SSH_ASKPASS: box.script('askpass', 'echo 1234'), SSH_ASKPASS_REQUIRE: 'force' };
    await commit(box, asSsh(guarded.path), { env: { ...env, ...askpass } });
    expect(box.read('pins')).toBe('1234\n');
  });

  test('that is unplugged says so', async () => {
    const { stderr } = await tryCommit(box, asSsh(key.path), { env: { FIDO_UNPLUGGED: '1' } });
    expect(stderr).toMatch(/could not sign with the FIDO key .*device not found\n.*plug the key in/);
  });

  test('cannot sign as OpenPGP, and says why', async () => {
    const { status, stderr } = await box.keysign(['sign', '--key', 'key', '--format', 'openpgp', 'data']);
    expect([status, stderr]).toEqual([2, expect.stringContaining('only SSH signatures have room')]);
  });

  test('signs from the agent', async () => {
    const agent = await startSshAgent(box, 'agent.sock', ['-P', `${box.dir}/*`]);
    await agent.add(key.path);
    renameSync(key.path, box.path('gone'));
    await commit(box, asSsh(`key::${key.line}`), agent);
    await expectGood(box, key);
  });
});

describe('verdicts through git agree with ssh-keygen', () => {
  let key;
  const box = sharedSandbox(async () => {
    key = await sshKey(box);
    await commit(box, asSsh(key.path), { env: { GIT_COMMITTER_DATE: '2020-06-15T12:00:00Z' } });
  });

  test.each([
    ['listed', 'G', `${EMAIL} KEY`],
    ['listed under a name with blanks', 'G', '"Dev with key" KEY'],
    ['not listed', 'U', ''],
    ['valid when it signed, expired since', 'G', `${EMAIL} valid-before="20200616Z" KEY`],
    ['expired when it signed', 'U', `${EMAIL} valid-before="20200615Z" KEY`],
    ['not yet valid', 'U', `${EMAIL} valid-after="20200616" KEY`],
    ['for another namespace', 'B', `${EMAIL} namespaces="file" KEY`],
    ['revoked', 'B', `${EMAIL} KEY`, 'KEY'],
  ])('%s: %s', async (_, mark, allowed, revoked = '') => {
    const { stock, ours } = await bothViews(box, {
      'gpg.ssh.allowedSignersFile': box.write('allowed', `${allowed.replace('KEY', key.line)}\n`),
      'gpg.ssh.revocationFile': box.write('revoked', revoked.replace('KEY', key.line)),
    });
    expect(stock.mark).toBe(mark);
    expect(ours).toEqual(stock);
  });

  test('a changed commit is bad', async () => {
    await allow(box, key);
    const forged = `${(await box.git('cat-file', 'commit', 'HEAD')).replace('Work', 'Harm')}\n`;
    await box.git(
      'reset',
      '--soft',
      await box.ok('git', ['hash-object', '-t', 'commit', '-w', '--stdin'], { input: forged }),
    );
    const { stock, ours } = await bothViews(box);
    expect([stock.mark, ours.mark]).toEqual(['B', 'B']);
  });

  test('tags are signed and verified both ways', async () => {
    await allow(box, key);
    for (const [name, signs, verifies] of [
      ['ours', THROUGH_KEYSIGN, STOCK],
      ['stock', STOCK, THROUGH_KEYSIGN],
    ]) {
      await box.git(...asOptions({ ...asSsh(key.path), ...signs }), 'tag', '-s', '-m', 'Release', name);
      const { status, stderr } = await box.run('git', [...asOptions(verifies), 'verify-tag', name]);
      expect([status, stderr]).toEqual([0, `Good "git" signature for ${EMAIL} with ED25519 key ${key.fingerprint}\n`]);
    }
  });

  test('a push certificate is signed and verified', async () => {
    await allow(box, key);
    await box.git('init', '--quiet', '--bare', 'server');
    await box.config({ ...THROUGH_KEYSIGN, ...asSsh(key.path), 'receive.certNonceSeed': 'seed' });
    box.script('server/hooks/pre-receive', 'echo "$GIT_PUSH_CERT_STATUS $GIT_PUSH_CERT_SIGNER" >"$HOME/seen"');
    await box.git('push', '--quiet', '--signed', 'server', 'main');
    expect(box.read('seen')).toBe(`G ${EMAIL}\n`);
  });
});
