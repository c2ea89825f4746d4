import { expect, test } from 'vitest';
import { parseConfigList, Settings } from '../../../src/git/settings.js';
import { coversPath } from '../../../src/policy/approval-terms.js';
import { readSealedTerms } from '../../../src/policy/terms.js';
import { bareContext } from '../../support/property.js';

const read = (line: string) =>
  readSealedTerms(new Settings(bareContext(), parseConfigList(`keysign.${line.replace('=', '\n')}\0`)));

test.each([
  ['refs/heads/main.allow=@crypto', /@crypto is not a group/],
  ['refs/heads/main.approver=bob@example.com', /must have approvals/],
  ['refs/heads/main.approvals', /without a value/],
  ...['', '-1', '33', 'true'].map((value) => [`refs/heads/main.approvals=${value}`, /a number up to 32/]),
  ...['main', 'Path:a'].map((name) => [`${name}.approvals=1`, /matches no ref/]),
  ...['', '/a', './a', '.', 'a//b', 'a/../b', 'a/[bc]'].map((path) => [`path:${path}.approvals=1`, /matches no file/]),
  ...['group:maintainers', 'group:', 'crypto'].map((name) => [`${name}.member=a@example.com`, /a name of its own/]),
  ['group:all.member=@maintainers', /must be an address/],
  ['group:all.member=*@example.com', /not one address/],
])('%s is refused', (line, message) => expect(read(line)).rejects.toThrow(message));

test.each([
  ['src/crypto/*', 'src/crypto/deep/key.c', 'lib/src/crypto/key.c'],
  ['src/crypto', 'SRC/Crypto/key.c', 'src/cryptos'],
  ['.github/', '.github/workflows/ci.yml', 'github/a'],
  ['*.key', 'a/b.key', 'a/b.keys'],
  ['src/crypto/*', 'src/crypto', 'src/crypt'],
  ['src/crypto/*.c', 'src', 'src/other'],
  ['*/crypto/*', 'lib/crypto', 'lib/crypt'],
  ['caf\u00e9', 'cafe\u0301/menu', 'cafe/menu'],
])('path:%s covers %s, and not %s', async (pattern, covered, other) => {
  const [rule] = (await read(`path:${pattern}.approvals=32`)).approvals;
  expect([rule.count, coversPath(rule, covered), coversPath(rule, other)]).toEqual([32, true, false]);
});
