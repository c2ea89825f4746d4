// Cards, keyboxd and the newer gpg-agent cannot run here, so a scripted peer answers as GnuPG's manual says they do.

import { sign as rawSign } from 'node:crypto';
import { beforeEach, describe, expect, test } from 'vitest';
import { parseArmor } from '../../../src/encoding/armor.js';
import { assuanPeer, dataLines, sexp } from '../../support/assuan.js';
import { gpg, stockGpgCheck } from '../../support/gpg.js';
import { newKeyPair } from '../../support/key-pairs.js';
import { EMAIL, sharedSandbox } from '../../support/sandbox.js';
import { sshKey, stockSshCheck } from '../../support/ssh.js';

const cards = ['A', 'B'].map((name, index) => ({
  name,
  ...newKeyPair('ed25519'),
  grip: name.repeat(40),
  serial: `D276000124010304000612345${index}780000`,
}));
const state = {};
let agentLog;
const env = {};

const box = sharedSandbox(async () => {
  await sshKey(box, 'primary');
  const subkeys = cards.flatMap(({ name, privateKey }) => [
    '--subkey',
    box.write(name, privateKey.export({ type: 'pkcs8', format: 'pem' })),
  ]);
  const certificate = (await box.call(['key', 'cert', '--format', 'openpgp', ...subkeys, 'primary'])).stdout;
  await gpg(box, ['--import'], { input: certificate });
  const fingerprints = (await gpg(box, ['--with-colons', '--list-keys'])).match(/(?<=^fpr:+)\w+/gm);
  for (const [index, card] of cards.entries()) card.fingerprint = fingerprints[index + 1];

  box.write('home/common.conf', 'use-keyboxd\n');
  box.write('home/private-keys-v1.d/stub', '');
  env.GNUPGHOME = box.path('home');
  await assuanPeer(box, 'home/S.keyboxd', (command) => {
    const pattern = /^SEARCH --openpgp(?: -- (?:0x|\*)(.*))?$/.exec(command);
    const isFound = pattern && [EMAIL, ...fingerprints].some((name) => name.toLowerCase().endsWith(pattern[1] ?? ''));
    return isFound
      ? ['S PUBKEY_INFO 1 00 -- 0 0', ...dataLines(parseArmor(certificate).blocks[0].data)]
      : ['ERR 134217755 Not found <Keybox>'];
  });
  agentLog = await assuanPeer(box, 'home/S.gpg-agent', async (command, inquire) => {
    const [verb, first, second] = command.split(' ');
    const card = cards.find(({ grip }) => grip === first);
    if (verb === 'KEYINFO') return cards.map(({ grip, serial }) => `S KEYINFO ${grip} T ${serial} OPENPGP.1 - - - - -`);
    if (verb === 'READKEY')
      return dataLines(
        sexp([
          'public-key',
          [
            'ecc',
            ['curve', 'Ed25519'],
            ['flags', 'eddsa'],
            [
              'q',
              Buffer.concat([Buffer.of(0x40), card.publicKey.export({ type: 'spki', format: 'der' }).subarray(-32)]),
            ],
          ],
        ]),
      );
    if (command === 'SCD SERIALNO')
      return state.inserted ? [`S SERIALNO ${state.inserted.serial}`] : ['ERR 100696144 No such device <SCD>'];
    if (verb === 'SCD') return ['ERR 67109139 Unknown IPC command <SCD>'];
    if (verb === 'SIGKEY') state.card = card;
    if (verb === 'SETHASH') state.data = first === '--inquire' ? await inquire('TBSDATA') : Buffer.from(second, 'hex');
    if (verb !== 'PKSIGN') return [];
    if (state.blocked) return ['ERR 100663426 PIN blocked <SCD>'];
    if (state.question && !(await inquire(state.question))) return ['ERR 67108978 Not confirmed <GPG Agent>'];
    while (state.wantsPin) {
      const pin = await inquire('PASSPHRASE');
      if (!pin) return ['ERR 67108963 Operation cancelled <GPG Agent>'];
      state.pins.push(pin.toString());
      state.wantsPin = pin.toString() !== '123456';
    }
    const raw = rawSign(null, state.data, state.card.privateKey);
    return dataLines(sexp(['sig-val', ['eddsa', ['r', raw.subarray(0, 32)], ['s', raw.subarray(32)]]]));
  });
});
beforeEach(() => {
  Object.assign(state, { inserted: cards[0], wantsPin: false, blocked: false, question: null, pins: [] });
  agentLog.length = 0;
});

const sign = (name, more) => box.call(['-bsau', name], { input: box.bytes('data'), env: { ...env, ...more } });

describe('with a subkey on each of two cards, and the certificate in keyboxd', () => {
  test.each(cards)('card $name signs when it is the one plugged in', async (card) => {
    state.inserted = card;
    const { stdout } = await sign(EMAIL);
    expect(await stockGpgCheck(box, stdout)).toBe(card.fingerprint);
    expect(await box.verdict(['--signature', box.write('signature', stdout), 'data'], { env })).toMatchObject({
      status: 'untrusted',
      fingerprint: card.fingerprint,
    });
  });

  test('with none plugged in, or the other than ! asks for, the error says which to insert', async () => {
    expect((await sign(`${cards[1].fingerprint}!`)).stderr).toMatch(
      /insert the card with the serial number 0006 12345178\n/,
    );
    state.inserted = null;
    expect((await sign(EMAIL)).stderr).toContain('0006 12345178 or 0006 12345078');
    expect(agentLog).not.toContain('PKSIGN');
  });

  test('a wrong PIN is sent once, and a blocked one is named', async () => {
    state.wantsPin = true;
    expect([(await sign(EMAIL, { KEYSIGN_PASSPHRASE: '000000' })).stderr, state.pins]).toEqual([
      expect.stringContaining('wrong PIN'),
      ['000000'],
    ]);
    expect((await sign(EMAIL, { KEYSIGN_PASSPHRASE: '123456' })).status).toBe(0);
    state.blocked = true;
    expect((await sign(EMAIL)).stderr).toContain('PIN is blocked');
  });

  test("no question of the agent's is answered for the user, though a mere notice is taken", async () => {
    const outcomes = [];
    for (state.question of ['CONFIRM 1', 'SOMETHING_NEW', 'PINENTRY_LAUNCHED 1']) outcomes.push(await sign(EMAIL));
    expect(outcomes.map(({ status }) => status)).toEqual([2, 2, 0]);
    expect(outcomes[0].stderr).toContain('confirmed, which only its own pinentry');
  });

  test('an agent that takes whole messages signs as SSH directly', async () => {
    const { stdout } = await box.call(['sign', '--format', 'ssh', '--key', EMAIL, '--output', '-', 'data'], { env });
    expect([await stockSshCheck(box, stdout), agentLog]).toEqual([
      expect.stringMatching(/^SHA256:/),
      expect.arrayContaining(['SETHASH --inquire']),
    ]);
  });

  test("the listing gives each card's serial number", async () => {
    const records = (await box.call(['-K', '--with-colons'], { env })).stdout.match(/^s(ec|sb):.*/gm);
    expect(records.map((line) => line.split(':')[14])).toEqual(['#', ...cards.map(({ serial }) => serial)]);
  });
});
