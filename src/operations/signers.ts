// Adds, retires and revokes signers.

import type { OpenPgpCertificate } from '../crypto/openpgp/certificate.js';
import { encodeCertificate } from '../crypto/openpgp/keyring.js';
import { emailOf, parseKeyId } from '../crypto/openpgp/names.js';
import { sameKey } from '../crypto/public-key.js';
import type { Format } from '../crypto/signer.js';
import { encodeKeyLine, parseIdentity, plainIdentity } from '../crypto/ssh/identity.js';
import { sshFingerprint } from '../crypto/ssh/key.js';
import type { X509Certificate } from '../crypto/x509/certificate.js';
import { encodeArmor } from '../encoding/armor.js';
import { asBuffer } from '../encoding/bytes.js';
import { printable } from '../encoding/escape.js';
import { decodeText } from '../encoding/text.js';
import { hasCode, KeysignError } from '../errors.js';
import { armorCertificate } from '../formats/openpgp/certify.js';
import { noOpenPgpCertificate, openPgpKeysOf } from '../formats/openpgp/sign-data.js';
import type { Context } from '../host/context.js';
import type { Lookup, Wanted } from '../keys/holding.js';
import { parseKeyName } from '../keys/name.js';
import { wantedOf } from '../keys/openpgp-choice.js';
import { resolvePublicHalf } from '../keys/public-half.js';
import { openSource } from '../keys/source.js';
import { readTrustSources, type TrustPaths } from '../trust/load.js';
import { type RosterEntry, readRoster } from '../trust/roster.js';
import { parseAllowedSigners } from '../trust/store/allowed-signers.js';
import { append, dropRetirement, keyOnLine, retireLines, retirementLine } from '../trust/store/edit.js';
import { chooseDestination, editTrustFile, isEditable, writeDestination } from './trust-store.js';

/** A signer, as a change to the text of a trust file. */
export interface NewSigner {
  readonly format: Format;
  readonly signer: string;
  readonly fingerprint: string;
  /** For a file of its own in a directory. */
  readonly fileName: string;
  readonly isAuthority?: boolean;
  /** What would withdraw it. */
  readonly revocation: string;
  change(text: string): string;
}

/** With `email`, the certificate's other user ids are left out: its owner could have added any. */
export function openPgpSigner({ raw, primary, userIds }: OpenPgpCertificate, email?: string): NewSigner {
  const isKept = (userId: string): boolean =>
    email === undefined || emailOf(userId)?.toLowerCase() === email.toLowerCase();
  const armored = armorCertificate(
    encodeCertificate({
      ...raw,
      userIds: new Map([...raw.userIds].filter(([, { value }]) => isKept(value.toString()))),
    }),
  );
  const signer = userIds.filter(isKept).join(', ');
  const change = (text: string): string =>
    text.includes(armored.trim()) ? text : append(text, `# ${printable(signer)} ${primary.fingerprint}\n${armored}`);
  return {
    format: 'openpgp',
    signer,
    fingerprint: primary.fingerprint,
    revocation: primary.fingerprint,
    fileName: `${emailOf(userIds[0] ?? '') ?? primary.fingerprint}.asc`,
    change,
  };
}

export function sshSigner(
  { clock }: Context,
  { key, certificates }: Wanted,
  principals: string,
  certAuthority = false,
): NewSigner {
  if (printable(principals) !== principals || /^#|["<>\s]/.test(principals) || principals === '')
    throw new KeysignError('usage', `"${principals}" is not an email address`);
  const certificate = certificates.find(({ format }) => format === 'ssh');
  const identity = certificate && !certAuthority ? parseIdentity(asBuffer(certificate.data)) : plainIdentity(key);
  const change = (text: string): string => {
    const isThere = parseAllowedSigners(text, '', clock.utcOffset).signers.some(
      (line) =>
        line.blob.equals(identity.blob) &&
        line.principals === principals &&
        line.certAuthority === certAuthority &&
        line.validBefore === null &&
        line.namespaces === null,
    );
    return isThere
      ? text
      : append(text, `${principals} ${certAuthority ? 'cert-authority ' : ''}${encodeKeyLine(identity)}`);
  };
  return {
    format: 'ssh',
    signer: principals,
    fingerprint: sshFingerprint(key),
    fileName: principals,
    revocation: encodeKeyLine(plainIdentity(key)),
    change,
  };
}

export function x509Signer({ fingerprint, emails, subject, isAuthority, der }: X509Certificate): NewSigner {
  const signer = `${emails[0] ?? subject.text}${isAuthority ? ' (an authority, which can vouch for any address)' : ''}`;
  const pem = encodeArmor('CERTIFICATE', der);
  const change = (text: string): string =>
    text.includes(pem.trim()) ? text : append(text, `# ${printable(signer)} ${fingerprint}\n${pem}`);
  return {
    format: 'x509',
    isAuthority,
    signer,
    fingerprint,
    fileName: `${emails[0] ?? fingerprint}.pem`,
    revocation: pem.trim(),
    change,
  };
}

/** The entry that makes a key's signatures in one format good. `email` is asked for only where the key carries none. */
export async function signerEntry(
  context: Context,
  half: Wanted,
  format: Format,
  email: () => Promise<string>,
): Promise<NewSigner> {
  if (format === 'ssh') return sshSigner(context, half, await email());
  if (format === 'x509') {
    // Just this certificate. Its authority would vouch for others too, and is added by naming its own file.
    const [certificate] = (await import('../crypto/x509/selection.js')).chainFor(
      half.key,
      half.certificates,
      context.clock.now(),
    );
    return x509Signer(certificate);
  }
  const [found] = openPgpKeysOf({ publicKey: half.key, certificates: half.certificates }, context.clock.now());
  if (!found) throw noOpenPgpCertificate(half.key);
  return openPgpSigner(found.certificate);
}

export async function loadRoster(lookup: Lookup, paths: TrustPaths): ReturnType<typeof readRoster> {
  return readRoster(
    lookup.context.clock,
    await readTrustSources(lookup, 'signers', paths.signers),
    await readTrustSources(lookup, 'revoked', paths.revoked),
  );
}

/** The public halves that a key name stands for: of a file with several certificates, all. */
export async function halvesNamed(lookup: Lookup, who: string): Promise<Wanted[]> {
  const opened = await openSource(lookup, await parseKeyName(lookup.context, who));
  if (!('holding' in opened) || opened.keyId || opened.holding.kind !== 'openpgp')
    return [await resolvePublicHalf(lookup, who)];
  return opened.holding.certificates.flatMap((certificate) => wantedOf({ certificate, key: certificate.primary }));
}

/** The entries that an address, a fingerprint or a key name picks, with every other entry for the same keys. */
export async function findEntries(
  lookup: Lookup,
  entries: readonly RosterEntry[],
  who: string,
): Promise<RosterEntry[]> {
  const name = (parseKeyId(who)?.hex ?? who).toLowerCase();
  const byName = entries.filter(({ names }) => names.includes(name));
  if (byName.length > 0)
    return entries.filter(
      ({ fingerprint, isAuthority, names }) =>
        names.includes(name) || (!isAuthority && byName.some((one) => one.fingerprint === fingerprint)),
    );
  const halves = await halvesNamed(lookup, who).catch((error: unknown) => {
    if (hasCode(error, 'key-not-found')) return [];
    throw error;
  });
  return entries.filter(({ keys }) => keys.some((key) => halves.some((half) => sameKey(key, half.key))));
}

/** Ends an entry at `time`. What it signed until then stays good. Returns the file that says so. */
export async function retire(lookup: Lookup, entry: RosterEntry, time: number, paths: TrustPaths): Promise<string> {
  const { format, fingerprint, signer, file, validUntil } = entry;
  if ((validUntil ?? Infinity) <= time) return file;
  if (format === 'ssh') {
    const isMeant: Parameters<typeof retireLines>[3] = (line) => {
      const identity = keyOnLine(line);
      return line.principals === signer && (!identity || sshFingerprint(identity.key) === fingerprint);
    };
    editTrustFile(file, (text) => retireLines(text, time, lookup.context.clock.utcOffset, isMeant));
    return file;
  }
  const destination = isEditable(file)
    ? { path: file }
    : await chooseDestination(lookup, 'signers', format, `${fingerprint}.retired`, paths.signers);
  await writeDestination(lookup, destination, (text) => append(text, retirementLine(fingerprint, time)));
  return destination.path;
}

/** Takes back a certificate's retirement, in whichever file it stands. Says whether there was one. */
export async function unretire(lookup: Lookup, fingerprint: string, paths: TrustPaths): Promise<boolean> {
  const files = (await readTrustSources(lookup, 'signers', paths.signers)).filter(({ label }) => isEditable(label));
  const drop = (text: string): string => dropRetirement(text, fingerprint, lookup.context.clock.utcOffset);
  return (
    files.filter(({ data, label }) => drop(decodeText(data)) !== decodeText(data) && editTrustFile(label, drop))
      .length > 0
  );
}

/** Withdraws an entry for all time, and returns the file that says so. */
export async function revoke(
  lookup: Lookup,
  { format, revocation, signer, fingerprint }: Pick<RosterEntry, 'format' | 'revocation' | 'signer' | 'fingerprint'>,
  given?: readonly string[],
): Promise<string> {
  const destination = await chooseDestination(lookup, 'revoked', format, signer ?? fingerprint, given);
  const entry = `${signer ? `# ${printable(signer)}\n` : ''}${revocation}`;
  await writeDestination(lookup, destination, (text) =>
    `\n${text}`.includes(`\n${revocation}\n`) ? text : append(text, entry),
  );
  return destination.path;
}
