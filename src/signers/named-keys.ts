// All the keys that a key name stands for, for adding or removing signers. Signing picks the best key of several; here
// every key in a file counts, and a name that matches several certificates is refused.
import type { CertifiedKey, OpenPgpCertificate } from '../crypto/openpgp/certificate.js';
import { describeUnusable, type Unusable } from '../crypto/openpgp/keyring.js';
import { hasKeyId, parseKeyId } from '../crypto/openpgp/names.js';
import { namedKeys, type SigningKey, signingFault } from '../crypto/openpgp/selection.js';
import { type PublicKey, sameKey } from '../crypto/public-key.js';
import type { Format, FoundCertificate } from '../crypto/signer.js';
import { looksLikeKeyLine, parseIdentity, plainIdentity, type SshIdentity } from '../crypto/ssh/identity.js';
import { keyHandle, nameCertificate, parseCertificate, type X509Certificate } from '../crypto/x509/certificate.js';
import { chainFor, isIssuerIn } from '../crypto/x509/selection.js';
import { asBuffer } from '../encoding/bytes.js';
import { about, KeysignError } from '../errors.js';
import { noOpenPgpCertificate, openPgpKeysOf } from '../formats/openpgp/sign-data.js';
import type { Lookup } from '../git/lookup.js';
import { resolvePath } from '../host/files/paths.js';
import { statIfVisible } from '../host/files/reading.js';
import { filesFirst, type IdName, isId, showId } from '../keys/name.js';
import { withoutKeyPrefix } from '../keys/name-forms.js';
import { openInput, openNamed } from '../keys/open.js';
import { keysById } from '../keys/openpgp-choice.js';
import { publicHalfOf } from '../keys/public-half.js';
import { x509KeysById } from '../keys/x509-choice.js';
import { naturalFormat } from '../operations/sign.js';
import { crlsIn, looseKeysIn } from '../sources/file/public-keys.js';
import type { Opened, WantedKey } from '../sources/holding.js';

export type NamedKey =
  | { readonly format: 'ssh'; readonly identity: SshIdentity }
  /** `subkey` is set where the name picks one. */
  | { readonly format: 'openpgp'; readonly certificate: OpenPgpCertificate; readonly subkey: CertifiedKey | null }
  | { readonly format: 'x509'; readonly certificate: X509Certificate; readonly trustSettings?: Buffer | undefined };

export interface NamedKeys {
  readonly keys: readonly NamedKey[];
  readonly unusable: readonly Unusable[];
  /** What else the file holds, and why that does not count. */
  readonly leftOut: readonly string[];
  /** The X.509 authorities that were left out. */
  readonly issuers?: readonly X509Certificate[];
  /** The X.509 revocation lists that came with them, as DER. */
  readonly crls?: readonly Buffer[];
  /** Whether the private half is at hand, which makes the key the user's own. */
  readonly isOwn: boolean;
}

export function onlyKeys(keys: readonly NamedKey[], isOwn: boolean): NamedKeys {
  return { keys, unusable: [], leftOut: [], isOwn };
}

export function publicKeyOf(named: NamedKey): PublicKey | null {
  switch (named.format) {
    case 'ssh':
      return named.identity.key;
    case 'openpgp':
      return (named.subkey ?? named.certificate.primary).publicKey;
    case 'x509':
      return named.certificate.publicKey;
  }
}

/** The public keys that may sign under this name: for a whole OpenPGP certificate, each cross-certified key. */
export function ownKeysOf(named: NamedKey): PublicKey[] {
  const isWhole = named.format === 'openpgp' && !named.subkey;
  const keys = isWhole
    ? named.certificate.keys.filter(({ crossCertified }) => crossCertified).map(({ publicKey }) => publicKey)
    : [publicKeyOf(named)];
  return keys.filter((key) => key !== null);
}

/** What must be trusted for the key's signatures in a format to verify. For X.509 that is the key's own certificate. */
export function keyInFormat({ key, certificates }: WantedKey, format: Format, now: number): NamedKey {
  switch (format) {
    case 'ssh': {
      const certificate = certificates.find((one) => one.format === 'ssh');
      return { format, identity: certificate ? parseIdentity(asBuffer(certificate.data)) : plainIdentity(key) };
    }
    case 'openpgp': {
      const own = openPgpKeysOf({ publicKey: key, certificates }, now).filter((found) => found.key.crossCertified);
      const found = own.find((candidate) => !signingFault(candidate, now)) ?? own[0];
      if (!found) throw noOpenPgpCertificate(key);
      return { format, certificate: found.certificate, subkey: null };
    }
    case 'x509':
      return { format, certificate: chainFor(key, certificates, now)[0] };
  }
}

function ambiguous(name: string, found: readonly string[]): KeysignError {
  return new KeysignError(
    'usage',
    `${name} fits ${found.length} certificates`,
    `name one by its whole fingerprint: ${found.slice(0, 10).join(', ')}`,
  );
}

/** The one certificate that an id or a user id means. */
function pickOpenPgp(keys: readonly SigningKey[], id: string, shown: string): NamedKey | null {
  const found = new Map(keys.map(({ certificate }) => [certificate.primary.fingerprint, certificate]));
  const [certificate, other] = found.values();
  if (other)
    throw ambiguous(
      shown,
      [...found].map(([fingerprint, { userIds }]) => `${fingerprint} (${userIds[0]})`),
    );
  if (!certificate) return null;
  const hex = parseKeyId(id)?.hex;
  const key = hex ? certificate.keys.find((one) => hasKeyId(one, hex)) : undefined;
  if (key && !key.crossCertified)
    throw new KeysignError(
      'key-unusable',
      `${shown} is only claimed as a subkey by ${certificate.primary.fingerprint}, and has not signed that in return`,
      'name the primary key of the certificate that you mean, by its whole fingerprint',
    );
  return { format: 'openpgp', certificate, subkey: key && key !== certificate.primary ? key : null };
}

async function keysOfId(lookup: Lookup, name: IdName): Promise<NamedKeys> {
  const openpgp = pickOpenPgp((await keysById(lookup, name.id)).keys, name.id, showId(name));
  if (openpgp) return onlyKeys([openpgp], false);
  const { wanted } = await x509KeysById(lookup, name.id);
  const found = wanted.map(({ key, certificates }) => chainFor(key, certificates, lookup.context.clock.now())[0]);
  const [certificate, other] = new Map(found.map((one) => [one.fingerprint, one])).values();
  if (other)
    throw ambiguous(
      showId(name),
      found.map((one) => `${one.fingerprint} (${one.subject.text})`),
    );
  if (certificate) return onlyKeys([{ format: 'x509', certificate }], false);
  throw new KeysignError(
    'key-not-found',
    `${showId(name)} names no key that keysign knows`,
    'to see the keys within reach, run: keysign key list',
  );
}

/**
 * Picks the certificates to trust from a bundle. If it has only authorities, all are meant. Authorities above a
 * person's certificate only complete its chain and are left out, as are all that come with a private key, whose
 * certificate is `own`.
 */
function keysOfBundle(
  found: readonly FoundCertificate[],
  own?: X509Certificate,
): Pick<NamedKeys, 'keys' | 'leftOut' | 'issuers'> {
  const all = found.map(({ data, trustSettings }) => ({
    certificate: parseCertificate(asBuffer(data)),
    trustSettings,
  }));
  const bundle = all.map(({ certificate }) => certificate);
  const chains = new Set(bundle.filter(({ isAuthority }) => !isAuthority));
  for (const below of chains) for (const issuer of bundle) if (isIssuerIn([below], issuer)) chains.add(issuer);
  const issuers = bundle.filter(
    (one) => one.isAuthority && (own ? keyHandle(one) !== keyHandle(own) : chains.has(one)),
  );
  const isMeant = (one: X509Certificate): boolean => !issuers.some((issuer) => keyHandle(issuer) === keyHandle(one));
  return {
    keys: all.filter(({ certificate }) => isMeant(certificate)).map((one) => ({ format: 'x509', ...one })),
    issuers,
    leftOut: issuers.map((issuer) => `${nameCertificate(issuer)} is left out: it only completes the chain`),
  };
}

async function keysOfHolding(lookup: Lookup, opened: Opened): Promise<NamedKeys> {
  const { holding, keyId, origin } = opened;
  if (holding.kind === 'openpgp') {
    const isOwn = holding.signers.size > 0;
    if (keyId) {
      const named = pickOpenPgp(namedKeys(holding.certificates, keyId, true), keyId, `${origin.label}#${keyId}`);
      if (!named) throw new KeysignError('key-not-found', `${origin.label} holds no key ${keyId}`);
      return onlyKeys([named], isOwn);
    }
    return {
      keys: holding.certificates.map((certificate) => ({ format: 'openpgp', certificate, subkey: null })),
      unusable: holding.unusable,
      leftOut: [
        ...holding.unusable.map(describeUnusable),
        ...holding.skipped.map(({ message }) => `a certificate is left out: ${message}`),
      ],
      isOwn,
    };
  }
  const half = await publicHalfOf(lookup, opened);
  const format = naturalFormat(half);
  if (holding.kind === 'public' && format === 'x509')
    return { ...onlyKeys([], false), ...keysOfBundle(half.certificates) };
  const own = keyInFormat(half, format, lookup.context.clock.now());
  // A device's other certificates have nothing to do with this key name.
  if (own.format !== 'x509' || !opened.content) return onlyKeys([own], holding.kind !== 'public');
  const x509 = half.certificates.filter((one) => one.format === 'x509');
  return { ...onlyKeys([], true), ...keysOfBundle(x509, own.certificate) };
}

/**
 * Adds the keys in the text that opening it did not return: a second SSH key, say, or a certificate of another format.
 */
function withLooseKeys(taken: NamedKeys, content: Buffer): NamedKeys {
  const { ssh, bare, x509 } = looseKeysIn(content);
  const bundle = keysOfBundle(taken.keys.some(({ format }) => format === 'x509') ? [] : x509);
  const keys = [...taken.keys, ...bundle.keys];
  const isKnown = ({ key, certificate, blob }: SshIdentity): boolean =>
    keys.some((known) => {
      const knownKey = publicKeyOf(known);
      return known.format === 'ssh'
        ? known.identity.blob.equals(blob)
        : !certificate && knownKey && sameKey(knownKey, key);
    });
  for (const identity of [...ssh, ...bare.map(plainIdentity)])
    if (!isKnown(identity)) keys.push({ format: 'ssh', identity });
  return {
    ...taken,
    keys,
    issuers: [...(taken.issuers ?? []), ...(bundle.issuers ?? [])],
    crls: crlsIn(content),
    leftOut: [...taken.leftOut, ...bundle.leftOut],
    isOwn: taken.isOwn && keys.length === taken.keys.length,
  };
}

export async function keysNamed(lookup: Lookup, name: string): Promise<NamedKeys> {
  const read = filesFirst(lookup.context);
  const isInput = name === '-' && !statIfVisible(resolvePath(lookup.context, name));
  const opened = isInput ? await openInput(lookup.context) : await openNamed(lookup, await read(name), read);
  if (isId(opened)) return keysOfId(lookup, opened);
  // Opening a literal key reads only its first line, but the argument may hold a whole list.
  const content = looksLikeKeyLine(withoutKeyPrefix(name)) ? Buffer.from(name) : opened.content;
  const taken = await keysOfHolding(lookup, opened);
  try {
    return content && !opened.keyId ? withLooseKeys(taken, content) : taken;
  } catch (error) {
    throw about(opened.origin.label, error);
  }
}
