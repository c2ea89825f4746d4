// The authorities that an enrolment trusts, and the usual validation of a path to them.
import type { X509Certificate } from '../crypto/x509/certificate.js';
import { malformed, tryParse } from '../errors.js';
import type { Clock } from '../host/context.js';
import { TrustStore } from '../trust/store/store.js';
import type { TrustSource } from '../trust/store/trust-file.js';
import { PathCache } from '../trust/x509/chain.js';
import { parseCrl } from '../trust/x509/crl.js';
import { Listing, readEach } from '../trust/x509/listing.js';
import type { Chain } from '../trust/x509/path-rules.js';

export class Anchors {
  readonly listing: Listing;
  readonly #paths: PathCache;
  readonly #clock: Clock;

  constructor(clock: Clock, trusted: readonly TrustSource[], revoked: readonly TrustSource[]) {
    const store = new TrustStore(clock, trusted, revoked);
    const crls = readEach(store.revocations.crls, parseCrl);
    this.listing = new Listing(store, null);
    // The callers check what the first certificate of a path is for.
    this.#paths = new PathCache({ listing: this.listing, crls, requireCrl: false, checked: new WeakMap() }, () => null);
    this.#clock = clock;
  }

  /** Those that can be read. Anybody can add certificates to a message, so one that cannot is passed over. */
  parseAll(certificates: readonly Buffer[]): X509Certificate[] {
    return certificates.flatMap((data) => tryParse(() => this.listing.parse(data)) ?? []);
  }

  /** A path that is valid at `time`, from the certificate up to an anchor. Throws `malformed` if there is none. */
  pathOf(certificate: X509Certificate, enclosed: readonly X509Certificate[], time: number = this.#clock.now()): Chain {
    const { status, reason, chain } = this.#paths
      .of(this.listing.parse(certificate.der), enclosed, this.#clock.now())
      .judge({ span: { first: time, last: time }, email: undefined });
    if (status !== 'good') throw malformed(reason ?? status);
    return chain;
  }
}
