// An SSH identity is a plain key or a certificate for one (OpenSSH's PROTOCOL.certkeys), as a blob or as a line.
import { parseBase64 } from '../../encoding/bytes.js';
import { SshReader } from '../../encoding/ssh-wire.js';
import { malformed, tryParse } from '../../errors.js';
import type { HashName } from '../algorithms.js';
import { postQuantumChecker } from '../post-quantum/load.js';
import { isComposite, type PublicKey } from '../public-key.js';
import type { Checker } from '../verifier.js';
import { encodePlainKey, POST_QUANTUM, parsePlainKey, readKeyFields, refuseObsolete } from './key.js';
import { parseSshSignature, type SshSignature, verifySshSignature } from './signature.js';

const CERTIFICATE_SUFFIX = '-cert-v01@openssh.com';
const MAX_PRINCIPALS = 256;

export interface SshCertificate {
  readonly serial: bigint;
  readonly kind: 'user' | 'host';
  readonly keyId: Buffer;
  readonly principals: readonly string[];
  readonly validAfter: number;
  /** The first second at which it is no longer valid. */
  readonly validBefore: number;
  /** The key that signed the certificate. Parsing verifies that signature, unless it is `deferred`, but not trust. */
  readonly authority: PublicKey;
  readonly authorityHash: HashName | null;
  /** A post-quantum authority's signature, not verified yet because that code loads on demand: see `checkDeferred`. */
  readonly deferred: AuthoritySignature | null;
}

interface AuthoritySignature {
  readonly signed: Buffer;
  readonly signature: SshSignature;
}

export interface SshIdentity {
  readonly key: PublicKey;
  readonly certificate: SshCertificate | null;
  /** The whole certificate, or the key in its canonical form. */
  readonly blob: Buffer;
}

function skipOptions(reader: SshReader): void {
  reader.nested().all((options) => [options.string(), options.string()]);
}

function checkEndorsement(authority: PublicKey, { signed, signature }: AuthoritySignature, checker?: Checker): void {
  if (!verifySshSignature(authority, signature, signed, checker))
    throw malformed("the authority's signature on the SSH certificate is wrong");
}

/**
 * Verifies a post-quantum authority's signature, or throws. Call it before believing anything that the certificate
 * says.
 */
export function checkDeferred({ certificate }: SshIdentity, checker: Checker): void {
  if (certificate?.deferred) checkEndorsement(certificate.authority, certificate.deferred, checker);
}

/** Returns the identity after `checkDeferred`, loading the post-quantum code if that is needed. */
export async function checkedIdentity(identity: SshIdentity): Promise<SshIdentity> {
  if (identity.certificate?.deferred) checkDeferred(identity, await postQuantumChecker());
  return identity;
}

function readCertificate(reader: SshReader): SshCertificate {
  const serial = reader.uint64();
  const kind = ([undefined, 'user', 'host'] as const)[reader.uint32()];
  if (!kind) throw malformed('the SSH certificate is neither for a user nor for a host');
  const keyId = reader.string();
  const principals = reader.nested().all((names) => names.text());
  if (principals.length > MAX_PRINCIPALS)
    throw malformed(`the SSH certificate has more than ${MAX_PRINCIPALS} principals`);
  const validAfter = Number(reader.uint64());
  const validBefore = Number(reader.uint64());
  // Critical options and extensions are about logins; ssh-keygen ignores them for signatures too.
  skipOptions(reader);
  skipOptions(reader);
  reader.string();
  const authority = parsePlainKey(reader.string());
  const signed = reader.consumed();
  const signature = parseSshSignature(authority, reader.string());
  reader.end();
  const deferred = isComposite(authority) ? { signed, signature } : null;
  if (!deferred) checkEndorsement(authority, { signed, signature });
  return {
    serial,
    kind,
    keyId,
    principals,
    validAfter,
    validBefore,
    authority,
    authorityHash: signature.hash,
    deferred,
  };
}

export function plainIdentity(key: PublicKey): SshIdentity {
  return { key, certificate: null, blob: encodePlainKey(key) };
}

/** The type of the key in a certificate of this type; null for a type that is no certificate's. */
function certifiedType(type: string): string | null {
  if (type === `${POST_QUANTUM}-cert`) return POST_QUANTUM;
  if (!type.endsWith(CERTIFICATE_SUFFIX)) return null;
  refuseObsolete(type);
  const base = type.slice(0, -CERTIFICATE_SUFFIX.length);
  return base.startsWith('sk-') ? `${base}@openssh.com` : base;
}

export function parseIdentity(blob: Buffer): SshIdentity {
  const reader = new SshReader(blob, 'the SSH certificate');
  const type = certifiedType(blobType(blob) ?? '');
  if (type === null) return plainIdentity(parsePlainKey(blob));
  reader.string();
  reader.string();
  const key = readKeyFields(type, reader);
  return { key, certificate: readCertificate(reader), blob };
}

function blobType(blob: Buffer): string | null {
  return tryParse(() => new SshReader(blob, 'the SSH key').text());
}

/** Whether text starts like an SSH public key, `TYPE BASE64`. It need not be a valid one. */
export function looksLikeKeyLine(text: string): boolean {
  return /^(ssh|ecdsa|sk|rsa)-[\w@.-]+[ \t]+AAAA/.test(text);
}

/** The blob in `TYPE BASE64 [COMMENT]`, whether or not keysign knows the type; null for any other text. */
export function keyLineBlob(text: string): Buffer | null {
  const [type = '', base64 = ''] = text.split(/[ \t]+/, 2);
  const blob = parseBase64(base64);
  return blob && type && blobType(blob) === type.replace(/^rsa-sha2-(256|512)/, 'ssh-rsa') ? blob : null;
}

export function parseKeyLine(text: string): SshIdentity {
  const blob = keyLineBlob(text);
  if (!blob) throw malformed('the SSH public key is damaged or cut short');
  return parseIdentity(blob);
}

export function encodeKeyLine({ blob }: SshIdentity): string {
  return `${blobType(blob)} ${blob.toString('base64')}`;
}
