// Gets a signer ready for a format: the key from its name, then its certificates from where the user keeps them.
import { encodeCertificate } from '../crypto/openpgp/raw.js';
import { type PublicKey, sameKey } from '../crypto/public-key.js';
import { type Certificate, FORMATS, type Format, type Signer, withCertificates } from '../crypto/signer.js';
import { keyLabel } from '../crypto/ssh/key.js';
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import type { Settings } from '../git/settings.js';
import { configuredCertificates, openCertificateFile } from '../keys/configured.js';
import { type KeyRequest, resolveKey } from '../keys/resolve.js';
import type { Holding } from '../sources/holding.js';

export function configuredFormat(settings: Settings): Promise<Format | null> {
  return settings.choice('gpg.format', FORMATS);
}

/** The certificates in a file that are for this key. */
export function certificatesFor(key: PublicKey, holding: Holding): readonly Certificate[] {
  if (holding.kind === 'public')
    return [holding.key, ...(holding.otherKeys ?? [])].some((one) => sameKey(one, key)) ? holding.certificates : [];
  if (holding.kind !== 'openpgp') return [];
  return holding.certificates
    .filter(({ keys }) => keys.some(({ publicKey }) => publicKey && sameKey(publicKey, key)))
    .map(({ raw }) => ({ format: 'openpgp', data: encodeCertificate(raw) }));
}

/** The key's certificates among the configured files, with the other X.509 certificates there if they are needed. */
export async function configuredCertificatesFor(
  lookup: Lookup,
  key: PublicKey,
  forX509 = false,
): Promise<Certificate[]> {
  const holdings = (await configuredCertificates(lookup)).map(({ holding }) => holding);
  const own = holdings.flatMap((holding) => certificatesFor(key, holding));
  // A chain may be spread over several files. If X.509 is asked for and the key has no certificate, the others are
  // still passed on, so that the error can say which key they are for.
  const others = holdings.flatMap((holding) =>
    holding.kind === 'public' ? holding.certificates.filter(({ format }) => format === 'x509') : [],
  );
  return forX509 || own.some(({ format }) => format === 'x509') ? [...own, ...others] : own;
}

/** A certificate that is named for this call replaces the key's own, and must be for the key. */
export function withNamedCertificate(signer: Signer, holding: Holding, label: string): Signer {
  const certificates = certificatesFor(signer.publicKey, holding);
  if (certificates.length > 0) return withCertificates(signer, certificates);
  throw new KeysignError(
    'no-certificate',
    `${label} holds no certificate for ${keyLabel(signer.publicKey)}`,
    'name the certificate that was made for this key',
  );
}

export async function prepareSigner(lookup: Lookup, request: KeyRequest, certificatePath?: string): Promise<Signer> {
  const named = certificatePath === undefined ? null : await openCertificateFile(lookup, certificatePath);
  const signer = await resolveKey(lookup, request);
  if (named) return withNamedCertificate(signer, named.holding, named.origin.label);
  if (request.format === 'ssh') return signer;
  return withCertificates(signer, [
    ...(signer.certificates ?? []),
    ...(await configuredCertificatesFor(lookup, signer.publicKey, request.format === 'x509')),
  ]);
}
