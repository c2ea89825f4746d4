// The trusted device makers, and the path from a device's certificate up to one of them.
//
// RFC 5280 would reject genuine YubiKeys: their certificates sign statements without being authorities, some under a
// root whose path length forbids it. So a path starts at the device's certificate here, and each kind of evidence
// checks for itself what that certificate has signed. Dates are not checked: they are the factory's, and a key stays in
// its device after they have passed.
import {
  allowsUsage,
  type Issued,
  isSignedBy,
  KEY_USAGE,
  keyHandle,
  namesIssuer,
  parseCertificate,
  type X509Certificate,
} from '../../crypto/x509/certificate.js';
import { attributeIn, NAME_OID } from '../../crypto/x509/names.js';
import { parseDerValues } from '../../encoding/der.js';
import { isUnreadable, KeysignError, malformed } from '../../errors.js';
import { splitTrustFile, type TrustSource } from '../store/trust-file.js';
import type { DeviceKind, RejectedEvidence } from './attestation.js';
import { YUBICO_INTERMEDIATES, YUBICO_ROOTS } from './yubico.js';

/** Authorities between a device's certificate and a root. */
const MAX_INTERMEDIATES = 4;

interface Root {
  readonly certificate: X509Certificate;
  readonly isYubico: boolean;
}

export function subjectAttribute({ subject }: X509Certificate, type: string): string | null {
  return attributeIn(parseDerValues(subject.raw)[0], type);
}

export function isIssuedBy(issued: Issued, issuer: X509Certificate): boolean {
  const isWeak = issued.algorithm?.hash === 'sha1' || issued.algorithm?.hash === 'ripemd160';
  return !isWeak && namesIssuer(issued, issuer) && isSignedBy(issued, issuer);
}

/** `below` counts the authorities under this one. Name constraints are not evaluated, so having any disqualifies it. */
function mayIssue(authority: X509Certificate, below: number): boolean {
  const { isAuthority, pathLength, hasUnknownDemand, permitted, excluded } = authority;
  const isUnlimited = !hasUnknownDemand && permitted.length + excluded.length === 0;
  return (
    isAuthority && isUnlimited && below <= (pathLength ?? below) && allowsUsage(authority, KEY_USAGE.signCertificates)
  );
}

function authoritiesIn({ data, label }: TrustSource): X509Certificate[] {
  try {
    const all = splitTrustFile(data).certificates.map((wrapped) => parseCertificate(wrapped.data));
    if (!all.some(({ isAuthority }) => isAuthority)) throw malformed("it holds no authority's certificate");
    return all;
  } catch (error) {
    if (!isUnreadable(error)) throw error;
    const hint = "a device maker's certificates are X.509, as PEM, DER or PKCS#7";
    throw new KeysignError('settings', `${label}: ${error.message}`, hint);
  }
}

function makerOf({ certificate, isYubico }: Root): string {
  const names = [NAME_OID.organization, NAME_OID.commonName].map((type) => subjectAttribute(certificate, type));
  return isYubico ? 'Yubico' : (names.find(Boolean) ?? certificate.subject.text);
}

export class Roots {
  readonly #roots: readonly Root[];
  /** Bundled, because a YubiKey does not carry them. They count only if they lead to a trusted root. */
  readonly #yubicoIntermediates: readonly X509Certificate[];

  /** The files replace the bundled roots, unless they are null. */
  constructor(files: readonly TrustSource[] | null) {
    const parse = (text: string): X509Certificate => parseCertificate(Buffer.from(text, 'base64'));
    const bundled = YUBICO_ROOTS.map(parse);
    this.#yubicoIntermediates = YUBICO_INTERMEDIATES.map(parse);
    const yubico = new Set([...bundled, ...this.#yubicoIntermediates].map(keyHandle));
    this.#roots = (files?.flatMap(authoritiesIn) ?? bundled).map((certificate) => ({
      certificate,
      isYubico: yubico.has(keyHandle(certificate)),
    }));
  }

  /** Searches breadth first and uses each link once, so that certificates that name each other cost little. */
  #rootAbove(device: X509Certificate, roots: readonly Root[], links: readonly X509Certificate[]): Root | null {
    const unused = new Set(links);
    let level = [device];
    for (let below = 0; below <= MAX_INTERMEDIATES; below++) {
      const hasIssued = (authority: X509Certificate): boolean =>
        mayIssue(authority, below) && level.some((one) => isIssuedBy(one, authority));
      const root = roots.find(({ certificate }) => hasIssued(certificate));
      if (root) return root;
      level = [...unused].filter(hasIssued);
      for (const link of level) unused.delete(link);
    }
    return null;
  }

  /**
   * The name of the maker that has certified the device. Only a TPM's evidence may enclose intermediates: a YubiKey's
   * own certificate is marked as an authority, and could otherwise vouch for any key of its user's. For the same
   * reason, Yubico's roots vouch for no TPM.
   */
  maker(
    kind: DeviceKind,
    device: X509Certificate,
    enclosed: readonly X509Certificate[] = [],
  ): string | RejectedEvidence {
    if (device.hasUnknownDemand) {
      const reason = "the device's certificate has a critical extension that keysign does not know";
      return { status: 'unsupported', kind, reason };
    }
    const root =
      kind === 'tpm'
        ? this.#rootAbove(
            device,
            this.#roots.filter(({ isYubico }) => !isYubico),
            enclosed,
          )
        : this.#rootAbove(device, this.#roots, this.#yubicoIntermediates);
    if (root) return makerOf(root);
    return {
      status: 'untrusted',
      kind,
      reason: `no known maker has certified the device: its certificate names "${device.issuer.text}" as its issuer`,
      hint: "to believe a maker, name its authorities' certificates in keysign.attestationRoots",
    };
  }
}
