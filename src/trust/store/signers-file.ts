// What one file of signers says. That depends on no other file, so any number of stores can share the result.
import { digestOf } from '../../crypto/digest.js';
import { type KeyBlock, readKeyBlock } from '../../crypto/openpgp/key-block.js';
import { upperHex } from '../../encoding/bytes.js';
import { contentLines } from '../../encoding/text.js';
import type { UtcOffset } from '../../encoding/time.js';
import type { WrappedCertificate } from '../../encoding/x509-files.js';
import { about, KeysignError, malformed } from '../../errors.js';
import { checkSignerLine, type SignerLine, type SignerLineCache } from './allowed-signers.js';
import { evidenceLines, type KeptEvidence } from './evidence-lines.js';
import { type KeyScope, parseRestriction, type Retirement } from './restrictions.js';
import { splitTrustFile, type TrustFile, type TrustSource } from './trust-file.js';

/** A certificate as DER, which is not parsed until an X.509 signature needs it. */
export interface ListedX509 extends WrappedCertificate {
  readonly label: string;
  /** The only addresses that it is trusted for; null for any. */
  readonly validFor: readonly string[] | null;
}

export interface SignersFile {
  readonly label: string;
  readonly ssh: readonly SignerLine[];
  readonly openpgp: readonly KeyBlock[];
  readonly x509: readonly ListedX509[];
  readonly crls: readonly Buffer[];
  readonly retirements: readonly Retirement[];
  readonly evidence: readonly KeptEvidence[];
  /** Why entries were skipped. */
  readonly problems: readonly string[];
}

/** Without a limit, the messages for a file of bad lines would take many times its size. */
const MAX_PROBLEMS_KEPT = 1000;

export function noteProblem(problems: string[], problem: string): void {
  if (problems.length < MAX_PROBLEMS_KEPT) problems.push(problem);
}

function withScopes(certificates: WrappedCertificate[], scopes: KeyScope[], label: string): ListedX509[] {
  const addresses = new Map<string, string[]>();
  for (const { fingerprint, validFor } of scopes)
    if (!addresses.get(fingerprint)?.push(validFor)) addresses.set(fingerprint, [validFor]);
  const fingerprints = scopes.length > 0 ? certificates.map(({ data }) => upperHex(digestOf('sha1', data))) : [];
  const present = new Set(fingerprints);
  const stray = scopes.find(({ fingerprint }) => !present.has(fingerprint));
  if (stray) throw malformed(`a valid-for line names ${stray.fingerprint}, which is no X.509 certificate in its file`);
  return certificates.map((certificate, index) => ({
    ...certificate,
    label,
    validFor: addresses.get(fingerprints[index] ?? '') ?? null,
  }));
}

interface TextEntries {
  readonly ssh: SignerLine[];
  readonly retirements: Retirement[];
  /** A scope applies only to certificates in the same file. */
  readonly scopes: KeyScope[];
  readonly problems: string[];
}

function parseText(
  { text, hasArmor }: TrustFile,
  label: string,
  utcOffset: UtcOffset,
  cache: SignerLineCache | undefined,
): TextEntries {
  const entries: TextEntries = { ssh: [], retirements: [], scopes: [], problems: [] };
  for (const line of contentLines(text)) {
    // What is left of a damaged block may be a revocation.
    if (/^\W*(BEGIN|END)\s+(PGP|X509|PKCS7)/.test(line.text))
      throw malformed(`line ${line.number} is a part of a damaged OpenPGP or X.509 block`);
    const restriction = parseRestriction(line.text, utcOffset);
    if (restriction && 'validFor' in restriction) entries.scopes.push(restriction);
    else if (restriction) entries.retirements.push(restriction);
    // Around armor, a line with no SSH key or identity on it is a remark.
    else if (!hasArmor || /\s(AAAA|sigstore:)/.test(line.text)) {
      const checked = checkSignerLine(line, label, utcOffset, cache);
      if (typeof checked === 'string') noteProblem(entries.problems, checked);
      else entries.ssh.push(checked);
    }
  }
  if (entries.problems.length > 0 && !hasArmor && entries.ssh.length === 0)
    throw new KeysignError(
      'settings',
      `no signer can be read from ${entries.problems[0]}`,
      'a line reads: EMAIL KEY-TYPE BASE64; or the file holds OpenPGP certificates',
    );
  return entries;
}

export function parseSignersFile(
  { data, label }: TrustSource,
  utcOffset: UtcOffset,
  cache?: SignerLineCache,
): SignersFile {
  try {
    const file = splitTrustFile(data);
    const problems: string[] = [];
    const openpgp = file.openpgp.map(readKeyBlock);
    for (const { skipped } of openpgp) for (const { message } of skipped) noteProblem(problems, `${label}: ${message}`);

    const { ssh, retirements, scopes, problems: inText } = parseText(file, label, utcOffset, cache);
    for (const problem of inText) noteProblem(problems, problem);
    const x509 = withScopes(file.certificates, scopes, label);

    const evidence: KeptEvidence[] = [];
    for (const line of evidenceLines(file.text, label)) {
      if (typeof line === 'string') noteProblem(problems, line);
      else evidence.push(line);
    }
    return { label, ssh, openpgp, x509, crls: file.crls, retirements, evidence, problems };
  } catch (error) {
    throw about(label, error);
  }
}
