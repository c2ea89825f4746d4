// GnuPG's trustdb.gpg: 40-byte records, laid out in its doc/DETAILS. The validity in it is a cache.
import { TRUST_LEVELS, type TrustLevel, type Validities } from '../crypto/openpgp/validity.js';
import { malformed } from '../errors.js';

const SIZE = 40;
const RECORD = { version: 1, trust: 12, validity: 13 };
const MAX_USER_IDS = 4096;
/** The models whose results are kept in this file: classic, and PGP. */
const CACHED_MODELS = [0, 1];

/** Whether the cache can be believed: gpg notes when it must next be worked out, and sets that to 1 after a change. */
export function isFresh(data: Buffer, now: number): boolean {
  if (data.length < SIZE || data.toString('latin1', 0, 5) !== `${String.fromCharCode(RECORD.version)}gpg\x03`)
    return false;
  const nextCheck = data.readUInt32BE(16);
  return CACHED_MODELS.includes(data.readUInt8(8)) && (nextCheck === 0 || nextCheck > now);
}

/** A record has room for 20 bytes. Of a longer fingerprint, gpg keeps the end and the key id, or in early 2.4 the start. */
function storedForms(fingerprint: string): string[] {
  return fingerprint.length === 40
    ? [fingerprint]
    : [fingerprint.slice(40) + fingerprint.slice(0, 16), fingerprint.slice(0, 40)];
}

/** The offset of the fingerprint in the key's trust record; -1 if it has none. */
function findKey(data: Buffer, fingerprint: string): number {
  for (const wanted of storedForms(fingerprint).map((hex) => Buffer.from(hex, 'hex')))
    for (let at = data.indexOf(wanted); at >= 0; at = data.indexOf(wanted, at + 1))
      if (at % SIZE === 2 && data[at - 2] === RECORD.trust && at - 2 + SIZE <= data.length) return at;
  return -1;
}

export function isDisabled(data: Buffer, fingerprint: string): boolean {
  const at = findKey(data, fingerprint);
  return at >= 0 && Boolean(data.readUInt8(at + 20) & 0x80);
}

export function readValidities(data: Buffer, fingerprint: string): Validities {
  const at = findKey(data, fingerprint);
  const validities = new Map<string, TrustLevel>();
  let next = at < 0 ? 0 : data.readUInt32BE(at + 24);
  for (let count = 0; next !== 0; count++) {
    const record = data.subarray(next * SIZE, (next + 1) * SIZE);
    if (record.length < SIZE || record[0] !== RECORD.validity || count === MAX_USER_IDS)
      throw malformed('the trust database is damaged');
    // 0 to 2 are unknown, expired and undefined.
    validities.set(record.toString('hex', 2, 22), TRUST_LEVELS[(record.readUInt8(22) & 0x0f) - 2] ?? 'undefined');
    next = record.readUInt32BE(23);
  }
  return validities;
}

const LETTERS: Readonly<Record<string, TrustLevel>> = { n: 'never', m: 'marginal', f: 'fully', u: 'ultimate' };

/** Like `readValidities`, from the output of `gpg --with-colons --list-keys`. */
export function parseListedValidities(listing: string, fingerprint: string): Validities {
  const validities = new Map<string, TrustLevel>();
  const records = listing.split(/^(?=pub:)/m).map((key) => key.split('\n').map((line) => line.split(':')));
  const own = records.find((lines) => lines.find(([type]) => type === 'fpr')?.[9] === fingerprint) ?? [];
  // A revoked or expired key hides its validity here. In the cache, the user's own keeps its ultimate trust.
  const ownerTrust = own[0]?.[8] === 'u' && /^[re]$/.test(own[0][1] ?? '') ? 'ultimate' : 'undefined';
  for (const [type, letter = '', , , , , , hash = ''] of own)
    if (type === 'uid') validities.set(hash.toLowerCase(), LETTERS[letter] ?? ownerTrust);
  return validities;
}
