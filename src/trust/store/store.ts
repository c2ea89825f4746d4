// What the trust files say, parsed once. It judges nothing.
import { digestOf } from '../../crypto/digest.js';
import { type CertificateCopy, userIdsIn } from '../../crypto/openpgp/assemble.js';
import { Keyring } from '../../crypto/openpgp/keyring.js';
import { upperHex } from '../../encoding/bytes.js';
import type { Packet } from '../../encoding/packets.js';
import { contentLines } from '../../encoding/text.js';
import type { WrappedCertificate } from '../../encoding/x509-files.js';
import { about, KeysignError, malformed } from '../../errors.js';
import type { Cache, Clock } from '../../host/context.js';
import { AllowedSigners } from './allowed-signers.js';
import { evidenceLines, type KeptEvidence } from './evidence-lines.js';
import { Revocations } from './revocations.js';
import { type KeyScope, parseTerm, Retirements } from './terms.js';
import { splitTrustFile, type TrustFile, type TrustSource } from './trust-file.js';

/** As DER, unparsed until an X.509 signature needs it. */
export interface ListedX509 extends WrappedCertificate {
  readonly label: string;
  /** The only addresses that it is trusted for; null for any. */
  readonly validFor: readonly string[] | null;
}

export interface ListedOpenPgp {
  readonly copy: CertificateCopy;
  readonly label: string;
}

/** A file of nothing but faults would otherwise take many times its size. */
const MAX_PROBLEMS_KEPT = 1000;

function withScopes(certificates: WrappedCertificate[], scopes: KeyScope[], label: string): ListedX509[] {
  const addresses = new Map<string, string[]>();
  for (const { fingerprint, validFor } of scopes)
    if (!addresses.get(fingerprint)?.push(validFor)) addresses.set(fingerprint, [validFor]);
  const fingerprints = scopes.length > 0 ? certificates.map(({ data }) => upperHex(digestOf('sha1', data))) : [];
  const present = new Set(fingerprints);
  const stray = scopes.find(({ fingerprint }) => !present.has(fingerprint));
  if (stray) throw malformed(`a valid-for line names ${stray.fingerprint}, which is no X.509 certificate in its file`);
  return certificates.map((certificate, index) => ({
    ...certificate,
    label,
    validFor: addresses.get(fingerprints[index] ?? '') ?? null,
  }));
}

export class TrustStore {
  /** Of the files of signers, in their order. */
  readonly labels: readonly string[];
  readonly ssh: AllowedSigners;
  /** The OpenPGP certificates. Copies from elsewhere may be merged into it: only `openpgp` says which are listed. */
  readonly keyring: Keyring;
  /** By the primary key's fingerprint. */
  readonly openpgp: Map<string, ListedOpenPgp[]> = new Map();
  readonly x509: ListedX509[] = [];
  /** By the fingerprint that each line gives. What it shows depends on the roots, and so is not kept here. */
  readonly evidence: Map<string, KeptEvidence[]> = new Map();
  readonly retirements: Retirements = new Retirements();
  /** Other calls may share it, so it can be replaced, and is never added to from outside. */
  revocations: Revocations = new Revocations();
  /** What was passed over in the lists of signers. Each only makes fewer signatures good. */
  readonly problems: string[] = [];
  readonly #clock: Clock;

  constructor(clock: Clock, signers: readonly TrustSource[] = [], revoked: readonly TrustSource[] = []) {
    this.#clock = clock;
    this.labels = signers.map(({ label }) => label);
    this.ssh = new AllowedSigners(clock.utcOffset);
    this.keyring = new Keyring(clock.now());
    for (const source of signers) this.#addSigners(source);
    for (const { data, label } of revoked) this.revocations.add(data, label);
  }

  /** The same for one call: with a keyring of its own, so that what the call merges into that stays there. */
  forCall(clock: Clock, cache: Cache): TrustStore {
    return Object.assign(new TrustStore(clock), this, { keyring: this.keyring.extended(clock.now(), cache) });
  }

  get isEmpty(): boolean {
    return this.ssh.count === 0 && this.openpgp.size === 0 && this.x509.length === 0;
  }

  /** A file that is read as ssh-keygen reads it: as allowed_signers lines, and nothing else. */
  addAllowedSigners(text: string, label: string): void {
    for (const line of contentLines(text)) this.#note(this.ssh.add(line, label));
    // To ssh-keygen these are comments, so one that cannot be read gets no remark.
    for (const line of evidenceLines(text, label)) if (typeof line !== 'string') this.#keepEvidence(line);
  }

  /** Those that a listed copy has: no other gains trust from the listing. Null if the certificate is not listed. */
  listedUserIds(fingerprint: string): Set<string> | null {
    const listed = this.openpgp.get(fingerprint);
    return listed ? new Set(listed.flatMap(({ copy }) => userIdsIn(copy).map(String))) : null;
  }

  /** What is left out of a listed OpenPGP certificate. Telling that takes checking its signatures. */
  warningsAbout(fingerprint: string): string[] {
    const label = this.openpgp.get(fingerprint)?.[0]?.label;
    return label === undefined ? [] : this.keyring.warningsAbout(fingerprint).map((text) => `${label}: ${text}`);
  }

  #note(problem: string | null): void {
    if (problem && this.problems.length < MAX_PROBLEMS_KEPT) this.problems.push(problem);
  }

  #addSigners({ data, label }: TrustSource): void {
    try {
      const file = splitTrustFile(data);
      for (const packets of file.openpgp) this.#addOpenPgp(packets, label);
      for (const listed of withScopes(file.certificates, this.#addLines(file, label), label)) this.x509.push(listed);
      this.#addEvidence(file, label);
      // Wherever a CRL stands, it only ever withdraws.
      for (const crl of file.crls) this.revocations.crls.push({ data: crl, label });
    } catch (error) {
      throw about(label, error);
    }
  }

  #addOpenPgp(packets: Packet[], label: string): void {
    const { copies, skipped } = this.keyring.add(packets);
    for (const copy of copies)
      if (!this.openpgp.get(copy.fingerprint)?.push({ copy, label }))
        this.openpgp.set(copy.fingerprint, [{ copy, label }]);
    for (const { message } of skipped) this.#note(`${label}: ${message}`);
  }

  #addEvidence({ text }: TrustFile, label: string): void {
    for (const line of evidenceLines(text, label)) {
      if (typeof line === 'string') this.#note(line);
      else this.#keepEvidence(line);
    }
  }

  #keepEvidence(line: KeptEvidence): void {
    if (!this.evidence.get(line.fingerprint)?.push(line)) this.evidence.set(line.fingerprint, [line]);
  }

  /** Returns the scopes among them, which hold for their own file alone. */
  #addLines({ text, hasArmor }: TrustFile, label: string): KeyScope[] {
    const scopes: KeyScope[] = [];
    const before = this.ssh.count;
    let firstProblem: string | null = null;
    for (const line of contentLines(text)) {
      // What is left of a damaged block may be a revocation.
      if (/^\W*(BEGIN|END)\s+(PGP|X509|PKCS7)/.test(line.text))
        throw malformed(`line ${line.number} is a part of a damaged OpenPGP or X.509 block`);
      const term = parseTerm(line.text, this.#clock.utcOffset);
      if (term && 'validFor' in term) scopes.push(term);
      else if (term) this.retirements.add(term);
      // Around armor, a line with no SSH key on it is a remark.
      else if (!hasArmor || /\sAAAA/.test(line.text)) {
        const problem = this.ssh.add(line, label);
        firstProblem ??= problem;
        this.#note(problem);
      }
    }
    if (firstProblem && !hasArmor && this.ssh.count === before)
      throw new KeysignError(
        'settings',
        `no signer can be read from ${firstProblem}`,
        'a line reads: EMAIL KEY-TYPE BASE64; or the file holds OpenPGP certificates',
      );
    return scopes;
  }
}
