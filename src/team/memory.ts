// What `audit` remembers, in the git directory. docs/reference/sealed-policy.md has the files' formats.
import { join } from 'node:path';
import { isObjectId } from '../git/objects.js';
import type { Context } from '../host/context.js';
import { changeFiles } from '../host/files/transaction.js';
import { AUDITED_POLICY, encodeAuditedPolicy, encodeMemory, isTextList, readMemory } from '../policy/audited.js';
import type { SoundPolicy } from '../policy/unsealed/policies.js';
import { rosterOf } from '../trust/roster.js';
import { encodeSigner } from '../trust/store/edit.js';
import { evidenceLine } from '../trust/store/evidence-lines.js';

const AUDIT = 'audit.json';
/** The audited policy's SSH signers, for git's own commands. */
export const SSH_SIGNERS = 'allowed_signers';

type RefIds = Readonly<Record<string, string>>;

export interface AuditMemory {
  /** keysign.since as it was. */
  readonly since: readonly string[];
  /** Where the policy branch and each tag have stood. */
  readonly seen: RefIds;
  /** The commit that has landed the newest sealed policy; null while there is none. */
  readonly landing: string | null;
  /** The other refs that have passed, and a digest of the policy and the settings under which they did. */
  readonly passed: RefIds;
  readonly basis: string;
}

function isRefIds(value: unknown): value is RefIds {
  return typeof value === 'object' && value !== null && Object.values(value).every((id) => isObjectId(`${id}`));
}

export function readAuditMemory(context: Context, directory: string): AuditMemory | null {
  return readMemory(context, join(directory, AUDIT), ({ since, seen, landing, passed, basis }) => {
    const isLanding = landing === null || (typeof landing === 'string' && isObjectId(landing));
    const isSound = isTextList(since) && isRefIds(seen) && isRefIds(passed) && isLanding && typeof basis === 'string';
    return isSound ? { since, seen, landing, passed, basis } : null;
  });
}

/**
 * git takes one file of revocations, and that setting may be the user's own. So revoked keys are left out instead, and so
 * are authorities once there are revocations, which may be of keys that they have certified.
 */
async function allowedSignersOf({ signers, files }: SoundPolicy, now: number): Promise<string> {
  const { entries } = await rosterOf(signers, now);
  const isSafe = (isAuthority: boolean): boolean => !isAuthority || files.revoked.length === 0;
  const lines = entries.flatMap(({ line, state, isAuthority }) =>
    line && state !== 'revoked' && isSafe(isAuthority) ? encodeSigner(line) : [],
  );
  const evidence = [...signers.store.evidence.values()]
    .flat()
    .map(({ fingerprint, base64 }) => evidenceLine(fingerprint, base64));
  return ['# keysign audit writes this file anew from the policy.', ...lines, ...evidence]
    .map((line) => `${line}\n`)
    .join('');
}

/** `policy` is the sealed one that has been authenticated, if there is one. */
export async function remember(
  context: Context,
  directory: string,
  memory: AuditMemory,
  policy: SoundPolicy | null,
): Promise<void> {
  const contents = new Map<string, string>();
  if (policy) {
    const { signers, maintainers, revoked } = policy.files;
    contents.set(SSH_SIGNERS, await allowedSignersOf(policy, context.clock.now()));
    contents.set(
      AUDITED_POLICY,
      encodeAuditedPolicy({ since: memory.since, signers: [...signers, ...maintainers], revoked }),
    );
  }
  contents.set(AUDIT, encodeMemory(memory));
  await changeFiles(context, () =>
    [...contents].map(([name, text]) => ({ path: join(directory, name), change: () => text })),
  );
}
