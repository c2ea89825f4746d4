import type { Context } from '../host/context.js';
import type { Settings } from './settings.js';

/** The context together with git's settings: what is needed to find keys and trust files. */
export interface Lookup {
  readonly context: Context;
  readonly settings: Settings;
  /** Set when the key is for SSH or OpenPGP, so that sources skip its X.509 certificate, which can be slow to find. */
  readonly withoutX509?: boolean;
}
