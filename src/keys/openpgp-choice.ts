// Chooses the one key that signs, among the OpenPGP certificates and subkeys that a name matches.
import { KEY_FLAG, type OpenPgpCertificate } from '../crypto/openpgp/certificate.js';
import { encodeKeyPacket } from '../crypto/openpgp/key.js';
import { hasKeyId, parseKeyId } from '../crypto/openpgp/names.js';
import { encodeCertificate } from '../crypto/openpgp/raw.js';
import { namedKeys, type SigningKey, signingFault, usableKeys } from '../crypto/openpgp/selection.js';
import { sameKey } from '../crypto/public-key.js';
import { type Signer, withCertificates } from '../crypto/signer.js';
import { hasCode, KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import type { Holding, Opened, WantedKey } from '../sources/holding.js';
import type { HomeKeys } from '../sources/source.js';
import { configuredCertificates, configuredKeys } from './configured.js';
import { homeKeyAgain, homeKeys } from './home.js';
import { type IdName, showId } from './name.js';
import { openFiles, openNamed } from './open.js';
import { findPrivateHalf } from './private-half.js';
import type { KeyPurpose, NoMatch } from './purpose.js';

type OpenPgpHolding = Holding & { kind: 'openpgp' };

export function wantedOf({ certificate, key }: SigningKey): WantedKey[] {
  const certificates = [{ format: 'openpgp', data: encodeCertificate(certificate.raw) } as const];
  return key.publicKey
    ? [{ key: key.publicKey, certificates, description: `key ${key.keyId} of ${certificate.userIds[0] ?? 'nobody'}` }]
    : [];
}

/**
 * Takes the best usable key for which `atHand` has a signer, and otherwise searches the other sources. If nothing is
 * found, and the user `holds` a key that cannot sign (say, it has expired), that fault is reported instead of "not
 * found".
 */
async function chooseKey(
  lookup: Lookup,
  keys: readonly SigningKey[],
  { namedBy, candidates }: KeyPurpose,
  holds: (key: SigningKey) => boolean,
  atHand: (usable: readonly SigningKey[]) => Signer | null | Promise<Signer | null>,
): Promise<Signer> {
  const usable = candidates?.(keys) ?? usableKeys(keys, lookup.context.clock.now());
  const signer = await atHand(usable);
  if (signer) return signer;
  const [first, ...others] = usable.flatMap(wantedOf);
  if (!first) throw new KeysignError('key-not-found', `${namedBy} names no OpenPGP key`);
  const description = `OpenPGP key ${usable[0]?.key.fingerprint}`;
  const advice =
    'import its secret key into gpg, or name the file or device that holds it in user.signingKey or keysign.key';
  const own = keys.find((candidate) => holds(candidate) && candidate.key.flags & KEY_FLAG.sign);
  return findPrivateHalf(lookup, { wanted: [first, ...others], namedBy, description, advice }).catch(
    (error: unknown) => {
      throw (hasCode(error, 'key-not-found') && own && signingFault(own, lookup.context.clock.now())) || error;
    },
  );
}

function chooseAmongSigners(
  lookup: Lookup,
  keys: readonly SigningKey[],
  signers: OpenPgpHolding['signers'],
  purpose: KeyPurpose,
): Promise<Signer> {
  const holds = ({ key }: SigningKey): boolean => signers.has(key.fingerprint);
  return chooseKey(lookup, keys, purpose, holds, (usable) => {
    const chosen = usable.find(holds);
    const signer = chosen && signers.get(chosen.key.fingerprint);
    return chosen && signer ? withCertificates(signer, wantedOf(chosen)[0]?.certificates ?? []) : null;
  });
}

/** As in gpg: the first certificate that has a secret key, and of that the newest subkey that can sign now. */
export function chooseInHome(
  lookup: Lookup,
  keys: readonly SigningKey[],
  held: HomeKeys,
  purpose: KeyPurpose,
): Promise<Signer> {
  const holds = ({ key: { publicKey } }: SigningKey): boolean =>
    held.keys.some((one) => publicKey && sameKey(one.publicKey, publicKey));
  const own = keys.filter(({ certificate }) => keys.some((other) => other.certificate === certificate && holds(other)));
  return chooseKey(lookup, own.length > 0 ? own : keys, purpose, holds, (usable) => {
    const first = usable.find(holds)?.certificate;
    return held.find(usable.filter(({ certificate }) => certificate === first).flatMap(wantedOf));
  });
}

function describe({ primary, userIds }: OpenPgpCertificate): string {
  return `${primary.keyId}${userIds[0] ? ` (${userIds[0]})` : ''}`;
}

/** The key in an OpenPGP file. Of several, the first with a secret part that can sign, as in gpg. */
export function chooseInFile(
  lookup: Lookup,
  holding: OpenPgpHolding,
  { origin, keyId }: Opened,
  purpose: KeyPurpose,
): Promise<Signer> {
  const { certificates, signers } = holding;
  const withSecret = certificates.filter(({ keys }) => keys.some(({ fingerprint }) => signers.has(fingerprint)));
  const keys = namedKeys(keyId || withSecret.length === 0 ? certificates : withSecret, keyId, true);
  if (keys.length > 0) return chooseAmongSigners(lookup, keys, signers, purpose);
  throw new KeysignError(
    'key-not-found',
    `${origin.label} holds no key ${keyId}`,
    `it holds ${certificates.slice(0, 10).map(describe).join(', ')}`,
  );
}

export interface KeysById {
  /** Best first, whether or not they may sign. */
  readonly keys: SigningKey[];
  /** Null when the keys are from the GnuPG home. */
  readonly signers: OpenPgpHolding['signers'] | null;
  readonly faults: string[];
}

/** The keys that an id, an address or a name means: in keysign.key and keysign.certificate, else in the GnuPG home. */
export async function keysById(lookup: Lookup, name: string): Promise<KeysById> {
  const keygrip = /^&([0-9a-f]{40})$/i.exec(name)?.[1]?.toUpperCase();
  const id =
    (keygrip && (await (await import('../gnupg/certificates.js')).keyWithGrip(lookup.context, keygrip))) || name;
  const { opened, faults } = await configuredKeys(lookup, openFiles);
  const files = [...opened, ...(await configuredCertificates(lookup))].flatMap(({ holding, keyId }) =>
    holding.kind === 'openpgp' ? [{ ...holding, keyId }] : [],
  );
  const keys = files.flatMap(({ certificates, keyId }) => {
    const allowed = new Set(namedKeys(certificates, keyId, true).map(({ key }) => key));
    return namedKeys(certificates, id).filter(({ key }) => allowed.has(key));
  });
  if (keys.length > 0) return { keys, faults, signers: new Map(files.flatMap(({ signers }) => [...signers])) };
  const { certificatesNamed } = await import('../gnupg/certificates.js');
  return { keys: namedKeys(await certificatesNamed(lookup.context, id), id), faults, signers: null };
}

/** IDEs see a key with no certificate under the id that `keysign key cert` would give it. This finds it by that id. */
async function uncertifiedKey(lookup: Lookup, id: string): Promise<Opened | undefined> {
  const hex = parseKeyId(id)?.hex;
  const { opened } = hex ? await configuredKeys(lookup, openNamed) : { opened: [] };
  return opened.find(({ holding }) => {
    const key = holding.kind === 'private' ? holding.signer.publicKey : holding.kind === 'public' ? holding.key : null;
    return hex && key && hasKeyId(encodeKeyPacket(key), hex);
  });
}

async function signerInHome(lookup: Lookup, keys: readonly SigningKey[], purpose: KeyPurpose): Promise<Signer> {
  const { context } = lookup;
  const best = context.resident && !purpose.candidates && keys.find((key) => !signingFault(key, context.clock.now()));
  const [wanted] = best ? wantedOf(best) : [];
  const again = wanted && (await homeKeyAgain(context, wanted));
  const packets = keys.map(({ key }) => key);
  return again ?? chooseInHome(lookup, keys, await homeKeys(context, packets), purpose);
}

/**
 * The signer for an id. If the id is that of a configured key with no certificate, that key is returned as `Opened`.
 */
export async function chooseById(
  lookup: Lookup,
  name: IdName,
  purpose: KeyPurpose,
): Promise<Signer | Opened | NoMatch> {
  const { keys, signers, faults } = await keysById(lookup, name.id);
  if (signers) return chooseAmongSigners(lookup, keys, signers, purpose);
  if (keys.length > 0) return signerInHome(lookup, keys, purpose);
  const uncertified = await uncertifiedKey(lookup, name.id);
  if (uncertified) return uncertified;
  const noMatch = new KeysignError(
    'key-not-found',
    `no key matches ${showId(name)}, named by ${purpose.namedBy}: it is not a key file, nor a key in keysign.key or the GnuPG home`,
    ...faults,
    ...(parseKeyId(name.id)?.hex.length === 40 ? ['if it is a keygrip, write & before it'] : []),
    'to see the keys within reach, run: keysign key list',
  );
  return { noMatch };
}
