// What the trust files say, parsed once. It judges nothing.
import { type CertificateCopy, userIdsIn } from '../../crypto/openpgp/assemble.js';
import { Keyring } from '../../crypto/openpgp/keyring.js';
import { contentLines } from '../../encoding/text.js';
import type { Cache, Clock } from '../../host/context.js';
import { AllowedSigners, checkSignerLine } from './allowed-signers.js';
import { evidenceLines, type KeptEvidence } from './evidence-lines.js';
import { Retirements } from './restrictions.js';
import { Revocations } from './revocations.js';
import { type ListedX509, noteProblem, parseSignersFile, type SignersFile } from './signers-file.js';
import type { TrustSource } from './trust-file.js';

export interface ListedOpenPgp {
  readonly copy: CertificateCopy;
  readonly label: string;
}

export class TrustStore {
  /** The names of the files of signers, in their order. */
  readonly labels: string[] = [];
  readonly ssh: AllowedSigners;
  /**
   * The OpenPGP certificates. Unlisted ones from the GnuPG home may be merged in, so only `openpgp` says which are
   * trusted.
   */
  readonly keyring: Keyring;
  /** By the primary key's fingerprint. */
  readonly openpgp: Map<string, ListedOpenPgp[]> = new Map();
  readonly x509: ListedX509[] = [];
  /** Attestation evidence by key fingerprint. It is unverified, because the result depends on the roots. */
  readonly evidence: Map<string, KeptEvidence[]> = new Map();
  readonly retirements: Retirements = new Retirements();
  /** The agent shares this object between calls, so a caller may replace it, but must not change it. */
  revocations: Revocations = new Revocations();
  /** The entries that could not be read in the files of signers. Skipping one can only make fewer signatures good. */
  readonly problems: string[] = [];
  readonly #clock: Clock;

  constructor(clock: Clock, signers: readonly TrustSource[] = [], revoked: readonly TrustSource[] = []) {
    this.#clock = clock;
    this.ssh = new AllowedSigners(clock.utcOffset);
    this.keyring = new Keyring(clock.now());
    for (const source of signers) this.addSigners(parseSignersFile(source, clock.utcOffset));
    this.revocations.include(new Revocations(revoked));
  }

  /**
   * A copy for one call to the agent. It has its own keyring, so that certificates which the call adds reach no other
   * call.
   */
  forCall(clock: Clock, cache: Cache, { isTimeless = false } = {}): TrustStore {
    return Object.assign(new TrustStore(clock), this, {
      keyring: this.keyring.extended(clock.now(), cache, isTimeless),
    });
  }

  get isEmpty(): boolean {
    return this.ssh.count === 0 && this.openpgp.size === 0 && this.x509.length === 0;
  }

  /** Adds a file the way ssh-keygen reads it: as allowed_signers lines, and nothing else. */
  addAllowedSigners(text: string, label: string): void {
    for (const line of contentLines(text)) {
      const checked = checkSignerLine(line, label, this.#clock.utcOffset);
      if (typeof checked === 'string') noteProblem(this.problems, checked);
      else this.ssh.add(checked);
    }
    // To ssh-keygen these are comments, so one that cannot be read gets no remark.
    for (const line of evidenceLines(text, label)) if (typeof line !== 'string') this.#keepEvidence(line);
  }

  /**
   * The user ids in the listed copies of a certificate. Only these are trusted, whatever other copies add. Null if the
   * certificate is not listed.
   */
  listedUserIds(fingerprint: string): Set<string> | null {
    const listed = this.openpgp.get(fingerprint);
    return listed ? new Set(listed.flatMap(({ copy }) => userIdsIn(copy).map(String))) : null;
  }

  /** Warnings about the parts of a listed OpenPGP certificate that are ignored. This verifies its self-signatures. */
  warningsAbout(fingerprint: string): string[] {
    const label = this.openpgp.get(fingerprint)?.[0]?.label;
    return label === undefined ? [] : this.keyring.warningsAbout(fingerprint).map((text) => `${label}: ${text}`);
  }

  addSigners({ label, ssh, openpgp, x509, crls, retirements, evidence, problems }: SignersFile): void {
    this.labels.push(label);
    for (const line of ssh) this.ssh.add(line);
    for (const block of openpgp) {
      this.keyring.addBlock(block);
      for (const copy of block.copies)
        if (!this.openpgp.get(copy.fingerprint)?.push({ copy, label }))
          this.openpgp.set(copy.fingerprint, [{ copy, label }]);
    }
    for (const listed of x509) this.x509.push(listed);
    // A CRL can only withdraw trust, so it counts even in a file of signers.
    for (const data of crls) this.revocations.crls.push({ data, label });
    for (const retirement of retirements) this.retirements.add(retirement);
    for (const line of evidence) this.#keepEvidence(line);
    for (const problem of problems) noteProblem(this.problems, problem);
  }

  #keepEvidence(line: KeptEvidence): void {
    if (!this.evidence.get(line.fingerprint)?.push(line)) this.evidence.set(line.fingerprint, [line]);
  }
}
