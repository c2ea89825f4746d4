// The lines of text in a file of revocations. A line may name several keys, as when two files were joined without a
// line end between them. Each of those is revoked, up to a `#`: a comment may well name the key that took its place.
import { parseKeyId } from '../../crypto/openpgp/names.js';
import { keyLineBlob, parseIdentity } from '../../crypto/ssh/identity.js';
import { hasCode, malformed } from '../../errors.js';
import { revokedKeyHash } from './krl.js';

export interface RevokedNames {
  /** The SHA-256 of each SSH key, in lower-case hex. */
  readonly ssh: string[];
  /** OpenPGP fingerprints and key ids, and X.509 fingerprints, in upper-case hex. */
  readonly hex: string[];
}

const SSH_FINGERPRINT = /SHA256:([A-Za-z0-9+/]{43})=?/g;
/** Every SSH key in base64 starts with the length of its type's name. A fingerprint in hex can start alike. */
const SSH_KEY = /(?<![A-Za-z0-9+/])AAAA(?![0-9A-F]{12})[A-Za-z0-9+/]{16,}={0,2}/g;
/** As OpenSSL and gpgsm print an X.509 fingerprint. */
const WITH_COLONS =
  /(?<![0-9a-f]{2}:|[0-9a-f])[0-9a-f]{2}(?:(?::[0-9a-f]{2}){31}|(?::[0-9a-f]{2}){19})(?!:?[0-9a-f])/gi;
const IN_ONE_WORD = /(?<![0-9a-f])(?:[0-9a-f]{64}|[0-9a-f]{40}|[0-9a-f]{16})(?![0-9a-f])/gi;
/**
 * Matches what may be a key's name that the patterns above could not take: one that is truncated, joined to other text,
 * or in groups with no clear start.
 */
const UNCLEAR = /SHA256:|[0-9a-f]{32}|(?:[0-9a-f]{4} {1,2}){9}[0-9a-f]{4}|(?:[0-9a-f]{2}:){16}/i;

/** A key's comment often has the id of the machine or container that it was made on. */
const MACHINE_ID = /(?<![0-9a-f])[0-9a-f]{32}(?![0-9a-f])/g;

/** Throws for a damaged key. One of a type that keysign does not know can have signed nothing that it accepts. */
function hashOfKey(blob: Buffer): string {
  try {
    parseIdentity(blob);
  } catch (error) {
    if (!hasCode(error, 'unsupported')) throw error;
  }
  return revokedKeyHash(blob);
}

/** The X.509 fingerprints in a text, where they are written with colons. */
export function fingerprintsWithColons(text: string): string[] {
  return text.match(WITH_COLONS)?.map((found) => found.replaceAll(':', '').toUpperCase()) ?? [];
}

function namesIn(text: string): RevokedNames {
  const names: RevokedNames = { ssh: [], hex: [] };
  const take = (list: string[], name: string): string => {
    list.push(name);
    return ' ';
  };
  const rest = text
    .replace(SSH_FINGERPRINT, (_, base64: string) => take(names.ssh, Buffer.from(base64, 'base64').toString('hex')))
    .replace(SSH_KEY, (found) => take(names.ssh, hashOfKey(Buffer.from(found, 'base64'))))
    .replace(WITH_COLONS, (found) => take(names.hex, found.replaceAll(':', '').toUpperCase()))
    .replace(IN_ONE_WORD, (found) => take(names.hex, found.toUpperCase()));
  if (UNCLEAR.test(rest)) throw malformed('it goes on with what may be another key, which cannot be read');
  return names;
}

/** Null unless the line starts with an entry. */
export function parseRevocationLine(line: string): RevokedNames | null {
  const text = line.split('#', 1)[0]?.trim() ?? '';
  const blob = keyLineBlob(line);
  if (blob) {
    const { ssh, hex } = namesIn(text.replace(/^\S+\s+\S+/, '').replace(MACHINE_ID, ' '));
    return { ssh: [hashOfKey(blob), ...ssh], hex };
  }
  if (/^SHA256:[A-Za-z0-9+/]{43}=?(?:\s|$)/.test(line)) return namesIn(text);
  // Several ids in a row can have as many digits as one fingerprint in groups.
  const words = text.split(/\s+/).map(parseKeyId);
  const ids = words.every((id) => id !== null) ? words : [parseKeyId(text)];
  const hex = ids.flatMap((id) => (id && id.hex.length >= 16 ? id.hex : []));
  return hex.length === ids.length ? { ssh: [], hex } : null;
}
