import { join } from 'node:path';
import type { Context } from '../host/context.js';
import { resolvePath } from '../host/paths.js';

/** Where the user's gpg has its home, whether or not that exists. */
export async function gnupgHomePath(context: Context): Promise<string> {
  const { GNUPGHOME, APPDATA } = context.env;
  const usual = context.platform === 'win32' && APPDATA ? join(APPDATA, 'gnupg') : '~/.gnupg';
  return resolvePath(context, GNUPGHOME || usual);
}
