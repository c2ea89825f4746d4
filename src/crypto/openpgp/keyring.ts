// A set of OpenPGP certificates. Copies of one certificate merge, so an old copy cannot hide a renewal or a revocation.
// A keyring may be very large, so a certificate stays a list of packets until it is asked for.
import { PACKET, type Packet } from '../../encoding/packets.js';
import { isUnreadable, type KeysignError, malformed, tryParse } from '../../errors.js';
import type { Cache, CacheInput } from '../../host/context.js';
import {
  assemble,
  type CertificateCopy,
  flawsIn,
  isKeyPart,
  isPrimaryKey,
  isSubkey,
  publicCopy,
  strangerFault,
} from './assemble.js';
import { type OpenPgpCertificate, type Standards, validateCertificate } from './certificate.js';
import { keyIdOf, parseKeyPacket } from './key.js';
import type { RawCertificate } from './raw.js';
import { parseSignaturePacket, SIGNATURE_TYPE, signatureType } from './signature.js';

export interface Added {
  readonly copies: CertificateCopy[];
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

export function isUsable(result: OpenPgpCertificate | Unusable): result is OpenPgpCertificate {
  return 'keys' in result;
}

export function describeUnusable({ raw, reason }: Unusable): string {
  return `certificate ${raw.primary.value.fingerprint} cannot be used: ${reason}`;
}

/** Past this many, more of the same say nothing new, and each takes memory. */
const MAX_SKIPPED_KEPT = 100;

function addTo<T>(lists: Map<string, T[]>, id: string, value: T): void {
  if (!lists.get(id)?.push(value)) lists.set(id, [value]);
}

function isRevocation({ tag, body }: Packet): boolean {
  const type = tag === PACKET.signature && signatureType(body);
  return type === SIGNATURE_TYPE.keyRevocation || type === SIGNATURE_TYPE.subkeyRevocation;
}

/** Cuts before each primary key. The first run starts with none if the data does not. */
function* runsOf(packets: readonly Packet[]): Generator<Packet[]> {
  let start = 0;
  for (const [index, packet] of packets.entries()) {
    if (index === start || !isPrimaryKey(packet)) continue;
    yield packets.slice(start, index);
    start = index;
  }
  yield packets.slice(start);
}

/** `apart` are revocations by its primary key that stood elsewhere. */
function validate(
  copies: readonly CertificateCopy[],
  apart: readonly Buffer[],
  standards: Standards,
): OpenPgpCertificate | Unusable {
  const { raw, strays, fault } = assemble(copies);
  if (fault) return { raw, reason: fault };
  try {
    return validateCertificate(raw, [...strays, ...apart], standards);
  } catch (error) {
    if (!isUnreadable(error)) throw error;
    return { raw, reason: error.message };
  }
}

export class Keyring {
  readonly #now: () => number;
  readonly #cache: Cache | undefined;
  /** Its content counts as having been added first. */
  readonly #base: Keyring | undefined;
  #weakHashes: readonly string[] = [];
  /** By the primary key's fingerprint. */
  readonly #copies = new Map<string, CertificateCopy[]>();
  /** By a key id, the fingerprints of the certificates that may hold such a key. */
  readonly #holders = new Map<string, string[]>();
  /** By their issuer's key id, the revocations that stood apart from its certificate, or behind another. */
  readonly #revocations = new Map<string, Buffer[]>();
  readonly #validated = new Map<string, OpenPgpCertificate | Unusable>();
  /** A history asks for the same few again and again. */
  readonly #byKeyId = new Map<string, readonly (OpenPgpCertificate | Unusable)[]>();

  /** Given a clock, it asks the time only where a certificate depends on it. */
  constructor(now: number | (() => number), cache?: Cache, base?: Keyring) {
    this.#now = typeof now === 'number' ? () => now : now;
    this.#cache = cache;
    this.#base = base;
  }

  /** One to which more can be added, while this one stays as it is. */
  extended(now: number, cache: Cache): Keyring {
    return new Keyring(now, cache, this);
  }

  /** From now on, self-signatures that use these hashes bind nothing. */
  refuseHashes(weakHashes: readonly string[]): void {
    this.#weakHashes = weakHashes;
    this.#byKeyId.clear();
    this.#validated.clear();
  }

  /**
   * Takes public or secret keys; a certificate has only what is public. No signature is checked until a key is asked
   * for. A packet that cannot be read costs its own subkey or certificate, and is an error only where it may revoke another.
   */
  add(packets: readonly Packet[]): Added {
    this.#byKeyId.clear();
    const added: Added = { copies: [], revocations: [], skipped: [] };
    for (const run of runsOf(packets)) {
      const [first] = run;
      const keyId = first && isPrimaryKey(first) ? this.#addCopy(first, run, added) : null;
      const standsAlone = !first || !isPrimaryKey(first);
      let isBehindPrimary = keyId !== null;
      for (const packet of run) {
        if (standsAlone && !isKeyPart(packet)) throw malformed(`the OpenPGP data ${strangerFault(packet)}`);
        isBehindPrimary &&= packet === first || packet.tag === PACKET.signature || packet.tag === PACKET.trust;
        if (!isRevocation(packet)) continue;
        this.#noteRevocation(packet.body, keyId, standsAlone);
        // A key's own revocation comes right after it. Further on, it is a second file that was appended.
        const isAppended = !isBehindPrimary && signatureType(packet.body) === SIGNATURE_TYPE.keyRevocation;
        if (isAppended || keyId === null) added.revocations.push(packet.body);
      }
    }
    return added;
  }

  /** Returns the primary key's id; null if that key cannot be read. */
  #addCopy(primary: Packet, packets: Packet[], { copies, skipped }: Added): string | null {
    try {
      const { fingerprint, keyId } = parseKeyPacket(primary.body);
      const subkeyIds = packets
        .filter(isSubkey)
        .flatMap(({ body }) => tryParse(() => parseKeyPacket(body).keyId) ?? []);
      const copy = { fingerprint, packets };
      copies.push(copy);
      addTo(this.#copies, fingerprint, copy);
      for (const id of [keyId, ...subkeyIds]) addTo(this.#holders, id, fingerprint);
      this.#validated.delete(fingerprint);
      return keyId;
    } catch (error) {
      if (!isUnreadable(error)) throw error;
      if (skipped.length < MAX_SKIPPED_KEPT || !skipped.some(({ code }) => code === error.code)) skipped.push(error);
      return null;
    }
  }

  #noteRevocation(body: Buffer, behindKeyId: string | null, standsAlone: boolean): void {
    const issuer = tryParse(() => parseSignaturePacket(body))?.issuerKeyId;
    if (!issuer && standsAlone)
      throw malformed('it holds a revocation that does not tell which key it is for: list the fingerprint as revoked');
    if (!issuer || issuer === behindKeyId) return;
    addTo(this.#revocations, issuer, body);
    this.#validated.clear();
  }

  /** From the base, then from this keyring. */
  #gather<T>(pick: (keyring: Keyring) => Iterable<T> | undefined): T[] {
    return [...(this.#base ? this.#base.#gather(pick) : []), ...(pick(this) ?? [])];
  }

  #copiesOf(fingerprint: string): CertificateCopy[] {
    return this.#gather((keyring) => keyring.#copies.get(fingerprint));
  }

  #validate(fingerprint: string): OpenPgpCertificate | Unusable {
    const [copies, weakHashes] = [this.#copiesOf(fingerprint), this.#weakHashes];
    const apart = this.#gather((keyring) => keyring.#revocations.get(keyIdOf(fingerprint)));
    if (!this.#cache) return validate(copies, apart, { now: this.#now, weakHashes });
    const layout = JSON.stringify([weakHashes, copies.map(({ packets }) => packets.map(({ tag }) => tag))]);
    const inputs = (): CacheInput[] => [
      layout,
      ...copies.flatMap(({ packets }) => packets.map(({ body }) => body)),
      ...apart,
    ];
    return this.#cache('OpenPGP certificate', inputs, ({ now }) =>
      validate(
        copies.map(publicCopy),
        apart.map((body) => Buffer.from(body)),
        { now, weakHashes },
      ),
    );
  }

  #find(fingerprint: string): OpenPgpCertificate | Unusable {
    const found = this.#validated.get(fingerprint) ?? this.#validate(fingerprint);
    this.#validated.set(fingerprint, found);
    return found;
  }

  /** Every certificate, usable or not, in the order in which they were first added. */
  all(): (OpenPgpCertificate | Unusable)[] {
    return [...new Set(this.#gather((keyring) => keyring.#copies.keys()))].map((fingerprint) =>
      this.#find(fingerprint),
    );
  }

  /** The fingerprints of the certificates that may hold a key with this id. Nothing is checked to tell that. */
  holdersOf(keyId: string): string[] {
    return [...new Set(this.#gather((keyring) => keyring.#holders.get(keyId)))];
  }

  byKeyId(keyId: string): readonly (OpenPgpCertificate | Unusable)[] {
    const found = this.#byKeyId.get(keyId) ?? this.holdersOf(keyId).map((fingerprint) => this.#find(fingerprint));
    if (found.length > 0) this.#byKeyId.set(keyId, found);
    return found;
  }

  /** What is left out of a certificate that was added, or why all of it is, each as a sentence. */
  warningsAbout(fingerprint: string): string[] {
    const found = this.#find(fingerprint);
    if (!isUsable(found)) return [describeUnusable(found)];
    const flaws = flawsIn(this.#copiesOf(fingerprint));
    return flaws.map((flaw) => `in certificate ${fingerprint}, ${flaw}`);
  }
}
