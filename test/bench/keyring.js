// What a large GnuPG home adds to one verification. Its files are written here, as gpg takes minutes to import them.
import { copyFileSync, mkdirSync, readFileSync } from 'node:fs';
import { gpgSign, gpgVerify } from './calls.js';
import { OPENPGP } from './keys.js';
import { expectMatches, KEYSIGN, number, printAdded, printHeading, scaled } from './measure.js';
import { strangers } from './strangers.js';
import { digest, join, uint16, uint32 } from './wire.js';

const KEYS = scaled(5000);
const KEYBOX_HEADER = 32;

/** GnuPG's kbx/keybox-blob.c has the layout. */
function keyboxBlob({ certificate, fingerprint, userId }) {
  const [start, keyIdOffset, checksumBytes] = [94, 32, 20];
  const blob = join(
    [
      ...uint32(start + certificate.length + checksumBytes),
      2,
      1,
      0,
      0,
      ...uint32(start),
      ...uint32(certificate.length),
    ],
    [...uint16(1), ...uint16(28), ...fingerprint, ...uint32(keyIdOffset), ...uint32(0), ...uint16(0)],
    [
      ...uint16(1),
      ...uint16(12),
      ...uint32(start + certificate.indexOf(userId)),
      ...uint32(userId.length),
      ...uint32(0),
    ],
    [...uint16(1), ...uint16(4), ...uint32(0)],
    Buffer.alloc(start - 74),
    certificate,
  );
  return join(blob, digest('sha1', blob));
}

/** Each file's content, with the other keys before the signer's. */
const FILES = {
  'pubring.kbx': (bench, others) => {
    const own = readFileSync(bench.path('.gnupg/pubring.kbx'));
    return [own.subarray(0, KEYBOX_HEADER), ...others.map(keyboxBlob), own.subarray(KEYBOX_HEADER)];
  },
  'pubring.gpg': (bench, others) => [
    ...others.map(({ certificate }) => certificate),
    readFileSync(bench.path('openpgp.cert')),
  ],
};

function verifyInHome(bench, file, count) {
  const home = `home-${file}-${count}`;
  mkdirSync(bench.path(home), { mode: 0o700 });
  bench.write(`${home}/${file}`, Buffer.concat(FILES[file](bench, strangers(count - 1))));
  copyFileSync(bench.path('.gnupg/trustdb.gpg'), bench.path(`${home}/trustdb.gpg`));
  const call = (program) => ({
    words: [program, ...gpgVerify('keyring.asc')],
    input: 'data',
    // Without keysign.signers, the certificate can only come from the home.
    env: { GNUPGHOME: bench.path(home), GIT_CONFIG_GLOBAL: '/dev/null' },
    after: expectMatches(/GOODSIG|TRUST_ULTIMATE/g, 2),
  });
  return [call(KEYSIGN), call('gpg')];
}

export function keyring(bench) {
  bench.write('keyring.asc', bench.run({ words: ['gpg', ...gpgSign(OPENPGP.stockKey)], input: 'data' }));
  printHeading(`\`--verify\`, ${number(KEYS)} Ed25519 keys in the GnuPG home`, 'One key', 'Added, ms');
  for (const file of Object.keys(FILES)) {
    const [small, large] = [1, KEYS].map((count) => verifyInHome(bench, file, count));
    const [base, stockBase, times, stockTimes] = bench.time([...small, ...large], scaled(7, 4));
    printAdded(`${file}, keysign`, times, base);
    printAdded(`${file}, gpg`, stockTimes, stockBase);
  }
}
