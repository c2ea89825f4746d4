// Whom `verify` trusts, and at what time it judges.

import type { X509Certificate } from '../../crypto/x509/certificate.js';
import { KeysignError } from '../../errors.js';
import type { Lookup } from '../../git/lookup.js';
import { Settings } from '../../git/settings.js';
import type { Context } from '../../host/context.js';
import type { GivenKey } from '../../operations/given-keys.js';
import { loadPersonalTrust } from '../../operations/personal-trust.js';
import type { Verification } from '../../operations/verify-file.js';
import { underPolicy } from '../../policy/audited.js';
import { withRepositoryPolicy } from '../../policy/for-files.js';
import type { TrustAtTag } from '../../team/at-tag.js';
import { configuredMinimumLevel } from '../../trust/load.js';
import { parseTime } from '../values.js';
import type { VerifyFlags } from './arguments.js';
import type { HeldContent } from './content.js';

export interface VerifyInputs extends Pick<Verification<HeldContent>, 'context' | 'trust' | 'circumstances'> {
  /** The X.509 certificates that `--key` names. */
  readonly anchors: readonly X509Certificate[];
  /** Whether the signers are those of the repository's policy. */
  readonly isByPolicy: boolean;
}

/** `--at` is a time, or else a tag in a repository that has a policy. */
async function readAt(lookup: Lookup, text: string | undefined): Promise<{ at?: number; policy?: TrustAtTag }> {
  if (text === undefined) return {};
  try {
    return { at: parseTime(lookup.context, '--at', text) };
  } catch (error) {
    const policy = await (await import('../../team/at-tag.js')).trustAtTag(lookup, text);
    if (policy) return { at: policy.time, policy };
    throw error;
  }
}

/** The signers that the command line itself gives; undefined if there are none. */
async function givenSigners(context: Context, options: VerifyFlags): Promise<GivenKey[] | undefined> {
  const { key, certificateIdentity: subject, certificateOidcIssuer: issuer } = options;
  if ((subject === undefined) !== (issuer === undefined))
    throw new KeysignError(
      'usage',
      '--certificate-identity and --certificate-oidc-issuer go together',
      'anybody can get the same identity from some other issuer, so give both',
    );
  if (!key && subject === undefined) return undefined;
  const { givenKeyless, givenKeys } = await import('../../operations/given-keys.js');
  const keyless = subject === undefined || issuer === undefined ? [] : [givenKeyless(issuer, subject)];
  return [...(await givenKeys(context, key ?? [])), ...keyless];
}

/** Like `--signers`, `--key` replaces the configured signers. The configured revocations still apply. */
export async function loadVerifyInputs(context: Context, options: VerifyFlags): Promise<VerifyInputs> {
  const { signers, revoked, namespace, trustedRoot } = options;
  const lookup = { context, settings: new Settings(context) };
  const { at, policy } = await readAt(lookup, options.at);
  const given = await givenSigners(context, options);
  const named = given ? { signers: signers ?? [], revoked, signerSources: given } : { signers, revoked };
  const paths = await withRepositoryPolicy(lookup, policy ? underPolicy(policy, named) : named);
  const trust = await loadPersonalTrust(lookup, { ...paths, trustedRoot });
  const minimumLevel = await configuredMinimumLevel(lookup.settings);
  return {
    context,
    trust,
    isByPolicy: !given && paths.signerSources !== undefined,
    anchors: given?.flatMap(({ anchors }) => anchors) ?? [],
    circumstances: { now: context.clock.now(), namespace, signedAt: at, validAt: at, minimumLevel },
  };
}
