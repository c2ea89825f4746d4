// One key for each format, without a passphrase, which both keysign and the stock tool hold and trust.
import { X509Certificate } from 'node:crypto';
import { untilGpgsmImports } from '../support/pkcs12-import.js';

export const EMAIL = 'dev@example.com';
/** When the keys were made: long enough ago for every commit of a history to have its own time. */
export const KEYS_CREATED = Date.UTC(2020, 0, 1) / 1000;

export const SSH = { label: 'SSH', name: 'ssh', key: '~/ssh', stock: 'ssh-keygen', stockKey: '~/ssh' };
export const OPENPGP = { label: 'OpenPGP', name: 'openpgp', key: '~/openpgp.key', stock: 'gpg', stockKey: EMAIL };
export const X509 = { label: 'X.509', name: 'x509', key: '~/x509.pem', stock: 'gpgsm', stockKey: EMAIL };
export const FORMATS = [SSH, OPENPGP, X509];

const UNATTENDED = ['--batch', '--pinentry-mode', 'loopback'];

const CA_CONFIG = `[ca]
default_ca = own
[own]
database = ca.index
new_certs_dir = .
rand_serial = yes
default_md = sha256
default_startdate = 20200101000000Z
default_enddate = 20491231000000Z
policy = any
[any]
CN = supplied
[root]
basicConstraints = critical, CA:true
keyUsage = critical, keyCertSign, cRLSign
[leaf]
keyUsage = critical, digitalSignature
extendedKeyUsage = emailProtection
subjectAltName = email:${EMAIL}
`;

const addSetting = (bench, name, value) => bench.run(['git', 'config', '--global', '--add', name, value]);

function makeSshKey(bench) {
  bench.run(['ssh-keygen', '-q', '-t', 'ed25519', '-N', '', '-f', 'ssh']);
  addSetting(bench, 'gpg.ssh.allowedSignersFile', bench.write('allowed', `${EMAIL} ${bench.read('ssh.pub')}`));
}

function makeOpenPgpKey(bench) {
  const gpg = (...args) => bench.run(['gpg', ...UNATTENDED, '--passphrase', '', ...args]);
  gpg('--faked-system-time', `${KEYS_CREATED}!`, '--quick-generate-key', `Dev <${EMAIL}>`, 'ed25519', 'sign', 'never');
  gpg('--check-trustdb');
  gpg('--output', 'openpgp.key', '--export-secret-keys');
  gpg('--output', 'openpgp.cert', '--export');
  addSetting(bench, 'keysign.signers', bench.path('openpgp.cert'));
}

/** RSA, because gpgsm 2.2 signs with nothing else. */
async function makeX509Key(bench) {
  const openssl = (line) => bench.run(['openssl', ...line.split(' ')]);
  bench.write('ca.conf', CA_CONFIG);
  bench.write('ca.index', '');
  for (const [name, issuer] of Object.entries({ root: '-selfsign', leaf: '-cert root.crt' })) {
    openssl(`req -new -newkey rsa:2048 -nodes -keyout ${name}.key -subj /CN=${name} -out ${name}.csr`);
    openssl(
      `ca -batch -notext -config ca.conf -extensions ${name} ${issuer} -keyfile root.key -in ${name}.csr -out ${name}.crt`,
    );
  }
  bench.write('x509.pem', bench.read('leaf.key') + bench.read('leaf.crt'));
  addSetting(bench, 'keysign.signers', bench.path('root.crt'));

  bench.write('.gnupg/trustlist.txt', `${new X509Certificate(bench.read('root.crt')).fingerprint} S relax\n`);
  await untilGpgsmImports(() => {
    openssl('pkcs12 -export -legacy -in x509.pem -passout pass: -out x509.p12');
    bench.run({
      words: ['gpgsm', ...UNATTENDED, '--passphrase-fd', '0', '--import', 'root.crt', 'x509.p12'],
      input: '\n',
    });
  });
  bench.run(['gpgconf', '--reload', 'gpg-agent']);
}

export async function makeKeys(bench) {
  bench.write('.gnupg/gpg-agent.conf', 's2k-count 65536\ndisable-scdaemon\n');
  bench.write('.gnupg/gpg.conf', 'disable-dirmngr\n');
  bench.write('.gnupg/gpgsm.conf', 'disable-dirmngr\ndisable-crl-checks\n');
  makeSshKey(bench);
  makeOpenPgpKey(bench);
  await makeX509Key(bench);
}
