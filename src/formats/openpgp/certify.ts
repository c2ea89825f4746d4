// Self-signed OpenPGP certificates for keys that have none: RFC 9580 section 10.1.
import { KEY_FLAG } from '../../crypto/openpgp/certificate.js';
import { encodeKeyPacket, hashedKey, type KeyPacket } from '../../crypto/openpgp/key.js';
import { Keyring } from '../../crypto/openpgp/keyring.js';
import { exportCertificate, hashedUserId, packetsOf } from '../../crypto/openpgp/raw.js';
import type { SignaturePacket } from '../../crypto/openpgp/signature.js';
import { parseSignaturePacket, SIGNATURE_TYPE, SUBPACKET, timeSubpacket } from '../../crypto/openpgp/signature.js';
import { sameKey } from '../../crypto/public-key.js';
import { refuseUnfitKey, type Signer } from '../../crypto/signer.js';
import { uint32 } from '../../encoding/bytes.js';
import { encodePacket, PACKET, parsePackets } from '../../encoding/packets.js';
import { isAhead } from '../../encoding/time.js';
import { KeysignError, tryParse, unsupported } from '../../errors.js';
import { armorOpenPgp, encodeSubpacket, hashFor, signOpenPgp } from './sign.js';
import { openPgpKeysOf } from './sign-data.js';

export interface CertificateRequest {
  readonly userId: string;
  readonly now: number;
  /**
   * Null means never. If it is left out, a renewed certificate gets its old lifetime again, and a new one never
   * expires.
   */
  readonly expires?: number | null | undefined;
  /** Other keys to bind as signing subkeys. */
  readonly subkeys: readonly Signer[];
  /** For a key that has just been made, its packet. Any other key with no certificate gets a fixed date. */
  readonly newKey?: KeyPacket | undefined;
}

export function armorCertificate(data: Buffer): string {
  return armorOpenPgp('PGP PUBLIC KEY BLOCK', data, parsePackets(data)[0]?.body[0] ?? 4);
}

/** What a self-signature says apart from its times and its issuer. */
function lastingSubpackets({ hashed }: SignaturePacket): Buffer[] {
  const { created, lifetime, keyLifetime, issuerKeyId, issuerFingerprint } = SUBPACKET;
  const renewed: number[] = [created, lifetime, keyLifetime, issuerKeyId, issuerFingerprint];
  return hashed
    .filter(({ type }) => !renewed.includes(type))
    .map(({ type, critical, data }) => encodeSubpacket(critical ? type | 0x80 : type, data));
}

/**
 * Makes a certificate for the key, or renews the one that it has, keeping its user ids, subkeys and older signatures.
 */
export async function certify(signer: Signer, request: CertificateRequest): Promise<Buffer> {
  const { userId, now, subkeys } = request;
  for (const each of [signer, ...subkeys]) refuseUnfitKey(each, 'OpenPGP');
  const [known] = openPgpKeysOf(signer, now);
  const old = known?.certificate;
  if (old && known.key !== old.primary) {
    throw new KeysignError(
      'usage',
      `the key is a subkey of ${old.primary.fingerprint}, and only the primary key can renew that certificate`,
      'name the primary key',
    );
  }
  if (old && old.primary.version === 5) throw unsupported('keysign renews only certificates of versions 4 and 6');
  if (old && old.primary.revoked !== null)
    throw new KeysignError(
      'key-unusable',
      `OpenPGP key ${old.primary.fingerprint} is revoked, and cannot be renewed`,
      'make a new key: keysign key generate --format openpgp FILE',
    );
  const primary = old?.primary ?? request.newKey ?? encodeKeyPacket(signer.publicKey);

  const asBefore = old?.primary.expires
    ? now + Math.max(old.primary.expires - old.primary.binding.created, 86400)
    : null;
  const expires = request.expires === undefined ? asBefore : request.expires;

  // The new self-signatures must be later than the old ones, which may be from a clock that is a little ahead. Of two
  // from the same second, verifiers disagree on which counts.
  const earlier = old ? packetsOf(old.raw).filter(({ tag }) => tag === PACKET.signature) : [];
  const times = earlier.map(({ body }) => tryParse(() => parseSignaturePacket(body))?.created ?? 0);
  const created = times.reduce((latest, time) => (isAhead(time, now) ? latest : Math.max(latest, time + 1)), now);
  const signatureBy = (
    by: Signer,
    key: KeyPacket,
    type: number,
    parts: Buffer[],
    subpackets: Buffer[] = [],
  ): Promise<Buffer> =>
    signOpenPgp(Buffer.concat([hashedKey(primary), ...parts]), by, {
      key,
      type,
      created,
      subpackets,
      hash: hashFor(by),
    });

  const packets = [encodePacket({ tag: PACKET.publicKey, body: primary.body })];
  const lifetime = expires === null ? [] : [encodeSubpacket(SUBPACKET.keyLifetime, uint32(expires - primary.created))];
  const properties = [
    encodeSubpacket(SUBPACKET.keyFlags, Buffer.of(KEY_FLAG.certify | (old?.primary.flags ?? KEY_FLAG.sign))),
    // SHA-512, SHA-384 and SHA-256; AES-256 and AES-128; integrity-protected messages.
    encodeSubpacket(SUBPACKET.preferredHashes, Buffer.of(10, 9, 8)),
    encodeSubpacket(SUBPACKET.preferredCiphers, Buffer.of(9, 7)),
    encodeSubpacket(SUBPACKET.features, Buffer.of(1)),
  ];
  // Version 6 needs a direct-key signature. What one says of the expiry overrules the user ids, so it is renewed too.
  if (primary.version === 6 || old?.primary.binding.type === SIGNATURE_TYPE.directKey) {
    const subpackets = [...(old ? lastingSubpackets(old.primary.binding) : properties), ...lifetime];
    packets.push(await signatureBy(signer, primary, SIGNATURE_TYPE.directKey, [], subpackets));
  }
  for (const text of new Set([userId, ...(old?.userIds ?? [])])) {
    const body = Buffer.from(text);
    const mark = text === userId ? [encodeSubpacket(SUBPACKET.primaryUserId, Buffer.of(1))] : [];
    const subpackets = [...properties, ...lifetime, ...mark];
    packets.push(
      encodePacket({ tag: PACKET.userId, body }),
      await signatureBy(signer, primary, SIGNATURE_TYPE.positiveCertification, [hashedUserId(body)], subpackets),
    );
  }
  // Remove each subkey's own expiry, so that it expires with the primary key.
  for (const key of old?.keys
    .slice(1)
    .filter(({ revoked, binding }) => revoked === null && timeSubpacket(binding.hashed, SUBPACKET.keyLifetime)) ?? []) {
    const kept: number[] = [SUBPACKET.keyFlags, SUBPACKET.embeddedSignature];
    const subpackets = [
      ...key.binding.hashed,
      ...key.binding.unhashed.filter(({ type }) => type === SUBPACKET.embeddedSignature),
    ]
      .filter(({ type }) => kept.includes(type))
      .map(({ type, data }) => encodeSubpacket(type, data));
    packets.push(
      encodePacket({ tag: PACKET.publicSubkey, body: key.body }),
      await signatureBy(signer, primary, SIGNATURE_TYPE.subkeyBinding, [hashedKey(key)], subpackets),
    );
  }
  for (const subkey of subkeys) {
    if (sameKey(subkey.publicKey, signer.publicKey)) throw new KeysignError('usage', 'a key cannot be its own subkey');
    const key =
      old?.keys.find(({ publicKey }) => publicKey && sameKey(publicKey, subkey.publicKey)) ??
      encodeKeyPacket(subkey.publicKey, primary.created, primary.version);
    const [backSignature] = parsePackets(
      await signatureBy(subkey, key, SIGNATURE_TYPE.primaryKeyBinding, [hashedKey(key)]),
    );
    const subpackets = [
      encodeSubpacket(SUBPACKET.keyFlags, Buffer.of(KEY_FLAG.sign)),
      encodeSubpacket(SUBPACKET.embeddedSignature, backSignature?.body ?? Buffer.alloc(0)),
    ];
    packets.push(
      encodePacket({ tag: PACKET.publicSubkey, body: key.body }),
      await signatureBy(signer, primary, SIGNATURE_TYPE.subkeyBinding, [hashedKey(key)], subpackets),
    );
  }

  const keyring = new Keyring(now);
  keyring.add([...(old ? packetsOf(old.raw) : []), ...parsePackets(Buffer.concat(packets))]);
  return Buffer.concat(keyring.all().map(({ raw }) => exportCertificate(raw)));
}
