// The parts of Windows' rules that are only text. test/windows runs the rest.
import { expect, test } from 'vitest';
import { hintWord } from '../../../src/encoding/escape.js';
import { gitEnvironment } from '../../../src/git/run.js';
import { childEnvironment } from '../../../src/host/children/child.js';
import { windowsPathDirectories } from '../../../src/host/windows/programs.js';

test('Path has any case, may quote its entries, and counts only for whole paths', () => {
  const Path = String.raw`;.;bin;\bin;C:bin;C:\Tools;"D:\a;b";\\server\share;e:/x`;
  expect(windowsPathDirectories({ Path })).toEqual(['C:\\Tools', 'D:\\a;b', '\\\\server\\share', 'e:/x']);
});

test.each([
  ['C:\\Users\\dev\\key', 'C:/Users/dev/key'],
  ['C:\\R&D keys\\dev', '"C:/R&D keys/dev"'],
  ['\\\\server\\share', '"//server/share"'],
  ['dev@example.com', 'dev@example.com'],
  ['@name', '"@name"'],
  ['a"$(b)%c%', '"a??(b)?c?"'],
])('a hint on Windows writes %s as %s', (text, word) => {
  expect(hintWord('win32', text)).toBe(word);
});

test('a hint elsewhere is for a POSIX shell', () => {
  expect(hintWord('linux', 'a $b')).toBe("'a $b'");
});

test('a secret is kept from children whatever the case of its name, where names have none', () => {
  const env = { keysign_passphrase: 'a', Tpm2OpenSSL_Parent_Auth: 'b', git_key: 'c', Path: 'd' };
  const on = (platform) => ({ platform, env, secretVariables: new Set(['GIT_Key']) });
  expect([childEnvironment(on('win32')), gitEnvironment(on('win32'))]).toEqual([
    { Path: 'd' },
    { Path: 'd', LC_ALL: 'C' },
  ]);
  expect(childEnvironment(on('linux'))).toEqual(env);
});
