// Recognises what a YubiKey shows besides its user's keys: the attestation key in slot f9, and that key's statement
// about each slot. Yubico's module gives them fixed labels. Under any other module, their subjects identify them.
import { parseCertificate } from '../../crypto/x509/certificate.js';
import { tryParse } from '../../errors.js';
import type { TokenObject } from './messages.js';

function subjectOf({ value }: TokenObject): string {
  return (value && tryParse(() => parseCertificate(value).subject.text)) ?? '';
}

export function isAttestationKey(object: TokenObject): boolean {
  return (
    /^(X\.509 Certificate|Public key|Private key) for PIV Attestation$/.test(object.label) ||
    /^\/?CN=Yubi(co|Key) (PIV|OPGP) Attestation$/.test(subjectOf(object))
  );
}

/**
 * A statement must not be taken for the slot's own certificate: it has the same id and public key, and lasts for
 * decades.
 */
export function isStatement(object: TokenObject): boolean {
  return (
    /^X\.509 Certificate for PIV Attestation [0-9a-f]{2}$/.test(object.label) ||
    /^\/?CN=YubiKey (PIV Attestation [0-9a-f]{2}|OPGP Attestation (SIG|DEC|AUT))$/i.test(subjectOf(object))
  );
}
