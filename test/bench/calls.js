// Single calls, and one large file.
import { randomBytes } from 'node:crypto';
import { appendFileSync, rmSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { OPENPGP, X509 } from './keys.js';
import { KEYSIGN, printHeading, printRatio, scaled } from './measure.js';

const FLOOR = fileURLToPath(new URL('floor-sign.cjs', import.meta.url));

const sshSign = ['-Y', 'sign', '-n', 'git', '-f', 'ssh'];
const sshVerify = (signature) => [
  '-Y',
  'verify',
  '-n',
  'git',
  '-f',
  'allowed',
  '-I',
  'dev@example.com',
  '-s',
  signature,
];
export const gpgSign = (key) => ['--status-fd=2', '-bsau', key];
export const gpgVerify = (signature) => ['--status-fd=1', '--verify', signature, '-'];
const on = (stdin, program, args) => ({ words: [program, ...args], stdin });

export function coldCalls(bench) {
  bench.write('small', randomBytes(300));
  bench.write('small.sig', bench.run(on('small', 'ssh-keygen', sshSign)));
  bench.write('small.asc', bench.run(on('small', 'gpg', gpgSign(OPENPGP.stockKey))));
  bench.write('small.p7s', bench.run(on('small', 'gpgsm', gpgSign(X509.stockKey))));
  const floor = on('small', FLOOR, ['ssh']);
  bench.write('floor.sig', bench.run(floor));
  bench.run(on('small', 'ssh-keygen', sshVerify('floor.sig')));
  const call = (args) => on('small', KEYSIGN, args);
  printHeading('Cold call', 'Empty Node script');
  bench.compare(
    bench.emptyNode,
    [
      ['The floor', floor],
      ['SSH sign', call(sshSign)],
      ['SSH verify', call(sshVerify('small.sig'))],
      ['SSH find-principals', call(['-Y', 'find-principals', '-f', 'allowed', '-s', 'small.sig'])],
      ['SSH sign through `gpg.program`', call(gpgSign('./ssh'))],
      ['SSH sign by hand', call(['sign', '--key', 'ssh'])],
      ['OpenPGP sign', call(gpgSign(OPENPGP.key))],
      ['OpenPGP verify', call(gpgVerify('small.asc'))],
      ['X.509 sign', call(gpgSign(X509.key))],
      ['X.509 verify', call(gpgVerify('small.p7s'))],
    ],
    scaled(201, 4),
  );
}

export function largeFile(bench) {
  const mebibytes = scaled(1024);
  const block = randomBytes(2 ** 20);
  for (let count = 0; count < mebibytes; count++) appendFileSync(bench.path('large'), block);
  // Each stock tool is given the hash that keysign picks for the key.
  const stockSign = (hash, { stockKey }) => ['--digest-algo', hash, ...gpgSign(stockKey)];
  const cases = [
    ['SSH', 'ssh-keygen', sshSign, sshSign, sshVerify('large.sig')],
    ['OpenPGP', 'gpg', stockSign('SHA512', OPENPGP), gpgSign(OPENPGP.key), gpgVerify('large.sig')],
    ['X.509', 'gpgsm', stockSign('SHA256', X509), gpgSign(X509.key), gpgVerify('large.sig')],
  ];
  const keep = (signature) => bench.write('large.sig', signature);
  printHeading(`${mebibytes} MiB file`, 'Stock tool');
  for (const [format, stock, theirSign, ourSign, verify] of cases) {
    for (const [verb, stockArgs, args, rounds, after] of [
      ['sign', theirSign, ourSign, 3, keep],
      ['verify', verify, verify, 1],
    ]) {
      const ours = bench.watchMemory({ ...on('large', KEYSIGN, args), after });
      const [base, times] = bench.time([on('large', stock, stockArgs), ours], rounds);
      printRatio(`${format} ${verb} (peak ${ours.peak} MiB)`, times, base);
    }
  }
  rmSync(bench.path('large'));
}
