// Checks a key's evidence, and keeps it in the trust files that list the key.
import { signingFault } from '../crypto/openpgp/selection.js';
import { type PublicKey, sameKey } from '../crypto/public-key.js';
import { keyFingerprint } from '../crypto/ssh/key.js';
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { type Accepted, checkEvidence, inputLabel } from '../operations/attestation.js';
import { describeDevice } from '../trust/attestation/attestation.js';
import { packEvidence } from '../trust/attestation/evidence.js';
import type { RosterEntry } from '../trust/roster.js';
import { keepEvidence } from '../trust/store/evidence-lines.js';
import type { Draft } from './draft.js';
import { type Destination, isEditable } from './files.js';
import { type NamedKey, ownKeysOf } from './named-keys.js';

/** Both are paths. */
export interface EvidenceFiles {
  readonly evidence: string;
  readonly challenge?: string | undefined;
}

export type KeyEvidence = Accepted & {
  readonly key: PublicKey;
  /** Why the attested key cannot sign; null if it can. */
  readonly cannotSign: string | null;
};

function whyCannotSign(named: NamedKey | undefined, attested: PublicKey, now: number): string | null {
  if (named?.format !== 'openpgp') return null;
  const { certificate } = named;
  const key = certificate.keys.find(({ publicKey }) => publicKey && sameKey(publicKey, attested));
  return (key && signingFault({ certificate, key }, now)?.message) ?? null;
}

/**
 * Verifies the evidence against exactly one key. A second key would be trusted along with it, and seem attested too.
 */
export async function acceptEvidence(
  lookup: Lookup,
  files: EvidenceFiles,
  named: readonly NamedKey[],
): Promise<KeyEvidence> {
  if (named.length !== 1)
    throw new KeysignError('usage', `evidence is about one key, and ${named.length} are named`, 'name that key alone');
  const found = await checkEvidence(lookup, { ...files, keys: named.flatMap(ownKeysOf) });
  if (found.status === 'good' && found.key)
    return { ...found, key: found.key, cannotSign: whyCannotSign(named[0], found.key, lookup.context.clock.now()) };
  const { reason, hint } = found.status === 'good' ? { reason: 'it does not tell its key', hint: undefined } : found;
  const message = `the evidence in ${inputLabel(files.evidence)} is refused, so nothing was added: ${reason}`;
  throw new KeysignError('key-unusable', message, ...(hint ? [hint] : []));
}

export function placesListing(entries: readonly RosterEntry[], { key }: KeyEvidence): Destination[] {
  const listing = entries.filter((entry) =>
    [entry.key, ...entry.subkeys].some(({ publicKey }) => publicKey && sameKey(publicKey, key)),
  );
  return [...new Set(listing.map(({ file }) => file))].filter(isEditable).map((path) => ({ path }));
}

export function draftEvidence(draft: Draft, accepted: KeyEvidence, destinations: readonly Destination[]): void {
  const [fingerprint, packed] = [keyFingerprint(accepted.key), packEvidence(accepted.evidence)];
  draft.say(`key ${fingerprint} was made in this device: ${describeDevice(accepted)}`);
  for (const destination of destinations) {
    draft.edit(destination, (text) => keepEvidence(text, fingerprint, packed));
    draft.say(`its evidence is kept in ${destination.path}`);
  }
  if (accepted.cannotSign)
    draft.say(`warning: ${accepted.cannotSign}, so this admits no signature: add evidence for the subkey that signs`);
  if (accepted.kind === 'tpm')
    draft.say("note: a TPM's answer convinces only whoever chose the challenge, so to others this is your word");
}
