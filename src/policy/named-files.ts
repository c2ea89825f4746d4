import type { Lookup } from '../git/lookup.js';
import { statIfThere } from '../host/files/reading.js';
import { readTrustSources, type TrustInputs, trustPaths } from '../trust/load.js';
import { readAuditedPolicy, underPolicy } from './audited.js';
import { roleOf } from './layout.js';

/** Signers that are taken from a policy's directory, by an option or a setting, come with the revocations beside them. */
export async function withRevocationsBeside(lookup: Lookup, paths: TrustInputs): Promise<TrustInputs> {
  const named = await trustPaths(lookup, 'signers', paths.signers);
  const policies = new Set(named.flatMap(({ path }) => roleOf(path)?.policy ?? []));
  const beside = [...policies].map((policy) => `${policy}/revoked`).filter((path) => statIfThere(path));
  return beside.length > 0 ? { ...paths, moreRevoked: await readTrustSources(lookup, 'revoked', beside) } : paths;
}

/** Without reading any history, for which git's own calls cannot wait: those revocations, and the audited policy. */
export async function withPolicyFiles(lookup: Lookup, named: TrustInputs = {}): Promise<TrustInputs> {
  const [paths, audited] = [await withRevocationsBeside(lookup, named), await readAuditedPolicy(lookup)];
  return audited ? underPolicy(audited, paths) : paths;
}
