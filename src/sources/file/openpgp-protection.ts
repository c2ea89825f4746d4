// The passphrase on an OpenPGP secret key packet: RFC 9580 sections 3.7 and 5.5.3. openpgp does the cryptography.
import type { SecretKeyPacket } from 'openpgp';
import { EDWARDS } from '../../crypto/algorithms.js';
import { ALGORITHM, type KeyPacket } from '../../crypto/openpgp/key.js';
import { seedsLength } from '../../crypto/post-quantum/openpgp-key.js';
import { isComposite } from '../../crypto/public-key.js';
import { ByteReader, uint32 } from '../../encoding/bytes.js';
import { encodePacket, PACKET, type Packet } from '../../encoding/packets.js';
import { KeysignError, unsupported } from '../../errors.js';
import type { Open } from './unlock.js';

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

export function protection(packet: KeyPacket, body: Buffer): Protection {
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

function cannotOpen(): KeysignError {
  return unsupported(
    'the OpenPGP key is damaged, or protected in a way that keysign cannot open',
    'import it into gpg and export it again',
  );
}

/** openpgp's OCB takes `slice` for a copy, which a Buffer's is not, and so would overwrite part of its input. */
function plainBytes(data: Buffer): Uint8Array {
  return new Uint8Array(data);
}

async function readWithOpenPgp(secret: Packet): Promise<SecretKeyPacket> {
  const openpgp = await import('openpgp');
  const config = { ...openpgp.config, enableParsingV5Entities: true };
  // AEAD covers the packet's tag, so a subkey must be opened as one.
  const allowed = { [PACKET.secretKey]: openpgp.SecretKeyPacket, [PACKET.secretSubkey]: openpgp.SecretSubkeyPacket };
  const [packet] = await openpgp.PacketList.fromBinary(
    plainBytes(encodePacket(secret)),
    allowed as never,
    config,
  ).catch(() => []);
  if (!(packet instanceof openpgp.SecretKeyPacket) || packet.isMissingSecretKeyMaterial()) throw cannotOpen();
  return packet;
}

/**
 * openpgp does not know the composite algorithms, but protection does not depend on the algorithm. So it is given the
 * secret part behind a blank Ed25519 key, and then made to write the real public part, which AEAD authenticates.
 */
async function readAsEd25519(tag: number, key: KeyPacket, secretPart: Buffer): Promise<SecretKeyPacket> {
  const { bytes } = EDWARDS.ed25519;
  const blank = [Buffer.of(6), uint32(key.created), Buffer.of(ALGORITHM.ed25519), uint32(bytes), Buffer.alloc(bytes)];
  const packet = await readWithOpenPgp({ tag, body: Buffer.concat([...blank, secretPart]) });
  return Object.assign(packet, { writePublicKey: () => key.body });
}

/** openpgp's Ed25519 seed is a view of the start of all that it has decrypted. This widens the view to both seeds. */
function widenSeed(packet: SecretKeyPacket, length: number): void {
  const { buffer, byteOffset } = (packet.privateParams as { seed: Uint8Array }).seed;
  if (byteOffset + length > buffer.byteLength) throw cannotOpen();
  packet.privateParams = { seed: new Uint8Array(buffer, byteOffset, length) };
}

/**
 * What it returns gives the packet's body with no protection. An unsupported protection is refused here, before the
 * prompt, so that it is never reported as a wrong passphrase.
 */
export async function decrypter(
  secret: Packet,
  key: KeyPacket,
  { canOpen, argon2Memory }: Exclude<Protection, string>,
): Promise<Open> {
  if (argon2Memory > MAX_ARGON2_MEMORY)
    throw new KeysignError('limit', 'its key derivation asks for more than 2 GiB of memory, which is the limit');
  if (!canOpen) throw cannotOpen();
  const composite = key.publicKey && isComposite(key.publicKey) ? key.publicKey : null;
  const packet = await (composite
    ? readAsEd25519(secret.tag, key, secret.body.subarray(key.body.length))
    : readWithOpenPgp(secret));
  return async (passphrase) => {
    if (passphrase.length === 0) return null;
    try {
      await packet.decrypt(passphrase.toString());
    } catch (error) {
      if (!(error instanceof Error && error.name === 'Argon2OutOfMemoryError')) return null;
      throw new KeysignError('limit', 'there is not enough memory for its key derivation');
    }
    if (composite) widenSeed(packet, seedsLength(composite));
    return Buffer.from(packet.write());
  };
}

/** A composite primary key's secret packet: under Argon2 and AES-256 in OCB mode, unless the passphrase is empty. */
export async function compositeSecretPacket(key: KeyPacket, seeds: Buffer, passphrase: Buffer): Promise<Packet> {
  const tag = PACKET.secretKey;
  if (passphrase.length === 0) return { tag, body: Buffer.concat([key.body, Buffer.of(USAGE.none), seeds]) };
  const { config, enums } = await import('openpgp');
  const packet = await readAsEd25519(
    tag,
    key,
    Buffer.concat([Buffer.of(USAGE.none), Buffer.alloc(EDWARDS.ed25519.bytes)]),
  );
  packet.privateParams = { seed: plainBytes(seeds) };
  await packet.encrypt(passphrase.toString(), {
    ...config,
    aeadProtect: true,
    preferredAEADAlgorithm: enums.aead.ocb,
    s2kType: enums.s2k.argon2,
  });
  return { tag, body: Buffer.from(packet.write()) };
}
