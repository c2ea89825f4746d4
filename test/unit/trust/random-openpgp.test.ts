// OpenPGP certificates with their packets disturbed, and split between a file and a GnuPG home. gpg is the judge.
import { mkdirSync, rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import {
  bindSubkey,
  CREATED,
  certificate,
  flags,
  lifetime,
  onUserId,
  pgpKey,
  revokeKey,
  revokeSubkey,
  signature,
  userId,
} from '../../support/openpgp.js';
import { SCALED, scenarios } from '../../support/property.js';
import { sharedSandbox } from '../../support/sandbox.js';

const box = sharedSandbox(async () => {
  await box.config({ 'keysign.signers': box.path('listed') });
});
const [key, first, second, stranger, strangersSubkey] = Array.from({ length: 5 }, () => pgpKey());
const NAMES = ['Dev <dev@example.com>', 'Dev at Work <dev@work.example.com>'];
const later = (seconds) => ({ at: CREATED + seconds });
const SHORT = lifetime(1000);
const BORROWED = [
  ...certificate(stranger, [NAMES[0]], [strangersSubkey]).slice(1),
  bindSubkey(stranger, first),
  revokeSubkey(stranger, first),
  revokeKey(stranger),
];

/** All that the owner has ever published. Each of the rarer packets withdraws or renews something. */
function publishedBy({ some }) {
  return [
    key.asPrimary,
    ...some([revokeKey(key, later(10)), signature(key, 0x1f, [key.hashed], { subpackets: [flags(3), SHORT] })], 8),
    ...NAMES.flatMap((name, index) => [
      userId(name),
      onUserId(key, name, 0x13, { ...later(index), subpackets: [flags(3)] }),
      ...some(
        [
          onUserId(key, name, 0x13, { ...later(20 + index), subpackets: [flags(3), SHORT] }),
          onUserId(key, name, 0x30, later(30 + index)),
          onUserId(key, name, 0x13, { ...later(40 + index), subpackets: [flags(3)] }),
        ],
        15,
      ),
    ]),
    ...[first, second].flatMap((subkey) => [
      subkey.asSubkey,
      bindSubkey(key, subkey),
      ...some(
        [
          bindSubkey(key, subkey, { ...later(20), subpackets: [SHORT] }),
          bindSubkey(key, subkey, { ...later(25), signsBack: false }),
          revokeSubkey(key, subkey, later(30)),
          bindSubkey(key, subkey, later(40)),
        ],
        12,
      ),
    ]),
  ];
}

function disturb([primary, ...packets], { below, pick }) {
  for (let edits = below(5); edits > 0; edits--) {
    const at = () => below(packets.length + 1);
    const insert = (packet) => packet && packets.splice(at(), 0, packet);
    pick([
      () => packets.splice(at(), 1 + below(2)),
      () => insert(packets[at()]),
      () => insert(packets.splice(at(), 1)[0]),
      () => insert(pick(BORROWED)),
    ])();
  }
  return Buffer.concat([primary, ...packets]);
}

const gpg = (...args) => box.run('gpg', ['--batch', '--no-autostart', '--disable-dirmngr', '--status-fd=1', ...args]);

function emptyHome() {
  rmSync(box.path('.gnupg'), { recursive: true });
  mkdirSync(box.path('.gnupg'), { mode: 0o700 });
}

/** With the listed copy merged into what the home has. */
async function gpgsAnswer() {
  const { stderr } = await gpg('--import', 'listed');
  // gpg imports nothing of a copy with a certification ahead of its first user id, and still verifies with it.
  const asKeyring = /no user ID for/.test(stderr) ? ['--keyring', box.path('listed')] : [];
  const { stdout } = await gpg(...asKeyring, '--trust-model', 'always', '--verify', 'data.sig', 'data');
  return /(GOOD|BAD|ERR|EXPKEY|REVKEY)SIG/.exec(stdout)[0];
}

test('never good where gpg refuses', SCALED, async () => {
  const seen = { good: 0, refused: 0, onlyOursRefused: 0 };
  await scenarios(60, async (random) => {
    emptyHome();
    const published = publishedBy(random);
    box.write('listed', disturb(published, random));
    if (random.chance(60)) await gpg('--import', box.write('imported', disturb(published, random)));
    const signer = random.pick([key, key, first, first, second, second, strangersSubkey]);
    box.write('data.sig', signature(signer, 0, [box.bytes('data')], later(5000)));

    const { status } = await box.verdict(['data']);
    const merged = await gpgsAnswer();
    // A copy that gpg has taken in out of order can keep it from reading a sound one. That is no word against the key.
    if (merged === 'ERRSIG') emptyHome();
    const answer = merged === 'ERRSIG' ? await gpgsAnswer() : merged;
    if (status === 'good') expect(answer).toBe('GOODSIG');
    seen[status === 'good' ? 'good' : answer === 'GOODSIG' ? 'onlyOursRefused' : 'refused']++;
  });
  expect(Math.min(seen.good, seen.refused)).toBeGreaterThan(3 * seen.onlyOursRefused);
});
