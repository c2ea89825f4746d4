// A set of OpenPGP certificates. Copies of one certificate merge, so an old copy cannot hide a renewal or a revocation.
import { PACKET, type Packet } from '../../encoding/packets.js';
import { isUnreadable, type KeysignError, malformed, tryParse } from '../../errors.js';
import { type OpenPgpCertificate, type Standards, validateCertificate } from './certificate.js';
import { type KeyPacket, parseKeyPacket } from './key.js';
import { type Component, putInOrder, type RawCertificate } from './raw.js';
import { parseSignaturePacket, SIGNATURE_TYPE, signatureType } from './signature.js';

/** One certificate as it stood in some data, before it was merged with other copies. */
export interface Copy {
  readonly key: KeyPacket;
  readonly userIds: Buffer[];
}

export interface Added {
  readonly copies: Copy[];
  /** Revocations that stood apart from any certificate. */
  readonly revocations: Buffer[];
  /** For each certificate that was passed over, why its primary key could not be read. */
  readonly skipped: KeysignError[];
}

/** A certificate that cannot be used. */
export interface Unusable {
  readonly raw: RawCertificate;
  readonly reason: string;
}

interface Entry extends RawCertificate {
  /** Signatures behind a photo, or behind a subkey that cannot be read. */
  readonly strays: Buffer[];
  /** Why each such subkey cannot be read. */
  readonly flaws: Set<string>;
  /** What spoils it as a whole. */
  fault: string | null;
}

function valueAt<K, V>(map: Map<K, V>, key: K, make: () => V): V {
  const value = map.get(key) ?? make();
  map.set(key, value);
  return value;
}

function isRevocation(body: Buffer): boolean {
  const type = signatureType(body);
  return type === SIGNATURE_TYPE.keyRevocation || type === SIGNATURE_TYPE.subkeyRevocation;
}

function readKey(body: Buffer, onFault: (error: KeysignError) => void): KeyPacket | null {
  try {
    return parseKeyPacket(body);
  } catch (error) {
    if (!isUnreadable(error)) throw error;
    onFault(error);
    return null;
  }
}

const KEY_PARTS: readonly number[] = [
  PACKET.publicSubkey,
  PACKET.secretSubkey,
  PACKET.userId,
  PACKET.userAttribute,
  PACKET.trust,
];

function holdsStranger(tag: number): string {
  return `holds a packet of type ${tag}, which is no part of a key`;
}

/** Past this many, more of the same say nothing new, and each takes memory. */
const MAX_SKIPPED_KEPT = 100;

export function isUsable(result: OpenPgpCertificate | Unusable): result is OpenPgpCertificate {
  return 'keys' in result;
}

export class Keyring {
  #standards: Standards;
  readonly #byFingerprint = new Map<string, Entry>();
  readonly #byKeyId = new Map<string, Set<Entry>>();
  /** By their issuer's key id, the revocations that stood apart from its certificate, or behind another. */
  readonly #revocations = new Map<string, Buffer[]>();
  readonly #validated = new Map<Entry, OpenPgpCertificate | Unusable>();

  constructor(now: number) {
    this.#standards = { now, weakHashes: [] };
  }

  /** From now on, self-signatures that use these hashes bind nothing. */
  refuseHashes(weakHashes: readonly string[]): void {
    this.#standards = { ...this.#standards, weakHashes };
    this.#validated.clear();
  }

  /**
   * Takes public or secret keys, and keeps only what is public. No signature is checked until a key is asked for. A
   * packet that cannot be read costs its own subkey or certificate; it is an error only where it may revoke another.
   */
  add(packets: readonly Packet[]): Added {
    const added: Added = { copies: [], revocations: [], skipped: [] };
    const skip = (error: KeysignError): void => {
      const isNew = !added.skipped.some(({ code }) => code === error.code);
      if (isNew || added.skipped.length < MAX_SKIPPED_KEPT) added.skipped.push(error);
    };
    let entry: Entry | null = null;
    let behind: Buffer[] | undefined;
    let hasBegun = false;
    for (const { tag, body } of packets) {
      if (tag === PACKET.publicKey || tag === PACKET.secretKey) {
        const key = readKey(body, skip);
        entry = key && this.#entryOf(key);
        behind = entry?.primary.signatures;
        hasBegun = true;
        if (key) added.copies.push({ key, userIds: [] });
      } else if (tag === PACKET.signature) {
        behind?.push(body);
        if (isRevocation(body)) this.#noteRevocation(body, entry, !hasBegun);
        // A key's own revocation comes right after it. Further on, it is a second file that was appended.
        const isAppended = behind !== entry?.primary.signatures && signatureType(body) === SIGNATURE_TYPE.keyRevocation;
        if (isAppended || (!entry && isRevocation(body))) added.revocations.push(body);
      } else if (entry && tag !== PACKET.trust) {
        behind = this.#addPart(entry, { tag, body })?.signatures ?? entry.strays;
        if (tag === PACKET.userId) added.copies.at(-1)?.userIds.push(body);
      } else if (!hasBegun && !KEY_PARTS.includes(tag)) throw malformed(`the OpenPGP data ${holdsStranger(tag)}`);
    }
    return added;
  }

  #entryOf(key: KeyPacket): Entry {
    const entry = valueAt(this.#byFingerprint, key.fingerprint, () => ({
      primary: { value: key, signatures: [] },
      userIds: new Map(),
      subkeys: new Map(),
      strays: [],
      flaws: new Set<string>(),
      fault: null,
    }));
    valueAt(this.#byKeyId, key.keyId, () => new Set()).add(entry);
    this.#validated.delete(entry);
    return entry;
  }

  /** Null for a part that is not kept. */
  #addPart(entry: Entry, { tag, body }: Packet): Component<unknown> | null {
    if (tag === PACKET.userId)
      return valueAt(entry.userIds, body.toString('latin1'), () => ({ value: body, signatures: [] }));
    if (!KEY_PARTS.includes(tag)) entry.fault ??= `it ${holdsStranger(tag)}`;
    if (tag !== PACKET.publicSubkey && tag !== PACKET.secretSubkey) return null;
    const key = readKey(body, ({ message }) => entry.flaws.add(`a subkey is left out: ${message}`));
    if (!key) return null;
    valueAt(this.#byKeyId, key.keyId, () => new Set()).add(entry);
    return valueAt(entry.subkeys, key.fingerprint, () => ({ value: key, signatures: [] }));
  }

  #noteRevocation(body: Buffer, entry: Entry | null, standsAlone: boolean): void {
    const issuer = tryParse(() => parseSignaturePacket(body))?.issuerKeyId;
    if (!issuer && standsAlone)
      throw malformed('it holds a revocation that does not tell which key it is for: list the fingerprint as revoked');
    if (!issuer || issuer === entry?.primary.value.keyId) return;
    valueAt(this.#revocations, issuer, () => []).push(body);
    this.#validated.clear();
  }

  #validate(entry: Entry): OpenPgpCertificate | Unusable {
    return valueAt(this.#validated, entry, () => {
      if (entry.fault) return { raw: entry, reason: entry.fault };
      try {
        const apart = this.#revocations.get(entry.primary.value.keyId) ?? [];
        return validateCertificate(putInOrder(entry, [...entry.strays, ...apart]), this.#standards);
      } catch (error) {
        if (!isUnreadable(error)) throw error;
        return { raw: entry, reason: error.message };
      }
    });
  }

  /** Every certificate, usable or not, in the order in which they were first added. */
  all(): (OpenPgpCertificate | Unusable)[] {
    return [...this.#byFingerprint.values()].map((entry) => this.#validate(entry));
  }

  /** The certificates that may hold a key with this id. */
  byKeyId(keyId: string): (OpenPgpCertificate | Unusable)[] {
    return [...(this.#byKeyId.get(keyId) ?? [])].map((entry) => this.#validate(entry));
  }

  byFingerprint(fingerprint: string): OpenPgpCertificate | Unusable | undefined {
    const entry = this.#byFingerprint.get(fingerprint);
    return entry && this.#validate(entry);
  }

  /** The fingerprints of the certificates that may hold a key with this id. Nothing is checked to tell that. */
  holdersOf(keyId: string): string[] {
    return [...(this.#byKeyId.get(keyId) ?? [])].map(({ primary }) => primary.value.fingerprint);
  }

  /** What is left out of a certificate, or why all of it is, each as a sentence. */
  warningsAbout(fingerprint: string): string[] {
    const entry = this.#byFingerprint.get(fingerprint);
    if (!entry) return [];
    const result = this.#validate(entry);
    if (!isUsable(result)) return [describeUnusable(result)];
    const parts = [entry.primary, ...entry.userIds.values(), ...entry.subkeys.values()];
    const isDamaged = (body: Buffer): boolean => !tryParse(() => parseSignaturePacket(body));
    const damaged = parts.some(({ signatures }) => signatures.some(isDamaged)) ? ['a signature cannot be read'] : [];
    return [...entry.flaws, ...damaged].map((flaw) => `in certificate ${fingerprint}, ${flaw}`);
  }
}

export function describeUnusable({ raw, reason }: Unusable): string {
  return `certificate ${raw.primary.value.fingerprint} cannot be used: ${reason}`;
}
