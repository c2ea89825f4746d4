// OpenPGP key files, with or without their secret parts: RFC 9580 sections 5.5.3 and 10.2.
import type { KeyObject } from 'node:crypto';
import { EDWARDS } from '../../crypto/algorithms.js';
import { algorithmRefusal, type KeyPacket, parseKeyPacket } from '../../crypto/openpgp/key.js';
import { describeUnusable, isUsable, Keyring } from '../../crypto/openpgp/keyring.js';
import { hasNativeValue } from '../../crypto/openpgp/signature.js';
import { openPgpCompositeSigner, seedsLength } from '../../crypto/post-quantum/openpgp-key.js';
import { localSigner, rsaPrivateKey, scalarPrivateKey } from '../../crypto/private-key.js';
import { isComposite, isEdwards, type PublicKey } from '../../crypto/public-key.js';
import type { Signer } from '../../crypto/signer.js';
import { ByteReader } from '../../encoding/bytes.js';
import { PACKET, type Packet, parsePackets, readMpi } from '../../encoding/packets.js';
import { about, malformed, tryParse, unsupported } from '../../errors.js';
import type { Context } from '../../host/context.js';
import type { Holding, KeyOrigin } from '../holding.js';
import { decrypter, protection } from './openpgp-protection.js';
import { lockOn } from './unlock.js';

/** The secret fields of a packet that has no protection. */
function secretFields(packet: KeyPacket, body: Buffer): ByteReader {
  const reader = new ByteReader(body.subarray(packet.body.length + 1), 'the OpenPGP secret key');
  if (packet.version === 5) reader.take(5);
  return reader;
}

function readSecret(packet: KeyPacket, key: PublicKey, reader: ByteReader): KeyObject {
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

/** Null if the packet has no secret part, or one that cannot sign. */
export function secretSigner(context: Context, secret: Packet, packet: KeyPacket, origin: KeyOrigin): Signer | null {
  const { body } = secret;
  const key = packet.publicKey;
  if (!key) return null;
  const kind = protection(packet, body);
  if (kind === 'absent') return null;
  const opened = async (): Promise<Buffer> => {
    if (kind === 'none') return body;
    const lock = await lockOn(context, body);
    // Hand back before `decrypter` loads openpgp, which would hold up the agent's other callers.
    if (!lock.recalled) context.resident?.handBack();
    const subject = `key ${packet.keyId} in ${origin.label}`;
    return lock.recalled ?? lock.unlock(subject, await decrypter(secret, packet, kind));
  };
  async function unlock<T>(read: (fields: ByteReader) => T): Promise<T> {
    try {
      return read(secretFields(packet, await opened()));
    } catch (error) {
      throw about(origin.label, error);
    }
  }
  return isComposite(key)
    ? openPgpCompositeSigner(key, () => unlock((fields) => fields.take(seedsLength(key))))
    : localSigner(key, () => unlock((fields) => readSecret(packet, key, fields)));
}

export function readOpenPgpKeys(context: Context, data: Buffer, origin: KeyOrigin): Holding & { kind: 'openpgp' } {
  const packets = parsePackets(data);
  const keyring = new Keyring(context.clock.now(), context.resident?.cache);
  const { skipped, revocations } = keyring.add(packets);
  const certificates = keyring.all().filter(isUsable);
  const unusable = keyring.all().flatMap((result) => (isUsable(result) ? [] : [result]));
  if (certificates.length === 0) {
    const refusal = unusable[0] && algorithmRefusal(unusable[0].raw.primary.value.algorithm);
    if (refusal) throw unsupported(refusal, 'name another key');
    if (unusable[0]) throw malformed(describeUnusable(unusable[0]));
    throw skipped[0] ?? malformed(revocations.length > 0 ? 'it is a revocation, not a key' : 'it holds no primary key');
  }
  const signers = new Map<string, Signer>();
  for (const secret of packets.filter(({ tag }) => tag === PACKET.secretKey || tag === PACKET.secretSubkey)) {
    const packet = tryParse(() => parseKeyPacket(secret.body));
    const signer = packet && secretSigner(context, secret, packet, origin);
    if (signer) signers.set(packet.fingerprint, signer);
  }
  return { kind: 'openpgp', certificates, unusable, skipped, signers };
}
