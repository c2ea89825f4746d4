// Finds the X.509 certificate that an id names, and its key: in the settings, else in gpgsm's keybox.
import { emailOf } from '../crypto/openpgp/names.js';
import { sameKey } from '../crypto/public-key.js';
import { type Certificate, type Signer, withCertificates } from '../crypto/signer.js';
import { nameCertificate, type X509Certificate } from '../crypto/x509/certificate.js';
import { signingFault, x509Certificates } from '../crypto/x509/selection.js';
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { GnupgHome } from '../gnupg/home.js';
import { BLOB } from '../gnupg/keybox.js';
import type { HiddenKey, Holding, WantedKey } from '../sources/holding.js';
import { configuredCertificates, configuredKeys } from './configured.js';
import { type IdName, showId } from './name.js';
import { openInSearch, reveal } from './open.js';
import { findPrivateHalf } from './private-half.js';
import type { KeyPurpose, NoMatch } from './purpose.js';

/** As gpgsm does: by fingerprint or its last digits, by address, or by a part of the subject. */
function isNamed({ fingerprint, emails, subject }: X509Certificate, name: string): boolean {
  const hex = /^(?:0x)?([0-9A-F]{8,40})$/i.exec(name.replace(/[: ]/g, ''))?.[1];
  if (hex) return fingerprint.endsWith(hex.toUpperCase());
  const email = emailOf(name.toLowerCase());
  return email
    ? emails.some((own) => own.toLowerCase() === email)
    : subject.text.toLowerCase().includes(name.toLowerCase());
}

/** The named certificates' keys, those that can sign now first, each with the whole bundle for its chain. */
function wantedIn(bundle: readonly Certificate[], name: string, now: number): WantedKey[] {
  const named = x509Certificates(bundle)
    .filter((certificate) => isNamed(certificate, name))
    .sort((a, b) => b.notBefore - a.notBefore);
  const usable = named.filter((certificate) => !signingFault(certificate, now));
  return (usable.length > 0 ? usable : named).flatMap((certificate) =>
    certificate.publicKey
      ? [
          {
            key: certificate.publicKey,
            certificates: [{ format: 'x509', data: certificate.der, isNamed: true } as const, ...bundle],
            description: `certificate ${nameCertificate(certificate)}`,
          },
        ]
      : [],
  );
}

function certificatesIn(holding: Holding): readonly Certificate[] {
  if (holding.kind === 'private') return holding.signer.certificates ?? [];
  return holding.kind === 'public' ? holding.certificates : [];
}

export async function x509KeysById(
  lookup: Lookup,
  name: string,
): Promise<{ wanted: WantedKey[]; hidden: HiddenKey[] }> {
  const { context } = lookup;
  const holdings = [
    ...(await configuredKeys(lookup, openInSearch(null))).opened,
    ...(await configuredCertificates(lookup)),
  ].map(({ holding }) => holding);
  const configured = wantedIn(holdings.flatMap(certificatesIn), name, context.clock.now());
  const inHome = configured.length > 0 ? [] : ((await (await GnupgHome.open(context))?.blocks(BLOB.x509, 'all')) ?? []);
  const wanted = [
    ...configured,
    ...wantedIn(
      inHome.map((data) => ({ format: 'x509', data })),
      name,
      context.clock.now(),
    ),
  ];
  return { wanted, hidden: holdings.filter((holding) => holding.kind === 'hidden') };
}

export async function chooseX509ById(lookup: Lookup, name: IdName, { namedBy }: KeyPurpose): Promise<Signer | NoMatch> {
  const {
    wanted: [first, ...others],
    hidden,
  } = await x509KeysById(lookup, name.id);
  const advice =
    'import its key into gpgsm, or name the file or device that holds it in user.signingKey or keysign.key';
  if (first)
    return findPrivateHalf(lookup, { wanted: [first, ...others], namedBy, description: first.description, advice });
  // The certificate in a PKCS#12 file cannot be read without the passphrase, so these come last.
  for (const holding of hidden) {
    const signer = await reveal(lookup.context, holding);
    const found = wantedIn(signer.certificates ?? [], name.id, lookup.context.clock.now()).find(({ key }) =>
      sameKey(key, signer.publicKey),
    );
    if (found) return withCertificates(signer, found.certificates);
  }
  const noMatch = new KeysignError(
    'key-not-found',
    `no key matches ${showId(name)}, named by ${namedBy}: it is not a key file, nor an X.509 certificate in keysign.key, keysign.certificate or gpgsm`,
    'to name a file, run: git config --global user.signingKey PATH.p12',
  );
  return { noMatch };
}
