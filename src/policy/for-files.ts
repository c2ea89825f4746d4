import type { Lookup } from '../git/lookup.js';
import type { TrustInputs } from '../trust/load.js';
import { withRevocationsBeside } from './named-files.js';

/** For verifying files. The code that reads a policy branch is loaded only where one is set. */
export async function withRepositoryPolicy(lookup: Lookup, named: TrustInputs): Promise<TrustInputs> {
  const paths = await withRevocationsBeside(lookup, named);
  if ((await lookup.settings.get('keysign.policyRef')) === null) return paths;
  return (await import('./trust.js')).withPolicy(lookup, paths);
}
