// The devices behind the entries of the trust files.
import type { RosterEntry } from '../roster.js';
import { describeDevice, deviceFields } from './attestation.js';
import type { AttestedKeys } from './attested.js';

export interface ListedDevice {
  readonly text: string;
  readonly fields: Readonly<Record<string, unknown>>;
}

/** The devices of an entry's key and subkeys. `refusals` are warnings about stored evidence that is rejected. */
export function devicesOf(entry: RosterEntry, attested: AttestedKeys): { devices: ListedDevice[]; refusals: string[] } {
  const [devices, refusals]: [ListedDevice[], string[]] = [[], []];
  for (const listed of [entry.key, ...entry.subkeys]) {
    const { publicKey, fingerprint } = listed;
    const verdicts = publicKey ? attested.verdictsOf(publicKey) : [];
    for (const verdict of verdicts)
      if (verdict.status !== 'good') refusals.push(`the evidence for key ${fingerprint} is refused: ${verdict.reason}`);
    const accepted = verdicts.find((verdict) => verdict.status === 'good');
    if (!accepted) continue;
    const subject = listed === entry.key ? 'in' : `subkey ${fingerprint} in`;
    const caveat = accepted.kind === 'tpm' ? ', on the word of whoever added it' : '';
    devices.push({
      text: `${subject} ${describeDevice(accepted)}${caveat}`,
      fields: { fingerprint, ...deviceFields(accepted) },
    });
  }
  return { devices, refusals };
}
