import type { Signer } from '../../crypto/signer.js';
import { jsonLine, printable } from '../../encoding/escape.js';
import { KeysignError } from '../../errors.js';
import { armorCertificate, certify } from '../../formats/openpgp/certify.js';
import { openPgpKeysOf } from '../../formats/openpgp/sign-data.js';
import type { Lookup } from '../../git/lookup.js';
import { committerIdentity } from '../../git/settings.js';
import { type Context, STDOUT } from '../../host/context.js';
import { inform } from '../../host/report.js';
import { generateKey } from '../../keys/generate.js';
import { allEntries, type KeyEntry, namedEntries } from '../../keys/inventory.js';
import { resolvePublicHalf } from '../../keys/public-half.js';
import { primaryKeys } from '../../keys/purpose.js';
import { resolveKey } from '../../keys/resolve.js';
import { type ExportFormat, exportPublicHalf } from '../../operations/export.js';
import { naturalFormat } from '../../operations/sign.js';
import { configuredCertificatesFor, configuredFormat, prepareSigner } from '../../operations/signer.js';
import type { KeyType } from '../../sources/generation.js';
import { keyArgument, lookupFor, parseTime } from '../values.js';

export interface KeyFlags {
  readonly passphraseFd?: number;
  readonly userId?: string;
  readonly decrypt?: boolean;
}

async function userIdOf(context: Context, { userId }: KeyFlags): Promise<string> {
  const text = userId ?? (await committerIdentity(context));
  if (text && printable(text) === text && /^[^<>]*<[^\s<>@]+@[^\s<>@]+>$/.test(text)) return text.trim();
  throw new KeysignError(
    'usage',
    text ? `"${text}" is not a name and an address` : 'a user id is needed, and git knows no committer',
    "give one as: --user-id 'Name <email>'",
  );
}

function describeEntry(name: string, { source, type, fingerprint, comment, error }: KeyEntry): string[] {
  const facts = [source, type, fingerprint, comment && `(${comment})`].filter(Boolean).join('  ');
  return [name, `  ${facts}`, ...(error ? [`  cannot be used: ${error}`] : [])];
}

export async function list(context: Context, name: string | undefined, options: { json?: boolean }): Promise<void> {
  const lookup = lookupFor(context);
  const text = keyArgument(name);
  const entries = await (text === null ? allEntries(lookup) : namedEntries(lookup, text));
  if (entries.length === 0 && !options.json)
    inform(context, 'no key was found; to make one, see: keysign key generate --help');
  for (const entry of entries) {
    if (options.json) context.streams.write(STDOUT, jsonLine(entry));
    else if (entry.name === null) inform(context, `warning: ${entry.error}`);
    else context.streams.write(STDOUT, `${describeEntry(entry.name, entry).map(printable).join('\n')}\n`);
  }
}

interface GenerateOptions extends KeyFlags {
  readonly type?: KeyType;
  readonly format: 'ssh' | 'openpgp';
  readonly tpm?: boolean;
  readonly passphrase: boolean;
}

function notForOpenPgp(): KeysignError {
  return new KeysignError('usage', '--decrypt is for X.509 certificates', 'for OpenPGP encryption, use gpg');
}

function typeToGenerate({ type, format, decrypt }: GenerateOptions): KeyType | undefined {
  if (!decrypt) return type;
  if (format === 'openpgp') throw notForOpenPgp();
  if (type === undefined || ['p256', 'p384', 'p521', 'rsa'].includes(type)) return type ?? 'p256';
  throw new KeysignError('usage', `an ${type} key cannot decrypt`, 'use --type p256, p384, p521 or rsa');
}

export async function generate(caller: Context, target: string, options: GenerateOptions): Promise<void> {
  const lookup = lookupFor(caller, options);
  const { context } = lookup;
  const { format, tpm } = options;
  const type = typeToGenerate(options);
  const userId = format === 'openpgp' || options.userId ? await userIdOf(context, options) : '';
  const { name, signer } = await generateKey(lookup, {
    target,
    type,
    format,
    userId,
    keptIn: tpm ? 'tpm' : undefined,
    decrypts: options.decrypt,
    noPassphrase: !options.passphrase,
    certify: (by, newKey) => certify(by, { userId, now: newKey.created, expires: null, subkeys: [], newKey }),
  });
  // Print the name first: the key exists by now, even if making its certificate fails.
  context.streams.write(STDOUT, `${printable(name)}\n`);
  const now = context.clock.now();
  const { publicKey: key, certificates = [] } = signer;
  const needsCertificate = format === 'openpgp' && certificates.length === 0;
  context.streams.write(
    STDOUT,
    needsCertificate
      ? armorCertificate(await certify(signer, { userId, now, expires: null, subkeys: [] }))
      : await exportPublicHalf({ key, certificates }, format, now),
  );
  if (needsCertificate) inform(context, 'hint: save the certificate in a file, and name that in keysign.certificate');
}

export async function exportKey(
  caller: Context,
  name: string | undefined,
  options: KeyFlags & { format?: ExportFormat },
): Promise<void> {
  const lookup = lookupFor(caller, options);
  const { key, certificates: own } = await resolvePublicHalf(
    lookup,
    keyArgument(name),
    options.format === 'x509' ? 'x509' : null,
  );
  const certificates = [...own, ...(await configuredCertificatesFor(lookup, key, options.format === 'x509'))];
  const format = options.format ?? naturalFormat({ certificates });
  caller.streams.write(STDOUT, await exportPublicHalf({ key, certificates }, format, caller.clock.now()));
}

const SPANS: Readonly<Record<string, number>> = { d: 1, w: 7, m: 30, y: 365 };
const LAST_OPENPGP_TIME = 2 ** 32 - 1;

function expiryOf(context: Context, text: string): number | null {
  if (text === 'never') return null;
  const now = context.clock.now();
  const [, count, unit = ''] = /^(\d+)([dwmy])$/.exec(text) ?? [];
  const time = count ? now + Number(count) * (SPANS[unit] ?? 0) * 86400 : parseTime(context, '--expires', text);
  if (time > now && time <= LAST_OPENPGP_TIME) return time;
  throw new KeysignError(
    'usage',
    `--expires ${text} is ${time > now ? 'too far away' : 'not in the future'}`,
    'write a span such as 2y, a date, or never',
  );
}

export async function cert(
  caller: Context,
  name: string | undefined,
  options: KeyFlags & { format: 'openpgp' | 'x509'; expires?: string; subkey?: string[] },
): Promise<void> {
  const lookup = lookupFor(caller, options);
  const { context } = lookup;
  const { format } = options;
  if (options.decrypt && format === 'openpgp') throw notForOpenPgp();
  const expires = options.expires === undefined ? undefined : expiryOf(context, options.expires);
  const signer = await prepareSigner(lookup, {
    name: keyArgument(name),
    namedBy: 'the command line',
    format: null,
    candidates: format === 'openpgp' ? primaryKeys : undefined,
  });
  if (format === 'x509') {
    if (options.subkey) throw new KeysignError('usage', 'only an OpenPGP certificate has subkeys');
    const { selfSignedCertificate } = await import('../../formats/x509/certify.js');
    return context.streams.write(
      STDOUT,
      await selfSignedCertificate(
        signer,
        await userIdOf(context, options),
        context.clock.now(),
        expires ?? null,
        options.decrypt,
      ),
    );
  }
  const known = options.userId ? undefined : openPgpKeysOf(signer, context.clock.now())[0]?.certificate.userIds[0];
  const userId = known ?? (await userIdOf(context, options));
  // The passphrase that was given is for the primary key. Passed to a subkey's token, it would use up a PIN attempt.
  const env = { ...context.env, KEYSIGN_PASSPHRASE: undefined, KEYSIGN_PASSPHRASE_FILE: undefined };
  const withoutSecret = { ...lookup, context: { ...context, env, secret: undefined } };
  const subkeys: Signer[] = [];
  for (const subkey of options.subkey ?? [])
    subkeys.push(await prepareSigner(withoutSecret, { name: keyArgument(subkey), namedBy: '--subkey', format: 'ssh' }));
  context.streams.write(
    STDOUT,
    armorCertificate(await certify(signer, { userId, now: context.clock.now(), expires, subkeys })),
  );
}

/** The key and the name for which a certificate is requested. */
export async function applicant(
  lookup: Lookup,
  name: string | undefined,
  options: KeyFlags,
): Promise<{ signer: Signer; userId: string }> {
  const userId = await userIdOf(lookup.context, options);
  const format = (await configuredFormat(lookup.settings)) === 'x509' ? 'x509' : null;
  const signer = await resolveKey(lookup, { name: keyArgument(name), namedBy: 'the command line', format });
  return { signer, userId };
}

export async function csr(caller: Context, name: string | undefined, options: KeyFlags): Promise<void> {
  const { signer, userId } = await applicant(lookupFor(caller, options), name, options);
  caller.streams.write(
    STDOUT,
    await (await import('../../formats/x509/certify.js')).certificateRequest(signer, userId, options.decrypt),
  );
}
