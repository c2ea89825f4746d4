// How long each entry of a policy can go on signing, which may be less long than it is valid.
import { isAmongMaintainers } from '../policy/layout.js';
import type { SoundPolicy } from '../policy/policies.js';
import { type RosterEntry, rosterOf } from '../trust/roster.js';

export interface PolicyEntry extends RosterEntry {
  /** The last second at which any of its keys can sign in its role. */
  readonly signsUntil: number;
}

function endsOfKeys({ key, subkeys }: RosterEntry): Map<string, number> {
  return new Map([key, ...subkeys].map(({ fingerprint, signsUntil = Infinity }) => [fingerprint, signsUntil]));
}

/** A maintainer needs a key that counts both by maintainers/ alone, and with signers/ beside that. */
export async function entriesOf({ signers, maintainers }: SoundPolicy, now: number): Promise<PolicyEntry[]> {
  const own = new Map((await rosterOf(maintainers, now)).entries.map((one) => [one.fingerprint, endsOfKeys(one)]));
  return (await rosterOf(signers, now)).entries.map((entry) => {
    const ends = endsOfKeys(entry);
    const inRole = isAmongMaintainers(entry.file) ? own.get(entry.fingerprint) : ends;
    return { ...entry, signsUntil: Math.max(...[...ends].map(([key, end]) => Math.min(end, inRole?.get(key) ?? 0))) };
  });
}
