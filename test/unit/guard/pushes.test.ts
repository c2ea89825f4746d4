// What a hook is told of a push, and the certificate that may come with it.
import { describe, expect, test } from 'vitest';
import { idOrNull, prePushCommands, preReceiveCommands, updateCommand } from '../../../src/guard/gates/hook-input.js';
import { Judging } from '../../../src/guard/judging.js';
import { pushCertificate } from '../../../src/guard/rules/push-certificate.js';
import { guardSettings, idOf, settingsOf } from '../../support/parts.js';

const [A, B, ZERO] = [...'ab0'].map(idOf);
const MAIN = 'refs/heads/main';
const COMMAND = { from: A, to: B, ref: MAIN };

describe("a hook's input", () => {
  const given = (text) => ({ streams: { read: () => [Buffer.from(text)] } });

  test('is read in the order that each hook has', async () => {
    expect(await preReceiveCommands(given(`${A} ${B} ${MAIN}\n\n`))).toEqual([COMMAND]);
    expect(await prePushCommands(given(`HEAD@{1 day ago} ${B} ${MAIN} ${A}\n`))).toEqual([COMMAND]);
    expect(await prePushCommands(given(''))).toEqual([]);
    expect(updateCommand([MAIN, A, B])).toEqual(COMMAND);
    expect([idOrNull(A), idOrNull(ZERO)]).toEqual([A, null]);
  });

  test.each([
    [`a ${B} ${MAIN}\n`, 'an old id, a new id and a ref'],
    [`${A} b ${MAIN}\n`, 'an old id, a new id and a ref'],
    [`${A} ${B} main\n`, 'an old id, a new id and a ref'],
    [`${A} ${B} ${MAIN} more\n`, 'an old id, a new id and a ref'],
    [`${A} ${B} ${MAIN}`, 'ends in the middle of a line'],
    ['', 'no updates'],
  ])('may not be %j', (text, message) => expect(preReceiveCommands(given(text))).rejects.toThrow(message));
});

describe('a push certificate', () => {
  const TEXT = `certificate version 0.1\nnonce N\n\n${A} ${B} ${MAIN}\n`;
  const ARMOR = '-----BEGIN SSH SIGNATURE-----\nAAAA\n-----END SSH SIGNATURE-----\n';
  const SEED = 'receive.certnonceseed=secret';
  const REQUIRED = ['keysign.requirepushcert=true', SEED];
  const POLICY = ['keysign.policyref=main', `keysign.since=${A}`, SEED];
  const UNSIGNED = { GIT_PUSH_CERT: undefined };

  /** The signers are a mock, which gives the signature this `verdict`, and whose policy may demand a certificate. */
  async function faultOf({ lines = REQUIRED, env, text = TEXT, hook = 'pre-receive', commands = [COMMAND], ...rest }) {
    const { verdict = { status: 'good' }, isDemanded = false, updates = [{ isGuarded: true, tip: { id: B } }] } = rest;
    const context = { env: { GIT_PUSH_CERT: A, GIT_PUSH_CERT_NONCE: 'N', GIT_PUSH_CERT_NONCE_STATUS: 'OK', ...env } };
    const objects = { read: async () => ({ data: text && Buffer.from(text + ARMOR) }) };
    const refs = { refs: new Map([[MAIN, A]]) };
    const change = { settings: await guardSettings(...lines), refs, updates, push: { hook, commands } };
    const judging = new Judging({ context, settings: settingsOf(lines) }, objects, change, null);
    const authority = { terms: { requirePushCert: isDemanded }, pushCertificate: async () => verdict };
    judging.inspector = async () => ({ authority });
    return (await pushCertificate.apply(judging, updates[0]))[0]?.verdict.reason ?? 'fine';
  }
  const [DELETION, UNGUARDED] = [
    { isGuarded: true, tip: null },
    { isGuarded: false, tip: { id: B } },
  ];
  const asDemanded = (lines, ...updates) => ({ lines, isDemanded: true, updates, env: UNSIGNED });

  test.each([
    ['that is in order', {}, /^fine$/],
    ['that nobody demands', { lines: [], env: UNSIGNED }, /^fine$/],
    ['that the settings demand', { env: UNSIGNED, updates: [DELETION] }, /^the push is not signed/],
    ['that the policy in force demands of a deletion', asDemanded(POLICY, DELETION), /^the push is not signed/],
    ['that an arriving policy demands', asDemanded([SEED], UNGUARDED, { isGuarded: true, tip: {} }), /not signed/],
    ['where no signers are needed', asDemanded([SEED], DELETION, UNGUARDED), /^fine$/],
    ['that is too large', { text: null }, /too large$/],
    ['by a stranger', { verdict: { status: 'untrusted', reason: 'why' } }, /is untrusted: why$/],
    ['with no signature', { verdict: { status: 'unsigned', reason: null } }, /is unsigned$/],
    ['that is a tag', { text: TEXT.replace('certificate', 'object') }, /not a push certificate$/],
    ['with no commands', { text: 'certificate version 0.1\nnonce N\n' }, /not a push certificate$/],
    [
      'that is late',
      { env: { GIT_PUSH_CERT_NONCE_STATUS: 'SLOP', GIT_PUSH_CERT_NONCE_SLOP: '9' } },
      /signed 9 s after/,
    ],
    ['with a bad nonce', { env: { GIT_PUSH_CERT_NONCE_STATUS: 'BAD' } }, /its nonce is BAD$/],
    ["with another nonce than git's", { env: { GIT_PUSH_CERT_NONCE: 'M' } }, /may be a replay/],
    [
      'for fewer updates',
      { commands: [COMMAND, ...['refs/x', 'refs/y'].map((ref) => ({ ...COMMAND, ref }))] },
      /update of refs\/x$/,
    ],
  ])('%s', async (_, options, expected) => expect(await faultOf(options)).toMatch(expected));

  test('cannot be demanded of the update hook, or without a seed', async () => {
    await expect(faultOf({ hook: 'update' })).rejects.toThrow('no certificate to the update hook');
    await expect(faultOf({ lines: REQUIRED.slice(0, 1) })).rejects.toThrow('without receive.certNonceSeed');
  });
});
