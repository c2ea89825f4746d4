import { hintWord, jsonLine } from '../../encoding/escape.js';
import { isoTime } from '../../encoding/time.js';
import { KeysignError } from '../../errors.js';
import { Settings } from '../../git/settings.js';
import { type Context, STDIN, STDOUT } from '../../host/context.js';
import { inform } from '../../host/report.js';
import { nameMember, standingOfMember } from '../../team/describe.js';
import { initPolicy } from '../../team/init.js';
import { sealPolicy } from '../../team/seal.js';
import { branchName, inRepository, type Workplace } from '../../team/served.js';
import { type PendingChange, type PolicyStatus, policyStatus } from '../../team/show.js';
import { trustPolicy } from '../../team/trust.js';
import { EXIT } from '../exit.js';
import { keyArgument, lookupFor } from '../values.js';
import { indented, printLines, runAudit } from './audit.js';

export interface SigningOptions {
  readonly passphraseFd?: number;
}

export function working<T>(
  caller: Context,
  options: SigningOptions,
  work: (place: Workplace) => Promise<T>,
): Promise<T> {
  const { context } = lookupFor(caller, options);
  return inRepository({ context, settings: new Settings(context) }, work);
}

export async function init(context: Context, options: SigningOptions & { branch?: string }): Promise<void> {
  const { root, policyRef, summary } = await working(context, options, (place) => initPolicy(place, options.branch));
  printLines(context, ['Seal 1 is committed, and trusted in this clone:', ...indented(summary), `The root is ${root}`]);
  const branch = hintWord(context.platform, branchName(policyRef));
  // A new server's default branch may well have another name.
  const command = `keysign policy trust --branch ${branch} ${root}`;
  inform(context, `push ${branch}, and on the server and in each clone, run: ${command}`);
}

export async function ask(context: Context, question: string): Promise<void> {
  const terminal = context.streams.isTerminal(STDIN) ? context.terminal() : null;
  if (!terminal)
    throw new KeysignError('usage', 'there is no terminal to ask on, so nothing was signed', 'to sign this, add --yes');
  const answer = await terminal.ask(`${question} [y/N] `, context.signal);
  if (!/^\s*y(es)?\s*$/i.test(answer ?? '')) throw new KeysignError('cancelled', 'nothing was signed');
}

export function seal(
  context: Context,
  options: SigningOptions & { yes?: boolean; keep?: string[]; key?: string },
): Promise<void> {
  async function confirm(summary: readonly string[], warnings: readonly string[]): Promise<void> {
    printLines(context, summary);
    for (const warning of warnings) inform(context, `warning: ${warning}`);
    if (!options.yes) await ask(context, 'Sign this seal?');
  }
  const request = { key: keyArgument(options.key), keep: options.keep ?? [], confirm };
  return working(context, options, (place) => sealPolicy(place, request));
}

function pendingLines({ changes, sealedBy, isComplete }: PendingChange, quorum: number): string[] {
  const signed = sealedBy.length > 0 ? `signed by ${sealedBy.join(', ')}` : 'not signed';
  const state = isComplete
    ? `sealed by ${sealedBy.join(', ')}, and waiting to land`
    : `waiting for a seal (${signed}; the quorum is ${quorum})`;
  return ['', `In the working files, ${state}:`, ...indented(changes)];
}

function statusLines({ branch, seal, members, rules, quorum, pending }: PolicyStatus): string[] {
  const by = seal?.sealedBy.length ? `, sealed by ${seal.sealedBy.join(', ')}` : '';
  const which = seal
    ? `seal ${seal.number} of ${seal.date}${by}, in force from ${seal.commit.slice(0, 7)}`
    : 'unsealed';
  const people = members.map((member) => {
    const standing = standingOfMember(member);
    return `${nameMember(member)}${standing === 'valid' ? '' : `: ${standing}`}`;
  });
  return [
    `The policy on ${branchName(branch)}: ${which}`,
    ...indented([
      ...people,
      ...rules.map((rule) => `rule ${rule}`),
      ...(seal?.keeps ?? []).map(({ ref, id }) => `keep ${ref} at ${id.slice(0, 7)}`),
    ]),
    ...(pending ? pendingLines(pending, quorum) : []),
  ];
}

export async function show(context: Context, { json }: { json?: boolean }): Promise<void> {
  const status = await working(context, {}, policyStatus);
  if (!json) return printLines(context, statusLines(status));
  const members = status.members.map(({ validUntil, ...member }) => ({
    ...member,
    validUntil: validUntil === null ? null : `${isoTime(validUntil)}Z`,
  }));
  context.streams.write(STDOUT, jsonLine({ ...status, members }));
}

export function trust(context: Context, root: string | undefined, { branch }: { branch?: string }): Promise<number> {
  return working(context, {}, async (place) => {
    const served = await trustPolicy(place, branch, root);
    return served ? runAudit(place, served, {}) : EXIT.success;
  });
}
