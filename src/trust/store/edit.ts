// Changes to trust files, as changes to their text. Comments and other entries stay as they are.
import { keyLineBlob, parseIdentity } from '../../crypto/ssh/identity.js';
import { compactTime, type UtcOffset } from '../../encoding/time.js';
import { tryParse } from '../../errors.js';
import { type AllowedSigner, parseAllowedSigners } from './allowed-signers.js';
import { parseRetirement } from './trust-file.js';

export function append(text: string, entry: string): string {
  return `${text}${text === '' || text.endsWith('\n') ? '' : '\n'}${entry.trimEnd()}\n`;
}

/** Rewrites the allowed_signers lines that `isMeant` picks so that they end at `time`. */
export function retireLines(
  text: string,
  time: number,
  utcOffset: UtcOffset,
  isMeant: (signer: AllowedSigner) => boolean,
): string {
  const retire = (line: string): string => {
    const [signer] = parseAllowedSigners(line, '', utcOffset).signers;
    if (!signer || !isMeant(signer) || (signer.validBefore ?? Infinity) <= time) return line;
    // A line that would end before it starts is not valid, and never held anyway.
    if ((signer.validAfter ?? 0) >= time) return `# ${line}`;
    const { principals, certAuthority, namespaces, validAfter, keyText } = signer;
    const options = [
      certAuthority && 'cert-authority',
      namespaces !== null && `namespaces="${namespaces.replaceAll('"', '\\"')}"`,
      validAfter !== null && `valid-after="${compactTime(validAfter)}"`,
      `valid-before="${compactTime(time)}"`,
    ];
    return `${/\s/.test(principals) ? `"${principals}"` : principals} ${options.filter(Boolean).join(',')} ${keyText}`;
  };
  return text.split('\n').map(retire).join('\n');
}

export function retirementLine(fingerprint: string, time: number): string {
  return `${fingerprint} valid-before="${compactTime(time)}"`;
}

export function dropRetirement(text: string, fingerprint: string, utcOffset: UtcOffset): string {
  return text
    .split('\n')
    .filter((line) => tryParse(() => parseRetirement(line.trim(), utcOffset))?.fingerprint !== fingerprint)
    .join('\n');
}

/** The key on a line, where keysign knows its type. */
export function keyOnLine({ keyText }: AllowedSigner): ReturnType<typeof parseIdentity> | null {
  const blob = keyLineBlob(keyText);
  return blob && tryParse(() => parseIdentity(blob));
}
