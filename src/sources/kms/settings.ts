// The settings of a service's own tool. One that changes where a request goes, or as whom, is followed or is an error.
import { KeysignError } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { variable } from './login.js';

export interface Setting {
  /** For messages: a variable, or an entry and its file. The value is never shown. */
  readonly name: string;
  readonly value: string;
}

/** aws, gcloud and az all take their TLS authorities from this. */
export const PYTHON_AUTHORITIES = ['REQUESTS_CA_BUNDLE'];

/** The first of the variables that is set. */
export function firstSet(context: Context, names: readonly string[]): Setting | undefined {
  const [first] = names.flatMap((name) => {
    const value = variable(context, name);
    return value ? [{ name, value }] : [];
  });
  return first;
}

/** As Go and gcloud spell it. */
export function isOn(setting: Setting | undefined): setting is Setting {
  return /^(1|t|true|on|y|yes)$/i.test(setting?.value ?? '');
}

export function notFollowed(name: string, meaning: string, hint: string): KeysignError {
  return new KeysignError('settings', `${name} asks for ${meaning}, which keysign does not support`, hint);
}
