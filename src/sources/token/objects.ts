// From a token's objects to its key pairs.
import { X509Certificate } from 'node:crypto';
import { CURVES, EDWARDS, findCurve } from '../../crypto/algorithms.js';
import { ED25519_LEGACY_OID } from '../../crypto/openpgp/key.js';
import { ecdsaKey, edwardsKey, fromKeyObject, type PublicKey, rsaKey, sameKey } from '../../crypto/public-key.js';
import { isIssuerIn, x509Certificates } from '../../crypto/x509/selection.js';
import { stripZeros } from '../../encoding/bytes.js';
import { derContent, parseDerValues, TAG } from '../../encoding/der.js';
import { tryParse } from '../../errors.js';
import { isAttestationKey, isStatement } from './attestation-objects.js';
import { KEY_TYPE, type Token, type TokenObject } from './messages.js';
import type { TokenUri } from './uri.js';

export interface TokenKey {
  readonly token: Token;
  readonly publicKey: PublicKey;
  /** The visible objects of this key pair: at least one. */
  readonly objects: [TokenObject, ...TokenObject[]];
  /** Its own certificates. */
  readonly certificates: readonly Buffer[];
  /** Every certificate that was found with it, for chains. */
  readonly allCertificates: readonly Buffer[];
}

/** Tokens give a point bare or inside an OCTET STRING. Both may start with 04, so only the length tells. */
function barePoint(point: Buffer, length: number): Buffer {
  return point.length === length ? point : derContent(parseDerValues(point)[0], TAG.octetString);
}

function readCertificate(der: Buffer): X509Certificate | null {
  try {
    const certificate = new X509Certificate(der);
    return certificate.publicKey && certificate;
  } catch {
    return null;
  }
}

export function publicKeyOf({ keyType, modulus, exponent, parameters, point, value }: TokenObject): PublicKey | null {
  return tryParse(() => {
    const certificate = value && readCertificate(value);
    if (certificate) return fromKeyObject(certificate.publicKey);
    if (modulus && exponent) return rsaKey(stripZeros(modulus), stripZeros(exponent));
    const name = parameters && parseDerValues(parameters)[0]?.content;
    if (!name || !point) return null;
    const oid = name.toString('hex');
    const isEd25519 = oid === EDWARDS.ed25519.oid || oid === ED25519_LEGACY_OID || name.toString() === 'edwards25519';
    if (isEd25519) return edwardsKey('ed25519', barePoint(point, EDWARDS.ed25519.bytes));
    const curve = keyType === KEY_TYPE.ec ? findCurve((candidate) => candidate.oid === oid) : undefined;
    return curve ? ecdsaKey(curve, barePoint(point, 1 + 2 * CURVES[curve].bytes)) : null;
  });
}

type Pair = Pick<TokenKey, 'publicKey' | 'objects'>;

/** A YubiKey's attestation objects are left out: they give a slot's public key, but certify no person. */
function certificatesAmong(objects: readonly TokenObject[]): Buffer[] {
  return objects.flatMap((object) =>
    object.value && !isStatement(object) && !isAttestationKey(object) ? [object.value] : [],
  );
}

function isPairOf(key: Pair, { id, label }: TokenObject): boolean {
  return key.objects.some((object) => object.id === id && (id !== '' || object.label === label));
}

/** `privateVisible` says that private keys would be among the objects, so a public key with none is no key pair. */
export function keyPairsOf(token: Token, objects: readonly TokenObject[], privateVisible: boolean): TokenKey[] {
  const allCertificates = certificatesAmong(objects);
  if (privateVisible && !objects.some(({ type }) => type === 'private')) return [];
  const keys: Pair[] = [];
  for (const object of objects) {
    const publicKey = publicKeyOf(object);
    const known = keys.find((key) =>
      publicKey ? sameKey(key.publicKey, publicKey) : object.type === 'private' && isPairOf(key, object),
    );
    if (known) known.objects.push(object);
    // A certificate with a key pair's id and another public key is left over from an earlier pair.
    else if (
      publicKey &&
      !(
        object.type === 'cert' &&
        object.id &&
        keys.some((key) => key.objects[0].type === 'public' && isPairOf(key, object))
      )
    )
      keys.push({ publicKey, objects: [object] });
  }
  const pairs = keys.map((key) => ({ ...key, token, certificates: certificatesAmong(key.objects), allCertificates }));
  if (privateVisible) return pairs.filter((key) => key.objects.some(({ type }) => type === 'private'));
  // A certificate that stands alone and has issued another is only a part of that one's chain.
  const bundle = x509Certificates(allCertificates.map((data) => ({ format: 'x509', data })));
  const issuers = bundle.filter((certificate) => isIssuerIn(bundle, certificate));
  const isIssuer = ({ value }: TokenObject): boolean => issuers.some(({ der }) => value?.equals(der));
  return pairs.filter((key) => !key.objects.every(isIssuer));
}

/** False only where the token says so, which most do only after a login. */
export function maySign({ objects }: TokenKey): boolean {
  const secret = objects.filter(({ type }) => type === 'private');
  return secret.length === 0 || secret.some((object) => object.maySign !== false);
}

export function isForAttestation({ objects }: TokenKey): boolean {
  return objects.some(isAttestationKey);
}

/** What OpenSC and ykcs11 call the maker of a PIV card. */
const PIV_MAKERS = ['piv_II', 'Yubico (www.yubico.com)'];

/**
 * Whether OpenSC and ykcs11 are showing the same card. Their serial numbers differ, but a reader holds only one card.
 */
function areOneCard({ place: one }: Token, { place: other }: Token): boolean {
  const reader = one['slot-description'];
  const areBothViews = PIV_MAKERS.every((maker) => [one.manufacturer, other.manufacturer].includes(maker));
  return areBothViews && reader !== '' && reader === other['slot-description'];
}

/**
 * Drops a key that is seen twice on one card. Other tokens with the same key may be two devices, each with its own PIN.
 */
export function distinctKeys(keys: readonly TokenKey[]): TokenKey[] {
  return keys.filter(
    (key, index) =>
      !keys
        .slice(0, index)
        .some(({ token, publicKey }) => areOneCard(token, key.token) && sameKey(publicKey, key.publicKey)),
  );
}

/** The type is not compared: the public object or the certificate stands for its private key. */
export function matchesObject(uri: TokenUri, { objects }: TokenKey): boolean {
  return objects.some(({ id, label }) => id === (uri.id ?? id) && label === (uri.object ?? label));
}

/** The URI to paste for a key: enough to tell it from any other, with the module if it was named. */
export function uriOfKey({ token, objects }: TokenKey, asked: TokenUri): TokenUri {
  const { model, manufacturer, serial, token: name } = token.place;
  const [{ id, label }] = objects;
  const query = { 'module-path': asked['module-path'], 'module-name': asked['module-name'], 'x-hash': asked['x-hash'] };
  return { model, manufacturer, serial, token: name, id: id || undefined, object: label || undefined, ...query };
}
