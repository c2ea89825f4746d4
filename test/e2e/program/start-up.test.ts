// Start-up is the cost, so each call may load only its own code.
import { generateKeyPairSync } from 'node:crypto';
import { expect, test } from 'vitest';
import { exportPublic, exportSecret, gpgKey } from '../../support/gpg.js';
import { EMAIL, sharedSandbox } from '../../support/sandbox.js';
import { sshKey } from '../../support/ssh.js';
import { issue } from '../../support/x509.js';

const box = sharedSandbox(async () => {
  box.write('allowed', `${EMAIL} ${(await sshKey(box)).line}\n`);
  box.write('pgp', await exportSecret(box, await gpgKey(box)));
  await box.config({ 'keysign.signers': await issue(box, 'certificate') });
  // A piece names the packages that it might load, and only a path counts.
  const spy = `const fs = require('fs'), read = fs.readFileSync; let code = '';
fs.readFileSync = (path, ...rest) => { const data = read(path, ...rest); if (/\\.c?js$/.test(path)) code += path + String(data).replaceAll('dist/packages', ''); return data; };
process.on('exit', () => fs.writeFileSync('loaded', code));`;
  box.env.NODE_OPTIONS = `--require ${box.write('spy.cjs', spy)}`;
});

function nodeHasMlDsa() {
  try {
    return Boolean(generateKeyPairSync('ml-dsa-65'));
  } catch {
    return false;
  }
}

async function loadedBy(line, env) {
  const { stdout, status } = await box.keysign(line.split(' '), { input: 'data', env });
  if (stdout.startsWith('-----')) box.write('signature', stdout);
  expect(status, line).toBe(0);
  const marks = {
    x509: /CMS data|X\.509 needs|node-forge/,
    commander: /CommanderError/,
    openpgp: /dist\/packages\/openpgp/,
    packages: /dist\/packages\/(sshpk|ssh2|@peculiar|reflect-metadata)/,
    devices: /CKR_|TPM2OPENSSL_TCTI/,
    clouds: /TrentService|dist\/packages\/aws4fetch/,
    postQuantum: /COMPSIG|dist\/packages\/@noble\/post-quantum/,
    attestation: /ssh-sk-attest/,
    sigstore: /dist\/packages\/@sigstore|transparency stamp/,
    envelopes: /keysign substitute|RSA_NO_PADDING/,
  };
  return Object.keys(marks).filter((name) => marks[name].test(box.read('loaded')));
}

test('the SSH and OpenPGP calls of git load no X.509, device or command code', async () => {
  for (const line of [
    '-Y sign -n git -f key',
    `-Y verify -n git -f allowed -I ${EMAIL} -s signature`,
    '-bsau ./pgp',
    '--verify signature -',
  ]) {
    expect(await loadedBy(line), line).toEqual([]);
  }
  expect(await loadedBy('sign --key=certificate.key --certificate certificate')).toEqual(['x509', 'commander']);
  expect(await loadedBy('--verify signature -')).toEqual(['x509']);
});

test("an error that is thrown in one piece is known for keysign's own in another", async () => {
  box.write('damaged', '-----BEGIN PRIVATE KEY-----\nAAAA\n-----END PRIVATE KEY-----\n');
  const { stderr } = await box.keysign('-Y sign -n git -f damaged'.split(' '), { input: 'data' });
  expect(box.read('loaded')).toContain('sources.file.pem.cjs(');
  expect(stderr).toContain(`keysign: error: ${box.path('damaged')}: `);
});

test('the code for evidence loads only when a setting demands some', async () => {
  await loadedBy('-bsau ./pgp');
  const env = { GIT_CONFIG_PARAMETERS: "'keysign.requireAttestation=true'" };
  await box.keysign(['--verify', 'signature', '-'], { input: 'data', env });
  expect(box.read('loaded')).toContain('ssh-sk-attest');
  expect(await loadedBy('--verify signature -')).toEqual([]);
});

test('sshpk and @peculiar/x509 load only to make something, and so not on the X.509 calls of git', async () => {
  box.write('both', box.read('certificate.key') + box.read('certificate'));
  const asX509 = { GIT_CONFIG_COUNT: '1', GIT_CONFIG_KEY_0: 'gpg.format', GIT_CONFIG_VALUE_0: 'x509' };
  for (const line of ['-bsau ./both', '--verify signature -']) expect(await loadedBy(line, asX509)).toEqual(['x509']);
  for (const line of ['key generate --no-passphrase new', 'key csr key'])
    expect(await loadedBy(line), line).toContain('packages');
});

test('the post-quantum code loads only for such a key, and not for its line among the signers', async () => {
  const { stdout } = await box.call(['key', 'generate', '--no-passphrase', '--type', 'mldsa44-ed25519', 'quantum']);
  box.write('mixed', `${box.read('allowed')}${EMAIL} ${stdout.split('\n')[1]}\n`);
  for (const key of ['key', 'quantum'])
    for (const line of [`-Y sign -n git -f ${key}`, `-Y verify -n git -f mixed -I ${EMAIL} -s signature`])
      expect(await loadedBy(line), line).toEqual(key === 'quantum' ? ['postQuantum'] : []);
});

test("the same holds for OpenPGP's post-quantum keys", async () => {
  const generate = 'key generate --no-passphrase --format openpgp --type mldsa65-ed25519 quantum.asc';
  const { stdout } = await box.call(generate.split(' '));
  const signers = box.write('mixed.asc', stdout.slice(stdout.indexOf('-----')) + (await exportPublic(box, EMAIL)));
  const env = { GIT_CONFIG_COUNT: '1', GIT_CONFIG_KEY_0: 'keysign.signers', GIT_CONFIG_VALUE_0: signers };
  // A Node that has ML-DSA needs no library.
  const library = nodeHasMlDsa() ? [] : ['postQuantum'];
  for (const key of ['pgp', 'quantum.asc'])
    for (const line of [`-bsau ./${key}`, '--verify signature -'])
      expect(await loadedBy(line, env), line).toEqual(key === 'pgp' ? [] : library);
});

test('V8 takes the compiled pieces, and a Node for which there are none does without', async () => {
  const spy = `const vm = require('vm'), { Script } = vm, states = new Set();
vm.Script = function (...args) { const script = new Script(...args); states.add(String(script.cachedDataRejected)); return script; };
process.on('exit', () => require('fs').writeFileSync('rejected', [...states].join()));`;
  async function rejectedBy(line, prelude = '') {
    await loadedBy(line, { NODE_OPTIONS: `--require ${box.write('compiled.cjs', prelude + spy)}` });
    return box.read('rejected');
  }
  // A piece that scripts/compile.js leaves out would add "undefined".
  for (const line of [
    '-Y sign -n git -f key',
    `-Y verify -n git -f allowed -I ${EMAIL} -s signature`,
    `-bsau ${EMAIL}`,
    '--verify signature -',
  ])
    expect(await rejectedBy(line), line).toBe('false');
  const otherNode = "Object.defineProperty(process, 'arch', { value: 'other' });";
  expect(await rejectedBy('-Y sign -n git -f key', otherNode)).toBe('undefined');
});
