// A service or a container may have no HOME. A checkout may have a directory that is named ~.
import { mkdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { sandbox, USER_ID } from '../../support/sandbox.js';

test('with no HOME, a GnuPG home in the working directory is not trusted', async () => {
  const box = sandbox();
  mkdirSync(box.path('~/.gnupg'), { recursive: true, mode: 0o700 });
  const stock = { env: { GNUPGHOME: box.path('~/.gnupg') } };
  box.onClose(() => box.run('gpgconf', ['--kill', 'all'], stock));
  await box.ok('gpg', ['--batch', '--passphrase', '', '--quick-generate-key', USER_ID, 'ed25519'], stock);
  await box.ok('gpg', ['--check-trustdb'], stock);
  await box.ok('gpg', ['--detach-sign', 'data'], stock);

  const statusWith = async (HOME) => (await box.verdict(['data'], { env: { HOME, GNUPGHOME: undefined } })).status;
  expect(await statusWith(box.path('~'))).toBe('good');
  expect(await statusWith(undefined)).toBe('unknown-key');
  expect(await statusWith('')).toBe('unknown-key');
});
