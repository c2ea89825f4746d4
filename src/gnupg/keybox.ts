// Finds keys in GnuPG's public key files without parsing the others: pubring.kbx (GnuPG's kbx/keybox-blob.c has the
// layout) and the older pubring.gpg. Results are a superset: the caller validates each and matches it properly.
import { ByteReader } from '../encoding/bytes.js';
import { PACKET, parsePackets } from '../encoding/packets.js';
import { malformed } from '../errors.js';

export const BLOB = { header: 1, openpgp: 2, x509: 3 } as const;
const EPHEMERAL = 0x02;
const HAS_OPENPGP = 0x02;
const KEY_TABLE = 20;

/** Which keys are wanted: by a key id or fingerprint, by a part of a user id, or by bytes of a public key. */
export type KeyQuery =
  { readonly id: Buffer } | { readonly text: string } | { readonly material: readonly Buffer[] } | 'all';

function blockMatches(block: Buffer, query: KeyQuery): boolean {
  if (query === 'all') return true;
  if ('material' in query) return query.material.some((bytes) => block.includes(bytes));
  // A key's self-signatures name it, and so does a signing subkey's back-signature.
  if ('id' in query) return block.includes(query.id.length === 32 ? query.id : query.id.subarray(-8));
  return /^[ -~]*$/.test(query.text) ? block.toString('latin1').toLowerCase().includes(query.text.toLowerCase()) : true;
}

export function isKeybox(data: Buffer): boolean {
  return data.toString('latin1', 8, 12) === 'KBXf';
}

/** Where both files exist, gpg takes the keybox only if it has ever held an OpenPGP key. */
export function keyboxHasOpenPgp(data: Buffer): boolean {
  return isKeybox(data) && Boolean(data.readUInt16BE(6) & HAS_OPENPGP);
}

/** The key blocks, or the DER certificates, that may fit the query. */
export function searchKeybox(data: Buffer, type: number, query: KeyQuery): Buffer[] {
  if (data.length > 0 && !isKeybox(data)) throw malformed('it is not a keybox');
  const reader = new ByteReader(data, 'the keybox');
  const found: Buffer[] = [];
  while (reader.remaining > 0) {
    const start = data.length - reader.remaining;
    const length = reader.uint32();
    if (length < 5) throw malformed('the keybox has an entry of no length');
    if (reader.take(length - 4)[0] !== type) continue;
    const blob = data.subarray(start, start + length);
    if (length < KEY_TABLE || blob.readUInt32BE(8) + blob.readUInt32BE(12) > length)
      throw malformed('the keybox has a damaged entry');
    if (blob.readUInt16BE(6) & EPHEMERAL) continue;
    const block = blob.subarray(blob.readUInt32BE(8), blob.readUInt32BE(8) + blob.readUInt32BE(12));
    const fingerprints = (): Buffer =>
      blob.subarray(KEY_TABLE, KEY_TABLE + blob.readUInt16BE(16) * blob.readUInt16BE(18));
    if (query !== 'all' && 'id' in query ? fingerprints().includes(query.id) : blockMatches(block, query))
      found.push(block);
  }
  return found;
}

/** pubring.gpg is plain packets. A block is cut out only where the query's bytes are found. */
export function searchKeyring(data: Buffer, query: KeyQuery): Buffer[] {
  const starts = [0];
  let end = 0;
  for (const { tag, body } of parsePackets(data)) {
    if (tag === PACKET.publicKey && end > 0) starts.push(end);
    end = body.byteOffset - data.byteOffset + body.length;
  }
  return starts
    .map((start, index) => data.subarray(start, starts[index + 1]))
    .filter((block) => block.length > 0 && blockMatches(block, query));
}
