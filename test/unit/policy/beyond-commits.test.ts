// What a policy says of signatures that are on no commit or tag: on a file, and on a push.
import { describe, expect, test } from 'vitest';
import { sharedSandbox } from '../../support/sandbox.js';
import { makeCast, timeAt } from '../../support/scenes/history.js';
import { Stage } from '../../support/scenes/stage.js';

let cast;
const box = sharedSandbox(async () => {
  cast = await makeCast(box);
  for (const name of ['bob', 'cy', 'eve', 'pia']) {
    box.write(`by-${name}`, 'data\n');
    box.write(`by-${name}.sig`, await cast.keys[name].sign('data\n', 'file', timeAt(-1)));
  }
});

/** The root R has the edits in `root`, and P, which is on it, those in `next`. */
async function stageWith(root, next) {
  const stage = new Stage(box, cast);
  await stage.moves.sealed(root);
  await stage.history.add('P', `R by ann ${next} seal`.split(' '));
  return stage;
}

describe('verify', () => {
  async function status(stage, name, ...args) {
    const { status, text } = await stage.questions.keysign(['verify', '--json', ...args, `~/by-${name}`]);
    return status === 2 ? text : JSON.parse(text.slice(text.indexOf('{'))).status;
  }

  test('follows the seals until there is an audit, and then goes by that; named signers replace both', async () => {
    const stage = await stageWith([], 'drop=bob signer=cy revoke=eve');
    stage.moves.set(['keysign.signers=~/signers']);
    stage.moves.server(['main=P']);
    expect([await status(stage, 'bob'), await status(stage, 'cy')]).toEqual(['untrusted', 'good']);
    expect(await status(stage, 'bob', '--signers', '~/signers')).toBe('good');
    stage.moves.server(['main=R']);
    expect((await stage.questions.keysign(['audit'])).status).toBe(0);
    stage.moves.server(['main=P']);
    expect([await status(stage, 'cy'), await status(stage, 'eve')]).toEqual(['untrusted', 'revoked']);
  });

  test.each([
    ['unsealed', 'good'],
    ['sealed', 'unknown-key'],
  ])("beside a policy that is %s, the user's own key is %s", async (kind, expected) => {
    const stage = new Stage(box, cast);
    await stage.moves[kind]([]);
    stage.moves.set([`user.signingKey=${box.write('pia.asc', cast.keys.pia.entry())}`]);
    expect(await status(stage, 'pia')).toBe(expected);
  });

  test('needs the root, and needs the policy branch unless the signers are named', async () => {
    const stage = await stageWith([], 'revoke=eve');
    stage.moves.unset(['keysign.since']);
    stage.moves.set(['keysign.since=Gone']);
    stage.moves.write(['clone/.git/shallow', 'R']);
    expect(await status(stage, 'bob')).toMatch(/names <Gone>, which is not a commit.*--unshallow/s);
    stage.moves.server(['main=']);
    stage.moves.write(['clone/.git/HEAD', 'P']);
    expect(await status(stage, 'bob')).toContain('its revocations are not known');
    expect(await status(stage, 'eve', '--signers', '~/signers')).toBe('revoked');
  });
});

test('a push that lands a seal may be signed under either policy, by a key that is valid now', async () => {
  const stage = await stageWith(['keysign.requirePushCert=true', 'end=eve@-5', 'signer=pam'], 'drop=bob signer=cy');
  stage.moves.set(['receive.certNonceSeed=seed']);
  async function signedBy(name) {
    const pusher = `pusher Dev <${name}@example.com> ${timeAt(-6)} +0000`;
    const text = stage.history.withIds(`certificate version 0.1\n${pusher}\nnonce 1\n\nR P refs/heads/main\n`);
    const id = cast.scribe.store('blob', text + (await cast.keys[name].sign(text, 'git', timeAt(-6))));
    Object.assign(box.env, { GIT_PUSH_CERT: id, GIT_PUSH_CERT_NONCE: '1', GIT_PUSH_CERT_NONCE_STATUS: 'OK' });
    const { status, text: said } = await stage.questions['pre-receive'](['main=P']);
    return status === 0 ? 'admitted' : /the push certificate is (\w+)/.exec(said)?.[1];
  }
  expect([await signedBy('bob'), await signedBy('cy')]).toEqual(['admitted', 'admitted']);
  expect([await signedBy('dan'), await signedBy('eve')]).toEqual(['untrusted', 'expired']);
  // Unlike SSH's, this signature has a date of its own, at which the key was valid.
  expect(await signedBy('pam')).toBe('expired');
});
