// Where a repository keeps its policy.
import { basename, dirname, join, normalize, sep } from 'node:path';

export const POLICY_DIRECTORY = '.keysign';
export const POLICY_CONFIG: string = `${POLICY_DIRECTORY}/config`;
export const SEAL_NAME = 'seal';
export const POLICY_SEAL: string = `${POLICY_DIRECTORY}/${SEAL_NAME}`;
/** In the git directory: what keysign remembers of the policy. */
export const MEMORY_DIRECTORY = 'keysign/audit';
/** There: the audited policy's SSH signers, for git's own commands. */
export const SSH_SIGNERS = 'allowed_signers';

/** Only an audit may write that file. */
export function isAuditedSigners(path: string): boolean {
  return normalize(path).endsWith(join(sep, MEMORY_DIRECTORY, SSH_SIGNERS));
}

/** For a path that is written as one of a policy's two directories of signers, or as something in one. */
export function roleOf(path: string): { policy: string; role: 'signers' | 'maintainers' } | null {
  for (let part = path; dirname(part) !== part; part = dirname(part)) {
    const [policy, role] = [dirname(part), basename(part)];
    if (basename(policy) === POLICY_DIRECTORY && (role === 'signers' || role === 'maintainers'))
      return { policy, role };
  }
  return null;
}

export function isAmongMaintainers(path: string): boolean {
  return roleOf(path)?.role === 'maintainers';
}
