// The guard's settings, and what .keysign/config may add to them.
import { expect, test } from 'vitest';
import { approvalRulesFor } from '../../../src/policy/approval-terms.js';
import { isAmongMaintainers, isAuditedSigners, roleOf } from '../../../src/policy/layout.js';
import { gateBasis, lenientPart } from '../../../src/policy/sealed/basis.js';
import { isGuarded } from '../../../src/policy/settings.js';
import {
  allowRulesFor,
  combine,
  furtherDemands,
  isSealTerm,
  isTerm,
  readSealedTerms,
} from '../../../src/policy/terms.js';
import { guardSettings, idOf, settingsOf } from '../../support/parts.js';

const [A, B] = [...'ab'].map(idOf);
const withPrefix = (lines) => lines.map((line) => `keysign.${line}`);
const read = (...lines) => guardSettings(...withPrefix(lines));
const sealed = (...lines) => readSealedTerms(settingsOf(withPrefix(lines)));

test.each([
  [[], 'heads/a tags/a', 'notes/a'],
  [['protect=refs/heads/a'], 'heads/a heads/a/b', 'heads/ab tags/a'],
  [['protect=!refs/heads/a', 'protect=!refs/heads/b'], 'heads/c tags/a', 'heads/a heads/b'],
  [['protect=refs/tags/*', 'refs/heads/a.allow=dev@example.com'], 'heads/a tags/a', 'heads/b'],
  [['protect=!refs/heads/*', 'policyref=main', `since=${A}`], 'heads/main', 'heads/a'],
  [['protect=refs/tags/*', 'policyref=refs/heads/main', `since=${A}`], 'heads/main', 'heads/a'],
  [['protect=*/a', 'protect=*refs/heads/b'], 'heads/a heads/b', 'heads/c'],
])('%j guards %s, and not %s', async (lines, guarded, others) => {
  const settings = await read(...lines);
  const refs = `${guarded} ${others}`.split(' ');
  expect(refs.filter((ref) => isGuarded(settings, `refs/${ref}`)).join(' ')).toBe(guarded);
});

test.each([
  [['protect=main'], '"main", which matches no ref'],
  [['main.allow=dev@example.com'], '"main", which matches no ref'],
  [['refs/heads/a.allow=a b', 'refs/heads/a.allow=c d'], '"a b", which is not one address'],
  [['since=abc', 'since=def'], '"abc", not a full commit id'],
  [['policyref=main'], 'keysign.since is not'],
  [['policyref=refs/tags/v1', `since=${A}`], 'which is not a branch'],
  [['refs/heads/a.approvals=1', 'group:a.member=b'], "keysign.refs/heads/a.approvals is in git's settings"],
])('%j is an error', (lines, message) => expect(read(...lines)).rejects.toThrow(message));

test('only what is set is stated', async () => {
  expect((await read()).stated).toEqual({ allow: [] });
  const { stated } = await read('requirecrl=false', 'trustmerges', `except=${A.toUpperCase()}`);
  expect(stated).toEqual({ requireCrl: false, trustMerges: true, except: new Set([A]), allow: [] });
});

test.each([
  ['requirecrl', true, false],
  ['except', true, false],
  ['refs/heads/a.allow', true, false],
  ['sealed', false, true],
  ['quorum', false, true],
  ['path:a.approver', false, true],
  ['since', false, false],
])('keysign.%s may stand in any policy: %s; or in a sealed one: %s', (name, ...expected) => {
  expect([isTerm(`keysign.${name}`), isSealTerm(`keysign.${name}`)]).toEqual(expected);
});

test('a quorum is from 1 to 32', async () => {
  expect([(await sealed()).quorum, (await sealed('quorum=32')).quorum]).toEqual([1, 32]);
  for (const text of ['0', '33', '', '1.5']) await expect(sealed(`quorum=${text}`)).rejects.toThrow('from 1 to 32');
  await expect(sealed('sealed=false')).rejects.toThrow('cannot be unsealed');
});

test('groups are spelled out, whatever their capitals, and must be known', async () => {
  const groups = ['group:A.member=One', 'group:a.member=two'];
  const stated = await sealed(
    ...groups,
    'refs/x.allow=@a',
    'refs/x.allow=@maintainers',
    'refs/x.approvals=1',
    'refs/x.approver=@A',
  );
  expect(combine({}, stated).allow).toEqual([{ pattern: 'refs/x', addresses: ['one', 'two', '@maintainers'] }]);
  expect(stated.approvals).toEqual([{ section: 'refs/x', count: 1, approvers: ['one', 'two'] }]);
  await expect(sealed('refs/x.approvals=1', 'refs/x.approver=@b', 'refs/x.approver=@c')).rejects.toThrow(
    '@b is not a group',
  );
  await expect(sealed(...groups, 'group:a.member=@b')).rejects.toThrow('must be an address');
  await expect(sealed('teams:a.member=one')).rejects.toThrow('a name of its own');
});

test.each([
  ['main', ['path:a']],
  ['release', ['refs/heads/release', 'path:a']],
  ['zero', ['path:a']],
  ['other', []],
])('the approvals for %s are those of %j', async (name, sections) => {
  const { approvals } = await sealed(
    'refs/heads/release.approvals=1',
    'refs/heads/zero.approvals=0',
    'path:a.approvals=1',
  );
  expect(approvalRulesFor(approvals, `refs/heads/${name}`, 'refs/heads/main').map(({ section }) => section)).toEqual(
    sections,
  );
  expect(approvals[0].approvers).toBeNull();
});

test.each(['requireAttestation', 'requireTouch'])("%s in the settings closes the policy's ways round it", (demand) => {
  const lenient = { requireSignedTags: false, trustMerges: true, except: new Set([A]) };
  expect(combine({ [demand]: true }, lenient)).toMatchObject({
    requireSignedTags: true,
    trustMerges: false,
    except: new Set(),
  });
  expect(combine({ [demand]: true, ...lenient })).toMatchObject(lenient);
  expect(combine({}, { [demand]: true, ...lenient })).toMatchObject(lenient);
});

test('an allow holds for a name as it is written, though its plain spelling has fewer bytes', async () => {
  const { stated } = await read('refs/heads/a??.allow=dev@example.com');
  expect(allowRulesFor(stated, 'refs/heads/a\u017f')).toHaveLength(1);
});

test('further demands are those that only the other has', () => {
  const [one, other] = [
    { requireCrl: true, requireTouch: true },
    { requireCrl: true, requireIdentity: true },
  ];
  expect(furtherDemands(one, other)).toEqual({ requireIdentity: true });
});

test("a hook's checkpoint depends on the root and on the leniencies, and not on the demands", async () => {
  const basis = async (...lines) => gateBasis(await read(...lines));
  const usual = await basis();
  for (const line of ['requireidentity=true', 'trustmerges=false', 'requirecrl=true', 'refs/x.allow=a'])
    expect(await basis(line), line).toBe(usual);
  const others = [`since=${A}`, 'requireidentity=false', 'trustmerges=true', `except=${A}`, `except=${B}`, 'except='];
  expect(new Set([usual, ...(await Promise.all(others.map((line) => basis(line))))]).size).toBe(others.length + 1);
  expect(lenientPart({ requireIdentity: true, trustMerges: false, allowUnlogged: false })).toEqual({});
  expect(lenientPart({ allowUnlogged: true })).toEqual({ allowUnlogged: true });
});

test.each([
  ['/r/.keysign/signers', { policy: '/r/.keysign', role: 'signers' }],
  ['.keysign/maintainers/team/dev', { policy: '.keysign', role: 'maintainers' }],
  ['/r/.keysign/revoked/dev', null],
  ['/r/keysign/signers/dev', null],
])('the role of %s', (path, expected) => {
  expect([roleOf(path), isAmongMaintainers(path)]).toEqual([expected, expected?.role === 'maintainers']);
  expect(isAuditedSigners(path)).toBe(false);
});
