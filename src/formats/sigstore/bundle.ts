// Sigstore's bundles, versions 0.1 to 0.3: protos/sigstore_bundle.proto in sigstore/protobuf-specs.
import type { Bundle, TransparencyLogEntry } from '@sigstore/bundle';
import type { SignedEntity } from '@sigstore/verify';
import { isSelfIssued, parseCertificate, type X509Certificate } from '../../crypto/x509/certificate.js';
import { decodeText } from '../../encoding/text.js';
import { KeysignError, malformed, tryParse, unsupported } from '../../errors.js';
import { CERTIFICATE_LIMIT, MAX_SIGNATURES, overLimit } from '../../limits.js';
import { tooManySignatures } from '../read.js';
import { attestationContent, messageContent, type SignedContent } from './content.js';
import { readOrRefuse, type SigstoreLibrary } from './library.js';

const MEDIA_TYPE = /^application\/vnd\.dev\.sigstore\.bundle(\+json;version=0\.[123]|\.v0\.3\+json)$/;

/** Each log entry and each timestamp costs a check of the certificate's chain. */
const MAX_PROOFS = 8;

export interface ParsedBundle {
  /** Null if a plain key has signed. */
  readonly certificate: X509Certificate | null;
  /** The signer's own name for a plain key. */
  readonly keyHint: string;
  readonly content: SignedContent;
  readonly entries: readonly TransparencyLogEntry[];
  /** The times that the entries and the timestamp authorities claim. */
  readonly timestamps: SignedEntity['timestamps'];
}

/** A file has one bundle, or one on each line, as `gh attestation download` writes them. */
export function splitBundles(data: Buffer): unknown[] {
  const text = decodeText(data).trim();
  const parse = (json: string): unknown => readOrRefuse('the Sigstore bundle', () => JSON.parse(json));
  const lines = text.split(/\n\s*/, MAX_SIGNATURES + 1);
  if (lines.length === 1 || !tryParse(() => parse(lines[0] ?? ''))) return [parse(text)];
  if (lines.length > MAX_SIGNATURES) throw tooManySignatures();
  return lines.map(parse);
}

function readCertificate({ rawBytes }: { rawBytes: Buffer }): X509Certificate {
  if (rawBytes.length > CERTIFICATE_LIMIT.bytes) throw overLimit('a certificate in the bundle', CERTIFICATE_LIMIT);
  const certificate = parseCertificate(rawBytes);
  if (isSelfIssued(certificate)) throw malformed('the bundle holds a root certificate, which it must not');
  return certificate;
}

/** The signer's certificate. The others of a chain prove nothing: the trusted root has its own. */
function certificateOf({ verificationMaterial: { content } }: Bundle): X509Certificate | null {
  if (content.$case === 'publicKey') return null;
  const chain = content.$case === 'certificate' ? [content.certificate] : content.x509CertificateChain.certificates;
  if (chain.length > MAX_PROOFS)
    throw new KeysignError('limit', `the bundle has more than ${MAX_PROOFS} certificates, which is the limit`);
  return chain.map(readCertificate)[0] ?? null;
}

function readBundle(library: SigstoreLibrary, json: unknown): ParsedBundle {
  const { mediaType } = json as { mediaType?: unknown };
  if (typeof mediaType !== 'string')
    throw unsupported("the JSON is no Sigstore bundle; to get one from cosign's older form, run: cosign bundle create");
  if (!MEDIA_TYPE.test(mediaType))
    throw unsupported(`the bundle is of the type "${mediaType.slice(0, 100)}", which keysign does not know`);
  const bundle = library.bundle.bundleFromJSON(json);
  const { content: key, tlogEntries: entries, timestampVerificationData: stamps } = bundle.verificationMaterial;
  if (Math.max(entries.length, stamps?.rfc3161Timestamps.length ?? 0) > MAX_PROOFS)
    throw new KeysignError('limit', `the bundle has more than ${MAX_PROOFS} log entries or timestamps, the limit`);
  if (stamps?.rfc3161Timestamps.some(({ signedTimestamp }) => signedTimestamp.length > CERTIFICATE_LIMIT.bytes))
    throw overLimit('a timestamp in the bundle', CERTIFICATE_LIMIT);
  const { content } = bundle;
  return {
    certificate: certificateOf(bundle),
    keyHint: key.$case === 'publicKey' ? key.publicKey.hint : '',
    content:
      content.$case === 'dsseEnvelope'
        ? attestationContent(content.dsseEnvelope)
        : messageContent(content.messageSignature),
    entries,
    timestamps: library.verify.toSignedEntity(bundle).timestamps,
  };
}

export function parseBundle(library: SigstoreLibrary, json: unknown): ParsedBundle {
  return readOrRefuse('the Sigstore bundle', () => readBundle(library, json));
}
