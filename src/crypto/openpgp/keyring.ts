// A set of OpenPGP certificates. Copies of one certificate merge, so an old copy cannot hide a renewal or a revocation.
// A keyring may be very large, so a certificate stays a list of packets until it is asked for.
import type { Packet } from '../../encoding/packets.js';
import { isUnreadable } from '../../errors.js';
import type { Cache, CacheInput } from '../../host/context.js';
import { assemble, type CertificateCopy, flawsIn, publicCopy } from './assemble.js';
import { type OpenPgpCertificate, type Standards, validateCertificate } from './certificate.js';
import { keyIdOf } from './key.js';
import { type KeyBlock, readKeyBlock } from './key-block.js';
import type { RawCertificate } from './raw.js';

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

function addTo<T>(lists: Map<string, T[]>, id: string, value: T): void {
  if (!lists.get(id)?.push(value)) lists.set(id, [value]);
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
  readonly #isTimeless: boolean;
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
  constructor(now: number | (() => number), cache?: Cache, base?: Keyring, isTimeless = false) {
    this.#isTimeless = isTimeless;
    this.#now = typeof now === 'number' ? () => now : now;
    this.#cache = cache;
    this.#base = base;
  }

  /** One to which more can be added, while this one stays as it is. For `isTimeless`, see `Standards`. */
  extended(now: number, cache: Cache, isTimeless = false): Keyring {
    return new Keyring(now, cache, this, isTimeless);
  }

  /** From now on, self-signatures that use these hashes bind nothing. */
  refuseHashes(weakHashes: readonly string[]): void {
    this.#weakHashes = weakHashes;
    this.#byKeyId.clear();
    this.#validated.clear();
  }

  /** Takes public or secret keys; a certificate has only what is public. No signature is checked until a key is asked for. */
  add(packets: readonly Packet[]): KeyBlock {
    const block = readKeyBlock(packets);
    this.addBlock(block);
    return block;
  }

  addBlock({ copies, displaced }: KeyBlock): void {
    // Clearing a map allocates, even if it is empty.
    if (this.#byKeyId.size > 0) this.#byKeyId.clear();
    for (const copy of copies) {
      addTo(this.#copies, copy.fingerprint, copy);
      for (const id of copy.keyIds) addTo(this.#holders, id, copy.fingerprint);
      this.#validated.delete(copy.fingerprint);
    }
    for (const { issuer, body } of displaced) addTo(this.#revocations, issuer, body);
    if (displaced.length > 0) this.#validated.clear();
  }

  /** From the base, then from this keyring. */
  #gather<T>(pick: (keyring: Keyring) => Iterable<T> | undefined): T[] {
    return [...(this.#base ? this.#base.#gather(pick) : []), ...(pick(this) ?? [])];
  }

  #copiesOf(fingerprint: string): CertificateCopy[] {
    return this.#gather((keyring) => keyring.#copies.get(fingerprint));
  }

  #validate(fingerprint: string): OpenPgpCertificate | Unusable {
    const copies = this.#copiesOf(fingerprint);
    const standards = { weakHashes: this.#weakHashes, isTimeless: this.#isTimeless };
    const apart = this.#gather((keyring) => keyring.#revocations.get(keyIdOf(fingerprint)));
    if (!this.#cache) return validate(copies, apart, { ...standards, now: this.#now });
    const layout = JSON.stringify([standards, copies.map(({ packets }) => packets.map(({ tag }) => tag))]);
    const inputs = (): CacheInput[] => [
      layout,
      ...copies.flatMap(({ packets }) => packets.map(({ body }) => body)),
      ...apart,
    ];
    return this.#cache('OpenPGP certificate', inputs, ({ now }) =>
      validate(
        copies.map(publicCopy),
        apart.map((body) => Buffer.from(body)),
        { ...standards, now },
      ),
    );
  }

  #find(fingerprint: string): OpenPgpCertificate | Unusable {
    const found = this.#validated.get(fingerprint) ?? this.#validate(fingerprint);
    this.#validated.set(fingerprint, found);
    return found;
  }

  #fingerprints(): string[] {
    return [...new Set(this.#gather((keyring) => keyring.#copies.keys()))];
  }

  /** Every certificate, usable or not, in the order in which they were first added. */
  all(): (OpenPgpCertificate | Unusable)[] {
    return this.#fingerprints().map((fingerprint) => this.#find(fingerprint));
  }

  /** Whether a usable certificate passes the test. Those after the first that does are not validated. */
  hasUsable(test: (certificate: OpenPgpCertificate) => boolean): boolean {
    return this.#fingerprints().some((fingerprint) => {
      const found = this.#find(fingerprint);
      return isUsable(found) && test(found);
    });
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
