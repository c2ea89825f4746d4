// The settings that guard a repository.

import { KeysignError } from '../errors.js';
import type { Settings } from '../git/settings.js';
import { isApprovalTerm } from './approval-terms.js';
import { POLICY_CONFIG, POLICY_DIRECTORY } from './layout.js';
import { matchesRef, requireRefPattern } from './patterns.js';
import { readObjectIds, readStated, type Stated } from './terms.js';

export interface GuardSettings {
  /** The patterns of the guarded refs, and of those among them that are left out. */
  readonly protect: readonly string[];
  readonly leftOut: readonly string[];
  /** These commits and their ancestors are not judged. */
  readonly since: readonly string[];
  /** The full name of the branch that holds the signers, if they are kept in the repository. */
  readonly policyRef: string | null;
  readonly stated: Stated;
}

const DEFAULT_PATTERNS = ['refs/heads/*', 'refs/tags/*'];

async function readPolicyRef(settings: Settings, since: readonly string[]): Promise<string | null> {
  const branch = await settings.get('keysign.policyRef');
  if (branch === null) return null;
  if (since.length === 0) {
    throw new KeysignError(
      'settings',
      'keysign.policyRef is set, and keysign.since is not',
      `set keysign.since to the id of the commit that brought in ${POLICY_DIRECTORY}/`,
    );
  }
  if (!branch.startsWith('refs/')) return `refs/heads/${branch}`;
  if (branch.startsWith('refs/heads/')) return branch;
  throw new KeysignError(
    'settings',
    `keysign.policyRef is "${branch}", which is not a branch`,
    'name one, as main or refs/heads/main',
  );
}

export async function readGuardSettings(settings: Settings): Promise<GuardSettings> {
  const values = await settings.all('keysign.protect');
  for (const value of values) requireRefPattern(value.replace(/^!/, ''), 'keysign.protect');
  const named = values.filter((value) => !value.startsWith('!'));
  const since = await readObjectIds(settings, 'keysign.since', 'commit');
  const stated = await readStated(settings);
  const misplaced = (await settings.names()).find(isApprovalTerm);
  if (misplaced)
    throw new KeysignError(
      'settings',
      `${misplaced} is in git's settings, where it demands nothing`,
      `move it to ${POLICY_CONFIG}, and run: keysign policy seal`,
    );
  // A rule for a ref would mean nothing if the ref were not guarded.
  const ruled = (stated.allow ?? []).map(({ pattern }) => pattern);
  return {
    protect: [...(named.length > 0 ? named : DEFAULT_PATTERNS), ...ruled],
    leftOut: values.filter((value) => value.startsWith('!')).map((value) => value.slice(1)),
    since,
    policyRef: await readPolicyRef(settings, since),
    stated,
  };
}

export function isGuarded({ protect, leftOut, policyRef }: GuardSettings, ref: string): boolean {
  const matches = (pattern: string): boolean => matchesRef(ref, pattern);
  return ref === policyRef || (protect.some(matches) && !leftOut.some(matches));
}
