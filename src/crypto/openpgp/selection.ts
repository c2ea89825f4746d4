// Which key of which certificate a name means, and whether it may sign.
import { formatTime, isAhead } from '../../encoding/time.js';
import { KeysignError } from '../../errors.js';
import { type CertifiedKey, KEY_FLAG, type OpenPgpCertificate } from './certificate.js';
import { algorithmRefusal } from './key.js';
import { hasKeyId, parseKeyId, userIdTests } from './names.js';

/** gpg's command that extends a key by a year. */
export function renewalCommand({ key, certificate: { primary } }: SigningKey): string {
  return `gpg --quick-set-expire ${primary.fingerprint} 1y${key.expires === primary.expires ? '' : ` ${key.fingerprint}`}`;
}

/** Why a key may not sign now; null if it may. */
export function signingFault(signing: SigningKey, now: number): KeysignError | null {
  const { key } = signing;
  const fault = (text: string, ...hints: string[]): KeysignError =>
    new KeysignError('key-unusable', `OpenPGP key ${key.fingerprint} ${text}`, ...hints);
  if (key.revoked !== null) return fault(`was revoked on ${formatTime(key.revoked)}`, 'name another key');
  if (key.expires !== null && key.expires <= now) {
    return fault(
      `expired on ${formatTime(key.expires)}`,
      // gpg reads no version 6 key.
      ...(key.version === 6
        ? []
        : [`to extend it, run this, and export it again if it is kept in a file: ${renewalCommand(signing)}`]),
      'if keysign made the certificate, renew it, and name the new file in keysign.certificate: keysign key cert --format openpgp --expires 1y > NEW-FILE',
    );
  }
  if (isAhead(key.created, now))
    return fault(`is dated ${formatTime(key.created)}, in the future`, "check this machine's clock");
  if (!(key.flags & KEY_FLAG.sign))
    return fault('is not marked for signing', 'name a key that is, or add a signing subkey');
  const refusal = algorithmRefusal(key.algorithm);
  if (refusal) return fault(`cannot sign: ${refusal}`, 'name another key');
  if (!key.publicKey) return fault(`uses algorithm ${key.algorithm} in a form that keysign cannot sign with`);
  return key.crossCertified
    ? null
    : fault(
        'is a subkey with no back-signature',
        `to add one, run: gpg --edit-key ${key.fingerprint} cross-certify save`,
      );
}

export interface SigningKey {
  readonly certificate: OpenPgpCertificate;
  readonly key: CertifiedKey;
}

/** The signing subkeys, newest first, then the primary key. */
function byPreference(certificate: OpenPgpCertificate): CertifiedKey[] {
  const subkeys = certificate.keys.slice(1).filter(({ flags }) => flags & KEY_FLAG.sign);
  return [...subkeys.reverse().sort((a, b) => b.created - a.created), certificate.primary];
}

/**
 * The certificates that an id means. Anyone can bind another's key as a subkey, so the certificate whose primary key it
 * is comes before those that it has signed back, and those before any that merely claim it.
 */
function ownersOf(certificates: readonly OpenPgpCertificate[], hex: string): OpenPgpCertificate[] {
  const tests: ((certificate: OpenPgpCertificate) => boolean)[] = [
    ({ primary }) => hasKeyId(primary, hex),
    ({ keys }) => keys.some((key) => hasKeyId(key, hex) && key.crossCertified),
    ({ keys }) => keys.some((key) => hasKeyId(key, hex)),
  ];
  return tests.map((test) => certificates.filter(test)).find((found) => found.length > 0) ?? [];
}

/**
 * The keys that a name means, best first, whether or not they may sign. Without a name, all keys.
 * With `pinSubkey`, a subkey's id means that subkey even without `!`.
 */
export function namedKeys(
  certificates: readonly OpenPgpCertificate[],
  name: string | null,
  pinSubkey = false,
): SigningKey[] {
  const id = name === null ? null : parseKeyId(name);
  const test =
    name === null || id
      ? undefined
      : userIdTests(name).find((one) => certificates.some(({ userIds }) => userIds.some(one)));
  return (id ? ownersOf(certificates, id.hex) : certificates).flatMap((certificate) => {
    const named = id && certificate.keys.find((key) => hasKeyId(key, id.hex));
    if (named && (id.exact || (pinSubkey && named !== certificate.primary))) return [{ certificate, key: named }];
    const matches = id ? named : name === null || (test && certificate.userIds.some(test));
    return matches ? byPreference(certificate).map((key) => ({ certificate, key })) : [];
  });
}

/** Those that may sign now. If there is none, throws the reason for the best one. */
export function usableKeys(keys: readonly SigningKey[], now: number): SigningKey[] {
  const usable = keys.filter((key) => !signingFault(key, now));
  if (usable.length === 0 && keys[0]) throw signingFault(keys[0], now);
  return usable;
}
