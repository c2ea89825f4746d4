// The kinds of site, and the words that name them.
import { KeysignError } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { siteUrl } from './api.js';
import { openGithub } from './github.js';
import { openGitlab } from './gitlab.js';
import { openList } from './list.js';
import { isAccountName, type Site } from './site.js';

const SITES: ReadonlyMap<string, (context: Context, url?: string) => Site> = new Map([
  ['github', openGithub],
  ['gitlab', openGitlab],
  ['list', openList],
]);

export interface NamedSite {
  readonly kind: string;
  readonly site: Site;
}

/** `url` may come from a stranger's file. No token goes there unless the user's own variables name it too. */
export function openSite(context: Context, kind: string, url?: string): NamedSite {
  const open = SITES.get(kind);
  if (!open) throw new KeysignError('unsupported', `keysign knows no site of the kind "${kind}"`);
  return { kind, site: open(context, url === undefined ? url : siteUrl(url, 'the URL of the keys')) };
}

/** `github`, `gitlab` or a URL. */
export function siteNamed(context: Context, word: string): NamedSite {
  if (/^https?:/i.test(word)) return openSite(context, 'list', word);
  if (word !== 'list' && SITES.has(word)) return openSite(context, word);
  throw new KeysignError('usage', 'a site is named github, gitlab, or by the URL of its key');
}

/** `github:USER`, `gitlab:USER` or the URL of a list. */
export function accountNamed(context: Context, word: string): NamedSite & { readonly name: string } {
  const [, known, owner] = /^https:\/\/(github|gitlab)\.com\/([\w.-]+)\.keys$/i.exec(word) ?? [];
  if (known)
    throw new KeysignError(
      'usage',
      'that list has keys that are only for logging in',
      `for the signing keys, name the account as ${known.toLowerCase()}:${owner}`,
    );
  if (/^https?:/i.test(word)) return { ...siteNamed(context, word), name: '' };
  const [, kind = '', name] = /^(\w+):@?(.*)$/s.exec(word) ?? [];
  if (isAccountName(name)) return { ...siteNamed(context, kind), name };
  throw new KeysignError('usage', `"${name}" is not the name of an account`, `write it as ${kind}:USER`);
}
