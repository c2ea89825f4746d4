// A fingerprint covers bytes that the issuer has not signed, so a holder can re-encode their certificate to change it.
// This lists the fingerprints that the original may have had, so that a revocation by fingerprint still matches.
import { fromBigInt, toBigInt, upperHex } from '../../encoding/bytes.js';
import { der, derInteger, derSequence, derUnsigned, parseDerSequence, TAG } from '../../encoding/der.js';
import { tryParse } from '../../errors.js';
import type { CurveName } from '../algorithms.js';
import { digestOf } from '../digest.js';
import type { X509Certificate } from './certificate.js';

/** The order of each curve's group: SEC 2, and RFC 5639. */
const ORDERS: Readonly<Record<CurveName, bigint>> = {
  'P-256': 0xffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551n,
  'P-384': 0xffffffffffffffffffffffffffffffffffffffffffffffffc7634d81f4372ddf581a0db248b0a77aecec196accc52973n,
  'P-521':
    0x1fffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffa51868783bf2f966b7fcc0148f709a5d03bb5c9b8899c47aebb6fb71e91386409n,
  secp256k1: 0xfffffffffffffffffffffffffffffffebaaedce6af48a03bbfd25e8cd0364141n,
  brainpoolP256r1: 0xa9fb57dba1eea9bc3e660a909d838d718c397aa3b561a6f7901e0e82974856a7n,
  brainpoolP384r1: 0x8cb91e82a3386d280f5d6f7e50e641df152f7109ed5456b31f166e6cac0425a7cf3ab6af6b7fc3103b883202e9046565n,
  brainpoolP512r1:
    0xaadd9db8dbe9c48b3fd4e6ae33c9fc07cb308db3b3c9d20ed6639cca70330870553e5c414ca92619418661197fac10471db1d381085ddaddb58796829ca90069n,
};

/** Where (r, s) is a valid ECDSA signature, so is (r, n − s). The issuer's curve is not known here, so each is tried. */
function twinsOf(signature: Buffer): Buffer[] {
  const [r, s] = tryParse(() => parseDerSequence(signature).map(derUnsigned)) ?? [];
  if (!r || !s) return [];
  return Object.values(ORDERS)
    .filter((order) => order > toBigInt(s))
    .map((order) => derSequence(derInteger(r), derInteger(fromBigInt(order - toBigInt(s)))));
}

/**
 * The SHA-1 and SHA-256 fingerprints of the certificate as it is, and of each DER form that its issuer may have
 * written.
 */
export function possibleFingerprints(certificate: X509Certificate): string[] {
  const { signed, signature, algorithm } = certificate;
  const identifier = parseDerSequence(certificate.der)[1]?.raw ?? Buffer.alloc(0);
  const written = [signature, ...(algorithm?.type === 'ecdsa' ? twinsOf(signature) : [])].map((value) =>
    derSequence(signed, identifier, der(TAG.bitString, Buffer.of(0), value)),
  );
  const fingerprintsOf = (data: Buffer): string[] => [digestOf('sha1', data), digestOf('sha256', data)].map(upperHex);
  return [...new Set([certificate.der, ...written].flatMap(fingerprintsOf))];
}
