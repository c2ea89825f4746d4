// A user who has run `keysign setup`. The stock tools know and trust the same key, so that they can judge.
import { stopAgentAtClose } from '../support/agent.js';
import { exportSecret, gpg, gpgKey } from '../support/gpg.js';
import { KEYSIGN, sandbox } from '../support/sandbox.js';
import { sshKey } from '../support/ssh.js';
import { CA, fingerprintOf, issue, RSA, trustInGpgsm } from '../support/x509.js';

async function issueCertificate(box) {
  await issue(box, 'ca', { extensions: CA, type: RSA });
  await issue(box, 'dev', { by: 'ca', type: RSA });
  await trustInGpgsm(box, 'ca');
}

/** Each makes a key, and gives its name for `setup` and its fingerprint. */
const KEYS = {
  async 'an SSH key file'(box) {
    const { path, fingerprint } = await sshKey(box);
    return { name: path, fingerprint };
  },
  async 'an OpenPGP key file'(box, options) {
    const fingerprint = await gpgKey(box, options);
    const name = box.write('key.asc', await exportSecret(box, fingerprint));
    await gpg(box, ['--delete-secret-keys', fingerprint]);
    // gpg's default key, which must never sign in its place.
    await gpgKey(box, { userId: 'Other <other@example.com>' });
    return { name, fingerprint };
  },
  async "gpg's key"(box, options) {
    const fingerprint = await gpgKey(box, options);
    return { name: fingerprint, fingerprint };
  },
  async 'an X.509 key file'(box) {
    await issueCertificate(box);
    return {
      name: box.write('dev.pem', box.read('dev.key') + box.read('dev')),
      fingerprint: fingerprintOf(box, 'dev'),
    };
  },
  async "gpgsm's key"(box) {
    await issueCertificate(box);
    const pkcs12 = 'pkcs12 -export -legacy -inkey dev.key -in dev -passout pass:sesame -out dev.p12';
    await box.ok('openssl', pkcs12.split(' '));
    const loopback = ['--batch', '--pinentry-mode', 'loopback', '--passphrase-fd', '0'];
    await box.ok('gpgsm', [...loopback, '--import', 'dev.p12'], { input: 'sesame\n' });
    // A pinentry that knows the passphrase, as jj and git give none.
    const answer = 'echo OK; while read -r line; do [ "$line" != GETPIN ] || echo D sesame; echo OK; done';
    box.write(
      '.gnupg/gpg-agent.conf',
      `${box.read('.gnupg/gpg-agent.conf')}pinentry-program ${box.script('pin', answer)}\n`,
    );
    await box.ok('gpgconf', ['--reload', 'gpg-agent']);
    const fingerprint = fingerprintOf(box, 'dev');
    return { name: fingerprint, fingerprint, format: 'x509' };
  },
};

/** `path` goes first on PATH. The other options are for `gpgKey`. */
export async function userWith(kind, { path, ...options } = {}) {
  const box = sandbox();
  stopAgentAtClose(box);
  if (path) box.env.PATH = `${path}:${box.env.PATH}`;
  const { name, fingerprint, format } = await KEYS[kind](box, options);
  await box.ok(KEYSIGN, ['setup', ...(format ? ['--format', format] : []), name]);
  return { box, name, fingerprint, program: await box.git('config', 'gpg.program') };
}
