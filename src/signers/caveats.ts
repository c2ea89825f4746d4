// Warnings after `signers add`, for when a key that was added still does not count as the user would expect.
import { formatTime } from '../encoding/time.js';
import type { Roster } from '../trust/roster.js';
import type { NewSigner } from './new-signer.js';

function caveatsOf({ entries }: Roster, { fingerprint, addresses }: NewSigner): string[] {
  const key = `key ${fingerprint}`;
  const own = entries.filter((entry) => entry.fingerprint === fingerprint);
  const valid = own.filter(({ state }) => state === 'valid');
  const hindrance = own.find((entry) => entry.hindrance)?.hindrance;
  if (hindrance) return [`warning: ${key} signs nothing new, as it ${hindrance}`];
  if (own.some(({ state }) => state === 'revoked'))
    return [`warning: ${key} is revoked, and stays so until its revocation is removed`];
  if (valid.length === 0)
    return own
      .slice(0, 1)
      .map(({ state, validUntil }) =>
        state === 'expired'
          ? `warning: ${key} ended on ${formatTime(validUntil ?? 0)}, and signs nothing new`
          : `warning: ${key} is not valid yet`,
      );
  const retired = valid.flatMap((entry) => entry.withdrawnParts.filter((part) => part.fingerprint === fingerprint));
  const goesOn = (address: string): boolean =>
    !retired.some(({ signer, state }) => signer === address && state !== 'valid');
  const others = new Set(
    valid.flatMap((entry) => entry.addresses).filter((one) => addresses && !addresses.includes(one) && goesOn(one)),
  );
  const withdrawn = valid[0]?.withdrawnParts.map((part) =>
    part.fingerprint === fingerprint ? part.signer : `subkey ${part.fingerprint}`,
  );
  return [
    ...(others.size > 0 ? [`note: ${key} was trusted for ${[...others].join(', ')} before, and still is`] : []),
    ...(withdrawn?.length ? [`note: of ${key}, this stays withdrawn: ${withdrawn.join(', ')}`] : []),
  ];
}

/** Notes on other listed keys that the added file has revoked. */
function newlyRevoked(before: Roster, after: Roster, added: readonly NewSigner[]): string[] {
  const inForce = new Set(before.entries.filter(({ state }) => state !== 'revoked').map((entry) => entry.fingerprint));
  for (const { fingerprint } of added) inForce.delete(fingerprint);
  return after.entries
    .filter(({ state, fingerprint }) => state === 'revoked' && inForce.delete(fingerprint))
    .map(({ signer, fingerprint }) => `note: what was added revokes ${signer ? `${signer}, ` : ''}key ${fingerprint}`);
}

export function caveats(before: Roster, after: Roster, added: readonly NewSigner[]): string[] {
  return [...added.flatMap((signer) => caveatsOf(after, signer)), ...newlyRevoked(before, after, added)];
}
