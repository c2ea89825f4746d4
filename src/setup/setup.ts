// From a key name to git settings under which commits are signed, and verify.

import { dirname, join } from 'node:path';
import { digestOf } from '../crypto/algorithms.js';
import { emailOf } from '../crypto/openpgp/names.js';
import { type Format, type Signer, withCertificates } from '../crypto/signer.js';
import { parseArmor } from '../encoding/armor.js';
import { foldCase } from '../encoding/text.js';
import { hasCode, KeysignError } from '../errors.js';
import { armorCertificate, certify } from '../formats/openpgp/certify.js';
import type { Lookup } from '../git/lookup.js';
import { committerIdentity, Settings } from '../git/settings.js';
import { type Scope, settingsIn } from '../git/write-settings.js';
import { runChild } from '../host/child.js';
import type { Context } from '../host/context.js';
import { QUICK, withDeadline } from '../host/deadline.js';
import { writeFileAtomically } from '../host/files.js';
import { configDirectory } from '../host/paths.js';
import { inform } from '../host/report.js';
import { isId, parseKeyName } from '../keys/name.js';
import { showValue, withoutSecret } from '../keys/name-secrets.js';
import { exportPublicHalf } from '../operations/export.js';
import { fitsFormat, naturalFormat } from '../operations/sign.js';
import { configuredFormat, prepareSigner } from '../operations/signer.js';
import { applyChanges, say, type Target } from './changes.js';
import { claimsOf } from './doctor/key.js';
import { showPublicKey } from './forges.js';
import { installProgram, programPath } from './launcher.js';
import { offerKeys } from './offer.js';
import { planTrust } from './own-trust.js';
import { readRecord, sameValues } from './record.js';
import { trialSignature } from './trial.js';

export interface SetupRequest extends Target {
  readonly key: string | null;
  readonly format: Format | null;
  /** Undefined keeps what an earlier set-up chose. */
  readonly agent: boolean | undefined;
}

const PROGRAM_SETTINGS = ['gpg.program', 'gpg.ssh.program', 'gpg.x509.program'];

/** A user's set-up must not lean on the repository that it happens to be run in, so git is pointed at none. */
function lookupFor(caller: Context, { scope }: Target): Lookup {
  const context = scope === 'local' ? caller : { ...caller, env: { ...caller.env, GIT_DIR: dirname(caller.self[1]) } };
  return { context, settings: new Settings(context) };
}

/** The scope's committer first, then this repository's if that is another. */
async function identitiesOf({ context }: Lookup, caller: Context): Promise<[string, ...string[]]> {
  const found = new Set([await committerIdentity(context), await committerIdentity(caller)]);
  // In a trust file, these marks would make a pattern of the address.
  const [first, ...others] = [...found].flatMap((userId) =>
    userId && /^[^*?!,]+$/.test(emailOf(userId) ?? '') ? [userId] : [],
  );
  if (first) return [first, ...others];
  throw new KeysignError(
    'settings',
    'git does not know your name and address, which the key is to be trusted for',
    "to tell it, run: git config --global user.name 'Your Name' && git config --global user.email you@example.com",
  );
}

/** The name as it goes into the settings: good from any directory, and with no PIN. */
async function storedName(context: Context, text: string): Promise<string> {
  const name = await parseKeyName(context, text);
  return isId(name) ? text.trim() : withoutSecret(name.text);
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

/** The gpg that git's settings name, unless that is keysign. Once they name keysign, it hands other tools' calls there. */
async function gpgInUse({ context, settings }: Lookup): Promise<string | null> {
  const program = (await settings.get('gpg.program')) ?? (await settings.get('gpg.openpgp.program'));
  if (program === null || (await settings.get('keysign.gpgProgram')) !== null) return null;
  const ask = (): ReturnType<typeof runChild> => runChild(context, program, ['--version']);
  try {
    const { status, stdout } = await withDeadline(context, { on: program, seconds: QUICK }, ask);
    return status === 0 && !stdout.toString().startsWith('keysign ') ? program : null;
  } catch (error) {
    // A program that does not run serves no other tool either.
    if (hasCode(error, 'io', 'timeout')) return null;
    throw error;
  }
}

async function warnOfOverrides(
  context: Context,
  scope: Scope,
  wanted: ReadonlyMap<string, readonly string[]>,
): Promise<boolean> {
  const settings = new Settings(context);
  let isOverridden = false;
  for (const name of [
    ...PROGRAM_SETTINGS,
    'gpg.openpgp.program',
    'gpg.format',
    'user.signingKey',
    'commit.gpgSign',
    'tag.gpgSign',
  ]) {
    const expected = (wanted.get(name) ?? wanted.get('gpg.program'))?.at(-1);
    const inForce = name.endsWith('gpgSign') ? String(await settings.flag(name, false)) : await settings.get(name);
    if (inForce === null || inForce === expected) continue;
    isOverridden = true;
    inform(context, `warning: here, ${name} is still "${showValue(inForce)}": another file overrides the ${scope} one`);
    inform(context, `hint: to see which, run: git config --show-origin --get-all ${name}`);
  }
  return isOverridden;
}

/** Nothing is written before the key has signed. */
export async function setUp(caller: Context, request: SetupRequest): Promise<void> {
  const { scope, directory, dryRun } = request;
  const scoped = lookupFor(caller, request);
  const { settings } = scoped;
  readRecord(directory);
  const userIds = await identitiesOf(scoped, caller);
  const [userId] = userIds;
  const emails = [...new Set(userIds.flatMap((text) => emailOf(text) ?? []))];
  const configuredKey = await settings.get('user.signingKey');
  const offered = request.key || configuredKey ? null : await offerKeys(scoped, userId, dryRun);
  const key = request.key ?? offered?.name ?? null;
  const context = { ...scoped.context, secret: offered?.secret };
  const lookup = { context, settings };
  const name = key === null ? withoutSecret(configuredKey ?? '') : await storedName(context, key);
  // A new key brings its own format.
  const preferred =
    request.format ?? (key === null || name === configuredKey ? await configuredFormat(settings) : null);
  const namedBy = key === null ? 'user.signingKey' : 'the command line';
  const found = await prepareSigner(lookup, { name: key, namedBy, format: preferred });
  const format = request.format ?? (preferred && fitsFormat(found, preferred) ? preferred : naturalFormat(found));
  const [signer, certificate] = fitsFormat(found, format)
    ? [found, null]
    : await selfCertified(context, found, format, userId);
  const trial = await trialSignature(context, signer, format);
  const { additions, setting } = await planTrust(lookup, caller, request, { signer, format, trial, emails });

  const current = await settingsIn(context, scope);
  const wanted = new Map<string, readonly string[]>();
  const add = (to: string, value: string): unknown =>
    wanted.set(to, [...current(to).filter((other) => other !== value), value]);
  const withAgent = request.agent ?? (await settings.get('gpg.program')) === programPath(context, 'front');
  const program = dryRun
    ? programPath(context, withAgent ? 'front' : 'launcher')
    : await installProgram(context, withAgent);
  const gpg = await gpgInUse(lookup);
  if (gpg) wanted.set('keysign.gpgProgram', [gpg]);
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
    // Named by its content, so that it never replaces one that is in use.
    const id = digestOf('sha256', certificate).toString('hex').slice(0, 16);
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
  const isOverridden = await warnOfOverrides(caller, scope, wanted);
  const named = claimsOf(signer, format, context.clock.now())?.emails;
  if (named && !named.some((other) => emails.map(foldCase).includes(foldCase(other))))
    inform(
      context,
      `warning: the key is for ${named.join(', ') || 'no address'}, so hooks and hosting sites will not take it for ${emails[0]}`,
    );
  say(
    context,
    '',
    isOverridden ? 'This is the public key:' : 'git now signs your commits and tags. This is the public key:',
  );
  const half = { key: signer.publicKey, certificates: signer.certificates ?? [] };
  showPublicKey(context, format, await exportPublicHalf(half, format, context.clock.now()));
}
