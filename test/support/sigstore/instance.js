// A mock of a Sigstore instance: its authority, its two logs and its timestamp authority, and the signing that clients
// do. The peers' suite has the real gitsign and cosign verify what it makes, and sign against it.
import { sign } from 'node:crypto';
import {
  attribute,
  bigEndian,
  certify,
  der,
  digits,
  extension,
  join,
  keyPair,
  oid,
  pem,
  SHA256,
  sequence,
  sha256,
  signedData,
  TRUE,
} from './der.js';

export const ISSUER = 'https://login.example.com';
export const PROVENANCE = 'https://slsa.dev/provenance/v1';
const YEAR = 365 * 86400;
const FULCIO = '2b0601040183bf3001';
const IN_TOTO = 'application/vnd.in-toto+json';

const now = () => Math.floor(Date.now() / 1000);
const base64 = (data) => Buffer.from(data).toString('base64');
const purposes = (id, critical) => extension('551d25', sequence(oid(id)), critical);
const FOR_SIGNING = extension('551d0f', der(3, [7, 0x80]), true);

function varint(value) {
  return value < 0x80 ? [value] : [(value % 0x80) | 0x80, ...varint(Math.floor(value / 0x80))];
}

/** One field of a protobuf message: a number, or else the bytes of its parts. */
function field(number, ...parts) {
  if (typeof parts[0] === 'number') return join([number << 3], varint(parts[0]));
  return join([(number << 3) | 2], varint(join(...parts).length), ...parts);
}

function asProtobuf({ logIndex, logId, integratedTime, inclusionPromise, inclusionProof: proof }) {
  const bytes = (text) => Buffer.from(text, 'base64');
  return join(
    field(1, Number(logIndex)),
    field(2, field(1, bytes(logId.keyId))),
    field(3, field(1, 'hashedrekord'), field(2, '0.0.1')),
    field(4, Number(integratedTime)),
    field(5, field(1, bytes(inclusionPromise.signedEntryTimestamp))),
    field(
      6,
      field(1, Number(proof.logIndex)),
      field(2, bytes(proof.rootHash)),
      field(3, Number(proof.treeSize)),
      ...proof.hashes.map((hash) => field(4, bytes(hash))),
      field(5, field(1, proof.checkpoint.envelope)),
    ),
  );
}

/** A plain key as `signer` for a bundle. */
export function plainKey(...type) {
  const key = keyPair(...type);
  return { ...key, pem: pem('PUBLIC KEY', key.spki) };
}

export class Instance {
  /** As on the public instance, the authorities have P-384 keys, and there are two of them. */
  constructor(name = 'test') {
    const period = { from: now() - 20 * YEAR, to: now() + YEAR };
    const usage = [extension('551d13', sequence(TRUE), true), extension('551d0f', der(3, [1, 6]), true)];
    const named = (role, namedCurve = 'P-384') => ({ ...keyPair('ec', { namedCurve }), name: `${name} ${role}` });
    const root = named('root');
    this.root = certify(root, root, { ...period, extensions: usage });
    this.authority = certify(named('authority'), root, { ...period, extensions: usage });
    const stamping = [FOR_SIGNING, purposes('2b06010505070308', true)];
    this.stamper = certify(named('timestamps', 'P-256'), root, { ...period, extensions: stamping });
    [this.certificateLog, this.log, this.tiledLog] = [keyPair(), keyPair(), keyPair('ed25519')];
    // A tiled log goes by the id of its checkpoints' key: c2sp.org/signed-note.
    this.tiledLog.id = sha256('tiles.example.com\n\x01', this.tiledLog.spki.subarray(-32));
    this.start = new Date(period.from * 1000).toISOString();
  }

  get trustedRoot() {
    const validFor = { start: this.start };
    const logWith = (host, { spki, id }, keyDetails = 'PKIX_ECDSA_P256_SHA_256') => ({
      baseUrl: `https://${host}.example.com`,
      hashAlgorithm: 'SHA2_256',
      publicKey: { rawBytes: base64(spki), keyDetails, validFor: { ...validFor } },
      logId: { keyId: base64(id) },
    });
    const chainOf = (lowest) => ({
      uri: 'https://authority.example.com',
      certChain: { certificates: [lowest, this.root].map((one) => ({ rawBytes: base64(one.der) })) },
      validFor: { ...validFor },
    });
    return {
      mediaType: 'application/vnd.dev.sigstore.trustedroot+json;version=0.1',
      tlogs: [logWith('log', this.log), logWith('tiles', this.tiledLog, 'PKIX_ED25519')],
      certificateAuthorities: [chainOf(this.authority)],
      ctlogs: [logWith('certificates', this.certificateLog)],
      timestampAuthorities: [chainOf(this.stamper)],
    };
  }

  /** RFC 6962 sections 3.2 and 3.3. */
  #stamp(content, time, log) {
    const head = join(bigEndian(time * 1000, 8));
    const signed = join(
      [0, 0],
      head,
      [0, 1],
      sha256(this.authority.spki),
      bigEndian(content.length, 3),
      content,
      [0, 0],
    );
    const sized = (data) => join(bigEndian(data.length, 2), data);
    const stamp = join([0], log.id, head, [0, 0, 4, 3], sized(sign('sha256', signed, log.privateKey)));
    return extension('2b06010401d679020402', der(4, sized(sized(stamp))));
  }

  /** A new key with its certificate for ten minutes. `stampedBy: null` leaves out the transparency stamp. */
  login(subject, options = {}) {
    const { issuer = ISSUER, time = now(), key = keyPair(), repository, stampedBy = this.certificateLog } = options;
    const isWorkflow = subject.includes('://');
    const extensions = [
      FOR_SIGNING,
      purposes(options.purpose ?? '2b06010505070303'),
      extension('551d11', sequence(der(isWorkflow ? 0x86 : 0x81, subject)), true),
      extension(`${FULCIO}01`, issuer),
      extension(`${FULCIO}08`, der(0x0c, issuer)),
      ...(isWorkflow ? [extension(`${FULCIO}09`, der(0x0c, subject))] : []),
      ...(repository ? [extension(`${FULCIO}0c`, der(0x0c, repository))] : []),
      ...(options.isAuthority ? [extension('551d13', sequence(TRUE), true)] : []),
    ];
    const finish = (content) => (stampedBy ? [this.#stamp(content, time, stampedBy)] : []);
    return { ...certify(key, this.authority, { from: time, to: time + 600, extensions, finish }), time };
  }

  /** The entry for a body, as the second of two leaves. An entry of the tiled log has no time, and no promise. */
  record(body, time = now()) {
    const { kind, apiVersion: version } = body;
    const isTiled = kind !== 'intoto' && version === '0.0.2';
    const [log, host] = isTiled ? [this.tiledLog, 'tiles.example.com'] : [this.log, 'log.example.com'];
    const [text, sibling] = [JSON.stringify(body), sha256([0], 'the first entry')];
    const rootHash = base64(sha256([1], sibling, sha256([0], text)));
    const note = `${isTiled ? host : `${host} - 1`}\n2\n${rootHash}\n`;
    const signature = sign(isTiled ? null : 'sha256', Buffer.from(note), log.privateKey);
    const envelope = `${note}\n— ${host} ${base64(join(log.id.subarray(0, 4), signature))}\n`;
    const promised = { body: base64(text), integratedTime: time, logID: log.id.toString('hex'), logIndex: 1 };
    const promise = isTiled ? null : sign('sha256', Buffer.from(JSON.stringify(promised)), log.privateKey);
    return {
      logIndex: '1',
      logId: { keyId: base64(log.id) },
      kindVersion: { kind, version },
      ...(promise && { integratedTime: String(time), inclusionPromise: { signedEntryTimestamp: base64(promise) } }),
      inclusionProof: { logIndex: '1', rootHash, treeSize: '2', hashes: [base64(sibling)], checkpoint: { envelope } },
      canonicalizedBody: base64(text),
    };
  }

  /** An RFC 3161 response. */
  timestamp(signature, time) {
    const imprint = sequence(SHA256, der(4, sha256(signature)));
    const info = sequence(der(2, [1]), oid('2a03'), imprint, der(2, [1]), der(0x18, digits(time)));
    return sequence(sequence(der(2, [0])), signedData(info, this.stamper, { time, type: '2a864886f70d0109100104' }));
  }

  /** The body of an entry that says that `signer` has signed `signed`, which is an envelope's if there is a `payload`. */
  #body(log, signer, signed, signature, payload) {
    const hash = (data) => ({ algorithm: 'sha256', value: sha256(data).toString('hex') });
    if (log === 2) {
      const verifier = {
        keyDetails: 'PKIX_ECDSA_P256_SHA_256',
        [signer.der ? 'x509Certificate' : 'publicKey']: { rawBytes: base64(signer.der ?? signer.spki) },
      };
      const data = { algorithm: 'SHA2_256', digest: base64(sha256(signed)) };
      const spec = { hashedRekordV002: { data, signature: { content: base64(signature), verifier } } };
      return { apiVersion: '0.0.2', kind: 'hashedrekord', spec };
    }
    if (payload) {
      const signatures = [{ signature: base64(signature), verifier: base64(signer.pem) }];
      return {
        apiVersion: '0.0.1',
        kind: 'dsse',
        spec: { envelopeHash: hash(signed), payloadHash: hash(payload), signatures },
      };
    }
    const spec = {
      data: { hash: hash(signed) },
      signature: { content: base64(signature), publicKey: { content: base64(signer.pem) } },
    };
    return { apiVersion: '0.0.1', kind: 'hashedrekord', spec };
  }

  /**
   * A bundle over `data`, or with `subjects` an attestation. `log` is Rekor's generation, or null for no entry.
   * `loggedAs` is another signer for the entry to name.
   */
  bundle(data, signer, options = {}) {
    const { log = 1, time = signer.time ?? now(), stamped = log === 2, subjects, loggedAs = signer } = options;
    const statement = {
      _type: 'https://in-toto.io/Statement/v1',
      subject: subjects,
      predicateType: PROVENANCE,
      predicate: options.predicate ?? {},
    };
    const payload = subjects && Buffer.from(JSON.stringify(statement));
    const signed = payload
      ? join(`DSSEv1 ${IN_TOTO.length} ${IN_TOTO} ${payload.length} `, payload)
      : Buffer.from(data);
    const signature = sign(options.hash === undefined ? 'sha256' : options.hash, signed, signer.privateKey);
    const timestamps = stamped ? [{ signedTimestamp: base64(this.timestamp(signature, time)) }] : [];
    return {
      mediaType: 'application/vnd.dev.sigstore.bundle.v0.3+json',
      verificationMaterial: {
        ...(signer.der
          ? { certificate: { rawBytes: base64(signer.der) } }
          : { publicKey: { hint: base64(signer.id) } }),
        tlogEntries: log ? [this.record(this.#body(log, loggedAs, signed, signature, payload), time)] : [],
        timestampVerificationData: { rfc3161Timestamps: timestamps },
      },
      ...(payload
        ? { dsseEnvelope: { payload: base64(payload), payloadType: IN_TOTO, signatures: [{ sig: base64(signature) }] } }
        : {
            messageSignature: {
              messageDigest: { algorithm: 'SHA2_256', digest: base64(sha256(data)) },
              signature: base64(signature),
            },
          }),
    };
  }

  /** A signature as gitsign makes it. `entry` may change the enclosed log entry, and with null there is none. */
  gitsign(payload, signer, { time = signer.time, loggedAt = time, entry = (bytes) => der(4, bytes) } = {}) {
    const unsigned = (attributes, signature) => {
      if (!entry) return [];
      const logged = this.record(this.#body(1, signer, attributes, signature), loggedAt);
      return [attribute('2b0601040183bf300301', entry(asProtobuf(logged)))];
    };
    return pem('SIGNED MESSAGE', signedData(payload, signer, { time, unsigned }));
  }
}
