export type ErrorCode =
  | 'usage'
  | 'settings'
  | 'io'
  | 'closed-pipe'
  | 'malformed'
  | 'unsupported'
  | 'limit'
  | 'key-not-found'
  | 'key-unusable'
  | 'no-certificate'
  | 'no-passphrase'
  | 'wrong-passphrase'
  | 'agent'
  | 'device'
  | 'signer'
  | 'network'
  | 'credentials'
  | 'denied'
  | 'timeout'
  | 'cancelled';

/**
 * A failure that the user can act on. The message says what was found; each hint says what to do.
 * Both may quote outside text, so they pass through `printable` on their way to a terminal. Neither holds a secret.
 */
export class KeysignError extends Error {
  override readonly name: string = 'KeysignError';
  readonly code: ErrorCode;
  readonly hints: readonly string[];

  constructor(code: ErrorCode, message: string, ...hints: string[]) {
    super(message);
    this.code = code;
    this.hints = hints;
  }
}

export function malformed(message: string): KeysignError {
  return new KeysignError('malformed', message);
}

export function unsupported(message: string, ...hints: string[]): KeysignError {
  return new KeysignError('unsupported', message, ...hints);
}

/** Told apart from other unknown hashes, because a guard refuses it as weak. */
export function usesMd5(): KeysignError {
  return Object.assign(unsupported('the signature uses MD5, which is broken'), { cause: 'md5' });
}

export function hasCode(error: unknown, ...codes: ErrorCode[]): error is KeysignError {
  return error instanceof KeysignError && codes.includes(error.code);
}

/** Whether a parser threw this because of what it was given. */
export function isUnreadable(error: unknown): error is KeysignError {
  return hasCode(error, 'malformed', 'unsupported', 'limit');
}

/** The parser's result, or null for input that it cannot read. Any other failure still throws. */
export function tryParse<T>(parse: () => T): T | null {
  try {
    return parse();
  } catch (error) {
    if (isUnreadable(error)) return null;
    throw error;
  }
}

/** Like `tryParse`, with the parser's error in place of null. */
export function orError<T>(parse: () => T): T | KeysignError {
  try {
    return parse();
  } catch (error) {
    if (isUnreadable(error)) return error;
    throw error;
  }
}

/** Says which input a parser's error is about. `hint` serves where the error has none of its own. */
export function about(subject: string, error: unknown, hint?: string): unknown {
  if (!isUnreadable(error)) return error;
  const hints = error.hints.length > 0 || !hint ? error.hints : [hint];
  const named = new KeysignError(error.code, `${subject}: ${error.message}`, ...hints);
  return error.cause ? Object.assign(named, { cause: error.cause }) : named;
}

/** The `code` of one of Node's own errors, such as `ENOENT`. */
export function systemCode(error: unknown): string | undefined {
  return (error as NodeJS.ErrnoException | undefined)?.code;
}

const SYSTEM_REASONS: Record<string, string> = {
  ENOENT: 'no such file or directory',
  EACCES: 'permission denied',
  EPERM: 'permission denied',
  EISDIR: 'it is a directory',
  ENOTDIR: 'a part of the path is not a directory',
  ENAMETOOLONG: 'the name is too long',
  ELOOP: 'too many symbolic links',
  ENOSPC: 'the disk is full',
  EROFS: 'the file system is read-only',
  EBADF: 'it is not open',
  EBUSY: 'it is busy',
  EPIPE: 'the other end is closed',
  ECONNREFUSED: 'nothing listens there',
  ECONNRESET: 'the connection was reset',
  ENOTFOUND: 'there is no such host',
  EAI_AGAIN: 'its name cannot be looked up',
  EHOSTUNREACH: 'there is no route to it',
  ENETUNREACH: 'the network is out of reach',
  ETIMEDOUT: 'it does not answer',
};

/** A system error in words. Node's own message is left out, because it repeats paths and arguments. */
export function systemReason(error: unknown): string {
  const code = systemCode(error) ?? 'unknown error';
  return SYSTEM_REASONS[code] ?? code;
}
