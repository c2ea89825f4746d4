// Signs in this process with the benchmark's keys.
import { createPrivateKey, createPublicKey } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { importKey, sign } from '../../dist/library/index.js';
import { KEYS_CREATED } from './keys.js';
import { armor, armorOpenPgp, join, openPgpKey, openPgpSignature, sshSignature } from './wire.js';

function ed25519(point, seed) {
  const key = { kty: 'OKP', crv: 'Ed25519', x: point.toString('base64url'), d: seed.toString('base64url') };
  const privateKey = createPrivateKey({ key, format: 'jwk' });
  return { point, privateKey, publicKey: createPublicKey(privateKey) };
}

function ssh(bench) {
  const point = Buffer.from(bench.read('ssh.pub').split(' ')[1], 'base64').subarray(-32);
  const file = Buffer.from(bench.read('ssh').replace(/-----.*/g, ''), 'base64');
  const seedEnd = file.lastIndexOf(point);
  const key = ed25519(point, file.subarray(seedEnd - 32, seedEnd));
  return {
    publicKey: key.publicKey,
    sign: (payload, _time, namespace) => armor('SSH SIGNATURE', sshSignature(key, payload, namespace)),
  };
}

function openpgp(bench) {
  // The first packet ends with the point, a zero for "not encrypted", the seed as an MPI, and a checksum.
  const file = readFileSync(bench.path('openpgp.key'));
  const body = file.subarray(2, 2 + file[1]);
  const pair = ed25519(body.subarray(19, 51), join(Buffer.alloc(32), body.subarray(54, -2)).subarray(-32));
  const key = openPgpKey(pair, KEYS_CREATED);
  return { publicKey: pair.publicKey, sign: (payload, time) => armorOpenPgp(openPgpSignature(key, payload, time)) };
}

async function x509(bench) {
  const key = await importKey(bench.read('x509.pem'));
  return {
    publicKey: createPublicKey(bench.read('leaf.crt')),
    sign: async (payload) => (await sign(payload, key, { format: 'x509' })).armored,
  };
}

/** The format's `publicKey`, and `sign(payload, time, namespace)`, which gives an armored signature. */
export const signerFor = async (bench, format) => ({ ssh, openpgp, x509 })[format.name](bench);
