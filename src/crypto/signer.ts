// `Signer`: the interface between key sources, which provide one, and signature formats, which sign with it.

import { createHash } from 'node:crypto';
import { asBuffer, EMPTY } from '../encoding/bytes.js';
import { KeysignError, tryParse } from '../errors.js';
import { abortable } from '../host/abort.js';
import type { Stake } from '../host/context.js';
import { chunksOf, collect, feed, type Payload, type Sink } from '../host/payload.js';
import { type Limit, MIB } from '../limits.js';
import { COMPOSITES, type HashName } from './algorithms.js';
import { postQuantumChecker } from './post-quantum/load.js';
import { describeKey, fidoApplication, isComposite, type PublicKey } from './public-key.js';
import {
  createVerifier,
  joinSignature,
  ON_THIS_THREAD,
  signatureFromDer,
  signatureLength,
  verifyRsaDigest,
} from './verifier.js';

/**
 * Code that treats the formats differently uses a `switch` with no default, or a `Record<Format, …>`, so that the
 * compiler lists each place that a new format must touch. A plain comparison is only for something that one format
 * alone has.
 */
export const FORMATS = ['ssh', 'openpgp', 'x509'] as const;
export type Format = (typeof FORMATS)[number];

/** keysign also verifies Sigstore's bundles, which it does not make. */
export type VerifiedFormat = Format | 'sigstore';

/** A certificate for a signer's key, in its format's binary form. */
export interface Certificate {
  readonly format: Format;
  readonly data: Uint8Array;
}

/** A certificate with the further facts that keysign's own sources can supply. */
export interface FoundCertificate extends Certificate {
  /** The key name picked this very one, among others that the key may have. */
  readonly isNamed?: boolean;
  /** OpenSSL's trust settings, from a TRUSTED CERTIFICATE block. */
  readonly trustSettings?: Buffer | undefined;
}

/** A message to sign. It may be a large stream, so it can be read only once, through one of the three methods. */
export interface SignRequest {
  /** One of the signer's `hashes`; null for EdDSA and the post-quantum keys, which sign the message itself. */
  readonly hash: HashName | null;
  readonly signal: AbortSignal | undefined;
  /** For a signer that takes a digest. */
  digest(): Promise<Buffer>;
  /** For a signer that takes the message whole. An EdDSA message is always short. */
  bytes(limit?: Limit): Promise<Buffer>;
  /** For a signer that hashes the message as it goes by. */
  writeTo(sink: Sink): Promise<void>;
}

export interface Signer {
  readonly publicKey: PublicKey;
  /** The hashes that it can sign with, the preferred one first. EdDSA ignores them. */
  readonly hashes: readonly HashName[];
  readonly certificates?: readonly Certificate[];
  /**
   * Returns PKCS#1 v1.5 for RSA, r‖s or DER for ECDSA, and the RFC 8032 bytes for EdDSA.
   * A FIDO key signs more than the message, so it returns a whole SSH signature blob.
   */
  sign(request: SignRequest): Promise<Uint8Array>;
  /** For an RSA key whose X.509 certificate is for RSA-PSS only. The mask uses the same hash. */
  signPss?(message: Buffer, options: { hash: HashName; saltLength: number }): Promise<Uint8Array>;
  /** Replaces `sign` for a source that can only make a whole SSH signature, which it returns armored. */
  signSshPayload?(payload: Payload, options: { namespace: string; hash: HashName }): Promise<Buffer>;
  /**
   * For a key on a device that counts wrong PINs or passwords: the attempt that signing would put at risk, or null if
   * none. Asking uses up no attempt. Throws if the device is absent or locked.
   */
  stake?(): Promise<Stake | null>;
  /**
   * Set if the source can decrypt. It applies the private key to each input, and asks for a secret at most once.
   * - RSA: an input is a number below the modulus. The result is the whole block, with its padding unchecked. Both are
   *   as long as the modulus.
   * - ECDSA: an input is an uncompressed point, which the caller has checked to be on the curve. The result is ECDH's
   *   shared secret, as long as a coordinate.
   * No such input is wrong, so a failure is always the key's or the device's, and tells nothing about the input.
   */
  decrypt?(inputs: readonly Buffer[]): Promise<Buffer[]>;
}

/** The same signer, with certificates for its key. */
export function withCertificates(signer: Signer, certificates: readonly Certificate[]): Signer {
  return {
    publicKey: signer.publicKey,
    hashes: signer.hashes,
    certificates,
    sign: (request) => signer.sign(request),
    signPss: signer.signPss?.bind(signer),
    signSshPayload: signer.signSshPayload?.bind(signer),
    stake: signer.stake?.bind(signer),
    decrypt: signer.decrypt?.bind(signer),
  };
}

const WHOLE_MESSAGE_LIMIT: Limit = { bytes: 16 * MIB, of: 'a signer that needs the whole message' };

export interface RawSignature {
  readonly signature: Buffer;
  /** The message's digest; empty for EdDSA. */
  readonly digest: Buffer;
}

/** Asks the signer for a signature, and feeds the message to `observers` too. The caller must verify the result. */
export async function requestSignature(
  signer: Signer,
  hash: HashName | null,
  message: Payload,
  signal: AbortSignal | undefined,
  observers: readonly Sink[] = [],
): Promise<RawSignature> {
  const state = hash && createHash(hash);
  let started = false;
  let digest: Buffer | undefined;
  async function* observed(): AsyncGenerator<Uint8Array> {
    if (started) throw new KeysignError('signer', 'the signer read the message twice');
    started = true;
    for await (const chunk of chunksOf(message)) {
      signal?.throwIfAborted();
      state?.update(chunk);
      for (const observer of observers) observer.update(chunk);
      yield chunk;
    }
    digest = state?.digest() ?? EMPTY;
  }
  const request: SignRequest = {
    hash,
    signal,
    async digest() {
      if (!hash)
        throw new KeysignError('signer', 'EdDSA signs the message, not its digest: the signer must call bytes()');
      await feed(observed(), []);
      return Buffer.from(digest ?? EMPTY);
    },
    bytes: (limit = WHOLE_MESSAGE_LIMIT) => collect(observed(), limit, 'the data'),
    writeTo: (sink) => feed(observed(), [sink]),
  };
  signal?.throwIfAborted();
  const signature = await abortable(signer.sign(request), signal);
  if (!digest) throw new KeysignError('signer', 'the signer answered without reading the message');
  if (!(signature instanceof Uint8Array)) throw new KeysignError('signer', 'the signer did not return bytes');
  return { signature: asBuffer(signature), digest };
}

export function faultySignature(key: PublicKey): KeysignError {
  return new KeysignError(
    'signer',
    `the signature does not verify with the ${describeKey(key)} key that should have made it, so nothing was written`,
    'the private half is damaged, or belongs to another public key',
  );
}

function rawSignature(key: PublicKey, signature: Buffer): Buffer | null {
  if (signature.length === signatureLength(key)) return signature;
  return tryParse(() => (key.type === 'rsa' ? joinSignature(key, [signature]) : signatureFromDer(key, signature)));
}

/**
 * A raw signature that has been checked against the public key. Beyond catching a wrong key, the check keeps a
 * faulty RSA signature, which would give the private key away, from ever being written.
 */
export async function signChecked(
  signer: Signer,
  hash: HashName | null,
  message: Payload,
  signal?: AbortSignal,
): Promise<RawSignature> {
  const key = signer.publicKey;
  const whole = hash ? null : await collect(message, WHOLE_MESSAGE_LIMIT, 'the data');
  // RSA is checked on the digest, which saves hashing a large file twice.
  const verifier = hash && key.type !== 'rsa' ? createVerifier(key, hash) : null;
  const { signature, digest } = await requestSignature(
    signer,
    hash,
    whole ?? message,
    signal,
    verifier ? [verifier] : [],
  );
  const checker = key.type === 'mldsa44-ed25519' ? await postQuantumChecker() : ON_THIS_THREAD;
  const matches = (raw: Buffer): boolean => {
    if (whole) return checker.verifyOrDefer(key, null, whole, raw);
    return hash && key.type === 'rsa' ? verifyRsaDigest(key, hash, digest, raw) : Boolean(verifier?.matches(raw));
  };
  const raw = rawSignature(key, signature);
  if (!raw || !matches(raw)) throw faultySignature(key);
  return { signature: raw, digest };
}

/** The signer's most preferred hash among those that the format allows with its key. */
export function chooseHash(signer: Signer, allowed: readonly HashName[], format: string): HashName {
  const hash = signer.hashes.find((candidate) => allowed.includes(candidate));
  if (hash) return hash;
  throw new KeysignError(
    'key-unusable',
    `${format} needs ${allowed.join(' or ')} with ${describeKey(signer.publicKey)}, and this key signs only with ${signer.hashes.join(', ')}`,
  );
}

/** Throws for a key that can sign only in another format than the one that was asked for. */
export function refuseUnfitKey({ publicKey }: Signer, format: 'OpenPGP' | 'X.509'): void {
  if (fidoApplication(publicKey) === undefined && !isComposite(publicKey)) return;
  const own = isComposite(publicKey) ? COMPOSITES[publicKey.type].format : 'SSH';
  if (own === format) return;
  const why = isComposite(publicKey)
    ? `only ${own} has this type of key`
    : 'the authenticator adds its own fields to whatever it signs, and only SSH signatures have room for them';
  const value = own.toLowerCase();
  throw new KeysignError(
    'key-unusable',
    `an ${describeKey(publicKey)} key cannot sign as ${format}: ${why}`,
    `to sign as ${own}, give --format ${value}, or in a repository run: git config gpg.format ${value}`,
  );
}
