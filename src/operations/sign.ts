// The one signing path: settles the format, finds the certificate, and signs.
import type { HashName } from '../crypto/algorithms.js';
import { Keyring } from '../crypto/openpgp/keyring.js';
import { type SigningKey, usableKeys } from '../crypto/openpgp/selection.js';
import { SIGNATURE_TYPE } from '../crypto/openpgp/signature.js';
import { describeKey, fidoApplication, sameKey } from '../crypto/public-key.js';
import type { Format, Signer } from '../crypto/signer.js';
import { keyLabel, sshFingerprint } from '../crypto/ssh/key.js';
import { asBuffer } from '../encoding/bytes.js';
import { parsePackets } from '../encoding/packets.js';
import { KeysignError, unsupported } from '../errors.js';
import { OPENPGP_LABEL } from '../formats/openpgp/detached.js';
import { armorOpenPgp, signOpenPgp } from '../formats/openpgp/sign.js';
import { signSsh } from '../formats/ssh/sign.js';
import { armorSshsig, parsePayloadHash } from '../formats/ssh/sshsig.js';
import type { Payload } from '../host/payload.js';

export interface SignOptions {
  /** Null takes the key's natural format. */
  readonly format: Format | null;
  readonly now: number;
  readonly namespace: string;
  /** The hash of the payload, where the caller insists on one. */
  readonly hash?: HashName | undefined;
  readonly signal?: AbortSignal | undefined;
}

export interface Signature {
  readonly format: Format;
  /** Of the key that signed. */
  readonly fingerprint: string;
  readonly armored: string;
  readonly binary: Uint8Array;
}

/** The signer's key in each of its OpenPGP certificates. */
export function openPgpKeysOf(
  { certificates = [], publicKey }: Pick<Signer, 'certificates' | 'publicKey'>,
  now: number,
): SigningKey[] {
  const keyring = new Keyring(now);
  for (const { format, data } of certificates) if (format === 'openpgp') keyring.add(parsePackets(asBuffer(data)));
  return keyring
    .all()
    .flatMap((certificate) =>
      certificate.keys
        .filter((key) => key.publicKey && sameKey(key.publicKey, publicKey))
        .map((key) => ({ certificate, key })),
    );
}

/** OpenPGP or X.509 where the key has such a certificate, else SSH. */
export function naturalFormat({ certificates }: Signer): Format {
  return certificates?.[0]?.format ?? 'ssh';
}

export function refuseFido({ publicKey }: Signer, format: string): void {
  if (fidoApplication(publicKey) === undefined) return;
  throw new KeysignError(
    'key-unusable',
    `an ${describeKey(publicKey)} key cannot sign as ${format}: the authenticator adds its own fields to whatever it signs, and only SSH signatures have room for them`,
    'to sign as SSH, run: git config gpg.format ssh',
  );
}

async function signAsOpenPgp(payload: Payload, signer: Signer, { now, hash, signal }: SignOptions): Promise<Signature> {
  refuseFido(signer, 'OpenPGP');
  const key = usableKeys(openPgpKeysOf(signer, now), now)[0]?.key;
  if (!key) {
    throw new KeysignError(
      'no-certificate',
      `an OpenPGP signature needs a certificate, and ${keyLabel(signer.publicKey)} has none`,
      'name one that holds this key in keysign.certificate',
      'or, to sign as SSH, run: git config gpg.format ssh',
    );
  }
  const binary = await signOpenPgp(payload, signer, { key, type: SIGNATURE_TYPE.binary, created: now, hash, signal });
  return {
    format: 'openpgp',
    fingerprint: key.fingerprint,
    armored: armorOpenPgp(OPENPGP_LABEL, binary, key.version),
    binary,
  };
}

/** The signature has been checked against the public key by the time it is returned. */
export async function signPayload(payload: Payload, signer: Signer, options: SignOptions): Promise<Signature> {
  const format = options.format ?? naturalFormat(signer);
  if (format === 'openpgp') return signAsOpenPgp(payload, signer, options);
  if (format === 'x509')
    throw unsupported('keysign does not write X.509 signatures', 'to sign as SSH, run: git config gpg.format ssh');
  const binary = await signSsh(payload, signer, {
    namespace: options.namespace,
    hash: parsePayloadHash(options.hash ?? 'sha512'),
    signal: options.signal,
  });
  return { format, fingerprint: sshFingerprint(signer.publicKey), armored: armorSshsig(binary), binary };
}
