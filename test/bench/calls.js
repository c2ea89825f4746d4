// Single calls, and one large file.
import { randomBytes } from 'node:crypto';
import { appendFileSync, rmSync } from 'node:fs';
import { KEYSIGN, printHeading } from './measure.js';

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
const gpgSign = (key) => ['--status-fd=2', '-bsau', key];
const gpgVerify = (signature) => ['--status-fd=1', '--verify', signature, '-'];
const on = (stdin, program, args) => ({ words: [program, ...args], stdin });

export function coldCalls(bench) {
  bench.write('small', randomBytes(300));
  bench.write('small.sig', bench.run(on('small', 'ssh-keygen', sshSign)));
  bench.write('small.asc', bench.run(on('small', 'gpg', gpgSign('dev@example.com'))));
  const call = (args) => on('small', KEYSIGN, args);
  printHeading('Cold call', 'Empty Node script');
  bench.compare(
    bench.emptyNode,
    [
      ['SSH sign', call(sshSign)],
      ['SSH verify', call(sshVerify('small.sig'))],
      ['SSH find-principals', call(['-Y', 'find-principals', '-f', 'allowed', '-s', 'small.sig'])],
      ['SSH sign through `gpg.program`', call(gpgSign('./ssh'))],
      ['SSH sign by hand', call(['sign', '--key', 'ssh'])],
      ['OpenPGP sign', call(gpgSign('./openpgp.key'))],
      ['OpenPGP verify', call(gpgVerify('small.asc'))],
    ],
    40,
  );
}

export function largeFile(bench) {
  const block = randomBytes(2 ** 24);
  for (let count = 0; count < 64; count++) appendFileSync(bench.path('large'), block);
  const sha512 = ['--digest-algo', 'SHA512'];
  const cases = [
    ['SSH', 'ssh-keygen', sshSign, sshSign, sshVerify('large.sig')],
    ['OpenPGP', 'gpg', [...sha512, ...gpgSign('dev@example.com')], gpgSign('./openpgp.key'), gpgVerify('large.sig')],
  ];
  printHeading('1 GiB file', 'Stock tool');
  for (const [format, stock, stockSign, ourSign, verify] of cases) {
    bench.write('large.sig', bench.run(on('large', stock, stockSign)));
    for (const [verb, stockArgs, args] of [
      ['sign', stockSign, ourSign],
      ['verify', verify, verify],
    ]) {
      const ours = on('large', KEYSIGN, args);
      bench.compare(
        on('large', stock, stockArgs),
        [[`${format} ${verb} (peak ${bench.peakMemory(ours)} MiB)`, ours]],
        3,
      );
    }
  }
  rmSync(bench.path('large'));
}
