// What a bundle's signature is over: the file itself, or an attestation that names the file by its digest.
import { createHash } from 'node:crypto';
import type { Envelope, MessageSignature } from '@sigstore/bundle';
import type { HashName } from '../../crypto/algorithms.js';
import { digestOf } from '../../crypto/digest.js';
import { describeKey, type PublicKey } from '../../crypto/public-key.js';
import { createX509Verifier, verifyX509 } from '../../crypto/x509/algorithms.js';
import { malformed, unsupported } from '../../errors.js';
import type { Sink } from '../../host/payload.js';
import { readOrRefuse } from './library.js';

export interface ContentCheck extends Sink {
  /** Call it once, after the whole file. */
  finish(): 'matches' | 'mismatch' | 'not-a-subject';
}

export interface SignedContent {
  readonly signature: Buffer;
  /** What kind of claim an attestation makes. Null for a signature over the file itself. */
  readonly predicateType: string | null;
  /** Each digest by which a log's entry may refer to this content. */
  digestsFor(key: PublicKey): Buffer[];
  startCheck(key: PublicKey): ContentCheck;
}

/** In the order of protobuf-specs' `HashAlgorithm`, which counts from 1, and by their names in an attestation. */
const HASHES: readonly HashName[] = ['sha256', 'sha384', 'sha512'];
const IN_TOTO = 'application/vnd.in-toto+json';
const STATEMENT = /^https:\/\/in-toto\.io\/Statement\/(v0\.1|v1)$/;

export function messageContent({ messageDigest, signature }: MessageSignature): SignedContent {
  const hash = HASHES[messageDigest.algorithm - 1];
  if (!hash) throw unsupported("the bundle's digest is none of SHA-256, SHA-384 and SHA-512");
  return {
    signature,
    predicateType: null,
    digestsFor: () => [messageDigest.digest],
    startCheck(key) {
      // Sigstore's Ed25519 signatures over a file are Ed25519ph, which Node cannot check.
      if (key.type !== 'ecdsa' && key.type !== 'rsa')
        throw unsupported(`keysign cannot check a bundle's signature over a file by a key of ${describeKey(key)}`);
      const [state, verifier] = [createHash(hash), createX509Verifier(key, { type: key.type, hash })];
      return {
        update(chunk) {
          state.update(chunk);
          verifier.update(chunk);
        },
        finish: () =>
          state.digest().equals(messageDigest.digest) && verifier.matches(signature) ? 'matches' : 'mismatch',
      };
    },
  };
}

interface Statement {
  readonly predicateType: string;
  /** Each subject's digests in hex, as far as they are by a strong hash. */
  readonly subjects: readonly ReadonlyMap<HashName, string>[];
}

/** spec/v1/statement.md in in-toto/attestation. */
function parseStatement(payload: Buffer): Statement {
  const { _type: type, predicateType, subject } = JSON.parse(payload.toString());
  if (!STATEMENT.test(type) || typeof predicateType !== 'string') throw malformed('the attestation is no statement');
  const subjects = (subject as { digest: Record<string, string> }[]).map(
    ({ digest }) => new Map(HASHES.flatMap((hash) => (digest[hash] ? [[hash, digest[hash].toLowerCase()]] : []))),
  );
  return { predicateType, subjects: subjects.filter(({ size }) => size > 0) };
}

/** An envelope does not name its hash. It is the curve's own, but early clients took SHA-256 for every key. */
function envelopeHashes(key: PublicKey): HashName[] {
  const curve = key.type === 'ecdsa' ? key.curve : null;
  return curve === 'P-384' ? ['sha384', 'sha256'] : curve === 'P-521' ? ['sha512', 'sha256'] : ['sha256'];
}

export function attestationContent({ payloadType, payload, signatures }: Envelope): SignedContent {
  if (payloadType !== IN_TOTO) throw unsupported('the bundle signs an envelope that holds no in-toto attestation');
  const { predicateType, subjects } = readOrRefuse("the bundle's attestation", () => parseStatement(payload));
  const signature = signatures[0]?.sig ?? Buffer.alloc(0);
  // The pre-authentication encoding: protocol.md in secure-systems-lab/dsse.
  const signed = Buffer.concat([Buffer.from(`DSSEv1 ${IN_TOTO.length} ${IN_TOTO} ${payload.length} `), payload]);
  return {
    signature,
    predicateType,
    // An entry for an envelope has the payload's digest. Rekor 2 also logs one as a plain signature over `signed`.
    digestsFor: (key) => [digestOf('sha256', payload), ...envelopeHashes(key).map((hash) => digestOf(hash, signed))],
    startCheck(key) {
      const { type } = key;
      if (type !== 'ecdsa' && type !== 'rsa' && type !== 'ed25519')
        throw unsupported(`keysign cannot check an attestation by a key of ${describeKey(key)}`);
      const needed = HASHES.filter((hash) => subjects.some((subject) => subject.has(hash)));
      const states = needed.map((hash) => [hash, createHash(hash)] as const);
      return {
        update(chunk) {
          for (const [, state] of states) state.update(chunk);
        },
        finish() {
          if (!envelopeHashes(key).some((hash) => verifyX509(key, { type, hash }, signed, signature)))
            return 'mismatch';
          const own = new Map(states.map(([hash, state]) => [hash, state.digest('hex')]));
          const isSubject = subjects.some((subject) => [...subject].every(([hash, hex]) => own.get(hash) === hex));
          return isSubject ? 'matches' : 'not-a-subject';
        },
      };
    },
  };
}
