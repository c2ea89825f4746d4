import { emailOf, parseKeyId } from '../../crypto/openpgp/names.js';
import { isSelfSigned } from '../../crypto/x509/certificate.js';
import { x509Certificates } from '../../crypto/x509/selection.js';
import { jsonLine, printable, shellWord } from '../../encoding/escape.js';
import { formatTime, isoTime } from '../../encoding/time.js';
import { KeysignError } from '../../errors.js';
import { askGit } from '../../git/run.js';
import { committerIdentity, Settings } from '../../git/settings.js';
import { type Context, STDOUT } from '../../host/context.js';
import { statOrNull } from '../../host/files.js';
import { resolvePath } from '../../host/paths.js';
import { inform, warnOfProblems } from '../../host/report.js';
import type { Lookup } from '../../keys/holding.js';
import { parseKeyName } from '../../keys/name.js';
import { resolvePublicHalf } from '../../keys/public-half.js';
import { openSource } from '../../keys/source.js';
import { naturalFormat } from '../../operations/sign.js';
import { configuredCertificatesFor, configuredFormat } from '../../operations/signer.js';
import {
  findEntries,
  halvesNamed,
  loadRoster,
  type NewSigner,
  openPgpSigner,
  retire,
  revoke,
  signerEntry,
  sshSigner,
  unretire,
  x509Signer,
} from '../../operations/signers.js';
import { chooseDestination, writeDestination } from '../../operations/trust-store.js';
import type { TrustPaths } from '../../trust/load.js';
import type { RosterEntry } from '../../trust/roster.js';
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
    return certificates.map((certificate) => openPgpSigner(certificate, email));
  }
  // A file of authorities is meant whole. In a person's file, the authorities only complete the chain.
  const bundle = holding?.kind === 'public' ? x509Certificates(holding.certificates) : [];
  if (bundle.length > 1 && bundle.every((one) => one.isAuthority || isSelfSigned(one))) return bundle.map(x509Signer);
  const { key, certificates: own } = await resolvePublicHalf(
    lookup,
    name,
    name === null ? await configuredFormat(lookup.settings) : null,
  );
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
  if (certAuthority && naturalFormat(half) !== 'x509') return [sshSigner(context, half, await owner(), true)];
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
  const paths = await pathsInForce(lookup, options, 'signers');
  for (const { format, signer, fingerprint, fileName, change } of await entriesToAdd(
    lookup,
    keyArgument(name),
    email,
    options.certAuthority,
  )) {
    const destination = await chooseDestination(lookup, 'signers', format, fileName, paths.signers);
    const written = await writeDestination(lookup, destination, change);
    const changed = (await unretire(lookup, fingerprint, paths)) || written;
    inform(context, `${signer}, key ${fingerprint}, ${changed ? 'is now' : 'was already'} in ${destination.path}`);
    const { entries } = await loadRoster(lookup, paths);
    if (entries.some((entry) => entry.fingerprint === fingerprint && entry.state === 'revoked'))
      inform(context, 'warning: it is revoked, and stays so until its revocation is removed');
  }
}

type Revocable = Parameters<typeof revoke>[1];

/** A key can be revoked without being listed: one that an authority certified, say. */
async function unlisted(lookup: Lookup, who: string): Promise<Revocable[]> {
  const id = parseKeyId(who)?.hex;
  if (id && id.length >= 40) return [{ format: 'openpgp', signer: null, fingerprint: id, revocation: id }];
  if (/^SHA256:[A-Za-z0-9+/]{43}$/.test(who))
    throw new KeysignError(
      'key-not-found',
      'no trusted signer has that fingerprint',
      'name the public key itself, which ssh-keygen needs to revoke it',
    );
  const entries: Revocable[] = [];
  for (const half of await halvesNamed(lookup, who))
    entries.push({
      ...(await signerEntry(lookup.context, half, naturalFormat(half), async () => 'nobody')),
      signer: null,
    });
  return entries;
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
  const { signers, revoked } = await pathsInForce(lookup, options, options.compromised ? 'revoked' : undefined);
  const entries = await findEntries(
    lookup,
    (await loadRoster(lookup, { signers, revoked: [] })).entries,
    keyArgument(who) ?? '',
  );
  const name = ({ signer, fingerprint }: Pick<RosterEntry, 'signer' | 'fingerprint'>): string =>
    `${signer ? `${signer}, ` : ''}key ${fingerprint},`;
  if (options.compromised) {
    for (const entry of entries.length > 0 ? entries : await unlisted(lookup, who))
      inform(context, `${name(entry)} is revoked in ${await revoke(lookup, entry, revoked)}`);
    return;
  }
  if (entries.length === 0)
    throw new KeysignError(
      'key-not-found',
      'no trusted signer has that address, fingerprint or key',
      'to see them, run: keysign signers list',
    );
  for (const entry of entries)
    inform(
      context,
      `${name(entry)} counts until ${formatTime(Math.min(time, entry.validUntil ?? time))} in ${await retire(lookup, entry, time, { signers })}`,
    );
  // A key counts until the end of its last second. Once this returns, it must be out.
  if (context.clock.now() === time) await new Promise((resolve) => setTimeout(resolve, 1000));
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
