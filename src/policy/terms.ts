// The rules that both the server's settings and the repository's .keysign/config may state.

import { KeysignError } from '../errors.js';
import { isObjectId } from '../git/objects.js';
import type { Settings } from '../git/settings.js';
import { MAX_SIGNATURES } from '../limits.js';
import {
  type ApprovalRule,
  type Groups,
  isApprovalTerm,
  readAddresses,
  readApprovalTerms,
  requireKnownGroups,
  withMembers,
} from './approval-terms.js';
import { matchesAnySpelling, requireRefPattern } from './patterns.js';

/** One `[keysign "PATTERN"]` section. */
export interface AllowRule {
  readonly pattern: string;
  /** In lower case. */
  readonly addresses: readonly string[];
}

export interface Terms {
  readonly requireIdentity: boolean;
  readonly requireSignedTags: boolean;
  readonly requirePushCert: boolean;
  readonly requireCrl: boolean;
  readonly requireAttestation: boolean;
  readonly requireTouch: boolean;
  readonly trustMerges: boolean;
  readonly allowUnlogged: boolean;
  readonly except: ReadonlySet<string>;
  readonly allow: readonly AllowRule[];
  /** How many maintainers must sign the next seal. Only a sealed policy states this, and the two below. */
  readonly quorum: number;
  readonly groups: Groups;
  readonly approvals: readonly ApprovalRule[];
}

/** What one place says. It leaves the rest to the other, or to the default. */
export type Stated = Partial<Terms>;

const FLAGS = {
  requireIdentity: 'keysign.requireIdentity',
  requireSignedTags: 'keysign.requireSignedTags',
  requirePushCert: 'keysign.requirePushCert',
  requireCrl: 'keysign.requireCrl',
  requireAttestation: 'keysign.requireAttestation',
  requireTouch: 'keysign.requireTouch',
  trustMerges: 'keysign.trustMerges',
  allowUnlogged: 'keysign.allowUnlogged',
} as const;
const ALLOW = /^keysign\.(?:(.*)\.)?allow$/s;

export async function readObjectIds(settings: Settings, name: string, what: string): Promise<string[]> {
  const ids = [...new Set((await settings.all(name)).map((id) => id.toLowerCase()))];
  const short = ids.find((id) => !isObjectId(id));
  if (short === undefined) return ids;
  throw new KeysignError(
    'settings',
    `${name} is "${short}", not a full ${what} id`,
    'a name could be moved by a push; to get the id, run: git rev-parse NAME',
  );
}

async function readAllowRule(settings: Settings, name: string): Promise<AllowRule> {
  const pattern = ALLOW.exec(name)?.[1] ?? '';
  requireRefPattern(pattern, `the pattern in ${name}`);
  return { pattern, addresses: await readAddresses(settings, name) };
}

export async function readStated(settings: Settings): Promise<Stated> {
  const stated: { -readonly [K in keyof Terms]?: Terms[K] } = {};
  for (const [term, name] of Object.entries(FLAGS) as [keyof typeof FLAGS, string][])
    if (await settings.has(name)) stated[term] = await settings.flag(name, false);
  if (await settings.has('keysign.except'))
    stated.except = new Set(await readObjectIds(settings, 'keysign.except', 'commit or tag'));
  const sections = (await settings.names()).filter((name) => ALLOW.test(name));
  return { ...stated, allow: await Promise.all(sections.map((name) => readAllowRule(settings, name))) };
}

/** Whether `readStated` reads this setting. */
export function isTerm(name: string): boolean {
  return ALLOW.test(name) || [...Object.values(FLAGS), 'keysign.except'].some((one) => one.toLowerCase() === name);
}

/** Whether only a sealed policy may have this setting. A keysign from before seals refuses it, as it should. */
export function isSealTerm(name: string): boolean {
  return ['keysign.sealed', 'keysign.quorum', FLAGS.allowUnlogged.toLowerCase()].includes(name) || isApprovalTerm(name);
}

async function readQuorum(settings: Settings): Promise<number> {
  const text = (await settings.has('keysign.quorum')) ? ((await settings.get('keysign.quorum')) ?? '') : '1';
  if (/^[1-9]\d?$/.test(text) && Number(text) <= MAX_SIGNATURES) return Number(text);
  throw new KeysignError('settings', `keysign.quorum is "${text}", not a number from 1 to ${MAX_SIGNATURES}`);
}

/** All that a sealed policy's file says. */
export async function readSealedTerms(settings: Settings): Promise<Stated> {
  if (!(await settings.flag('keysign.sealed', true)))
    throw new KeysignError('settings', 'keysign.sealed is false, and a sealed policy cannot be unsealed');
  const [stated, { groups, approvals }] = [await readStated(settings), await readApprovalTerms(settings)];
  for (const { addresses } of stated.allow ?? []) requireKnownGroups(addresses, groups);
  return { ...stated, quorum: await readQuorum(settings), groups, approvals };
}

export function demandsEvidence({ requireAttestation, requireTouch }: Stated): boolean {
  return Boolean(requireAttestation || requireTouch);
}

/** Any other value of these admits an object with no signature at all, and so one with no evidence. */
const NO_WAY_ROUND: Stated = { requireSignedTags: true, trustMerges: false, except: new Set() };

/** What the server's settings decide. A demand for evidence closes each way round it that they do not open themselves. */
export function decidedBy(server: Stated): Stated {
  return demandsEvidence(server) ? { ...NO_WAY_ROUND, ...server } : server;
}

/** Those that a signature is judged by. */
const DEMANDS = ['requireIdentity', 'requireCrl', 'requireAttestation', 'requireTouch'] as const;

/** What `other` demands of a signature, and `terms` do not. */
export function furtherDemands(terms: Terms, other: Terms): Stated {
  return Object.fromEntries(DEMANDS.filter((term) => other[term] && !terms[term]).map((term) => [term, true]));
}

/** The repository may tighten what the server has set, and decides what the server has left open. */
export function combine(settings: Stated, repository: Stated = {}): Terms {
  const server = decidedBy(settings);
  const flag = (term: keyof typeof FLAGS, strict: boolean, byDefault: boolean): boolean => {
    const stated = [server[term], repository[term]].filter((value) => value !== undefined);
    return stated.includes(strict) ? strict : (stated[0] ?? byDefault);
  };
  return {
    requireIdentity: flag('requireIdentity', true, true),
    requireSignedTags: flag('requireSignedTags', true, true),
    requirePushCert: flag('requirePushCert', true, false),
    requireCrl: flag('requireCrl', true, false),
    requireAttestation: flag('requireAttestation', true, false),
    requireTouch: flag('requireTouch', true, false),
    trustMerges: flag('trustMerges', false, false),
    allowUnlogged: flag('allowUnlogged', false, false),
    except: server.except ?? repository.except ?? new Set(),
    allow: [...(server.allow ?? []), ...(repository.allow ?? [])].map(({ pattern, addresses }) => ({
      pattern,
      addresses: withMembers(addresses, repository.groups),
    })),
    groups: repository.groups ?? new Map(),
    approvals: repository.approvals ?? [],
    quorum: repository.quorum ?? 1,
  };
}

export function allowRulesFor({ allow = [] }: Stated, ref: string): AllowRule[] {
  return allow.filter(({ pattern }) => matchesAnySpelling(ref, pattern));
}
