// SSH's encoding of plain public keys: RFC 4253 section 6.6, RFC 5656, RFC 8709, and OpenSSH's PROTOCOL.u2f.
import { SshReader, sshMpints, sshStrings } from '../../encoding/ssh-wire.js';
import { malformed, unsupported } from '../../errors.js';
import { CURVES, findCurve } from '../algorithms.js';
import { digestOf } from '../digest.js';
import {
  type CompositeKey,
  compositeKey,
  describeKey,
  dsaKey,
  ecdsaKey,
  edwardsKey,
  encodeSpki,
  fidoApplication,
  hasOneForm,
  isComposite,
  isOpenPgpComposite,
  type PublicKey,
  rsaKey,
} from '../public-key.js';

export const FIDO_ED25519 = 'sk-ssh-ed25519@openssh.com';
export const FIDO_ECDSA = 'sk-ecdsa-sha2-nistp256@openssh.com';
export const POST_QUANTUM = 'ssh-mldsa44-ed25519';
/** The same key, as the experiment in OpenSSH 10.4 and 10.5 named it. */
const OBSOLETE_POST_QUANTUM = `${POST_QUANTUM}@openssh.com`;

/**
 * Rejects the experimental key type, as OpenSSH does. A verdict shows no hints, so the message names the replacement.
 */
export function refuseObsolete(type: string): void {
  if (type !== OBSOLETE_POST_QUANTUM && type !== `${POST_QUANTUM}-cert-v01@openssh.com`) return;
  throw unsupported(
    `the SSH key type "${type}" was an experiment, and ${POST_QUANTUM} has replaced it`,
    'to make a key of that type, run: keysign key generate --type mldsa44-ed25519 FILE',
  );
}

/** The key's blob under the experimental type name, so that an old revocation still matches it. */
export function obsoleteBlob({ point }: CompositeKey): Buffer {
  return sshStrings(OBSOLETE_POST_QUANTUM, point);
}

/** Reads the fields that follow the type's name. */
export function readKeyFields(type: string, reader: SshReader): PublicKey {
  if (type === 'ssh-ed25519') return edwardsKey('ed25519', reader.string());
  if (type === POST_QUANTUM) return compositeKey('mldsa44-ed25519', reader.string());
  refuseObsolete(type);
  if (type === 'ssh-dss') return dsaKey(reader.mpint(), reader.mpint(), reader.mpint(), reader.mpint());
  if (type === FIDO_ED25519) return { ...edwardsKey('ed25519', reader.string()), fido: reader.text() };
  if (type === 'ssh-rsa') {
    const e = reader.mpint();
    return rsaKey(reader.mpint(), e);
  }
  const curve =
    type === FIDO_ECDSA ? 'P-256' : findCurve(({ ssh }) => ssh !== undefined && type === `ecdsa-sha2-${ssh}`);
  if (!curve) throw unsupported(`keysign does not know the SSH key type "${type.slice(0, 64)}"`);
  if (reader.text() !== CURVES[curve].ssh) throw malformed(`${reader.subject} names two different curves`);
  const key = ecdsaKey(curve, reader.string());
  return type === FIDO_ECDSA ? { ...key, fido: reader.text() } : key;
}

export function parsePlainKey(blob: Buffer): PublicKey {
  const reader = new SshReader(blob, 'the SSH key');
  const key = readKeyFields(reader.text(), reader);
  reader.end();
  return key;
}

export function fitsSsh(key: PublicKey): boolean {
  if (isOpenPgpComposite(key)) return false;
  if (key.type === 'dsa') return key.q.length === 20;
  return key.type === 'ecdsa' ? CURVES[key.curve].ssh !== undefined : key.type !== 'ed448';
}

export function sshKeyType(key: PublicKey): string {
  if (isOpenPgpComposite(key)) throw hasOneForm(key);
  if (!fitsSsh(key))
    throw unsupported(`SSH has no key type for ${describeKey(key)}`, 'use an Ed25519, RSA, P-256, P-384 or P-521 key');
  if (isComposite(key)) return POST_QUANTUM;
  if (key.type === 'rsa') return 'ssh-rsa';
  if (key.type === 'dsa') return 'ssh-dss';
  if (key.type === 'ecdsa') return key.fido === undefined ? `ecdsa-sha2-${CURVES[key.curve].ssh}` : FIDO_ECDSA;
  return key.fido === undefined ? 'ssh-ed25519' : FIDO_ED25519;
}

/** The one canonical blob of a key. Lists are matched by it, so that no second spelling slips past a revocation. */
export function encodePlainKey(key: PublicKey): Buffer {
  const type = sshKeyType(key);
  if (key.type === 'rsa') return Buffer.concat([sshStrings(type), sshMpints(key.e, key.n)]);
  if (key.type === 'dsa') return Buffer.concat([sshStrings(type), sshMpints(key.p, key.q, key.g, key.y)]);
  const curve = key.type === 'ecdsa' ? [CURVES[key.curve].ssh ?? ''] : [];
  const application = fidoApplication(key);
  return sshStrings(type, ...curve, key.point, ...(application === undefined ? [] : [application]));
}

export function blobFingerprint(blob: Buffer): string {
  return `SHA256:${digestOf('sha256', blob).toString('base64').replace(/=$/, '')}`;
}

export function sshFingerprint(key: PublicKey): string {
  return blobFingerprint(encodePlainKey(key));
}

/** A fingerprint for any key: SSH's, else that of its SubjectPublicKeyInfo, else that of its bytes. */
export function keyFingerprint(key: PublicKey): string {
  if (isOpenPgpComposite(key)) return blobFingerprint(key.point);
  return blobFingerprint(fitsSsh(key) ? encodePlainKey(key) : encodeSpki(key));
}

/** Names any key in a message: by its SSH fingerprint where it has one. */
export function keyLabel(key: PublicKey): string {
  return fitsSsh(key) ? sshFingerprint(key) : `the ${describeKey(key)} key`;
}

/** The type as ssh-keygen's sentences give it: "ED25519-SK". */
export function shortKeyType(key: PublicKey): string {
  return `${key.type.toUpperCase()}${fidoApplication(key) === undefined ? '' : '-SK'}`;
}
