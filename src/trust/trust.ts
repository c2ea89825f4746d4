// Who is trusted and who is withdrawn, parsed once and then asked any number of times.

import type { OpenPgpCertificate } from '../crypto/openpgp/certificate.js';
import { encodeCertificate, Keyring } from '../crypto/openpgp/keyring.js';
import { highestLevel, userIdHash, type Validities } from '../crypto/openpgp/validity.js';
import type { SshIdentity } from '../crypto/ssh/identity.js';
import { encodePlainKey } from '../crypto/ssh/key.js';
import { parsePackets } from '../encoding/packets.js';
import { contentLines } from '../encoding/text.js';
import { about, hasCode, KeysignError, malformed } from '../errors.js';
import type { Clock } from '../host/context.js';
import { type AllowedSigner, parseAllowedSigners } from './store/allowed-signers.js';
import { Revocations } from './store/revocations.js';
import { parseRetirement, splitTrustFile, type TrustSource } from './store/trust-file.js';
import type { TrustLevel } from './verdict.js';
import type { GpgsmStore, X509Judge } from './x509/judge.js';

export type { TrustSource };

export interface CertificateStore {
  certificates(query: { id: Buffer }): Promise<OpenPgpCertificate[]>;
  validities(certificate: OpenPgpCertificate): Promise<Validities>;
  weakHashes(): string[];
  gpgsmStore(): Promise<GpgsmStore>;
}

export class Trust {
  readonly revocations: Revocations = new Revocations();
  readonly keyring: Keyring;
  /** What was passed over in the lists of signers. Each only makes fewer signatures good. */
  readonly problems: string[] = [];
  /** As DER, unparsed until an X.509 signature needs them. */
  readonly x509Certificates: TrustSource[] = [];
  x509: X509Judge | undefined;
  /** Those that the GnuPG home refuses in OpenPGP signatures. */
  weakHashes: readonly string[] = [];
  readonly #clock: Clock;
  readonly #levels = new Map<string, TrustLevel>();
  /** By key blob, each with its place among all lines. */
  readonly #allowed = new Map<string, [order: number, signer: AllowedSigner][]>();
  readonly #retirements = new Map<string, number>();
  readonly #validities = new Map<string, Validities>();
  readonly #consulted = new Map<string, Promise<void> | null>();
  #home: CertificateStore | undefined;
  #lines = 0;

  constructor(clock: Clock) {
    this.#clock = clock;
    this.keyring = new Keyring(clock.now());
  }

  static from(clock: Clock, signers: readonly TrustSource[], revoked: readonly TrustSource[]): Trust {
    const trust = new Trust(clock);
    for (const { data, label } of signers) trust.addSigners(data, label);
    for (const { data, label } of revoked) trust.revocations.add(data, label);
    return trust;
  }

  get isEmpty(): boolean {
    return this.#lines === 0 && this.#levels.size === 0 && this.x509Certificates.length === 0;
  }

  /** A file of allowed_signers lines, OpenPGP certificates or X.509 certificates. */
  addSigners(data: Buffer, label: string): void {
    try {
      const { openpgp, certificates: x509, crls, text, hasArmor } = splitTrustFile(data);
      for (const certificate of x509) this.x509Certificates.push({ data: certificate, label });
      // Wherever a CRL stands, it only ever withdraws.
      for (const crl of crls) this.revocations.crls.push({ data: crl, label });
      for (const packets of openpgp) {
        const { certificates, skipped } = this.keyring.add(packets);
        for (const { primary } of certificates)
          this.#levels.set(primary.value.fingerprint, this.#levels.get(primary.value.fingerprint) ?? 'fully');
        for (const reason of skipped) this.problems.push(`${label}: ${reason}`);
      }
      const { signers, problems } = parseAllowedSigners(this.#takeRetirements(text), label, this.#clock.utcOffset);
      this.addAllowed(signers);
      // What is left of a damaged block may be a revocation.
      const stray = contentLines(text).find((line) => /^\W*(BEGIN|END)\s+(PGP|X509)/.test(line.text));
      if (stray) throw malformed(`line ${stray.number} is a part of a damaged OpenPGP block`);
      if (hasArmor || !problems[0]) return;
      if (signers.length === 0)
        throw new KeysignError(
          'settings',
          `no signer can be read from ${problems[0]}`,
          'a line reads: EMAIL KEY-TYPE BASE64; or the file holds OpenPGP certificates',
        );
      for (const problem of problems) this.problems.push(problem);
    } catch (error) {
      throw about(label, error);
    }
  }

  /** Returns the text with those lines blanked. Of two dates for one key, the earlier holds. */
  #takeRetirements(text: string): string {
    return text.replace(/^[ \t]*[0-9a-f]{40}.*$/gim, (line) => {
      const retirement = parseRetirement(line.trim(), this.#clock.utcOffset);
      if (retirement)
        this.#retirements.set(
          retirement.fingerprint,
          Math.min(retirement.time, this.retirementOf(retirement.fingerprint) ?? Infinity),
        );
      return retirement ? '' : line;
    });
  }

  /** The last second at which a retired certificate counts. */
  retirementOf(fingerprint: string): number | null {
    return this.#retirements.get(fingerprint) ?? null;
  }

  allowedLines(): AllowedSigner[] {
    return [...this.#allowed.values()]
      .flat()
      .sort(([a], [b]) => a - b)
      .map(([, signer]) => signer);
  }

  addAllowed(signers: readonly AllowedSigner[]): void {
    for (const signer of signers) {
      const id = `${signer.certAuthority}${signer.blob.toString('latin1')}`;
      const lines = this.#allowed.get(id) ?? [];
      lines.push([this.#lines++, signer]);
      this.#allowed.set(id, lines);
    }
  }

  /** The user's own certificate. */
  addOwn({ raw, primary }: OpenPgpCertificate): void {
    this.keyring.add(parsePackets(encodeCertificate(raw)));
    this.#levels.set(primary.fingerprint, 'ultimate');
  }

  /** Lets a GnuPG home supply the certificates that signatures name. */
  useHome(home: CertificateStore): void {
    this.#home = home;
    this.weakHashes = home.weakHashes();
  }

  async learnValidity(certificate: OpenPgpCertificate): Promise<void> {
    const { fingerprint } = certificate.primary;
    if (!this.#home || this.#validities.has(fingerprint)) return;
    try {
      this.#validities.set(fingerprint, await this.#home.validities(certificate));
    } catch (error) {
      // gpg may be off an IDE's PATH, and could only have raised a listed key's level.
      if (!hasCode(error, 'io') || !this.#levels.has(fingerprint)) throw error;
    }
  }

  /**
   * Takes in what the home has for a key id; null when there is nothing more to ask it. A listed key is looked up too,
   * as the home may know it revoked.
   */
  consult(keyId: string | null): Promise<void> | null {
    const home = this.#home;
    if (!home || !keyId || this.#consulted.get(keyId) === null) return null;
    const asking =
      this.#consulted.get(keyId) ??
      (async () => {
        for (const certificate of await home.certificates({ id: Buffer.from(keyId, 'hex') })) {
          this.keyring.add(parsePackets(encodeCertificate(certificate.raw)));
          await this.learnValidity(certificate);
        }
        this.#consulted.set(keyId, null);
      })();
    this.#consulted.set(keyId, asking);
    return asking;
  }

  /** Loads the X.509 code, and parses the X.509 files. */
  async prepareX509(): Promise<X509Judge> {
    const { X509Judge } = await import('./x509/judge.js');
    this.x509 ??= new X509Judge(this, (await this.#home?.gpgsmStore()) ?? null);
    return this.x509;
  }

  /** Of one user id, or of the best. A listed certificate vouches for all of its user ids. */
  levelOf({ primary, userIds, raw }: OpenPgpCertificate, userId?: string): TrustLevel {
    const [listed, validities] = [this.#levels.get(primary.fingerprint), this.#validities.get(primary.fingerprint)];
    if (!validities) return listed ?? 'undefined';
    const meant = [...raw.userIds.values()].filter(({ value }) =>
      (userId === undefined ? userIds : [userId]).includes(value.toString()),
    );
    return highestLevel([listed, ...meant.map(({ value }) => validities.get(userIdHash(value)))]);
  }

  /** The lines that list this very key or certificate, or its authority, in the order of the files. */
  linesFor({ blob, certificate }: SshIdentity): AllowedSigner[] {
    const lines = (certAuthority: boolean, key: Buffer): [number, AllowedSigner][] =>
      this.#allowed.get(`${certAuthority}${key.toString('latin1')}`) ?? [];
    const byAuthority = certificate ? lines(true, encodePlainKey(certificate.authority)) : [];
    return [...lines(false, blob), ...byAuthority].sort(([a], [b]) => a - b).map(([, signer]) => signer);
  }
}
