// What a certificate from Fulcio, Sigstore's authority, says of its holder: docs/oid-info.md in sigstore/fulcio.
import { TAG } from '../../encoding/der.js';
import { tryParse } from '../../errors.js';
import { extensionsOf, type X509Certificate } from './certificate.js';
import { contentOf, type Extensions } from './extensions.js';
import { NAME_KIND } from './names.js';

/** Who has logged in, and where. The same subject from another issuer is somebody else. */
export interface KeylessIdentity {
  /** The URL of the OpenID Connect provider. */
  readonly issuer: string;
  /** An email address, or the URI of a CI workflow. */
  readonly subject: string;
}

/** 1.3.6.1.4.1.57264.1. Below it, the values up to 6 are bare text, and the later ones are DER. */
const FULCIO = '2b0601040183bf3001';

function bareText(extensions: Extensions, number: string): string | null {
  return extensions.get(FULCIO + number)?.data.toString() ?? null;
}

function derText(extensions: Extensions, number: string): string | null {
  return contentOf(extensions, FULCIO + number, TAG.utf8String)?.toString() ?? null;
}

/** Null unless the certificate names an issuer, and exactly one address or URI. This checks no signature. */
export function identityIn(certificate: X509Certificate): KeylessIdentity | null {
  const extensions = extensionsOf(certificate);
  const issuer = tryParse(() => derText(extensions, '08') ?? bareText(extensions, '01'));
  const [name, other] = certificate.alternativeNames;
  const isKnownKind = name?.tag === NAME_KIND.email || name?.tag === NAME_KIND.uri;
  return issuer && isKnownKind && !other ? { issuer, subject: name.content.toString() } : null;
}

/** For a CI job's certificate: the repository that it ran for, and the workflow that signed, which may be another's. */
export function buildIn(certificate: X509Certificate): { repository: string | null; workflow: string | null } {
  const extensions = extensionsOf(certificate);
  return {
    repository: derText(extensions, '0c') ?? bareText(extensions, '05'),
    workflow: derText(extensions, '09') ?? bareText(extensions, '04'),
  };
}
