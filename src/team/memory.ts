// What `audit` remembers, in the git directory. docs/reference/sealed-policy.md has the files' formats.
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { KeysignError } from '../errors.js';
import { isObjectId } from '../git/objects.js';
import type { Context } from '../host/context.js';
import { changeFiles } from '../host/files/transaction.js';
import { AUDITED_POLICY, encodeAuditedPolicy, encodeMemory, isTextList, readMemory } from '../policy/audited.js';
import { SSH_SIGNERS } from '../policy/layout.js';
import type { SoundPolicy } from '../policy/policies.js';
import { rosterOf } from '../trust/roster.js';
import { encodeSigner } from '../trust/store/edit.js';
import { evidenceLine } from '../trust/store/evidence-lines.js';

const AUDIT = 'audit.json';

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
  const ids = typeof value === 'object' && value !== null && !Array.isArray(value) && Object.values(value);
  return isTextList(ids) && ids.every(isObjectId);
}

export function readAuditMemory(context: Context, directory: string): AuditMemory | null {
  const remedy = 'restore it; or delete it and run keysign audit, which then cannot tell what was rewritten since';
  return readMemory(context, join(directory, AUDIT), remedy, ({ since, seen, landing, passed, basis }) => {
    const isLanding = landing === null || (typeof landing === 'string' && isObjectId(landing));
    const isSound = isTextList(since) && isRefIds(seen) && isRefIds(passed) && isLanding && typeof basis === 'string';
    return isSound ? { since, seen, landing, passed, basis } : null;
  });
}

/**
 * The allowed signers file for git's own commands. git takes only one file of revocations, which may be the user's own.
 * So revoked keys are left out of this file. If there are any, so are the authorities, which may have certified one.
 */
async function allowedSignersOf({ signers, files }: SoundPolicy, now: number): Promise<string> {
  const { entries } = await rosterOf(signers, now);
  const isSafe = (isAuthority: boolean): boolean => !isAuthority || files.revoked.length === 0;
  const lines = entries.flatMap(({ line, state, isAuthority }) =>
    line && !line.keyless && state !== 'revoked' && isSafe(isAuthority) ? encodeSigner(line) : [],
  );
  const evidence = [...signers.store.evidence.values()]
    .flat()
    .map(({ fingerprint, base64 }) => evidenceLine(fingerprint, base64));
  return ['# keysign audit writes this file anew from the policy.', ...lines, ...evidence]
    .map((line) => `${line}\n`)
    .join('');
}

/** `before` is what the audit went on from. `policy` is the sealed one that it has authenticated, if there is one. */
export async function remember(
  context: Context,
  directory: string,
  [before, memory]: readonly [AuditMemory | null, AuditMemory],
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
  await changeFiles(context, () => {
    // A slow audit must not put an older policy back in the place of one that a quicker audit has found since.
    const present = readAuditMemory(context, directory);
    if (present && !isDeepStrictEqual(present, before) && !isDeepStrictEqual(present, memory))
      throw new KeysignError('io', 'another audit has finished meanwhile, on other refs', 'run the command again');
    return [...contents].map(([name, text]) => ({ path: join(directory, name), change: () => text }));
  });
}
