// ssh-keygen's attestation file (PROTOCOL.u2f), and the authenticator data inside it (WebAuthn section 6.1).
import { decodeFirst } from 'cborg';
import { type EcdsaKey, type EdwardsKey, ecdsaKey, edwardsKey } from '../../crypto/public-key.js';
import { asBuffer, ByteReader } from '../../encoding/bytes.js';
import { SshReader } from '../../encoding/ssh-wire.js';
import { malformed, unsupported } from '../../errors.js';

const FLAG = { mayBeCopied: 0x08, isCopied: 0x10, hasKey: 0x40, hasExtensions: 0x80 } as const;
/** RFC 9053 section 7. */
const COSE = { type: 1, algorithm: 3, curve: -1, x: -2, y: -3 } as const;
/** Each as its key type, algorithm and curve. */
const COSE_P256 = [2, -7, 1];
const COSE_ED25519 = [1, -8, 6];
/** Ten times what a real one has. It also bounds how deep the CBOR can nest. */
const MAX_DATA_BYTES = 2048;
const STRICT = { strict: true, useMaps: true, rejectDuplicateMapKeys: true, allowIndefinite: false } as const;

export interface FidoFile {
  /** The certificate of a batch of devices, as DER. Empty where the key has attested itself. */
  readonly certificate: Buffer;
  readonly signature: Buffer;
  /** The signed bytes, from which the fields below are read. */
  readonly authenticatorData: Buffer;
  readonly applicationHash: Buffer;
  readonly mayBeCopied: boolean;
  /** The AAGUID. */
  readonly model: Buffer;
  readonly handle: Buffer;
  readonly key: EcdsaKey | EdwardsKey;
  readonly extensions: ReadonlyMap<unknown, unknown>;
}

function readCbor(reader: ByteReader, whole: Buffer): unknown {
  let value: unknown;
  let left: Uint8Array;
  try {
    [value, left] = decodeFirst(whole.subarray(whole.length - reader.remaining), STRICT);
  } catch {
    throw malformed(`${reader.subject} holds damaged CBOR`);
  }
  reader.take(reader.remaining - left.length);
  return value;
}

function asMap(value: unknown): ReadonlyMap<unknown, unknown> {
  if (value instanceof Map) return value;
  throw malformed('the authenticator data lacks a map');
}

function asBytes(value: unknown, length?: number): Buffer {
  if (value instanceof Uint8Array && value.length === (length ?? value.length)) return asBuffer(value);
  throw malformed('the authenticator data is damaged');
}

function keyOf(cose: ReadonlyMap<unknown, unknown>): EcdsaKey | EdwardsKey {
  const is = (wanted: readonly number[]): boolean =>
    [COSE.type, COSE.algorithm, COSE.curve].every((field, index) => cose.get(field) === wanted[index]);
  const coordinate = (field: number): Buffer => asBytes(cose.get(field), 32);
  if (is(COSE_ED25519)) return edwardsKey('ed25519', coordinate(COSE.x));
  if (is(COSE_P256)) return ecdsaKey('P-256', Buffer.concat([Buffer.of(4), coordinate(COSE.x), coordinate(COSE.y)]));
  throw unsupported('the FIDO key is neither P-256 nor Ed25519');
}

function parseAuthenticatorData(wrapped: Buffer): Omit<FidoFile, 'certificate' | 'signature'> {
  const subject = 'the authenticator data';
  if (wrapped.length > MAX_DATA_BYTES) throw malformed(`${subject} is longer than ${MAX_DATA_BYTES} bytes`);
  const outer = new ByteReader(wrapped, subject);
  const authenticatorData = asBytes(readCbor(outer, wrapped));
  outer.end();
  const reader = new ByteReader(authenticatorData, subject);
  const [applicationHash, flags] = [reader.take(32), reader.uint8()];
  if (!(flags & FLAG.hasKey)) throw malformed(`${subject} holds no key`);
  // The counter.
  reader.uint32();
  const [model, handle] = [reader.take(16), reader.take(reader.uint16())];
  const key = keyOf(asMap(readCbor(reader, authenticatorData)));
  const extensions = flags & FLAG.hasExtensions ? asMap(readCbor(reader, authenticatorData)) : new Map();
  reader.end();
  const mayBeCopied = Boolean(flags & (FLAG.mayBeCopied | FLAG.isCopied));
  return { authenticatorData, applicationHash, mayBeCopied, model, handle, key, extensions };
}

export function parseFidoFile(data: Buffer): FidoFile {
  const reader = new SshReader(data, 'the FIDO attestation');
  const version = reader.text();
  if (version !== 'ssh-sk-attest-v01')
    throw unsupported(
      `the FIDO attestation is of the version "${version.slice(0, 32)}", and only v01 holds the key`,
      'make a new key, with OpenSSH 8.4 or later',
    );
  const [certificate, signature, wrapped] = [reader.string(), reader.string(), reader.string()];
  // Two reserved fields.
  reader.uint32();
  reader.string();
  reader.end();
  return { certificate, signature, ...parseAuthenticatorData(wrapped) };
}
