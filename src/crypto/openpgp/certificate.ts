// What a certificate's own signatures say about its keys: RFC 9580 section 10.1. Where the RFC leaves a choice, this
// follows gpg: the newest self-signature rules for all time, and a revocation counts whatever its reason or date.
import { uint32, upperHex } from '../../encoding/bytes.js';
import { tryParse } from '../../errors.js';
import { ALGORITHM, hashedKey, type KeyPacket, keyIdOf } from './key.js';
import {
  findSubpacket,
  isSignatureOver,
  parseSignaturePacket,
  SIGNATURE_TYPE,
  type SignaturePacket,
  SUBPACKET,
  timeSubpacket,
  unknownCriticalSubpacket,
} from './signature.js';

export const KEY_FLAG = { certify: 0x01, sign: 0x02, encrypt: 0x0c, authenticate: 0x20 } as const;

/** A user id or a subkey, with the bodies of the signature packets that follow it. */
export interface Component<T> {
  readonly value: T;
  readonly signatures: Buffer[];
}

/** A certificate as it was read. Nothing in it has been checked. */
export interface RawCertificate {
  readonly primary: Component<KeyPacket>;
  readonly userIds: Map<string, Component<Buffer>>;
  readonly subkeys: Map<string, Component<KeyPacket>>;
}

export interface CertifiedKey extends KeyPacket {
  /** `KEY_FLAG` bits. */
  readonly flags: number;
  /** False for a subkey that has not signed the primary key in return: anyone could have claimed it. */
  readonly crossCertified: boolean;
  /** For a subkey, these two take the primary key's into account. */
  readonly expires: number | null;
  readonly revoked: number | null;
  /** The self-signature that rules it. */
  readonly binding: SignaturePacket;
}

export interface OpenPgpCertificate {
  readonly raw: RawCertificate;
  readonly primary: CertifiedKey;
  /** The primary key, then each subkey that is bound to it. */
  readonly keys: readonly CertifiedKey[];
  /** Those that are self-signed and not revoked, the primary one first. */
  readonly userIds: readonly string[];
}

export function hashedUserId(userId: Buffer): Buffer {
  return Buffer.concat([Buffer.of(0xb4), uint32(userId.length), userId]);
}

/** The readable signatures, newest first; of two from the same second, the one that came later. */
function newestFirst(bodies: readonly Buffer[]): SignaturePacket[] {
  const signatures = bodies.flatMap((body) => tryParse(() => parseSignaturePacket(body)) ?? []);
  return signatures.reverse().sort((a, b) => b.created - a.created);
}

/** A revocation that names the key as its issuer and cannot be checked, for its hash say, still counts. */
function withdraws(key: KeyPacket, signature: SignaturePacket, parts: Buffer[]): boolean {
  return (signature.issuerKeyId ?? key.keyId) === key.keyId && isSignatureOver(signature, key, parts) !== false;
}

/** What grants something must be checked, and understood in full. */
function grants(key: KeyPacket, signature: SignaturePacket, parts: Buffer[]): boolean {
  const readable = tryParse(() => timeSubpacket(signature.hashed, SUBPACKET.keyLifetime)) !== null;
  const isSound = readable && signature.created >= key.created && !unknownCriticalSubpacket(signature);
  return (
    isSound && (signature.issuerKeyId ?? key.keyId) === key.keyId && isSignatureOver(signature, key, parts) === true
  );
}

function isLive(signature: SignaturePacket, now: number): boolean {
  return signature.expires === null || signature.expires > now;
}

function keyExpiry(key: KeyPacket, signatures: SignaturePacket[]): number | null {
  const lifetime = signatures.map(({ hashed }) => timeSubpacket(hashed, SUBPACKET.keyLifetime)).find(Boolean);
  return lifetime ? key.created + lifetime : null;
}

const ENCRYPTING: readonly number[] = [
  ALGORITHM.rsaEncryptOnly,
  ALGORITHM.elgamal,
  ALGORITHM.ecdh,
  ALGORITHM.x25519,
  ALGORITHM.x448,
];

/** Keys from before key flags may do whatever their algorithm can. */
function keyFlags(key: KeyPacket, signatures: SignaturePacket[]): number {
  const signing = KEY_FLAG.certify | KEY_FLAG.sign | KEY_FLAG.authenticate;
  const possible = ENCRYPTING.includes(key.algorithm)
    ? KEY_FLAG.encrypt
    : signing | (key.algorithm === ALGORITHM.rsa ? KEY_FLAG.encrypt : 0);
  const stated = signatures.map(({ hashed }) => findSubpacket(hashed, SUBPACKET.keyFlags)).find(Boolean);
  return stated ? (stated[0] ?? 0) & possible : possible;
}

function earliest(...times: (number | null | undefined)[]): number | null {
  const known = times.filter((time) => typeof time === 'number');
  return known.length > 0 ? Math.min(...known) : null;
}

interface BoundUserId {
  readonly text: string;
  readonly binding: SignaturePacket;
}

function bindUserId(primary: KeyPacket, { value, signatures }: Component<Buffer>, now: number): BoundUserId[] {
  const parts = [hashedKey(primary), hashedUserId(value)];
  const all = newestFirst(signatures);
  const certifies = ({ type }: SignaturePacket): boolean =>
    type >= SIGNATURE_TYPE.genericCertification && type <= SIGNATURE_TYPE.positiveCertification;
  const binding = all.find((signature) => certifies(signature) && grants(primary, signature, parts));
  if (!binding || !isLive(binding, now)) return [];
  const revokes = (signature: SignaturePacket): boolean =>
    signature.type === SIGNATURE_TYPE.certificationRevocation &&
    signature.created >= binding.created &&
    withdraws(primary, signature, parts);
  return all.some(revokes) ? [] : [{ text: value.toString('utf8'), binding }];
}

/** The key ids of those whom the owner has allowed to revoke the key. */
function designatedRevokers(selfSignatures: SignaturePacket[]): string[] {
  const subpackets = selfSignatures.flatMap(({ hashed }) => hashed).filter(({ type }) => type === SUBPACKET.revoker);
  return subpackets.map(({ data }) => keyIdOf(upperHex(data.subarray(2))));
}

function isCrossCertified(subkey: KeyPacket, binding: SignaturePacket, parts: Buffer[]): boolean {
  const embedded = [...binding.hashed, ...binding.unhashed].filter(({ type }) => type === SUBPACKET.embeddedSignature);
  return newestFirst(embedded.map(({ data }) => data)).some(
    (signature) => signature.type === SIGNATURE_TYPE.primaryKeyBinding && grants(subkey, signature, parts),
  );
}

/** Null when nothing in the certificate is validly self-signed. `now` decides only which self-signatures have run out. */
export function validateCertificate(raw: RawCertificate, now: number): OpenPgpCertificate | null {
  const key = raw.primary.value;
  const own = [hashedKey(key)];
  const onPrimary = newestFirst(raw.primary.signatures);
  const direct = onPrimary.filter(
    (signature) => signature.type === SIGNATURE_TYPE.directKey && grants(key, signature, own),
  );
  const userIds = [...raw.userIds.values()].flatMap((userId) => bindUserId(key, userId, now));
  userIds.sort((a, b) => b.binding.created - a.binding.created);
  const newestDirect = direct.filter((signature) => isLive(signature, now)).slice(0, 1);
  const ruling = [...newestDirect, ...userIds.map(({ binding }) => binding)];
  const [newest] = ruling;
  if (!newest || (key.version === 6 && newestDirect.length === 0)) return null;

  // A designated revoker's key is seldom at hand, so what claims to come from one counts unchecked.
  const revokers = designatedRevokers([...direct, ...ruling]);
  const revocation = (type: number, parts: Buffer[]): number | undefined =>
    onPrimary.findLast(
      (signature) =>
        signature.type === type && (revokers.includes(signature.issuerKeyId ?? '') || withdraws(key, signature, parts)),
    )?.created;

  const primary: CertifiedKey = {
    ...key,
    flags: keyFlags(key, ruling),
    crossCertified: true,
    binding: newest,
    expires: keyExpiry(key, ruling),
    revoked: revocation(SIGNATURE_TYPE.keyRevocation, own) ?? null,
  };
  const subkeys = [...raw.subkeys.values()].flatMap(({ value: subkey, signatures }): CertifiedKey[] => {
    const parts = [...own, hashedKey(subkey)];
    const binding = newestFirst(signatures).find(
      (signature) =>
        signature.type === SIGNATURE_TYPE.subkeyBinding && isLive(signature, now) && grants(key, signature, parts),
    );
    if (!binding) return [];
    const flags = keyFlags(subkey, [binding]);
    const crossCertified = Boolean(flags & KEY_FLAG.sign) && isCrossCertified(subkey, binding, parts);
    const expires = earliest(primary.expires, keyExpiry(subkey, [binding]));
    const revoked = earliest(primary.revoked, revocation(SIGNATURE_TYPE.subkeyRevocation, parts));
    return [{ ...subkey, flags, crossCertified, expires, revoked, binding }];
  });

  const isPrimary = ({ binding }: BoundUserId): number =>
    findSubpacket(binding.hashed, SUBPACKET.primaryUserId)?.[0] ? 1 : 0;
  userIds.sort((a, b) => isPrimary(b) - isPrimary(a));
  return { raw, primary, keys: [primary, ...subkeys], userIds: userIds.map(({ text }) => text) };
}
