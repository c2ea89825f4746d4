// What a sealed policy's .keysign/config says of groups and approvals.
import { matchesPattern } from '../encoding/patterns.js';
import { foldCase } from '../encoding/text.js';
import { KeysignError } from '../errors.js';
import type { Settings } from '../git/settings.js';
import { matchesAnySpelling, requireRefPattern } from './patterns.js';

/** In `allow` and `approver`, it stands for the keys in .keysign/maintainers. */
export const MAINTAINERS = '@maintainers';

/** By `@name`, the members' addresses. Both are in lower case. */
export type Groups = ReadonlyMap<string, readonly string[]>;

/** One section that has `approvals`. */
export interface ApprovalRule {
  /** A pattern of refs, or `path:` and a pattern of files. */
  readonly section: string;
  readonly count: number;
  /** Whose approvals count: addresses, and perhaps `@maintainers`. Null for any signer. */
  readonly approvers: readonly string[] | null;
}

const TERM = /^keysign\.(.+)\.(approvals|approver|member)$/s;
const [GROUP, PATH] = ['group:', 'path:'];
const MAX_APPROVALS = 32;

export function isApprovalTerm(name: string): boolean {
  return TERM.test(name);
}

function fault(message: string, ...hints: string[]): KeysignError {
  return new KeysignError('settings', message, ...hints);
}

/** Each value is one address or `@group`, in lower case. */
export async function readAddresses(settings: Settings, name: string): Promise<string[]> {
  const addresses = (await settings.all(name)).map(foldCase);
  const odd = addresses.find((address) => /[\s<>,*?!]/.test(address));
  if (odd === undefined) return addresses;
  throw fault(`${name} is "${odd}", which is not one address`, 'give each in a value of its own');
}

/** A name that is no group stays as it is, and is then nobody's address. */
export function withMembers(names: readonly string[], groups: Groups = new Map()): string[] {
  return [...new Set(names.flatMap((name) => groups.get(name) ?? name))];
}

export function requireKnownGroups(names: readonly string[], groups: Groups): void {
  const unknown = names.find((name) => name.startsWith('@') && name !== MAINTAINERS && !groups.has(name));
  if (unknown) throw fault(`${unknown} is not a group: no section "${GROUP}${unknown.slice(1)}" has a member`);
}

async function readGroup(settings: Settings, section: string): Promise<[name: string, members: string[]]> {
  const name = `@${foldCase(section.slice(GROUP.length))}`;
  if (!section.startsWith(GROUP) || !/^@[\w.-]+$/.test(name) || name === MAINTAINERS)
    throw fault(`"${section}" has a member, and is not "${GROUP}NAME" with a name of its own`);
  const members = await readAddresses(settings, `keysign.${section}.member`);
  if (members.some((member) => member.startsWith('@'))) throw fault(`a member of ${name} must be an address`);
  return [name, members];
}

async function readRule(settings: Settings, section: string, groups: Groups): Promise<ApprovalRule> {
  if (!section.startsWith(PATH)) requireRefPattern(section, 'a section with approvals');
  else if (/^$|^\/|\/\/|(^|\/)\.\.?(\/|$)|[[\]{}!\\]/.test(section.slice(PATH.length)))
    throw fault(`"${section}" matches no file`, 'write a path from the top, in which * and ? are the only wildcards');
  const text = (await settings.get(`keysign.${section}.approvals`)) ?? '';
  if (!/^\d{1,2}$/.test(text) || Number(text) > MAX_APPROVALS)
    throw fault(`"${section}" must have approvals, as a number up to ${MAX_APPROVALS}`);
  const name = `keysign.${section}.approver`;
  const approvers = (await settings.has(name)) ? await readAddresses(settings, name) : null;
  requireKnownGroups(approvers ?? [], groups);
  return { section, count: Number(text), approvers: approvers && withMembers(approvers, groups) };
}

export async function readApprovalTerms(settings: Settings): Promise<{ groups: Groups; approvals: ApprovalRule[] }> {
  const terms = (await settings.names()).map((name) => TERM.exec(name) ?? []);
  const sectionsWith = (...keys: string[]): Set<string> =>
    new Set(terms.flatMap(([, section = '', key = '']) => (keys.includes(key) ? section : [])));
  const groups = new Map<string, string[]>();
  for (const section of sectionsWith('member')) {
    const [name, members] = await readGroup(settings, section);
    groups.set(name, [...(groups.get(name) ?? []), ...members]);
  }
  const approvals: ApprovalRule[] = [];
  for (const section of sectionsWith('approvals', 'approver'))
    approvals.push(await readRule(settings, section, groups));
  return { groups, approvals };
}

export function isForPaths({ section }: ApprovalRule): boolean {
  return section.startsWith(PATH);
}

/** A section for a path holds on the policy branch, and on each ref that has a section of its own. */
export function approvalRulesFor(
  rules: readonly ApprovalRule[],
  ref: string,
  policyRef: string | null,
): ApprovalRule[] {
  const own = rules.filter((rule) => !isForPaths(rule) && matchesAnySpelling(ref, rule.section));
  const ofPaths = own.length > 0 || ref === policyRef ? rules.filter(isForPaths) : [];
  return [...own, ...ofPaths].filter(({ count }) => count > 0);
}

/**
 * A pattern also stands for all that is below a directory which it matches. Capitals make no difference, because on macOS
 * and Windows a checkout would put `SRC/key.c` into `src/`.
 */
export function coversPath({ section }: ApprovalRule, path: string): boolean {
  const fold = (text: string): string => text.normalize('NFC').toLowerCase();
  const [name, pattern] = [fold(path), fold(section.slice(PATH.length)).replace(/\/$/, '')];
  // A link or a submodule in the place of a directory supplies all that is below it.
  const isAbove = pattern.startsWith(`${name}/`) || matchesPattern(`${name}/`, pattern);
  return isAbove || matchesPattern(name, pattern) || matchesPattern(name, `${pattern}/*`);
}
