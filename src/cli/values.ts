// Values that several commands take.
import { isoTime, parseSshTime } from '../encoding/time.js';
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { Settings } from '../git/settings.js';
import type { Context } from '../host/context.js';
import { secretFromDescriptor } from '../host/prompt/secrets.js';

/** `now`, or a date with or without a time, local unless `Z` or an offset follows. */
export function parseTime({ clock }: Context, option: string, text: string): number {
  const [, local, sign, hours, minutes] =
    /^(\d{4}-?\d\d-?\d\d(?:[T ]?\d\d:?\d\d(?::?\d\d)?)?Z?)(?:([+-])(\d\d):?(\d\d))?$/.exec(text) ?? [];
  const offset = sign ? () => Number(`${sign}1`) * (Number(hours) * 3600 + Number(minutes) * 60) : clock.utcOffset;
  const time = text === 'now' ? clock.now() : local ? parseSshTime(local.replace(/[-:T ]/g, ''), offset) : null;
  const day = local?.replaceAll('-', '').slice(0, 8) ?? '';
  const isRealDay =
    !local ||
    isoTime(parseSshTime(`${day}Z`, clock.utcOffset) ?? 0)
      .replaceAll('-', '')
      .startsWith(day);
  if (time !== null && isRealDay) return time;
  throw new KeysignError('usage', `${option} ${text} is not a time`, 'write it as 2026-01-31 or 2026-01-31T12:00:00Z');
}

/** For a command that takes `--passphrase-fd`. */
export function lookupFor(caller: Context, { passphraseFd }: { readonly passphraseFd?: number } = {}): Lookup {
  const context =
    passphraseFd === undefined ? caller : { ...caller, secret: secretFromDescriptor(caller, passphraseFd, false) };
  return { context, settings: Settings.forSigning(context) };
}

/**
 * Null when no key is named. An empty name is an error, so that an unset shell variable cannot pick the default key.
 */
export function keyArgument(name: string | undefined): string | null {
  if (name?.trim() === '')
    throw new KeysignError('usage', 'the key name is empty', 'name a key, or leave it out to use user.signingKey');
  return name ?? null;
}
