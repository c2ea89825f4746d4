// A sandbox whose only attestation root is a test maker, and helpers that add evidence to its trust files.
// Importing it gives the test file that sandbox.
import { expect } from 'vitest';
import { toKeyObject } from '../../src/crypto/public-key.js';
import { parseKeyLine } from '../../src/crypto/ssh/identity.js';
import { Project } from './history.js';
import { Maker } from './maker.js';
import { party } from './pki.js';
import { sharedSandbox } from './sandbox.js';

export const maker = new Maker();
export const REQUIRED = { 'keysign.requireAttestation': 'true' };
export const TOUCH = { 'keysign.requireTouch': 'true' };
export const box = sharedSandbox(async () => {
  await Project.prepare(box);
  await box.config({ 'keysign.attestationRoots': box.write('roots', maker.pem) });
});

export const settingsOf = (settings) => ({
  GIT_CONFIG_PARAMETERS: Object.entries(settings)
    .map(([name, value]) => `'${name}=${value}'`)
    .join(' '),
});
export const holderOf = (line) => party('Dev', { publicKey: toKeyObject(parseKeyLine(line).key) });
/** The test maker says that a key file's key is on a card, so that the stock tools can sign with an attested key. */
export const evidenceFor = (line, fields) => box.write('evidence', maker.cardEvidence(holderOf(line), fields));
export const tryAdd = (file, ...args) => box.call(['signers', 'add', '--signers', file, ...args]);

export async function add(...args) {
  const { status, stderr } = await tryAdd(...args);
  expect(status, stderr).toBe(0);
  return stderr;
}

export async function outcome(file, signature, settings = REQUIRED, ...options) {
  const args = ['--signers', file, '--signature', box.write('signature', signature), ...options, 'data'];
  const { status, reason } = await box.verdict(args, { env: settingsOf(settings) });
  return reason ? `${status}: ${reason}` : status;
}

export const NO_EVIDENCE = /^not-allowed: keysign.require\w+ is set, and there is no evidence/;
