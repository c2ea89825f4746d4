import type { Lookup } from '../git/lookup.js';
import { GnupgHome } from '../gnupg/home.js';
import { ownCertificates } from '../keys/configured.js';
import { loadTrust, type TrustInputs } from '../trust/load.js';
import type { Trust } from '../trust/trust.js';

/**
 * The trust for a person's own calls: the trust files and, unless `paths` names signers, their own keys and GnuPG home.
 */
export function loadPersonalTrust(lookup: Lookup, paths: TrustInputs = {}): Promise<Trust> {
  const personal = { ownCertificates: () => ownCertificates(lookup), home: () => GnupgHome.open(lookup.context) };
  return loadTrust(lookup, paths, paths.signers ? undefined : personal);
}
