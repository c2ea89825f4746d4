// Plans the entries in the trust files that make the user's own signatures verify.
import { dirname, join } from 'node:path';
import type { Format, Signer } from '../crypto/signer.js';
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { Settings } from '../git/settings.js';
import type { Context } from '../host/context.js';
import { isFile, statIfThere } from '../host/files/reading.js';
import { isAuditedSigners } from '../policy/layout.js';
import { chooseDestination, type Destination } from '../signers/files.js';
import { keyInFormat } from '../signers/named-keys.js';
import { newSigner } from '../signers/new-signer.js';
import { loadTrust, TRUST_SETTINGS } from '../trust/load.js';
import { type SetupTarget, trustText } from './changes.js';
import type { Addition } from './record.js';
import type { Trial } from './trial.js';

/** git checks SSH signatures against this one file alone. A relative path starts from the caller's repository. */
async function sshTrustFile(
  { settings }: Lookup,
  caller: Context,
  { scope, directory }: SetupTarget,
): Promise<Destination> {
  const [name] = TRUST_SETTINGS.signers;
  const value = await settings.get(name);
  const configured = value && (await new Settings(caller).resolvePath(value));
  // Its directory is gone when the repository has been moved.
  if (configured && (isAuditedSigners(configured) || statIfThere(dirname(configured)))) return { path: configured };
  const path = join(directory, 'allowed_signers');
  return { path, setting: { scope, name, value: path } };
}

interface Proven {
  readonly signer: Signer;
  readonly format: Format;
  readonly trial: Trial;
  readonly emails: readonly string[];
}

export async function planTrust(
  lookup: Lookup,
  caller: Context,
  target: SetupTarget,
  { signer, format, trial, emails }: Proven,
): Promise<{ additions: Addition[]; setting: Destination['setting']; warnings: string[] }> {
  const { clock } = lookup.context;
  const half = { key: signer.publicKey, certificates: signer.certificates ?? [] };
  const { path, setting } =
    format === 'ssh'
      ? await sshTrustFile(lookup, caller, target)
      : await chooseDestination(lookup, 'signers', format, `${emails[0]}.${format}`, undefined, target.scope);
  const trust = await loadTrust(lookup, { signers: isFile(path) ? [path] : [] });
  const before = trustText(path);
  const additions: Addition[] = [];
  const warnings: string[] = [];
  // Only an SSH entry names an address of setup's choosing.
  for (const email of format === 'ssh' ? emails : [undefined]) {
    const { status, reason } = await trial(trust, email);
    // Setup never undoes a revocation or a retirement.
    if (status === 'revoked' || status === 'expired')
      throw new KeysignError('key-unusable', `this key's signatures count as ${status}: ${reason}`, 'name another key');
    if (isAuditedSigners(path)) {
      if (status !== 'good') warnings.push(`the policy, as last audited, does not list this key for ${email}`);
      continue;
    }
    const entry = newSigner(keyInFormat(half, format, clock.now()), { email }, clock.utcOffset);
    const text = status === 'good' ? '' : entry.change(before).slice(before.length).trim();
    if (text) additions.push({ path, text, created: !statIfThere(path) });
    if (text && entry.isAuthority) warnings.push(`this trusts ${entry.signer}`);
  }
  return { additions, setting, warnings };
}
