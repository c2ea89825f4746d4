// Trusts what a key name stands for, and says what that changed.
import { emailOf } from '../../crypto/openpgp/names.js';
import { plainIdentity } from '../../crypto/ssh/identity.js';
import { nameCertificate } from '../../crypto/x509/certificate.js';
import { shellWord } from '../../encoding/escape.js';
import { foldCase } from '../../encoding/text.js';
import { formatTime } from '../../encoding/time.js';
import { KeysignError } from '../../errors.js';
import type { Lookup } from '../../git/lookup.js';
import { committerIdentity } from '../../git/settings.js';
import { statOrNull } from '../../host/files.js';
import { resolvePath } from '../../host/paths.js';
import { inform } from '../../host/report.js';
import { isId, parseKeyName } from '../../keys/name.js';
import { resolvePublicHalf } from '../../keys/public-half.js';
import { type TrustPaths, trustFilesAt, trustPaths } from '../../trust/load.js';
import { loadRoster, type Roster } from '../../trust/roster.js';
import { rewriteTerms } from '../../trust/store/edit.js';
import type { Term } from '../../trust/store/terms.js';
import { naturalFormat } from '../sign.js';
import { configuredCertificatesFor, configuredFormat } from '../signer.js';
import { chooseDestination, editTrustFile, isEditable, pathsInReach, wouldChange, writeDestination } from './files.js';
import { just, keyInFormat, keysNamed, type NamedKey, type NamedKeys, publicKeyOf } from './named-keys.js';
import { addressesOf, type NewSigner, newSigner, requireAddress, type Terms } from './new-signer.js';

export interface AddRequest extends Terms {
  /** Null for the user's own key. */
  readonly name: string | null;
  readonly paths: TrustPaths;
  /** The files whose retirements may be taken back, where that is not all of `paths`. */
  readonly reach?: readonly string[] | undefined;
}

async function ownKey(lookup: Lookup): Promise<NamedKeys> {
  const format = await configuredFormat(lookup.settings);
  const { key, certificates } = await resolvePublicHalf(lookup, null, format);
  const half = { key, certificates: [...certificates, ...(await configuredCertificatesFor(lookup, key))] };
  return just([keyInFormat(half, format ?? naturalFormat(half), lookup.context.clock.now())], true);
}

/** A key that is found by an address is meant for that address. */
async function addressInName({ context }: Lookup, name: string | null): Promise<string | undefined> {
  const parsed = name === null ? null : await parseKeyName(context, name);
  return (parsed && isId(parsed) && emailOf(parsed.id)) || undefined;
}

/** A public key may be anybody's, and its comment proves nothing. A private key at hand is the user's own. */
async function ownerOf(
  { context }: Lookup,
  { isOwn }: NamedKeys,
  { name, certAuthority }: AddRequest,
): Promise<string> {
  const owner = isOwn && !certAuthority ? emailOf((await committerIdentity(context)) ?? '') : null;
  if (owner) return owner;
  throw new KeysignError(
    'usage',
    'an SSH key does not say whose it is',
    `give the address too: keysign signers add EMAIL ${isOwn ? 'KEY' : shellWord(name ?? '')}`,
  );
}

function describe(named: NamedKey): string {
  if (named.format === 'openpgp') return `certificate ${named.certificate.primary.fingerprint}`;
  return named.format === 'x509' ? nameCertificate(named.certificate) : 'the key';
}

/** The keys that can be trusted for the address. It is an error if none can. */
function keysFor(keys: readonly NamedKey[], email: string | undefined): { fitting: NamedKey[]; leftOut: string[] } {
  const fits = (named: NamedKey): boolean =>
    email === undefined || (addressesOf(named)?.includes(foldCase(email)) ?? true);
  const others = keys.filter((named) => !fits(named));
  if (others[0] && others.length === keys.length)
    throw new KeysignError(
      'usage',
      `the certificate has no ${others[0].format === 'openpgp' ? 'user id' : 'address'} for ${email}`,
      `it has: ${addressesOf(others[0])?.join(', ') || 'no address, so name none'}`,
    );
  return {
    fitting: keys.filter(fits),
    leftOut: others.map((named) => `${describe(named)} is left out: it is not for ${email}`),
  };
}

/** Any key can be an SSH authority. An X.509 certificate says by itself whether it is an authority. */
function asAuthority(named: NamedKey): NamedKey {
  const key = publicKeyOf(named);
  return named.format === 'openpgp' && key ? { format: 'ssh', identity: plainIdentity(key) } : named;
}

async function signersToAdd(lookup: Lookup, request: AddRequest): Promise<{ signers: NewSigner[]; leftOut: string[] }> {
  const { name, certAuthority } = request;
  if (request.email !== undefined) requireAddress(request.email);
  const email = request.email ?? (await addressInName(lookup, name));
  const named = name === null ? await ownKey(lookup) : await keysNamed(lookup, name);
  const { fitting, leftOut } = keysFor(certAuthority ? named.keys.map(asAuthority) : named.keys, email);
  const needsOwner = email === undefined && fitting.some(({ format }) => format === 'ssh');
  const owner = needsOwner ? await ownerOf(lookup, named, request) : email;
  const { utcOffset } = lookup.context.clock;
  return {
    signers: fitting.map((key) =>
      newSigner(key, { email: key.format === 'ssh' ? owner : email, certAuthority }, utcOffset),
    ),
    leftOut: [...named.leftOut, ...leftOut],
  };
}

/** The other addresses that a certificate was listed for. Taking back its retirement must not bring them back. */
function formerAddresses({ entries, unusable, store }: Roster, signer: NewSigner): string[] {
  const { addresses, fingerprint } = signer;
  if (!addresses || store.retirements.endOf(signer.fingerprints) === Infinity) return [];
  const listed = [...entries, ...unusable].filter((entry) => entry.fingerprint === fingerprint);
  const others = [...new Set(listed.flatMap(({ allAddresses }) => allAddresses))].filter(
    (one) => !addresses.includes(one),
  );
  if (!signer.isAuthority || !others.some((address) => /[*?,!]/.test(address))) return others;
  throw new KeysignError(
    'usage',
    `the authority ${fingerprint} is retired as a whole, and cannot come back for one address`,
    'to trust it again for all, leave out the address',
  );
}

/** What becomes of a line that limits the signer; null if it stays. */
function lifted(term: Term, signer: NewSigner, former: readonly string[]): Term[] | null {
  if (!signer.fingerprints.includes(term.fingerprint)) return null;
  if ('validFor' in term) return signer.isScoped ? null : [];
  if (term.address !== null) return (signer.addresses?.includes(term.address) ?? true) ? [] : null;
  const isSubkey = signer.format === 'openpgp' && term.fingerprint !== signer.fingerprint;
  return isSubkey ? [] : former.map((address) => ({ ...term, address }));
}

/** What a person who reads "is now trusted" would not expect. */
function caveats({ entries }: Roster, { fingerprint, addresses }: NewSigner): string[] {
  const key = `key ${fingerprint}`;
  const own = entries.filter((entry) => entry.fingerprint === fingerprint);
  const valid = own.filter(({ state }) => state === 'valid');
  if (own.some(({ state }) => state === 'revoked'))
    return [`warning: ${key} is revoked, and stays so until its revocation is removed`];
  if (valid.length === 0)
    return own
      .slice(0, 1)
      .map(({ state, validUntil }) =>
        state === 'expired'
          ? `warning: ${key} ended on ${formatTime(validUntil ?? 0)}, and signs nothing new`
          : `warning: ${key} is not valid yet`,
      );
  const others = new Set(
    valid.flatMap((entry) => entry.addresses).filter((one) => addresses && !addresses.includes(one)),
  );
  const withdrawn = valid[0]?.withdrawnParts.map((part) =>
    part.fingerprint === fingerprint ? part.signer : `subkey ${part.fingerprint}`,
  );
  return [
    ...(others.size > 0 ? [`note: ${key} was trusted for ${[...others].join(', ')} before, and still is`] : []),
    ...(withdrawn?.length ? [`note: of ${key}, this stays withdrawn: ${withdrawn.join(', ')}`] : []),
  ];
}

export async function addSigners(lookup: Lookup, request: AddRequest): Promise<void> {
  const { context } = lookup;
  const { paths } = request;
  const { signers, leftOut } = await signersToAdd(lookup, request);
  // A file that is named may be about to be made.
  const exists = (path: string): boolean => statOrNull(resolvePath(context, path)) !== null;
  const listed = (await trustPaths(lookup, 'signers', paths.signers)).map(({ path }) => path).filter(exists);
  const before = await loadRoster(lookup, { signers: listed, revoked: [] });
  const planned = signers.map((signer) => ({ signer, former: formerAddresses(before, signer) }));
  const reach = request.reach ?? paths.signers ?? (await pathsInReach(lookup, 'signers')).map(({ path }) => path);
  const files = reach
    .filter(exists)
    .flatMap((path) => trustFilesAt(resolvePath(context, path)))
    .filter(isEditable);

  for (const { signer, former } of planned) {
    const destination = await chooseDestination(lookup, 'signers', signer.format, signer.fileName, paths.signers);
    const isWritten = await writeDestination(lookup, destination, signer.change);
    const who = `${signer.signer}, key ${signer.fingerprint},`;
    inform(context, `${who} ${isWritten ? 'is now' : 'was already'} in ${destination.path}`);
    const lift = (text: string): string =>
      rewriteTerms(text, context.clock.utcOffset, (term) => lifted(term, signer, former));
    for (const file of signer.fingerprints.length > 0 ? files : [])
      if (wouldChange(file, lift) && editTrustFile(file, lift))
        inform(context, `${who} is no longer limited by a line in ${file}`);
  }
  const after = await loadRoster(lookup, paths);
  for (const signer of signers) for (const caveat of caveats(after, signer)) inform(context, caveat);
  for (const note of leftOut) inform(context, `warning: ${note}`);
}
