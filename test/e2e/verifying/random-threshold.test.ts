// How many people `--threshold` finds, against teams whose people are known because the test has made them up.
import { createPublicKey } from 'node:crypto';
import { expect, test } from 'vitest';
import { bindSubkey, certificate, flags, pgpKey, signature } from '../../support/openpgp.js';
import { SCALED, scenarios } from '../../support/property.js';
import { sharedSandbox } from '../../support/sandbox.js';

const AUTHENTICATION = 0x20;
/** Each key with its signatures over `data`, in both formats. */
const pool = [];

const box = sharedSandbox(async () => {
  for (let index = 0; index < 24; index++) {
    const key = pgpKey();
    box.write('key', key.privateKey.export({ type: 'pkcs8', format: 'pem' }));
    const point = Buffer.from(createPublicKey(key.privateKey).export({ format: 'jwk' }).x, 'base64url');
    const blob = Buffer.concat([Buffer.from('\0\0\0\x0bssh-ed25519\0\0\0\x20'), point]);
    box.write(`${index}.pgp`, signature(key, 0, [box.bytes('data')]));
    await box.call(['sign', '--key', './key', '--format', 'ssh', '--output', `${index}.ssh`, 'data']);
    pool.push({ ...key, line: `ssh-ed25519 ${blob.toString('base64')}`, pgp: `${index}.pgp`, ssh: `${index}.ssh` });
  }
});

/** As gpg binds an authentication subkey: with no back-signature, so it takes only the public key. */
const claim = (primary, key) => [
  key.asSubkey,
  bindSubkey(primary, key, { signsBack: false, subpackets: [flags(AUTHENTICATION)] }),
];
const certificateOf = (primary, address, claimed = [], subkeys = []) => [
  ...certificate(primary, [`Dev <${address}>`], subkeys),
  ...claimed.flatMap((key) => claim(primary, key)),
];

async function count(certificates, lines, signatures) {
  box.write('trust/allowed', lines.map((line) => `${line}\n`).join(''));
  box.write('trust/ring', Buffer.concat(certificates.flat()));
  const named = signatures.flatMap((name) => ['--signature', name]);
  const { status, stdout, stderr } = await box.call([
    'verify',
    '--signers',
    'trust',
    '--threshold',
    '2',
    ...named,
    'data',
  ]);
  expect(stdout.match(/^good/gm), stdout + stderr).toHaveLength(signatures.length);
  const signers = Number(/good signatures by (\d+) signer/.exec(stderr)[1]);
  expect(status).toBe(signers >= 2 ? 0 : 1);
  return signers;
}

/** Somebody with several ways to sign, any two of which the trust files show to be, or possibly to be, theirs. */
function makePerson(number, { chance, pick }) {
  const [primary, subkey, laptop, desktop, extra, spare] = pool.slice(6 * number);
  const address = `p${number}@d${number}.example`;
  const lines = [
    `${pick([address, address.toUpperCase()])},alias${number} ${laptop.line}`,
    `alias${number} ${desktop.line}`,
  ];
  const ways = [primary.pgp, subkey.pgp, laptop.ssh, desktop.ssh];
  const isAuthentication = chance(50);
  if (isAuthentication) lines.push(`login${number} ${extra.line}`);
  else {
    if (chance(50)) lines.push(`robot${number} ${extra.line}`);
    lines.push(`${pick([`*@d${number}.example`, `p${number}*@d${number}.example`])} ${extra.line}`);
    lines.push(`p?@d${number}.example ${spare.line}`);
    ways.push(spare.ssh);
  }
  const keys = [primary, subkey, laptop, desktop, extra];
  return {
    address,
    primary,
    subkey,
    lines,
    keys,
    ways: [...ways, extra.ssh],
    claimed: isAuthentication ? [extra] : [],
  };
}

test("nobody counts twice, and claiming others' keys costs at most the claimant's own signature", SCALED, async () => {
  const seen = { exact: 0, claimed: 0 };
  await scenarios(50, async (random) => {
    const { below, chance, some } = random;
    const people = Array.from({ length: 2 + below(3) }, (_, number) => makePerson(number, random));
    const thief = chance(60) ? people[0] : null;
    thief?.claimed.push(
      ...some(
        people.slice(1).flatMap(({ keys }) => keys),
        60,
      ),
    );
    const signed = people.map(({ ways }) => some(ways, 35));
    const signers = people.filter((_, index) => signed[index].length > 0);
    if (signers.length === 0) return;
    const found = await count(
      people.map(({ primary, address, claimed, subkey }) => certificateOf(primary, address, claimed, [subkey])),
      people.flatMap(({ lines }) => lines),
      signed.flat().toSorted(() => below(3) - 1),
    );
    expect(found).toBeLessThanOrEqual(signers.length);
    expect(found).toBeGreaterThanOrEqual(signers.filter((one) => one !== thief).length);
    seen[signers.includes(thief) ? 'claimed' : 'exact']++;
  });
  expect(Math.min(seen.exact, seen.claimed)).toBeGreaterThan(10);
});

test("a claim on another certificate's own key changes nothing", async () => {
  const [alice, mallory] = pool;
  const certificates = [certificateOf(alice, 'alice@x'), certificateOf(mallory, 'mallory@x', [alice])];
  expect(await count(certificates, [], [alice.pgp, mallory.pgp])).toBe(2);
});

test('a pattern ties no two people together, and two that one name could fit are one signer', async () => {
  const [one, two, three, four] = pool;
  const lines = [`a@x ${one.line}`, `b@x ${two.line}`, `a@x,*@y ${three.line}`, `b@x,*@y ${four.line}`];
  const ring = [certificateOf(pool[4], 'other@z')];
  expect(await count(ring, lines, [one.ssh, two.ssh])).toBe(2);
  expect(await count(ring, [`dev*@x ${one.line}`, `*@x ${two.line}`], [one.ssh, two.ssh])).toBe(1);
  expect(await count(ring, [`dev*@x ${one.line}`, `ops*@x ${two.line}`], [one.ssh, two.ssh])).toBe(2);
});

test('doubts that run in a circle leave every second signer', async () => {
  const circle = [0, 1, 2, 3, 4];
  const certificates = circle.map((at) => certificateOf(pool[at], `p${at}@x`, [pool[5 + ((at + 1) % 5)]]));
  const lines = circle.map((at) => `p${at}@x ${pool[5 + at].line}`);
  expect(
    await count(
      certificates,
      lines,
      circle.map((at) => pool[at].pgp),
    ),
  ).toBe(2);
});
