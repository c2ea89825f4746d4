// Which files a signers command works on: the configured ones, or those in the repository's .keysign.
import { lstatSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { KeysignError } from '../../errors.js';
import type { Lookup } from '../../git/lookup.js';
import { findWorkTree } from '../../git/repository.js';
import { statIfThere } from '../../host/files.js';
import { resolvePath } from '../../host/paths.js';
import { inform } from '../../host/report.js';
import type { SignerList } from '../../signers/remove.js';
import { type TrustPaths, trustPaths } from '../../trust/load.js';

type Kind = keyof TrustPaths;

async function policyDirectory({ context }: Lookup): Promise<string | null> {
  const top = await findWorkTree(context);
  return top && `${top}/.keysign`;
}

function pathsUnder(
  { context }: Lookup,
  root: string,
  { signers, revoked }: TrustPaths,
  forWriting?: Kind,
): TrustPaths {
  const directories = (kind: Kind, ...names: string[]): string[] =>
    names
      .map((name) => `${root}/${name}/`)
      .filter((path, index) => (kind === forWriting && index === 0) || statIfThere(resolvePath(context, path)));
  return {
    signers: signers ?? directories('signers', 'signers', 'maintainers'),
    revoked: revoked ?? directories('revoked', 'revoked'),
  };
}

/** With signers kept in the repository, the files that count are the work tree's. A server has only its revocations. */
export async function pathsInForce(lookup: Lookup, options: TrustPaths, forWriting?: Kind): Promise<TrustPaths> {
  const { signers, revoked } = options;
  const given = signers?.[0] && /^(.*(?:^|\/)\.keysign)\/(signers|maintainers)(\/|$)/.exec(signers[0])?.[1];
  if (!given && (signers || (await lookup.settings.get('keysign.policyRef')) === null)) return { signers, revoked };
  const root = given || (await policyDirectory(lookup));
  if (root) return pathsUnder(lookup, root, options, forWriting);
  if (forWriting === 'revoked') return { signers: [], revoked };
  throw new KeysignError(
    'usage',
    'the signers are kept in the repository, because keysign.policyRef is set',
    'run this in a clone, then commit and push .keysign',
  );
}

/** A checkout may be a stranger's, and a link in its .keysign would have keysign write to one of the user's own files. */
function refuseLinks(path: string): void {
  const found = lstatSync(path, { throwIfNoEntry: false });
  if (found?.isSymbolicLink())
    throw new KeysignError('usage', `${path} is a symbolic link`, 'keep only plain files in .keysign');
  if (found?.isDirectory()) for (const name of readdirSync(path)) refuseLinks(join(path, name));
}

/** A .keysign that neither a setting nor an option names. `check --ci` needs no more than that. */
async function unnamedPolicy(lookup: Lookup, { signers }: TrustPaths): Promise<string | null> {
  const root = signers ? null : await policyDirectory(lookup);
  return root && statIfThere(root)?.isDirectory() ? root : null;
}

/** What comes from a site is for the team, so it goes into .keysign wherever there is one. */
export async function pathsForSites(lookup: Lookup, options: TrustPaths, forWriting?: Kind): Promise<TrustPaths> {
  const paths = await pathsInForce(lookup, options, forWriting);
  const root = await unnamedPolicy(lookup, paths);
  const chosen = root ? pathsUnder(lookup, root, options, forWriting) : paths;
  const inUse = chosen.signers?.some((path) => path.includes('.keysign')) && (await policyDirectory(lookup));
  if (inUse) refuseLinks(inUse);
  return chosen;
}

async function hasConfiguredFiles(lookup: Lookup): Promise<boolean> {
  return [...(await trustPaths(lookup, 'signers')), ...(await trustPaths(lookup, 'revoked'))].length > 0;
}

/** A checkout must not draw a removal away from the configured files, nor those keep it from the team's .keysign. */
export async function pathsToRemoveFrom(lookup: Lookup, options: TrustPaths, forWriting?: Kind): Promise<SignerList[]> {
  const paths = await pathsInForce(lookup, options, forWriting);
  const root = await unnamedPolicy(lookup, paths);
  if (!root) return [paths];
  refuseLinks(root);
  const policy = pathsUnder(lookup, root, options, forWriting);
  if (!(await hasConfiguredFiles(lookup))) return [policy];
  return [
    { ...paths, name: "the files in git's settings" },
    { ...policy, name: '.keysign' },
  ];
}

/** For listing: the configured files, or else a .keysign that nothing names. */
export async function pathsToRead(lookup: Lookup, options: TrustPaths): Promise<TrustPaths> {
  const paths = await pathsInForce(lookup, options);
  const root = await unnamedPolicy(lookup, paths);
  if (!root) return paths;
  if (!(await hasConfiguredFiles(lookup))) {
    refuseLinks(root);
    return pathsUnder(lookup, root, options);
  }
  inform(
    lookup.context,
    "note: this goes by the files in git's settings; for the repository's own, give --signers .keysign/signers/ or --signers .keysign/maintainers/",
  );
  return paths;
}
