import type { Lookup } from '../git/lookup.js';
import { GnupgHome } from '../gnupg/home.js';
import { ownCertificates } from '../keys/configured.js';
import { loadTrust, type TrustInputs } from '../trust/load.js';
import type { Trust } from '../trust/trust.js';

/** A person's trust: the files and, unless signers are named, their own keys and their GnuPG home. */
export function loadPersonalTrust(lookup: Lookup, paths: TrustInputs = {}): Promise<Trust> {
  const personal = { ownCertificates: () => ownCertificates(lookup), home: () => GnupgHome.open(lookup.context) };
  return loadTrust(lookup, paths, paths.signers ? undefined : personal);
}
