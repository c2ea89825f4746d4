// One large file, encrypted and decrypted with AES-256-GCM.
import { randomBytes } from 'node:crypto';
import { appendFileSync, rmSync } from 'node:fs';
import { KEYSIGN, printHeading, printRatio, scaled } from './measure.js';

const MAX_PEAK_MIB = 150;
const ROUNDS = 3;

export function envelope(bench) {
  const mebibytes = scaled(1024);
  const block = randomBytes(2 ** 20);
  for (let count = 0; count < mebibytes; count++) appendFileSync(bench.path('content'), block);
  bench.run('openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=Reader -keyout reader.key -out reader.pem'.split(' '));
  const openssl = (line) => `openssl cms -binary ${line}`.split(' ');
  const keysign = (line) => [KEYSIGN, ...line.split(' ')];
  // Without -stream, OpenSSL holds the whole file and is slower. It always does so to decrypt.
  const stockEncrypt = (out) =>
    openssl(`-encrypt -stream -aes-256-gcm -outform DER -in content -out ${out} reader.pem`);
  const stockDecrypt = openssl('-decrypt -inform DER -inkey reader.key -in envelope -out out');
  const encrypt = (out) => keysign(`encrypt --to reader.pem --output ${out} content`);
  const decrypt = keysign('decrypt --key reader.key --output out envelope');
  const discard = () => rmSync(bench.path('out'));
  const compare = () => {
    bench.run(['cmp', 'content', 'out']);
    discard();
  };
  const cases = [
    ['Encrypt', null, stockEncrypt('out'), encrypt('out'), discard],
    ["Decrypt keysign's DER", encrypt('envelope'), stockDecrypt, decrypt, compare],
    ["Decrypt OpenSSL's streamed BER", stockEncrypt('envelope'), stockDecrypt, decrypt, compare],
  ];
  printHeading(`${mebibytes} MiB envelope, with --output`, 'OpenSSL');
  for (const [label, prepare, stock, words, after] of cases) {
    if (prepare) bench.run(prepare);
    const ours = bench.watchMemory({ words, after });
    const [base, times] = bench.time([{ words: stock, after }, ours], ROUNDS);
    printRatio(`${label} (peak ${ours.peak} MiB)`, times, base);
    if (ours.peak > MAX_PEAK_MIB) throw new Error(`${label} took more than ${MAX_PEAK_MIB} MiB`);
  }
  for (const name of ['content', 'envelope']) rmSync(bench.path(name));
}
