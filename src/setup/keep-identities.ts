// An identity is a group of signing settings under an `includeIf`, such as a work key for ~/work. A global set-up must
// not override those, so after its own settings it includes a file that restores them. No file of the user's is read
// twice and no line is moved, so only the settings that setup writes can change. Where one of those would override an
// identity's, the identities' values for it are copied, in order and under their conditions.
import { basename, join } from 'node:path';
import { digestOf } from '../crypto/digest.js';
import type { Format } from '../crypto/signer.js';
import type { Lookup } from '../git/lookup.js';
import { settingName } from '../git/settings.js';
import { settingText } from '../git/settings-text.js';
import type { Context } from '../host/context.js';
import { configDirectory } from '../host/files/paths.js';
import type { FileEdit } from '../host/files/transaction.js';
import { withoutSecret } from '../keys/name-secrets.js';
import { configuredFormat } from '../operations/signer.js';
import { type IdentitySetting, readLines } from './identities.js';
import type { Changes } from './record.js';

/** The setting that includes that file. Its condition holds in every repository. */
export const IDENTITY_INCLUDE = 'includeIf.gitdir:**/.path';
const EVERYWHERE = 'gitdir:**/';

/** The single-valued settings that setup writes, which would override an identity's. */
export const SET_BY_SETUP: RegExp =
  /^(user\.signingkey|gpg\.(format|((openpgp|ssh|x509)\.)?program|ssh\.allowedsignersfile)|(commit|tag)\.gpgsign|keysign\.gpgprogram)$/;
const OF_AN_IDENTITY = /^(user\.(signingkey|email)|gpg\..*|(commit|tag)\.gpgsign|keysign\.gpgprogram)$/;
const [HALF, COPY] = ['identity-half-', 'identity-'];

type Kept = Pick<IdentitySetting, 'name' | 'value' | 'conditions'>;

/** gpg.openpgp.program is another name of gpg.program. */
function subjectOf({ name }: Kept): string {
  return name === 'gpg.openpgp.program' ? 'gpg.program' : name;
}

function titleOf({ conditions }: Pick<IdentitySetting, 'conditions'>): string {
  return conditions
    .map((condition) => `includeIf "${condition}"`)
    .reverse()
    .join(' within ');
}

/**
 * Separates what an earlier set-up has written (the results of `otherHalf`, and the copies) from the user's own lines.
 */
function separate(all: readonly IdentitySetting[]): { halves: Kept[]; copies: Kept[]; lines: IdentitySetting[] } {
  const isKept = ({ conditions }: IdentitySetting): boolean => conditions[0] === EVERYWHERE;
  const kept = all
    .filter((line) => isKept(line) && SET_BY_SETUP.test(line.name))
    .map((line) => ({ ...line, conditions: line.conditions.slice(1) }));
  const isHalf = ({ file }: IdentitySetting): boolean => basename(file).startsWith(HALF);
  return {
    halves: kept.filter(isHalf),
    copies: kept.filter((line) => !isHalf(line)),
    lines: all.filter((line) => !isKept(line)),
  };
}

/** The lines that git reads before it comes to `IDENTITY_INCLUDE`, which goes ahead of the first `includeIf` that it can. */
function aheadOfInclude(lines: readonly IdentitySetting[]): readonly IdentitySetting[] {
  const present = lines.findIndex(({ isOwn, name }) => isOwn && name === settingName(IDENTITY_INCLUDE));
  const last = lines.findLastIndex(({ isOwn, name }) => isOwn && SET_BY_SETUP.test(name));
  const next = lines.findIndex(({ isOwn, name }, index) => index > last && isOwn && name.startsWith('includeif.'));
  return lines.slice(
    0,
    [present, next].find((index) => index >= 0),
  );
}

/**
 * An identity that sets only a key, or only a format, has been taking the other from the global settings, where the new
 * value may not fit. This gives the old value to keep for it, or null if none is needed.
 */
async function otherHalf(
  { settings }: Lookup,
  identity: readonly IdentitySetting[],
  format: Format,
  earlier: readonly Kept[],
): Promise<Kept | null> {
  const values = new Map(identity.map(({ name, value }) => [name, value]));
  const [hasKey, ownFormat] = [values.has('user.signingkey'), values.get('gpg.format')];
  if (hasKey === (ownFormat !== undefined)) return null;
  const [name, conditions] = [hasKey ? 'gpg.format' : 'user.signingkey', identity[0]?.conditions ?? []];
  const kept = earlier.find((half) => half.name === name && titleOf(half) === titleOf({ conditions }));
  if (kept) return kept;
  const formatBefore = ownFormat ?? (await configuredFormat(settings)) ?? 'openpgp';
  if (formatBefore === format) return null;
  if (hasKey) return { name, value: formatBefore, conditions };
  // With no key named, gpg and gpgsm go by the committer's address.
  const address = formatBefore === 'ssh' ? null : (values.get('user.email') ?? (await settings.get('user.email')));
  const key = (await settings.get('user.signingKey')) ?? address;
  return key ? { name, value: withoutSecret(key), conditions } : null;
}

/** Each file is named by its content, so none that is in use changes before the settings do. */
function keptFiles(
  context: Context,
  halves: readonly Kept[],
  copies: readonly Kept[],
): Omit<KeptIdentities, 'remarks'> {
  const files: FileEdit[] = [];
  function fileOf(prefix: string, text: string): string {
    const path = join(configDirectory(context), prefix + digestOf('sha256', text).toString('hex').slice(0, 16));
    files.push({ path, change: () => text, mode: 0o600 });
    return path;
  }
  const nested = (prefix: string, { name, value, conditions }: Kept): string =>
    conditions.reduceRight(
      (inner, condition) => settingText(`includeIf.${condition}.path`, basename(fileOf(prefix, inner))),
      settingText(name, value),
    );
  // The halves come first, so that whatever the user's own files set wins.
  const texts = [...halves.map((half) => nested(HALF, half)), ...copies.map((copy) => nested(COPY, copy))];
  return { paths: [fileOf(COPY, texts.join(''))], files };
}

function remarkOn(title: string, keepsKey: boolean, othersHaveKeys: boolean): string {
  if (keepsKey) return `${title} keeps its own key and format`;
  const unless = othersHaveKeys ? ' wherever no other includeIf gives one' : '';
  return `${title} names no key that is in force, so it takes this one${unless}; for another, use keysign setup --local there`;
}

export interface KeptIdentities {
  /** The values that `IDENTITY_INCLUDE` is to have. */
  readonly paths: readonly string[];
  /** Those files, each after the ones that it includes. */
  readonly files: readonly FileEdit[];
  /** At least one for each identity. */
  readonly remarks: readonly string[];
}

/** `record` is what earlier set-ups have changed. */
export async function keepIdentities(
  lookup: Lookup,
  { format, record }: { format: Format; record: Changes | null },
): Promise<KeptIdentities> {
  const { lines, ...earlier } = separate(await readLines(lookup));
  // A line that a set-up has added was never meant to override an identity.
  const added = (record?.settings ?? []).flatMap(({ name, before }) => (before.length === 0 ? settingName(name) : []));
  const isAdded = ({ isOwn, name }: IdentitySetting): boolean => isOwn && added.includes(name);
  // Nor does a line override a value that an earlier set-up has copied to after it.
  const wasCopied = (line: IdentitySetting): boolean =>
    earlier.copies.some(
      (copy) => copy.name === line.name && copy.value === line.value && titleOf(copy) === titleOf(line),
    );
  const overrides = (later: IdentitySetting, line: IdentitySetting): boolean =>
    later.conditions.length === 0 &&
    subjectOf(later) === subjectOf(line) &&
    !isAdded(later) &&
    !(later.isOwn && wasCopied(line));
  const ofIdentities = lines.filter(({ name, conditions }) => conditions.length > 0 && OF_AN_IDENTITY.test(name));
  const inForce = ofIdentities.filter(
    (line) => !lines.slice(lines.indexOf(line) + 1).some((later) => overrides(later, line)),
  );

  const halves: Kept[] = [];
  const remarks: string[] = [];
  const isKey = ({ name }: IdentitySetting): boolean => name === 'user.signingkey';
  for (const title of new Set(ofIdentities.map(titleOf))) {
    const identity = inForce.filter((line) => titleOf(line) === title);
    const half = await otherHalf(lookup, identity, format, earlier.halves);
    if (half) halves.push(half);
    remarks.push(remarkOn(title, half !== null || identity.some(isKey), inForce.some(isKey)));
  }

  const ahead = aheadOfInclude(lines).filter((line) => inForce.includes(line) && SET_BY_SETUP.test(line.name));
  const atRisk = [...halves, ...ahead.filter(({ elsewhere }) => elsewhere !== null)].map(subjectOf);
  const copies = ahead.filter((line) => atRisk.includes(subjectOf(line)));
  for (const title of new Set(copies.map(titleOf)))
    remarks.push(
      `${title} comes before these settings, so its signing settings are copied; after changing them, run keysign setup again`,
    );
  return { ...(atRisk.length > 0 ? keptFiles(lookup.context, halves, copies) : { paths: [], files: [] }), remarks };
}
