// The four mock services, each with a key named `key`. Importing it gives the test file the sandbox that reaches them.
import { rmSync } from 'node:fs';
import { beforeEach, expect, onTestFinished } from 'vitest';
import { sharedSandbox } from '../sandbox.js';
import { startClouds } from './all.js';
import { newKey } from './server.js';

export const KEY = newKey('P-256');
export const ACCOUNT_KEY = newKey('rsa');
export let clouds;
export const box = sharedSandbox(async () => {
  clouds = await startClouds(box);
  for (const cloud of Object.values(clouds)) cloud.put('key', KEY);
  clouds.google.accountKey = ACCOUNT_KEY;
  box.write('oidc', 'secret.oidc\n');
  box.write('other-oidc', 'secret.other\n');
});
beforeEach(() => {
  for (const { requests } of Object.values(clouds)) requests.length = 0;
});

export async function attempt(cloud, env, name = cloud.nameOf('key')) {
  const { status, stdout, stderr } = await box.call(['sign', '--key', name, '--output', '-', 'data'], { env });
  expect(stderr).not.toContain('secret.');
  return status === 0 && stdout.includes('SSH SIGNATURE') ? 'signed' : stderr;
}

export function temporary(name, content) {
  onTestFinished(() => rmSync(box.path(name)));
  return box.write(name, content);
}

export const webIdentity = (file) => ({ AWS_WEB_IDENTITY_TOKEN_FILE: box.path(file), AWS_ROLE_ARN: clouds.aws.role });
