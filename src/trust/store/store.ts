// What the trust files say, parsed once. It judges nothing.
import { type CertificateCopy, userIdsIn } from '../../crypto/openpgp/assemble.js';
import { Keyring } from '../../crypto/openpgp/keyring.js';
import { contentLines } from '../../encoding/text.js';
import type { Cache, Clock } from '../../host/context.js';
import { AllowedSigners, checkSignerLine } from './allowed-signers.js';
import { evidenceLines, type KeptEvidence } from './evidence-lines.js';
import { Revocations } from './revocations.js';
import { type ListedX509, noteProblem, parseSignersFile, type SignersFile } from './signers-file.js';
import { Retirements } from './terms.js';
import type { TrustSource } from './trust-file.js';

export interface ListedOpenPgp {
  readonly copy: CertificateCopy;
  readonly label: string;
}

export class TrustStore {
  /** Of the files of signers, in their order. */
  readonly labels: string[] = [];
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
    this.ssh = new AllowedSigners(clock.utcOffset);
    this.keyring = new Keyring(clock.now());
    for (const source of signers) this.addSigners(parseSignersFile(source, clock.utcOffset));
    this.revocations.include(new Revocations(revoked));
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
    for (const line of contentLines(text)) {
      const checked = checkSignerLine(line, label, this.#clock.utcOffset);
      if (typeof checked === 'string') noteProblem(this.problems, checked);
      else this.ssh.add(checked);
    }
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
    // Wherever a CRL stands, it only ever withdraws.
    for (const data of crls) this.revocations.crls.push({ data, label });
    for (const retirement of retirements) this.retirements.add(retirement);
    for (const line of evidence) this.#keepEvidence(line);
    for (const problem of problems) noteProblem(this.problems, problem);
  }

  #keepEvidence(line: KeptEvidence): void {
    if (!this.evidence.get(line.fingerprint)?.push(line)) this.evidence.set(line.fingerprint, [line]);
  }
}
