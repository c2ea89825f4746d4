// `keysign setup`: from a key name to git settings under which commits are signed and verify.

import { dirname } from 'node:path';
import { cacheSeconds } from '../agent/remembered.js';
import { emailOf } from '../crypto/openpgp/names.js';
import { sameKey } from '../crypto/public-key.js';
import { type Format, type Signer, withCertificates } from '../crypto/signer.js';
import { fitsSsh } from '../crypto/ssh/key.js';
import { x509Certificates } from '../crypto/x509/selection.js';
import { parseArmor } from '../encoding/armor.js';
import { foldCase } from '../encoding/text.js';
import { KeysignError } from '../errors.js';
import { armorCertificate, certify } from '../formats/openpgp/certify.js';
import type { Lookup } from '../git/lookup.js';
import { committerIdentity, Settings } from '../git/settings.js';
import type { Context, Remembered, SecretKind } from '../host/context.js';
import { warnIfTemporary } from '../host/launcher/installation.js';
import { inform } from '../host/report.js';
import { isId, parseKeyName } from '../keys/name.js';
import { withoutSecret } from '../keys/name-secrets.js';
import { pairedName } from '../keys/paired.js';
import { exportPublicHalf } from '../operations/export.js';
import { fitsFormat, naturalFormat } from '../operations/sign.js';
import { configuredFormat, prepareSigner } from '../operations/signer.js';
import { applyChanges, type SetupTarget, say } from './changes.js';
import { claimsOf } from './doctor/key.js';
import { runBoth } from './hints.js';
import { agentChoiceEdit } from './launcher.js';
import { offerKeys } from './offer.js';
import { planTrust } from './own-trust.js';
import { readRecord } from './record.js';
import { planSettings, prepareProgram, warnOfOverrides } from './settings.js';
import { isBeyondSshKeygen } from './signed-push.js';
import { showPublicKey } from './sites.js';
import { trialSignature } from './trial.js';

export interface SetupRequest extends SetupTarget {
  readonly key: string | null;
  readonly format: Format | null;
  /** Undefined means yes, unless an earlier set-up was told no. */
  readonly agent: boolean | undefined;
}

const WHY_REMEMBER: Readonly<Record<SecretKind, string>> = {
  typed: 'To be asked for the passphrase or PIN only once an hour',
  fetched: "To keep the service's token for up to an hour, and not fetch one for each commit",
};

/**
 * A global set-up must not depend on the repository that it happens to be run in, so GIT_DIR is set to a
 * non-repository.
 */
function lookupFor(caller: Context, { scope }: SetupTarget): Lookup {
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
    ...runBoth(
      context,
      'git config --global user.name "Your Name"',
      'git config --global user.email you@example.com',
      'to tell it',
    ),
  );
}

/** The name as it goes into the settings: good from any directory, and with no PIN. */
async function storedName(context: Context, text: string): Promise<string> {
  const name = await parseKeyName(context, text);
  return isId(name) ? text.trim() : withoutSecret(name.text);
}

/**
 * Whether no certificate has to be made. With `--format x509`, another key's certificate is ignored and a new one is
 * made; without that option it leads to an error.
 */
function isCertified(signer: Signer, format: Format, request: SetupRequest): boolean {
  if (request.format !== 'x509') return fitsFormat(signer, format);
  return x509Certificates(signer.certificates).some(
    ({ publicKey }) => publicKey && sameKey(publicKey, signer.publicKey),
  );
}

/** SSH has no type for some keys, such as secp256k1. They get an OpenPGP certificate. */
function formatFor(signer: Signer): Format {
  const format = naturalFormat(signer);
  return format === 'ssh' && !fitsSsh(signer.publicKey) ? 'openpgp' : format;
}

async function selfSigned(signer: Signer, format: Format, userId: string, now: number): Promise<string> {
  switch (format) {
    case 'ssh':
      throw new Error('an SSH key needs no certificate');
    case 'openpgp':
      return armorCertificate(await certify(signer, { userId, now, expires: null, subkeys: [] }));
    case 'x509':
      return (await import('../formats/x509/certify.js')).selfSignedCertificate(signer, userId, now, null);
  }
}

/** For a format that the key has no certificate for. */
async function selfCertified(
  { clock }: Context,
  signer: Signer,
  format: Format,
  userId: string,
): Promise<[Signer, string]> {
  const armored = await selfSigned(signer, format, userId, clock.now());
  return [
    withCertificates(
      signer,
      parseArmor(armored).blocks.map(({ data }) => ({ format, data })),
    ),
    armored,
  ];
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
  // Notes whether signing needs a secret that the agent could remember, in order to suggest keysign.cacheSeconds at the
  // end.
  const wasAsked = offered?.secret !== undefined && (await offered.secret.read('')).length > 0;
  let needed: SecretKind | null = wasAsked ? 'typed' : null;
  const noMemory: Remembered = {
    recall: async () => null,
    keep: async (_, kind = 'typed') => {
      needed = kind;
    },
    giveBack: async () => {},
    drop: async () => {},
  };
  const remembered: Context['remembered'] = async (...args) => (await scoped.context.remembered?.(...args)) ?? noMemory;
  const context = { ...scoped.context, secret: offered?.secret, remembered };
  const lookup = { context, settings };
  const name = key === null ? withoutSecret(configuredKey ?? '') : await storedName(context, key);
  const isConfigured = name === configuredKey || name === (await pairedName(lookup, configuredKey ?? ''));
  // A new key brings its own format.
  const preferred = request.format ?? (key === null || isConfigured ? await configuredFormat(settings) : null);
  const namedBy = key === null ? 'user.signingKey' : 'the command line';
  const found = await prepareSigner(lookup, { name: key, namedBy, format: preferred });
  const format = request.format ?? (preferred && fitsFormat(found, preferred) ? preferred : formatFor(found));
  const [signer, certificate] = isCertified(found, format, request)
    ? [found, null]
    : await selfCertified(context, found, format, userId);
  const trial = await trialSignature(context, signer, format);
  const half = { key: signer.publicKey, certificates: signer.certificates ?? [] };
  const exported = await exportPublicHalf(half, format, context.clock.now());
  const publicKey = format === 'ssh' && (await isBeyondSshKeygen(lookup, name)) ? exported.trim() : null;
  const proven = { signer, format, trial, emails };
  // A key that is revoked is refused before the program is installed.
  await planTrust(lookup, caller, request, proven);
  const programs = await prepareProgram(lookup, request);

  const plan = await applyChanges(context, request, async () => {
    settings.forget();
    const { additions, setting: trustSetting, warnings } = await planTrust(lookup, caller, request, proven);
    const planned = await planSettings(lookup, request, {
      programs,
      name,
      publicKey,
      format,
      certificate,
      trustSetting,
    });
    const mark = request.agent === undefined ? [] : [agentChoiceEdit(directory, request.agent)];
    const files = [...planned.files, ...mark];
    return {
      ...planned,
      settings: planned.changes,
      additions,
      files,
      warnings,
      beforeIncludes: planned.hasIdentities,
    };
  });
  for (const warning of plan.warnings) inform(context, `warning: ${warning}`);
  say(context, ...plan.remarks);
  if (dryRun) return;
  warnIfTemporary(context, 'setup');
  const isOverridden = await warnOfOverrides(caller, scope, plan.wanted);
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
  showPublicKey(context, format, exported);
  say(
    context,
    '',
    'git tag NAME now wants a message, as a signed tag has one. For a plain tag: git tag --no-sign NAME',
  );
  if (needed && context.platform !== 'win32' && (await cacheSeconds(settings)) === 0)
    say(context, `${WHY_REMEMBER[needed]}: git config --${scope} keysign.cacheSeconds 3600`);
}
