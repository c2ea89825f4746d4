// The trust for a verification whose options say which keys or hashes count.
import type { Lookup } from '../../git/lookup.js';
import { GnupgHome } from '../../gnupg/home.js';
import { ownCertificates } from '../../keys/configured.js';
import { loadPersonalTrust } from '../../operations/personal-trust.js';
import { loadTrust, type TrustInputs } from '../../trust/load.js';
import type { Trust } from '../../trust/trust.js';
import type { FullVerdict } from '../../trust/verdict.js';
import { type GpgArguments, valuesOf } from './arguments.js';
import { weakHashesOf } from './digests.js';
import { revocationOf } from './revocation.js';

export interface CallersTrust {
  readonly trust: Trust;
  /** Corrects the verdicts for revocations that `trust` does not have. */
  withRevocations?(verdicts: readonly FullVerdict[]): Promise<FullVerdict[]>;
}

async function underRevocations(usual: Trust, verdict: FullVerdict): Promise<FullVerdict> {
  const { status, details } = verdict;
  const signedBy = details?.format === 'openpgp' ? details.signedBy : null;
  if (!signedBy || !['good', 'untrusted', 'expired'].includes(status)) return verdict;
  const why = await revocationOf(usual, [signedBy.key.fingerprint, signedBy.certificate.primary.fingerprint]);
  return why ? { ...verdict, status: 'revoked', cause: undefined, reason: `the key ${why}` } : verdict;
}

/**
 * With `--homedir` or a keyring option, only the keys there count: neither keysign's signers nor the user's own key
 * files. A revocation still counts wherever it is, in those files too. `files` is what counts without such options.
 */
export async function callersTrust(lookup: Lookup, args: GpgArguments, files: TrustInputs): Promise<CallersTrust> {
  const { context } = lookup;
  const { options } = args;
  const names = valuesOf(args, 'keyring');
  // As in gpg, the home's own keyring is left out only if another is named.
  const keyrings = names.length > 0 ? { names, withDefault: !options.has('no-default-keyring') } : undefined;
  const namesKeys = Boolean(options.get('homedir') || keyrings || options.has('no-default-keyring'));
  // Under an audited policy, its signers take the place of the user's keys and home.
  const isPersonal = !namesKeys && !files.signers;
  const personal = {
    ownCertificates: async () => (isPersonal ? ownCertificates(lookup) : []),
    home: async () => (isPersonal || namesKeys ? GnupgHome.open(context, keyrings) : null),
    weakHashes: weakHashesOf(args),
  };
  if (!namesKeys) return { trust: await loadTrust(lookup, files, personal) };
  const usual = await loadPersonalTrust(lookup, files);
  return {
    trust: await loadTrust(lookup, { signers: [], moreRevoked: files.moreRevoked }, personal),
    async withRevocations(verdicts) {
      const corrected: FullVerdict[] = [];
      for (const verdict of verdicts) corrected.push(await underRevocations(usual, verdict));
      return corrected;
    },
  };
}
