#!/usr/bin/env node
// `floor-sign.cjs KEY`: the least that a cold SSH signature costs. It cuts a plain Ed25519 key file at known offsets,
// signs stdin, and checks the signature. It reads no settings, and refuses nothing.
const { createPrivateKey, createPublicKey, hash, sign, verify } = require('node:crypto');
const { readFileSync, writeSync } = require('node:fs');

const fromHex = (text) => Buffer.from(text, 'hex');
/** The namespace "git", nothing reserved, and the hash's name. */
const TERMS = '000000036769740000000000000006736861353132';
const MAGIC = '535348534947';

const file = Buffer.from(readFileSync(process.argv[2], 'utf8').split('-----')[2], 'base64');
const [d, x] = [file.toString('base64url', 161, 193), file.toString('base64url', 193, 225)];
const key = createPrivateKey({ key: { kty: 'OKP', crv: 'Ed25519', d, x }, format: 'jwk' });
const message = fromHex(`${MAGIC}${TERMS}00000040${hash('sha512', readFileSync(0))}`);
const value = sign(null, message, key);
if (!verify(null, message, createPublicKey(key), value)) process.exit(1);
const [publicKey, type] = [file.toString('hex', 39, 94), file.toString('hex', 43, 58)];
const signature = fromHex(`${MAGIC}00000001${publicKey}${TERMS}00000053${type}00000040${value.toString('hex')}`);
writeSync(1, `-----BEGIN SSH SIGNATURE-----\n${signature.toString('base64')}\n-----END SSH SIGNATURE-----\n`);
