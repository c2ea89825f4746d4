// SSH signature blobs: RFC 4253 section 6.6, RFC 5656, RFC 8332, and OpenSSH's PROTOCOL.u2f.
import { EMPTY, startsWith } from '../../encoding/bytes.js';
import { SshReader, sshMpints, sshStrings } from '../../encoding/ssh-wire.js';
import { malformed } from '../../errors.js';
import { CURVES, type HashName } from '../algorithms.js';
import { digestOf } from '../digest.js';
import { fidoApplication, type PublicKey } from '../public-key.js';
import { type Checker, joinSignature, ON_THIS_THREAD, signatureLength, splitSignature } from '../verifier.js';
import { FIDO_ECDSA, sshKeyType } from './key.js';

const WEBAUTHN = `webauthn-${FIDO_ECDSA}`;
const FLAG = { userPresent: 0x01, attestedData: 0x40, extensions: 0x80 };

export interface SshSignature {
  readonly algorithm: string;
  readonly hash: HashName | null;
  readonly raw: Buffer;
  /** What a FIDO authenticator adds: its flags and counter. */
  readonly authenticatorState: Buffer;
  readonly webauthn: { readonly origin: string; readonly clientData: Buffer; readonly extensions: Buffer } | null;
}

/** The signature algorithms of a key, each with its hash. */
export function sshAlgorithms(key: PublicKey): Map<string, HashName | null> {
  const type = sshKeyType(key);
  if (key.type === 'rsa')
    return new Map([
      ['rsa-sha2-512', 'sha512'],
      ['rsa-sha2-256', 'sha256'],
      [type, 'sha1'],
    ]);
  if (key.type !== 'ecdsa') return new Map([[type, key.type === 'dsa' ? 'sha1' : null]]);
  return new Map((type === FIDO_ECDSA ? [type, WEBAUTHN] : [type]).map((name) => [name, CURVES[key.curve].hash]));
}

function readRaw(key: PublicKey, reader: SshReader): Buffer {
  if (key.type === 'ecdsa')
    return joinSignature(
      key,
      reader.nested().all((integers) => integers.mpint()),
    );
  const raw = reader.string();
  // Some agents drop the leading zeros of an RSA signature.
  if (key.type === 'rsa' && raw.length < key.n.length) return joinSignature(key, [raw]);
  if (raw.length !== signatureLength(key)) throw malformed('the signature has the wrong length for its key');
  return raw;
}

export function parseSshSignature(key: PublicKey, blob: Buffer): SshSignature {
  const reader = new SshReader(blob, 'the signature');
  const algorithm = reader.text();
  const hash = sshAlgorithms(key).get(algorithm);
  if (hash === undefined)
    throw malformed(`a key of type ${sshKeyType(key)} cannot make a "${algorithm.slice(0, 64)}" signature`);
  const raw = readRaw(key, reader);
  const authenticatorState = fidoApplication(key) === undefined ? EMPTY : reader.take(5);
  const webauthn =
    algorithm === WEBAUTHN ? { origin: reader.text(), clientData: reader.string(), extensions: reader.string() } : null;
  reader.end();
  return { algorithm, hash, raw, authenticatorState, webauthn };
}

export function encodeSshSignature(key: PublicKey, hash: HashName | null, raw: Buffer): Buffer {
  const [algorithm = ''] = [...sshAlgorithms(key)].find(([, itsHash]) => itsHash === hash) ?? [];
  return sshStrings(algorithm, key.type === 'ecdsa' ? sshMpints(...splitSignature(key, raw)) : raw);
}

/** Whether a FIDO authenticator says that it was touched for this signature. */
export function showsPresence({ authenticatorState }: SshSignature): boolean {
  return Boolean((authenticatorState[0] ?? 0) & FLAG.userPresent);
}

/** A browser signs its own JSON, which must open with this very message as the challenge. */
function webauthnCovers({ webauthn, authenticatorState }: SshSignature, message: Buffer): boolean {
  if (!webauthn) return true;
  const flags = authenticatorState.readUInt8(0);
  const { origin, clientData, extensions } = webauthn;
  if (origin.includes('"') || flags & FLAG.attestedData || Boolean(flags & FLAG.extensions) !== extensions.length > 0)
    return false;
  const opening = `{"type":"webauthn.get","challenge":"${message.toString('base64url')}","origin":"${origin}"`;
  return startsWith(clientData, Buffer.from(opening));
}

export function verifySshSignature<Later = never>(
  key: PublicKey,
  signature: SshSignature,
  message: Buffer,
  checker: Checker<Later> = ON_THIS_THREAD,
): boolean | Later {
  const application = fidoApplication(key);
  if (application === undefined) return checker.verifyOrDefer(key, signature.hash, message, signature.raw);
  const { authenticatorState, webauthn } = signature;
  const signed = Buffer.concat([
    digestOf('sha256', application),
    authenticatorState,
    webauthn?.extensions ?? EMPTY,
    digestOf('sha256', webauthn?.clientData ?? message),
  ]);
  return webauthnCovers(signature, message) && checker.verifyOrDefer(key, signature.hash, signed, signature.raw);
}
