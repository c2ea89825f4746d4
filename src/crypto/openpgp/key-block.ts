// Sorts a run of OpenPGP packets into certificates and revocations, for a keyring. No signature is checked here.
import { PACKET, type Packet } from '../../encoding/packets.js';
import { isUnreadable, type KeysignError, malformed, tryParse } from '../../errors.js';
import { type CertificateCopy, isKeyPart, isPrimaryKey, isSubkey, strangerFault } from './assemble.js';
import { parseKeyPacket } from './key.js';
import { parseSignaturePacket, SIGNATURE_TYPE, signatureType } from './signature.js';

interface CopyWithIds extends CertificateCopy {
  /** Of the primary key, and of each subkey that can be read. */
  readonly keyIds: readonly string[];
}

/** A keyring does not change it, so several can share one. */
export interface KeyBlock {
  readonly copies: CopyWithIds[];
  /** Revocations that stood apart from any certificate. */
  readonly revocations: Buffer[];
  /** Revocations that did not stand behind their issuer's primary key, with that issuer's key id. */
  readonly displaced: { readonly issuer: string; readonly body: Buffer }[];
  /** For each certificate that was passed over, why its primary key could not be read. */
  readonly skipped: KeysignError[];
}

/** Past this many, more of the same say nothing new, and each takes memory. */
const MAX_SKIPPED_KEPT = 100;

function isRevocation({ tag, body }: Packet): boolean {
  const type = tag === PACKET.signature && signatureType(body);
  return type === SIGNATURE_TYPE.keyRevocation || type === SIGNATURE_TYPE.subkeyRevocation;
}

/** Cuts before each primary key. The first run starts with none if the data does not. */
function* runsOf(packets: readonly Packet[]): Generator<Packet[]> {
  let start = 0;
  for (const [index, packet] of packets.entries()) {
    if (index === start || !isPrimaryKey(packet)) continue;
    yield packets.slice(start, index);
    start = index;
  }
  yield packets.slice(start);
}

/** Returns the primary key's id; null if that key cannot be read. */
function addCopy(primary: Packet, packets: Packet[], { copies, skipped }: KeyBlock): string | null {
  try {
    const { fingerprint, keyId } = parseKeyPacket(primary.body);
    const subkeyIds = packets.filter(isSubkey).flatMap(({ body }) => tryParse(() => parseKeyPacket(body).keyId) ?? []);
    copies.push({ fingerprint, packets, keyIds: [keyId].concat(subkeyIds) });
    return keyId;
  } catch (error) {
    if (!isUnreadable(error)) throw error;
    if (skipped.length < MAX_SKIPPED_KEPT || !skipped.some(({ code }) => code === error.code)) skipped.push(error);
    return null;
  }
}

/**
 * Takes public or secret keys. A packet that cannot be read costs its own subkey or certificate, and is an error only
 * where it may revoke another.
 */
export function readKeyBlock(packets: readonly Packet[]): KeyBlock {
  const block: KeyBlock = { copies: [], revocations: [], displaced: [], skipped: [] };
  for (const run of runsOf(packets)) {
    const [first] = run;
    const keyId = first && isPrimaryKey(first) ? addCopy(first, run, block) : null;
    const standsAlone = !first || !isPrimaryKey(first);
    let isBehindPrimary = keyId !== null;
    for (const packet of run) {
      if (standsAlone && !isKeyPart(packet)) throw malformed(`the OpenPGP data ${strangerFault(packet)}`);
      isBehindPrimary &&= packet === first || packet.tag === PACKET.signature || packet.tag === PACKET.trust;
      if (!isRevocation(packet)) continue;
      const { body } = packet;
      const issuer = tryParse(() => parseSignaturePacket(body))?.issuerKeyId;
      if (!issuer && standsAlone)
        throw malformed(
          'it holds a revocation that does not tell which key it is for: list the fingerprint as revoked',
        );
      if (issuer && issuer !== keyId) block.displaced.push({ issuer, body });
      // A key's own revocation comes right after it. Further on, it is a second file that was appended.
      const isAppended = !isBehindPrimary && signatureType(body) === SIGNATURE_TYPE.keyRevocation;
      if (isAppended || keyId === null) block.revocations.push(body);
    }
  }
  return block;
}
