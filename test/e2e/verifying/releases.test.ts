// Both sides of a release: several files, lists of checksums, an author's bare key, and several signers.
import { createHash } from 'node:crypto';
import { mkdirSync, rmSync, symlinkSync } from 'node:fs';
import { beforeEach, describe, expect, test } from 'vitest';
import { useAskpass } from '../../support/agent.js';
import { exportPublic, exportSecret, gpg, gpgKey, gpgSubkey } from '../../support/gpg.js';
import { SCALED, scenarios } from '../../support/property.js';
import { sharedSandbox } from '../../support/sandbox.js';
import { SSH_TYPES, sshKey, stockSshCheck } from '../../support/ssh.js';
import { CA, issue, LEAF } from '../../support/x509.js';

const keys = {};
const ODD = ['back\\slash', 'new\nline', ' a (b) = c', '*star', 'café'];

const box = sharedSandbox(async () => {
  for (const name of ['one', 'two', 'three']) keys[name] = await sshKey(box, name, SSH_TYPES.p256);
  keys.pgp = await gpgKey(box);
  keys.subkey = await gpgSubkey(box, keys.pgp);
  box.write('pgp', await exportSecret(box, keys.pgp));
  box.write('pgp.asc', await exportPublic(box, keys.pgp));
  await gpg(box, ['-o', 'pgp.gpg', '--export']);
  await issue(box, 'ca', { extensions: CA });
  await issue(box, 'dev', { by: 'ca' });
  await issue(box, 'qa', { by: 'ca', extensions: [...LEAF.slice(0, 2), 'subjectAltName = email:qa@example.com'] });
  for (const name of ['dev', 'qa']) box.write(`${name}.pem`, box.read(`${name}.key`) + box.read(name));
});

beforeEach(() => {
  rmSync(box.path('dl'), { recursive: true, force: true });
  for (const name of ['a', 'b', 'sub/c']) box.write(`dl/${name}`, `file ${name}\n`);
});

const call = (line, options) => box.call(Array.isArray(line) ? line : line.split(' '), options);
const sh = (line) => box.ok('sh', ['-c', line], { cwd: 'dl' });
const sum = (text) => createHash('sha256').update(text).digest('hex');

/** The exit code, and then each verdict with its file. */
async function outcome(line, options) {
  const { status, stdout } = await call(`verify --json ${line}`, options);
  const verdicts = stdout.split('\n').filter(Boolean);
  return [status, ...verdicts.map((text) => JSON.parse(text)).map((one) => `${one.status} ${one.file}`)];
}

async function signedList(text) {
  if (text !== undefined) box.write('dl/SUMS', text);
  await call('sign --key one dl/SUMS');
}
const checked = (files = '') => outcome(`--key one.pub --sums dl/SUMS ${files}`.trim());

describe('signing', () => {
  test('several files take one prompt', async () => {
    const { fingerprint } = await sshKey(box, 'locked', SSH_TYPES.ed25519, 'sesame');
    const prompts = useAskpass(box, 'sesame');
    expect((await call('sign --key locked dl/a dl/b')).status).toBe(0);
    expect(prompts()).toBe(1);
    for (const name of ['dl/a', 'dl/b'])
      expect(await stockSshCheck(box, box.read(`${name}.sig`), { data: box.bytes(name) })).toBe(fingerprint);
  });

  test.each([
    ['dl/a dl/missing', 'no such file'],
    ['dl/a dl/b --output dl/a.sig', 'several files'],
    ['dl/a -', 'stdin'],
    ['dl/a dl/b dl/b.sig', 'would replace it'],
    ['--sums dl/a dl/b', 'not a list of checksums'],
    ['--sums dl/SUMS dl/a data', 'outside the directory'],
    ['--sums dl/SUMS dl/a dl/sub', 'directory'],
    ['--sums dl/SUMS dl/a --output dl/SUMS', 'would replace the list'],
    ['--sums dl/SUMS dl/a --format openpgp', 'needs a certificate'],
    ['--sums dl/SUMS', 'no file is named'],
  ])('%s writes nothing', async (line, message) => {
    box.write('dl/b.sig', '');
    expect(await call(`sign --key one ${line}`)).toMatchObject({ status: 2, stderr: expect.stringContaining(message) });
    expect([box.has('dl/a.sig'), box.has('dl/SUMS'), box.read('dl/a')]).toEqual([false, false, 'file a\n']);
  });

  test.each([
    ['SHA256SUMS', 'sha256sum'],
    ['SHA512SUMS', 'sha512sum'],
  ])('%s is what %s writes, and leaves itself out the second time', async (list, tool) => {
    const names = ['a', 'sub/c', ...ODD];
    for (const name of ODD) box.write(`dl/${name}`, name);
    const sign = (files) => call(['sign', '--key', 'pgp', '--sums', `dl/${list}`, ...files.map((one) => `dl/${one}`)]);
    await sign(names);
    expect((await sign([...names, list, `${list}.asc`])).status).toBe(0);
    expect(box.read(`dl/${list}`)).toBe((await box.run(tool, names, { cwd: 'dl' })).stdout);
    await sh(`gpgv --keyring ../pgp.gpg ${list}.asc ${list} && ${tool} --strict -c ${list}`);
  });

  test('a signature replaces nothing that is signed, by whatever path that is named', async () => {
    await call('sign --key one dl/a');
    for (const line of ['--sums dl/SUMS --output dl/sub/../SUMS dl/a', 'dl/sub/../a dl/a.sig'])
      expect(await call(`sign --key one ${line}`)).toMatchObject({
        status: 2,
        stderr: expect.stringContaining('would replace'),
      });
    expect([box.has('dl/SUMS'), box.has('dl/a.sig.sig')]).toEqual([false, false]);
  });

  test('--sums with --clear makes a list that holds its signature', async () => {
    await call('sign --key pgp --clear --sums dl/SUMS dl/a');
    expect(await sh('gpgv --keyring ../pgp.gpg -o - SUMS.asc | sha256sum --strict -c')).toBe('a: OK');
    expect(await outcome('--key pgp.asc --sums dl/SUMS.asc')).toEqual([0, 'good dl/SUMS.asc', 'good dl/a']);
    expect(await call('verify --key pgp.asc --sums dl/SUMS')).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('keysign verify --sums dl/SUMS.asc'),
    });
  });
});

describe('a list', () => {
  test.each([
    'sha256sum -- *',
    'sha512sum -b -- *',
    'sha256sum --tag -- *',
    'sha512sum --tag ./*',
    "(echo '# sums'; echo; sha256sum -- *) | sed 's/$/\\r/'",
  ])('by %s is read', async (command) => {
    for (const name of ODD) box.write(`dl/${name}`, name);
    await sh(`rm -r sub; ${command} >../list`);
    await signedList(box.read('list'));
    const [status, ...verdicts] = await checked();
    expect([status, verdicts.sort()]).toEqual([0, ['SUMS', 'a', 'b', ...ODD].map((name) => `good dl/${name}`).sort()]);
  });

  test('covers the files that are there, or those that are named', async () => {
    await sh('openssl sha256 a b sub/c >SUMS && rm b && echo more >d && cp a ../a');
    await signedList();
    expect(await checked()).toEqual([0, 'good dl/SUMS', 'good dl/a', 'good dl/sub/c']);
    expect(await checked('./dl/sub/c a')).toEqual([0, 'good dl/SUMS', 'good ./dl/sub/c', 'good a']);
    expect(await checked('dl/a dl/d')).toEqual([1, 'good dl/SUMS', 'good dl/a', 'unsigned dl/d']);
    expect(await checked('dl/b')).toEqual([2]);
    box.write('dl/a', 'changed');
    expect(await checked()).toEqual([1, 'good dl/SUMS', 'bad dl/a', 'good dl/sub/c']);
    await sh('rm -r a sub');
    expect(await checked()).toEqual([1, 'good dl/SUMS', 'unsigned dl/SUMS']);
  });

  test('counts only while its signature is good, and each of its lines must hold', async () => {
    const line = `${sum('file a\n')}  a\n`;
    await signedList(line);
    expect((await checked())[0]).toBe(0);
    expect(await outcome('--key two.pub --sums dl/SUMS')).toEqual([1, 'untrusted dl/SUMS']);
    box.write('dl/SUMS', line + line);
    expect(await checked()).toEqual([1, 'bad dl/SUMS']);
    await signedList(`${line}${sum('other')}  ./a\n`);
    expect(await checked()).toEqual([1, 'good dl/SUMS', 'bad dl/a']);
    await signedList(await sh('md5sum a'));
    expect(await checked()).toEqual([2, 'good dl/SUMS']);
  });

  test('in another encoding is refused, and never passed over in part', async () => {
    box.write('dl/café', 'x');
    const text = `${sum('file a\n')}  a\n${sum('x')}  café\n`;
    for (const [data, status] of [
      [Buffer.from(`\ufeff${text}`), 0],
      [Buffer.from(text, 'latin1'), 1],
      [Buffer.from(`\ufeff${text}`, 'utf16le'), 2],
    ]) {
      await signedList(data);
      expect((await checked())[0]).toBe(status);
    }
  });

  test('is not written over a file in it', async () => {
    await signedList(`${sum('file a\n')}  a\n`);
    expect(await checked('--output dl/a')).toEqual([2, 'good dl/SUMS']);
    expect(await checked('--output dl/b')).toEqual([0, 'good dl/SUMS', 'good dl/a']);
    expect([box.read('dl/a'), box.read('dl/b')]).toEqual(['file a\n', box.read('dl/SUMS')]);
  });

  test('leads nowhere outside its directory', async () => {
    symlinkSync('../data', box.path('dl/out'));
    symlinkSync('..', box.path('dl/up'));
    symlinkSync('sub/c', box.path('dl/in'));
    await sh('mkfifo pipe');
    const names = ['../data', 'sub/../../data', box.path('data'), 'out', 'up/data', 'pipe'];
    await signedList(
      `${names.map((name) => `${sum(box.read('data'))}  ${name}\n`).join('')}${sum('file sub/c\n')}  in\n`,
    );
    const [status, ...verdicts] = await checked();
    expect([status, ...verdicts.map((one) => one.split(' ')[0])]).toEqual([
      1,
      'good',
      ...names.map(() => 'not-allowed'),
      'good',
    ]);
  });

  test('has its names escaped, and shows progress when a file takes long', async () => {
    box.write('dl/\x1b[2J', 'x');
    await signedList(`${sum('x')}  \x1b[2J\n`);
    let time = Math.floor(Date.now() / 1000);
    const { stdout, stderr } = await call('verify --key one.pub --sums dl/SUMS', { now: () => (time += 10) });
    expect(stdout).toContain('good: dl/\\x1b[2J: it matches its SHA-256 in dl/SUMS\n');
    expect(stderr).toContain('keysign: 100% of dl/\\x1b[2J checked\n');
  });

  test('that is edited passes only files that the lines from gpgv pass', SCALED, async () => {
    await sh('sha256sum a b | gpg --clearsign >../signed');
    box.write('dl/b', 'forged');
    const lines = box.read('signed').split(/(?<=\n)/);
    const forged = `${sum('forged')}  b\n`;
    const pieces = [forged, `- ${forged}`, `Comment: ${forged}`, `Hash: ${forged}`, '\n', '- ', ' ', '\r', '# '];
    const seen = new Set();
    await scenarios(60, async ({ below, pick, chance }) => {
      const text = lines.toSpliced(below(lines.length + 1), chance(20) ? 1 : 0, pick(pieces)).join('');
      box.write('dl/SUMS', text);
      const [status, list, ...files] = await outcome('--key pgp.asc --sums dl/SUMS');
      seen.add(list);
      expect([status, files]).toEqual([1, list === 'good dl/SUMS' ? ['good dl/a', 'bad dl/b'] : []]);
      if (files.length > 0)
        expect(await sh('gpgv --keyring ../pgp.gpg -o - SUMS | sha256sum -c; :')).toBe('a: OK\nb: FAILED');
    });
    expect([...seen]).toEqual(expect.arrayContaining(['good dl/SUMS', 'bad dl/SUMS', 'malformed dl/SUMS']));
  });
});

describe('as download pages say it', () => {
  test('the signature may come before the file', async () => {
    await call('sign --key one dl/a');
    expect(await outcome('--key one.pub dl/a.sig dl/a')).toEqual([0, 'good dl/a']);
    expect(await outcome('--key one.pub dl/a.sig -', { input: 'file a\n' })).toEqual([0, 'good null']);
    expect(await outcome('--key one.pub dl/a.sig dl/b')).toEqual([1, 'bad dl/b']);
    expect((await call('verify dl/a dl/a.sig')).stderr).toContain('run: keysign verify dl/a.sig dl/a');
    expect(await outcome('--key one.pub dl/a.sig dl/a dl/b')).toEqual([2]);
  });

  test('FILE.gpg and FILE.sign are found, where they are detached signatures', async () => {
    await sh('gpg -o a.gpg -b a && gpg -o b.sign -ab b && cp ../pgp.gpg b.gpg && gpg --sign sub/c');
    expect(await outcome('--key pgp.gpg dl/a')).toEqual([0, 'good dl/a']);
    expect(await outcome('--key pgp.gpg dl/b')).toEqual([0, 'good dl/b']);
    expect(await outcome('--key pgp.gpg dl/sub/c')).toEqual([1, 'unsigned dl/sub/c']);
  });

  test('a clear-signed copy neither spoils a file nor stands for it', async () => {
    await sh('gpg -b a && gpg --clearsign a');
    expect(await outcome('--key pgp.asc dl/a')).toEqual([0, 'good dl/a']);
    await sh('rm a.sig && echo forged >a');
    expect(await outcome('--key pgp.asc dl/a')).toEqual([1, 'malformed dl/a']);
  });

  test('a lost CRLF is named as the cause', async () => {
    box.write('dl/a', 'token\r\n');
    await call('sign --key one dl/a');
    box.write('dl/a', 'token');
    expect((await call('verify --key one.pub dl/a')).stdout).toMatch(/^bad: .*lost the line end/);
  });

  test('--key takes a public key in any form, and trusts nobody else', async () => {
    await call('sign --key one dl/a');
    await call('sign --key dev.pem dl/b');
    await sh('ssh-keygen -e -f ../one.pub >one.rfc; ssh-keygen -e -m PKCS8 -f ../one.pub >one.pem');
    await sh('openssl x509 -in ../dev -outform DER -out dev.der');
    for (const key of ['one.pub', 'dl/one.rfc', 'dl/one.pem', keys.one.line])
      expect(await box.verdict(['--key', key, 'dl/a'])).toMatchObject({ status: 'good', signer: null });
    expect(await outcome('--key env:AUTHOR dl/a', { env: { AUTHOR: keys.one.line } })).toEqual([0, 'good dl/a']);
    for (const key of ['dev', 'dl/dev.der']) expect(await outcome(`--key ${key} dl/b`)).toEqual([0, 'good dl/b']);
    expect(await outcome('--key qa dl/b')).toEqual([1, 'untrusted dl/b']);

    box.write('allowed', `dev@example.com ${keys.one.line}\n`);
    const setting = (text) => ({ env: { GIT_CONFIG_PARAMETERS: `'${text}'` } });
    expect(await outcome('--key two.pub dl/a', setting('keysign.signers=~/allowed'))).toEqual([1, 'untrusted dl/a']);
    expect(await outcome('--key two.pub --signers allowed dl/a')).toEqual([0, 'good dl/a']);
    expect(await outcome('--key one.pub dl/a', setting('keysign.revoked=~/one.pub'))).toEqual([1, 'revoked dl/a']);
    for (const key of ['one', 'pgp', 'data', 'missing']) expect(await outcome(`--key ${key} dl/a`)).toEqual([2]);
  });

  test('--key takes a chain for its first certificate, and not for the authority behind it', async () => {
    await call('sign --key dev.pem dl/a');
    await call('sign --key qa.pem dl/b');
    await sh('cat ../ca ../dev >chain && openssl crl2pkcs7 -nocrl -certfile chain -outform DER -out chain.p7b');
    for (const key of ['dl/chain', 'dl/chain.p7b']) {
      expect(await outcome(`--key ${key} dl/a`)).toEqual([0, 'good dl/a']);
      expect(await outcome(`--key ${key} dl/b`)).toEqual([1, 'untrusted dl/b']);
    }
    expect(await outcome('--key ca dl/b')).toEqual([0, 'good dl/b']);
  });
});

describe('--threshold', () => {
  const signatureBy = async (key, file = 'dl/a') => (await call(`sign --key ${key} --output - ${file}`)).stdout;

  /** The most signers that it passes for. */
  async function signers(names, lines = {}, more = '') {
    mkdirSync(box.path('dl/trust'), { recursive: true });
    for (const name of ['pgp.asc', 'ca']) box.write(`dl/trust/${name}`, box.read(name));
    const allowed = Object.entries(lines).map(([name, principals]) => `${principals} ${keys[name].line}\n`);
    box.write('dl/trust/allowed', allowed.join(''));
    let text = more;
    for (const name of names) text += await signatureBy(name);
    box.write('dl/a.asc', text);
    let count = 0;
    while ((await call(`verify --signers dl/trust --threshold ${count + 1} dl/a`)).status === 0) count++;
    return count;
  }

  test('counts people, in any format, and passes over strangers', async () => {
    expect(await signers(['one', 'two', 'pgp', 'qa.pem', 'three'], { one: 'a@x', two: 'b@x' })).toBe(4);
    expect((await call('verify --signers dl/trust dl/a')).status).toBe(1);
    expect(await signers(['three'])).toBe(0);
  });

  test('counts one person once', async () => {
    expect(await signers(['one', 'one'], { one: 'a@x,b@x' })).toBe(1);
    expect(await signers(['one', 'two'], { one: 'a@x', two: 'b@x,A@x' })).toBe(1);
    expect(await signers(['one', 'two'], { one: 'a@x', two: 'b@x', three: 'a@x,b@x' })).toBe(1);
    expect(await signers(['one', 'two'], { one: 'a@x', two: '*@x' })).toBe(1);
    expect(await signers(['one', 'two'], { one: 'a@x', two: '*@y' })).toBe(2);
    expect(await signers([`pgp#${keys.pgp}!`, `pgp#${keys.subkey}!`])).toBe(1);
    expect(await signers(['one', 'pgp', 'dev.pem'], { one: 'dev@example.com' })).toBe(1);
  });

  test('counts one key once, whatever its names and formats', async () => {
    keys.qa = { line: await box.ok('ssh-keygen', ['-y', '-f', 'qa.key']) };
    expect(await signers(['qa.pem', 'qa.key'], { qa: 'other@x' })).toBe(1);
  });

  test('counts a certificate in --key once, whatever it has issued', async () => {
    box.write('dl/a.p7s', (await signatureBy('dev.pem')) + (await signatureBy('qa.pem')));
    const status = async (trusted) => (await call(`verify ${trusted} --threshold 2 dl/a`)).status;
    expect(await status('--key ca --key one.pub')).toBe(1);
    expect(await status('--key dev --key qa')).toBe(0);
    expect(await status('--signers ca')).toBe(0);
  });

  test('fails for a bad signature, however many are good', async () => {
    expect(await signers(['one', 'pgp'], { one: 'a@x' })).toBe(2);
    expect(await signers(['one', 'pgp'], { one: 'a@x' }, await signatureBy('qa.pem', 'dl/b'))).toBe(0);
    expect((await call('verify --threshold 0 dl/a')).status).toBe(2);
  });

  test('guards a list, whose signatures may be in several files', async () => {
    for (const key of ['one', 'two']) await call(`sign --key ${key} --sums dl/SUMS --output dl/${key}.sig dl/a`);
    const line = '--key one.pub --key two.pub --threshold 2 --sums dl/SUMS --signature dl/one.sig';
    expect(await outcome(line)).toEqual([1, 'good dl/SUMS']);
    expect(await outcome(`${line} --signature dl/two.sig`)).toEqual([0, 'good dl/SUMS', 'good dl/SUMS', 'good dl/a']);
  });
});
