import { addressOf } from '../../crypto/openpgp/names.js';
import { looksLikeKeyLine } from '../../crypto/ssh/identity.js';
import { hintWord, jsonLine, printable } from '../../encoding/escape.js';
import { formatTime, isoTime } from '../../encoding/time.js';
import { KeysignError } from '../../errors.js';
import type { Lookup } from '../../git/lookup.js';
import { askGit } from '../../git/run.js';
import { Settings } from '../../git/settings.js';
import { type Context, STDOUT } from '../../host/context.js';
import { statOrNull } from '../../host/files.js';
import { resolvePath } from '../../host/paths.js';
import { inform, warnOfProblems } from '../../host/report.js';
import { addSigners } from '../../operations/signers/add.js';
import { retire, revoke } from '../../operations/signers/remove.js';
import { serverPaths, type TrustPaths } from '../../trust/load.js';
import { loadRoster, type RosterRow } from '../../trust/roster.js';
import { keyArgument, parseTime } from '../values.js';

/** With signers kept in the repository, the files that count are the work tree's. A server has only its revocations. */
async function pathsInForce(
  { context, settings }: Lookup,
  { signers, revoked }: TrustPaths,
  forWriting?: keyof TrustPaths,
): Promise<TrustPaths> {
  const given = signers?.[0] && /^(.*(?:^|\/)\.keysign)\/(signers|maintainers)(\/|$)/.exec(signers[0])?.[1];
  if (!given && (signers || (await settings.get('keysign.policyRef')) === null)) return { signers, revoked };
  const top = given ? null : await askGit(context, ['rev-parse', '--show-toplevel']);
  const root = given || (top && `${top}/.keysign`);
  if (!root && forWriting === 'revoked') return { signers: [], revoked };
  if (!root)
    throw new KeysignError(
      'usage',
      'the signers are kept in the repository, because keysign.policyRef is set',
      'run this in a clone, then commit and push .keysign',
    );
  const directories = (kind: keyof TrustPaths, ...names: string[]): string[] =>
    names
      .map((name) => `${root}/${name}/`)
      .filter((path, index) => (kind === forWriting && index === 0) || statOrNull(resolvePath(context, path)));
  return {
    signers: signers ?? directories('signers', 'signers', 'maintainers'),
    revoked: revoked ?? directories('revoked', 'revoked'),
  };
}

interface AddOptions extends TrustPaths {
  readonly email?: string;
  readonly certAuthority?: boolean;
}

/** An address can name a key too, so the words cannot simply be taken in either order. */
function refuseSwapped(context: Context, first: string, second: string): void {
  const isThere = (word: string): boolean => statOrNull(resolvePath(context, word)) !== null;
  const isAddress = (word: string): boolean => /^[^\s/:@]+@[^\s/:@]+$/.test(word) && !isThere(word);
  if (isAddress(second) && !isAddress(first) && (first === '-' || isThere(first) || looksLikeKeyLine(first)))
    throw new KeysignError(
      'usage',
      'the address comes before the key',
      `run: keysign signers add ${hintWord(context.platform, second)} ${hintWord(context.platform, first)}`,
    );
}

export async function add(
  context: Context,
  first: string | undefined,
  second: string | undefined,
  options: AddOptions,
): Promise<void> {
  const lookup = { context, settings: new Settings(context) };
  if (first !== undefined && second !== undefined) refuseSwapped(context, first, second);
  const [email, name] = second === undefined ? [options.email, first] : [first, second];
  if (email !== (options.email ?? email))
    throw new KeysignError('usage', `two addresses are given: ${email} and ${options.email}`, 'leave out --email');
  const paths = await pathsInForce(lookup, options, 'signers');
  // Adding a signer to the repository's policy must not bring back a maintainer who was retired.
  const reach = options.signers ?? paths.signers?.slice(0, 1);
  await addSigners(lookup, { name: keyArgument(name), email, certAuthority: options.certAuthority, paths, reach });
}

export async function remove(
  context: Context,
  who: string,
  options: TrustPaths & { date?: string; compromised?: boolean },
): Promise<void> {
  if (options.compromised && options.date)
    throw new KeysignError(
      'usage',
      'a compromised key is revoked for all time, as its holder can give a signature any date',
      'leave out --date',
    );
  const lookup = { context, settings: new Settings(context) };
  const time = parseTime(context, '--date', options.date ?? 'now');
  const paths = await pathsInForce(lookup, options, options.compromised ? 'revoked' : undefined);
  const name = keyArgument(who)?.trim() ?? '';
  if (options.compromised) return revoke(lookup, name, paths);
  await retire(lookup, name, time, paths);
  // A key counts until the end of its last second. Once this returns, it must be out.
  if (context.clock.now() === time) await new Promise((resolve) => setTimeout(resolve, 1000));
}

function rowAsJson({ format, signer, fingerprint, state, validUntil, file, addresses }: RosterRow): string {
  const until = validUntil === null ? null : `${isoTime(validUntil)}Z`;
  return jsonLine({ format, signer, fingerprint, state, validUntil: until, file, addresses });
}

function rowAsText({ format, signer, fingerprint, state, validUntil, addresses }: RosterRow): string {
  const isShown = format === 'ssh' || addresses.every((address) => address === addressOf(signer ?? ''));
  const columns = [
    state.padEnd(7),
    format.padEnd(7),
    fingerprint,
    `${signer}`,
    ...(isShown ? [] : [`for ${addresses.join(', ')}`]),
    ...(validUntil === null ? [] : [`until ${formatTime(validUntil)}`]),
  ];
  return `${printable(columns.join('  '))}\n`;
}

export async function list(context: Context, options: TrustPaths & { json?: boolean }): Promise<void> {
  const lookup = { context, settings: new Settings(context) };
  const paths = await pathsInForce(lookup, options);
  const isServer = !paths.signers && (await askGit(context, ['rev-parse', '--is-bare-repository'])) === 'true';
  const { entries, problems } = await loadRoster(
    lookup,
    isServer ? { ...paths, ...(await serverPaths(lookup)) } : paths,
  );
  warnOfProblems(context, problems);
  if (entries.length === 0 && !options.json)
    inform(context, 'no signers are trusted; to add one, run: keysign signers add EMAIL PUBLIC-KEY-FILE');
  const rows = entries.flatMap((entry) => [entry, ...entry.withdrawnParts]);
  context.streams.write(STDOUT, rows.map(options.json ? rowAsJson : rowAsText).join(''));
}
