// The files in keysign/audit/: "What is remembered" in docs/reference/sealed-policy.md.
import { describe, expect, test } from 'vitest';
import { encodeAuditedPolicy, readAuditedPolicy, underPolicy } from '../../../src/policy/audited.js';
import { withPolicyFiles } from '../../../src/policy/named-files.js';
import { Checkpoints } from '../../../src/policy/sealed/checkpoints.js';
import { idOf, settingsOf } from '../../support/parts.js';
import { bareContext } from '../../support/property.js';
import { sandbox } from '../../support/sandbox.js';

const [A, B] = [...'ab'].map(idOf);
const ROOTED = ['keysign.policyref=main', `keysign.since=${A.toUpperCase()}`];

/** `box` stands for the git directory, and null for no repository. */
function lookupIn(box, lines = ROOTED) {
  const settings = settingsOf(lines);
  settings.repository = async () => box && { commonDirectory: box.dir };
  return { context: bareContext(), settings };
}

describe('checkpoints', () => {
  const point = ([basis, tip]) => ({ basis, tip, landing: A, mayHaveVouched: tip === '1' });
  async function after(box, passed, used = null) {
    (await Checkpoints.read(lookupIn(box))).add(passed.split(' ').map(point), used);
    return (await Checkpoints.read(lookupIn(box))).all;
  }
  const points = (text) => text.split(' ').map(point);

  test('are the newest two for each basis, of which one is that which was used', async () => {
    const box = sandbox();
    expect(await after(box, 'x1 y1')).toEqual(points('x1 y1'));
    expect(await after(box, 'x2')).toEqual(points('x2 x1 y1'));
    expect(await after(box, 'x2')).toEqual(points('x2 x1 y1'));
    expect(await after(box, 'x3', '1')).toEqual(points('x3 x1 y1'));
    expect(await after(box, 'x4')).toEqual(points('x4 x3 y1'));
    expect(await after(box, 'a1 b1 c1 d1 e1 f1')).toEqual(points('a1 b1 c1 d1 e1 f1 x4 x3'));
  });

  test('count only for their own basis and tip', async () => {
    const box = sandbox();
    await after(box, 'x1 y2');
    const checkpoints = await Checkpoints.read(lookupIn(box));
    expect([checkpoints.has('x', '1'), checkpoints.has('x', '2')]).toEqual([true, false]);
  });

  test('that are damaged are passed over', async () => {
    const box = sandbox();
    await after(box, 'x1 y2');
    box.write('keysign/audit/checkpoints', box.read('keysign/audit/checkpoints').replace('vouched', 'signed'));
    expect((await Checkpoints.read(lookupIn(box))).all).toEqual(points('y2'));
  });

  test('need not be written', async () => {
    expect(await after(null, 'x1')).toEqual([]);
    for (const obstacle of ['keysign', 'keysign/audit/checkpoints/file']) {
      const box = sandbox();
      const checkpoints = await Checkpoints.read(lookupIn(box));
      box.write(obstacle, '');
      expect(() => checkpoints.add(points('x1'), null)).not.toThrow();
      expect(box.read(obstacle)).toBe('');
    }
  });
});

describe('the audited policy', () => {
  const file = (label) => ({ label, data: Buffer.from(label) });
  const POLICY = { since: [A], signers: [file('one'), file('two')], revoked: [file('three')] };
  const TEXT = encodeAuditedPolicy(POLICY);
  const changed = (fields) => JSON.stringify({ ...JSON.parse(TEXT), ...fields });
  function stored(text, lines?) {
    const box = sandbox();
    if (text) box.write('keysign/audit/policy.json', text);
    return lookupIn(box, lines);
  }

  test('counts under the settings of its audit', async () => {
    expect(await readAuditedPolicy(stored(TEXT))).toEqual(POLICY);
    const others = [
      stored(null),
      stored(TEXT, ROOTED.slice(1)),
      stored(TEXT, [...ROOTED, `keysign.since=${B}`]),
      lookupIn(null),
    ];
    expect(await Promise.all(others.map(readAuditedPolicy))).toEqual([null, null, null, null]);
  });

  test.each([
    ['{', 'is damaged'],
    [changed({ version: 2 }), 'a newer keysign'],
    ...[
      { version: '2' },
      { version: 0 },
      { since: A },
      { since: [A, 1] },
      { signers: {} },
      { revoked: [['a', 'YQ=='], ['b']] },
      { revoked: [['a', 'YQ==', 'b']] },
      { revoked: [[1, 'YQ==']] },
      {
        revoked: [
          ['a', 'YQ=='],
          ['b', 'Y!Q=='],
        ],
      },
    ].map((fields) => [changed(fields), 'is damaged']),
  ])('is an error if it is not as it was written (%#)', (text, message) =>
    expect(readAuditedPolicy(stored(text))).rejects.toThrow(message),
  );

  test('takes the place of the configured signers, and not of those that are named', async () => {
    const moreRevoked = POLICY.revoked;
    expect(await withPolicyFiles(stored(TEXT))).toEqual({ signers: [], signerSources: POLICY.signers, moreRevoked });
    expect(underPolicy(POLICY, { signers: ['named'] })).toEqual({ signers: ['named'], moreRevoked });
  });

  test("signers from a policy's directory come with the revocations beside them, if there are any", async () => {
    const box = sandbox();
    const signers = [box.write('.keysign/signers/dev', '')];
    expect(await withPolicyFiles(lookupIn(null), { signers })).toEqual({ signers });
    const label = box.write('.keysign/revoked/eve', '# none');
    expect(await withPolicyFiles(lookupIn(null), { signers })).toMatchObject({ signers, moreRevoked: [{ label }] });
  });
});
