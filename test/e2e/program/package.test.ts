import { generateKeyPairSync } from 'node:crypto';
import { appendFileSync, cpSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { connect } from 'node:net';
import { basename, join } from 'node:path';
import { build } from 'esbuild';
import { beforeAll, describe, expect, test } from 'vitest';
import { licencesOf } from '../../../scripts/licences.js';
import { agentStatus } from '../../support/agent.js';
import { startAws } from '../../support/clouds/aws.js';
import { newKey } from '../../support/clouds/server.js';
import { expectGoodCommit } from '../../support/desktop.js';
import { PIN, pkcs11Tool, useTokens } from '../../support/devices.js';
import { exportPublic } from '../../support/gpg.js';
import { Maker } from '../../support/maker.js';
import { packaging } from '../../support/packaging.js';
import { EMAIL, ROOT, sandbox, sharedSandbox, until } from '../../support/sandbox.js';
import { Instance, ISSUER } from '../../support/sigstore/instance.js';
import { listen } from '../../support/sites.js';
import {
  SSH_TYPES,
  sshKey,
  startSshAgent,
  stockSshCheck,
  stockSshSignature,
  useFidoProvider,
} from '../../support/ssh.js';
import { issue } from '../../support/x509.js';

const SLOW = 300_000;
const NO_COMPILER = { CC: 'no-such-compiler' };
const SYSTEM = `${process.platform}-${process.arch}`;
/** The tarball, installed with --global and --ignore-scripts. */
const INSTALLED = 'packed/lib/node_modules/keysign';

let key, tarball, deb;
const box = sharedSandbox();
const filesIn = (directory) => readdirSync(box.path(directory), { recursive: true });

const { prepare, npm, compiledByInstall, expectSignsAndVerifies } = packaging(box);

beforeAll(async () => {
  key = await prepare();
  symlinkSync(join(ROOT, 'node_modules'), box.path('source/node_modules'));
  [tarball, deb] = (await npm(['run', '--silent', 'package', '--', box.dir], 'source')).split('\n');
  await npm(['install', '--global', '--ignore-scripts', '--prefix', box.path('packed'), tarball]);
}, SLOW);

describe('the tarball', () => {
  test('installs with no scripts, in 20 MiB, and signs and verifies', async () => {
    await expectSignsAndVerifies('packed/bin/keysign');
    expect(readdirSync(box.path(`${INSTALLED}/node_modules`))).toEqual(['pkcs11js']);
    expect(box.read('packed/share/man/man1/keysign.1')).toBe(box.read('source/man/keysign.1'));
    // With what compiling pkcs11js would add.
    const sizes = await box.ok('du', ['-skc', 'packed', join(ROOT, 'node_modules/pkcs11js/build')]);
    expect(Number.parseInt(sizes.split('\n').at(-1), 10)).toBeLessThanOrEqual(20 * 1024);
  });

  test('compiles only pkcs11js, does without it, and has types that need no other package', async () => {
    box.write('project/package.json', '{"type": "module"}');
    expect(await compiledByInstall([tarball], 'project')).toEqual(['pkcs11js']);
    await expectSignsAndVerifies('project/node_modules/.bin/keysign');
    box.write('project/use.ts', "import { audit } from 'keysign';\nexport const tip: number = (await audit()).tip;\n");
    const options = `--noEmit --strict --module nodenext --types node --typeRoots ${join(ROOT, 'node_modules/@types')}`;
    const tsc = await box.run(join(ROOT, 'node_modules/.bin/tsc'), [...options.split(' '), 'use.ts'], {
      cwd: 'project',
    });
    expect(tsc.stdout).toMatch(/^use\.ts.*'string' is not assignable to type 'number'.\n$/);
    // TypeScript with --module commonjs does not read `exports`.
    const { types, exports } = JSON.parse(box.read(`${INSTALLED}/package.json`));
    expect(types).toBe(exports['.'].types);
  });

  test('has the licences of what it bundles, and openpgp as its makers ship it', () => {
    const licences = box.read(`${INSTALLED}/dist/BUNDLED-LICENSES.txt`);
    const lock = JSON.parse(box.read('source/package-lock.json')).packages;
    const direct = filesIn(`${INSTALLED}/dist/packages`).flatMap(
      (file) => /^(@.*?\/)?[^/]*?(?=\.cjs$|\/.*\.cjs$)/.exec(file)?.[0] ?? [],
    );
    expect(direct).toContain('@sigstore/verify');
    for (const name of [...direct, 'commander', 'chalk', 'assert-plus', 'asn1js', 'tslib']) {
      const [, text] = licences.split(`======== ${name} ${lock[`node_modules/${name}`].version}\n`);
      expect(text?.split('\n======== ')[0], name).toMatch(/copyright|public domain/i);
    }
    const original = readFileSync(join(ROOT, 'node_modules/openpgp/dist/node/openpgp.min.cjs'));
    expect(box.bytes(`${INSTALLED}/dist/packages/openpgp.cjs`).equals(original)).toBe(true);
    expect(licences).toMatch(/github.com\/openpgpjs\/openpgpjs.*GNU LESSER GENERAL PUBLIC LICENSE/s);
    // Each LGPL wants its whole text to go with the code, and version 3 is only an addition to the GPL.
    const notices = licences + box.read(`${INSTALLED}/native/ready/LICENSES.txt`);
    const texts = notices.match(/(?<=keysign's )licences\/\S+\.txt/g).map((path) => box.read(`${INSTALLED}/${path}`));
    expect(texts).toEqual([
      expect.stringMatching(/^\s*GNU GENERAL PUBLIC LICENSE\s+Version 3,.*END OF TERMS/s),
      expect.stringMatching(/^\s*GNU LESSER GENERAL PUBLIC LICENSE\s+Version 2\.1,.*END OF TERMS/s),
    ]);

    box.write('bare/node_modules/nameless/package.json', '{"name": "nameless"}');
    expect(() => licencesOf(box.path('bare'), ['node_modules/nameless/index.js'])).toThrow(/nameless has no licence/);
  });
});

describe('the bundled packages', () => {
  const KEYS = ['./key.asc', './chacha', './argon.ppk', './legacy.p12', './quantum', 'awskms:///alias/key'];
  const program = (line) => box.ok(box.path('packed/bin/keysign'), line.split(' '), { env });
  const env = { KEYSIGN_PASSPHRASE: 'sesame' };

  /** A key service behind a proxy, which leads to the mock whatever it is asked for. */
  async function startKeyService() {
    const request = 'req -x509 -newkey ed25519 -nodes -subj /CN=kms.test -addext subjectAltName=DNS:kms.test';
    await box.ok('openssl', `${request} -keyout tls.key -out tls.pem`.split(' '));
    const aws = await startAws(box, { key: box.read('tls.key'), cert: box.read('tls.pem') });
    aws.put('key', newKey('P-256'));
    const proxy = createServer().on('connect', (_, client) => {
      client.write('HTTP/1.1 200 OK\r\n\r\n');
      client.pipe(connect(Number(new URL(aws.url).port), '127.0.0.1').on('error', () => {})).pipe(client);
    });
    Object.assign(env, aws.place, aws.login(aws.newToken()), {
      AWS_ENDPOINT_URL: 'https://kms.test',
      ALL_PROXY: `http://127.0.0.1:${await listen(box, proxy)}`,
      KEYSIGN_EXTRA_CA_CERTS: box.path('tls.pem'),
    });
  }

  async function makeKeys() {
    const lines = [
      (await sshKey(box, 'chacha', [...SSH_TYPES.ed25519, '-Z', 'chacha20-poly1305@openssh.com'], 'sesame')).line,
      (await sshKey(box, 'plain')).line,
      (await box.call('key generate --no-passphrase --type mldsa44-ed25519 quantum'.split(' '))).stdout.split('\n')[1],
      (await box.call(['key', 'export', KEYS.at(-1)], { env })).stdout.trim(),
    ];
    const passphrase = box.write('passphrase', 'sesame');
    await box.ok('puttygen', [
      'plain',
      '-o',
      'argon.ppk',
      '--ppk-param',
      'passes=1,memory=64',
      '--new-passphrase',
      passphrase,
    ]);
    await issue(box, 'certificate');
    const pkcs12 = 'pkcs12 -export -legacy -inkey certificate.key -in certificate -passout pass:sesame -out legacy.p12';
    await box.ok('openssl', pkcs12.split(' '));
    box.write('signers/ssh', [...lines, `sigstore:${ISSUER} ${EMAIL}`].map((line) => `${EMAIL} ${line}\n`).join(''));
    box.write('signers/openpgp', await exportPublic(box, key));
    box.write('signers/x509', box.read('certificate'));
  }

  /** A Sigstore bundle, and a signature by a FIDO key whose evidence is among the signers. */
  async function makeSignatures() {
    const [instance, maker] = [new Instance(), new Maker()];
    box.write('bundle.json', JSON.stringify(instance.bundle(box.read('data'), instance.login(EMAIL))));
    await box.config({
      'keysign.signers': box.path('signers'),
      'keysign.sigstoreRoot': box.write('root.json', JSON.stringify(instance.trustedRoot)),
      'keysign.attestationRoots': box.write('maker', maker.pem),
    });
    await useFidoProvider(box);
    maker.equipFidoProvider(box);
    box.write('challenge', 'keysign');
    await sshKey(box, 'fido', '-t ed25519-sk -O write-attestation=fido.att -O challenge=challenge'.split(' '));
    await box.call(['signers', 'add', '--signers', 'signers/ssh', '--attestation', 'fido.att', EMAIL, 'fido.pub']);
    box.write('fido.sig', await stockSshSignature(box, 'fido'));
  }

  beforeAll(async () => {
    await startKeyService();
    await makeKeys();
    await makeSignatures();
    const spy = `process.on('exit', () => require('fs').appendFileSync(process.env.HOME + '/loaded', Object.keys(require.cache).join('\\n') + '\\n'));`;
    env.NODE_OPTIONS = `--require ${box.write('spy.cjs', spy)}`;
  });

  /** Those of the files that `work` has not loaded, apart from what only Windows or an older Node would. */
  async function leftUnloaded(files, work) {
    box.write('loaded', '');
    await work();
    const loaded = box.read('loaded');
    const unneeded = ['ssh2/lib/agent.cjs'];
    try {
      generateKeyPairSync('ml-dsa-44');
      unneeded.push('@noble/post-quantum/ml-dsa.cjs');
    } catch {}
    expect(files).toContain('openpgp.cjs');
    return files.filter((file) => !unneeded.includes(file) && !loaded.includes(`${INSTALLED}/dist/packages/${file}\n`));
  }

  test('each work in the installed program', async () => {
    const files = filesIn(`${INSTALLED}/dist/packages`).filter((file) => file.endsWith('.cjs'));
    async function work() {
      for (const name of KEYS) {
        box.write('made.sig', `${await program(`sign --key ${name} --output - data`)}\n`);
        expect((await box.verdict(['--signature', 'made.sig', 'data'])).status, name).toBe('good');
      }
      expect(JSON.parse(await program('verify --json bundle.json data')).status).toBe('good');
      expect(JSON.parse(await program('attestation verify --json fido.att')).status).toBe('good');
      await program('key generate --no-passphrase generated');
      expect(box.read('generated.pub')).toContain(
        (await box.ok('ssh-keygen', ['-y', '-f', 'generated'])).split(' ')[1],
      );
      const input = await program('key csr plain');
      expect((await box.run('openssl', ['req', '-verify', '-noout'], { input })).stderr).toContain('verify OK');
    }
    expect(await leftUnloaded(files, work)).toEqual([]);
  });

  test('each work in the installed library', async () => {
    const script = `import { readFileSync as read } from 'node:fs';
import { loadTrust, resolveKey, sign, verify } from 'keysign';
const [data, trust, signatures] = [read('data'), await loadTrust(), [read('bundle.json')]];
for (const name of process.argv.slice(2))
  signatures.push((await sign(data, await resolveKey(name, { passphrase: 'sesame' }))).armored);
for (const signature of signatures) console.log((await verify(data, signature, trust)).status);
const env = { ...process.env, GIT_CONFIG_PARAMETERS: "'keysign.requireAttestation=true'" };
console.log((await verify(data, read('fido.sig'), await loadTrust({ env }))).status);`;
    const named = box.read(`${INSTALLED}/dist/library/index.js`).match(/(?<="\.\.\/packages\/)[^"]+/g);
    async function work() {
      const statuses = await box.ok('node', [box.write('packed/lib/use.mjs', script), ...KEYS], { env });
      expect(statuses.split('\n')).toEqual(Array(KEYS.length + 2).fill('good'));
    }
    // Only the program makes keys.
    expect(await leftUnloaded(named, work)).toEqual(['sshpk.cjs']);
  });

  test("are found by a user's bundler", async () => {
    const contents = `import { resolveKey, sign } from 'keysign';
for (const name of ['./chacha', './key.asc']) console.log((await sign('', await resolveKey(name))).format);`;
    const [js] = /^const __filename.*\n.*/m.exec(box.read(`${INSTALLED}/docs/library.md`));
    const options = { bundle: true, platform: 'node', format: 'esm', banner: { js }, outfile: box.path('app/app.mjs') };
    await build({ ...options, stdin: { contents, resolveDir: box.path('packed/lib') } });
    expect(await box.ok('node', [options.outfile], { env })).toBe('ssh\nopenpgp');
  });

  test('the part of ssh2 for Windows talks to an agent, and finds its program for Pageant', async () => {
    await startSshAgent(box);
    await box.ok('ssh-add', ['plain'], { env: { SSH_AUTH_SOCK: box.path('agent.sock') } });
    const script = `require('child_process').spawn = (path) => process.exit(console.log(require('fs').existsSync(path)));
const { OpenSSHAgent, PageantAgent } = require('./${INSTALLED}/dist/packages/ssh2/lib/agent.cjs');
new OpenSSHAgent('agent.sock').getIdentities((_, [key]) => {
  console.log(key.getPublicSSH().toString('base64'));
  new PageantAgent().getIdentities(() => {});
});`;
    expect(await box.ok('node', ['-e', script])).toBe(`${box.read('plain.pub').split(' ')[1]}\ntrue`);
  });
});

describe('the ready front', () => {
  const readyIn = (directory) => `${directory}/${filesIn(directory).find((file) => basename(file) === SYSTEM)}`;

  /** A home with a key, and a copy of the installed keysign whose fronts and their source may be changed. */
  async function newHome() {
    const home = sandbox();
    await sshKey(home);
    for (const part of ['bin', 'native'])
      cpSync(box.path(`${INSTALLED}/${part}`), home.path(`copy/${part}`), { recursive: true });
    symlinkSync(box.path(`${INSTALLED}/dist`), home.path('copy/dist'));
    const ready = readyIn(INSTALLED).replace(INSTALLED, home.path('copy'));
    /** Which program git then has, and the warnings. */
    async function setUp(env) {
      const { stderr } = await home.run('copy/bin/keysign.js', ['setup', 'key'], { env });
      await expectGoodCommit(home);
      const program = await home.git('config', 'gpg.program');
      return `${readFileSync(program).equals(readFileSync(ready)) ? 'ready' : basename(program)} ${stderr}`;
    }
    return { home, ready, setUp };
  }

  test('needs no compiler, and finds the launcher whatever its caller says', async () => {
    const { home, setUp } = await newHome();
    expect(await home.ok('copy/bin/keysign.js', ['setup', '--dry-run', 'key'], { env: NO_COMPILER })).toMatch(
      /gpg.program.*front/,
    );
    expect(await setUp(NO_COMPILER)).toBe('ready ');
    await until(async () => (await expectGoodCommit(home)) ?? (await agentStatus(home)).calls > 0, 'a served call');
    home.script('other/launcher', 'echo another launcher');
    symlinkSync(home.path('.config/keysign/front'), home.path('other/gpg'));
    const line = 'exec -a "$PWD/front" ./gpg -V';
    expect(await home.ok('bash', ['-c', line], { cwd: 'other' })).toMatch(/^keysign /);
    cpSync(home.path('.config/keysign/front'), home.path('other/copy'));
    expect(await home.run(home.path('other/copy'), ['-V'])).toMatchObject({ status: 2, stdout: '' });
    expect(box.has('source/native/ready')).toBe(false);
  });

  test('is not used with other source', async () => {
    const { home, setUp } = await newHome();
    appendFileSync(home.path('copy/native/front.c'), '\n');
    expect(await setUp(NO_COMPILER)).toMatch(/^launcher keysign: warning: there is no C compiler/);
  });

  test('is tried first, and one is compiled if it does not run', async () => {
    const { ready, setUp } = await newHome();
    writeFileSync(ready, '');
    expect(await setUp(NO_COMPILER)).toMatch(/^launcher .*ready front does not run here, and there is no C compiler/);
    expect(await setUp()).toBe('front ');
  });

  test.each(['elsewhere/front', '.config/keysign/renamed'])('is not installed through a link to %s', async (path) => {
    const { home, setUp } = await newHome();
    mkdirSync(home.path('.config/keysign'), { recursive: true });
    symlinkSync(home.write(path, ''), home.path('.config/keysign/front'));
    expect(await setUp(NO_COMPILER)).toMatch(/^launcher .*ready front does not run here/);
  });
});

describe('the Debian package', () => {
  const PROGRAM = 'deb/usr/bin/keysign';
  beforeAll(() => box.ok('dpkg-deb', ['--extract', deb, 'deb']));

  test("has its dependencies, manual page, completions and licences, and all its files are root's", async () => {
    expect(await box.ok('dpkg-deb', ['--field', deb, 'Depends'])).toBe('nodejs (>= 20.19), git');
    const listing = (await box.ok('dpkg-deb', ['--contents', deb])).split('\n');
    expect(listing.filter((line) => !/^(-rw-r--r--|[-d]rwxr-xr-x|lrwxrwxrwx) root\/root /.test(line))).toEqual([]);
    expect(await box.ok('zcat', ['deb/usr/share/man/man1/keysign.1.gz'])).toBe(box.read('source/man/keysign.1').trim());
    for (const [shell, path] of [
      ['bash', 'bash-completion/completions/keysign'],
      ['zsh', 'zsh/vendor-completions/_keysign'],
      ['fish', 'fish/vendor_completions.d/keysign.fish'],
    ])
      expect(box.read(`deb/usr/share/${path}`)).toBe((await box.call(['completions', shell])).stdout);
    expect(box.read('deb/usr/share/doc/keysign/copyright')).toMatch(
      /^MIT License.*== openpgp .*== pkcs11js.*== The front/s,
    );
  });

  test('names no directory of the machine that packed it, nor does the tarball', async () => {
    const places = ['-e', box.dir, '-e', join(ROOT, 'node_modules')];
    expect(await box.run('grep', ['-rlF', ...places, 'deb', INSTALLED])).toMatchObject({ status: 1, stdout: '' });
    const addon = box.bytes('deb/usr/lib/keysign/node_modules/pkcs11js/build/Release/pkcs11.node');
    expect(addon.includes('.symtab')).toBe(false);
  });

  test('signs and verifies a commit, sets up its front with no compiler, and signs with a token', async () => {
    await expectSignsAndVerifies(PROGRAM);
    const home = sandbox();
    await sshKey(home);
    await home.ok(box.path(PROGRAM), ['setup', 'key'], { env: NO_COMPILER });
    await expectGoodCommit(home);
    expect(basename(await home.git('config', 'gpg.program'))).toBe('front');
    await useTokens(home, 'work');
    await pkcs11Tool(home, 'work', '--keypairgen', '--key-type', 'EC:prime256v1', '--label', 'key', '--id', '01');
    const args = 'sign --format ssh --key pkcs11:token=work;object=key --output - data'.split(' ');
    const signature = await home.ok(box.path(PROGRAM), args, { env: { KEYSIGN_PASSPHRASE: PIN } });
    expect(await stockSshCheck(home, `${signature}\n`)).toMatch(/^SHA256:/);
  });
});

test('the demonstration signs, verifies and audits, and leaves the home alone', async () => {
  const home = sandbox();
  const before = home.read('.gitconfig');
  const output = await home.ok('node', [join(ROOT, 'scripts/demo.js')]);
  expect(output).toMatch(/Good "git" signature for demo@example.com.*1 ref good, with main at \w+ under seal 2/s);
  expect([home.read('.gitconfig'), home.has('.git')]).toEqual([before, false]);
});
