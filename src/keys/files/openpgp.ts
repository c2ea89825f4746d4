// OpenPGP key files, with or without their secret parts: RFC 9580 sections 5.5.3 and 10.2.
import type { KeyObject } from 'node:crypto';
import { EDWARDS } from '../../crypto/algorithms.js';
import { type KeyPacket, parseKeyPacket } from '../../crypto/openpgp/key.js';
import { Keyring } from '../../crypto/openpgp/keyring.js';
import { hasNativeValue } from '../../crypto/openpgp/signature.js';
import { localSigner, rsaPrivateKey, scalarPrivateKey } from '../../crypto/private-key.js';
import { isEdwards, type PublicKey } from '../../crypto/public-key.js';
import type { Signer } from '../../crypto/signer.js';
import { ByteReader } from '../../encoding/bytes.js';
import { encodePacket, PACKET, parsePackets, readMpi } from '../../encoding/packets.js';
import { about, malformed, tryParse, unsupported } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { withPassphrase } from '../../host/secrets.js';
import type { Holding, Origin } from '../holding.js';

/** GnuPG's mark for a key whose secret part is elsewhere: on a card, or left out of the export. */
const S2K_GNU = 101;

function protection(packet: KeyPacket, body: Buffer): 'none' | 'passphrase' | 'absent' {
  const reader = new ByteReader(body.subarray(packet.body.length), 'the OpenPGP secret key');
  const usage = reader.uint8();
  if (usage === 0) return 'none';
  // Before the S2K type: the cipher; for AEAD its mode; from version 5 on, one or two lengths.
  reader.take(1 + (usage === 253 ? 1 : 0) + packet.version - 4);
  return usage >= 253 && reader.uint8() === S2K_GNU ? 'absent' : 'passphrase';
}

function readSecret(packet: KeyPacket, key: PublicKey, body: Buffer): KeyObject {
  const reader = new ByteReader(body.subarray(packet.body.length + 1), 'the OpenPGP secret key');
  if (packet.version === 5) reader.take(5);
  // OpenPGP stores the inverse of p modulo q, so its two primes trade places.
  if (key.type === 'rsa')
    return rsaPrivateKey(key, {
      d: readMpi(reader),
      q: readMpi(reader),
      p: readMpi(reader),
      qInverse: readMpi(reader),
    });
  return scalarPrivateKey(
    key,
    isEdwards(key) && hasNativeValue(packet.algorithm) ? reader.take(EDWARDS[key.type].bytes) : readMpi(reader),
  );
}

/** The packet's body with the encryption taken off; null for a wrong passphrase. */
async function decrypt(body: Buffer, passphrase: Buffer): Promise<Buffer | null> {
  const openpgp = await import('openpgp');
  const config = { ...openpgp.config, enableParsingV5Entities: true };
  const allowed = { [PACKET.secretKey]: openpgp.SecretKeyPacket };
  try {
    const [packet] = await openpgp.PacketList.fromBinary(
      encodePacket({ tag: PACKET.secretKey, body }),
      allowed as never,
      config,
    );
    if (!(packet instanceof openpgp.SecretKeyPacket)) throw new Error('unreadable packet');
    await packet.decrypt(passphrase.toString());
    return Buffer.from(packet.write());
  } catch (error) {
    if (error instanceof Error && error.message.includes('Incorrect key passphrase')) return null;
    throw unsupported(
      'the OpenPGP key is damaged, or protected in a way that keysign cannot open',
      'import it into gpg and export it again',
    );
  }
}

function secretSigner(context: Context, body: Buffer, origin: Origin): [string, Signer][] {
  const packet = tryParse(() => parseKeyPacket(body));
  const key = packet?.publicKey;
  if (!packet || !key) return [];
  const kind = protection(packet, body);
  const open = async (passphrase: Buffer): Promise<Buffer | null> =>
    passphrase.length > 0 ? decrypt(body, passphrase) : null;
  const unlock = async (): Promise<KeyObject> => {
    try {
      return readSecret(
        packet,
        key,
        kind === 'none' ? body : await withPassphrase(context, `key ${packet.keyId} in ${origin.label}`, body, open),
      );
    } catch (error) {
      throw about(origin.label, error);
    }
  };
  return kind === 'absent' ? [] : [[packet.fingerprint, localSigner(key, unlock)]];
}

export function readOpenPgpKeys(context: Context, data: Buffer, origin: Origin): Holding {
  const packets = parsePackets(data);
  const keyring = new Keyring(context.clock.now());
  const { skipped, revocations } = keyring.add(packets);
  const certificates = keyring.all();
  if (certificates.length === 0) {
    if (skipped[0]) throw unsupported(skipped[0]);
    throw malformed(
      revocations.length > 0
        ? 'it is a revocation, not a key'
        : 'the OpenPGP key has no self-signature that keysign can verify',
    );
  }
  const secrets = packets.filter(({ tag }) => tag === PACKET.secretKey || tag === PACKET.secretSubkey);
  return {
    kind: 'openpgp',
    certificates,
    signers: new Map(secrets.flatMap(({ body }) => secretSigner(context, body, origin))),
  };
}
