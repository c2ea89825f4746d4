// `npm run bench [NAME…]` prints the tables of docs/performance.md.
import { readFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { coldCalls, largeFile } from './calls.js';
import { Bench } from './measure.js';

const BENCHMARKS = { calls: coldCalls, large: largeFile };

function makeKeys(bench) {
  bench.run(['ssh-keygen', '-q', '-t', 'ed25519', '-N', '', '-f', 'ssh']);
  bench.write('allowed', `dev@example.com ${readFileSync(bench.path('ssh.pub'))}`);
  const gpg = ['gpg', '--batch', '--pinentry-mode', 'loopback', '--passphrase', '', '--armor'];
  bench.run([...gpg, '--quick-generate-key', 'Dev <dev@example.com>', 'ed25519', 'sign', 'never']);
  bench.write('openpgp.key', bench.run([...gpg, '--export-secret-keys']));
  bench.run([
    'git',
    'config',
    '--global',
    'keysign.signers',
    bench.write('openpgp.cert', bench.run([...gpg, '--export'])),
  ]);
  bench.run(['git', 'config', '--global', 'gpg.ssh.allowedSignersFile', bench.path('allowed')]);
}

const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(BENCHMARKS);
const bench = new Bench();
try {
  console.log(
    `${cpus().length} x ${cpus()[0].model}, Node ${process.version}, ${bench.run(['git', '--version']).trim()}`,
  );
  makeKeys(bench);
  for (const name of names) await BENCHMARKS[name](bench);
} finally {
  bench.close();
}
