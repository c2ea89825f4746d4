// Changes to trust files, as changes to their text. Comments and other entries stay as they are.
import { matchesPatternList } from '../../encoding/patterns.js';
import { foldCase, replaceEvery } from '../../encoding/text.js';
import { compactTime, type UtcOffset } from '../../encoding/time.js';
import { type AllowedSigner, readAllowedSigner } from './allowed-signers.js';
import { encodeRestriction, parseRestriction, type Restriction } from './restrictions.js';

export function append(text: string, entry: string): string {
  return `${text}${text === '' || text.endsWith('\n') ? '' : '\n'}${entry.trimEnd()}\n`;
}

/** `change` gives the lines that replace one, or null to keep it. */
function rewriteLines(text: string, change: (line: string) => readonly string[] | null): string {
  return replaceEvery(text, /[^\n]+\n?/g, (whole) => {
    const lines = whole.trimStart().startsWith('#') ? null : change(whole.trim());
    return lines ? lines.map((line) => `${line}\n`).join('') : whole;
  });
}

export function rewriteRestrictions(
  text: string,
  utcOffset: UtcOffset,
  change: (restriction: Restriction) => readonly Restriction[] | null,
): string {
  return rewriteLines(text, (line) => {
    const restriction = parseRestriction(line, utcOffset);
    return (restriction && change(restriction)?.map(encodeRestriction)) ?? null;
  });
}

export function encodeSigner({
  principals,
  certAuthority,
  namespaces,
  validAfter,
  validBefore,
  keyText,
}: Omit<AllowedSigner, 'label' | 'where' | 'blob' | 'identity'>): string {
  const options = [
    certAuthority && 'cert-authority',
    namespaces !== null && `namespaces="${namespaces.replaceAll('"', '\\"')}"`,
    validAfter !== null && `valid-after="${compactTime(validAfter)}"`,
    validBefore !== null && `valid-before="${compactTime(validBefore)}"`,
  ].filter(Boolean);
  return [/\s/.test(principals) ? `"${principals}"` : principals, options.join(','), keyText].filter(Boolean).join(' ');
}

function endedAt(signer: AllowedSigner, time: number): string {
  // A line that would end before it starts is not valid, and never held anyway.
  return (signer.validAfter ?? 0) >= time
    ? `# ${encodeSigner(signer)}`
    : encodeSigner({ ...signer, validBefore: time });
}

/**
 * Retires one address of a line. That address moves to a line of its own with an end date. The other names stay valid,
 * and if one of them is a pattern that matches the address, a negation is added. ssh-keygen is case-sensitive, so the
 * address is also written as it was `typed`.
 */
function endedFor(signer: AllowedSigner, address: string, typed: string, time: number): string[] {
  const patterns = signer.principals.split(',');
  const position = patterns.findIndex((pattern) => foldCase(pattern) === address);
  const others = patterns.filter((pattern) => foldCase(pattern) !== address);
  if (others.every((pattern) => pattern === '' || pattern.startsWith('!'))) return [endedAt(signer, time)];
  const spellings = [...new Set([address, typed])];
  if (matchesPatternList(address, foldCase(others.join()))) others.push(...spellings.map((one) => `!${one}`));
  const ended = endedAt({ ...signer, principals: patterns[position] ?? spellings.join() }, time);
  const goingOn = encodeSigner({ ...signer, principals: others.join() });
  // git shows the first name of the first line, so the order stays.
  return position === 0 ? [ended, goingOn] : [goingOn, ended];
}

/** Rewrites the allowed_signers lines that are like `meant` so that they end at `time`: whole, or for one address. */
export function retireLines(
  text: string,
  utcOffset: UtcOffset,
  meant: AllowedSigner,
  { time, address, typed }: { time: number; address: string | null; typed: string | null },
): string {
  // An earlier edit by the same command may have taken another address off the line, so a subset of its names matches
  // too.
  const isRemainder = (names: readonly string[]): boolean =>
    names.some((name) => foldCase(name) === address) &&
    names.every((name) => meant.principals.split(',').includes(name));
  const isMeant = (principals: string): boolean =>
    principals === meant.principals || isRemainder(principals.split(','));
  return rewriteLines(text, (line) => {
    const signer = readAllowedSigner({ text: line, number: 0 }, '', utcOffset);
    if (typeof signer === 'string' || (signer.validBefore ?? Infinity) <= time) return null;
    const { principals, certAuthority, blob } = signer;
    if (!isMeant(principals) || certAuthority !== meant.certAuthority || !blob.equals(meant.blob)) return null;
    return address === null ? [endedAt(signer, time)] : endedFor(signer, address, typed ?? address, time);
  });
}
