// A plain list of keys at a URL, as Gitea, Forgejo and sourcehut have for each account. It has no account number.
import { addressOf } from '../../crypto/openpgp/names.js';
import { KeysignError } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { Api, textIn } from './api.js';
import { keysInList, NO_KEYS, sshKeyIn, together } from './keys.js';
import { giteaLogin } from './logins.js';
import type { Account, Published, Site } from './site.js';

export const NAMELESS: Account = { number: null, name: null, noreply: null, noreplyByName: null, owns: () => null };

/** Where a site keeps its own key: for OpenPGP, for SSH on Gitea, and for SSH on Forgejo. */
const OWN_KEYS = ['gpg', 'pub', 'ssh'].map((suffix) => `/api/v1/signing-key.${suffix}`);

/** The site whose top is `top`, with the user's token if it is for that site. Only its API may be asked with that. */
function giteaAt(context: Context, top: string): Api {
  const { token, tokenAdvice } = giteaLogin(context.env, top);
  const credentials = token ? { authorization: `Bearer ${token}` } : undefined;
  return new Api(context, top, { credentials, tokenAdvice, endsWithEmptyPage: true });
}

function listAt(context: Context, api: Api, path: string, what: string): Promise<Published> {
  return api.list(path, what, (data) => keysInList(data, context.clock.now()));
}

function otherList(context: Context, url: string): Promise<Published> {
  return listAt(context, new Api(context, url, { tokenAdvice: null }), '', new URL(url).pathname);
}

/** Gitea's lists take no token. Its API does, and has the same SSH keys, but no whole OpenPGP certificate. */
function keysOfAccount(context: Context, url: string): Promise<Published> {
  const [, top, name] = /^(https?:\/\/.+)\/(\w[\w.-]*)\.keys$/.exec(url) ?? [];
  if (top === undefined) return otherList(context, url);
  const [api, what] = [giteaAt(context, top), new URL(url).pathname];
  return api.hasToken
    ? api.keys(`/api/v1/users/${name}/keys`, what, (item) => sshKeyIn(textIn(item, 'key')))
    : listAt(context, api, `/${name}.keys`, what);
}

/** A site has a key in one format, and answers for the others with status 404 or with nothing. */
async function keysOfWholeSite(context: Context, top: string): Promise<Published> {
  const api = giteaAt(context, top);
  const found: Published[] = [];
  for (const path of OWN_KEYS)
    found.push((await api.fileIfThere(path, (data) => keysInList(data, context.clock.now()))) ?? NO_KEYS);
  const published = together(found);
  if (published.keys.length + published.leftOut.length > 0) return published;
  throw new KeysignError(
    'key-not-found',
    `${new URL(top).host} shows no signing key of its own at ${OWN_KEYS.join(', ')}`,
    'its admin must first set it up to sign; if the key is elsewhere, give its whole URL',
  );
}

function keysOfSite(context: Context, url: string): Promise<Published> {
  const { pathname } = new URL(url);
  if (pathname === '/') return keysOfWholeSite(context, url);
  const path = OWN_KEYS.find((one) => pathname.endsWith(one));
  return path ? listAt(context, giteaAt(context, url.slice(0, -path.length)), path, pathname) : otherList(context, url);
}

export function openList(context: Context, url = ''): Site {
  return {
    url,
    byName: async () => NAMELESS,
    byNumber: async () => NAMELESS,
    signingKeys: () => keysOfAccount(context, url),
    async mergeKeys() {
      const published = await keysOfSite(context, url);
      const userIds = published.keys.flatMap((key) => (key.format === 'openpgp' ? key.certificate.userIds : []));
      const addresses = new Set(userIds.flatMap((userId) => addressOf(userId) ?? []));
      return { ...published, committers: addresses.size === 1 ? [...addresses] : [] };
    },
  };
}
