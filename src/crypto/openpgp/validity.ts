// How far a user id is believed to belong to its key.
import { digestOf } from '../digest.js';

/** gpg's trust levels, lowest first. */
export const TRUST_LEVELS = ['undefined', 'never', 'marginal', 'fully', 'ultimate'] as const;
export type TrustLevel = (typeof TRUST_LEVELS)[number];

/** By the hash of each user id. */
export type Validities = ReadonlyMap<string, TrustLevel>;

export function userIdHash(userId: Buffer | string): string {
  return digestOf('ripemd160', userId).toString('hex');
}

export function highestLevel(levels: readonly (TrustLevel | undefined)[]): TrustLevel {
  return TRUST_LEVELS.findLast((level) => levels.includes(level)) ?? 'undefined';
}
