// Judges signatures by the trust files. `TrustStore` holds what the files say, and this passes each signature to its
// format's judge.

import type { PublicKey } from '../crypto/public-key.js';
import type { Format } from '../crypto/signer.js';
import { showsPresence } from '../crypto/ssh/signature.js';
import type { ParsedSignature } from '../formats/read.js';
import type { Cache, CacheInput } from '../host/context.js';
import type { AttestedKeys } from './attestation/attested.js';
import type { Ahead, Match } from './match.js';
import type { Personal } from './openpgp/certificates.js';
import { OpenPgpJudge } from './openpgp/judge.js';
import { openPgpRevokedBy } from './openpgp/revoked.js';
import type { SigstoreJudge } from './sigstore/judge.js';
import type { SigstoreRoot } from './sigstore/root.js';
import { SshJudge } from './ssh/judge.js';
import type { TrustStore } from './store/store.js';
import type { TrustSource } from './store/trust-file.js';
import type { Circumstances, FormatJudge, FullVerdict, Prepared, Status } from './verdict.js';
import type { X509Judge } from './x509/judge.js';

export type RootLoader = () => Promise<SigstoreRoot>;

/** Reads and parses the root at its first use, for any number of trusts. `read` gives null for the bundled root. */
export function rootLoader(read: () => Promise<TrustSource | null> = async () => null): RootLoader {
  let root: Promise<SigstoreRoot> | undefined;
  return () => {
    root ??= read().then(async (source) => (await import('./sigstore/root.js')).loadRoot(source));
    return root;
  };
}

export interface TrustOptions {
  /** Every X.509 certificate below the anchor must be covered by a current CRL. */
  readonly requireCrl?: boolean | undefined;
  /** The key that signed must have accepted evidence that it was made inside a device. */
  readonly requireAttestation?: boolean | undefined;
  /** The same, and the evidence or the FIDO signature must show a touch. */
  readonly requireTouch?: boolean | undefined;
  /** Reads the device makers' certificates, once they are needed. Null stands for the bundled ones. */
  readonly attestationRoots?: (() => Promise<readonly TrustSource[] | null>) | undefined;
  /**
   * The anchors for timestamp authorities only. Default: the signers, though none may attest its own signatures' time.
   */
  readonly timestampRoots?: TrustStore | undefined;
  /** Loads Sigstore's trusted root, once it is needed: see `rootLoader`. Default: the bundled one. */
  readonly sigstoreRoot?: RootLoader | undefined;
  /** A keyless signature counts even if nothing proves its time. */
  readonly allowUnlogged?: boolean | undefined;
  /** The user's own keys and GnuPG home, where those count too. The guard never passes them. */
  readonly personal?: Personal;
  /** The agent's cache, in which the X.509 judge outlives this call. */
  readonly cache?: Cache | undefined;
}

/** The statuses for which the signature matches its data and the key is not revoked. */
const MATCHING: readonly Status[] = ['good', 'untrusted', 'expired'];

/** The key that made the signature: never its primary key, nor the authority that certified it. */
function signingKeyOf({ details }: FullVerdict): PublicKey | null {
  switch (details?.format) {
    case 'ssh':
      return details.sshsig.identity.key;
    case 'openpgp':
      return details.signedBy?.key.publicKey ?? null;
    case 'x509':
      return details.certificate.publicKey;
    case 'sigstore':
      return details.key;
    case undefined:
      return null;
  }
}

/** The same checks, with each verdict passed through `revise`. */
function revised(
  prepared: Prepared,
  revise: (verdict: FullVerdict, circumstances: Circumstances) => FullVerdict,
): Prepared {
  return (circumstances) =>
    prepared(circumstances).map((check) => ({
      update: (chunk) => check.update(chunk),
      finish: () => revise(check.finish(), circumstances),
    }));
}

export class Trust {
  readonly store: TrustStore;
  readonly openpgp: OpenPgpJudge;
  readonly #ssh: SshJudge;
  readonly #options: TrustOptions;
  #x509: Promise<X509Judge> | undefined;
  /** What `#x509` has resolved to, for `matchAhead`, which cannot wait. */
  #loadedX509: X509Judge | undefined;
  #sigstore: Promise<SigstoreJudge> | undefined;
  #attested: Promise<AttestedKeys> | undefined;

  constructor(store: TrustStore, options: TrustOptions = {}) {
    this.store = store;
    this.#options = options;
    this.#ssh = new SshJudge(store);
    this.openpgp = new OpenPgpJudge(store, options.personal ?? null);
  }

  /** The entries of the signers' files that were skipped as faulty. It grows as more certificates are looked at. */
  get problems(): string[] {
    return [...this.store.problems, ...this.openpgp.warnings];
  }

  /** The X.509 judge. The first call loads its code and parses the X.509 files. */
  x509(): Promise<X509Judge> {
    this.#x509 ??= (async () => {
      const { X509Judge } = await import('./x509/judge.js');
      const { personal, cache, requireCrl = false, timestampRoots } = this.#options;
      const gpgsm = (await (await personal?.home())?.gpgsmStore()) ?? null;
      const make = (): X509Judge => new X509Judge(this.store, gpgsm, requireCrl, timestampRoots);
      // The cache compares these objects by identity: copies of one store share them, and a store of other files does
      // not.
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

  /** What the stored evidence shows of each key. The first call loads the code and reads the attestation roots. */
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
    return revised(prepared, (verdict) => this.#demandEvidence(verdict, attested));
  }

  #sigstoreJudge(): Promise<SigstoreJudge> {
    this.#sigstore ??= (async () => {
      const { SigstoreJudge } = await import('./sigstore/judge.js');
      const { sigstoreRoot = rootLoader(), allowUnlogged = false } = this.#options;
      return new SigstoreJudge(this.store, await this.x509(), await sigstoreRoot(), allowUnlogged);
    })();
    return this.#sigstore;
  }

  /** gitsign's signatures are CMS too. Where no X.509 anchor vouches for one, a listed keyless identity may. */
  async #prepareCms(data: Buffer): Promise<Prepared> {
    const prepared = await (await this.x509()).prepare(data);
    if (!this.store.ssh.hasKeyless) return prepared;
    const judge = await this.#sigstoreJudge();
    return revised(prepared, (verdict, circumstances) => judge.judgeGitsign(verdict, circumstances));
  }

  async #prepareFormat(signature: ParsedSignature): Promise<Prepared> {
    switch (signature.format) {
      case 'ssh':
        return this.#ssh.prepare(signature.sshsig);
      case 'openpgp':
        return this.openpgp.prepare(signature.packet);
      case 'x509':
        return this.#prepareCms(signature.data);
      case 'sigstore':
        return (await this.#sigstoreJudge()).prepareBundles(signature.data);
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
      case 'sigstore':
        return null;
    }
  }

  /** The file of this trust that revokes a verdict's key, or null. The verdict may come from another trust. */
  async revokedBy({ details }: FullVerdict): Promise<string | null> {
    const { revocations } = this.store;
    switch (details?.format) {
      case 'ssh':
        return revocations.ofSsh(details.sshsig.identity);
      case 'openpgp':
        return openPgpRevokedBy(this.store, details);
      case 'x509':
        return (await this.x509()).pathRevokedBy([details.certificate, ...details.chain]);
      case 'sigstore':
        if (details.certificate) return (await this.x509()).pathRevokedBy([details.certificate]);
        return revocations.ofX509(details.key, () => []);
      case undefined:
        return null;
    }
  }

  /**
   * The verdict as `revoked` if this trust revokes its key, else null. A key that is not listed gets `unknown-key` or
   * `untrusted` by itself, which would hide its revocation.
   */
  async revocationOf(verdict: FullVerdict): Promise<FullVerdict | null> {
    const file = await this.revokedBy(verdict);
    return file ? { ...verdict, status: 'revoked', reason: `the key is revoked by ${file}` } : null;
  }

  /** For a good verdict under an older policy. A revocation does not reach back to it, but a reader should know. */
  async markIfRevoked(verdict: FullVerdict): Promise<FullVerdict> {
    const file = await this.revokedBy(verdict);
    return file ? { ...verdict, cause: 'revoked-later', reason: `the key was revoked later, by ${file}` } : verdict;
  }

  /** A cheap test, with no signature checked. If false, the signature cannot be good under this trust. */
  mayKnow(signature: ParsedSignature): boolean {
    const { ssh, keyring, x509 } = this.store;
    if (this.#options.personal) return true;
    switch (signature.format) {
      case 'ssh':
        return ssh.linesFor(signature.sshsig.identity).length > 0;
      case 'openpgp':
        return keyring.holdersOf(signature.packet.issuerKeyId ?? '').length > 0;
      case 'x509':
        return x509.length > 0 || ssh.hasKeyless;
      case 'sigstore':
        return true;
    }
  }

  /** Whether any key could make a good signature at that time. A keyless identity can sign no seal, and is left out. */
  async hasSignerAt(time: number): Promise<boolean> {
    const judges: Record<Format, FormatJudge<never> | null> = {
      ssh: this.#ssh,
      openpgp: this.openpgp,
      x509: this.store.x509.length > 0 ? await this.x509() : null,
    };
    return Object.values(judges).some((judge) => judge?.hasSignerAt(time));
  }
}
