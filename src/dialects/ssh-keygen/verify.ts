// The `-Y` operations that read signatures and allowed signers. They use the files in their arguments, and of git's
// settings only the demand for evidence.

import { checkedIdentity, encodeKeyLine } from '../../crypto/ssh/identity.js';
import { shortKeyType } from '../../crypto/ssh/key.js';
import { printable } from '../../encoding/escape.js';
import { matchesPatternList } from '../../encoding/patterns.js';
import { decodeText } from '../../encoding/text.js';
import { about, malformed } from '../../errors.js';
import { parseSignatures, readable } from '../../formats/read.js';
import type { Sshsig } from '../../formats/ssh/sshsig.js';
import { quickWholeSettings } from '../../git/plain-settings.js';
import { type Context, STDERR, STDIN, STDOUT } from '../../host/context.js';
import { resolvePath } from '../../host/files/paths.js';
import { readFileWithin } from '../../host/files/reading.js';
import { inform } from '../../host/report.js';
import { SIGNATURE_LIMIT, TRUST_FILE_LIMIT } from '../../limits.js';
import { verifyParsed } from '../../operations/verify.js';
import { evidenceOptions } from '../../trust/load.js';
import { findPrincipals as findInTrust } from '../../trust/ssh/judge.js';
import { keptStore } from '../../trust/store/kept.js';
import type { Revocations } from '../../trust/store/revocations.js';
import { TrustStore } from '../../trust/store/store.js';
import { Trust } from '../../trust/trust.js';
import { withoutTimestamp } from '../timestamp-block.js';
import { FAILURE, namedSettings, required, type SshKeygenArguments, verifyTime } from './arguments.js';

/** `match-principals` exits with OpenSSH's own code for "key not found". */
const NO_MATCH = 210;
const MAX_PROBLEMS_SHOWN = 10;

function writeLines(context: Context, fd: number, lines: readonly string[]): void {
  context.streams.write(fd, lines.map((line) => `${printable(line)}\n`).join(''));
}

async function readSshsig(context: Context, path: string): Promise<Sshsig> {
  const data = readFileWithin(resolvePath(context, path), SIGNATURE_LIMIT, 'the signature file');
  try {
    const [found, second] = parseSignatures(await withoutTimestamp(data));
    const first = readable(found);
    if (first.format !== 'ssh' || second) throw malformed('it is not exactly one SSH signature');
    await checkedIdentity(first.sshsig.identity);
    return first.sshsig;
  } catch (error) {
    throw about('cannot read the signature', error);
  }
}

function readAllowed(context: Context, path: string): TrustStore {
  const data = readFileWithin(resolvePath(context, path), TRUST_FILE_LIMIT, `the allowed signers file ${path}`);
  const store = keptStore(context, 'allowed signers', [[{ data, label: path }]], (clock) => {
    const parsed = new TrustStore(clock);
    parsed.addAllowedSigners(decodeText(data), path);
    return parsed;
  });
  writeLines(context, STDERR, store.problems.slice(0, MAX_PROBLEMS_SHOWN));
  return store;
}

function readRevoked(context: Context, label: string): Revocations {
  const data = readFileWithin(resolvePath(context, label), TRUST_FILE_LIMIT);
  const files = [{ data, label }];
  return keptStore(context, 'revocations', [files], (clock) => new TrustStore(clock, [], files)).revocations;
}

/** `verify`, or without `allowed` and a principal, `check-novalidate`. */
async function check(
  context: Context,
  args: SshKeygenArguments,
  allowed?: { path: string; principal: string },
): Promise<number> {
  const { options } = args;
  const [namespace, signaturePath] = [required(args, 'n'), required(args, 's')];
  const say = (line: string): void => writeLines(context, STDOUT, options.has('q') ? [] : [line]);
  try {
    const settings = namedSettings(args, ['verify-time', 'print-pubkey']);
    const signedAt = verifyTime(settings, context.clock.utcOffset);
    const sshsig = await readSshsig(context, signaturePath);
    const store = allowed ? readAllowed(context, allowed.path) : new TrustStore(context.clock);
    const revoked = options.get('r');
    if (revoked !== undefined) store.revocations = readRevoked(context, revoked);

    // Without this, `git verify-commit` would pass a key that lacks the required evidence. It applies only to git's
    // namespace.
    const demands =
      allowed && namespace === 'git' ? await evidenceOptions({ context, settings: quickWholeSettings(context) }) : {};
    const circumstances = {
      now: context.clock.now(),
      namespace,
      signedAt,
      principal: allowed?.principal,
      exactTime: true,
    };
    const [{ status, cause, reason, fingerprint }] = await verifyParsed(
      context.streams.read(STDIN),
      [{ format: 'ssh', sshsig }],
      new Trust(store, demands),
      circumstances,
    );
    if (status !== 'good' && (allowed || status !== 'untrusted')) {
      say('Could not verify signature.');
      if (status === 'bad')
        writeLines(context, STDERR, [
          sshsig.namespace === namespace
            ? 'Signature verification failed: incorrect signature'
            : "Couldn't verify signature: namespace does not match",
        ]);
      if (cause !== 'mismatch') inform(context, reason ?? status);
      return FAILURE;
    }
    const { key, certificate } = sshsig.identity;
    const type = `${shortKeyType(key)}${certificate ? '-CERT' : ''}`;
    say(`Good "${namespace}" signature${allowed ? ` for ${allowed.principal}` : ''} with ${type} key ${fingerprint}`);
    if (settings.has('print-pubkey')) writeLines(context, STDOUT, [encodeKeyLine(sshsig.identity)]);
    return 0;
  } catch (error) {
    say('Could not verify signature.');
    throw error;
  }
}

export function verify(context: Context, args: SshKeygenArguments): Promise<number> {
  return check(context, args, { path: required(args, 'f'), principal: required(args, 'I') });
}

export function checkNoValidate(context: Context, args: SshKeygenArguments): Promise<number> {
  return check(context, args);
}

async function printPrincipals(
  context: Context,
  find: () => string[] | Promise<string[]>,
  noMatch: number,
): Promise<number> {
  let names: readonly string[] = [];
  try {
    names = await find();
  } finally {
    if (names.length === 0) writeLines(context, STDERR, ['No principal matched.']);
  }
  writeLines(context, STDOUT, names);
  return names.length > 0 ? 0 : noMatch;
}

export function findPrincipals(context: Context, args: SshKeygenArguments): Promise<number> {
  const [signaturePath, allowedPath] = [required(args, 's'), required(args, 'f')];
  const find = async (): Promise<string[]> => {
    const time = verifyTime(namedSettings(args, ['verify-time']), context.clock.utcOffset) ?? context.clock.now();
    const { identity } = await readSshsig(context, signaturePath);
    const { names, lapses } = findInTrust(readAllowed(context, allowedPath), identity, time);
    writeLines(context, STDERR, lapses);
    return names;
  };
  return printPrincipals(context, find, FAILURE);
}

export function matchPrincipals(context: Context, args: SshKeygenArguments): Promise<number> {
  const [allowedPath, principal] = [required(args, 'f'), required(args, 'I')];
  namedSettings(args, []);
  const find = (): string[] =>
    readAllowed(context, allowedPath)
      .ssh.all()
      .map(({ principals }) => principals)
      .filter((list) => matchesPatternList(principal, list));
  return printPrincipals(context, find, NO_MATCH);
}
