// Loads the versions of a policy from git, each as the trust in its signers and in its maintainers, and caches them.

import { decodeText } from '../encoding/text.js';
import { hasCode, isUnreadable, KeysignError, malformed } from '../errors.js';
import type { ObjectReader } from '../git/objects.js';
import { cutShort, gitFailed, gitOutput } from '../git/plumbing.js';
import { parseConfigList, Settings } from '../git/settings.js';
import { type Demand, notAllowed, type Submission } from '../history/judge.js';
import type { Context } from '../host/context.js';
import { POLICY_LIMIT } from '../limits.js';
import { hasAttestedSigner } from '../trust/attestation/signers.js';
import { readAttestationRoots, readSigstoreRoot } from '../trust/load.js';
import { StoreSeries } from '../trust/store/series.js';
import type { TrustStore } from '../trust/store/store.js';
import type { TrustSource } from '../trust/store/trust-file.js';
import { rootLoader, Trust } from '../trust/trust.js';
import type { FullVerdict } from '../trust/verdict.js';
import { PolicyFileCache, type PolicyFiles, readPolicyFiles } from './files.js';
import type { PolicyId } from './ids.js';
import { POLICY_CONFIG, POLICY_DIRECTORY, SEAL_NAME } from './layout.js';
import {
  combine,
  furtherDemands,
  isSealTerm,
  isTerm,
  readSealedTerms,
  readStated,
  type Stated,
  type Terms,
} from './terms.js';

/** Maintainers are signers too. */
export type Role = 'signers' | 'maintainers';

export interface SoundPolicy extends Readonly<Record<Role, Trust>> {
  readonly fault: null;
  readonly files: PolicyFiles;
  /** What its own file says. */
  readonly stated: Stated;
  /** Its own, together with the server's. */
  readonly terms: Terms;
}

/** A policy that cannot be read has a `fault`, and trusts nobody. */
export type Policy = SoundPolicy | { readonly fault: string };

/** What a parsed policy takes beyond its files, roughly. */
const OVERHEAD_BYTES = 16_384;

export async function judgeUnder(
  policy: Policy,
  role: Role,
  submission: Submission,
  demand: Demand,
): Promise<FullVerdict> {
  if (policy.fault !== null) return notAllowed(null, `the policy that it falls under trusts nobody: ${policy.fault}`);
  const requireIdentity = policy.terms.requireIdentity && demand.requireIdentity !== false;
  // An old policy's CRLs can never be renewed. What has passed under it must not fail, nor a seal cease to fit, as they age.
  const under = (trust: Trust): Promise<FullVerdict> =>
    submission.under(trust, { ...demand, requireIdentity, asOfThen: true });
  const verdict = await under(policy[role]);
  if (role === 'signers' || verdict.status !== 'good') return verdict;
  // A file in signers/ may withdraw a maintainer's key too: by a CRL, a retirement line or a revoked subkey.
  const asSigner = await under(policy.signers);
  return asSigner.status === 'good' ? verdict : asSigner;
}

/** Why the policy is not fit to take effect at that time; null if it is. */
export async function unfitness(policy: Policy, time: number): Promise<string | null> {
  if (policy.fault !== null) return policy.fault;
  const { signers, maintainers, terms } = policy;
  if (signers.store.problems[0] !== undefined) return signers.store.problems[0];
  if (!(await maintainers.hasSignerAt(time))) return `${POLICY_DIRECTORY}/maintainers has no valid key`;
  // If no maintainer has the evidence that is required, nobody could ever sign another change.
  if (!maintainers.needsEvidence || (await hasAttestedSigner(maintainers, time, terms.requireTouch))) return null;
  return `${POLICY_DIRECTORY}/maintainers has no valid key with the evidence that is required`;
}

/** A setting that is passed over might be a rule that a later keysign applies, so any that is not known is a fault. */
async function parseConfig(context: Context, data: Buffer, isSealed: boolean): Promise<Stated> {
  const { status, stdout, stderr } = await gitOutput(
    context,
    ['config', '--no-includes', '-f', '-', '-l', '-z'],
    `${decodeText(data)}\n\n[end]\nmark\n`,
  );
  if (status !== 0 && !stderr.includes('bad config line')) throw gitFailed('config', status, stderr);
  if (status !== 0)
    throw malformed(`${POLICY_CONFIG} cannot be read: ${stderr.replace(/^\w+: | in standard input/g, '')}`);
  // end.mark was appended to the input above. If it is the last entry, git's output is complete.
  const listed = /^(.*)end\.mark\0$/s.exec(stdout.toString())?.[1];
  if (listed === undefined) throw cutShort('config');
  const values = parseConfigList(listed);
  const odd = [...values.keys()].find((name) => (isSealTerm(name) ? !isSealed : !isTerm(name)));
  if (odd !== undefined) throw malformed(`${POLICY_CONFIG} has ${odd}, which cannot be set there`);
  const settings = new Settings(context, values);
  try {
    return await (isSealed ? readSealedTerms : readStated)(settings);
  } catch (error) {
    throw error instanceof KeysignError ? malformed(`${POLICY_CONFIG}: ${error.message}`) : error;
  }
}

export class Policies {
  readonly #context: Context;
  readonly #objects: ObjectReader;
  readonly #server: Stated;
  readonly #revoked: readonly TrustSource[];
  readonly #timestampRoots: TrustStore | undefined;
  readonly #byId = new Map<string, Promise<Policy>>();
  readonly #configs = new Map<string, Promise<Stated>>();
  #roots: Promise<TrustSource[] | null> | undefined;
  #bytesKept = 0;
  /** With these, what versions have in common is read and parsed once. */
  #files = new PolicyFileCache();
  #stores: StoreSeries;
  /** The config of each policy that has no fault. It is dropped with the files, so it outlives `#byId`. */
  readonly #statedById = new Map<PolicyId, Stated>();

  /** `revoked` are the configured revocations, which hold under every policy. */
  constructor(
    context: Context,
    objects: ObjectReader,
    server: Stated,
    revoked: readonly TrustSource[],
    timestampRoots?: TrustStore,
  ) {
    this.#context = context;
    this.#objects = objects;
    this.#server = server;
    this.#revoked = revoked;
    this.#timestampRoots = timestampRoots;
    this.#stores = new StoreSeries(context.clock, revoked);
  }

  async #stated({ config: [file, other], others }: PolicyFiles): Promise<Stated> {
    if (!file) return {};
    if (other || file.label !== POLICY_CONFIG) throw malformed(`${POLICY_CONFIG} is not one file`);
    const isSealed = others.some(({ name }) => name === SEAL_NAME);
    const key = `${isSealed} ${file.data.toString('latin1')}`;
    const stated = this.#configs.get(key) ?? parseConfig(this.#context, file.data, isSealed);
    this.#configs.set(key, stated);
    return stated;
  }

  /** These roots come from git's settings alone: a policy cannot choose the device makers, or the Sigstore instance. */
  readonly #attestationRoots = (): Promise<TrustSource[] | null> => {
    this.#roots ??= readAttestationRoots({ context: this.#context, settings: new Settings(this.#context) });
    return this.#roots;
  };

  readonly #sigstoreRoot = rootLoader(() =>
    readSigstoreRoot({ context: this.#context, settings: new Settings(this.#context) }),
  );

  async #parse(id: PolicyId, further: Stated): Promise<Policy> {
    try {
      const files = await readPolicyFiles(this.#objects, id, this.#files);
      this.#bytesKept += files.bytes + OVERHEAD_BYTES;
      const stated = await this.#stated(files);
      const terms = { ...combine(this.#server, stated), ...further };
      const options = {
        ...terms,
        attestationRoots: this.#attestationRoots,
        timestampRoots: this.#timestampRoots,
        sigstoreRoot: this.#sigstoreRoot,
      };
      const trustIn = (signers: TrustSource[]): Trust =>
        new Trust(this.#stores.storeOf(signers, files.revoked), options);
      const maintainers = trustIn(files.maintainers);
      const signers = trustIn([...files.signers, ...files.maintainers]);
      // A certificate or a CRL that cannot be read is a fault of the policy, whichever format its commits use.
      const { x509, revocations } = signers.store;
      if (x509.length + revocations.crls.length + revocations.x509Certificates.length > 0) await signers.x509();
      this.#statedById.set(id, stated);
      return { signers, maintainers, files, stated, terms, fault: null };
    } catch (error) {
      if (isUnreadable(error) || hasCode(error, 'settings')) return { fault: (error as KeysignError).message };
      throw error;
    }
  }

  get(id: PolicyId): Promise<Policy> {
    return this.#kept(id, id, {});
  }

  /** Null if the policy has a fault. Unlike `get`, it does not load the signers again if they have left the cache. */
  async termsOf(id: PolicyId): Promise<Terms | null> {
    const stated = this.#statedById.get(id);
    if (stated) return combine(this.#server, stated);
    const policy = await this.get(id);
    return policy.fault === null ? policy.terms : null;
  }

  /** The first policy's signers and evidence, with the demands of both policies. */
  async tightened(id: PolicyId, otherId: PolicyId): Promise<Policy> {
    const [policy, other] = [await this.get(id), await this.get(otherId)];
    if (policy.fault !== null || other.fault !== null) return policy;
    const further = furtherDemands(policy.terms, other.terms);
    return this.#kept([id, ...Object.keys(further)].join(), id, further);
  }

  #kept(key: string, id: PolicyId, further: Stated): Promise<Policy> {
    const known = this.#byId.get(key);
    if (known) return known;
    if (this.#bytesKept > POLICY_LIMIT.bytes) {
      this.#byId.clear();
      this.#configs.clear();
      this.#bytesKept = 0;
    }
    if (this.#files.bytes > POLICY_LIMIT.bytes) {
      this.#statedById.clear();
      this.#files = new PolicyFileCache();
      this.#stores = new StoreSeries(this.#context.clock, this.#revoked);
    }
    const reading = this.#parse(id, further);
    this.#byId.set(key, reading);
    return reading;
  }
}
