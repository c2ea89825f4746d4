// A set of OpenPGP certificates. Copies of one certificate merge, so an old copy cannot hide a renewal or a revocation.
import { encodePacket, PACKET, type Packet } from '../../encoding/packets.js';
import { hasCode, malformed, tryParse } from '../../errors.js';
import { type Component, type OpenPgpCertificate, type RawCertificate, validateCertificate } from './certificate.js';
import { type KeyPacket, parseKeyPacket } from './key.js';
import { parseSignaturePacket, SIGNATURE_TYPE } from './signature.js';

export interface Added {
  readonly certificates: RawCertificate[];
  /** Revocations that stood apart from any certificate. */
  readonly revocations: Buffer[];
  /** Why each certificate that was passed over could not be read. */
  readonly skipped: string[];
}

function entry<K, V>(map: Map<K, V>, key: K, make: () => V): V {
  const value = map.get(key) ?? make();
  map.set(key, value);
  return value;
}

function signatureType(body: Buffer): number | undefined {
  return body[(body[0] ?? 0) < 4 ? 2 : 1];
}

function isRevocation(body: Buffer): boolean {
  const type = signatureType(body);
  return type === SIGNATURE_TYPE.keyRevocation || type === SIGNATURE_TYPE.subkeyRevocation;
}

/** A key of an unknown kind is passed over, as it cannot have made a signature that keysign reads. */
function readKey(body: Buffer, skipped: string[]): KeyPacket | null {
  try {
    return parseKeyPacket(body);
  } catch (error) {
    if (!hasCode(error, 'unsupported')) throw error;
    skipped.push(error.message);
    return null;
  }
}

export class Keyring {
  readonly #now: number;
  readonly #byFingerprint = new Map<string, RawCertificate>();
  readonly #byKeyId = new Map<string, Set<RawCertificate>>();
  /** Every revocation seen, by its issuer's key id: one may stand apart from its certificate, or behind another. */
  readonly #revocations = new Map<string, Buffer[]>();
  readonly #validated = new Map<RawCertificate, OpenPgpCertificate | null>();

  constructor(now: number) {
    this.#now = now;
  }

  /** Takes public or secret keys, and keeps only what is public. No signature is checked until a key is asked for. */
  add(packets: readonly Packet[]): Added {
    const certificates = new Set<RawCertificate>();
    const revocations: Buffer[] = [];
    const skipped: string[] = [];
    let certificate: RawCertificate | null = null;
    let component: Component<unknown> | null = null;
    for (const { tag, body } of packets) {
      if (tag === PACKET.publicKey || tag === PACKET.secretKey) {
        const key = readKey(body, skipped);
        certificate = key && this.#certificateOf(key);
        if (certificate) {
          certificates.add(certificate);
          this.#validated.delete(certificate);
        }
        component = certificate?.primary ?? null;
      } else if (tag === PACKET.publicSubkey || tag === PACKET.secretSubkey) {
        const key = readKey(body, []);
        component = certificate && key && this.#subkeyOf(certificate, key);
      } else if (tag === PACKET.userId) {
        component =
          certificate && entry(certificate.userIds, body.toString('latin1'), () => ({ value: body, signatures: [] }));
      } else if (tag === PACKET.userAttribute) {
        component = null;
      } else if (tag === PACKET.signature && isRevocation(body)) {
        this.#noteRevocation(body);
        certificate?.primary.signatures.push(body);
        // A key's own revocation comes right after it. Further on, it is a second file that was appended.
        const isAppended = component !== certificate?.primary && signatureType(body) === SIGNATURE_TYPE.keyRevocation;
        if (!certificate || isAppended) revocations.push(body);
      } else if (tag === PACKET.signature) {
        component?.signatures.push(body);
      } else if (tag !== PACKET.trust && tag < 40) {
        throw malformed(`the OpenPGP data holds a packet of type ${tag}, which is no part of a key`);
      }
    }
    return { certificates: [...certificates], revocations, skipped };
  }

  #certificateOf(key: KeyPacket): RawCertificate {
    const certificate = entry(this.#byFingerprint, key.fingerprint, () => ({
      primary: { value: key, signatures: [] },
      userIds: new Map(),
      subkeys: new Map(),
    }));
    entry(this.#byKeyId, key.keyId, () => new Set()).add(certificate);
    return certificate;
  }

  #subkeyOf(certificate: RawCertificate, key: KeyPacket): Component<KeyPacket> {
    entry(this.#byKeyId, key.keyId, () => new Set()).add(certificate);
    return entry(certificate.subkeys, key.fingerprint, () => ({ value: key, signatures: [] }));
  }

  #noteRevocation(body: Buffer): void {
    this.#validated.clear();
    const issuer = tryParse(() => parseSignaturePacket(body))?.issuerKeyId;
    if (issuer) entry(this.#revocations, issuer, () => []).push(body);
  }

  #validate(raw: RawCertificate): OpenPgpCertificate[] {
    if (!this.#validated.has(raw)) {
      const { value, signatures } = raw.primary;
      const primary = {
        value,
        signatures: [...new Set([...signatures, ...(this.#revocations.get(value.keyId) ?? [])])],
      };
      this.#validated.set(raw, validateCertificate({ ...raw, primary }, this.#now));
    }
    const certificate = this.#validated.get(raw);
    return certificate ? [certificate] : [];
  }

  /** Every valid certificate, in the order in which they were first added. */
  all(): OpenPgpCertificate[] {
    return [...this.#byFingerprint.values()].flatMap((raw) => this.#validate(raw));
  }

  /** The valid certificates that may hold a key with this id. */
  byKeyId(keyId: string): OpenPgpCertificate[] {
    return [...(this.#byKeyId.get(keyId) ?? [])].flatMap((raw) => this.#validate(raw));
  }
}

/** The public packets of a certificate. */
export function encodeCertificate({ primary, userIds, subkeys }: RawCertificate): Buffer {
  const signed = (tag: number, body: Buffer, signatures: Buffer[]): Packet[] => [
    { tag, body },
    ...[...new Map(signatures.map((signature) => [signature.toString('latin1'), signature])).values()].map(
      (signature) => ({ tag: PACKET.signature, body: signature }),
    ),
  ];
  const packets = [
    ...signed(PACKET.publicKey, primary.value.body, primary.signatures),
    ...[...userIds.values()].flatMap(({ value, signatures }) => signed(PACKET.userId, value, signatures)),
    ...[...subkeys.values()].flatMap(({ value, signatures }) => signed(PACKET.publicSubkey, value.body, signatures)),
  ];
  return Buffer.concat(packets.map(encodePacket));
}
