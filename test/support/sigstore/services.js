// The mock instance as the real clients reach it: Fulcio and Rekor on loopback, and the root as a TUF repository.
import { createPublicKey, sign } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, readFile, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { dirname, join, normalize } from 'node:path';
import { json } from 'node:stream/consumers';
import { keyPair, pem, sha256 } from './der.js';

/** JSON with sorted members, as TUF signs it and Rekor stores it. */
const canonical = (value) =>
  JSON.stringify(value, (_, one) =>
    one?.constructor === Object ? Object.fromEntries(Object.entries(one).sort(([a], [b]) => (a < b ? -1 : 1))) : one,
  );
const hex = (text) => Buffer.from(text, 'base64').toString('hex');

function tufFiles(targets) {
  const pair = keyPair('ed25519');
  const key = { keytype: 'ed25519', scheme: 'ed25519', keyval: { public: pair.spki.subarray(-32).toString('hex') } };
  const keyid = sha256(canonical(key)).toString('hex');
  const metadata = (_type, fields) => {
    const signed = { _type, spec_version: '1.0.0', version: 1, expires: '2100-01-01T00:00:00Z', ...fields };
    const sig = sign(null, Buffer.from(canonical(signed)), pair.privateKey).toString('hex');
    return canonical({ signed, signatures: [{ keyid, sig }] });
  };
  const about = (text) => ({ length: Buffer.byteLength(text), hashes: { sha256: sha256(text).toString('hex') } });
  const each = (names, make) => Object.fromEntries(names.map((name) => [name, make(name)]));
  const roles = each(['root', 'targets', 'snapshot', 'timestamp'], () => ({ keyids: [keyid], threshold: 1 }));
  const list = metadata('targets', { targets: each(Object.keys(targets), (name) => about(targets[name])) });
  const snapshot = metadata('snapshot', { meta: { 'targets.json': { version: 1, ...about(list) } } });
  return {
    '1.root.json': metadata('root', { consistent_snapshot: false, keys: { [keyid]: key }, roles }),
    'targets.json': list,
    'snapshot.json': snapshot,
    'timestamp.json': metadata('timestamp', { meta: { 'snapshot.json': { version: 1, ...about(snapshot) } } }),
    ...Object.fromEntries(Object.entries(targets).map(([name, text]) => [`targets/${name}`, text])),
  };
}

/** Writes the instance's root into `directory`, as a TUF repository. */
export function publishRoot(instance, directory) {
  const files = tufFiles({
    'trusted_root.json': JSON.stringify(instance.trustedRoot),
    'fulcio.pem': instance.authority.pem + instance.root.pem,
    'rekor.pub': pem('PUBLIC KEY', instance.log.spki),
    'ctfe.pub': pem('PUBLIC KEY', instance.certificateLog.spki),
  });
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(directory, name)), { recursive: true });
    writeFileSync(join(directory, name), text);
  }
}

/** The variables by which gitsign uses the services at `url`, and trusts only the root in `directory`. */
export function gitsignVariables(url, directory) {
  return {
    GITSIGN_FULCIO_URL: url,
    GITSIGN_REKOR_URL: url,
    GITSIGN_OIDC_ISSUER: url,
    TUF_MIRROR: url,
    TUF_ROOT_JSON: join(directory, '1.root.json'),
    TUF_ROOT: join(directory, 'cache'),
    GITSIGN_FULCIO_ROOT: join(directory, 'targets/fulcio.pem'),
    SIGSTORE_ROOT_FILE: join(directory, 'targets/fulcio.pem'),
    SIGSTORE_REKOR_PUBLIC_KEY: join(directory, 'targets/rekor.pub'),
    SIGSTORE_CT_LOG_PUBLIC_KEY_FILE: join(directory, 'targets/ctfe.pub'),
    GITSIGN_TOKEN_PROVIDER: 'envvar',
    // Whatever still looks for a public service fails at a closed port of this machine.
    HTTPS_PROXY: 'http://127.0.0.1:9',
  };
}

/** An identity token. The mock takes it on trust. */
export function tokenFor(email, issuer) {
  const claims = { iss: issuer, sub: email, email, email_verified: true, aud: 'sigstore', exp: 4102444800 };
  return [{ alg: 'ES256' }, claims, 'x'.repeat(62)]
    .map((part) => Buffer.from(JSON.stringify(part)).toString('base64url'))
    .join('.');
}

function issueCertificate(instance, { headers }, { publicKey }) {
  const { email, iss: issuer } = JSON.parse(Buffer.from(headers.authorization.split('.')[1], 'base64url'));
  const bytes = Buffer.from(publicKey.content, 'base64');
  const spki = bytes.includes('BEGIN') ? createPublicKey(bytes).export({ type: 'spki', format: 'der' }) : bytes;
  return instance.login(email, { issuer, key: { spki } }).pem + instance.authority.pem + instance.root.pem;
}

function addEntry(instance, body) {
  const {
    canonicalizedBody,
    integratedTime,
    logId,
    inclusionPromise,
    inclusionProof: proof,
  } = instance.record(JSON.parse(canonical(body)));
  const inclusionProof = {
    logIndex: 1,
    treeSize: 2,
    rootHash: hex(proof.rootHash),
    hashes: proof.hashes.map(hex),
    checkpoint: proof.checkpoint.envelope,
  };
  const entry = {
    body: canonicalizedBody,
    integratedTime: Number(integratedTime),
    logID: hex(logId.keyId),
    logIndex: 1,
    verification: { ...inclusionPromise, inclusionProof },
  };
  return JSON.stringify({ [sha256([0], Buffer.from(canonicalizedBody, 'base64')).toString('hex')]: entry });
}

/** Serves until `close`. With no instance, it serves only the published root. */
export async function serve(directory, instance) {
  const server = createServer(async (request, response) => {
    const created = (type, text) => response.writeHead(201, { 'content-type': type }).end(text);
    if (request.url === '/api/v1/signingCert')
      created('application/pem-certificate-chain', issueCertificate(instance, request, await json(request)));
    else if (request.url === '/api/v1/log/entries')
      created('application/json', addEntry(instance, await json(request)));
    else
      readFile(join(directory, normalize(request.url)), (error, data) =>
        response.writeHead(error ? 404 : 200).end(data),
      );
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return { url: `http://127.0.0.1:${server.address().port}`, close: () => server.close() };
}
