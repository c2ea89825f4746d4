// `signers add`: writes the keys that a key name stands for into the trust files, and reports what changed.
import { emailOf } from '../crypto/openpgp/names.js';
import { plainIdentity } from '../crypto/ssh/identity.js';
import { nameCertificate } from '../crypto/x509/certificate.js';
import { encodeArmor } from '../encoding/armor.js';
import { hintWord } from '../encoding/escape.js';
import { foldCase } from '../encoding/text.js';
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { committerIdentity } from '../git/settings.js';
import { resolvePath } from '../host/files/paths.js';
import { statIfThere } from '../host/files/reading.js';
import { inform } from '../host/report.js';
import { isId, parseKeyName } from '../keys/name.js';
import { resolvePublicHalf } from '../keys/public-half.js';
import { naturalFormat } from '../operations/sign.js';
import { configuredCertificatesFor, configuredFormat } from '../operations/signer.js';
import { type TrustPaths, trustFilesAt, trustPaths } from '../trust/load.js';
import { loadRoster, type Roster, type RosterEntry } from '../trust/roster.js';
import { append } from '../trust/store/edit.js';
import { givenIdentity, IDENTITY_PREFIX, namesIdentity } from '../trust/store/identities.js';
import { caveats } from './caveats.js';
import { Draft } from './draft.js';
import type { EvidenceFiles } from './evidence.js';
import { chooseDestination, type Destination, isEditable, pathsInReach } from './files.js';
import { liftRestrictions, planLifting } from './lift.js';
import { keyInFormat, keysNamed, type NamedKey, type NamedKeys, onlyKeys, publicKeyOf } from './named-keys.js';
import {
  addressesOf,
  keylessSigner,
  type NewSigner,
  newSigner,
  requireAddress,
  type SignerOptions,
} from './new-signer.js';
import { describeKey } from './targets.js';

export interface AddRequest extends SignerOptions {
  /** Null for the user's own key. */
  readonly name: string | null;
  readonly paths: TrustPaths;
  /** The files from which retirements may be removed, if that is not all of `paths`. */
  readonly reach?: readonly string[] | undefined;
  readonly attestation?: EvidenceFiles | undefined;
  /** For a name that is `sigstore:ISSUER-URL`. Default: `email`. */
  readonly certificateIdentity?: string | undefined;
}

const evidence = (): Promise<typeof import('./evidence.js')> => import('./evidence.js');

async function ownKey(lookup: Lookup): Promise<NamedKeys> {
  const format = await configuredFormat(lookup.settings);
  const { key, certificates } = await resolvePublicHalf(lookup, null, format);
  const half = { key, certificates: [...certificates, ...(await configuredCertificatesFor(lookup, key))] };
  return onlyKeys([keyInFormat(half, format ?? naturalFormat(half), lookup.context.clock.now())], true);
}

/** The address in the key name, if there is one: a key that is named by an address is trusted for that address. */
async function addressInName({ context }: Lookup, name: string | null): Promise<string | undefined> {
  const parsed = name === null ? null : await parseKeyName(context, name);
  return (parsed && isId(parsed) && emailOf(parsed.id)) || undefined;
}

/**
 * The address for an SSH key that was given without one. Only a key whose private half is present is taken to be the
 * user's own. A public key may be anybody's, and its comment proves nothing.
 */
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
    `give the address too: keysign signers add EMAIL ${isOwn ? 'KEY' : hintWord(context.platform, name ?? '')}`,
  );
}

function describe(named: NamedKey): string {
  switch (named.format) {
    case 'ssh':
      return 'the key';
    case 'openpgp':
      return `certificate ${named.certificate.primary.fingerprint}`;
    case 'x509':
      return nameCertificate(named.certificate);
  }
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

/** Throws if a CRL in the file revokes an issuer in it. Issuers are not stored, so that could not be noticed later. */
async function refuseRevokedChain({ issuers = [], crls = [] }: NamedKeys): Promise<void> {
  if (issuers.length === 0 || crls.length === 0) return;
  const { crlRevoking, parseCrl } = await import('../trust/x509/crl.js');
  const lists = crls.map((data) => parseCrl({ data, label: 'the revocation list' }));
  const revoked = issuers.find((issuer) => crlRevoking(lists, issuer));
  if (revoked)
    throw new KeysignError(
      'key-unusable',
      `the revocation list in that file revokes the authority ${nameCertificate(revoked)}, so nothing was added`,
      'ask for a certificate from another authority',
    );
}

interface Additions {
  readonly keys: readonly NamedKey[];
  readonly signers: NewSigner[];
  readonly crls: readonly Buffer[];
  readonly leftOut: string[];
}

function keylessToAdd({ context }: Lookup, name: string, request: AddRequest): Additions {
  const { email, certificateIdentity = email, certAuthority, attestation } = request;
  if (email === undefined || certificateIdentity === undefined)
    throw new KeysignError(
      'usage',
      'a keyless signer needs an address',
      `run: keysign signers add EMAIL ${hintWord(context.platform, name)}`,
    );
  if (certAuthority || attestation)
    throw new KeysignError('usage', 'a keyless signer has no key, and so takes no --cert-authority or --attestation');
  const identity = givenIdentity(name.slice(IDENTITY_PREFIX.length), certificateIdentity);
  return { keys: [], signers: [keylessSigner(identity, email, context.clock.utcOffset)], crls: [], leftOut: [] };
}

async function signersToAdd(lookup: Lookup, request: AddRequest, { store }: Roster): Promise<Additions> {
  const { name, certAuthority } = request;
  if (request.email !== undefined) requireAddress(request.email);
  if (name !== null && namesIdentity(name)) return keylessToAdd(lookup, name, request);
  const email = request.email ?? (await addressInName(lookup, name));
  const named = name === null ? await ownKey(lookup) : await keysNamed(lookup, name);
  await refuseRevokedChain(named);
  const { fitting, leftOut } = keysFor(certAuthority ? named.keys.map(asAuthority) : named.keys, email);
  const needsOwner = email === undefined && fitting.some(({ format }) => format === 'ssh');
  const owner = needsOwner ? await ownerOf(lookup, named, request) : email;
  const options = { certAuthority, listedUserIds: (fingerprint: string) => store.listedUserIds(fingerprint) };
  return {
    keys: fitting,
    signers: fitting.map((key) =>
      newSigner(key, { ...options, email: key.format === 'ssh' ? owner : email }, lookup.context.clock.utcOffset),
    ),
    crls: named.crls ?? [],
    leftOut: [...named.leftOut, ...leftOut],
  };
}

/** Stores the CRLs that came with the certificates. A CRL in a file of signers can only revoke, so it is safe there. */
async function keepCrls(lookup: Lookup, draft: Draft, crls: readonly Buffer[], paths: TrustPaths): Promise<void> {
  for (const crl of crls) {
    const pem = encodeArmor('X509 CRL', crl);
    const destination = await chooseDestination(lookup, 'signers', 'x509', 'revocation-lists.pem', paths.signers);
    if (draft.edit(destination, (text) => (text.includes(pem) ? text : append(text, pem))))
      draft.say(`the revocation list that came with it is now in ${destination.path}`);
  }
}

/** The state of the trust files before a command adds to them. */
export interface CurrentTrust {
  readonly roster: Roster;
  /** The files from which the command may remove retirements of the keys that it adds. */
  readonly liftable: readonly string[];
}

export async function loadCurrentTrust(
  lookup: Lookup,
  { paths, reach }: Pick<AddRequest, 'paths' | 'reach'>,
): Promise<CurrentTrust> {
  const { context } = lookup;
  // A file that is named may be about to be made.
  const exists = (path: string): boolean => statIfThere(resolvePath(context, path)) !== null;
  const listed = (await trustPaths(lookup, 'signers', paths.signers)).map(({ path }) => path).filter(exists);
  const inReach = reach ?? paths.signers ?? (await pathsInReach(lookup, 'signers')).map(({ path }) => path);
  return {
    roster: await loadRoster(lookup, { signers: listed, revoked: paths.revoked }),
    liftable: inReach
      .filter(exists)
      .flatMap((path) => trustFilesAt(resolvePath(context, path)))
      .filter(isEditable),
  };
}

export function describeSigner({ signer, fingerprint }: NewSigner): string {
  return describeKey(signer, fingerprint);
}

/** Adds a signer to the draft, and removes the lines that retired or restricted it. */
export function draftSigner(
  { context }: Lookup,
  draft: Draft,
  { roster, liftable }: CurrentTrust,
  signer: NewSigner,
  destination: Destination,
): void {
  const lift = planLifting(roster, signer);
  const who = describeSigner(signer);
  draft.say(`${who} ${draft.edit(destination, signer.change) ? 'is now' : 'was already'} in ${destination.path}`);
  for (const file of signer.fingerprints.length > 0 ? liftable : [])
    for (const line of liftRestrictions(draft, file, context.clock.utcOffset, lift))
      draft.say(`${who} is no longer limited by a line in ${file}: ${line}`);
}

/**
 * The entries beside which evidence may be stored. Evidence grants no trust, so unlike a signer it may go into a
 * policy's maintainers/ without that being named.
 */
function entriesInReach({ roster, liftable }: CurrentTrust, { signers }: TrustPaths): readonly RosterEntry[] {
  return signers ? roster.entries : roster.entries.filter(({ file }) => liftable.includes(file));
}

/** `--only-evidence`: stores evidence for a key that is listed already, or that a listed authority certifies. */
export async function addEvidence(lookup: Lookup, request: AddRequest, files: EvidenceFiles): Promise<void> {
  const { name, paths } = request;
  const { acceptEvidence, draftEvidence, placesListing } = await evidence();
  const current = await loadCurrentTrust(lookup, request);
  const { keys } = name === null ? await ownKey(lookup) : await keysNamed(lookup, name);
  const accepted = await acceptEvidence(lookup, files, keys);
  const entries = entriesInReach(current, paths);
  const listing = placesListing(entries, accepted);
  const authorities = entries.filter(({ isAuthority, file }) => isAuthority && isEditable(file));
  const destinations = listing.length > 0 ? listing : authorities.slice(0, 1).map(({ file }) => ({ path: file }));
  if (destinations.length === 0)
    throw new KeysignError(
      'key-not-found',
      'no file that keysign can edit lists that key, or an authority that could certify it',
      'to trust the key too, leave out --only-evidence',
    );
  const draft = new Draft();
  draftEvidence(draft, accepted, destinations);
  await draft.write(lookup);
}

export async function addSigners(lookup: Lookup, request: AddRequest): Promise<void> {
  const { context } = lookup;
  const { paths, attestation } = request;
  const current = await loadCurrentTrust(lookup, request);
  const { keys, signers, crls, leftOut } = await signersToAdd(lookup, request, current.roster);
  const accepted = attestation && (await (await evidence()).acceptEvidence(lookup, attestation, keys));
  const draft = new Draft();
  await keepCrls(lookup, draft, crls, paths);
  for (const signer of signers) {
    const destination = await chooseDestination(lookup, 'signers', signer.format, signer.fileName, paths.signers);
    draftSigner(lookup, draft, current, signer, destination);
    if (!accepted) continue;
    const { draftEvidence, placesListing } = await evidence();
    draftEvidence(draft, accepted, [destination, ...placesListing(entriesInReach(current, paths), accepted)]);
  }
  await draft.write(lookup);
  for (const caveat of caveats(current.roster, await loadRoster(lookup, paths), signers)) inform(context, caveat);
  for (const note of leftOut) inform(context, `warning: ${note}`);
}
