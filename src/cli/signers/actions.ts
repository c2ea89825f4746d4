import { addressOf } from '../../crypto/openpgp/names.js';
import { looksLikeKeyLine } from '../../crypto/ssh/identity.js';
import { hintWord, jsonLine, printable } from '../../encoding/escape.js';
import { formatTime, isoTime } from '../../encoding/time.js';
import { KeysignError } from '../../errors.js';
import type { Lookup } from '../../git/lookup.js';
import { findRepository } from '../../git/repository.js';
import { Settings } from '../../git/settings.js';
import { type Context, STDOUT } from '../../host/context.js';
import { resolvePath } from '../../host/files/paths.js';
import { statIfVisible } from '../../host/files/reading.js';
import { inform, reportError, warnOfProblems } from '../../host/report.js';
import { isAmongMaintainers } from '../../policy/layout.js';
import { addEvidence, addSigners } from '../../signers/add.js';
import type { EvidenceFiles } from '../../signers/evidence.js';
import { locateSigners } from '../../signers/locations.js';
import { retire, revoke } from '../../signers/remove.js';
import type { ListedDevice } from '../../trust/attestation/listing.js';
import { loadTrust, serverPaths, type TrustPaths } from '../../trust/load.js';
import { type RosterEntry, type RosterRow, rosterOf } from '../../trust/roster.js';
import { namesIdentity } from '../../trust/store/identities.js';
import type { Trust } from '../../trust/trust.js';
import { keyArgument, parseTime } from '../values.js';

interface AddOptions extends TrustPaths {
  readonly email?: string;
  readonly certAuthority?: boolean;
  readonly certificateIdentity?: string;
  readonly forge?: string;
  readonly attestation?: string;
  readonly challenge?: string;
  readonly onlyEvidence?: boolean;
}

function isOnSite(word: string): boolean {
  return /^(github:|gitlab:|https?:\/\/)/.test(word);
}

/** Catches `signers add KEY EMAIL`. Accepting both orders would be ambiguous, as an address can name a key too. */
function refuseSwapped(context: Context, first: string, second: string): void {
  const isThere = (word: string): boolean => statIfVisible(resolvePath(context, word)) !== null;
  const isAddress = (word: string): boolean => /^[^\s/:@]+@[^\s/:@]+$/.test(word) && !isThere(word);
  if (
    isAddress(second) &&
    !isAddress(first) &&
    (first === '-' || isThere(first) || isOnSite(first) || namesIdentity(first) || looksLikeKeyLine(first))
  )
    throw new KeysignError(
      'usage',
      'the address comes before the key',
      `run: keysign signers add ${hintWord(context.platform, second)} ${hintWord(context.platform, first)}`,
    );
}

function oneAddress(operand: string | undefined, { email }: AddOptions): string | undefined {
  if (operand === undefined || email === undefined || operand === email) return operand ?? email;
  throw new KeysignError('usage', `two addresses are given: ${operand} and ${email}`, 'leave out --email');
}

/**
 * The files in which `signers add` may undo a retirement: those named with `--signers`, or else only the first. So
 * adding a signer to the repository's policy cannot bring back a retired maintainer.
 */
function reachOf(options: TrustPaths, paths: TrustPaths): readonly string[] | undefined {
  return options.signers ?? paths.signers?.slice(0, 1);
}

function evidenceFiles(options: AddOptions, name: string | undefined): EvidenceFiles | undefined {
  const { attestation: evidence, challenge, onlyEvidence, certAuthority, forge } = options;
  if (evidence === undefined && (challenge !== undefined || onlyEvidence))
    throw new KeysignError('usage', '--challenge and --only-evidence go with --attestation EVIDENCE');
  if (evidence === undefined) return undefined;
  if (certAuthority)
    throw new KeysignError(
      'usage',
      'it is each certified key that needs evidence, and not its authority',
      'for such a key, run: keysign signers add --only-evidence --attestation EVIDENCE KEY',
    );
  if (forge !== undefined || isOnSite(name ?? ''))
    throw new KeysignError('usage', 'evidence is about one key, and a site may have several', "name the key's file");
  if ([evidence, challenge, name].filter((word) => word === '-').length > 1)
    throw new KeysignError('usage', 'stdin can hold only one of the key, the evidence and the challenge');
  return { evidence, challenge };
}

async function addFromSite(
  lookup: Lookup,
  email: string | undefined,
  name: string,
  options: AddOptions,
): Promise<void> {
  const { context } = lookup;
  if (options.certAuthority)
    throw new KeysignError('usage', 'a key from a site cannot be an authority', 'leave out --cert-authority');
  if (options.forge === undefined && statIfVisible(resolvePath(context, name)))
    throw new KeysignError(
      'usage',
      `${name} names an account on a site, and also a file here`,
      `for the file, write ${hintWord(context.platform, `./${name}`)}; for the account, run this in another directory`,
    );
  const [paths] = await locateSigners(lookup, 'add-from-site', options);
  const { addAccount, addSiteItself } = await import('../../signers/from-site.js');
  await (options.forge === undefined ? addAccount : addSiteItself)(lookup, {
    name,
    email,
    paths,
    reach: reachOf(options, paths),
  });
}

export async function add(
  context: Context,
  first: string | undefined,
  second: string | undefined,
  options: AddOptions,
): Promise<void> {
  const lookup = { context, settings: new Settings(context) };
  const attestation = evidenceFiles(options, second ?? first);
  if (options.certificateIdentity !== undefined && !namesIdentity(second ?? first ?? ''))
    throw new KeysignError('usage', '--certificate-identity goes with a key of the form sigstore:ISSUER-URL');
  if (options.forge !== undefined && second !== undefined)
    throw new KeysignError(
      'usage',
      "--forge takes the site's own keys, so no other can be named",
      'name only the site',
    );
  if (options.forge !== undefined) return addFromSite(lookup, oneAddress(first, options), options.forge, options);
  if (first !== undefined && second !== undefined) refuseSwapped(context, first, second);
  const [email, name] = second === undefined ? [options.email, first] : [oneAddress(first, options), second];
  if (name !== undefined && isOnSite(name)) return addFromSite(lookup, email, name, options);
  const [paths] = await locateSigners(lookup, 'add', options);
  const { certAuthority, certificateIdentity } = options;
  const request = {
    name: keyArgument(name),
    email,
    certAuthority,
    certificateIdentity,
    paths,
    reach: reachOf(options, paths),
    attestation,
  };
  await (attestation && options.onlyEvidence ? addEvidence(lookup, request, attestation) : addSigners(lookup, request));
}

/** A key is valid through its last second. If that is the current one, wait, so that it is invalid on return. */
async function waitUntilPast({ clock }: Context, time: number | null): Promise<void> {
  if (clock.now() === time) await new Promise((resolve) => setTimeout(resolve, 1000));
}

export async function sync(context: Context, options: TrustPaths & { dryRun?: boolean }): Promise<void> {
  const lookup = { context, settings: new Settings(context) };
  const [paths] = await locateSigners(lookup, 'sync', options);
  const { syncSigners } = await import('../../signers/sync.js');
  const { retiredAt, failures } = await syncSigners(lookup, { paths, dryRun: options.dryRun });
  await waitUntilPast(context, retiredAt);
  for (const failure of failures.slice(0, -1)) reportError(context, failure);
  if (failures.length > 0) throw failures.at(-1);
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
  const paths = await locateSigners(lookup, options.compromised ? 'revoke' : 'retire', options);
  const name = keyArgument(who)?.trim() ?? '';
  if (options.compromised) return revoke(lookup, name, paths);
  await retire(lookup, name, time, paths);
  await waitUntilPast(context, time);
}

type Row = RosterRow & { readonly devices?: readonly ListedDevice[] };

function rowAsJson({ format, signer, fingerprint, state, validUntil, file, addresses, devices = [] }: Row): string {
  const until = validUntil === null ? null : `${isoTime(validUntil)}Z`;
  const role = isAmongMaintainers(file) && { maintainer: true };
  const attested = devices.length > 0 && { devices: devices.map(({ fields }) => fields) };
  return jsonLine({ format, signer, fingerprint, state, validUntil: until, file, addresses, ...role, ...attested });
}

function rowAsText({ format, signer, fingerprint, state, validUntil, file, addresses, devices = [] }: Row): string {
  const isShown =
    format === 'ssh' || format === 'sigstore' || addresses.every((address) => address === addressOf(signer ?? ''));
  const columns = [
    state.padEnd(7),
    format.padEnd(7),
    fingerprint,
    `${signer}`,
    ...(isAmongMaintainers(file) ? ['maintainer'] : []),
    ...(isShown ? [] : [`for ${addresses.join(', ')}`]),
    ...(validUntil === null ? [] : [`until ${formatTime(validUntil)}`]),
    ...devices.map(({ text }) => text),
  ];
  return `${printable(columns.join('  '))}\n`;
}

/** Adds the attested device to each entry that has one. Evidence is judged again, by the current attestation roots. */
async function withDevices(context: Context, trust: Trust, entries: readonly RosterEntry[]): Promise<Row[]> {
  if (trust.store.evidence.size === 0) return entries.flatMap((entry) => [entry, ...entry.withdrawnParts]);
  const [{ devicesOf }, attested] = [await import('../../trust/attestation/listing.js'), await trust.attested()];
  const found = entries.map((entry) => ({ ...entry, ...devicesOf(entry, attested) }));
  warnOfProblems(context, [...new Set(found.flatMap(({ refusals }) => refusals))]);
  return found.flatMap((entry) => [entry, ...entry.withdrawnParts]);
}

export async function list(context: Context, options: TrustPaths & { json?: boolean }): Promise<void> {
  const lookup = { context, settings: new Settings(context) };
  const [paths] = await locateSigners(lookup, 'list', options);
  const isServer = !paths.signers && (await findRepository(context))?.isBare;
  const trust = await loadTrust(lookup, isServer ? { ...paths, ...(await serverPaths(lookup)) } : paths);
  const { entries, problems } = await rosterOf(trust, context.clock.now());
  warnOfProblems(context, problems);
  if (entries.length === 0 && !options.json)
    inform(context, 'no signers are trusted; to add one, run: keysign signers add EMAIL PUBLIC-KEY-FILE');
  const rows = await withDevices(context, trust, entries);
  context.streams.write(STDOUT, rows.map(options.json ? rowAsJson : rowAsText).join(''));
}
