// What the services' ways of logging in share. The first way that is configured is used, and if it fails no other is
// tried, because that would sign as somebody else.
import { decodeText } from '../../encoding/text.js';
import { KeysignError } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { resolvePath } from '../../host/files/paths.js';
import { readFileWithin } from '../../host/files/reading.js';
import { KEY_FILE_LIMIT } from '../../limits.js';

export interface CloudCredential {
  /** A token, or AWS's secret access key. */
  readonly secret: string;
  /** Null where no end is known. */
  readonly expires: number | null;
  /** AWS's other parts. */
  readonly accessKeyId?: string;
  readonly sessionToken?: string | undefined;
  /** The project that Google counts the requests against. */
  readonly quotaProject?: string | undefined;
}

export interface CloudLogin {
  /** For messages: a variable, a file or a tool. */
  readonly origin: string;
  /** Every input that decides whose credential this gives, used to tell logins apart. It may hold secrets. */
  readonly madeFrom: readonly string[];
  /** What to do when the credential has expired, or is not accepted. */
  readonly renewal: string;
  /** One that is at hand, or the way to fetch one. Only a fetched one is ever remembered. */
  readonly credential: CloudCredential | (() => Promise<CloudCredential>);
}

export function noCredentials(title: string, tried: readonly string[], ...hints: string[]): KeysignError {
  const list = tried.map((way) => `tried ${way}`);
  return new KeysignError('credentials', `there are no credentials for ${title}`, ...list, ...hints);
}

/** CI systems turn a missing secret into an empty variable, and a pasted one often ends in a line feed. */
export function variable({ env }: Context, name: string): string | undefined {
  return env[name]?.trim() || undefined;
}

/** A variable without which `other`, which is set, is of no use. */
export function companion(context: Context, name: string, other: string): string {
  const value = variable(context, name);
  if (value) return value;
  throw new KeysignError('credentials', `${other} is set, and ${name} is not`, `set ${name} too, or unset ${other}`);
}

/** The path stays out of errors, as people put the secret itself there by mistake. */
export function readSecretFile(context: Context, path: string, subject: string): Buffer {
  return readFileWithin(resolvePath(context, path), KEY_FILE_LIMIT, subject);
}

/** From a file or a tool's output that holds a token and nothing else. It may be empty. */
export function tokenIn(data: Buffer, subject: string): string {
  const token = decodeText(data).trim();
  if (/^[!-~]*$/.test(token)) return token;
  throw new KeysignError('credentials', `${subject} holds more than a token`);
}

export function requireToken(data: Buffer, subject: string): string {
  const token = tokenIn(data, subject);
  if (token) return token;
  throw new KeysignError('credentials', `${subject} is empty`);
}

export function readToken(context: Context, path: string, subject: string): string {
  return requireToken(readSecretFile(context, path, subject), subject);
}

export function tokenLogin(origin: string, secret: string, renewal: string): CloudLogin {
  return { origin, madeFrom: [secret], renewal, credential: { secret, expires: null } };
}

/**
 * Seconds since 1970 for an ISO 8601 date. An unreadable one counts as past, so its credential is used once and not
 * kept.
 */
export function expiryAt(text: string): number {
  return Math.floor(Date.parse(text) / 1000) || 0;
}
