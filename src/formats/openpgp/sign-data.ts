// A detached OpenPGP signature, by a key that its certificate allows to sign.
import type { OpenPgpCertificate } from '../../crypto/openpgp/certificate.js';
import { isUsable, Keyring } from '../../crypto/openpgp/keyring.js';
import { type SigningKey, usableKeys } from '../../crypto/openpgp/selection.js';
import { hashIdOf, SIGNATURE_TYPE } from '../../crypto/openpgp/signature.js';
import { type PublicKey, sameKey } from '../../crypto/public-key.js';
import { refuseUnfitKey, type Signer } from '../../crypto/signer.js';
import { keyLabel } from '../../crypto/ssh/key.js';
import { asBuffer } from '../../encoding/bytes.js';
import { parsePackets } from '../../encoding/packets.js';
import { KeysignError } from '../../errors.js';
import type { Cache, Clock } from '../../host/context.js';
import type { Payload } from '../../host/payload.js';
import type { NewSignature, SigningParameters } from '../signature.js';
import { OPENPGP_LABEL } from './detached.js';
import { armorOpenPgp, hashFor, signOpenPgp } from './sign.js';

/** The signer's key in each of its OpenPGP certificates. */
export function openPgpKeysOf(
  { certificates = [], publicKey }: Pick<Signer, 'certificates' | 'publicKey'>,
  now: number,
  cache?: Cache,
): SigningKey[] {
  const own = certificates.filter(({ format }) => format === 'openpgp').map(({ data }) => asBuffer(data));
  function validate(clock: Pick<Clock, 'now'>): OpenPgpCertificate[] {
    const keyring = new Keyring(clock.now);
    for (const data of own) keyring.add(parsePackets(data));
    return keyring.all().filter(isUsable);
  }
  const valid = cache?.('certificates of a signer', () => own, validate) ?? validate({ now: () => now });
  return valid.flatMap((certificate) =>
    certificate.keys
      .filter((key) => key.publicKey && sameKey(key.publicKey, publicKey))
      .map((key) => ({ certificate, key })),
  );
}

export function noOpenPgpCertificate(key: PublicKey): KeysignError {
  return new KeysignError(
    'no-certificate',
    `OpenPGP needs a certificate, and ${keyLabel(key)} has none`,
    'to make one for user.signingKey and have git use it, run: keysign setup --format openpgp',
    'or, to sign as SSH, give --format ssh, or in a repository run: git config gpg.format ssh',
  );
}

export async function signAsOpenPgp(
  payload: Payload,
  signer: Signer,
  { now, hash: wanted, signal, cache }: SigningParameters,
  type: number = SIGNATURE_TYPE.binary,
): Promise<Required<NewSignature>> {
  refuseUnfitKey(signer, 'OpenPGP');
  const key = usableKeys(openPgpKeysOf(signer, now, cache), now)[0]?.key;
  if (!key) throw noOpenPgpCertificate(signer.publicKey);
  // The key may be from a clock that is a little ahead, and gpg refuses a signature that is older than its key.
  const created = Math.max(now, key.created);
  const hash = hashFor(signer, wanted);
  const binary = await signOpenPgp(payload, signer, { key, type, created, hash, signal });
  return {
    format: 'openpgp',
    fingerprint: key.fingerprint,
    armored: armorOpenPgp(OPENPGP_LABEL, binary, key.version),
    binary,
    packet: { version: key.version, type, algorithm: key.algorithm, hashId: hashIdOf(hash), created },
  };
}
