// Lifting: when a signer is added again, the lines that retired or restricted it are removed, but only for what is
// added.
import type { UtcOffset } from '../encoding/time.js';
import { KeysignError } from '../errors.js';
import type { Roster } from '../trust/roster.js';
import { rewriteRestrictions } from '../trust/store/edit.js';
import { encodeRestriction, type Restriction } from '../trust/store/restrictions.js';
import type { Draft } from './draft.js';
import type { NewSigner } from './new-signer.js';

/** Gives the lines that replace a retirement or valid-for line; null to leave it. */
export type Lift = (restriction: Restriction) => Restriction[] | null;

/**
 * The other addresses that a retired certificate could stand for. They must stay retired when its retirement is lifted.
 */
function formerAddresses({ entries, unusable, store }: Roster, signer: NewSigner): string[] {
  const { addresses, fingerprint, isAuthority, x509 } = signer;
  if (!addresses || store.retirements.endOf(signer.fingerprints) === Infinity) return [];
  const listed = [...entries, ...unusable].filter((entry) => entry.fingerprint === fingerprint);
  const all = new Set([...listed.flatMap(({ allAddresses }) => allAddresses), ...(x509?.bears ?? [])]);
  const others = [...all].filter((one) => !addresses.includes(one));
  // Another listed authority may stand above it, through intermediate certificates that come inside a signature.
  const mayBeVouchedFor =
    x509?.hasIssuer && entries.some((one) => one.format === 'x509' && one.isAuthority && !listed.includes(one));
  if (!isAuthority || !(mayBeVouchedFor || others.some((address) => /[*?,!]/.test(address)))) return others;
  throw new KeysignError(
    'usage',
    `the authority ${fingerprint} is retired as a whole, and cannot come back for one address`,
    'to trust it again for all, leave out the address',
  );
}

/** Throws, before anything is written, where the lines cannot say what is asked for. */
export function planLifting(roster: Roster, signer: NewSigner): Lift {
  const former = formerAddresses(roster, signer);
  return (restriction) => {
    if (!signer.fingerprints.includes(restriction.fingerprint)) return null;
    if ('validFor' in restriction) return signer.isScoped ? null : [];
    // A retirement of one address is lifted only if that address is named.
    if (restriction.address !== null) return signer.addresses?.includes(restriction.address) ? [] : null;
    const isSubkey = signer.format === 'openpgp' && restriction.fingerprint !== signer.fingerprint;
    return isSubkey ? [] : former.map((address) => ({ ...restriction, address }));
  };
}

/** Returns the lines that have gone from the file. */
export function liftRestrictions(draft: Draft, file: string, utcOffset: UtcOffset, lift: Lift): string[] {
  const gone = new Set<string>();
  const change = (text: string): string =>
    rewriteRestrictions(text, utcOffset, (restriction) => {
      const replacements = lift(restriction);
      if (replacements) gone.add(encodeRestriction(restriction));
      return replacements;
    });
  // This runs for every listed file, so one with no such line must not be edited, which would lock it.
  const text = draft.textOf(file);
  return change(text) !== text && draft.edit({ path: file }, change) ? [...gone] : [];
}
