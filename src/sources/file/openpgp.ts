// OpenPGP key files, with or without their secret parts: RFC 9580 sections 5.5.3 and 10.2.
import type { KeyObject } from 'node:crypto';
import { EDWARDS } from '../../crypto/algorithms.js';
import { type KeyPacket, parseKeyPacket } from '../../crypto/openpgp/key.js';
import { describeUnusable, isUsable, Keyring } from '../../crypto/openpgp/keyring.js';
import { hasNativeValue } from '../../crypto/openpgp/signature.js';
import { localSigner, rsaPrivateKey, scalarPrivateKey } from '../../crypto/private-key.js';
import { isEdwards, type PublicKey } from '../../crypto/public-key.js';
import type { Signer } from '../../crypto/signer.js';
import { ByteReader } from '../../encoding/bytes.js';
import { encodePacket, PACKET, type Packet, parsePackets, readMpi } from '../../encoding/packets.js';
import { about, KeysignError, malformed, tryParse, unsupported } from '../../errors.js';
import type { Context } from '../../host/context.js';
import type { Holding, KeyOrigin } from '../holding.js';
import { lockOn, type Open } from './unlock.js';

/** GnuPG's mark for a key whose secret part is elsewhere: on a card, or left out of the export. */
const S2K_GNU = 101;

const S2K_ARGON2 = 4;
/** As a power of two, in KiB: the 2 GiB that RFC 9580 recommends. */
const MAX_ARGON2_MEMORY = 21;
/** Those that openpgp has: Triple-DES, CAST5, Blowfish, AES and Twofish. */
const CIPHERS: readonly number[] = [2, 3, 4, 7, 8, 9, 10];
/** The first byte of a secret part. Other values are forms from before 2002, which openpgp does not open. */
const USAGE = { none: 0, aead: 253, checked: 254 };

type Protection = 'none' | 'absent' | { readonly canOpen: boolean; readonly argon2Memory: number };

function protection(packet: KeyPacket, body: Buffer): Protection {
  const reader = new ByteReader(body.subarray(packet.body.length), 'the OpenPGP secret key');
  const usage = reader.uint8();
  if (usage === USAGE.none) return 'none';
  if (usage < USAGE.aead) return { canOpen: false, argon2Memory: 0 };
  // From version 5 on, a length comes before the cipher. After it: for AEAD its mode, and in version 6 another length.
  reader.take(packet.version > 4 ? 1 : 0);
  const cipher = reader.uint8();
  reader.take((usage === USAGE.aead ? 1 : 0) + (packet.version === 6 ? 1 : 0));
  const type = reader.uint8();
  if (type === S2K_GNU) return 'absent';
  const canOpen = usage <= USAGE.checked && CIPHERS.includes(cipher);
  // Argon2's memory follows its salt, passes and lanes.
  return { canOpen, argon2Memory: type === S2K_ARGON2 ? reader.take(19).readUInt8(18) : 0 };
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

/** An unsupported protection is refused before the prompt, so that it is never reported as a wrong passphrase. */
async function decrypter(secret: Packet, { canOpen, argon2Memory }: Exclude<Protection, string>): Promise<Open> {
  if (argon2Memory > MAX_ARGON2_MEMORY)
    throw new KeysignError('limit', 'its key derivation asks for more than 2 GiB of memory, which is the limit');
  const openpgp = await import('openpgp');
  const config = { ...openpgp.config, enableParsingV5Entities: true };
  // AEAD covers the packet's tag, so a subkey must be opened as one.
  const allowed = { [PACKET.secretKey]: openpgp.SecretKeyPacket, [PACKET.secretSubkey]: openpgp.SecretSubkeyPacket };
  const [packet] = await openpgp.PacketList.fromBinary(encodePacket(secret), allowed as never, config).catch(() => []);
  if (!(packet instanceof openpgp.SecretKeyPacket) || packet.isMissingSecretKeyMaterial() || !canOpen)
    throw unsupported(
      'the OpenPGP key is damaged, or protected in a way that keysign cannot open',
      'import it into gpg and export it again',
    );
  return async (passphrase) => {
    if (passphrase.length === 0) return null;
    try {
      await packet.decrypt(passphrase.toString());
      return Buffer.from(packet.write());
    } catch (error) {
      if (!(error instanceof Error && error.name === 'Argon2OutOfMemoryError')) return null;
      throw new KeysignError('limit', 'there is not enough memory for its key derivation');
    }
  };
}

function secretSigner(context: Context, secret: Packet, origin: KeyOrigin): [string, Signer][] {
  const { body } = secret;
  const packet = tryParse(() => parseKeyPacket(body));
  const key = packet?.publicKey;
  if (!packet || !key) return [];
  const kind = protection(packet, body);
  if (kind === 'absent') return [];
  const unlock = async (): Promise<KeyObject> => {
    try {
      if (kind === 'none') return readSecret(packet, key, body);
      const lock = await lockOn(context, body);
      // Hand back before `decrypter` loads openpgp, which would hold up the agent's other callers.
      if (!lock.recalled) context.resident?.handBack();
      const subject = `key ${packet.keyId} in ${origin.label}`;
      return readSecret(packet, key, lock.recalled ?? (await lock.unlock(subject, await decrypter(secret, kind))));
    } catch (error) {
      throw about(origin.label, error);
    }
  };
  return [[packet.fingerprint, localSigner(key, unlock)]];
}

export function readOpenPgpKeys(context: Context, data: Buffer, origin: KeyOrigin): Holding & { kind: 'openpgp' } {
  const packets = parsePackets(data);
  const keyring = new Keyring(context.clock.now(), context.resident?.cache);
  const { skipped, revocations } = keyring.add(packets);
  const certificates = keyring.all().filter(isUsable);
  const unusable = keyring.all().flatMap((result) => (isUsable(result) ? [] : [result]));
  if (certificates.length === 0) {
    if (unusable[0]) throw malformed(describeUnusable(unusable[0]));
    throw skipped[0] ?? malformed(revocations.length > 0 ? 'it is a revocation, not a key' : 'it holds no primary key');
  }
  const secrets = packets.filter(({ tag }) => tag === PACKET.secretKey || tag === PACKET.secretSubkey);
  return {
    kind: 'openpgp',
    certificates,
    unusable,
    skipped,
    signers: new Map(secrets.flatMap((secret) => secretSigner(context, secret, origin))),
  };
}
