// Rules of an unsealed policy that a scene cannot state: they need a push certificate, or a key that the cast lacks.
import { describe, expect, test } from 'vitest';
import { encodeArmor } from '../../../src/encoding/armor.js';
import { compactTime } from '../../../src/encoding/time.js';
import { Policies } from '../../../src/policy/policies.js';
import { ZERO } from '../../support/gates.js';
import { CLOCK } from '../../support/judges.js';
import { certificate, flags, lifetime, pgpKey, revokeKey, signature } from '../../support/openpgp.js';
import { Objects } from '../../support/parts.js';
import { certify, party, revocationList, signData } from '../../support/pki.js';
import { bareContext } from '../../support/property.js';
import { sharedSandbox } from '../../support/sandbox.js';
import { makeCast, timeAt } from '../../support/scenes/history.js';
import { Stage } from '../../support/scenes/stage.js';

const armored = (packets) => encodeArmor('PGP PUBLIC KEY BLOCK', Buffer.concat(packets));

let cast;
const box = sharedSandbox(async () => {
  cast = await makeCast(box);
  const key = pgpKey();
  const subpackets = [flags(3), lifetime(timeAt(-5) - key.created)];
  const packets = certificate(key, ['Pia <pia@example.com>'], [], { subpackets });
  // Pia's key has expired, and she dates her signatures back to when it was valid.
  cast.keys.pia = {
    entry: () => armored(packets),
    sign: async (data) => encodeArmor('PGP SIGNATURE', signature(key, 0, [data], { at: timeAt(-8) })),
  };
  const [primary, subkey] = [pgpKey(), pgpKey()];
  // Sue signs with a subkey, and is revoked by her primary key's fingerprint.
  cast.keys.sue = {
    entry: () => armored(certificate(primary, ['Sue <sue@example.com>'], [subkey])),
    text: `${primary.fingerprint}\n`,
    sign: async (data, _, at) => encodeArmor('PGP SIGNATURE', signature(subkey, 0, [data], { at })),
  };
  cast.keys.disowned = {
    entry: () =>
      armored([primary.asPrimary, revokeKey(primary), ...certificate(primary, ['Sue <sue@example.com>']).slice(1)]),
  };
  cast.keys.bare = { entry: () => armored(certificate(primary, ['Sue <sue@example.com>'])) };

  // Xia is trusted through an authority. `signer=stale` adds its CRL that has run out, and `signer=fresh` a current one.
  const [root, dates] = [party('Root'), { from: timeAt(-99), to: timeAt(99) }];
  const leaf = certify(party('Xia'), root, { ...dates, names: ['email:xia@example.com'] });
  const files = {
    ca: certify(root, root, { ...dates, ca: true }).pem,
    other: certify(party('Other'), party('Another'), { ...dates, ca: true }).pem,
    stale: revocationList(root, { ...dates, to: timeAt(-20) }),
    fresh: revocationList(root, { ...dates, number: 2 }),
    retired: `${leaf.fingerprint} valid-before="${compactTime(timeAt(-30))}"\n`,
  };
  for (const [name, text] of Object.entries(files)) cast.keys[name] = { entry: () => text };
  cast.keys.xia = {
    entry: () => leaf.pem,
    sign: async (data, _, at) => signData(Buffer.from(data), leaf, [leaf], { at }),
  };
});

/** The root lists ann, bob, eve and pia, and P drops eve. `signer` pushes P to `branch`, where `refs` stand. */
async function push(signer, branch, refs) {
  const env = { GIT_PUSH_CERT: '', GIT_PUSH_CERT_NONCE: 'N', GIT_PUSH_CERT_NONCE_STATUS: 'OK' };
  const signedPushes = {
    dir: box.dir,
    path: (name) => box.path(name),
    write: (name, text) => box.write(name, text),
    call: (args, options) => box.call(args, { ...options, env: { ...options.env, ...env } }),
  };
  const { history, moves, questions } = new Stage(signedPushes, cast);
  await moves.unsealed(['signer=pia']);
  await history.add('P', ['R', 'by', 'ann', 'drop=eve']);
  moves.server([refs]);
  moves.set(['keysign.requirePushCert=true', 'receive.certNonceSeed=seed']);
  const text = `certificate version 0.1\nnonce N\n\n${ZERO} ${history.get('P').id} refs/heads/${branch}\n`;
  env.GIT_PUSH_CERT = cast.scribe.store('blob', text + (await cast.keys[signer].sign(text, 'git')));
  return questions['pre-receive']([`${branch}=P`]);
}

const ADMITTED = { status: 0, text: '' };
const refusedAs = (status) => ({ status: 1, text: expect.stringContaining(`the push certificate is ${status}`) });

test.each([
  ['whoever the policy in force lists may sign a push', 'bob', ADMITTED],
  ['a removed key may not sign a push', 'eve', refusedAs('untrusted')],
  ['an expired key may not sign a push, whatever date it gives', 'pia', refusedAs('expired')],
])('%s', async (_, signer, answer) => {
  expect(await push(signer, 'topic', 'main=P')).toEqual(answer);
});

test.each([
  ['whoever the arriving policy lists may sign the first push', 'bob', ADMITTED],
  ['a stranger may not sign the first push', 'dan', refusedAs('untrusted')],
])('%s', async (_, signer, answer) => {
  expect(await push(signer, 'main', 'main=')).toEqual(answer);
});

test("a revocation reaches a subkey's old commit, though the certificate has left the policy", async () => {
  const { history, moves, questions } = new Stage(box, cast);
  await moves.unsealed(['signer=sue']);
  await history.add('S', ['R', 'by', 'sue']);
  await history.add('P', ['R', 'by', 'ann', 'drop=sue', 'revoke=sue']);
  moves.server(['main=P', 'topic=S']);
  expect(await questions['pre-receive'](['other=S'])).toEqual({ status: 1, text: expect.stringMatching(/S +revoked/) });
});

/** The exit code of an audit of the last commit, where main is at P. */
async function audited(root, ...commits) {
  const { history, moves, questions } = new Stage(box, cast);
  await moves.unsealed(root.split(' '));
  for (const [name, ...words] of commits.map((line) => line.split(/:? /))) await history.add(name, words);
  moves.server(['main=P']);
  return (await questions.keysign(['check', '--history', commits.at(-1).split(':')[0]])).status;
}

test('a branch that has revoked a certificate takes no subkey that only the policy branch knows', async () => {
  expect(await audited('signer=bare', 'P: R by ann signer=sue', 'S: R by sue')).toBe(0);
  expect(await audited('signer=bare', 'P: R by ann signer=sue', 'X: R by ann revoke=sue', 'S: X by sue')).toBe(1);
  expect(await audited('signer=bare', 'P: R by ann signer=sue', 'X: R by ann signer=disowned', 'S: X by sue')).toBe(1);
});

describe('a CRL that has run out', () => {
  const [LAPSED, RENEWAL] = ['signer=ca signer=stale', 'P: R by ann signer=fresh'];

  test("is made up for by the policy branch's", async () => {
    expect(await audited(LAPSED, 'P: R by ann', 'C: R by xia')).toBe(1);
    expect(await audited(LAPSED, RENEWAL, 'C: R by xia')).toBe(0);
  });

  test('is lifted by no version beside it that has none', async () => {
    const onBranch = ['X: R by ann signer=stale', 'C: X by xia'];
    expect(await audited('signer=ca', 'P: R by ann signer=cy', ...onBranch)).toBe(1);
    expect(await audited('signer=ca', RENEWAL, ...onBranch)).toBe(0);
    expect(await audited(LAPSED, 'P: R by ann drop=stale', 'C: R by xia')).toBe(0);
  });

  test('does not hide a removal', async () => {
    expect(await audited(LAPSED, RENEWAL, 'X: R by ann signer=retired', 'C: X by xia')).toBe(1);
    expect(await audited(LAPSED, RENEWAL, 'X: R by ann drop=ca', 'C: X by xia')).toBe(1);
  });

  test('does not remove a maintainer, so any signer may carry her change over', async () => {
    const changes = [
      'Q: R by ann signer=fresh',
      'P: Q by xia drop=eve',
      'X: R by ann drop=eve',
      'M: X P by bob like=P',
    ];
    expect(await audited(`${LAPSED} maintainer=xia`, ...changes)).toBe(0);
  });
});

test("to drop a retired certificate's authority is a further removal, which an earlier addition does not undo", async () => {
  const history = ['X: R by ann signer=retired', 'Q: R by ann drop=ca', 'P: Q by ann signer=ca'];
  expect(await audited('signer=ca signer=other', ...history, 'C: X by xia')).toBe(0);
  expect(await audited('signer=ca signer=other', ...history, 'Y: X by ann drop=ca', 'C: Y by xia')).toBe(1);
});

test.each([
  ['fails', 'echo broken >&2; exit 1', 'broken'],
  ['stops half way', 'exit 0', 'config'],
])("a git that %s on the policy's settings is an error, and no fault of the policy", async (_, script, message) => {
  box.script('bin/git', script);
  const objects = new Objects();
  const context = { ...bareContext({ env: { PATH: box.path('bin') }, cwd: box.dir }), clock: CLOCK };
  const reading = new Policies(context, objects, {}, []).get(objects.policy([['config', '']]));
  await expect(reading).rejects.toMatchObject({ code: 'io', message: expect.stringContaining(message) });
});
