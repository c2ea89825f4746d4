// The TPM's replies, and its error codes in words.

import { HANDLE, handleName, TpmReader } from '../../crypto/tpm/structures.js';
import { EMPTY } from '../../encoding/bytes.js';
import { KeysignError, malformed } from '../../errors.js';

export const TAG = { plain: 0x8001, withSessions: 0x8002 } as const;

export const COMMAND = {
  createPrimary: 0x131,
  activateCredential: 0x147,
  nvRead: 0x14e,
  policySecret: 0x151,
  create: 0x153,
  ecdhZGen: 0x154,
  import: 0x156,
  load: 0x157,
  rsaDecrypt: 0x159,
  sign: 0x15d,
  flushContext: 0x165,
  nvReadPublic: 0x169,
  policyAuthValue: 0x16b,
  policyCommandCode: 0x16c,
  readPublic: 0x173,
  startAuthSession: 0x176,
  getCapability: 0x17a,
  policyPcr: 0x17f,
  policyGetDigest: 0x189,
} as const;

const RETURN_HANDLE: readonly number[] = [COMMAND.createPrimary, COMMAND.load, COMMAND.startAuthSession];

/** The commands that take a key's own password. */
const USE_THE_KEY: readonly number[] = [COMMAND.sign, COMMAND.rsaDecrypt, COMMAND.ecdhZGen, COMMAND.activateCredential];

/** Wrong value, size, integrity, length or point, and the plain failure by which libtpms hides bad padding. */
const NOT_FOR_THIS_KEY: readonly number[] = [0x84, 0x95, 0x9f, 0x9a, 0xa7, 0x101];

export interface TpmReply {
  /** Zero for success, and then the other fields are there. */
  readonly code: number;
  /** What the command has loaded. */
  readonly handle: number | null;
  readonly parameters: Buffer;
  readonly sessions: TpmReader;
}

export function parseReply(command: number, data: Buffer): TpmReply {
  const reader = new TpmReader(data, 'its reply');
  const [tag, size, code] = [reader.uint16(), reader.uint32(), reader.uint32()];
  if (size !== data.length || (tag !== TAG.plain && tag !== TAG.withSessions))
    throw malformed('it does not answer as a TPM 2.0 does');
  if (code !== 0) return { code, handle: null, parameters: EMPTY, sessions: reader };
  const handle = RETURN_HANDLE.includes(command) ? reader.uint32() : null;
  return {
    code,
    handle,
    parameters: tag === TAG.plain ? reader.rest() : reader.take(reader.uint32()),
    sessions: reader,
  };
}

/** Yielded, still testing itself, and retry: the command was not run, and may be sent again as it is. */
export function asksForResend(code: number): boolean {
  return code === 0x908 || code === 0x90a || code === 0x922;
}

export function hierarchyNames(handle: number | undefined): { name: string; variable: string } {
  return handle === HANDLE.endorsement
    ? { name: "the TPM's endorsement hierarchy", variable: 'KEYSIGN_TPM_ENDORSEMENT_PASSPHRASE' }
    : { name: "the TPM's owner", variable: 'KEYSIGN_TPM_OWNER_PASSPHRASE' };
}

export function lockedOut(): KeysignError {
  return new KeysignError(
    'device',
    'the TPM is locked out after too many wrong passwords',
    'wait for it to forgive them, or run: tpm2_dictionarylockout --clear-lockout',
  );
}

export function needsPolicy(subject: string, reason = 'and no key file says which'): KeysignError {
  return new KeysignError(
    'key-unusable',
    `${subject} can be used only under a TPM policy, ${reason}`,
    'to make a key with a password instead, run: keysign key generate --tpm FILE',
  );
}

/** With bit 7 set, the higher bits only say which parameter, handle or session was at fault. */
function kindOf(code: number): number {
  return code & 0x80 ? code & 0xbf : code;
}

/** Whether the parent could not open the key's private part. That costs no try. */
export function isForeign(command: number, code: number): boolean {
  return (command === COMMAND.load || command === COMMAND.import) && [0x9f, 0x95, 0xa7, 0x84].includes(kindOf(code));
}

/** Whether there is nothing at the handle or index. */
export function isAbsent(_command: number, code: number): boolean {
  return kindOf(code) === 0x8b;
}

/** Whether the PCRs have other values than the command gave. */
export function isOtherPcrValue(command: number, code: number): boolean {
  return command === COMMAND.policyPcr && kindOf(code) === 0x84;
}

/** `handle` is the one that the command was about. */
export function explainCode(command: number, code: number, handle: number): KeysignError {
  const kind = kindOf(code);
  if (isForeign(command, code))
    return new KeysignError(
      'key-not-found',
      'the key was made by another TPM, by this one before it was cleared, or under another parent than its file names',
      'a TPM key cannot be moved; to make one here, run: keysign key generate --tpm FILE',
    );
  if (command === COMMAND.activateCredential && NOT_FOR_THIS_KEY.includes(kind))
    return new KeysignError(
      'key-unusable',
      'the TPM cannot open the challenge: it is damaged, or was made for another key or TPM',
      'ask for a new one, for the output of: keysign attestation make KEY',
    );
  if (kind === 0x8e || kind === 0xa2) {
    if (USE_THE_KEY.includes(command))
      return new KeysignError(
        'wrong-passphrase',
        'wrong password',
        'the TPM counts wrong tries, so keysign does not try again',
      );
    if (command === COMMAND.nvRead)
      return new KeysignError(
        'device',
        'the TPM wants a password for its endorsement certificate',
        'save it with tpm2_nvread, and name that file with --endorsement',
      );
    if (command === COMMAND.createPrimary || command === COMMAND.policySecret) {
      const { name, variable } = hierarchyNames(handle);
      return new KeysignError('device', `wrong password for ${name}`, `type it at the prompt, or set ${variable}`);
    }
    return new KeysignError(
      'key-unusable',
      `the key's parent, ${handleName(handle)}, has another password than was sent, which may have cost a try`,
      'give it in TPM2OPENSSL_PARENT_AUTH',
    );
  }
  if (kind === 0x921) return lockedOut();
  if (kind === 0x12f) return needsPolicy('the key');
  if (kind === 0x128)
    return new KeysignError(
      'device',
      "a PCR changed while the key's policy was checked; no try was spent",
      'try again',
    );
  if (kind === 0x9d || kind === 0xa4)
    return new KeysignError('key-unusable', "the key's policy does not allow this use; no try was spent");
  if (kind === 0x8b)
    return new KeysignError(
      'key-not-found',
      `the TPM has no key at ${handleName(handle)}`,
      'to list what it has, run: tpm2_getcap handles-persistent',
    );
  if (kind === 0x902 || kind === 0x903)
    return new KeysignError(
      'device',
      'the TPM has no room for another key or session',
      'use the resource manager, /dev/tpmrm0, or run: tpm2_flushcontext --transient-object --loaded-session',
    );
  if (kind === 0x83)
    return new KeysignError(
      'key-unusable',
      'the TPM does not have the hash that this signature needs',
      'use a P-256 or RSA key',
    );
  if (kind === 0x92) return new KeysignError('key-unusable', 'the key is bound to another signature scheme');
  if (kind === 0xa6 || kind === 0x87)
    return new KeysignError('key-unusable', 'the TPM does not have this type of key', 'use --type p256 or --type rsa');
  if (kind === 0x100)
    return new KeysignError('device', 'the TPM has not been started', 'to start it, run: tpm2_startup --clear');
  return new KeysignError(
    'device',
    `the TPM refused command 0x${command.toString(16)} with code 0x${code.toString(16)}`,
    `to see what that means, run: tpm2_rc_decode 0x${code.toString(16)}`,
  );
}
