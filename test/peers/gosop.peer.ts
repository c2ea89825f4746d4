// OpenPGP's ML-DSA keys, between keysign and gosop. gosop cannot make such a key, so it signs with keysign's.
import { describe, expect, test } from 'vitest';
import { commit } from '../support/git.js';
import { sharedSandbox, USER_ID } from '../support/sandbox.js';
import { peer } from './programs.js';

describe.each([
  ['mldsa65-ed25519', ''],
  ['mldsa87-ed448', 'sésame'],
])('%s, with the passphrase "%s"', (type, passphrase) => {
  let fingerprint;
  const box = sharedSandbox(async () => {
    box.env.KEYSIGN_PASSPHRASE = passphrase || undefined;
    box.write('passphrase', passphrase);
    box.write('key.pub', await generate('key', type));
    ({ fingerprint } = JSON.parse(await keysign('key', 'list', '--json', './key')));
  });

  async function keysign(...args) {
    const { status, stdout, stderr } = await box.keysign(args);
    expect(status, stderr).toBe(0);
    return stdout;
  }
  const generate = async (name, kind) =>
    (await keysign('key', 'generate', '--format', 'openpgp', '--type', kind, name)).replace(/.*\n/, '');
  const gosop = (args, input = box.bytes('data')) => box.run(peer('gosop'), args, { input });
  const withKey = [...(passphrase ? ['--with-key-password', 'passphrase'] : []), 'key'];

  /** The signing key and the primary key, as gosop reports them. Null if it refuses. */
  async function gosopVerifies(signature, certificate, input) {
    const { status, stdout } = await gosop(['verify', box.write('signature', signature), certificate], input);
    return status === 0 ? stdout.split(' ').slice(1, 3) : null;
  }

  test("gosop verifies keysign's signature with keysign's certificate", async () => {
    const signature = await keysign('sign', '--key', './key', '--output', '-', 'data');
    expect(await gosopVerifies(signature, 'key.pub')).toEqual([fingerprint, fingerprint]);
    expect(await gosopVerifies(signature, 'key.pub', 'other data')).toBeNull();
  });

  test("gosop verifies a commit, and keysign's clear-signed text", async () => {
    await commit(box, { 'user.signingKey': box.path('key') });
    const object = `${await box.git('cat-file', 'commit', 'HEAD')}\n`;
    const [header, signature] = /^gpgsig (.*?END PGP SIGNATURE-----\n)/ms.exec(object);
    const verified = await gosopVerifies(signature.replaceAll('\n ', '\n'), 'key.pub', object.replace(header, ''));
    expect(verified).toEqual([fingerprint, fingerprint]);
    const message = await keysign('--clearsign', '--local-user', './key', '--output', '-', 'data');
    const { status, stdout } = await gosop(['inline-verify', 'key.pub'], message);
    expect([status, stdout.trim()]).toEqual([0, box.read('data').trim()]);
  });

  test("keysign verifies gosop's signatures with gosop's certificate", async () => {
    box.write('extracted', (await gosop(['extract-cert'], box.read('key'))).stdout);
    const good = { status: 'good', signer: USER_ID, fingerprint };
    for (const mode of ['binary', 'text']) {
      box.write('theirs', (await gosop(['sign', '--as', mode, ...withKey])).stdout);
      const on = (file) => box.verdict(['--signers', 'extracted', '--signature', 'theirs', file]);
      expect(await on('data')).toMatchObject(good);
      expect((await on('key.pub')).status).toBe('bad');
    }
    for (const mode of ['binary', 'clearsigned']) {
      box.write('message.asc', (await gosop(['inline-sign', '--as', mode, ...withKey])).stdout);
      expect(await box.verdict(['--signers', 'extracted', 'message.asc'])).toMatchObject(good);
    }
  });

  test('gosop takes a renewed certificate with subkeys', async () => {
    const subkeys = { quantum: ['--format', 'openpgp', '--type', type], classical: [] };
    for (const [name, options] of Object.entries(subkeys))
      await keysign('key', 'generate', '--no-passphrase', ...options, name);
    const added = Object.keys(subkeys).flatMap((name) => ['--subkey', `./${name}`]);
    box.write('renewed', await keysign('key', 'cert', '--format', 'openpgp', '--expires', '1y', ...added, './key'));
    for (const name of Object.keys(subkeys)) {
      const options = ['--format', 'openpgp', '--certificate', 'renewed', '--output', '-'];
      const signature = await keysign('sign', '--key', `./${name}`, ...options, 'data');
      expect((await gosopVerifies(signature, 'renewed'))?.[1], name).toBe(fingerprint);
    }
  });
});
