// From OpenPGP certificates and a name to the one key that signs.

import { KEY_FLAG, type OpenPgpCertificate } from '../crypto/openpgp/certificate.js';
import { encodeCertificate } from '../crypto/openpgp/keyring.js';
import { namedKeys, type SigningKey, signingFault, usableKeys } from '../crypto/openpgp/selection.js';
import { type Certificate, type Signer, withCertificates } from '../crypto/signer.js';
import { hasCode, KeysignError } from '../errors.js';
import { configuredCertificates, openConfigured } from './configured.js';
import type { Holding, Lookup, Opened, Wanted } from './holding.js';
import { findPrivateHalf } from './private-half.js';
import { type IdName, showId } from './source.js';

type OpenPgpHolding = Holding & { kind: 'openpgp' };

function certificatesOf({ certificate }: SigningKey): Certificate[] {
  return [{ format: 'openpgp', data: encodeCertificate(certificate.raw) }];
}

/**
 * The best of the keys whose secret part is among `signers`; failing that, the best that can be found elsewhere.
 * A key that is at hand and expired is reported as that, rather than some other key as missing.
 */
async function chooseKey(
  lookup: Lookup,
  keys: readonly SigningKey[],
  signers: OpenPgpHolding['signers'],
  namedBy: string,
): Promise<Signer> {
  const usable = usableKeys(keys, lookup.context.clock.now());
  for (const candidate of usable) {
    const signer = signers.get(candidate.key.fingerprint);
    if (signer) return withCertificates(signer, certificatesOf(candidate));
  }
  const [first, ...others] = usable.flatMap((candidate): Wanted[] =>
    candidate.key.publicKey ? [{ key: candidate.key.publicKey, certificates: certificatesOf(candidate) }] : [],
  );
  const fingerprint = usable[0]?.key.fingerprint;
  if (!first) throw new KeysignError('key-not-found', `${namedBy} names no OpenPGP key`);
  const advice = `name its secret key in user.signingKey or keysign.key; to export that, run: gpg --armor --export-secret-keys ${fingerprint}`;
  const search = { wanted: [first, ...others] as const, namedBy, description: `OpenPGP key ${fingerprint}`, advice };
  const atHand = keys.find(({ key }) => signers.has(key.fingerprint) && key.flags & KEY_FLAG.sign);
  return findPrivateHalf(lookup, search).catch((error: unknown) => {
    throw (hasCode(error, 'key-not-found') && atHand && signingFault(atHand, lookup.context.clock.now())) || error;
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
  namedBy: string,
): Promise<Signer> {
  const { certificates, signers } = holding;
  const withSecret = certificates.filter(({ keys }) => keys.some(({ fingerprint }) => signers.has(fingerprint)));
  const keys = namedKeys(keyId || withSecret.length === 0 ? certificates : withSecret, keyId, true);
  if (keys.length > 0) return chooseKey(lookup, keys, signers, namedBy);
  const held = `it holds ${certificates.slice(0, 10).map(describe).join(', ')}`;
  throw new KeysignError('key-not-found', `${origin.label} holds no key ${keyId}`, held);
}

/** The OpenPGP keys in keysign.key and keysign.certificate, and why any entry could not be read. */
export async function configuredOpenPgp(
  lookup: Lookup,
): Promise<{ files: (Opened & { holding: OpenPgpHolding })[]; faults: string[] }> {
  const entries = [];
  for (const name of await lookup.settings.all('keysign.key')) {
    entries.push(await openConfigured(lookup, name, { noDevices: true }));
  }
  entries.push(...(await configuredCertificates(lookup)));
  return {
    files: entries.flatMap((entry) =>
      'holding' in entry && entry.holding.kind === 'openpgp' ? [{ ...entry, holding: entry.holding }] : [],
    ),
    faults: entries.flatMap((entry) =>
      entry instanceof KeysignError && entry.code !== 'key-unusable' ? [`keysign.key: ${entry.message}`] : [],
    ),
  };
}

export interface KeysById {
  /** Best first, whether or not they may sign. */
  readonly keys: SigningKey[];
  readonly signers: OpenPgpHolding['signers'];
  readonly faults: string[];
}

/** The keys that an id, an address or a name means. */
export async function keysById(lookup: Lookup, id: string): Promise<KeysById> {
  const { files, faults } = await configuredOpenPgp(lookup);
  const keys = files.flatMap(({ holding: { certificates }, keyId }) => {
    const allowed = new Set(namedKeys(certificates, keyId, true).map(({ key }) => key));
    return namedKeys(certificates, id).filter(({ key }) => allowed.has(key));
  });
  return { keys, faults, signers: new Map(files.flatMap(({ holding }) => [...holding.signers])) };
}

export async function chooseById(
  lookup: Lookup,
  name: Pick<IdName, 'id' | 'shownAs'>,
  namedBy: string,
): Promise<Signer> {
  const { keys, signers, faults } = await keysById(lookup, name.id);
  if (keys.length > 0) return chooseKey(lookup, keys, signers, namedBy);
  throw new KeysignError(
    'key-not-found',
    `no key matches ${showId(name)}, named by ${namedBy}: it is not a key file, nor the id of a key in keysign.key`,
    ...faults,
    'to name a key file, run: git config --global user.signingKey PATH',
  );
}
