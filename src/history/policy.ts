// Signers that are kept in the repository, under .keysign/.

import { isUnreadable, KeysignError, malformed } from '../errors.js';
import { type ObjectReader, parseTree, type TreeEntry } from '../git/objects.js';
import type { Clock } from '../host/context.js';
import { OBJECT_LIMIT, overLimit } from '../limits.js';
import { isTrustFileName, MAX_DIRECTORY_DEPTH } from '../trust/load.js';
import { TrustStore } from '../trust/store/store.js';
import type { TrustSource } from '../trust/store/trust-file.js';
import { Trust, type TrustOptions } from '../trust/trust.js';
import { commitLinks, commitTime } from './signed-object.js';

export const POLICY_DIRECTORY = '.keysign';
const MODE = { tree: '40000', file: '100644', executable: '100755' };
/** Trees can share subtrees, so a few small objects could otherwise stand for billions of files. */
const MAX_ENTRIES = 50_000;
const MAX_POLICIES_KEPT = 64;

export type Policy =
  /** Maintainers are signers too. */
  | { readonly signers: Trust; readonly maintainers: Trust; readonly fault: null }
  /** It trusts nobody. */
  | { readonly fault: string };

/** What stands at .keysign in a commit, as `MODE ID`; the empty string for nothing. Equal ids mean equal policies. */
export type PolicyId = string;

/**
 * Whether a checkout could put this entry into the policy's directory, from where a maintainer's next commit would take
 * it in unseen: by a slash in its name, or as a name that macOS or Windows takes for the same.
 */
function mayLandInPolicy(name: string): boolean {
  const folded = name
    .normalize('NFKC')
    .replace(/[\u200c-\u200f\u202a-\u202e\u206a-\u206f\ufeff]/g, '')
    .toLowerCase();
  return name.includes('/') || /^(\.keysign|keysig~\d)[. ]*($|[:\\])/.test(folded);
}

export class Policies {
  readonly #objects: ObjectReader;
  readonly #clock: Clock;
  readonly #revoked: readonly TrustSource[];
  readonly #options: TrustOptions;
  readonly #byId = new Map<PolicyId, Promise<Policy>>();

  /** `revoked` are the configured revocations, which hold under every policy. */
  constructor(objects: ObjectReader, clock: Clock, revoked: readonly TrustSource[], options: TrustOptions) {
    this.#options = options;
    this.#objects = objects;
    this.#clock = clock;
    this.#revoked = revoked;
  }

  async #content(id: string, type: string): Promise<Buffer> {
    const object = await this.#objects.read(id);
    if (object.type !== type) throw malformed(`${id} is not a ${type}`);
    if (!object.data) throw overLimit(`the ${type} ${id}`, OBJECT_LIMIT);
    return object.data;
  }

  async #entries(id: string): Promise<TreeEntry[]> {
    return parseTree(await this.#content(id, 'tree'), id.length);
  }

  async idInTree(tree: string | null): Promise<PolicyId> {
    try {
      const entries = (tree ? await this.#entries(tree) : []).filter(({ name }) => mayLandInPolicy(name));
      return entries.map(({ mode, id, name }) => `${name === POLICY_DIRECTORY ? mode : 'alias'} ${id}`).join(' ');
    } catch (error) {
      if (isUnreadable(error)) return `unreadable ${tree}`;
      throw error;
    }
  }

  async idAt(commit: string): Promise<PolicyId> {
    const { data } = await this.#objects.read(commit);
    return this.idInTree(data && commitLinks(data).tree);
  }

  async timeOf(commit: string): Promise<number> {
    return commitTime((await this.#objects.read(commit)).data);
  }

  async #files({ mode, id }: TreeEntry, label: string, budget: { left: number }, depth = 0): Promise<TrustSource[]> {
    if (--budget.left < 0 || depth > MAX_DIRECTORY_DEPTH)
      throw new KeysignError(
        'limit',
        `${POLICY_DIRECTORY} has more than ${MAX_ENTRIES} entries, or is more than ${MAX_DIRECTORY_DEPTH} directories deep`,
      );
    if (mode === MODE.file || mode === MODE.executable) return [{ label, data: await this.#content(id, 'blob') }];
    if (mode !== MODE.tree) throw malformed(`${label} is a link, not a file`);
    const entries = (await this.#entries(id)).filter(({ name }) => isTrustFileName(name));
    return (
      await Promise.all(entries.map((entry) => this.#files(entry, `${label}/${entry.name}`, budget, depth + 1)))
    ).flat();
  }

  async #parse(policyId: PolicyId): Promise<Policy> {
    const [mode, id, another] = policyId.split(' ');
    if (mode !== MODE.tree || !id || another)
      return {
        fault: policyId ? `${POLICY_DIRECTORY} is not one directory` : `there is no ${POLICY_DIRECTORY} directory`,
      };
    try {
      const entries = await this.#entries(id);
      const budget = { left: MAX_ENTRIES };
      const filesOf = async (name: string): Promise<TrustSource[]> =>
        (
          await Promise.all(
            entries
              .filter((entry) => entry.name === name)
              .map((entry) => this.#files(entry, `${POLICY_DIRECTORY}/${name}`, budget)),
          )
        ).flat();
      const [signerFiles, maintainerFiles, revoked] = [
        await filesOf('signers'),
        await filesOf('maintainers'),
        await filesOf('revoked'),
      ];
      const trustIn = (files: TrustSource[]): Trust =>
        new Trust(new TrustStore(this.#clock, files, [...revoked, ...this.#revoked]), this.#options);
      const maintainers = trustIn(maintainerFiles);
      const signers = trustIn([...signerFiles, ...maintainerFiles]);
      // A certificate or a CRL that cannot be read is a fault of the policy, whichever format its commits use.
      const { x509, revocations } = signers.store;
      if (x509.length + revocations.crls.length + revocations.x509Certificates.length > 0) await signers.x509();
      return { signers, maintainers, fault: null };
    } catch (error) {
      if (isUnreadable(error) || (error instanceof KeysignError && error.code === 'settings'))
        return { fault: error.message };
      throw error;
    }
  }

  get(id: PolicyId): Promise<Policy> {
    const policy = this.#byId.get(id) ?? this.#parse(id);
    if (this.#byId.size >= MAX_POLICIES_KEPT && !this.#byId.has(id)) this.#byId.clear();
    this.#byId.set(id, policy);
    return policy;
  }

  /** Why a commit may not leave this policy behind; null if it may. */
  async unfitness(id: PolicyId, time: number): Promise<string | null> {
    const policy = await this.get(id);
    if (policy.fault !== null) return policy.fault;
    return (
      policy.signers.store.problems[0] ??
      ((await policy.maintainers.hasSignerAt(time)) ? null : `${POLICY_DIRECTORY}/maintainers has no valid key`)
    );
  }
}
