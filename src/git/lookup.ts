import type { Context } from '../host/context.js';
import type { Settings } from './settings.js';

/** What looking for a key or for trust needs. */
export interface Lookup {
  readonly context: Context;
  readonly settings: Settings;
}
