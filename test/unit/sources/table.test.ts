// A source is one entry in the table. This one keeps its keys in a map, and nothing else is told of it.

import { sign } from 'node:crypto';
import { expect, test, vi } from 'vitest';
import { KeysignError } from '../../../src/errors.js';
import { importPublicKey, sshPublicKey } from '../../../src/index.js';
import { gpg } from '../../support/gpg.js';
import { newKeyPair } from '../../support/key-pairs.js';
import { EMAIL, sharedSandbox } from '../../support/sandbox.js';

const vault = vi.hoisted(() => ({ keys: new Map(), opened: 0, signed: 0 }));

function signerOf(name) {
  const key = vault.keys.get(name);
  if (!key) throw new KeysignError('key-not-found', `the toy has no ${name}`);
  return {
    publicKey: importPublicKey(key),
    hashes: ['sha256'],
    stake: async () => ({ device: 'the toy', needsSecret: 'no' }),
    async sign(request) {
      vault.signed++;
      return sign(request.hash, await request.bytes(), key);
    },
  };
}

vi.mock('../../../src/sources/table.js', async (original) => {
  const toy = {
    kind: 'toy',
    reaches: 'network',
    names: {
      includes: (text) => text.startsWith('toy:'),
      secret: { attribute: 'word', noun: 'word', prefix: 'toy:', remove: (text) => text.replace(/\?word=.*/, '') },
      async open(_, { text }) {
        vault.opened++;
        const label = text.replace(/\?.*/, '');
        return {
          holding: { kind: 'private', signer: signerOf(label), prompts: 'never' },
          origin: { label },
          keyId: null,
        };
      },
    },
    list: async () => [...vault.keys.keys()].map((name) => ({ name, key: signerOf(name).publicKey })),
    async generate(_, { text }) {
      vault.keys.set(text, newKeyPair('ec', { namedCurve: 'P-256' }).privateKey);
      return { name: text, signer: signerOf(text) };
    },
  };
  return { SOURCES: [...(await original()).SOURCES, toy] };
});

const NAME = 'toy:release';
let line;
const box = sharedSandbox(async () => {
  await ok('key', 'generate', NAME);
  line = sshPublicKey(signerOf(NAME).publicKey);
});

async function ok(...args) {
  const { status, stdout, stderr } = await box.call(args);
  expect(status, stdout + stderr).toBe(0);
  return stdout;
}

async function signedAs(format) {
  const certificate = format === 'ssh' ? [] : ['--certificate', format];
  if (format !== 'ssh') box.write(format, await ok('key', 'cert', '--format', format, NAME));
  await ok('sign', '--key', NAME, '--format', format, ...certificate, '--output', `${format}.sig`, 'data');
  return `${format}.sig`;
}

test('it signs as SSH, for ssh-keygen', async () => {
  const args = ['-Y', 'verify', '-n', 'file', '-I', EMAIL, '-f', box.write('allowed', `${EMAIL} ${line}\n`)];
  const input = box.bytes('data');
  expect(await box.ok('ssh-keygen', [...args, '-s', await signedAs('ssh')], { input })).toMatch(/^Good/);
});

test('it signs as OpenPGP, for gpg', async () => {
  const signature = await signedAs('openpgp');
  await gpg(box, ['--import', 'openpgp']);
  expect(await gpg(box, ['--status-fd', '1', '--verify', signature, 'data'])).toContain('GOODSIG');
});

test('it signs as X.509, for OpenSSL', async () => {
  box.write('cms.pem', box.read(await signedAs('x509')).replaceAll('SIGNED MESSAGE', 'CMS'));
  const args = 'cms -verify -binary -inform PEM -in cms.pem -content data -CAfile x509'.split(' ');
  expect(await box.ok('openssl', args)).toBe(box.read('data').trim());
});

test('it shows in key list, and is found by its public half through keysign.key', async () => {
  expect(JSON.parse(await ok('key', 'list', '--json'))).toMatchObject({ name: NAME, source: 'toy', error: null });
  await box.config({ 'keysign.key': NAME });
  expect(await ok('sign', '--key', `key::${line}`, '--output', '-', 'data')).toContain('SSH SIGNATURE');
});

test('setup stores its name without the secret, and doctor spares its try', async () => {
  await ok('setup', `${NAME}?word=hush`);
  expect(await box.git('config', 'user.signingKey')).toMatch(new RegExp(`^key::\\S+ \\S+ ${NAME}$`));
  expect(await box.git('config', '--list')).not.toContain('hush');
  const before = vault.signed;
  expect(await ok('doctor')).toMatch(/the toy is within reach\n.*skipped/);
  expect(vault.signed).toBe(before);
  expect(await ok('doctor', '--sign')).toContain('the signature is good');

  await box.config({ 'user.signingKey': `${NAME}?word=hush` });
  const { stdout } = await box.call(['doctor']);
  expect(stdout).toContain('holds a word');
  expect(stdout).not.toContain('hush');
});

test('verifying never opens it', async () => {
  await box.config({ 'user.signingKey': NAME, 'keysign.key': NAME });
  const signature = await signedAs('openpgp');
  const before = vault.opened;
  expect((await box.verdict(['--signature', signature, 'data'])).format).toBe('openpgp');
  expect(vault.opened).toBe(before);
});
