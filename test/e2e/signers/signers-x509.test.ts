// The signers commands among X.509 authorities, where one listed certificate can stand for another.
import { createHash } from 'node:crypto';
import { beforeEach, describe, expect, test } from 'vitest';
import { certify, party, revocationList, signData } from '../../support/pki.js';
import { sharedSandbox } from '../../support/sandbox.js';

const [PAT, BOB, PAT2] = ['pat@example.com', 'bob@example.com', 'pat2@example.com'];
const [firm, office, person] = [party('Firm'), party('Office'), party('Pat')];
const root = certify(firm, firm, { ca: true });
const branch = certify(office, firm, { ca: true });
const pat = certify(person, office, { names: [`email:${PAT}`, `email:${PAT2}`] });
const bob = certify(party('Bob'), office, { names: [`email:${BOB}`] });

const box = sharedSandbox(async () => {
  for (const [name, { pem }] of Object.entries({ root, branch, pat, bob })) box.write(`${name}.pem`, pem);
});
beforeEach(() => {
  box.write('revoked', '');
  box.write('signers', '');
});

const FILES = ['--signers', 'signers', '--revoked', 'revoked'];
const RETIRE = 'remove --date 2024-01-01';
const signers = (line) => box.call(['signers', ...line.split(' '), ...FILES]);
async function run(...lines) {
  let said = '';
  for (const line of lines) {
    const { status, stderr } = await signers(line);
    expect(status, stderr).toBe(0);
    said = stderr;
  }
  return said;
}
async function verdictOn(certificate) {
  box.write('data.sig', signData(box.bytes('data'), certificate, [certificate, branch]));
  return box.verdict([...FILES, 'data']);
}
const statuses = async () => [(await verdictOn(pat)).status, (await verdictOn(bob)).status];

describe('under a listed root', () => {
  test('a retired authority does not come back for one address, as the root would vouch for the rest', async () => {
    await run('add root.pem', `${RETIRE} branch.pem`);
    expect((await signers(`add ${PAT} branch.pem`)).stderr).toContain('retired as a whole');
    expect(await statuses()).toEqual(['expired', 'expired']);
    expect(await run('add branch.pem')).toContain(`: ${branch.fingerprint} valid-before="20240101000000Z"`);
    expect(await statuses()).toEqual(['good', 'good']);
  });

  test("a person's retired certificate comes back for the named address alone", async () => {
    await run('add root.pem', `${RETIRE} pat.pem`, `add ${PAT2} pat.pem`);
    expect(await verdictOn(pat)).toMatchObject({ status: 'good', signer: PAT2 });
  });

  test.each([
    ['add branch.pem', 'expired'],
    ['add root.pem', 'expired'],
    ['add *@example.com branch.pem', 'expired'],
    [`add ${BOB} branch.pem`, 'good'],
    [`add ${BOB} root.pem`, 'good'],
    ['add bob.pem', 'good'],
  ])('a retired address, after "%s", is %s', async (line, status) => {
    await run('add root.pem', `${RETIRE} ${BOB}`, line);
    expect(await statuses()).toEqual(['good', status]);
  });

  test('that is retired, add and list say that a certificate does not count', async () => {
    expect(await run('add root.pem', 'add branch.pem', `${RETIRE} root.pem`, 'add bob.pem')).toContain(
      'signs nothing new, as it stands under the authority',
    );
    expect((await signers('list')).stdout).not.toMatch(/^valid/m);
    expect((await verdictOn(bob)).status).toBe('expired');
  });
});

describe('a listed person whose signature leaves the issuer out', () => {
  async function status() {
    box.write('data.sig', signData(box.bytes('data'), bob, [bob]));
    return (await box.verdict([...FILES, 'data'])).status;
  }

  test.each([
    [['add root.pem', 'add bob.pem', 'remove --compromised branch.pem'], 'revoked'],
    [['add bob.pem', 'remove --compromised branch.pem'], 'revoked'],
    [['add root.pem', 'add bob.pem', `${RETIRE} branch.pem`], 'expired'],
    [['add bob.pem', `${RETIRE} branch.pem`], 'expired'],
  ])('falls with that issuer all the same (%#)', async (lines, expected) => {
    await run(...lines);
    expect(await status()).toBe(expected);
    expect((await signers('list')).stdout).toMatch(new RegExp(`^${expected} .*${BOB}`, 'm'));
  });

  test('is named when an authority further up is withdrawn', async () => {
    expect(await run('add root.pem', 'add bob.pem', `${RETIRE} root.pem`)).toMatch(
      /bob@.* is listed without its issuer/,
    );
  });

  test('is not added from a file whose CRL revokes that issuer', async () => {
    box.write('whole.pem', bob.pem + branch.pem + root.pem + revocationList(firm, { revoked: [branch] }));
    expect((await signers('add whole.pem')).stderr).toContain('revokes the authority');
    expect(box.read('signers')).toBe('');
  });
});

describe("a certificate's SHA-256 fingerprint, as OpenSSL prints it", () => {
  const fingerprint = createHash('sha256')
    .update(bob.der)
    .digest('hex')
    .replace(/..(?!$)/g, '$&:');

  test.each([
    [['add pat.pem', 'add bob.pem', `${RETIRE} ${fingerprint}`], 'expired'],
    [['add pat.pem', 'add bob.pem', `remove --compromised ${fingerprint}`], 'revoked'],
    [['add root.pem', `remove --compromised ${fingerprint}`], 'revoked'],
  ])('withdraws it (%#)', async (lines, status) => {
    await run(...lines);
    expect(await statuses()).toEqual(['good', status]);
  });
});

describe("a person's own certificate that is marked as an authority, as `openssl req -x509` does", () => {
  const own = certify(person, person, { ca: true, names: [`email:${PAT}`] });
  const boss = certify(party('Boss'), person, { names: ['email:boss@example.com'] });

  test.each([
    [RETIRE, 'expired'],
    ['remove --compromised', 'revoked'],
  ])('goes whole with its address: %s', async (command, status) => {
    await run(`add ${box.write('own.pem', own.pem)}`);
    expect((await verdictOn(boss)).status).toBe('good');
    await run(`${command} ${PAT}`);
    expect((await verdictOn(boss)).status).toBe(status);
  });
});

describe('what a file holds beside its first certificate', () => {
  test('a CRL is kept', async () => {
    box.write('list.crl', revocationList(office, { revoked: [bob] }));
    await box.ok('openssl', 'crl2pkcs7 -in list.crl -certfile branch.pem -outform DER -out both.p7b'.split(' '));
    expect(await run('add both.p7b')).toContain('the revocation list that came with it');
    expect(await statuses()).toEqual(['good', 'revoked']);
    expect(await run('add bob.pem')).toContain('is revoked');
  });

  test('trust settings count, though the certificate is listed already', async () => {
    await box.ok('openssl', 'x509 -in root.pem -addreject emailProtection -out rejected.pem'.split(' '));
    expect(await run('add root.pem', 'add rejected.pem')).toContain('trust settings that allow no signing');
    expect(await statuses()).toEqual(['untrusted', 'untrusted']);
  });

  test("with a private key, each person's certificate counts, and no authority", async () => {
    const stranger = party('Stranger');
    const key = person.privateKey.export({ type: 'pkcs8', format: 'pem' });
    box.write('mix.pem', key + pat.pem + bob.pem + certify(stranger, stranger, { ca: true }).pem);
    expect(await run('add mix.pem')).toMatch(/Stranger.* is left out/);
    expect(await statuses()).toEqual(['good', 'good']);
    await run('remove --compromised mix.pem');
    expect(await statuses()).toEqual(['revoked', 'revoked']);
  });
});
