// A failure never makes a verdict better. Each scene is refused for one thing that it reads, and would pass without it.
// The commands that judge commits are in read-faults-guard.test.ts.
import { createHash } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { loadTrust, verify } from '../../../src/index.js';
import { exportPublic, exportSecret, gpg, gpgKey, gpgSignature, revokeKey, useGnupg } from '../../support/gpg.js';
import { Maker } from '../../support/maker.js';
import { party } from '../../support/pki.js';
import { expectNoFaultPasses, withContent } from '../../support/read-faults.js';
import { EMAIL, sandbox, sharedSandbox } from '../../support/sandbox.js';
import { sshKey, stockSshSignature } from '../../support/ssh.js';
import { CA, crl, fingerprintOf, issue, opensslSignature } from '../../support/x509.js';

const SIGNATURES = { ssh: '../data.sig', openpgp: '../data.asc', x509: '../leaf.p7s' };
const LIST = 'work/revoked/list';

// In `work`, the repository's settings name a directory of revocations by a relative path. In `user`, a home, the
// user's own settings name it. In `plain`, nothing is revoked.
const box = sharedSandbox(async () => {
  const [key, other, fingerprint] = await Promise.all([sshKey(box), sshKey(box, 'other'), gpgKey(box)]);
  await issue(box, 'root', { extensions: CA });
  await issue(box, 'leaf', { by: 'root' });
  await opensslSignature(box, 'leaf');
  box.write('data.sig', await stockSshSignature(box, key.path));
  box.write('git.sig', await stockSshSignature(box, key.path, { namespace: 'git' }));
  box.write('data.asc', await gpgSignature(box, fingerprint));
  box.write('sums', `${createHash('sha256').update(box.bytes('data')).digest('hex')}  data\n`);
  await gpg(box, ['--clearsign', '--output', 'sums.clear', 'sums']);
  box.write('allowed', `${EMAIL} ${key.line}\nother@example.com ${other.line}\n`);
  box.write('other.sig', await stockSshSignature(box, other.path));
  box.write('listed', `${await exportPublic(box, fingerprint)}${box.read('root')}`);
  await box.config({ 'keysign.signers': [box.path('allowed'), box.path('listed')] });

  for (const name of ['work', 'plain']) await box.git('init', '--quiet', '--template=', name);
  box.write(LIST, `# Lost\n${key.line}\n${fingerprint}\n${fingerprintOf(box, 'leaf')}\n`);
  await box.config({ 'keysign.revoked': 'revoked' }, 'work');
  box.write('user/.gitconfig', `${box.read('.gitconfig')}[keysign]\nrevoked = ${box.path(LIST)}\n`);
  box.write('sums-here/data', box.bytes('data'));
  box.write('sums-here/sums.clear', box.bytes('sums.clear'));
  // The GnuPG home has scenes of its own.
  box.withoutHome = { GNUPGHOME: box.path('no-gnupg') };
});

/** A key that the repository's settings revoke, or with `cwd` the user's. */
function revokedScene(args, { cwd, input, ...more } = {}) {
  const env = { ...box.withoutHome, ...(cwd && { HOME: box.path('user') }) };
  return {
    call: () => box.call(args, { cwd: cwd ?? 'work', env, input }),
    refusal: /revoked/i,
    twin: withContent(box, LIST),
    reads: ['config --list', `read ${box.path(LIST)}`],
    ...more,
  };
}

describe('keysign verify', () => {
  test.each(Object.keys(SIGNATURES))('a revoked %s key', (format) =>
    expectNoFaultPasses(revokedScene(['verify', '--signature', SIGNATURES[format], '../data'])),
  );

  test("a key that is given, and that the user's settings revoke", () =>
    expectNoFaultPasses(revokedScene(['verify', '--key', 'key.pub', '--signature', 'data.sig', 'data'], { cwd: '.' })));

  test('a threshold that needs a revoked key', () => {
    const signatures = ['../data.sig', '../other.sig'].flatMap((name) => ['--signature', name]);
    return expectNoFaultPasses(revokedScene(['verify', '--threshold', '2', ...signatures, '../data']));
  });

  test('an enclosed signature by a revoked key', () =>
    expectNoFaultPasses(revokedScene(['verify', '--output', '-', '../sums.clear'])));

  test('a list of checksums by a revoked key', () =>
    expectNoFaultPasses(revokedScene(['verify', '--sums', 'sums.clear'], { cwd: 'sums-here' })));

  const inPlain =
    (...args) =>
    () =>
      box.call(['verify', ...args], { cwd: 'plain', env: box.withoutHome });

  test('a file that has grown since it was signed', () => {
    box.write('plain/grown', `${box.read('data')}more\n`);
    return expectNoFaultPasses({
      call: inPlain('--signature', '../data.sig', 'grown'),
      refusal: /^bad/,
      twin: withContent(box, 'plain/grown', box.read('data')),
      reads: ['plain/grown'],
    });
  });

  test('a good signature beside a bad one', () => {
    box.write('plain/two', box.bytes('data'));
    box.write('plain/two.sig', box.bytes('data.sig'));
    box.write('plain/two.asc', box.bytes('git.sig'));
    return expectNoFaultPasses({
      call: inPlain('two'),
      refusal: /^bad/m,
      twin: withContent(box, 'plain/two.asc', box.bytes('data.asc')),
      reads: ['plain/two.asc'],
    });
  });

  test('a list of checksums with one file that has grown', async () => {
    for (const name of ['first', 'second']) box.write(`plain/${name}`, box.bytes('data'));
    box.write('plain/sums', await box.ok('sha256sum', ['first', 'second'], { cwd: 'plain' }));
    await box.ok('ssh-keygen', ['-Y', 'sign', '-n', 'file', '-f', 'key', 'plain/sums']);
    box.write('plain/second', `${box.read('data')}more\n`);
    await expectNoFaultPasses({
      call: inPlain('--sums', 'sums'),
      refusal: /^bad.*second/m,
      twin: withContent(box, 'plain/second', box.read('data')),
      reads: ['/second'],
    });
  });

  test('a certificate that a CRL among the signers revokes', async () => {
    box.write('plain/pki/root', box.read('root'));
    box.write('plain/pki/crl', box.read(await crl(box, 'crl', 'root', { revoke: ['leaf'] })));
    await expectNoFaultPasses({
      call: inPlain('--signers', 'pki', '--signature', SIGNATURES.x509, '../data'),
      refusal: /^revoked/,
      twin: withContent(box, 'plain/pki/crl'),
      reads: ['readdirSync', 'pki/crl'],
    });
  });
});

describe('the dialects', () => {
  test.each(Object.keys(SIGNATURES))('gpg --verify, with a revoked %s key', (format) => {
    const signature = format === 'ssh' ? '../git.sig' : SIGNATURES[format];
    return expectNoFaultPasses(
      revokedScene(['--status-fd=1', '--verify', signature, '-'], {
        input: box.bytes('data'),
        // As gpg does, it exits 0 for a revoked key. As gpgsm does, it says GOODSIG and then denies the trust.
        refusal: /REVKEYSIG|TRUST_NEVER 94/,
        passes: ({ status, stdout }) =>
          (status === 0 && !stdout.includes('REVKEYSIG')) || /GOODSIG.*TRUST_(?!NEVER)/s.test(stdout),
      }),
    );
  });

  const asSshKeygen =
    (cwd, PATH, ...more) =>
    () =>
      box.call(['-Y', 'verify', '-n', 'git', '-f', '../allowed', '-I', EMAIL, '-s', '../git.sig', ...more], {
        cwd,
        env: { PATH },
        input: box.bytes('data'),
      });

  test('ssh-keygen -Y verify, with a revoked key', () =>
    expectNoFaultPasses({
      call: asSshKeygen('plain', box.env.PATH, '-r', box.path(LIST)),
      refusal: /revoked/,
      twin: withContent(box, LIST),
      reads: [LIST],
    }));

  // Only beside the system's own git does keysign read plain settings by itself.
  test.each(['itself', 'through git'])('ssh-keygen -Y verify, with a demand for evidence read %s', async (way) => {
    await box.git('init', '--quiet', '--template=', 'strict');
    await box.config({ 'keysign.requireAttestation': 'true' }, 'strict');
    box.script('wrapper/git', `PATH='${box.env.PATH}' exec git "$@"`);
    await expectNoFaultPasses({
      call: asSshKeygen('strict', way === 'itself' ? '/usr/bin' : box.path('wrapper')),
      refusal: /requireAttestation/,
      twin: withContent(box, 'strict/.git/config'),
      reads: way === 'itself' ? [] : ['config --list'],
    });
  });
});

test.each(Object.keys(SIGNATURES))('the library, with a revoked %s key', (format) => {
  const [data, signature] = [box.bytes('data'), box.bytes(`work/${SIGNATURES[format]}`)];
  async function call() {
    try {
      const trust = await loadTrust({ cwd: box.path('work'), env: { ...box.env, ...box.withoutHome } });
      const { status } = await verify(data, signature, trust);
      return { status: status === 'good' ? 0 : 1, stdout: status, stderr: '' };
    } catch (error) {
      expect(error.name).toBe('KeysignError');
      return { status: 2, stdout: '', stderr: error.message };
    }
  }
  return expectNoFaultPasses(revokedScene([], { call }));
});

test('signers list, with revoked keys', () => {
  const isInForce = (row) => row.includes(EMAIL) && row.includes('"ssh"') && !row.includes('"revoked"');
  return expectNoFaultPasses(
    revokedScene(['signers', 'list', '--json'], { passes: ({ stdout }) => stdout.split('\n').some(isInForce) }),
  );
});

test('attestation verify, with evidence from a maker that is not among the roots', () => {
  const maker = new Maker();
  box.write('plain/evidence', maker.cardEvidence(party('Dev')));
  const env = { GIT_CONFIG_PARAMETERS: `'keysign.attestationRoots=${box.write('roots', new Maker().pem)}'` };
  return expectNoFaultPasses({
    call: () => box.call(['attestation', 'verify', 'evidence'], { cwd: 'plain', env }),
    refusal: /^(untrusted|bad)/,
    twin: withContent(box, 'roots', maker.pem),
    reads: ['config --list', 'roots'],
  });
});

describe('a listed OpenPGP key whose revocation is only', () => {
  async function scene(conf = '') {
    const own = sandbox();
    useGnupg(own);
    own.write('.gnupg/gpg.conf', `disable-dirmngr\n${conf}`);
    const key = await gpgKey(own);
    own.write('data.asc', await gpgSignature(own, key));
    await own.config({ 'keysign.signers': own.write('listed', await exportPublic(own, key)) });
    const revoke = async (name) => {
      const twin = withContent(own, name, own.bytes(name));
      await revokeKey(own, key);
      await gpg(own, ['--check-trustdb']);
      return { twin, refusal: /^revoked/, call: () => own.call(['verify', 'data']) };
    };
    return { own, key, revoke };
  }

  test('in the GnuPG home', async () => {
    const { own, revoke } = await scene();
    const refused = await revoke('.gnupg/pubring.kbx');
    // Without the variable, the home is found through HOME.
    delete own.env.GNUPGHOME;
    await expectNoFaultPasses({ ...refused, reads: ['pubring.kbx'] });
  });

  test('in a keyring that gpg.conf names', async () => {
    const { revoke } = await scene('no-default-keyring\nkeyring other.kbx\n');
    await expectNoFaultPasses({ ...(await revoke('.gnupg/other.kbx')), reads: ['gpg.conf', '--export'] });
  });

  test('perhaps with a keyboxd, which a cut answer from gpgconf leaves out', async () => {
    const { own } = await scene();
    own.write('.gnupg/common.conf', 'use-keyboxd\n');
    async function withListing(listing) {
      own.script('tools/gpgconf', `printf '${listing}'`);
      return own.call(['verify', 'data'], { env: { PATH: `${own.path('tools')}:${own.env.PATH}` } });
    }
    expect((await withListing('sysconfdir:/etc\\nhomedir:/home\\n')).status).toBe(0);
    const cut = await withListing('sysconfdir:/etc\\n');
    expect([cut.status, cut.stderr]).toEqual([2, expect.stringContaining('cut short')]);
  });

  test.each(['~/own.key', 'own.key', '~/name'])("in the user's own key file, named as %s", async (name) => {
    const { own, key, revoke } = await scene();
    own.write('own.key', await exportSecret(own, key));
    const refused = await revoke('own.key');
    own.write('own.key', await exportSecret(own, key));
    own.write('name', 'own.key\n');
    await own.config({ 'user.signingKey': name });
    const call = () => own.call(['verify', 'data'], { env: { GNUPGHOME: own.path('no-gnupg') } });
    await expectNoFaultPasses({ ...refused, call, reads: ['own.key'] });
  });
});
