// Adds, retires and revokes signers.
import type { OpenPgpCertificate } from '../crypto/openpgp/certificate.js';
import { encodeCertificate } from '../crypto/openpgp/keyring.js';
import { emailOf, parseKeyId } from '../crypto/openpgp/names.js';
import { sameKey } from '../crypto/public-key.js';
import type { Format } from '../crypto/signer.js';
import { encodeKeyLine, parseIdentity, plainIdentity } from '../crypto/ssh/identity.js';
import { sshFingerprint } from '../crypto/ssh/key.js';
import { asBuffer } from '../encoding/bytes.js';
import { printable } from '../encoding/escape.js';
import { KeysignError } from '../errors.js';
import { armorCertificate } from '../formats/openpgp/certify.js';
import { noOpenPgpCertificate, openPgpKeysOf } from '../formats/openpgp/sign-data.js';
import type { Context } from '../host/context.js';
import type { Lookup, Wanted } from '../keys/holding.js';
import { resolvePublicHalf } from '../keys/public-half.js';
import { parseAllowedSigners } from '../trust/allowed-signers.js';
import { append, dropRetirement, keyOnLine, retireLines, retirementLine } from '../trust/edit.js';
import { readTrustSources, type TrustPaths } from '../trust/load.js';
import { type RosterEntry, readRoster } from '../trust/roster.js';
import { chooseDestination, editTrustFile, writeDestination } from './trust-store.js';

/** A signer, as a change to the text of a trust file. */
export interface NewSigner {
  readonly format: Format;
  readonly signer: string;
  readonly fingerprint: string;
  /** For a file of its own in a directory. */
  readonly fileName: string;
  change(text: string): string;
}

export function openPgpSigner({ clock }: Context, { raw, primary, userIds }: OpenPgpCertificate): NewSigner {
  const armored = armorCertificate(encodeCertificate(raw));
  const signer = userIds.join(', ');
  const change = (text: string): string => {
    const restored = dropRetirement(text, primary.fingerprint, clock.utcOffset);
    return restored.includes(armored.trim())
      ? restored
      : append(restored, `# ${printable(signer)} ${primary.fingerprint}\n${armored}`);
  };
  return {
    format: 'openpgp',
    signer,
    fingerprint: primary.fingerprint,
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
  if (printable(principals) !== principals || /^#|["\s]/.test(principals) || principals === '')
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
  return { format: 'ssh', signer: principals, fingerprint: sshFingerprint(key), fileName: principals, change };
}

/** The entry that makes a key's signatures in one format good. `email` is asked for only where the key carries none. */
export async function signerEntry(
  context: Context,
  half: Wanted,
  format: Format,
  email: () => Promise<string>,
): Promise<NewSigner> {
  if (format === 'ssh') return sshSigner(context, half, await email());
  const [found] = openPgpKeysOf({ publicKey: half.key, certificates: half.certificates }, context.clock.now());
  if (!found) throw noOpenPgpCertificate(half.key);
  return openPgpSigner(context, found.certificate);
}

export async function loadRoster(lookup: Lookup, paths: TrustPaths): Promise<ReturnType<typeof readRoster>> {
  return readRoster(
    lookup.context.clock,
    await readTrustSources(lookup, 'signers', paths.signers),
    await readTrustSources(lookup, 'revoked', paths.revoked),
  );
}

/** The entries that an address, a fingerprint or a key name picks. */
export async function findEntries(
  lookup: Lookup,
  entries: readonly RosterEntry[],
  who: string,
): Promise<RosterEntry[]> {
  const name = (parseKeyId(who)?.hex ?? who).toLowerCase();
  const byName = entries.filter(({ names }) => names.includes(name));
  if (byName.length > 0) return byName;
  const half = await resolvePublicHalf(lookup, who).catch((error: unknown) => {
    if (error instanceof KeysignError && error.code === 'key-not-found') return null;
    throw error;
  });
  return entries.filter(({ keys }) => half && keys.some((key) => sameKey(key, half.key)));
}

/** Ends the entries at `time`. What they signed until then stays good. */
export async function retire(lookup: Lookup, entries: readonly RosterEntry[], time: number): Promise<void> {
  for (const { format, fingerprint, signer, file, validUntil } of entries) {
    if ((validUntil ?? Infinity) <= time) continue;
    const { utcOffset } = lookup.context.clock;
    const isMeant: Parameters<typeof retireLines>[3] = (line) => {
      const identity = keyOnLine(line);
      return line.principals === signer && (!identity || sshFingerprint(identity.key) === fingerprint);
    };
    editTrustFile(file, (text) =>
      format === 'ssh' ? retireLines(text, time, utcOffset, isMeant) : append(text, retirementLine(fingerprint, time)),
    );
  }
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
    text.split('\n').includes(revocation) ? text : append(text, entry),
  );
  return destination.path;
}
