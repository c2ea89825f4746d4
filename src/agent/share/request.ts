// Decides what one request of the SSH agent protocol (draft-ietf-sshm-ssh-agent) may have. It changes nothing.
import type { HashName } from '../../crypto/algorithms.js';
import { startsWith } from '../../encoding/bytes.js';
import { SshReader } from '../../encoding/ssh-wire.js';
import { KeysignError, orError, unsupported } from '../../errors.js';
import { type PayloadHash, SSH_MAGIC } from '../../formats/ssh/sshsig.js';
import type { SharedKey } from './key.js';

export const NAMESPACE = 'git';

const REQUEST = { list: 11, sign: 13, extension: 27 };
const RSA_FLAG = { sha256: 2, sha512: 4 };
const DIGEST_BYTES: Readonly<Record<PayloadHash, number>> = { sha256: 32, sha512: 64 };
const MAX_QUOTED_BYTES = 64;

/** The other requests that OpenSSH's tools make, for the log. */
const OTHER_REQUESTS: Readonly<Record<string, readonly number[]>> = {
  'adding a key': [17, 20, 25, 26],
  'removing keys': [9, 18, 19, 21],
  'locking or unlocking': [22, 23],
};

/** All that a client gets to choose about a signature. */
export interface GitSigning {
  readonly kind: 'sign';
  readonly hash: PayloadHash;
  readonly digest: Buffer;
  /** The hash with which the key itself signs. */
  readonly keyHash: HashName | null;
}

/** A reason may quote the client, so it must be escaped before it is shown. */
export type ShareDecision =
  GitSigning | { readonly kind: 'list' } | { readonly kind: 'refuse'; readonly reason: string };

function quoted(text: Buffer): string {
  return JSON.stringify(text.subarray(0, MAX_QUOTED_BYTES).toString() + (text.length > MAX_QUOTED_BYTES ? '…' : ''));
}

/** Throws unless the data is exactly what PROTOCOL.sshsig has a key sign for git. */
function readSignedData(data: Buffer): Pick<GitSigning, 'hash' | 'digest'> {
  if (!startsWith(data, SSH_MAGIC))
    throw unsupported('signing a login, or other data that is not for an SSH signature');
  const reader = new SshReader(data.subarray(SSH_MAGIC.length), 'the data to sign');
  const [namespace, reserved, name, digest] = [reader.string(), reader.string(), reader.string(), reader.string()];
  reader.end();
  if (namespace.toString('latin1') !== NAMESPACE) throw unsupported(`signing in the namespace ${quoted(namespace)}`);
  if (reserved.length > 0) throw unsupported('signing with a reserved field that is not empty');
  const hash = name.toString('latin1');
  if (hash !== 'sha256' && hash !== 'sha512') throw unsupported(`signing with the hash ${quoted(name)}`);
  if (digest.length !== DIGEST_BYTES[hash]) throw unsupported(`signing a ${hash} digest of ${digest.length} bytes`);
  return { hash, digest };
}

/** With RSA the flags choose the hash, and no flag means SHA-1. Other keys have only one way to sign. */
function keyHashFor({ signer, keyHash }: SharedKey, flags: number): HashName | null {
  if (flags & ~(RSA_FLAG.sha256 | RSA_FLAG.sha512)) throw unsupported(`signing with the unknown flags ${flags}`);
  if (signer.publicKey.type !== 'rsa') return keyHash;
  if (flags === 0) throw unsupported('signing with RSA and SHA-1');
  const hash = flags & RSA_FLAG.sha512 ? 'sha512' : 'sha256';
  if (!signer.hashes.includes(hash)) throw unsupported(`signing with RSA and ${hash}, which this key cannot do`);
  return hash;
}

function readRequest(request: Buffer, key: SharedKey): ShareDecision {
  const reader = new SshReader(request, 'the request');
  const type = reader.uint8();
  if (type === REQUEST.list) {
    reader.end();
    return { kind: 'list' };
  }
  if (type === REQUEST.sign) {
    const [blob, data, flags] = [reader.string(), reader.string(), reader.uint32()];
    reader.end();
    if (!key.identities.some((identity) => identity.blob.equals(blob))) throw unsupported('signing with another key');
    return { kind: 'sign', ...readSignedData(data), keyHash: keyHashFor(key, flags) };
  }
  if (type === REQUEST.extension) throw unsupported(`the extension ${quoted(reader.string())}`);
  // These may hold a private key or a password, so nothing in them is quoted.
  const [name] = Object.entries(OTHER_REQUESTS).find(([, types]) => types.includes(type)) ?? [];
  throw unsupported(name ?? `a request of type ${type}`);
}

export function decideRequest(request: Buffer, key: SharedKey): ShareDecision {
  const decision = orError(() => readRequest(request, key));
  return decision instanceof KeysignError ? { kind: 'refuse', reason: decision.message } : decision;
}
