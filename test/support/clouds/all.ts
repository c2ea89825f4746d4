// All four mocks, in a sandbox from which no default endpoint and no real cloud's tool can be reached.
import { existsSync, mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { startAws } from './aws.js';
import { startAzure } from './azure.js';
import { startGoogle } from './google.js';
import { serve } from './server.js';
import { startVault } from './vault.js';

const PROGRAMS = 'node git sh cat env gcc as ld sleep openssl gpg gpgconf gpg-agent ssh-keygen'.split(' ');

/** A PATH with only these programs, since the machine may have aws, gcloud or az. */
function narrowPath(box) {
  mkdirSync(box.path('bin'), { recursive: true });
  for (const program of PROGRAMS) {
    const found = box.env.PATH.split(':').find((directory) => existsSync(join(directory, program)));
    symlinkSync(join(found, program), box.path(`bin/${program}`));
  }
  box.env.PATH = box.path('bin');
}

/** Each service's address is in the sandbox's variables. Its credentials are in its own `env`. */
export async function startClouds(box) {
  const [aws, google, azure, vault] = await Promise.all(
    [startAws, startGoogle, startAzure, startVault].map((start) => start(box)),
  );
  // Whatever is not for loopback goes to this proxy, which lets nothing through.
  const proxy = await serve(box, () => [403, '']);
  Object.assign(box.env, { ALL_PROXY: proxy.url }, aws.place, google.place, azure.place, vault.place);
  narrowPath(box);
  for (const cloud of [aws, google, vault]) cloud.env = cloud.login(cloud.newToken());
  azure.env = { AZURE_CLIENT_SECRET: 'secret.client' };
  return { aws, google, azure, vault };
}

/** A script in the place of the cloud's tool. It notes each run, with its arguments, directory and variables. */
export function mockTool(box, cloud, body = `cat "$HOME/${cloud.tool}.json"`) {
  const { tool } = cloud;
  box.write(`${tool}.json`, JSON.stringify(cloud.toolOutput()));
  box.write(`${tool}.runs`, '');
  box.script(`tools/${tool}`, `echo "$* in $PWD" >> "$HOME/${tool}.runs"; env > "$HOME/${tool}.env"; ${body}`);
  return {
    env: { PATH: `${box.path('tools')}:${box.env.PATH}` },
    runs: () => box.read(`${tool}.runs`).split('\n').filter(Boolean),
    variables: () => box.read(`${tool}.env`),
  };
}
