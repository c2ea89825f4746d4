// The verdicts of `verify`, for people and as JSON.
import { jsonLine, printable } from '../../encoding/escape.js';
import type { Context } from '../../host/context.js';
import { inform } from '../../host/report.js';
import type { FileVerdict } from '../../operations/sums/check.js';
import type { Count } from '../../operations/threshold.js';
import { bareVerdict, type FullVerdict, type Status, toVerdict } from '../../trust/verdict.js';
import { plural } from '../findings.js';
import { palette, statusColour } from '../style.js';

const FORMAT_NAMES = { ssh: 'SSH', openpgp: 'OpenPGP', x509: 'X.509', sigstore: 'Sigstore' } as const;

/** The signer's name, or null for a bare key from `--key`, whose principal is only its fingerprint. */
function nameOf({ format, signer, fingerprint }: FullVerdict): string | null {
  return (format === 'ssh' || format === 'sigstore') && signer === fingerprint ? null : signer;
}

function signerOf(verdict: FullVerdict): string {
  const { signer, fingerprint, sigstore } = verdict;
  if (!sigstore?.identity) return [nameOf(verdict), fingerprint && `key ${fingerprint}`].filter(Boolean).join(', ');
  const identity = `${sigstore.identity} from ${sigstore.issuer}`;
  return signer && signer !== sigstore.identity ? `${signer}, as ${identity}` : identity;
}

function subjectOf(verdict: FullVerdict, file: string): string {
  const { format, signer, sigstore } = verdict;
  const [by, kind] = [signerOf(verdict), sigstore?.predicateType ? 'attestation' : 'signature'];
  return format && by ? `${FORMAT_NAMES[format]} ${kind} ${signer ? 'by' : 'naming'} ${by}, on ${file}` : file;
}

/** What a good Sigstore signature says of the file's origin. */
function originOf({ status, sigstore }: FullVerdict): string | null {
  if (status !== 'good' || !sigstore) return null;
  const { predicateType, repository, workflow } = sigstore;
  const facts = [
    predicateType && `predicate type ${predicateType}`,
    repository && `repository ${repository}`,
    workflow && `workflow ${workflow}`,
  ];
  return facts.filter(Boolean).join(', ');
}

/** Under a policy, `signers add` would let the key commit, and keysign.signers does not count. */
function hintFor({ status, format, details, cause, unattested }: FullVerdict, isByPolicy: boolean): string | null {
  const isStranger =
    status === 'unknown-key' || cause === 'not-listed' || (details?.format === 'x509' && details.fault === 'no-anchor');
  if (isByPolicy && isStranger && format !== 'sigstore' && cause !== 'identity-not-listed')
    return "the repository's policy lists the signers here; to trust another key, name its file with --key or --signers";
  // The hint does not fill in the bundle's own identity: anybody can sign as somebody.
  if (cause === 'identity-not-listed')
    return 'name the signer whom you expect, with --certificate-identity ID --certificate-oidc-issuer URL';
  if (cause === 'beyond-root') return 'name a newer trusted_root.json with --trusted-root, or in keysign.sigstoreRoot';
  if (status === 'unlogged') return 'to accept such signatures, run: git config keysign.allowUnlogged true';
  if (status === 'unknown-key' && format === 'sigstore') return "name the signer's public key, as PEM, with --key";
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
      this.#write(one.status, [subjectOf(one, file ?? 'stdin'), originOf(one), one.reason], {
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
  hints(verdicts: readonly FullVerdict[], more: readonly string[], isByPolicy = false): void {
    for (const hint of new Set(this.#isJson ? [] : [...verdicts.map((one) => hintFor(one, isByPolicy)), ...more]))
      if (hint) inform(this.#context, `hint: ${hint}`);
  }
}
