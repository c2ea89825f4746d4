#!/usr/bin/env node
// The least that a cold call does: it signs stdin with a key that needs no parsing, and checks the signature.
const { createPrivateKey, createPublicKey, sign, verify } = require('node:crypto');
const { readFileSync, writeSync } = require('node:fs');

const key = createPrivateKey({ key: JSON.parse(readFileSync(process.argv[2], 'utf8')), format: 'jwk' });
const data = readFileSync(0);
const signature = sign(null, data, key);
if (!verify(null, data, createPublicKey(key), signature)) process.exit(1);
writeSync(1, signature.toString('base64'));
