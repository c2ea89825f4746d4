import { emailOf, parseKeyId } from '../../crypto/openpgp/names.js';
import { encodeKeyLine, plainIdentity } from '../../crypto/ssh/identity.js';
import { sshFingerprint } from '../../crypto/ssh/key.js';
import { jsonLine, printable, shellWord } from '../../encoding/escape.js';
import { formatTime, isoTime } from '../../encoding/time.js';
import { KeysignError } from '../../errors.js';
import { askGit } from '../../git/run.js';
import { committerIdentity, Settings } from '../../git/settings.js';
import { type Context, STDOUT } from '../../host/context.js';
import { statOrNull } from '../../host/files.js';
import { inform } from '../../host/report.js';
import type { Lookup } from '../../keys/holding.js';
import { parseKeyName } from '../../keys/name.js';
import { resolvePublicHalf } from '../../keys/public-half.js';
import { openSource } from '../../keys/source.js';
import { naturalFormat } from '../../operations/sign.js';
import { configuredCertificatesFor, configuredFormat } from '../../operations/signer.js';
import {
  findEntries,
  loadRoster,
  type NewSigner,
  openPgpSigner,
  retire,
  revoke,
  signerEntry,
  sshSigner,
} from '../../operations/signers.js';
import { chooseDestination, writeDestination } from '../../operations/trust-store.js';
import type { TrustPaths } from '../../trust/load.js';
import type { RosterEntry } from '../../trust/roster.js';
import { warnOfProblems } from '../findings.js';
import { keyArgument, parseTime } from '../values.js';

/** With signers kept in the repository, the configured files are not what counts: the work tree's are. */
async function pathsInForce(
  { context, settings }: Lookup,
  { signers, revoked }: TrustPaths,
  forWriting?: keyof TrustPaths,
): Promise<TrustPaths> {
  if (signers || (await settings.get('keysign.policyRef')) === null) return { signers, revoked };
  const top = await askGit(context, ['rev-parse', '--show-toplevel']);
  if (!top)
    throw new KeysignError(
      'usage',
      'the signers are kept in the repository, because keysign.policyRef is set',
      'run this in a clone, then commit and push .keysign',
    );
  const directories = (kind: keyof TrustPaths, ...names: string[]): string[] =>
    names.map((name) => `${top}/.keysign/${name}/`).filter((path) => kind === forWriting || statOrNull(path));
  return {
    signers: directories('signers', 'signers', 'maintainers'),
    revoked: revoked ?? directories('revoked', 'revoked'),
  };
}

interface AddOptions extends TrustPaths {
  readonly email?: string;
  readonly certAuthority?: boolean;
}

async function entriesToAdd(
  lookup: Lookup,
  name: string | null,
  email: string | undefined,
  certAuthority = false,
): Promise<NewSigner[]> {
  const { context } = lookup;
  const opened = name === null ? null : await openSource(lookup, await parseKeyName(context, name));
  const holding = opened && 'holding' in opened && !opened.keyId ? opened.holding : null;
  if (holding?.kind === 'openpgp' && !certAuthority) {
    const certificates = holding.certificates.filter(
      ({ userIds }) =>
        email === undefined || userIds.some((userId) => emailOf(userId)?.toLowerCase() === email.toLowerCase()),
    );
    if (certificates.length === 0)
      throw new KeysignError(
        'usage',
        `the certificate has no user id for ${email}`,
        `it has: ${holding.certificates[0]?.userIds.join(', ')}`,
      );
    return certificates.map((certificate) => openPgpSigner(context, certificate));
  }
  const { key, certificates: own } = await resolvePublicHalf(lookup, name);
  const half = { key, certificates: [...own, ...(name === null ? await configuredCertificatesFor(lookup, key) : [])] };
  async function owner(): Promise<string> {
    // A public key may be anybody's, and its comment proves nothing. A private key at hand is the user's own.
    const found =
      email ?? (holding?.kind === 'public' || certAuthority ? null : emailOf((await committerIdentity(context)) ?? ''));
    if (found) return found;
    throw new KeysignError(
      'usage',
      'an SSH key does not say whose it is',
      `give the address too: keysign signers add EMAIL ${holding?.kind === 'public' ? shellWord(name ?? '') : 'KEY'}`,
    );
  }
  if (certAuthority) return [sshSigner(context, half, await owner(), true)];
  return [
    await signerEntry(
      context,
      half,
      (name === null ? await configuredFormat(lookup.settings) : null) ?? naturalFormat(half),
      owner,
    ),
  ];
}

export async function add(
  context: Context,
  first: string | undefined,
  second: string | undefined,
  options: AddOptions,
): Promise<void> {
  const lookup = { context, settings: new Settings(context) };
  const [email, name] = second === undefined ? [options.email, first] : [first, second];
  const { signers } = await pathsInForce(lookup, options, 'signers');
  for (const { format, signer, fingerprint, fileName, change } of await entriesToAdd(
    lookup,
    keyArgument(name),
    email,
    options.certAuthority,
  )) {
    const destination = await chooseDestination(lookup, 'signers', format, fileName, signers);
    const changed = await writeDestination(lookup, destination, change);
    inform(context, `${signer}, key ${fingerprint}, ${changed ? 'is now' : 'was already'} in ${destination.path}`);
  }
}

/** A key can be revoked without being listed: one that an authority certified, say. */
async function unlisted(lookup: Lookup, who: string): Promise<Parameters<typeof revoke>[1]> {
  const id = parseKeyId(who)?.hex;
  if (id && id.length >= 40) return { format: 'openpgp', signer: null, fingerprint: id, revocation: id };
  const half = await resolvePublicHalf(lookup, who);
  const format = naturalFormat(half);
  if (format === 'ssh')
    return {
      format,
      signer: null,
      fingerprint: sshFingerprint(half.key),
      revocation: encodeKeyLine(plainIdentity(half.key)),
    };
  const { fingerprint } = await signerEntry(lookup.context, half, format, async () => '');
  return { format, signer: null, fingerprint, revocation: fingerprint };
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
    );
  const lookup = { context, settings: new Settings(context) };
  const time = parseTime(context, '--date', options.date ?? 'now');
  const { signers } = await pathsInForce(lookup, options);
  const entries = await findEntries(
    lookup,
    (await loadRoster(lookup, { signers, revoked: [] })).entries,
    keyArgument(who) ?? '',
  );
  const name = ({ signer, fingerprint }: Pick<RosterEntry, 'signer' | 'fingerprint'>): string =>
    `${signer ? `${signer}, ` : ''}key ${fingerprint},`;
  if (options.compromised) {
    const { revoked } = await pathsInForce(lookup, options, 'revoked');
    for (const entry of entries.length > 0 ? entries : [await unlisted(lookup, who)])
      inform(context, `${name(entry)} is revoked in ${await revoke(lookup, entry, revoked)}`);
    return;
  }
  if (entries.length === 0)
    throw new KeysignError(
      'key-not-found',
      'no trusted signer has that address, fingerprint or key',
      'to see them, run: keysign signers list',
    );
  await retire(lookup, entries, time);
  // A key counts until the end of its last second. Once this returns, it must be out.
  if (context.clock.now() === time) await new Promise((resolve) => setTimeout(resolve, 1000));
  for (const entry of entries)
    inform(
      context,
      `${name(entry)} counts until ${formatTime(Math.min(time, entry.validUntil ?? time))} in ${entry.file}`,
    );
}

export async function list(context: Context, options: TrustPaths & { json?: boolean }): Promise<void> {
  const lookup = { context, settings: new Settings(context) };
  const { entries, problems } = await loadRoster(lookup, await pathsInForce(lookup, options));
  warnOfProblems(context, problems);
  if (entries.length === 0 && !options.json)
    inform(context, 'no signers are trusted; to add one, run: keysign signers add EMAIL PUBLIC-KEY-FILE');
  const lines = entries.map(({ format, signer, fingerprint, state, validUntil, file }) => {
    if (options.json)
      return jsonLine({
        format,
        signer,
        fingerprint,
        state,
        validUntil: validUntil === null ? null : `${isoTime(validUntil)}Z`,
        file,
      });
    return `${printable(`${state.padEnd(7)}  ${format.padEnd(7)}  ${fingerprint}  ${signer}${validUntil === null ? '' : `  until ${formatTime(validUntil)}`}`)}\n`;
  });
  context.streams.write(STDOUT, lines.join(''));
}
