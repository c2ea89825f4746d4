// Lines among the signers that keep a key's evidence. To ssh-keygen they are comments, and they trust nobody:
//   #keysign-attestation key=FINGERPRINT evidence=BASE64
// keysign's other comments quote names from keys. They all have a blank after the #, so none can pass for one of these.
import { replaceEvery } from '../../encoding/text.js';
import { LINE_LIMIT } from '../../limits.js';
import { append } from './edit.js';

const MARK = '#keysign-attestation';
const FORM = new RegExp(`^${MARK}[ \\t]+key=(SHA256:[A-Za-z0-9+/]{43})[ \\t]+evidence=([A-Za-z0-9+/]+={0,2})$`);

/** As it stands in the file. Nothing about it has been checked. */
export interface KeptEvidence {
  readonly fingerprint: string;
  readonly base64: string;
  /** `path:line`. */
  readonly where: string;
}

function parseLine(line: string): Omit<KeptEvidence, 'where'> | null {
  const [, fingerprint, base64] = (line.length <= LINE_LIMIT.bytes && FORM.exec(line.trim())) || [];
  return fingerprint && base64 ? { fingerprint, base64 } : null;
}

/** Each such line, or why it cannot be read. Only a line feed starts a line, so none can hide in a key's comment. */
export function* evidenceLines(text: string, label: string): Generator<KeptEvidence | string> {
  if (!text.includes(MARK)) return;
  for (let start = 0, number = 1; start < text.length; number++) {
    const end = text.indexOf('\n', start) + 1 || text.length;
    const line = text.slice(start, end).trim();
    start = end;
    if (!line.startsWith(MARK)) continue;
    const [where, kept] = [`${label}:${number}`, parseLine(line)];
    yield kept ? { ...kept, where } : `${where}: it starts with ${MARK}, and is not as keysign writes such a line`;
  }
}

export function evidenceLine(fingerprint: string, base64: string): string {
  return `${MARK} key=${fingerprint} evidence=${base64}`;
}

/** Newer evidence about a key takes the place of the older. */
export function keepEvidence(text: string, fingerprint: string, evidence: Buffer): string {
  const entry = evidenceLine(fingerprint, evidence.toString('base64'));
  let isKept = false;
  const changed = replaceEvery(text, /[^\n]+/g, (line) => {
    if (parseLine(line)?.fingerprint !== fingerprint) return line;
    isKept = true;
    return entry;
  });
  return isKept ? changed : append(text, entry);
}
