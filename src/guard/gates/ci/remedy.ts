// What to do about an offender, for a reader who has only the job's page. Commands for a whole range are the check's hints.
import type { Finding } from '../../../history/finding.js';
import { POLICY_DIRECTORY } from '../../../policy/layout.js';

function isLightweight({ object }: Finding): boolean {
  return object.type === 'tag' && object.data === null;
}

export function remedyFor(finding: Finding): string {
  const { object, verdict } = finding;
  const { status, isOfPolicy } = verdict;
  if (object.type === 'ref')
    return 'if the ref has moved, put it back as it was; if its name is at fault, push it under another';
  if (isLightweight(finding)) return 'push a tag from git tag --sign, and then make the release from that tag';
  const again = object.type === 'commit' ? 'sign the commit again' : 'sign a new tag, with git tag --sign';
  if (verdict.cause === 'unsealed' && isOfPolicy)
    return 'drop the commit with this seal, and have the maintainers seal anew';
  if (verdict.cause === 'unsealed')
    return `${POLICY_DIRECTORY} must be as the maintainers have sealed it: have them run keysign policy seal, or drop the change`;
  if (verdict.cause === 'unapproved')
    return 'have a reviewer check the branch out, run keysign approve, and push; then merge it with no squash or rebase';
  if (isOfPolicy)
    return `have a maintainer mend the change to ${POLICY_DIRECTORY} and sign it, and let the site neither squash nor rebase it`;
  if (verdict.cause === 'identity-not-listed')
    return 'ask a maintainer for keysign signers add EMAIL sigstore:ISSUER-URL';
  if (verdict.cause === 'no-current-crl')
    return `ask a maintainer to put a current CRL in ${POLICY_DIRECTORY}/revoked/`;
  if (verdict.unattested)
    return `give a maintainer the output of keysign attestation make for a key in a device, then ${again} with that key`;
  switch (status) {
    case 'unsigned':
      return `set up signing with keysign setup, then ${again}`;
    case 'untrusted':
    case 'unknown-key':
      return 'put the key on your account as a signing key, and ask a maintainer for keysign signers sync or add; for a commit that the site made, add --forge';
    case 'wrong-identity':
      return `set user.email to an address that the key is trusted for, then ${again}; for a merge by Gitea or Forgejo, set the trust model to committer`;
    case 'unlogged':
      return `run git config gitsign.rekorMode offline, then ${again}`;
    case 'revoked':
      return `the key never counts again, so have another one trusted, and ${again}`;
    case 'expired':
      return `use a key that is trusted now, and ${again}`;
    case 'not-allowed':
      return object.type === 'commit'
        ? 'have it signed as the rule asks, or ask a maintainer for a keysign.except'
        : `have someone who may do so ${again}`;
    default:
      return `the signature cannot be relied on, so ${again}`;
  }
}
