// The settings that guard a repository.
import { matchesPattern } from '../encoding/patterns.js';
import { KeysignError } from '../errors.js';
import { isObjectId } from '../git/objects.js';
import type { Settings } from '../git/settings.js';

export interface Rules {
  readonly protect: readonly string[];
  /** These commits and their ancestors are not judged. */
  readonly since: readonly string[];
  readonly requireIdentity: boolean;
  readonly requireSignedTags: boolean;
  readonly requirePushCert: boolean;
  /** The full name of the branch that holds the signers, if they are kept in the repository. */
  readonly policyRef: string | null;
}

const DEFAULT_PATTERNS = ['refs/heads/*', 'refs/tags/*'];

/** A setting that would quietly guard nothing is an error. */
export async function readRules(settings: Settings): Promise<Rules> {
  const protect = await settings.all('keysign.protect');
  const odd = protect.find((pattern) => !/^(refs\/|\*)[^\s[\]{}!,\\]*$/.test(pattern));
  if (odd !== undefined)
    throw new KeysignError(
      'settings',
      `keysign.protect is "${odd}", which matches no ref`,
      'write one whole ref name or pattern in each value: refs/heads/main, refs/heads/release/*',
    );

  const since = (await settings.all('keysign.since')).map((id) => id.toLowerCase());
  const short = since.find((id) => !isObjectId(id));
  if (short !== undefined)
    throw new KeysignError(
      'settings',
      `keysign.since is "${short}", not a full commit id`,
      'a name could be moved by a push; to get the id, run: git rev-parse NAME',
    );

  const branch = await settings.get('keysign.policyRef');
  if (branch !== null && since.length === 0) {
    throw new KeysignError(
      'settings',
      'keysign.policyRef is set, and keysign.since is not',
      'set keysign.since to the id of the commit that brought in .keysign/',
    );
  }
  if (branch?.startsWith('refs/') && !branch.startsWith('refs/heads/'))
    throw new KeysignError(
      'settings',
      `keysign.policyRef is "${branch}", which is not a branch`,
      'name one, as main or refs/heads/main',
    );
  return {
    protect: protect.length > 0 ? protect : DEFAULT_PATTERNS,
    since,
    requireIdentity: await settings.flag('keysign.requireIdentity', true),
    requireSignedTags: await settings.flag('keysign.requireSignedTags', true),
    requirePushCert: await settings.flag('keysign.requirePushCert', false),
    policyRef: branch === null || branch.startsWith('refs/') ? branch : `refs/heads/${branch}`,
  };
}

/** `*` matches slashes too, and a name guards what is below it, as in `git for-each-ref`. */
export function isGuarded({ protect, policyRef }: Rules, ref: string): boolean {
  return (
    ref === policyRef ||
    protect.some((pattern) => matchesPattern(ref, pattern) || ref.startsWith(pattern.replace(/\/?$/, '/')))
  );
}
