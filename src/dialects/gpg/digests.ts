// gpg's options about hashes: `--digest-algo`, `--personal-digest-preferences` and `--weak-digest`.
import type { HashName } from '../../crypto/algorithms.js';
import { isUsable, Keyring } from '../../crypto/openpgp/keyring.js';
import { HASH_IDS } from '../../crypto/openpgp/signature.js';
import { sameKey } from '../../crypto/public-key.js';
import type { Format, Signer } from '../../crypto/signer.js';
import { asBuffer } from '../../encoding/bytes.js';
import { parsePackets } from '../../encoding/packets.js';
import { hasCode, KeysignError } from '../../errors.js';
import { hashFor } from '../../formats/openpgp/sign.js';
import { hashNamed } from '../../gnupg/home.js';
import type { Context } from '../../host/context.js';
import { type GpgArguments, valuesOf } from './arguments.js';

const FOR_SIGNING: readonly HashName[] = ['sha512', 'sha384', 'sha256'];

function knownHash(name: string): string {
  const hash = hashNamed(name);
  if (hash === 'md5' || [...HASH_IDS.values()].some((known) => known === hash)) return hash;
  throw new KeysignError('usage', `there is no hash called "${name}"`, "write the hash's name, such as SHA256");
}

export function weakHashesOf(args: GpgArguments): string[] {
  return valuesOf(args, 'weak-digest').map(knownHash);
}

/** As in gpg, a self-signature with a weak hash binds nothing. Those who verify would refuse the key. */
function refuseWeakCertificate({ clock }: Context, { certificates = [], publicKey }: Signer, weak: string[]): void {
  const keyring = new Keyring(clock.now());
  keyring.refuseHashes(weak);
  const own = certificates.filter(({ format }) => format === 'openpgp');
  for (const { data } of own) keyring.add(parsePackets(asBuffer(data)));
  const keys = keyring.all().flatMap((certificate) => (isUsable(certificate) ? certificate.keys : []));
  if (own.length === 0 || keys.some((key) => key.publicKey && sameKey(key.publicKey, publicKey))) return;
  throw new KeysignError(
    'key-unusable',
    "the key's certificate rests on a hash that --weak-digest turns off",
    'to have gpg sign the certificate anew, set its expiry again: gpg --quick-set-expire FINGERPRINT 1y',
  );
}

function canUse(signer: Signer, hash: HashName): boolean {
  try {
    return hashFor(signer, hash) === hash;
  } catch (error) {
    if (hasCode(error, 'usage', 'key-unusable')) return false;
    throw error;
  }
}

/** The named hash, else the first preferred one that the key can use, else the key's usual one. Never a weak one. */
export function hashToSignWith(
  context: Context,
  args: GpgArguments,
  signer: Signer,
  format: Format,
): HashName | undefined {
  const { options } = args;
  const weak = weakHashesOf(args);
  const named = FOR_SIGNING.find((hash) => hash === hashNamed(options.get('digest-algo') ?? ''));
  if (named && weak.includes(named)) throw new KeysignError('usage', `--weak-digest turns ${named} off`);
  if (format !== 'openpgp') return named;
  if (weak.length > 0) refuseWeakCertificate(context, signer, weak);
  if (named) return named;
  const words = options.get('personal-digest-preferences')?.match(/[^\s,]+/g) ?? [];
  const preferred = words.filter((word) => word.toLowerCase() !== 'none').map(knownHash);
  const hash = [...preferred, hashFor(signer), ...FOR_SIGNING]
    .flatMap((name) => FOR_SIGNING.filter((one) => one === name))
    .find((one) => !weak.includes(one) && canUse(signer, one));
  if (hash) return hash;
  throw new KeysignError('usage', '--weak-digest turns off every hash that the key can sign with');
}
