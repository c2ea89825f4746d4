// The parts of Windows' rules that are only text. test/windows runs the rest.
import { expect, test } from 'vitest';
import { hintWord } from '../../../src/encoding/escape.js';
import { windowsPathDirectories } from '../../../src/host/windows-programs.js';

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
