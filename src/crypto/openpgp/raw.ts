// An OpenPGP certificate as packets, before any signature in it is checked: RFC 9580 section 10.1.
import { uint32 } from '../../encoding/bytes.js';
import { encodePacket, PACKET, type Packet } from '../../encoding/packets.js';
import { KeysignError, tryParse } from '../../errors.js';
import { hashedKey, type KeyPacket } from './key.js';
import {
  findSubpacket,
  parseSignaturePacket,
  SIGNATURE_TYPE,
  type SignaturePacket,
  SUBPACKET,
  seemsToBeOver,
  signatureType,
} from './signature.js';

/** A key or a user id, with the bodies of the signature packets that follow it. */
export interface Component<T> {
  readonly value: T;
  readonly signatures: Buffer[];
}

export interface RawCertificate {
  readonly primary: Component<KeyPacket>;
  /** By their bytes, as Latin-1. */
  readonly userIds: Map<string, Component<Buffer>>;
  /** By fingerprint. */
  readonly subkeys: Map<string, Component<KeyPacket>>;
}

/** A version 3 signature hashes a user id with no header: RFC 9580 section 5.2.4. */
export function hashedUserId(userId: Buffer, signatureVersion = 4): Buffer {
  return signatureVersion < 4 ? userId : Buffer.concat([Buffer.of(0xb4), uint32(userId.length), userId]);
}

export function isCertification(type: number): boolean {
  return type >= SIGNATURE_TYPE.genericCertification && type <= SIGNATURE_TYPE.positiveCertification;
}

function isBinding(type: number | undefined): boolean {
  return type === SIGNATURE_TYPE.subkeyBinding || isCertification(type ?? 0);
}

export function isSelfIssued({ issuerKeyId }: SignaturePacket, key: KeyPacket): boolean {
  return (issuerKeyId ?? key.keyId) === key.keyId;
}

/** What a signature of this type is about. */
function subjectOf(type: number | undefined): 'primary' | 'userIds' | 'subkeys' | null {
  if (type === SIGNATURE_TYPE.directKey || type === SIGNATURE_TYPE.keyRevocation) return 'primary';
  if (type === SIGNATURE_TYPE.subkeyBinding || type === SIGNATURE_TYPE.subkeyRevocation) return 'subkeys';
  return type === SIGNATURE_TYPE.certificationRevocation || isCertification(type ?? 0) ? 'userIds' : null;
}

/** Signatures that are out of place multiply with the user ids and subkeys that they might belong to. */
const MAX_PLACINGS = 100_000;

/**
 * A copy with each self-signature behind what it is about, as gpg repairs a key on import. Else a revocation or a
 * shorter expiry could be hidden by moving it. `strays` are signatures that stood behind nothing of this certificate.
 * A revocation whose place cannot be told goes behind everything that it may be about. Without
 * `withBindings`, a binding that is out of place is dropped.
 */
export function putInOrder(
  raw: RawCertificate,
  strays: readonly Buffer[],
  { withBindings }: { withBindings: boolean },
): { ordered: RawCertificate; hasMovedBinding: boolean } {
  const key = raw.primary.value;
  const emptied = <T>(components: Map<string, Component<T>>): Map<string, Component<T>> =>
    new Map([...components].map(([id, { value }]) => [id, { value, signatures: [] }]));
  const ordered: RawCertificate = {
    primary: { value: key, signatures: [] },
    userIds: emptied(raw.userIds),
    subkeys: emptied(raw.subkeys),
  };
  type Part = Component<Buffer | KeyPacket>;
  const fits = (signature: SignaturePacket, { value }: Part): boolean | null =>
    seemsToBeOver(signature, [
      hashedKey(key),
      Buffer.isBuffer(value) ? hashedUserId(value, signature.version) : hashedKey(value),
    ]);
  let placings = 0;
  let hasMovedBinding = false;

  function placesOf(body: Buffer, subject: 'userIds' | 'subkeys', own: Part | undefined): Part[] {
    const signature = tryParse(() => parseSignaturePacket(body));
    if (own && (!signature || !isSelfIssued(signature, key) || fits(signature, own) !== false)) return [own];
    const type = signatureType(body);
    const revokes = type === SIGNATURE_TYPE.subkeyRevocation || type === SIGNATURE_TYPE.certificationRevocation;
    const isOwn = signature !== null && isSelfIssued(signature, key);
    if (!isOwn && type !== SIGNATURE_TYPE.subkeyRevocation) return [];
    placings += ordered[subject].size;
    if (placings > MAX_PLACINGS) throw new KeysignError('limit', 'too many of its signatures are out of place');
    const found = [...ordered[subject].values()].filter((part) => (signature && fits(signature, part)) ?? revokes);
    // Some writers get the two digest bytes wrong, so it may be in its place after all.
    return own ? [own, ...found] : found;
  }

  function place(bodies: readonly Buffer[], behind?: { subject: 'userIds' | 'subkeys'; part: Part | undefined }): void {
    for (const body of bodies) {
      const subject = subjectOf(signatureType(body));
      const own = subject === null || subject === behind?.subject ? behind?.part : undefined;
      const places =
        subject === 'userIds' || subject === 'subkeys' ? placesOf(body, subject, own) : [own ?? ordered.primary];
      for (const to of places) {
        const movesBinding = to !== own && isBinding(signatureType(body));
        hasMovedBinding ||= movesBinding;
        if (withBindings || !movesBinding) to.signatures.push(body);
      }
    }
  }
  place(raw.primary.signatures);
  for (const subject of ['userIds', 'subkeys'] as const)
    for (const [id, { signatures }] of raw[subject]) place(signatures, { subject, part: ordered[subject].get(id) });
  place(strays);
  return { ordered, hasMovedBinding };
}

export function packetsOf({ primary, userIds, subkeys }: RawCertificate): Packet[] {
  const signed = (tag: number, body: Buffer, signatures: Buffer[]): Packet[] => [
    { tag, body },
    ...[...new Map(signatures.map((signature) => [signature.toString('latin1'), signature])).values()].map(
      (signature) => ({ tag: PACKET.signature, body: signature }),
    ),
  ];
  return [
    ...signed(PACKET.publicKey, primary.value.body, primary.signatures),
    ...[...userIds.values()].flatMap(({ value, signatures }) => signed(PACKET.userId, value, signatures)),
    ...[...subkeys.values()].flatMap(({ value, signatures }) => signed(PACKET.publicSubkey, value.body, signatures)),
  ];
}

/** All of its public packets. */
export function encodeCertificate(raw: RawCertificate): Buffer {
  return Buffer.concat(packetsOf(raw).map(encodePacket));
}

const SENSITIVE = 0x40;

/**
 * For handing to others: as `gpg --export` does, it leaves out the certifications that are marked as local, and a
 * designated revoker who is marked as sensitive and has not acted.
 */
export function exportCertificate(raw: RawCertificate): Buffer {
  const packets = packetsOf(raw);
  const revocations: (number | undefined)[] = [SIGNATURE_TYPE.keyRevocation, SIGNATURE_TYPE.subkeyRevocation];
  const isRevocation = ({ tag, body }: Packet): boolean =>
    tag === PACKET.signature && revocations.includes(signatureType(body));
  const hasRevocation = packets.some(isRevocation);
  const isPrivate = (packet: Packet): boolean => {
    const signature = packet.tag === PACKET.signature ? tryParse(() => parseSignaturePacket(packet.body)) : null;
    if (!signature || isRevocation(packet)) return false;
    const { type, hashed } = signature;
    const isSensitive = Boolean((findSubpacket(hashed, SUBPACKET.revoker)?.[0] ?? 0) & SENSITIVE);
    return (
      findSubpacket(hashed, SUBPACKET.exportable)?.[0] === 0 ||
      (type === SIGNATURE_TYPE.directKey && isSensitive && !hasRevocation)
    );
  };
  return Buffer.concat(packets.filter((packet) => !isPrivate(packet)).map(encodePacket));
}
