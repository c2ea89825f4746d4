// The OpenPGP certificates that are available, and how far each user id is trusted. Copies from the trust files, the
// user's own key files and the GnuPG home are merged, so a revocation in any of them counts. But each of the three
// vouches only for the user ids in its own copy.
import { userIdsIn } from '../../crypto/openpgp/assemble.js';
import type { OpenPgpCertificate } from '../../crypto/openpgp/certificate.js';
import { isUsable, type Unusable } from '../../crypto/openpgp/keyring.js';
import { packetsOf } from '../../crypto/openpgp/raw.js';
import { SIGNATURE_TYPE } from '../../crypto/openpgp/signature.js';
import { highestLevel, type TrustLevel, userIdHash, type Validities } from '../../crypto/openpgp/validity.js';
import { hasCode } from '../../errors.js';
import type { GnupgHome } from '../../gnupg/home.js';
import type { TrustStore } from '../store/store.js';

/** What a person trusts beyond the trust files. Each is asked once, and only for a signature that needs it. */
export interface Personal {
  ownCertificates(): Promise<readonly OpenPgpCertificate[]>;
  home(): Promise<GnupgHome | null>;
  /** Hashes that the caller turns off, beside those in gpg.conf. */
  readonly weakHashes?: readonly string[];
}

export class OpenPgpCertificates {
  /** The hashes that `weak-digest` in gpg.conf turns off. */
  weakHashes: readonly string[] = [];
  readonly #store: TrustStore;
  readonly #personal: Personal | null;
  /**
   * These three are by fingerprint: the user ids in the trust files' copies, those in the user's own copies, and the
   * validity that the GnuPG home gives each user id.
   */
  readonly #listed = new Map<string, Set<string>>();
  readonly #own = new Map<string, Set<string>>();
  readonly #validities = new Map<string, Validities>();
  /** The cache of `levelOf`. It is cleared when `#own` or `#validities` changes. */
  readonly #levels = new Map<OpenPgpCertificate, Map<string | undefined, TrustLevel>>();
  /** By key id, so that the GnuPG home is asked about each only once. */
  readonly #consulted = new Map<string, Promise<void>>();
  #opening: Promise<GnupgHome | null> | undefined;

  constructor(store: TrustStore, personal: Personal | null) {
    this.#store = store;
    this.#personal = personal;
  }

  #open(): Promise<GnupgHome | null> {
    this.#opening ??= (async () => {
      const { keyring } = this.#store;
      for (const { raw } of (await this.#personal?.ownCertificates()) ?? []) {
        const { fingerprint } = raw.primary.value;
        keyring.add(packetsOf(raw));
        const userIds = [...raw.userIds.values()].map(({ value }) => value.toString());
        this.#own.set(fingerprint, new Set([...(this.#own.get(fingerprint) ?? []), ...userIds]));
        this.#levels.clear();
      }
      const home = (await this.#personal?.home()) ?? null;
      this.weakHashes = [...(home?.weakHashes() ?? []), ...(this.#personal?.weakHashes ?? [])];
      keyring.refuseHashes(this.weakHashes);
      return home;
    })();
    return this.#opening;
  }

  /** Adds to the keyring what the GnuPG home has for a key id or a fingerprint. */
  async #ask(home: GnupgHome, id: string): Promise<void> {
    const { copies } = this.#store.keyring.add(await home.packetsFor(id));
    for (const copy of copies) await this.learnValidity(copy.fingerprint, userIdsIn(copy));
  }

  /** Asks the GnuPG home how valid these user ids of one of its certificates are. */
  async learnValidity(fingerprint: string, userIds: readonly (Buffer | string)[]): Promise<void> {
    const home = await this.#open();
    if (!home || this.#validities.has(fingerprint)) return;
    try {
      this.#validities.set(fingerprint, await home.validities(fingerprint, userIds));
      this.#levels.clear();
    } catch (error) {
      // gpg may be missing from an IDE's PATH. A listed key can do without its answer, which could only raise the
      // level.
      if (!hasCode(error, 'io') || !this.#vouchersOf(fingerprint).length) throw error;
    }
  }

  /** Adds to the keyring every copy, among the user's own and the GnuPG home's, that may hold a key with this id. */
  async consult(keyId: string | null): Promise<void> {
    if (!this.#personal || !keyId) return;
    if (!this.#consulted.has(keyId)) this.#consulted.set(keyId, this.#gather(keyId));
    await this.#consulted.get(keyId);
  }

  async #gather(keyId: string): Promise<void> {
    const home = await this.#open();
    if (!home) return;
    await this.#ask(home, keyId);
    // The home's copy may lack the subkey that signed, and still know that the certificate is revoked.
    for (const fingerprint of this.#store.keyring.holdersOf(keyId))
      if (!this.#validities.has(fingerprint)) await this.#ask(home, fingerprint);
  }

  holding(keyId: string): readonly (OpenPgpCertificate | Unusable)[] {
    return this.#store.keyring.byKeyId(keyId);
  }

  /** The certificates that are in the trust files or are the user's own. */
  async trusted(): Promise<OpenPgpCertificate[]> {
    await this.#open();
    return this.#store.keyring
      .all()
      .filter(isUsable)
      .filter(({ primary }) => this.#vouchersOf(primary.fingerprint).length > 0);
  }

  #vouchersOf(fingerprint: string): [TrustLevel, ReadonlySet<string>][] {
    const listed = this.#listed.get(fingerprint) ?? this.#store.listedUserIds(fingerprint);
    if (listed) this.#listed.set(fingerprint, listed);
    const own = this.#own.get(fingerprint);
    const vouchers: [TrustLevel, ReadonlySet<string>][] = own ? [['ultimate', own]] : [];
    return listed ? [...vouchers, ['fully', listed]] : vouchers;
  }

  /** Whether the trust files or the user's own key files have a copy. */
  isListed({ primary }: OpenPgpCertificate): boolean {
    return this.#vouchersOf(primary.fingerprint).length > 0;
  }

  /** The trust level of one user id, or without one, the highest of the certificate's user ids. */
  levelOf(certificate: OpenPgpCertificate, userId?: string): TrustLevel {
    const levels = this.#levels.get(certificate) ?? new Map<string | undefined, TrustLevel>();
    const level = levels.get(userId) ?? this.#findLevel(certificate, userId);
    this.#levels.set(certificate, levels.set(userId, level));
    return level;
  }

  #findLevel({ primary, userIds, raw }: OpenPgpCertificate, userId: string | undefined): TrustLevel {
    const meant = userId === undefined ? userIds : [userId];
    // A certificate with a direct-key signature needs no user id, and is then trusted for the key alone.
    const standsAlone = userId === undefined && primary.binding.type === SIGNATURE_TYPE.directKey;
    const isVouched = (vouchedFor: ReadonlySet<string>): boolean =>
      meant.some((one) => vouchedFor.has(one)) || (standsAlone && (vouchedFor.size === 0 || userIds.length === 0));
    const validities = this.#validities.get(primary.fingerprint);
    const inHome = validities
      ? [...raw.userIds.values()]
          .filter(({ value }) => meant.includes(value.toString()))
          .map(({ value }) => validities.get(userIdHash(value)))
      : [];
    const vouched = this.#vouchersOf(primary.fingerprint).filter(([, vouchedFor]) => isVouched(vouchedFor));
    return highestLevel([...vouched.map(([level]) => level), ...inHome]);
  }
}
