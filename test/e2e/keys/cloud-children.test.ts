// Which children inherit a cloud's credentials. No key here is in a cloud: the user's own programs front one.
import { rmSync } from 'node:fs';
import { beforeEach, expect, test } from 'vitest';
import { askRemote } from '../../../src/guard/gates/pre-push.js';
import { processContext } from '../../../src/main.js';
import { KEYSIGN, sharedSandbox } from '../../support/sandbox.js';
import { SSH_TYPES, sshKey } from '../../support/ssh.js';

const CREDENTIALS = {
  AWS_SECRET_ACCESS_KEY: 'secret.aws',
  AZURE_CLIENT_SECRET: 'secret.azure',
  CLOUDSDK_AUTH_ACCESS_TOKEN: 'secret.google',
  VAULT_TOKEN: 'secret.vault',
};
const ALL = Object.values(CREDENTIALS);
const NOTE = 'env >> "$HOME/seen"';

const box = sharedSandbox(async () => {
  await sshKey(box, 'locked', SSH_TYPES.ed25519, 'word');
  Object.assign(box.env, CREDENTIALS, { KEYSIGN_NEW_PASSPHRASE: 'secret.own' });
});
beforeEach(() => rmSync(box.path('seen'), { force: true }));

/** It throws if the child never ran. */
const seen = () => [...new Set(box.read('seen').match(/secret\.\w+/g))].sort();
const signing = (...more) => ['sign', ...more, '--output', '-', 'data'];
const setting = (name, value) => ({ GIT_CONFIG_COUNT: '1', GIT_CONFIG_KEY_0: name, GIT_CONFIG_VALUE_0: value });

test('an askpass program gets them', async () => {
  const env = { SSH_ASKPASS: box.script('askpass', `${NOTE}; echo word`), SSH_ASKPASS_REQUIRE: 'force' };
  expect((await box.call(signing('--key', 'locked'), { env })).status).toBe(0);
  expect(seen()).toEqual(ALL);
});

test('a pinentry gets them', async () => {
  const answers = 'echo OK; while read line; do [ "$line" = GETPIN ] && echo D word; echo OK; done';
  const env = { KEYSIGN_PINENTRY: box.script('pinentry', `${NOTE}; ${answers}`) };
  expect((await box.call(signing('--key', 'locked'), { env })).status).toBe(0);
  expect(seen()).toEqual(ALL);
});

test('gpg.ssh.defaultKeyCommand gets them', async () => {
  const env = setting('gpg.ssh.defaultKeyCommand', box.script('default-key', NOTE));
  await box.call(signing('--format', 'ssh'), { env });
  expect(seen()).toEqual(ALL);
});

test('a gpg that a call is handed over to gets them', async () => {
  const env = setting('keysign.gpgProgram', box.script('other-gpg', NOTE));
  expect((await box.keysign(['--encrypt', 'data'], { env })).status).toBe(0);
  expect(seen()).toEqual(ALL);
});

test('a PKCS#11 module gets them', async () => {
  box.write(
    'module.c',
    `int system(const char *); int C_GetFunctionList(void) { system(${JSON.stringify(NOTE)}); return 5; }`,
  );
  await box.ok('gcc', ['-shared', '-fPIC', '-o', 'module.so', 'module.c']);
  await box.keysign(signing('--key', `pkcs11:object=key?module-path=${box.path('module.so')}`));
  expect(seen()).toEqual(ALL);
});

test('git gets them to ask a remote, and not to read settings', async () => {
  box.script('spy/git', `${NOTE}; exit 1`);
  const env = { PATH: `${box.path('spy')}:${box.env.PATH}` };
  await box.call(['key', 'list'], { env });
  expect(seen()).toEqual([]);

  box.script('spy/git', `case "$*" in *ls-remote*) ${NOTE};; esac`);
  const context = { ...processContext(KEYSIGN), env: { ...box.env, ...env }, cwd: box.dir };
  await askRemote(context, box.dir);
  expect(seen()).toEqual(ALL);
});

test('the compiler gets none', async () => {
  await box.git('init', '--quiet');
  const env = { CC: box.script('cc', `${NOTE}; exit 1`), KEYSIGN_PASSPHRASE: 'word' };
  await box.keysign(['setup', 'locked'], { env });
  expect(seen()).toEqual([]);
});
