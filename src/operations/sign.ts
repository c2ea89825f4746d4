// The one signing path. A format's code loads when that format is written.
import { FORMATS, type Format, type Signer } from '../crypto/signer.js';
import { sshFingerprint } from '../crypto/ssh/key.js';
import type { ClearSigned } from '../formats/openpgp/clear-sign.js';
import type { NewSignature, SigningParameters } from '../formats/signature.js';
import { signSsh } from '../formats/ssh/sign.js';
import { armorSshsig, parsePayloadHash } from '../formats/ssh/sshsig.js';
import type { Payload } from '../host/payload.js';

/** The format of the key's certificate, or SSH where it has none. */
export function naturalFormat({ certificates }: Pick<Signer, 'certificates'>): Format {
  return FORMATS.find((format) => certificates?.some((certificate) => certificate.format === format)) ?? 'ssh';
}

/** The signature has been checked against the public key by the time it is returned. */
export async function signPayload(payload: Payload, signer: Signer, options: SigningParameters): Promise<NewSignature> {
  const format = options.format ?? naturalFormat(signer);
  switch (format) {
    case 'ssh': {
      const binary = await signSsh(payload, signer, {
        namespace: options.namespace,
        hash: parsePayloadHash(options.hash ?? 'sha512'),
        signal: options.signal,
      });
      return { format, fingerprint: sshFingerprint(signer.publicKey), armored: armorSshsig(binary), binary };
    }
    case 'openpgp':
      return (await import('../formats/openpgp/sign-data.js')).signAsOpenPgp(payload, signer, options);
    case 'x509':
      return (await import('../formats/x509/sign.js')).signAsX509(payload, signer, options);
  }
}

/** Clear-signed text, which only OpenPGP has. */
export async function signText(payload: Payload, signer: Signer, options: SigningParameters): Promise<ClearSigned> {
  return (await import('../formats/openpgp/clear-sign.js')).clearSign(payload, signer, options);
}

/**
 * Whether the signer can sign in this format. SSH needs no certificate, and every other format needs one of its own.
 */
export function fitsFormat({ certificates }: Signer, format: Format): boolean {
  return format === 'ssh' || Boolean(certificates?.some((certificate) => certificate.format === format));
}
