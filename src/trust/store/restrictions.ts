// Lines among the signers that limit a certificate, as options do on an SSH key's line:
//   FINGERPRINT valid-before="TIME"                   retires a certificate, or one OpenPGP subkey
//   FINGERPRINT valid-before="TIME" address="EMAIL"   retires it for one address
//   FINGERPRINT valid-for="EMAIL"                     keeps an X.509 certificate in the same file to these addresses
import { matchesPatternList } from '../../encoding/patterns.js';
import { foldCase } from '../../encoding/text.js';
import { compactTime, parseSshTime, type UtcOffset } from '../../encoding/time.js';
import { KeysignError } from '../../errors.js';
import { mayHoldKey } from './allowed-signers.js';

export interface Retirement {
  readonly fingerprint: string;
  /** The last second at which it counts. */
  readonly time: number;
  /** In lower case. Null if it is retired for all addresses. */
  readonly address: string | null;
}

export interface KeyScope {
  readonly fingerprint: string;
  readonly validFor: string;
}

export type Restriction = Retirement | KeyScope;

/** As an SSH key's principals, a scope may be a list of patterns. */
export function isValidFor(scopes: readonly string[], address: string): boolean {
  return scopes.some((scope) => matchesPatternList(foldCase(address), scope));
}

const MAX_RESTRICTION_LENGTH = 4096;

/** A fingerprint that is no part of an address, and then one of these options, with at most one word between them. */
const RESTRICTION_WITHIN = /[0-9a-f]{40}[\s,]{1,255}(?:[^\s"]{1,255}\s{1,255})?valid-(?:before|for)=/i;

/**
 * Null for a line of another kind. A malformed restriction is an error, because skipping it would leave a retired key
 * trusted.
 */
export function parseRestriction(line: string, utcOffset: UtcOffset): Restriction | null {
  if (!/valid/i.test(line)) return null;
  const restriction = parseWholeLine(line, utcOffset);
  if (restriction || !RESTRICTION_WITHIN.test(line.split('#', 1)[0] ?? '')) return restriction;
  throw new KeysignError(
    'malformed',
    'a line that limits a fingerprint has more on it than that',
    'give each FINGERPRINT valid-before="TIME" a line of its own',
  );
}

function parseWholeLine(line: string, utcOffset: UtcOffset): Restriction | null {
  const [, name, rest = ''] = /^([^"]{0,255}?)[\s,]{0,255}\b(valid[-_ ]?(?:before|after|for)\s*=.*)$/i.exec(line) ?? [];
  if (name === undefined) return null;
  const fingerprint = name.replace(/^0x|[\s:]/gi, '').toUpperCase();
  const isFingerprint = /^([0-9A-F]{40}|[0-9A-F]{64})$/.test(fingerprint);
  if (!isFingerprint && (mayHoldKey(line) || name.includes('@'))) return null;
  const [, until, address, validFor] =
    /^(?:valid-before="(\w+)"(?:[\s,]+address="([^"]+)")?|valid-for="([^"]+)")\s*(?:#.*)?$/i.exec(
      rest.slice(0, MAX_RESTRICTION_LENGTH),
    ) ?? [];
  const time = parseSshTime(until ?? '', utcOffset);
  if (isFingerprint && validFor) return { fingerprint, validFor: foldCase(validFor) };
  if (isFingerprint && time !== null) return { fingerprint, time, address: address ? foldCase(address) : null };
  throw new KeysignError(
    'malformed',
    isFingerprint
      ? `the line that retires ${fingerprint} must end in valid-before="YYYYMMDD[HHMM[SS]][Z]"`
      : `the line that limits "${name}" has neither an SSH key nor a whole fingerprint`,
  );
}

export function encodeRestriction(restriction: Restriction): string {
  if ('validFor' in restriction) return `${restriction.fingerprint} valid-for="${restriction.validFor}"`;
  const { fingerprint, time, address } = restriction;
  return `${fingerprint} valid-before="${compactTime(time)}"${address === null ? '' : ` address="${address}"`}`;
}

export class Retirements {
  readonly #times = new Map<string, Map<string | null, number>>();

  get isEmpty(): boolean {
    return this.#times.size === 0;
  }

  /** Of two dates, the earlier holds. */
  add({ fingerprint, time, address }: Retirement): void {
    const times = this.#times.get(fingerprint) ?? new Map<string | null, number>();
    this.#times.set(fingerprint, times.set(address, Math.min(time, times.get(address) ?? time)));
  }

  /**
   * The last second at which a certificate with any of these fingerprints counts, as a whole or for one address.
   * Infinity if it is not retired.
   */
  endOf(fingerprints: readonly string[], address: string | null = null): number {
    if (this.#times.size === 0) return Infinity;
    const id = address === null ? null : foldCase(address);
    return Math.min(...fingerprints.map((fingerprint) => this.#times.get(fingerprint)?.get(id) ?? Infinity));
  }

  /** The addresses that are retired one by one. */
  addressesOf(fingerprint: string): string[] {
    return [...(this.#times.get(fingerprint)?.keys() ?? [])].filter((address) => address !== null);
  }
}
