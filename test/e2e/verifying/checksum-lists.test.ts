// Which line of a signed list a file is judged by, and which hash that line has. coreutils and dpkg write the lists.
import { mkdirSync, rmSync } from 'node:fs';
import { beforeEach, describe, expect, test } from 'vitest';
import { sharedSandbox } from '../../support/sandbox.js';
import { sshKey } from '../../support/ssh.js';

const box = sharedSandbox(() => sshKey(box, 'key'));
const sh = (line) => box.ok('sh', ['-c', line], { cwd: 'dl' });
const sign = (...args) => box.call(['sign', '--key', '../key', ...args], { cwd: 'dl' });
const verify = (...args) => box.call(['verify', '--key', '../key.pub', '--sums', ...args], { cwd: 'dl' });

beforeEach(() => {
  rmSync(box.path('dl'), { recursive: true, force: true });
  mkdirSync(box.path('dl'));
  for (const name of ['app', 'new/app', 'old/app']) box.write(`dl/${name}`, `${name}\n`);
});

/** The exit code, and the status of each file. The list is signed first. */
async function outcome(list, ...files) {
  await sign(list);
  const { status, stdout } = await verify(list, ...files);
  return [
    status,
    ...stdout
      .split('\n')
      .slice(1, -1)
      .map((line) => line.split(':')[0]),
  ];
}

describe('a file goes by its own line', () => {
  test.each(['old', '.', '../elsewhere'])('where its directory has become a link to %s', async (target) => {
    box.write('elsewhere/app', 'app\n');
    await sh('sha256sum app new/app old/app >SUMS');
    expect(await outcome('SUMS', 'new/app')).toEqual([0, 'good']);
    await sh(`rm -r new; ln -s ${target} new`);
    for (const name of ['new/app', './new//app', '../dl/new/app', box.path('dl/new/app')])
      expect(await outcome('SUMS', name)).toEqual([1, 'bad']);
  });

  test('and a link that is not listed has none, while signing lists the name that was typed', async () => {
    await sh('sha256sum old/app >SUMS; ln -s old latest');
    expect(await outcome('SUMS', 'latest/app')).toEqual([1, 'unsigned']);
    await sign('--sums', 'SUMS', 'latest/app');
    expect(box.read('dl/SUMS')).toBe(`${await sh('sha256sum latest/app')}\n`);
    expect(await outcome('SUMS', 'latest/app')).toEqual([0, 'good']);
  });

  test("outside the list's directory too, or is told how it is listed", async () => {
    box.write('copy/new/app', 'app\n');
    await sh('sha256sum app new/app >SUMS');
    expect(await outcome('SUMS', '../copy/new/app')).toEqual([1, 'bad']);
    box.write('copy/new/app', 'new/app\n');
    expect(await outcome('SUMS', '../copy/new/app')).toEqual([0, 'good']);
    await sh('sha256sum new/app >SUMS');
    expect(await outcome('SUMS', 'app')).toEqual([1, 'unsigned']);
    expect((await verify('SUMS', 'app')).stdout).toContain('it lists new/app');
  });

  describe('where a name is not UTF-8, and another file has U+FFFD in its place', () => {
    const LATIN1 = '"$(printf "caf\\351")"';
    beforeEach(() => {
      box.write('dl/caf\ufffd', 'signed\n');
    });

    test('in the list', async () => {
      await sh(`echo signed >${LATIN1}; sha256sum ${LATIN1} >SUMS; rm ${LATIN1}`);
      expect(await outcome('SUMS')).toEqual([1, 'not-allowed']);
      expect(await outcome('SUMS', 'caf\ufffd')).toEqual([1, 'unsigned']);
    });

    test('behind a link', async () => {
      await sh(`cp caf\ufffd app; sha256sum app >SUMS; echo forged >${LATIN1}; ln -sf ${LATIN1} app`);
      expect(await outcome('SUMS')).toEqual([1, 'bad']);
    });

    test('on the command line', async () => {
      await sh('sha256sum caf\ufffd >SUMS');
      expect(await outcome('SUMS', 'caf\ufffd')).toEqual([0, 'good']);
      await sh(`echo forged >${LATIN1}`);
      expect(await verify('SUMS', 'caf\ufffd')).toMatchObject({
        status: 2,
        stderr: expect.stringContaining('not UTF-8'),
      });
    });
  });
});

describe('hashes', () => {
  test.each([
    ['b2sum app', 'BLAKE2b'],
    ['b2sum --tag app', 'BLAKE2b'],
    ['openssl blake2b512 app', 'BLAKE2b'],
    ['sha512sum app; b2sum app', 'SHA-512 and BLAKE2b'],
    ["echo '# BLAKE2B HASH'; b2sum app; echo '# SHA512 HASH'; sha512sum app", 'BLAKE2b and SHA-512'],
    ["echo '# SHA512 HASH'; sha512sum app; echo '# SHA3-512 HASH'; openssl sha3-512 -r app", 'SHA-512'],
    ["echo '## BLAKE2s:'; openssl blake2s256 -r app; echo '# sha256sum'; sha256sum app", 'SHA-256'],
    ["echo '# MD5'; md5sum app; sha256sum app", 'SHA-256'],
    ["echo 'SHA256:'; sha256sum app | sed 's/^/  /'", 'SHA-256'],
  ])('%s', async (command, labels) => {
    await sh(`(${command}) >SUMS`);
    await sign('SUMS');
    expect(await verify('SUMS')).toMatchObject({
      status: 0,
      stdout: expect.stringContaining(`matches its ${labels} in`),
    });
    box.write('dl/app', 'changed');
    expect(await outcome('SUMS')).toEqual([1, 'bad']);
  });

  test.each([
    ['true', 'it is empty'],
    ["sha256sum app old/app | tr '\\n' '\\r'", 'carriage return alone'],
  ])('a list by %s is refused with the cause', async (command, cause) => {
    await sh(`${command} >SUMS`);
    await sign('SUMS');
    expect(await verify('SUMS')).toMatchObject({ status: 2, stderr: expect.stringContaining(cause) });
  });

  test('each line must hold, for the hash that its heading names', async () => {
    await sh("(sha512sum app; b2sum <old/app | sed 's/-$/app/') >ONE; (echo '# SHA512'; b2sum app) >TWO");
    for (const list of ['ONE', 'TWO']) expect(await outcome(list)).toEqual([1, 'bad']);
  });

  test.each([
    ['B2SUMS', 'b2sum'],
    ['app.blake2b', 'b2sum'],
    ['app.b2', 'b2sum'],
    ['sha_512.txt', 'sha512sum'],
    ['appsha512list', 'sha512sum'],
    ['SHASUMS512.txt', 'sha512sum'],
    ['SHASUMS256.txt', 'sha256sum'],
    ['md5-1.0.SHA256SUMS', 'sha256sum'],
    ['libmd5tool-1.0b2-checksums.txt', 'sha256sum'],
  ])('%s is written for %s', async (list, tool) => {
    await sign('--sums', list, 'app');
    expect(await sh(`${tool} --strict -c ${list}`)).toBe('app: OK');
  });

  test.each([
    'MD5SUMS',
    'SHA1SUMS',
    'sha224sum.txt',
    'app.sha384',
    'SHA3-256SUMS',
    'SHA3SUMS',
    'B3SUMS',
    'app.b3',
    'SHASUMS384.txt',
    'app.blake2s',
  ])('%s is not written', async (list) => {
    expect(await sign('--sums', list, 'app')).toMatchObject({ status: 2, stderr: expect.stringContaining('promises') });
    expect(box.has(`dl/${list}`)).toBe(false);
  });
});

describe("Debian's files", () => {
  const edit = (from, to) => box.write('dl/app_1.dsc', box.read('source/app_1.dsc').replace(from, to));
  beforeEach(async () => {
    if (!box.has('source')) {
      const dev = 'Dev <dev@example.com>';
      box.write('source/app/debian/source/format', '3.0 (native)\n');
      box.write('source/app/debian/control', `Source: app\nMaintainer: ${dev}\n\nPackage: app\nArchitecture: all\n`);
      const change = `  * The sum of old/app is:\n    ${'0'.repeat(64)}  old/app`;
      const trailer = ` -- ${dev}  Thu, 01 Jan 2026 00:00:00 +0000`;
      box.write('source/app/debian/changelog', `app (1) unstable; urgency=low\n\n${change}\n\n${trailer}\n`);
      await sh('cd ../source && dpkg-source -b app && cd app && dpkg-genchanges -S >../app_1.changes');
    }
    await sh('cp ../source/app_1* .');
  });

  test('are read by their Checksums-Sha256 alone, with no warning', async () => {
    expect(await outcome('app_1.dsc')).toEqual([0, 'good']);
    expect(await outcome('app_1.changes')).toEqual([0, 'good', 'good']);
    expect((await verify('app_1.changes')).stderr).toBe('');
    await sh('echo >>app_1.tar.xz');
    expect(await outcome('app_1.changes')).toEqual([1, 'good', 'bad']);
  });

  test("an archive's index has the same lines under SHA256", async () => {
    edit(/Checksums-Sha1:(.*)Checksums-Sha256:(.*)Files:/s, 'SHA1:$1SHA256:$2MD5Sum:');
    expect(await outcome('app_1.dsc')).toEqual([0, 'good']);
  });

  test('a wrong size is bad, a damaged line is an error, and a file with only an MD5 gets a warning', async () => {
    edit(/( \w{64}) \d+/, '$1 1');
    expect(await outcome('app_1.dsc')).toEqual([1, 'bad']);
    edit(/ \w{64} .*\n/, '$& abc 1 app\n');
    expect(await outcome('app_1.dsc')).toEqual([2]);
    edit('Files:\n', `$& ${'0'.repeat(32)} 4 app\n`);
    expect(await outcome('app_1.dsc', 'app')).toEqual([1, 'unsigned']);
    expect((await verify('app_1.dsc')).stderr).toMatch(/warning: .* 1 signed line with no SHA-256/);
  });

  test('are not replaced by a list', async () => {
    expect((await sign('--sums', 'app_1.dsc', 'app')).status).toBe(2);
    expect(box.read('dl/app_1.dsc')).toBe(box.read('source/app_1.dsc'));
  });
});
