// `node floor.js FORMAT PUBLIC-KEY`: the least that checking a history can cost on one thread. It reads the commits,
// finds the signed bytes in the one layout that the benchmark writes, and prints "good" for each that the key signed.
// With a third argument, it is the least for an audit on every core: it also reads each commit's tree, parents first.
import { spawn } from 'node:child_process';
import { createHash, createPublicKey, verify as verifyNow } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { promisify } from 'node:util';

const isAudit = process.argv.length > 4;
const verify = isAudit ? promisify(verifyNow) : verifyNow;
const key = createPublicKey(readFileSync(process.argv[3]));
const SSH_PREFIX = Buffer.from('SSHSIG\0\0\0\x03git\0\0\0\0\0\0\0\x06sha512\0\0\0\x40');
const CONTENT_TYPE_ATTRIBUTE = Buffer.from('301806092a864886f70d010903', 'hex');
const RSA_BYTES = 256;

function ssh(signature, hash) {
  return verify(null, Buffer.concat([SSH_PREFIX, hash('sha512').digest()]), key, signature.subarray(-64));
}

function openpgp(signature, hash) {
  const head = signature.subarray(2, 8 + signature.readUInt16BE(6));
  const value = Buffer.alloc(64);
  let at = 2 + head.length;
  at += 4 + signature.readUInt16BE(at);
  for (const end of [32, 64]) {
    const length = (signature.readUInt16BE(at) + 7) >>> 3;
    signature.copy(value, end - length, at + 2, at + 2 + length);
    at += 2 + length;
  }
  const trailer = Buffer.of(4, 255, 0, 0, 0, head.length);
  return verify(null, hash('sha512').update(head).update(trailer).digest(), key, value);
}

function x509(signature, hash) {
  const start = signature.lastIndexOf(CONTENT_TYPE_ATTRIBUTE) - 2;
  const attributes = signature.subarray(start, start + 2 + signature[start + 1]);
  attributes[0] = 0x31;
  return (
    attributes.includes(hash('sha256').digest()) && verify('sha256', attributes, key, signature.subarray(-RSA_BYTES))
  );
}

const check = { ssh, openpgp, x509 }[process.argv[2]];

function isGood(commit) {
  const header = commit.indexOf('\ngpgsig ') + 1;
  const footer = commit.indexOf('-----END', header);
  const [before, after] = [commit.subarray(0, header), commit.subarray(commit.indexOf(10, footer) + 1)];
  const base64 = commit.toString('latin1', commit.indexOf(10, header), footer).replaceAll('\n ', '');
  return check(Buffer.from(base64, 'base64'), (name) => createHash(name).update(before).update(after));
}

const listing = isAudit ? '--topo-order --reverse --no-commit-header --format=%H%n%T' : '';
const git = spawn('sh', ['-c', `git rev-list ${listing} HEAD | git cat-file --batch --buffer`], {
  stdio: ['ignore', 'pipe', 'inherit'],
});
let rest = Buffer.alloc(0);
const verdicts = [];
for await (const chunk of git.stdout) {
  rest = Buffer.concat([rest, chunk]);
  for (let line = rest.indexOf(10); line >= 0; line = rest.indexOf(10)) {
    const end = line + 1 + Number(rest.toString('latin1', rest.lastIndexOf(32, line), line));
    if (end >= rest.length) break;
    if (!isAudit || rest.lastIndexOf(' commit ', line) >= 0) verdicts.push(isGood(rest.subarray(line + 1, end)));
    rest = rest.subarray(end + 1);
  }
}
const settled = isAudit ? await Promise.all(verdicts) : verdicts;
process.stdout.write(settled.map((holds) => (holds ? 'good\n' : 'bad\n')).join(''));
