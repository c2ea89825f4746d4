// The sealed policy that the last audit has authenticated, as a file in the git directory. It lets a single signature be
// judged by that policy without reading any history.
import { join } from 'node:path';
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import type { Context } from '../host/context.js';
import { resolvePath } from '../host/files/paths.js';
import { readFileWithin, statIfThere } from '../host/files/reading.js';
import { TRUST_FILE_LIMIT } from '../limits.js';
import type { TrustInputs } from '../trust/load.js';
import type { TrustSource } from '../trust/store/trust-file.js';
import { MEMORY_DIRECTORY } from './layout.js';

export const AUDITED_POLICY = 'policy.json';
const VERSION = 1;

export interface AuditedPolicy {
  /** keysign.since as it was. Under another root, the file does not count. */
  readonly since: readonly string[];
  readonly signers: readonly TrustSource[];
  readonly revoked: readonly TrustSource[];
}

/** Null outside of a repository. */
export async function memoryDirectory({ settings }: Pick<Lookup, 'settings'>): Promise<string | null> {
  const repository = await settings.repository();
  return repository && join(repository.commonDirectory, MEMORY_DIRECTORY);
}

export function encodeMemory(fields: object): string {
  return `${JSON.stringify({ version: VERSION, ...fields }, null, 2)}\n`;
}

/** One of the JSON files there; null if it is not there. `read` gives null for fields that are not as they are written. */
export function readMemory<T>(
  context: Context,
  path: string,
  remedy: string,
  read: (fields: Record<string, unknown>) => T | null,
): T | null {
  if (!statIfThere(resolvePath(context, path))) return null;
  const text = readFileWithin(path, TRUST_FILE_LIMIT).toString();
  let fields: Record<string, unknown> | null = null;
  try {
    fields = JSON.parse(text);
  } catch {}
  if (typeof fields?.version === 'number' && fields.version > VERSION)
    throw new KeysignError('settings', `${path} was written by a newer keysign`, 'use that one, or delete the file');
  const value = fields?.version === VERSION ? read(fields) : null;
  if (value) return value;
  throw new KeysignError('settings', `${path} is damaged, so what the last audit found is not known`, remedy);
}

export function isTextList(value: unknown): value is string[] {
  return Array.isArray(value) && value.every((one) => typeof one === 'string');
}

function decodeFiles(files: unknown): TrustSource[] | null {
  if (!Array.isArray(files) || !files.every((file) => isTextList(file) && file.length === 2)) return null;
  const sources = files.map(([label, base64]) => ({ label, data: Buffer.from(base64, 'base64') }));
  // Node passes over what is not base64, and a revocation could go missing with it.
  return sources.every(({ data }, index) => data.toString('base64') === files[index][1]) ? sources : null;
}

export function encodeAuditedPolicy({ since, signers, revoked }: AuditedPolicy): string {
  const encode = (files: readonly TrustSource[]): string[][] =>
    files.map(({ label, data }) => [label, data.toString('base64')]);
  return encodeMemory({ since, signers: encode(signers), revoked: encode(revoked) });
}

/** Null where no audit has authenticated a sealed policy under today's keysign.since. */
export async function readAuditedPolicy({ context, settings }: Lookup): Promise<AuditedPolicy | null> {
  const directory = (await settings.get('keysign.policyRef')) && (await memoryDirectory({ settings }));
  if (!directory) return null;
  const policy = readMemory(
    context,
    join(directory, AUDITED_POLICY),
    'to write it anew, run: keysign audit',
    ({ since, ...files }) => {
      const [signers, revoked] = [decodeFiles(files.signers), decodeFiles(files.revoked)];
      return (isTextList(since) && signers && revoked && { since, signers, revoked }) || null;
    },
  );
  return policy?.since.join() === (await settings.all('keysign.since')).join().toLowerCase() ? policy : null;
}

/** That policy's revocations count, and its signers take the place of all others, unless some are named. */
export function underPolicy({ signers, revoked }: Omit<AuditedPolicy, 'since'>, paths: TrustInputs): TrustInputs {
  const moreRevoked = [...(paths.moreRevoked ?? []), ...revoked];
  return { ...paths, moreRevoked, ...(!paths.signers && { signers: [], signerSources: signers }) };
}
