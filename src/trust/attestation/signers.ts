// Whether a demand for evidence leaves anybody who can sign.
import { isUsable } from '../../crypto/openpgp/keyring.js';
import { signingFault } from '../../crypto/openpgp/selection.js';
import { type PublicKey, sameKey } from '../../crypto/public-key.js';
import { signingFault as certificateFault, x509Certificates } from '../../crypto/x509/selection.js';
import { matchesPatternList } from '../../encoding/patterns.js';
import { type Roster, type RosterEntry, type RosterRow, rosterOf } from '../roster.js';
import type { TrustStore } from '../store/store.js';
import type { Trust } from '../trust.js';

/** Whether the row is valid beyond `time`. A key in its last second will not sign another change. */
function lasts({ state, validUntil }: RosterRow, time: number): boolean {
  return state === 'valid' && time < (validUntil ?? Infinity);
}

function isInForce(entry: RosterEntry, time: number): boolean {
  return lasts(entry, time) && !entry.hindrance && matchesPatternList('git', entry.line?.namespaces ?? '*');
}

/** Those of an entry's keys that may sign a commit themselves. */
function signingKeysOf(entry: RosterEntry, store: TrustStore, time: number): (PublicKey | null)[] {
  const { key, x509 } = entry;
  switch (entry.format) {
    case 'ssh':
      return entry.isAuthority ? [] : [key.publicKey];
    case 'sigstore':
      return [];
    case 'openpgp':
      return openPgpSigningKeys(entry, store, time);
    case 'x509':
      return x509 && !certificateFault(x509.certificate, time) ? [key.publicKey] : [];
  }
}

function openPgpSigningKeys(entry: RosterEntry, { keyring }: TrustStore, time: number): (PublicKey | null)[] {
  // A withdrawn part with the entry's own fingerprint is only a retired address, which matters if none is left.
  const isWithdrawn = (fingerprint: string): boolean =>
    (fingerprint !== entry.fingerprint || entry.addresses.length === 0) &&
    entry.withdrawnParts.some((part) => part.fingerprint === fingerprint && !lasts(part, time));
  const certificate = keyring
    .all()
    .filter(isUsable)
    .find(({ primary }) => primary.fingerprint === entry.fingerprint);
  if (!certificate || isWithdrawn(entry.fingerprint)) return [];
  return certificate.keys
    .filter((one) => !isWithdrawn(one.fingerprint) && !signingFault({ certificate, key: one }, time))
    .map(({ publicKey }) => publicKey);
}

/** The keys that an authority could still certify: not revoked, and not listed, as a listed one has its own entry. */
function certifiable(keys: readonly PublicKey[], { store, entries, unusable }: Roster): PublicKey[] {
  const { revocations } = store;
  const known = [
    ...[...entries, ...unusable].flatMap(({ key, subkeys }) => [key, ...subkeys]),
    ...x509Certificates(revocations.x509Certificates.map(({ data }) => ({ format: 'x509', data }))),
  ];
  return keys.filter(
    (key) => !revocations.ofX509(key, () => []) && !known.some(({ publicKey }) => publicKey && sameKey(publicKey, key)),
  );
}

/** Whether some key that may sign at that time has the evidence that it needs. */
export async function hasAttestedSigner(trust: Trust, time: number, requireTouch: boolean): Promise<boolean> {
  const [attested, roster] = [await trust.attested(), await rosterOf(trust, time)];
  const inForce = roster.entries.filter((entry) => isInForce(entry, time));
  const own = inForce.flatMap((entry) => signingKeysOf(entry, roster.store, time));
  const certified = inForce.some(({ isAuthority }) => isAuthority) ? certifiable(attested.keys(), roster) : [];
  return [...own, ...certified].some((key) => attested.shortfall(key, { requireTouch, wasTouched: true }) === null);
}
