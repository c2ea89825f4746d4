// A certification authority for tests, made by OpenSSL.
import { X509Certificate } from 'node:crypto';
import { useGnupg } from './gpg.js';
import { EMAIL } from './sandbox.js';

export const CA = ['basicConstraints = critical, CA:true', 'keyUsage = critical, keyCertSign, cRLSign'];
export const LEAF = [
  'keyUsage = critical, digitalSignature',
  'extendedKeyUsage = emailProtection',
  `subjectAltName = email:${EMAIL}`,
];
export const EC = ['-algorithm', 'EC', '-pkeyopt', 'group:P-256'];
export const RSA = ['-algorithm', 'RSA'];

const caConfig = (name, more = '') =>
  `[ca]\ndefault_ca = own\n[own]\ndatabase = ${name}.index\nnew_certs_dir = .\nrand_serial = yes\ndefault_md = sha256\npolicy = any\npreserve = yes\nunique_subject = no\n[any]\nO = optional\nCN = optional\nemailAddress = optional\n${more}\n`;

/** Writes the certificate `name`, and `name.key` unless `key` names one. Without `by` it is self-signed. */
export async function issue(
  box,
  name,
  {
    by,
    extensions = LEAF,
    subject = `/O=Example/CN=${name}`,
    key,
    type = EC,
    from = '20200101',
    to = '20900101',
    args = [],
  } = {},
) {
  if (key) box.write(`${name}.key`, box.read(`${key}.key`));
  const issuer = by ? ['-cert', by, '-keyfile', `${by}.key`] : ['-selfsign', '-keyfile', `${name}.key`];
  box.write(`${name}.conf`, caConfig(name, `[extensions]\n${extensions.join('\n')}`));
  box.write(`${name}.index`, '');
  const script = `${key ? '' : `openssl genpkey ${type.join(' ')} -out ${name}.key &&`} openssl req -new -key ${name}.key -subj '${subject}' -out ${name}.csr && openssl ca "$@"`;
  await box.ok('sh', [
    '-c',
    script,
    'sh',
    '-batch',
    '-notext',
    '-config',
    `${name}.conf`,
    '-extensions',
    'extensions',
    ...issuer,
    '-startdate',
    `${from}000000Z`,
    '-enddate',
    `${to}000000Z`,
    '-in',
    `${name}.csr`,
    '-out',
    name,
    ...args,
  ]);
  return box.path(name);
}

export async function crl(box, name, by, { revoke = [], from = '20200101', to = '20900101' } = {}) {
  const ca = (...args) =>
    box.ok('openssl', [
      'ca',
      '-config',
      box.write(`${name}.conf`, caConfig(name)),
      '-cert',
      by,
      '-keyfile',
      `${by}.key`,
      ...args,
    ]);
  box.write(`${name}.index`, '');
  for (const certificate of revoke) await ca('-revoke', ...[certificate].flat());
  await ca('-gencrl', '-crl_lastupdate', `${from}000000Z`, '-crl_nextupdate', `${to}000000Z`, '-out', name);
  return box.path(name);
}

export const bundle = (box, ...names) =>
  box.write(`${names.join('+')}.pem`, names.map((name) => box.read(name)).join(''));
export const fingerprintOf = (box, name) => new X509Certificate(box.read(name)).fingerprint.replaceAll(':', '');

/** A signature by OpenSSL over the file `data`. */
export async function opensslSignature(box, signer, { chain = [], args = [] } = {}) {
  const certificates = chain.length > 0 ? ['-certfile', bundle(box, ...chain)] : [];
  await box.ok('openssl', [
    'cms',
    '-sign',
    '-binary',
    '-in',
    'data',
    '-signer',
    signer,
    '-inkey',
    `${signer}.key`,
    ...certificates,
    '-outform',
    'PEM',
    '-out',
    `${signer}.p7s`,
    ...args,
  ]);
  return box.path(`${signer}.p7s`);
}

export async function opensslAccepts(box, signature, anchors, { data = 'data', args = [] } = {}) {
  const pem = box.write('for-openssl.pem', box.read(signature).replaceAll('SIGNED MESSAGE', 'CMS'));
  const options = [
    '-binary',
    '-inform',
    'PEM',
    '-in',
    pem,
    '-content',
    data,
    '-no-CApath',
    '-no-CAstore',
    '-CAfile',
    anchors,
    '-out',
    '/dev/null',
  ];
  return (await box.run('openssl', ['cms', '-verify', ...options, ...args])).status === 0;
}

export async function opensslAcceptsHead(box, anchors) {
  const [header] = /^gpgsig [\s\S]*?-----END.*\n/m.exec(`${await box.git('cat-file', 'commit', 'HEAD')}\n`);
  const data = box.write('payload', `${await box.git('cat-file', 'commit', 'HEAD')}\n`.replace(header, ''));
  return opensslAccepts(box, box.write('head.p7s', header.replace(/^(gpgsig)? /gm, '')), anchors, { data });
}

export async function trustInGpgsm(box, root) {
  useGnupg(box);
  box.write(
    '.gnupg/trustlist.txt',
    `${box.has('.gnupg/trustlist.txt') ? box.read('.gnupg/trustlist.txt') : ''}${fingerprintOf(box, root)} S relax\n`,
  );
  await box.ok('gpgsm', ['--batch', '--import', root]);
  await box.ok('gpgconf', ['--reload', 'gpg-agent']);
}

/** The sandbox's root that gpgsm trusts. It is made at the first use. */
export async function gpgsmAuthority(box) {
  if (!box.has('authority')) await trustInGpgsm(box, await issue(box, 'authority', { extensions: CA, type: RSA }));
  return box.path('authority');
}

/** Has the authority answer request.pem with a certificate. */
export function answerRequest(box, authority, out) {
  const issuer = ['-CA', authority, '-CAkey', `${authority}.key`];
  return box.ok('openssl', ['x509', '-req', '-in', 'request.pem', ...issuer, '-copy_extensions', 'copy', '-out', out]);
}
