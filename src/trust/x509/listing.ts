// What the trust files and gpgsm say of each X.509 certificate. Certificates are identified by their signed part (the
// TBSCertificate), because the holder can re-encode the rest.
import {
  FIT_PURPOSES,
  isSelfIssued,
  isSignedBy,
  keyHandle,
  PURPOSE,
  parseCertificate,
  type X509Certificate,
} from '../../crypto/x509/certificate.js';
import { identityIn } from '../../crypto/x509/fulcio.js';
import { possibleFingerprints } from '../../crypto/x509/spellings.js';
import { derChildren, derMember, derOidOf, parseDerSequence, TAG } from '../../encoding/der.js';
import { foldCase } from '../../encoding/text.js';
import { isUnreadable, KeysignError, tryParse } from '../../errors.js';
import { TIME_STAMPING } from '../../formats/x509/timestamp.js';
import { isValidFor } from '../store/restrictions.js';
import type { ListedX509 } from '../store/signers-file.js';
import type { TrustStore } from '../store/store.js';

const MAX_CERTIFICATES_KEPT = 20_000;

/** What gpgsm has: certificates, and the fingerprints of the roots that it trusts. */
export interface GpgsmStore {
  readonly certificates: readonly Buffer[];
  readonly trusted: ReadonlySet<string>;
}

export type ListingSource = Pick<TrustStore, 'x509' | 'revocations' | 'retirements'>;

export interface ListedCertificate extends ListedX509 {
  readonly certificate: X509Certificate;
  /** What its trust settings allow; null for anything. */
  readonly purposes: readonly string[] | null;
}

/** A trust file that cannot be read is an error in the settings, never a verdict on a signature. */
export function readEach<S extends { label: string }, T>(sources: readonly S[], parse: (source: S) => T): T[] {
  return sources.map((source) => {
    try {
      return parse(source);
    } catch (error) {
      throw isUnreadable(error) ? new KeysignError('settings', `${source.label}: ${error.message}`) : error;
    }
  });
}

/** OpenSSL's lists of purposes to trust and to reject. Unless one is trusted by name, rejecting one rejects them all. */
function allowedBy(trustSettings: Buffer, purposes: readonly string[] = FIT_PURPOSES): string[] | null {
  const members = parseDerSequence(trustSettings);
  const [trusted, rejected] = [TAG.sequence, 0xa0].map((tag) => {
    const list = derMember(members, tag);
    const oids = list ? derChildren(list, tag).map(derOidOf) : null;
    return oids && purposes.filter((purpose) => oids.includes(purpose) || oids.includes(PURPOSE.any));
  });
  if (trusted) return trusted.filter((purpose) => !rejected?.includes(purpose));
  return rejected?.length ? [] : null;
}

export class Listing {
  readonly listed: readonly ListedCertificate[];
  /** The certificates from the trust files and from gpgsm, trusted or not. A signature need not enclose these. */
  readonly known: readonly X509Certificate[];
  readonly #store: ListingSource;
  readonly #trustedByGpgsm: ReadonlySet<string>;
  readonly #bySigned = new Map<string, ListedCertificate[]>();
  readonly #copies = new WeakMap<X509Certificate, readonly ListedCertificate[]>();
  readonly #bySubject = new Map<string, X509Certificate[]>();
  readonly #parsed = new Map<string, X509Certificate>();
  readonly #fingerprints = new WeakMap<X509Certificate, readonly string[]>();
  /** By `keyHandle`, the file that withdraws each. */
  readonly #revokedKeys: ReadonlyMap<string, string>;
  readonly #revokedAuthorities: readonly X509Certificate[];

  constructor(store: ListingSource, gpgsm: GpgsmStore | null) {
    this.#store = store;
    this.#trustedByGpgsm = gpgsm?.trusted ?? new Set();
    this.listed = readEach(store.x509, (source) => ({
      ...source,
      certificate: parseCertificate(source.data),
      purposes: source.trustSettings ? allowedBy(source.trustSettings) : null,
    }));
    for (const listed of this.listed) {
      const id = listed.certificate.signed.toString('latin1');
      const copies = this.#bySigned.get(id) ?? [];
      copies.push(listed);
      this.#bySigned.set(id, copies);
      this.#copies.set(listed.certificate, copies);
    }
    const inKeybox = (gpgsm?.certificates ?? []).flatMap((data) => tryParse(() => this.parse(data)) ?? []);
    this.known = [...new Set([...this.listed.map(({ certificate }) => this.#asListed(certificate)), ...inKeybox])];
    for (const certificate of this.known)
      if (!this.#bySubject.get(certificate.subject.id)?.push(certificate))
        this.#bySubject.set(certificate.subject.id, [certificate]);
    const revoked = readEach(store.revocations.x509Certificates, ({ data, label }) => ({
      label,
      certificate: parseCertificate(data),
    }));
    this.#revokedKeys = new Map(revoked.map(({ certificate, label }) => [keyHandle(certificate), label]));
    this.#revokedAuthorities = revoked.map(({ certificate }) => certificate).filter(({ isAuthority }) => isAuthority);
  }

  #asListed(certificate: X509Certificate): X509Certificate {
    return this.#bySigned.get(certificate.signed.toString('latin1'))?.[0]?.certificate ?? certificate;
  }

  /**
   * Parses with a cache: the same bytes give the same object, which other caches use as their key. A certificate that
   * is in the trust files gives the listed object.
   */
  parse(data: Buffer): X509Certificate {
    const id = data.toString('latin1');
    const known = this.#parsed.get(id);
    if (known) return known;
    const certificate = this.#asListed(parseCertificate(Buffer.from(data)));
    if (this.#parsed.size < MAX_CERTIFICATES_KEPT) this.#parsed.set(id, certificate);
    return certificate;
  }

  withSubject(id: string): readonly X509Certificate[] {
    return this.#bySubject.get(id) ?? [];
  }

  isTrusted(certificate: X509Certificate): boolean {
    return this.#copies.has(certificate) || this.#trustedByGpgsm.has(certificate.fingerprint);
  }

  /** What the trust settings of all its listed copies allow; null for anything. */
  purposesOf(certificate: X509Certificate): readonly string[] | null {
    const limits = this.#copies.get(certificate)?.flatMap(({ purposes }) => (purposes ? [purposes] : []));
    return limits?.length ? FIT_PURPOSES.filter((purpose) => limits.every((one) => one.includes(purpose))) : null;
  }

  /** Whether the trust settings of all its listed copies allow timestamps. */
  mayStamp(certificate: X509Certificate): boolean {
    return (this.#copies.get(certificate) ?? []).every(
      ({ trustSettings }) => !trustSettings || allowedBy(trustSettings, [TIME_STAMPING])?.length !== 0,
    );
  }

  /** Every fingerprint by which a line in a trust file may name the certificate. */
  fingerprintsOf(certificate: X509Certificate): readonly string[] {
    const copies = this.#copies.get(certificate)?.map((listed) => listed.certificate) ?? [certificate];
    const fingerprints = this.#fingerprints.get(certificate) ?? copies.flatMap(possibleFingerprints);
    this.#fingerprints.set(certificate, fingerprints);
    return fingerprints;
  }

  /** The file that withdraws a certificate by its key, its fingerprint or its keyless identity. */
  withdrawnBy(certificate: X509Certificate): string | null {
    const { revocations } = this.#store;
    return (
      (revocations.identities.length > 0 ? revocations.ofIdentity(identityIn(certificate)) : null) ??
      (this.#revokedKeys.size > 0 ? this.#revokedKeys.get(keyHandle(certificate)) : null) ??
      revocations.ofX509(certificate.publicKey, () => this.fingerprintsOf(certificate))
    );
  }

  /**
   * The revoked authority that issued the certificate, if any. It need not be on the path: a signer can leave it out.
   */
  revokedIssuerOf(certificate: X509Certificate): X509Certificate | undefined {
    return this.#revokedAuthorities.find(
      (issuer) => issuer.subject.id === certificate.issuer.id && isSignedBy(certificate, issuer),
    );
  }

  /** The last second at which it counts, as a whole or for one address. Infinity if it is not retired. */
  endOf(certificate: X509Certificate, address: string | null = null): number {
    const { retirements } = this.#store;
    return retirements.isEmpty ? Infinity : retirements.endOf(this.fingerprintsOf(certificate), address);
  }

  /**
   * The last second at which a path vouches for an address, or null if it never does. `address` is null for a
   * certificate that has none.
   *
   * Retiring an address at an authority applies to everything below it. Only a listing by name overrides that: the
   * person's own certificate, or a lower authority that is listed for exactly that address.
   */
  vouchesUntil(chain: readonly X509Certificate[], address: string | null): number | null {
    const isFor = ({ validFor }: ListedCertificate): boolean =>
      !validFor || (address !== null && isValidFor(validFor, address));
    const vouches = (certificate: X509Certificate): boolean =>
      this.#copies.get(certificate)?.some(isFor) || this.#trustedByGpgsm.has(certificate.fingerprint);
    if (!chain.some(vouches)) return null;
    const namesIt = ({ validFor }: ListedCertificate): boolean =>
      address !== null && Boolean(validFor?.includes(foldCase(address)));
    const byName = chain.findIndex((certificate, index) =>
      index === 0 ? vouches(certificate) : this.#copies.get(certificate)?.some(namesIt),
    );
    const counting = byName < 0 ? chain : chain.slice(0, byName + 1);
    return Math.min(...counting.map((certificate) => this.endOf(certificate, address)));
  }

  /** The listed authorities above a listed certificate, the nearest first, as far as there is only one way up. */
  issuersAbove(certificate: X509Certificate): X509Certificate[] {
    const line = [this.#asListed(certificate)];
    for (const below of line) {
      const issuers = isSelfIssued(below)
        ? []
        : this.withSubject(below.issuer.id).filter((one) => isSignedBy(below, one));
      const [issuer, other] = issuers;
      if (issuer && !other && !line.includes(issuer)) line.push(issuer);
    }
    return line.slice(1);
  }
}
