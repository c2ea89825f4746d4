// The verdicts of `verify`, for people and as JSON.
import { jsonLine, printable } from '../../encoding/escape.js';
import type { Context } from '../../host/context.js';
import { inform } from '../../host/report.js';
import type { FileVerdict } from '../../operations/sums/check.js';
import type { Count } from '../../operations/threshold.js';
import { bareVerdict, type FullVerdict, type Status, toVerdict } from '../../trust/verdict.js';
import { plural } from '../findings.js';
import { palette, statusColour } from '../style.js';

const FORMAT_NAMES = { ssh: 'SSH', openpgp: 'OpenPGP', x509: 'X.509' } as const;

/** The signer's name, or null for an SSH key from `--key`, whose principal is only its fingerprint. */
function nameOf({ format, signer, fingerprint }: FullVerdict): string | null {
  return format === 'ssh' && signer === fingerprint ? null : signer;
}

function subjectOf(verdict: FullVerdict, file: string): string {
  const { format, signer, fingerprint } = verdict;
  const by = [nameOf(verdict), fingerprint && `key ${fingerprint}`].filter(Boolean).join(', ');
  return format && by ? `${FORMAT_NAMES[format]} signature ${signer ? 'by' : 'naming'} ${by}, on ${file}` : file;
}

function hintFor({ status, details, cause, unattested }: FullVerdict): string | null {
  if (status === 'not-allowed' && unattested)
    return "to keep a key's evidence with it, run: keysign signers add --only-evidence --attestation EVIDENCE KEY";
  if (status === 'unknown-key')
    return "to trust the signer's certificate, name its file with --key or --signers, or in keysign.signers";
  if (cause === 'not-listed')
    return 'to trust a key that you know, name its file with --key; to trust it from now on, run: keysign signers add EMAIL KEY';
  if (details?.format === 'x509' && details.fault === 'no-anchor')
    return "to trust an authority, name its certificate's file with --signers, or in keysign.signers";
  return null;
}

export class VerdictPrinter {
  readonly #context: Context;
  readonly #fd: number;
  readonly #isJson: boolean;

  constructor(context: Context, fd: number, isJson: boolean) {
    this.#context = context;
    this.#fd = fd;
    this.#isJson = isJson;
  }

  #write(status: Status, parts: readonly (string | null)[], fields: object): void {
    const colour = statusColour(palette(this.#context, this.#fd), status);
    const sentence = `${colour(status)}: ${printable(parts.filter(Boolean).join(': '))}\n`;
    this.#context.streams.write(this.#fd, this.#isJson ? jsonLine(fields) : sentence);
  }

  /** `file` is null for stdin. */
  signatures(file: string | null, verdicts: readonly FullVerdict[]): void {
    for (const one of verdicts)
      this.#write(one.status, [subjectOf(one, file ?? 'stdin'), one.reason], {
        ...toVerdict(one),
        signer: nameOf(one),
        file,
      });
  }

  listedFile({ file, status, reason }: FileVerdict): void {
    this.#write(status, [file, reason], { ...toVerdict(bareVerdict(status, null, reason)), file });
  }

  threshold(file: string | null, { signers, isSpoilt }: Count, needed: number): void {
    const count = `${file ?? 'stdin'} has good signatures by ${plural(signers, 'signer')}, and needs ${needed}`;
    inform(this.#context, isSpoilt ? `${count}; it fails, because a signature is bad or cannot be read` : count);
  }

  /** Prints a hint for each verdict that has one, and then those in `more`. Prints nothing with `--json`. */
  hints(verdicts: readonly FullVerdict[], more: readonly string[]): void {
    for (const hint of new Set(this.#isJson ? [] : [...verdicts.map(hintFor), ...more]))
      if (hint) inform(this.#context, `hint: ${hint}`);
  }
}
