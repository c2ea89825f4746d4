// Who is trusted and who is withdrawn: one judge for each format, over the store of what the trust files say.

import type { PublicKey } from '../crypto/public-key.js';
import type { Format } from '../crypto/signer.js';
import { showsPresence } from '../crypto/ssh/signature.js';
import type { ParsedSignature } from '../formats/read.js';
import type { Cache, CacheInput } from '../host/context.js';
import type { AttestedKeys } from './attestation/attested.js';
import type { Ahead, Match } from './match.js';
import type { Personal } from './openpgp/certificates.js';
import { OpenPgpJudge } from './openpgp/judge.js';
import { SshJudge } from './ssh/judge.js';
import type { TrustStore } from './store/store.js';
import type { TrustSource } from './store/trust-file.js';
import type { FormatJudge, FullVerdict, Prepared, Status } from './verdict.js';
import type { X509Judge } from './x509/judge.js';

export interface TrustOptions {
  /** Every X.509 certificate below the anchor must be covered by a current CRL. */
  readonly requireCrl?: boolean | undefined;
  /** The key that signed must have accepted evidence that it was made inside a device. */
  readonly requireAttestation?: boolean | undefined;
  /** The same, and the evidence or the FIDO signature must show a touch. */
  readonly requireTouch?: boolean | undefined;
  /** Reads the device makers' certificates, once they are needed. Null stands for the bundled ones. */
  readonly attestationRoots?: (() => Promise<readonly TrustSource[] | null>) | undefined;
  /** The anchors for timestamp authorities, and for nothing else. Default: the signers, except for their own signatures. */
  readonly timestampRoots?: TrustStore | undefined;
  readonly personal?: Personal;
  readonly cache?: Cache | undefined;
}

/** The signature matches, and the key is not withdrawn. */
const MATCHING: readonly Status[] = ['good', 'untrusted', 'expired'];

/** The subkey or the certified key: never what vouches for it. */
function signingKeyOf({ details }: FullVerdict): PublicKey | null {
  switch (details?.format) {
    case 'ssh':
      return details.sshsig.identity.key;
    case 'openpgp':
      return details.signedBy?.key.publicKey ?? null;
    case 'x509':
      return details.certificate.publicKey;
    case undefined:
      return null;
  }
}

export class Trust {
  readonly store: TrustStore;
  readonly openpgp: OpenPgpJudge;
  readonly #ssh: SshJudge;
  readonly #options: TrustOptions;
  #x509: Promise<X509Judge> | undefined;
  /** What `#x509` has resolved to, for `matchAhead`, which cannot wait. */
  #loadedX509: X509Judge | undefined;
  #attested: Promise<AttestedKeys> | undefined;

  constructor(store: TrustStore, options: TrustOptions = {}) {
    this.store = store;
    this.#options = options;
    this.#ssh = new SshJudge(store);
    this.openpgp = new OpenPgpJudge(store, options.personal ?? null);
  }

  /** What was passed over in the lists of signers. It grows as signatures lead to certificates with faults. */
  get problems(): string[] {
    return [...this.store.problems, ...this.openpgp.warnings];
  }

  /** Its code loads, and the X.509 files are parsed, at the first call. */
  x509(): Promise<X509Judge> {
    this.#x509 ??= (async () => {
      const { X509Judge } = await import('./x509/judge.js');
      const { personal, cache, requireCrl = false, timestampRoots } = this.#options;
      const gpgsm = (await (await personal?.home())?.gpgsmStore()) ?? null;
      const make = (): X509Judge => new X509Judge(this.store, gpgsm, requireCrl, timestampRoots);
      // Every copy of a store shares its parts, and a store of other files has other ones.
      const inputs = (): CacheInput[] => [
        this.store.x509,
        this.store.revocations,
        timestampRoots?.x509 ?? 'no timestamp roots',
        JSON.stringify([requireCrl, ...(gpgsm?.trusted ?? [])]),
        ...(gpgsm?.certificates ?? []),
      ];
      const judge = cache ? cache('X.509 judge', inputs, make) : make();
      this.#loadedX509 = judge;
      return judge;
    })();
    return this.#x509;
  }

  get needsEvidence(): boolean {
    return Boolean(this.#options.requireAttestation || this.#options.requireTouch);
  }

  /** Its code loads, and the roots are read, at the first call. */
  attested(): Promise<AttestedKeys> {
    this.#attested ??= (async () => {
      const { AttestedKeys } = await import('./attestation/attested.js');
      return new AttestedKeys(this.store.evidence, (await this.#options.attestationRoots?.()) ?? null);
    })();
    return this.#attested;
  }

  #demandEvidence(verdict: FullVerdict, attested: AttestedKeys): FullVerdict {
    const { status, details } = verdict;
    if (!MATCHING.includes(status)) return verdict;
    const unattested = attested.shortfall(signingKeyOf(verdict), {
      requireTouch: this.#options.requireTouch ?? false,
      wasTouched: details?.format === 'ssh' && showsPresence(details.sshsig.signature),
    });
    if (unattested === null) return verdict;
    return { ...verdict, unattested, ...(status === 'good' && { status: 'not-allowed', reason: unattested }) };
  }

  /** Every verdict comes through here, so this is the one place where evidence is demanded. */
  async prepare(signature: ParsedSignature): Promise<Prepared> {
    const prepared = await this.#prepareFormat(signature);
    if (!this.needsEvidence) return prepared;
    const attested = await this.attested();
    return (circumstances) =>
      prepared(circumstances).map((check) => ({
        update: (chunk) => check.update(chunk),
        finish: () => this.#demandEvidence(check.finish(), attested),
      }));
  }

  async #prepareFormat(signature: ParsedSignature): Promise<Prepared> {
    switch (signature.format) {
      case 'ssh':
        return this.#ssh.prepare(signature.sshsig);
      case 'openpgp':
        return this.openpgp.prepare(signature.packet);
      case 'x509':
        return (await this.x509()).prepare(signature.data);
    }
  }

  matchAhead(signature: ParsedSignature, ahead: Ahead): Match | null {
    switch (signature.format) {
      case 'ssh':
        return this.#ssh.matchAhead(signature.sshsig, ahead);
      case 'openpgp':
        return this.openpgp.matchAhead(signature.packet, ahead);
      case 'x509':
        return this.#loadedX509?.matchAhead(signature.data, ahead) ?? null;
    }
  }

  /** The file that revokes the key behind a verdict, which may have been reached under other trust; else null. */
  async revokedBy({ details }: FullVerdict): Promise<string | null> {
    const { revocations } = this.store;
    switch (details?.format) {
      case 'ssh':
        return revocations.ofSsh(details.sshsig.identity);
      case 'openpgp': {
        const { signedBy, packet } = details;
        if (signedBy) return revocations.ofOpenPgp(signedBy.key) ?? revocations.ofOpenPgp(signedBy.certificate.primary);
        return revocations.ofOpenPgp({
          fingerprint: packet.issuerFingerprint ?? '',
          keyId: packet.issuerKeyId ?? '',
          publicKey: null,
        });
      }
      case 'x509':
        return (await this.x509()).listing.withdrawnBy(details.certificate);
      case undefined:
        return null;
    }
  }

  /** For a key whose certificate or authority is no longer listed, so that its verdict does not tell that it is revoked. */
  async revocationOf(verdict: FullVerdict): Promise<FullVerdict | null> {
    const file = await this.revokedBy(verdict);
    return file ? { ...verdict, status: 'revoked', reason: `the key is revoked by ${file}` } : null;
  }

  /** A quick answer, with no signature checked. If it is no, the signature cannot be good. */
  mayKnow(signature: ParsedSignature): boolean {
    const { ssh, keyring, x509 } = this.store;
    if (this.#options.personal) return true;
    switch (signature.format) {
      case 'ssh':
        return ssh.linesFor(signature.sshsig.identity).length > 0;
      case 'openpgp':
        return keyring.holdersOf(signature.packet.issuerKeyId ?? '').length > 0;
      case 'x509':
        return x509.length > 0;
    }
  }

  /** Whether anybody at all could make a good signature at that time. */
  async hasSignerAt(time: number): Promise<boolean> {
    const judges: Record<Format, FormatJudge<never> | null> = {
      ssh: this.#ssh,
      openpgp: this.openpgp,
      x509: this.store.x509.length > 0 ? await this.x509() : null,
    };
    return Object.values(judges).some((judge) => judge?.hasSignerAt(time));
  }
}
