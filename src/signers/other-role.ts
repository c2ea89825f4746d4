// A policy has two directories of signers. A command that is given one of them edits only that, and reads the other too.
import { join, resolve } from 'node:path';
import { hintWord } from '../encoding/escape.js';
import { foldCase } from '../encoding/text.js';
import { hasCode } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { resolvePath } from '../host/files/paths.js';
import { statIfThere } from '../host/files/reading.js';
import { roleOf } from '../policy/layout.js';
import type { TrustPaths } from '../trust/load.js';
import { loadRoster, type Roster } from '../trust/roster.js';
import { describeFollowed, isDropped, placesOf, readFollowed } from './followed.js';
import { pick, type RemovalTarget } from './targets.js';

const ONE_ROLE = 'to take only one role from a certificate, undo this, and delete the file that was edited';

/** The directories that stand beside those given, in a policy. */
function otherRoles({ context }: Lookup, { signers = [] }: TrustPaths): string[] {
  const given = signers.flatMap((path) => roleOf(resolve(resolvePath(context, path))) ?? []);
  const own = given.map(({ policy, role }) => join(policy, role));
  const others = given.map(({ policy, role }) => join(policy, role === 'signers' ? 'maintainers' : 'signers'));
  return [...new Set(others)].filter((other) => !own.includes(other) && statIfThere(other));
}

/** Those that are given come first. */
export function withOtherRoles(lookup: Lookup, paths: TrustPaths): TrustPaths {
  return { ...paths, signers: paths.signers && [...paths.signers, ...otherRoles(lookup, paths)] };
}

/** What a removal from `paths` leaves of `who` after `time`, in the policy's other directory. */
export async function stillStanding(lookup: Lookup, who: string, time: number, paths: TrustPaths): Promise<string[]> {
  const { context } = lookup;
  const signers = otherRoles(lookup, paths);
  if (signers.length === 0) return [];
  const revoked = paths.revoked?.filter((path) => statIfThere(resolvePath(context, path))) ?? [];
  const roster = await loadRoster(lookup, { signers, revoked });
  const { targets } = await pick(lookup, roster.entries, who).catch((error: unknown) => {
    if (hasCode(error, 'key-not-found')) return { targets: [] };
    throw error;
  });
  const outlasts = ({ entry, address }: RemovalTarget, { store }: Roster): boolean =>
    [null, address].every((one) => store.retirements.endOf(entry.fingerprints, one) > time);
  const listed = targets
    .filter(({ entry }) => entry.state === 'valid' && (entry.validUntil ?? Infinity) > time)
    .filter((target) => outlasts(target, roster));
  const edited = await loadRoster(lookup, { signers: paths.signers, revoked: [] });
  const name = ({ entry, key }: RemovalTarget): string => `${entry.signer}, key ${key.fingerprint},`;
  const keys = listed
    .filter((one) => outlasts(one, edited))
    .map((one) => `${name(one)} is still listed in ${one.entry.file}`);
  const ended = listed
    .filter((one) => !outlasts(one, edited))
    .map((one) => `${name(one)} ends in ${one.entry.file} too: ${ONE_ROLE}`);
  const accounts = readFollowed(roster, await placesOf(lookup, { signers }))
    .filter((one) => foldCase(one.siteAccount.address) === foldCase(who) && !isDropped(one, context.clock.now()))
    .map(
      ({ siteAccount, place }) =>
        `${describeFollowed(siteAccount)} is still followed for ${siteAccount.address} in ${place.path}`,
    );
  const standing = [...keys, ...accounts];
  const advice = `to remove ${hintWord(context.platform, who)} from both directories, leave out --signers`;
  return [...ended, ...(standing.length > 0 ? [...standing, advice] : [])];
}
