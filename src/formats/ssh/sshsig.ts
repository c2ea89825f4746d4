// SSH signatures over files: OpenSSH's PROTOCOL.sshsig.
import { parseIdentity, type SshIdentity } from '../../crypto/ssh/identity.js';
import { parseSshSignature, type SshSignature, verifySshSignature } from '../../crypto/ssh/signature.js';
import { type Checker, ON_THIS_THREAD, type SignatureCheck } from '../../crypto/verifier.js';
import { encodeArmor } from '../../encoding/armor.js';
import { uint32 } from '../../encoding/bytes.js';
import { SshReader, sshStrings } from '../../encoding/ssh-wire.js';
import { malformed, unsupported } from '../../errors.js';

const SSH_LABEL = 'SSH SIGNATURE';
export const SSH_MAGIC: Buffer = Buffer.from('SSHSIG');
const VERSION = 1;

export type PayloadHash = 'sha256' | 'sha512';

export interface Sshsig {
  readonly identity: SshIdentity;
  readonly namespace: string;
  readonly hash: PayloadHash;
  readonly signature: SshSignature;
}

export function parsePayloadHash(name: string): PayloadHash {
  if (name === 'sha256' || name === 'sha512') return name;
  throw unsupported(`SSH signatures use sha256 or sha512, not "${name.slice(0, 64)}"`);
}

/** `readIdentity` lets a caller with many signatures parse each key once. */
export function parseSshsig(data: Buffer, readIdentity: (blob: Buffer) => SshIdentity = parseIdentity): Sshsig {
  const reader = new SshReader(data, 'the SSH signature');
  if (!reader.take(SSH_MAGIC.length).equals(SSH_MAGIC)) throw malformed('the SSH signature does not start with SSHSIG');
  const version = reader.uint32();
  if (version !== VERSION) throw unsupported(`keysign does not read SSH signatures of version ${version}`);
  const identity = readIdentity(reader.string());
  const namespace = reader.text();
  // Reserved. The specification has it ignored, and OpenSSH signs an empty one in its place.
  reader.string();
  const hash = parsePayloadHash(reader.text());
  const signature = parseSshSignature(identity.key, reader.string());
  reader.end();
  return { identity, namespace, hash, signature };
}

export function encodeSshsig(
  identity: SshIdentity,
  namespace: string,
  hash: PayloadHash,
  signatureBlob: Buffer,
): Buffer {
  return Buffer.concat([SSH_MAGIC, uint32(VERSION), sshStrings(identity.blob, namespace, '', hash, signatureBlob)]);
}

export function armorSshsig(data: Buffer): string {
  return encodeArmor(SSH_LABEL, data, { width: 70 });
}

/** What the key signs in place of the payload. */
export function signedMessage(namespace: string, hash: PayloadHash, digest: Buffer): Buffer {
  return Buffer.concat([SSH_MAGIC, sshStrings(namespace, '', hash, digest)]);
}

export function matchesDigest<Later = never>(
  { identity, namespace, hash, signature }: Sshsig,
  digest: Buffer,
  checker?: Checker<Later>,
): boolean | Later {
  return (
    signature.algorithm !== 'ssh-rsa' &&
    verifySshSignature(identity.key, signature, signedMessage(namespace, hash, digest), checker)
  );
}

/** Starts the mathematical check over the payload that follows. The caller compares the namespace. */
export function startSshsigCheck<Later = never>(
  sshsig: Sshsig,
  checker: Checker<Later> = ON_THIS_THREAD,
): SignatureCheck<Later> {
  const state = checker.createDigest(sshsig.hash);
  return { update: (chunk) => state.update(chunk), matches: () => matchesDigest(sshsig, state.digest(), checker) };
}
