// What evidence shows, or why it shows nothing.
import type { PublicKey } from '../../crypto/public-key.js';

export type DeviceKind = 'piv' | 'openpgp-card' | 'fido' | 'tpm';

/**
 * When the device asks for its PIN. `match` means a fingerprint on a YubiKey Bio, which accepts the PIN in its place.
 */
export type PinPolicy = 'never' | 'once' | 'always' | 'match-once' | 'match-always';
export type TouchPolicy = 'never' | 'always' | 'cached';

/** The key was made inside a device, and cannot leave it. Whatever the evidence does not say is null. */
export interface Attestation {
  readonly status: 'good';
  readonly kind: DeviceKind;
  /** Null only for a FIDO key whose application is not known, as that is a part of the key. */
  readonly key: PublicKey | null;
  readonly maker: string;
  readonly model: string | null;
  readonly serial: number | null;
  readonly firmware: string | null;
  readonly pin: PinPolicy | null;
  readonly touch: TouchPolicy | null;
  /** The touch policy is not fixed, so the key's owner may have turned it off since. */
  readonly isTouchOptional?: boolean;
}

export interface RejectedEvidence {
  /** `not-allowed` is for genuine evidence of a key that may have a copy. */
  readonly status: 'bad' | 'untrusted' | 'not-allowed' | 'malformed' | 'unsupported';
  readonly kind: DeviceKind | null;
  readonly reason: string;
  readonly hint?: string | undefined;
}

export type EvidenceVerdict = Attestation | RejectedEvidence;

const DEVICE_NAMES: Readonly<Record<DeviceKind, string>> = {
  piv: 'PIV card',
  'openpgp-card': 'OpenPGP card',
  fido: 'FIDO key',
  tpm: 'TPM',
};

/** For people: "PIV card by Yubico, serial 123, firmware 5.4.3, PIN once, touch always". */
export function describeDevice(attestation: Attestation): string {
  const { kind, maker, model, serial, firmware, pin, touch, isTouchOptional } = attestation;
  const facts = { model, serial, firmware, PIN: pin, touch: touch && isTouchOptional ? `${touch} (not fixed)` : touch };
  const known = Object.entries(facts).flatMap(([name, value]) => (value === null ? [] : [`${name} ${value}`]));
  return [`${DEVICE_NAMES[kind]} by ${maker}`, ...known].join(', ');
}

/** The fields that describe the device in JSON output. */
export function deviceFields(verdict: EvidenceVerdict): Record<string, string | number | null> {
  const found = verdict.status === 'good' ? verdict : null;
  const { maker = null, model = null, serial = null, firmware = null, pin = null, touch = null } = found ?? {};
  return { kind: verdict.kind, maker, model, serial, firmware, pin, touch };
}

/** Why the evidence does not show that each signature takes a touch; null if it does. */
export function touchShortfall({ kind, touch, isTouchOptional }: Attestation): string | null {
  if (touch === null || touch === 'never') return `nothing shows that the key's ${DEVICE_NAMES[kind]} wants a touch`;
  return isTouchOptional
    ? `the touch policy of the key's ${DEVICE_NAMES[kind]} is not fixed, so it can be turned off`
    : null;
}
