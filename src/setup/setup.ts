// From a key name to git settings under which commits are signed, and verify.
import { join } from 'node:path';
import { emailOf } from '../crypto/openpgp/names.js';
import { type Format, type Signer, withCertificates } from '../crypto/signer.js';
import { sshFingerprint } from '../crypto/ssh/key.js';
import { parseArmor } from '../encoding/armor.js';
import { KeysignError } from '../errors.js';
import { armorCertificate, certify } from '../formats/openpgp/certify.js';
import { committerIdentity, Settings } from '../git/settings.js';
import { type Scope, settingsIn } from '../git/write-settings.js';
import type { Context } from '../host/context.js';
import { isFile, statOrNull, writeFileAtomically } from '../host/files.js';
import { configDirectory } from '../host/paths.js';
import { inform } from '../host/report.js';
import type { Lookup } from '../keys/holding.js';
import { parseKeyName } from '../keys/name.js';
import { withoutPin } from '../keys/token/uri.js';
import { exportPublicHalf } from '../operations/export.js';
import { naturalFormat } from '../operations/sign.js';
import { configuredFormat, prepareSigner } from '../operations/signer.js';
import { signerEntry } from '../operations/signers.js';
import { chooseDestination, type Destination } from '../operations/trust-store.js';
import { loadTrust, TRUST_SETTINGS } from '../trust/load.js';
import { applyChanges, hidePin, say, type Target, trustText } from './changes.js';
import { showPublicKey } from './forges.js';
import { installProgram, programPath } from './launcher.js';
import { offerKeys } from './offer.js';
import { type Addition, readRecord, sameValues } from './record.js';
import { type Trial, trialSignature } from './trial.js';

export interface SetupRequest extends Target {
  readonly key: string | null;
  readonly format: Format | null;
  /** Undefined keeps what an earlier set-up chose. */
  readonly agent: boolean | undefined;
}

const PROGRAM_SETTINGS = ['gpg.program', 'gpg.ssh.program', 'gpg.x509.program'];

/** A user's set-up must not lean on the repository that it happens to be run in. */
function lookupFor(caller: Context, { scope, directory }: Target): Lookup {
  const context = scope === 'local' ? caller : { ...caller, env: { ...caller.env, GIT_DIR: join(directory, 'none') } };
  return { context, settings: new Settings(context) };
}

async function identityOf({ context }: Lookup, caller: Context): Promise<string> {
  const userId = (await committerIdentity(context)) ?? (await committerIdentity(caller));
  if (userId && emailOf(userId)) return userId;
  throw new KeysignError(
    'settings',
    'git does not know your name and address, which the key is to be trusted for',
    "to tell it, run: git config --global user.name 'Your Name' && git config --global user.email you@example.com",
  );
}

/** The name as it goes into the settings: good from any directory, and with no PIN. */
async function storedName(context: Context, text: string): Promise<string> {
  const name = await parseKeyName(context, text);
  if (name.kind === 'token') return withoutPin(name.uri);
  if (name.kind === 'literal') return `key::${name.line}`;
  return name.kind === 'file' ? `${name.path}${name.keyId ? `#${name.keyId}` : ''}` : text.trim();
}

function fits({ certificates }: Signer, format: Format): boolean {
  return format === 'ssh' || Boolean(certificates?.some((certificate) => certificate.format === format));
}

/** For a format that the key has no certificate for. */
async function selfCertified(
  { clock }: Context,
  signer: Signer,
  format: Format,
  userId: string,
): Promise<[Signer, string]> {
  const now = clock.now();
  const armored =
    format === 'x509'
      ? await (await import('../formats/x509/enrol.js')).selfSignedCertificate(signer, userId, now, null)
      : armorCertificate(await certify(signer, { userId, now, expires: null, subkeys: [] }));
  return [
    withCertificates(
      signer,
      parseArmor(armored).blocks.map(({ data }) => ({ format, data })),
    ),
    armored,
  ];
}

/** git checks SSH signatures against its own file alone. */
async function trustFile(
  lookup: Lookup,
  { scope, directory }: Target,
  format: Format,
  fileName: string,
): Promise<Destination> {
  if (format !== 'ssh') return chooseDestination(lookup, 'signers', format, fileName, undefined, scope);
  const [name] = TRUST_SETTINGS.signers;
  const [configured, path] = [await lookup.settings.get(name), join(directory, 'allowed_signers')];
  return configured
    ? { path: await lookup.settings.resolvePath(configured) }
    : { path, setting: { scope, name, value: path } };
}

interface Proven {
  readonly signer: Signer;
  readonly format: Format;
  readonly trial: Trial;
  readonly email: string;
}

async function planTrust(
  lookup: Lookup,
  target: Target,
  { signer, format, trial, email }: Proven,
): Promise<{ additions: Addition[]; setting: Destination['setting'] }> {
  const half = { key: signer.publicKey, certificates: signer.certificates ?? [] };
  const entry = await signerEntry(lookup.context, half, format, async () => email);
  const { path, setting } = await trustFile(lookup, target, format, entry.fileName);
  const { status, reason } = await trial(
    await loadTrust(lookup, { signers: isFile(path) ? [path] : [] }),
    format === 'ssh' ? email : undefined,
  );
  // Setup never takes back what a trust file says against a key.
  if (status === 'revoked' || status === 'expired')
    throw new KeysignError('key-unusable', `this key's signatures count as ${status}: ${reason}`, 'name another key');
  const before = trustText(path);
  const text = status === 'good' ? '' : entry.change(before).slice(before.length).trim();
  return { additions: text ? [{ path, text, created: !statOrNull(path) }] : [], setting };
}

async function warnOfOverrides(
  context: Context,
  scope: Scope,
  wanted: ReadonlyMap<string, readonly string[]>,
): Promise<void> {
  const settings = new Settings(context);
  for (const name of [...PROGRAM_SETTINGS, 'gpg.format', 'user.signingKey']) {
    const inForce = (await settings.get(name)) ?? '';
    if (!wanted.has(name) || inForce === wanted.get(name)?.at(-1)) continue;
    inform(context, `warning: here, ${name} is still "${hidePin(inForce)}": another file overrides the ${scope} one`);
    inform(context, `hint: to see which, run: git config --show-origin --get-all ${name}`);
  }
}

/** Nothing is written before the key has signed. */
export async function setUp(caller: Context, request: SetupRequest): Promise<void> {
  const { scope, directory, dryRun } = request;
  const lookup = lookupFor(caller, request);
  const { context, settings } = lookup;
  readRecord(directory);
  const userId = await identityOf(lookup, caller);
  const configuredKey = await settings.get('user.signingKey');
  const key = request.key ?? (configuredKey ? null : await offerKeys(lookup, userId, dryRun));
  const name = key === null ? withoutPin(configuredKey ?? '') : await storedName(context, key);
  // A new key brings its own format.
  const preferred =
    request.format ?? (key === null || name === configuredKey ? await configuredFormat(settings) : null);
  const namedBy = key === null ? 'user.signingKey' : 'the command line';
  const found = await prepareSigner(lookup, { name: key, namedBy, format: preferred });
  const format = request.format ?? (preferred && fits(found, preferred) ? preferred : naturalFormat(found));
  const [signer, certificate] = fits(found, format)
    ? [found, null]
    : await selfCertified(context, found, format, userId);
  const trial = await trialSignature(context, signer, format);
  const { additions, setting } = await planTrust(lookup, request, {
    signer,
    format,
    trial,
    email: emailOf(userId) ?? '',
  });

  const current = await settingsIn(context, scope);
  const wanted = new Map<string, readonly string[]>();
  const add = (to: string, value: string): unknown =>
    wanted.set(to, [...current(to).filter((other) => other !== value), value]);
  const withAgent = request.agent ?? (await settings.get('gpg.program')) === programPath(context, 'front');
  const program = dryRun
    ? programPath(context, withAgent ? 'front' : 'launcher')
    : await installProgram(context, withAgent);
  // gpg.openpgp.program is another name of gpg.program, and whichever comes last counts.
  for (const to of [
    ...PROGRAM_SETTINGS,
    ...((await settings.get('gpg.openpgp.program')) ? ['gpg.openpgp.program'] : []),
  ])
    wanted.set(to, [program]);
  wanted
    .set('gpg.format', [format])
    .set('user.signingKey', [name])
    .set('commit.gpgSign', ['true'])
    .set('tag.gpgSign', ['true']);
  if (setting?.name === 'keysign.signers') add(setting.name, setting.value);
  else if (setting) wanted.set(setting.name, [setting.value]);
  if (certificate) {
    const id = sshFingerprint(signer.publicKey)
      .replace(/^SHA256:|\W/g, '')
      .slice(0, 16);
    const path = join(configDirectory(context), `${id}.${format === 'x509' ? 'crt' : 'asc'}`);
    if (!dryRun) writeFileAtomically(path, certificate);
    say(context, `${dryRun ? 'would make' : 'made'} a self-signed certificate, ${path}`);
    add('keysign.certificate', path);
  }
  const changes = [...wanted].map(([to, after]) => ({ name: to, before: current(to), after }));
  await applyChanges(context, request, {
    settings: changes.filter(({ before, after }) => !sameValues(before, after)),
    additions,
  });
  if (dryRun) return;
  await warnOfOverrides(caller, scope, wanted);
  const half = { key: signer.publicKey, certificates: signer.certificates ?? [] };
  showPublicKey(context, format, await exportPublicHalf(half, format, context.clock.now()));
}
