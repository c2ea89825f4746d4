// From the packets of a certificate's copies to its parts.
import { EMPTY } from '../../encoding/bytes.js';
import { PACKET, type Packet } from '../../encoding/packets.js';
import { isUnreadable, malformed, tryParse } from '../../errors.js';
import { parseKeyPacket } from './key.js';
import type { Component, RawCertificate } from './raw.js';
import { parseSignaturePacket } from './signature.js';

/** One certificate as it stood in some data, from its primary key on. */
export interface CertificateCopy {
  readonly fingerprint: string;
  readonly packets: readonly Packet[];
}

export function isPrimaryKey({ tag }: Packet): boolean {
  return tag === PACKET.publicKey || tag === PACKET.secretKey;
}

export function isSubkey({ tag }: Packet): boolean {
  return tag === PACKET.publicSubkey || tag === PACKET.secretSubkey;
}

export function isKeyPart(packet: Packet): boolean {
  const others: number[] = [PACKET.signature, PACKET.userId, PACKET.userAttribute, PACKET.trust];
  return isPrimaryKey(packet) || isSubkey(packet) || others.includes(packet.tag);
}

export function strangerFault({ tag }: Packet): string {
  return `holds a packet of type ${tag}, which is no part of a key`;
}

/** As in gpg, a user id behind a subkey is out of place, and so are its signatures. */
function endOfUserIds({ packets }: CertificateCopy): number {
  const first = packets.findIndex(isSubkey);
  return first < 0 ? packets.length : first;
}

function ownBytes(data: Buffer): Buffer {
  return Buffer.alloc(data.length, data);
}

/** A copy that has no secret part, and holds on to none of the data that it was cut from. */
export function publicCopy({ fingerprint, packets }: CertificateCopy): CertificateCopy {
  const publicPart = ({ tag, body }: Packet): Buffer =>
    tag === PACKET.secretKey || tag === PACKET.secretSubkey
      ? (tryParse(() => parseKeyPacket(body).body) ?? EMPTY)
      : body;
  return { fingerprint, packets: packets.map((packet) => ({ tag: packet.tag, body: ownBytes(publicPart(packet)) })) };
}

export function userIdsIn(copy: CertificateCopy): Buffer[] {
  return copy.packets.slice(0, endOfUserIds(copy)).flatMap(({ tag, body }) => (tag === PACKET.userId ? [body] : []));
}

function signaturesOf<T>(components: Map<string, Component<T>>, id: string, value: T): Buffer[] {
  const component = components.get(id) ?? { value, signatures: [] };
  components.set(id, component);
  return component.signatures;
}

export interface Assembled {
  readonly raw: RawCertificate;
  /** Signatures behind a photo, or behind a part that is out of place or cannot be read. */
  readonly strays: Buffer[];
  /** What spoils it as a whole. */
  readonly fault: string | null;
}

/** Of user ids and subkeys together. Each takes many times its size in memory. */
const MAX_PARTS = 10_000;

export function assemble(copies: readonly CertificateCopy[]): Assembled {
  const primary = copies[0]?.packets[0];
  if (!primary) throw malformed('the OpenPGP data holds no primary key');
  const raw: RawCertificate = {
    primary: { value: parseKeyPacket(primary.body), signatures: [] },
    userIds: new Map(),
    subkeys: new Map(),
  };
  const strays: Buffer[] = [];
  /** Where the signatures that follow the packet go. */
  function open(packet: Packet, mayBeUserId: boolean): Buffer[] {
    const { tag, body } = packet;
    if (isPrimaryKey(packet)) return raw.primary.signatures;
    const ofUserId = tag === PACKET.userId && signaturesOf(raw.userIds, body.toString('latin1'), body);
    const subkey = isSubkey(packet) && tryParse(() => parseKeyPacket(body));
    return subkey ? signaturesOf(raw.subkeys, subkey.fingerprint, subkey) : (mayBeUserId && ofUserId) || strays;
  }
  for (const copy of copies) {
    const end = endOfUserIds(copy);
    let behind = strays;
    for (const [index, packet] of copy.packets.entries()) {
      if (raw.userIds.size + raw.subkeys.size > MAX_PARTS)
        return { raw, strays, fault: `it has more than ${MAX_PARTS} user ids and subkeys, which is the limit` };
      if (packet.tag === PACKET.signature) behind.push(packet.body);
      else if (packet.tag !== PACKET.trust) behind = open(packet, index < end);
    }
  }
  const stranger = copies.flatMap(({ packets }) => packets).find((packet) => !isKeyPart(packet));
  return { raw, strays, fault: stranger ? `it ${strangerFault(stranger)}` : null };
}

function flawIn(packet: Packet): string[] {
  try {
    if (isSubkey(packet)) parseKeyPacket(packet.body);
    if (packet.tag === PACKET.signature) parseSignaturePacket(packet.body);
    return [];
  } catch (error) {
    if (!isUnreadable(error)) throw error;
    return [isSubkey(packet) ? `a subkey is left out: ${error.message}` : 'a signature cannot be read'];
  }
}

/** What cannot be read in the copies, each said once. */
export function flawsIn(copies: readonly CertificateCopy[]): string[] {
  return [...new Set(copies.flatMap(({ packets }) => packets.flatMap(flawIn)))];
}
