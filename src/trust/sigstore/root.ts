// A Sigstore instance's trusted root: its certificate authorities, logs and timestamp authorities.
//
// trusted_root.json is the public instance's, unchanged: targets/trusted_root.json in sigstore/root-signing, at the
// commit 60cf2ce8b2e45d600dc17c4421e8c751e75772be, under the Apache License 2.0.
import type { TrustedRoot } from '@sigstore/protobuf-specs';
import type { TrustMaterial } from '@sigstore/verify';
import { parseCertificate, type X509Certificate } from '../../crypto/x509/certificate.js';
import { decodeText } from '../../encoding/text.js';
import { about, isUnreadable, KeysignError, malformed } from '../../errors.js';
import { loadSigstoreLibrary, readOrRefuse, type SigstoreLibrary } from '../../formats/sigstore/library.js';
import type { TrustSource } from '../store/trust-file.js';
import PUBLIC_ROOT from './trusted_root.json' with { type: 'json' };

const PUBLIC_ROOT_NAME = "keysign's copy of Sigstore's public root, of 2026-08-21";
const MEDIA_TYPE = /^application\/vnd\.dev\.sigstore\.trustedroot(\+json;version=0\.1|\.v0\.[12]\+json)$/;

export interface SigstoreRoot {
  readonly library: SigstoreLibrary;
  /** For messages. */
  readonly name: string;
  readonly material: TrustMaterial;
  /** The chain of each of `material.certificateAuthorities`, from the issuing certificate up. */
  readonly chains: readonly (readonly X509Certificate[])[];
  /** The id of each of `material.tlogs`. The `logID` there may be that of the log's checkpoints. */
  readonly logIds: readonly Buffer[];
}

/** The packages would take a missing start for the beginning of time. */
function hasAllStarts({ tlogs, ctlogs, certificateAuthorities, timestampAuthorities }: TrustedRoot): boolean {
  const parts = [
    ...[...tlogs, ...ctlogs].map((log) => log.publicKey),
    ...certificateAuthorities,
    ...timestampAuthorities,
  ];
  return parts.every((part) => !Number.isNaN(part?.validFor?.start?.getTime() ?? Number.NaN));
}

function parseRoot(library: SigstoreLibrary, name: string, json: unknown): SigstoreRoot {
  const root = library.specs.TrustedRoot.fromJSON(json);
  if (!MEDIA_TYPE.test(root.mediaType)) throw malformed('it is no trusted root of a version that keysign knows');
  if (!hasAllStarts(root)) throw malformed('it does not say from when one of its keys is valid');
  return {
    library,
    name,
    material: library.verify.toTrustMaterial(root),
    chains: root.certificateAuthorities.map(({ certChain }) =>
      (certChain?.certificates ?? []).map(({ rawBytes }) => parseCertificate(rawBytes)),
    ),
    logIds: root.tlogs.map(({ logId }) => logId?.keyId ?? Buffer.alloc(0)),
  };
}

/** The root in a file, or with null the bundled one. */
export async function loadRoot(source: TrustSource | null): Promise<SigstoreRoot> {
  const library = await loadSigstoreLibrary();
  if (!source) return parseRoot(library, PUBLIC_ROOT_NAME, PUBLIC_ROOT);
  const { label, data } = source;
  try {
    return readOrRefuse('the trusted root', () => parseRoot(library, label, JSON.parse(decodeText(data))));
  } catch (error) {
    if (!isUnreadable(error)) throw error;
    // As a fault of the settings, it cannot be taken for a verdict on a signature.
    const { message } = about(label, error) as KeysignError;
    throw new KeysignError('settings', message, 'name a trusted_root.json with one root in it');
  }
}
