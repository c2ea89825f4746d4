// Parses a signature file of any format.

import type { Format } from '../crypto/signer.js';
import type { SshIdentity } from '../crypto/ssh/identity.js';
import { type ArmorBlock, armorChecksum, parseArmor } from '../encoding/armor.js';
import { parseBase64 } from '../encoding/bytes.js';
import { decodeText } from '../encoding/text.js';
import { isUnreadable, KeysignError, malformed } from '../errors.js';
import { MAX_SIGNATURES, overLimit, SIGNATURE_LIMIT } from '../limits.js';
import { type DataSignature, parseDetached, splitDetached } from './openpgp/detached.js';
import { SIGNATURE_LABELS } from './signature.js';
import { binaryFormat, signatureLimit, startsBundle } from './sniff.js';
import { parseSshsig, type Sshsig } from './ssh/sshsig.js';

export type ParsedSignature =
  | { readonly format: 'ssh'; readonly sshsig: Sshsig }
  | { readonly format: 'openpgp'; readonly packet: DataSignature }
  /** Left to the X.509 code, which loads only for such a signature. It may have several signers. */
  | { readonly format: 'x509'; readonly data: Buffer }
  /** Likewise. It may have several bundles. */
  | { readonly format: 'sigstore'; readonly data: Buffer };

/** A signature that cannot be parsed. It gets a verdict of its own, and does not hide the others in its file. */
export interface UnreadableSignature {
  readonly format: Format | null;
  readonly error: KeysignError;
}

export type FoundSignature = ParsedSignature | UnreadableSignature;

function orUnreadable(format: Format, parse: () => ParsedSignature): FoundSignature {
  try {
    return parse();
  } catch (error) {
    if (!isUnreadable(error)) throw error;
    return { format, error };
  }
}

/** Throws the error of an unreadable signature. For callers that expect exactly one. */
export function readable(signature: FoundSignature): ParsedSignature {
  if ('error' in signature) throw signature.error;
  return signature;
}

function unarmor({ label, data, checksum }: ArmorBlock): [Format, Buffer] {
  const format = SIGNATURE_LABELS.get(label);
  if (!format) throw malformed(`this is a ${label} block, not a signature`);
  if (checksum && checksum !== armorChecksum(data))
    throw malformed("the signature is damaged: its armor's checksum is wrong");
  return [format, data];
}

function unwrap(data: Buffer): [Format, Buffer][] {
  const format = binaryFormat(data);
  if (format) return [[format, data]];
  const text = decodeText(data);
  if (text.includes('-----BEGIN PGP SIGNED MESSAGE-----'))
    throw malformed('this is a clear-signed message, not a detached signature');
  return parseArmor(text).blocks.map(unarmor);
}

function parseContent(format: Format, content: Buffer, readIdentity?: (blob: Buffer) => SshIdentity): FoundSignature[] {
  switch (format) {
    case 'ssh':
      return [orUnreadable(format, () => ({ format, sshsig: parseSshsig(content, readIdentity) }))];
    case 'openpgp':
      return splitDetached(content).map((body) =>
        orUnreadable(format, () => ({ format, packet: parseDetached(body) })),
      );
    case 'x509':
      return [{ format, data: content }];
  }
}

export function tooManySignatures(): KeysignError {
  return new KeysignError('limit', `there are more than ${MAX_SIGNATURES} signatures, the limit for one file`);
}

/** Every signature in some blocks of binary data: at least one. */
export function parseUnarmored(
  blocks: readonly [Format, Buffer][],
  readIdentity?: (blob: Buffer) => SshIdentity,
): [FoundSignature, ...FoundSignature[]] {
  if (blocks.length > MAX_SIGNATURES) throw tooManySignatures();
  const [first, ...others] = blocks.flatMap(([format, content]) => parseContent(format, content, readIdentity));
  if (!first) throw malformed('no signature was found in the signature file');
  if (others.length >= MAX_SIGNATURES) throw tooManySignatures();
  return [first, ...others];
}

/** Every signature in a file: at least one. */
export function parseSignatures(
  data: Buffer,
  readIdentity?: (blob: Buffer) => SshIdentity,
): [FoundSignature, ...FoundSignature[]] {
  const limit = signatureLimit(data);
  if (data.length > limit.bytes) throw overLimit('the signature', limit);
  if (data.length === 0) throw malformed('the signature is empty');
  if (startsBundle(data)) return [{ format: 'sigstore', data }];
  return parseUnarmored(unwrap(data), readIdentity);
}

export const NOT_ONE = 'a commit or tag must have exactly one signature';

/** One whole block of armor and nothing else. The base64 is validated later, as it is decoded. */
const EMBEDDED =
  /^-----BEGIN ([A-Z ]+)-----\r?\n((?:[\w-]+: [^\n]*\n)*\r?\n)?([^=-]+={0,2})(?:(?:\r?\n)?=([A-Za-z0-9+/]{4}))?\r?\n-----END \1-----(?:\r?\n)*$/;

/**
 * Parses the signature in a commit, a tag or a push certificate. Unlike for a file, no damage is repaired: git hands
 * this text to other tools as it is, and any text around the armor would be an unsigned part of the object.
 */
export function parseEmbedded(text: string, readIdentity?: (blob: Buffer) => SshIdentity): ParsedSignature {
  if (text.length > SIGNATURE_LIMIT.bytes) throw overLimit('the signature', SIGNATURE_LIMIT);
  const [, label = '', headers, base64 = '', checksum = null] = EMBEDDED.exec(text) ?? [];
  const data = parseBase64(base64.replaceAll('\n', '').replaceAll('\r', ''));
  const isSound = label.startsWith('PGP ')
    ? headers !== undefined && !/\r(?!\n)/.test(text)
    : headers === undefined && !checksum && !text.includes('\r');
  if (!data?.length || !isSound || !SIGNATURE_LABELS.has(label) || label === 'CMS')
    throw malformed('the signature is not one whole block of armor');
  const [first, second] = parseContent(...unarmor({ label, data, checksum, headers: [] }), readIdentity);
  if (!first || second) throw malformed(NOT_ONE);
  return readable(first);
}
