// What a certificate's own signatures say about its keys: RFC 9580 section 10.1. Where the RFC leaves a choice, this
// follows gpg: the newest self-signature rules for all time, and a revocation counts whatever its reason or date.
import { upperHex } from '../../encoding/bytes.js';
import { malformed, tryParse } from '../../errors.js';
import { ALGORITHM, algorithmRefusal, hashedKey, isPostQuantum, type KeyPacket, keyIdOf } from './key.js';
import { type Component, hashedUserId, isCertification, isSelfIssued, putInOrder, type RawCertificate } from './raw.js';
import {
  findSubpacket,
  HASH_IDS,
  isSignatureOver,
  parseSignaturePacket,
  SIGNATURE_TYPE,
  type SignaturePacket,
  SUBPACKET,
  signatureType,
  timeSubpacket,
  unknownCriticalSubpacket,
} from './signature.js';

export const KEY_FLAG = { certify: 0x01, sign: 0x02, encrypt: 0x0c, authenticate: 0x20 } as const;

export interface Standards {
  /** It decides only which self-signatures have run out, and is asked only about one that can. */
  now(): number;
  /**
   * The result is to hold at any time. A self-signature that has an end of its own is then never dropped: its key or user
   * id expires with it. Dropping it would change old verdicts, and lift the limits that it states.
   */
  readonly isTimeless?: boolean;
  /** A self-signature with one of these grants nothing. A revocation still counts. */
  readonly weakHashes: readonly string[];
}

export interface CertifiedKey extends KeyPacket {
  /** `KEY_FLAG` bits. */
  readonly flags: number;
  /** False for a subkey that has not signed the primary key in return: anyone could have claimed it. */
  readonly crossCertified: boolean;
  /** For a subkey, these two take the primary key's into account. */
  readonly expires: number | null;
  readonly revoked: number | null;
  /** The self-signature that rules it. For a revoked primary key that has none left, its revocation. */
  readonly binding: SignaturePacket;
}

export interface OpenPgpCertificate {
  readonly raw: RawCertificate;
  readonly primary: CertifiedKey;
  /** The primary key, then each subkey that is bound to it. */
  readonly keys: readonly CertifiedKey[];
  /** Those that are self-signed and not revoked, the primary one first. */
  readonly userIds: readonly string[];
  /** Under `isTimeless`, the user ids whose self-signatures have an end. */
  readonly userIdExpiries: readonly { readonly userId: string; readonly expires: number }[];
}

/** The readable signatures, newest first; of two from the same second, the one that came later. */
function newestFirst(bodies: readonly Buffer[]): SignaturePacket[] {
  const signatures = bodies.flatMap((body) => tryParse(() => parseSignaturePacket(body)) ?? []);
  return signatures.reverse().sort((a, b) => b.created - a.created);
}

/** A revocation that cannot be read counts. */
function hasUnreadable(type: number, { signatures }: Component<unknown>): boolean {
  return signatures.some((body) => signatureType(body) === type && !tryParse(() => parseSignaturePacket(body)));
}

/** So does one that names the key as its issuer and cannot be checked, for its hash say. */
function withdraws(key: KeyPacket, signature: SignaturePacket, parts: Buffer[]): boolean {
  return isSelfIssued(signature, key) && isSignatureOver(signature, key, parts) !== false;
}

/** What grants something must be checked, and understood in full. */
function grants(key: KeyPacket, signature: SignaturePacket, parts: Buffer[], { weakHashes }: Standards): boolean {
  const readable = tryParse(() => timeSubpacket(signature.hashed, SUBPACKET.keyLifetime)) !== null;
  const isSound = readable && signature.created >= key.created && !unknownCriticalSubpacket(signature);
  const isWeak = weakHashes.includes(HASH_IDS.get(signature.hashId) ?? '');
  return isSound && !isWeak && isSelfIssued(signature, key) && isSignatureOver(signature, key, parts) === true;
}

function isLive(signature: SignaturePacket, { now, isTimeless }: Standards): boolean {
  return signature.expires === null || isTimeless || signature.expires > now();
}

function keyExpiry(key: KeyPacket, signatures: SignaturePacket[]): number | null {
  const lifetime = signatures.map(({ hashed }) => timeSubpacket(hashed, SUBPACKET.keyLifetime)).find(Boolean);
  return lifetime ? key.created + lifetime : null;
}

/** The key's expiry by this signature, unless the signature itself has run out by then. */
function expiryBeforeItsEnd(key: KeyPacket, signature: SignaturePacket): number | null {
  const expiry = keyExpiry(key, [signature]);
  return expiry !== null && expiry < (signature.expires ?? Infinity) ? expiry : null;
}

const ENCRYPTING: readonly number[] = [
  ALGORITHM.rsaEncryptOnly,
  ALGORITHM.elgamal,
  ALGORITHM.ecdh,
  ALGORITHM.x25519,
  ALGORITHM.x448,
  ALGORITHM.mlKem768,
  ALGORITHM.mlKem1024,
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
  readonly value: Buffer;
  readonly binding: SignaturePacket;
}

function bindUserId(primary: KeyPacket, userId: Component<Buffer>, standards: Standards): BoundUserId[] {
  const { value } = userId;
  const parts = ({ version }: SignaturePacket): Buffer[] => [hashedKey(primary), hashedUserId(value, version)];
  const all = newestFirst(userId.signatures);
  const binding = all.find(
    (signature) => isCertification(signature.type) && grants(primary, signature, parts(signature), standards),
  );
  if (!binding || !isLive(binding, standards)) return [];
  const revokes = (signature: SignaturePacket): boolean =>
    signature.type === SIGNATURE_TYPE.certificationRevocation &&
    signature.created >= binding.created &&
    withdraws(primary, signature, parts(signature));
  return all.some(revokes) || hasUnreadable(SIGNATURE_TYPE.certificationRevocation, userId) ? [] : [{ value, binding }];
}

/** gpg's choice: one that is marked, then the one that was signed last, then the longest, then by its bytes. */
function primaryFirst(a: BoundUserId, b: BoundUserId): number {
  const mark = ({ binding }: BoundUserId): number =>
    findSubpacket(binding.hashed, SUBPACKET.primaryUserId)?.[0] ? 1 : 0;
  return (
    mark(b) - mark(a) ||
    b.binding.created - a.binding.created ||
    b.value.length - a.value.length ||
    b.value.compare(a.value)
  );
}

/** The key ids of those whom the owner has allowed to revoke the key. */
function designatedRevokers(selfSignatures: SignaturePacket[]): string[] {
  const subpackets = selfSignatures.flatMap(({ hashed }) => hashed).filter(({ type }) => type === SUBPACKET.revoker);
  return subpackets.map(({ data }) => keyIdOf(upperHex(data.subarray(2))));
}

function isCrossCertified(subkey: KeyPacket, binding: SignaturePacket, parts: Buffer[], standards: Standards): boolean {
  const embedded = [...binding.hashed, ...binding.unhashed].filter(({ type }) => type === SUBPACKET.embeddedSignature);
  return newestFirst(embedded.map(({ data }) => data)).some(
    (signature) => signature.type === SIGNATURE_TYPE.primaryKeyBinding && grants(subkey, signature, parts, standards),
  );
}

function validateInOrder(raw: RawCertificate, standards: Standards): OpenPgpCertificate {
  const key = raw.primary.value;
  const own = [hashedKey(key)];
  const direct = newestFirst(raw.primary.signatures).filter(
    (signature) => signature.type === SIGNATURE_TYPE.directKey && grants(key, signature, own, standards),
  );
  const userIds = [...raw.userIds.values()].flatMap((userId) => bindUserId(key, userId, standards));
  userIds.sort((a, b) => b.binding.created - a.binding.created);
  const newestDirect = direct.filter((signature) => isLive(signature, standards)).slice(0, 1);
  const governing = [...newestDirect, ...userIds.map(({ binding }) => binding)];
  const inForce = key.version === 6 ? newestDirect[0] : governing[0];

  // A designated revoker's key is seldom at hand, so what claims to come from one counts unchecked.
  const revokers = designatedRevokers([...direct, ...governing]);
  const revocation = (type: number, component: Component<KeyPacket>, parts: Buffer[]): number | null =>
    newestFirst(component.signatures.filter((body) => signatureType(body) === type)).findLast(
      (signature) => revokers.includes(signature.issuerKeyId ?? '') || withdraws(key, signature, parts),
    )?.created ?? (hasUnreadable(type, component) ? component.value.created : null);

  const revoked = revocation(SIGNATURE_TYPE.keyRevocation, raw.primary, own);
  // A revoked key often loses its user ids too. It grants nothing either way, and its signatures should say why.
  const isRevocation = ({ type }: SignaturePacket): boolean => type === SIGNATURE_TYPE.keyRevocation;
  const newest = inForce ?? (revoked === null ? undefined : newestFirst(raw.primary.signatures).find(isRevocation));
  if (!newest)
    throw malformed(algorithmRefusal(key.algorithm) ?? 'it has no self-signature in force that keysign can verify');

  const lastEndOf = (signatures: readonly SignaturePacket[]): number | null => {
    const last = signatures.reduce((latest, { expires }) => Math.max(latest, expires ?? Infinity), -Infinity);
    return standards.isTimeless && Number.isFinite(last) ? last : null;
  };
  // Under `isTimeless`, a self-signature with an end can only take away from what the others say.
  const lasting = governing.filter((signature) => lastEndOf([signature]) === null);
  const ending = governing.filter((signature) => lastEndOf([signature]) !== null);
  const primary: CertifiedKey = {
    ...key,
    flags: keyFlags(key, governing) & keyFlags(key, lasting),
    crossCertified: true,
    binding: newest,
    expires: earliest(
      keyExpiry(key, lasting),
      ...ending.map((signature) => expiryBeforeItsEnd(key, signature)),
      lastEndOf(key.version === 6 ? newestDirect : governing),
      lastEndOf(userIds.map(({ binding }) => binding)),
    ),
    revoked,
  };
  const subkeys = [...raw.subkeys.values()].flatMap((component): CertifiedKey[] => {
    const subkey = component.value;
    const parts = [...own, hashedKey(subkey)];
    // The post-quantum draft forbids these hashes in a binding, whatever the primary key's algorithm.
    const weakHashes = [...standards.weakHashes, ...(isPostQuantum(subkey.algorithm) ? ['sha1', 'ripemd160'] : [])];
    const binding = newestFirst(component.signatures).find(
      (signature) =>
        signature.type === SIGNATURE_TYPE.subkeyBinding &&
        isLive(signature, standards) &&
        grants(key, signature, parts, { ...standards, weakHashes }),
    );
    if (!binding) return [];
    const flags = keyFlags(subkey, [binding]);
    const crossCertified = Boolean(flags & KEY_FLAG.sign) && isCrossCertified(subkey, binding, parts, standards);
    const expires = earliest(primary.expires, keyExpiry(subkey, [binding]), lastEndOf([binding]));
    const revoked = earliest(primary.revoked, revocation(SIGNATURE_TYPE.subkeyRevocation, component, parts));
    return [{ ...subkey, flags, crossCertified, expires, revoked, binding }];
  });

  const texts = userIds.sort(primaryFirst).map(({ value }) => value.toString('utf8'));
  const userIdExpiries = userIds.flatMap(({ value, binding }) => {
    const expires = lastEndOf([binding]);
    return expires === null ? [] : { userId: value.toString('utf8'), expires };
  });
  return { raw, primary, keys: [primary, ...subkeys], userIds: texts, userIdExpiries };
}

/**
 * Throws when nothing in it is validly self-signed. `strays` are signatures that stood behind nothing of it. gpg does
 * not always find the place of a binding that was moved, so such a binding can only take something away.
 */
export function validateCertificate(
  raw: RawCertificate,
  strays: readonly Buffer[],
  standards: Standards,
): OpenPgpCertificate {
  const { ordered, hasMovedBinding } = putInOrder(raw, strays, { withBindings: true });
  const repaired = validateInOrder(ordered, standards);
  if (!hasMovedBinding) return repaired;
  const asItStood = validateInOrder(putInOrder(raw, strays, { withBindings: false }).ordered, standards);
  const lesserOf = (key: CertifiedKey, other: CertifiedKey): CertifiedKey => ({
    ...key,
    flags: key.flags & other.flags,
    crossCertified: key.crossCertified && other.crossCertified,
    expires: earliest(key.expires, other.expires),
  });
  const primary = lesserOf(repaired.primary, asItStood.primary);
  const subkeys = repaired.keys.slice(1).flatMap((key) => {
    const other = asItStood.keys.slice(1).find(({ fingerprint }) => fingerprint === key.fingerprint);
    return other ? [lesserOf(key, other)] : [];
  });
  const userIds = repaired.userIds.filter((userId) => asItStood.userIds.includes(userId));
  const userIdExpiries = [...repaired.userIdExpiries, ...asItStood.userIdExpiries];
  return { raw: ordered, primary, keys: [primary, ...subkeys], userIds, userIdExpiries };
}
