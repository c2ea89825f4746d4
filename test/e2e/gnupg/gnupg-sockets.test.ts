// The files that stand for gpg-agent's socket, and the paths that gpgconf gives.
import { expect, test } from 'vitest';
import { fromMsysPath, toMsysPath } from '../../../src/gnupg/msys.js';
import { relayToAgent } from '../../support/gnupg-relay.js';
import { gpgKey, stockGpgCheck } from '../../support/gpg.js';
import { sandbox } from '../../support/sandbox.js';

/** A second home with the public key alone. Its gpgconf starts nothing, and names a socket that needs escaping. */
async function homeWithSocket(kind) {
  const box = sandbox();
  const fingerprint = await gpgKey(box);
  const place = 'sockets/a%41:b é';
  box.write('home/pubring.kbx', box.bytes('.gnupg/pubring.kbx'));
  box.write('home/private-keys-v1.d/none', '');
  const file = await relayToAgent(box, kind);
  box.write(`${place}/S.gpg-agent`, file);
  const gpgconf = await box.ok('sh', ['-c', 'command -v gpgconf']);
  box.script('bin/gpgconf', `[ "$1" = --launch ] || GNUPGHOME='${box.path(place)}' exec ${gpgconf} "$@"`);
  const env = { GNUPGHOME: box.path('home'), PATH: `${box.path('bin')}:${box.env.PATH}` };
  const sign = (more) => box.keysign(['-bsau', fingerprint], { env: { ...env, ...more }, input: box.read('data') });
  return { box, fingerprint, sign, file, replace: (content) => box.write(`${place}/S.gpg-agent`, content) };
}

test.each([
  ['cygwin', (file) => file.toString().replace(/ s \w{8}/, ' s 00000000')],
  ['gpg4win', (file) => Buffer.concat([file.subarray(0, -16), Buffer.alloc(16)])],
])('a socket of %s signs, and not with another secret', async (kind, spoil) => {
  const { box, fingerprint, sign, file, replace } = await homeWithSocket(kind);
  expect(await stockGpgCheck(box, (await sign()).stdout)).toBe(fingerprint);
  replace(spoil(file));
  expect(await sign()).toMatchObject({ status: 2, stdout: '', stderr: expect.stringContaining('gpg-agent') });
});

test('a redirection may hold variables', async () => {
  const { box, fingerprint, sign, replace } = await homeWithSocket('gpg4win');
  const socket = await box.ok('gpgconf', ['--list-dirs', 'agent-socket']);
  replace(`%Assuan%\nsocket=\${FIRST}\${UNSET}${socket.slice(4)}\n`);
  expect(await stockGpgCheck(box, (await sign({ FIRST: socket.slice(0, 4) })).stdout)).toBe(fingerprint);
  expect(await sign({ FIRST: box.path('elsewhere') })).toMatchObject({ status: 2, stdout: '' });
});

test('a handshake that never ends is given up', async () => {
  const { sign } = await homeWithSocket('silent');
  const { status, stderr } = await sign({ KEYSIGN_TIMEOUT: '2' });
  expect([status, stderr]).toEqual([2, expect.stringContaining('gpg-agent did not answer within 2 s')]);
});

test("the paths of Git's GnuPG are put into those of Windows, and back", () => {
  const paths = ['/c/Users/a b/S', '/cygdrive/d/S', 'C:\\Users\\S', '//server/share/S', '/home/dev/S', ''];
  expect(paths.map((path) => fromMsysPath(path, 'C:/Git/usr/bin/gpgconf.exe'))).toEqual([
    'c:/Users/a b/S',
    'd:/S',
    'C:\\Users\\S',
    '//server/share/S',
    'C:/Git/home/dev/S',
    '',
  ]);
  expect(['C:\\Users\\a b', '\\\\server\\share'].map(toMsysPath)).toEqual(['/c/Users/a b', '//server/share']);
});
