// Makes the stores for the versions of a policy. Those have most of their files in common, and each is parsed once.
import { tryParse } from '../../errors.js';
import type { Cache, CacheInput, Clock } from '../../host/context.js';
import type { SignerLineCache } from './allowed-signers.js';
import { Revocations } from './revocations.js';
import { parseSignersFile, type SignersFile } from './signers-file.js';
import { TrustStore } from './store.js';
import type { TrustSource } from './trust-file.js';

function isSameList(one: readonly TrustSource[], other: readonly TrustSource[]): boolean {
  return one.length === other.length && one.every((file, index) => file === other[index]);
}

/**
 * It caches what each file says, and never who is trusted: a store gets only the files that it is asked for.
 * Files are recognized by object identity, so they must not be changed. The cache grows until the series is dropped.
 */
export class StoreSeries {
  readonly #clock: Clock;
  readonly #alwaysRevoked: readonly TrustSource[];
  /** Null if those files cannot be read on their own. */
  readonly #alwaysRevokedParsed: Revocations | null;
  readonly #signers = new Map<TrustSource, SignersFile>();
  /** An edited file has most of its lines in common with its previous version. */
  readonly #lines: SignerLineCache = new Map();
  readonly #inputNumbers = new Map<CacheInput, number>();
  readonly #results = new Map<string, unknown>();
  #lastRevoked = { files: [] as readonly TrustSource[], parsed: new Revocations() };

  /** Each store has the files in `alwaysRevoked`, after its own revocations. */
  constructor(clock: Clock, alwaysRevoked: readonly TrustSource[]) {
    this.#clock = clock;
    this.#alwaysRevoked = alwaysRevoked;
    this.#alwaysRevokedParsed = tryParse(() => new Revocations(alwaysRevoked));
  }

  /**
   * Gives the same store, or the same error, as `new TrustStore(clock, signers, [...revoked, ...alwaysRevoked])`, but
   * with OpenPGP certificates that do not depend on the time: a policy's verdicts must not change as it ages.
   */
  storeOf(signers: readonly TrustSource[], revoked: readonly TrustSource[]): TrustStore {
    const store = new TrustStore(this.#clock);
    for (const file of signers) store.addSigners(this.#signers.get(file) ?? this.#parseSigners(file));
    for (const revocations of this.#revocationsWith(revoked)) store.revocations.include(revocations);
    return store.forCall(this.#clock, this.#cache, { isTimeless: true });
  }

  /** Spares validating an OpenPGP certificate again for each version. */
  readonly #cache: Cache = <T>(kind: string, inputs: () => readonly CacheInput[], make: (clock: Clock) => T): T => {
    const numberOf = (input: CacheInput): number => {
      if (!this.#inputNumbers.has(input)) this.#inputNumbers.set(input, this.#inputNumbers.size);
      return this.#inputNumbers.get(input) ?? 0;
    };
    const key = [kind, ...inputs().map(numberOf)].join();
    if (!this.#results.has(key)) this.#results.set(key, make(this.#clock));
    return this.#results.get(key) as T;
  };

  #parseSigners(file: TrustSource): SignersFile {
    const parsed = parseSignersFile(file, this.#clock.utcOffset, this.#lines);
    this.#signers.set(file, parsed);
    return parsed;
  }

  #revocationsWith(files: readonly TrustSource[]): Revocations[] {
    // A remark may name only keys that are revoked already, so a file that fails alone may be readable after others.
    if (!this.#alwaysRevokedParsed) return [new Revocations([...files, ...this.#alwaysRevoked])];
    if (!isSameList(files, this.#lastRevoked.files)) this.#lastRevoked = { files, parsed: new Revocations(files) };
    return [this.#lastRevoked.parsed, this.#alwaysRevokedParsed];
  }
}
