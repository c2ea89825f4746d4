// Which files a signers command works on: those that are given, those in git's settings, or the work tree's policy.

import { KeysignError } from '../errors.js';
import { nearestRepository } from '../git/discovery.js';
import type { Lookup } from '../git/lookup.js';
import { findWorkTree } from '../git/repository.js';
import { resolvePath } from '../host/files/paths.js';
import { statIfThere } from '../host/files/reading.js';
import { inform } from '../host/report.js';
import { POLICY_DIRECTORY, roleOf, SEAL_NAME } from '../policy/layout.js';
import { type TrustPaths, trustPaths } from '../trust/load.js';
import { refusePolicyLinks } from './policy-directory.js';

/** The files of one list of signers. Where a removal goes through several, each has a name for messages. */
export interface SignerList extends TrustPaths {
  readonly name?: string;
}

interface LocationRule {
  /** The policy's directory that the command may have to make. */
  readonly makes?: keyof TrustPaths;
  /** When it uses a policy that neither an option nor `keysign.policyRef` names, as `check --ci` needs neither. */
  readonly unnamedPolicy: 'if-sealed' | 'instead' | 'as-well' | 'if-nothing-else';
}

export type SignersCommand = 'add' | 'add-from-site' | 'sync' | 'retire' | 'revoke' | 'list';

const RULES: Readonly<Record<SignersCommand, LocationRule>> = {
  add: { makes: 'signers', unnamedPolicy: 'if-sealed' },
  // Keys from a site are meant for the whole team.
  'add-from-site': { makes: 'signers', unnamedPolicy: 'instead' },
  sync: { unnamedPolicy: 'instead' },
  // A removal goes to both, so that neither a checkout's policy nor the configured files can hide the other from it.
  retire: { unnamedPolicy: 'as-well' },
  revoke: { makes: 'revoked', unnamedPolicy: 'as-well' },
  list: { unnamedPolicy: 'if-nothing-else' },
};

async function workTreePolicy({ context }: Lookup): Promise<string | null> {
  const top = await findWorkTree(context);
  return top && `${top}/${POLICY_DIRECTORY}`;
}

/** The policy's directories, for whichever kind is not given. */
function inPolicy({ context }: Lookup, policy: string, given: TrustPaths, { makes }: LocationRule): SignerList {
  refusePolicyLinks(context, [policy]);
  const directories = (...names: string[]): string[] =>
    names
      .filter((name) => name === makes || statIfThere(resolvePath(context, `${policy}/${name}`)))
      .map((name) => `${policy}/${name}/`);
  return {
    signers: given.signers ?? directories('signers', 'maintainers'),
    revoked: given.revoked ?? directories('revoked'),
  };
}

async function hasConfiguredFiles(lookup: Lookup): Promise<boolean> {
  return [...(await trustPaths(lookup, 'signers')), ...(await trustPaths(lookup, 'revoked'))].length > 0;
}

/** Only a removal gets more than one list. A kind of path that is undefined stands for the files in git's settings. */
export async function locateSigners(
  lookup: Lookup,
  command: SignersCommand,
  { signers, revoked }: TrustPaths,
): Promise<[SignerList, ...SignerList[]]> {
  const rule = RULES[command];
  const given = { signers, revoked };
  if (signers) {
    const policy = roleOf(signers[0] ?? '')?.policy;
    return [policy ? inPolicy(lookup, policy, given, rule) : given];
  }

  if ((await lookup.settings.get('keysign.policyRef')) !== null) {
    const policy = await workTreePolicy(lookup);
    if (policy) return [inPolicy(lookup, policy, given, rule)];
    // A server has no work tree, but it may have revocations of its own.
    if (command === 'revoke') return [{ signers: [], revoked }];
    throw new KeysignError(
      'usage',
      'the signers are kept in the repository, because keysign.policyRef is set',
      `run this in a clone, then commit and push ${POLICY_DIRECTORY}`,
    );
  }

  // Plain `add` must also work where there is no git.
  const policy = nearestRepository(lookup.context) === null && command === 'add' ? null : await workTreePolicy(lookup);
  if (!policy || !statIfThere(policy)?.isDirectory()) return [given];
  const isSealed = statIfThere(`${policy}/${SEAL_NAME}`) !== null;
  if (rule.unnamedPolicy === 'if-sealed' && !isSealed) return [given];
  if (
    (isSealed && rule.unnamedPolicy !== 'as-well') ||
    rule.unnamedPolicy === 'instead' ||
    !(await hasConfiguredFiles(lookup))
  )
    return [inPolicy(lookup, policy, given, rule)];
  if (rule.unnamedPolicy === 'as-well')
    return [
      { ...given, name: "the files in git's settings" },
      { ...inPolicy(lookup, policy, given, rule), name: POLICY_DIRECTORY },
    ];
  const options = ['signers', 'maintainers'].map((role) => `--signers ${POLICY_DIRECTORY}/${role}/`).join(' or ');
  inform(lookup.context, `note: this goes by the files in git's settings; for the repository's own, give ${options}`);
  return [given];
}
