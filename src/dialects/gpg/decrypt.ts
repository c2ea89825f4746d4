// Under `--decrypt`, only gpg can see a signature inside the message, and gpg knows nothing of keysign's revocations.
// So its status lines (GnuPG's doc/DETAILS) pass through keysign, which corrects them for a key that is revoked.
import { asBuffer } from '../../encoding/bytes.js';
import { KeysignError } from '../../errors.js';
import type { Lookup } from '../../git/lookup.js';
import { Settings } from '../../git/settings.js';
import { type Context, STDERR, STDOUT } from '../../host/context.js';
import { resolvePath } from '../../host/files/paths.js';
import { statIfThere } from '../../host/files/reading.js';
import { appendToFile, writeFileAtomically } from '../../host/files/writing.js';
import { inform } from '../../host/report.js';
import { KIB } from '../../limits.js';
import { loadPersonalTrust } from '../../operations/personal-trust.js';
import { withPolicyFiles } from '../../policy/named-files.js';
import { trustPaths } from '../../trust/load.js';
import type { Trust } from '../../trust/trust.js';
import { inHome } from './arguments.js';
import { revocationOf } from './revocation.js';
import { type GivenOption, homedirIn, optionsIn } from './scan.js';

/** Runs gpg. With a listener, that descriptor of gpg's is a pipe, which `listen` reads to its end. */
export type RunGpg = (
  args: readonly string[],
  listener?: { readonly fd: number; listen(output: AsyncIterable<Uint8Array>): Promise<void> },
) => Promise<number>;

const STANDARD_STREAMS: ReadonlyMap<string, string> = new Map([
  ['/dev/stdout', '-&1'],
  ['/dev/stderr', '-&2'],
]);
const LONGEST_STATUS_LINE = 64 * KIB;
const PREFIX = '[GNUPG:] ';
/** The status lines for a signature that matches. VALIDSIG follows each, with the key's fingerprints. */
const MATCHES = /^\[GNUPG:\] (GOODSIG|EXPSIG|EXPKEYSIG) /;

/** Yields lines as Latin-1, with their line ends. A line that is too long to be a status line comes in pieces. */
async function* linesOf(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<string> {
  let rest = '';
  for await (const chunk of chunks) {
    const lines = (rest + asBuffer(chunk).toString('latin1')).split('\n');
    rest = lines.pop() ?? '';
    yield* lines.map((line) => `${line}\n`);
    if (rest.length <= LONGEST_STATUS_LINE) continue;
    yield rest;
    rest = '';
  }
  if (rest) yield rest;
}

/** Passes gpg's lines on in order, but holds back one that says "good" until VALIDSIG tells which key signed. */
class StatusFilter {
  hasHeard = false;
  hasRevoked = false;
  readonly #lookup: Lookup;
  readonly #pass: (line: string) => void;
  /**
   * Loaded at the first signature, so that a broken trust file does not stop an unsigned message from being decrypted.
   */
  #trust: Trust | undefined;

  constructor(lookup: Lookup, pass: (line: string) => void) {
    this.#lookup = lookup;
    this.#pass = pass;
  }

  /** Takes one signature's lines, up to its VALIDSIG, and rewrites them as REVKEYSIG if the key is revoked. */
  async #corrected(lines: readonly string[]): Promise<readonly string[]> {
    const [, , signing = '', ...fields] = (lines.at(-1) ?? '').trim().split(' ');
    const primary = fields[8] ?? signing;
    this.#trust ??= await loadPersonalTrust(this.#lookup, await withPolicyFiles(this.#lookup));
    const why = await revocationOf(this.#trust, [signing, primary]);
    if (!why) return lines;
    this.hasRevoked = true;
    inform(this.#lookup.context, `the signature does not count: its key ${signing} ${why}`);
    return [...lines.map((line) => line.replace(MATCHES, `${PREFIX}REVKEYSIG `)), `${PREFIX}KEYREVOKED\n`];
  }

  async listen(output: AsyncIterable<Uint8Array>): Promise<void> {
    const held: string[] = [];
    for await (const line of linesOf(output)) {
      this.hasHeard ||= line.startsWith(PREFIX);
      if (held.length > 0 || MATCHES.test(line)) held.push(line);
      else this.#pass(line);
      if (held.length > 0 && line.startsWith(`${PREFIX}VALIDSIG `))
        for (const corrected of await this.#corrected(held.splice(0))) this.#pass(corrected);
    }
    if (held.length > 0) throw new KeysignError('io', 'gpg did not say which key made the signature');
  }
}

/** Where the caller wants the status lines: a descriptor, or a file's path. As in gpg, a file is emptied first. */
function openStatusTarget(context: Context, { name, value }: GivenOption): number | string {
  const file = name === 'status-fd' ? `-&${value}` : (STANDARD_STREAMS.get(value) ?? value);
  const [, fd] = /^(?:-&|\/dev\/fd\/)(\d+)$/.exec(file) ?? [];
  if (fd) return Number(fd);
  if (name === 'status-fd') throw new KeysignError('usage', '--status-fd needs the number of a file descriptor');
  const path = resolvePath(context, value);
  if (statIfThere(path)?.isFile() !== false) writeFileAtomically(path, '');
  return path;
}

/**
 * The descriptor on which gpg is to write its status. If the caller wants it on stdout or stderr, that whole stream
 * goes through the filter, which keeps its lines in order. On Windows, gpg can be given only the standard descriptors.
 */
function statusDescriptor({ platform }: Context, args: readonly string[], target: number | string | null): number {
  if (target === STDOUT || target === STDERR) return target;
  if (platform === 'win32') return STDERR;
  const named = new Set(args.map((word) => Number(/\d+$/.exec(word)?.[0])));
  let fd = STDERR + 1;
  while (named.has(fd)) fd++;
  return fd;
}

/** A file of signers can hold revocations too. Unreadable settings count as yes: the first signature then fails. */
async function mayHaveRevocations(lookup: Lookup): Promise<boolean> {
  try {
    return (await trustPaths(lookup, 'revoked')).length + (await trustPaths(lookup, 'signers')).length > 0;
  } catch {
    return true;
  }
}

/** Returns gpg's exit code, or 1 if gpg has passed a signature whose key is revoked. */
export async function decrypt(caller: Context, args: readonly string[], runGpg: RunGpg): Promise<number> {
  const context = inHome(caller, homedirIn(args));
  const lookup = { context, settings: new Settings(context) };
  if (!(await mayHaveRevocations(lookup))) return runGpg(args);

  const given = optionsIn(args, /^status-f(d|i|il|ile)$/);
  const others = args.filter((_, index) => !given.some(({ indexes }) => indexes.includes(index)));
  const last = given.at(-1);
  const target = last ? openStatusTarget(context, last) : null;
  const fd = statusDescriptor(context, args, target);
  const filter = new StatusFilter(lookup, (line) => {
    const [to, bytes] = [fd <= STDERR && !line.startsWith(PREFIX) ? fd : target, Buffer.from(line, 'latin1')];
    if (typeof to === 'number') context.streams.write(to, bytes);
    else if (to !== null) appendToFile(to, bytes);
  });
  const code = await runGpg([`--status-fd=${fd}`, ...others], { fd, listen: (output) => filter.listen(output) });
  if (code === 0 && !filter.hasHeard)
    throw new KeysignError('io', 'gpg gave no status lines, so it is not known whether a revoked key has signed');
  return code || Number(filter.hasRevoked);
}
