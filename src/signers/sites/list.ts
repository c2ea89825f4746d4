// A plain list of keys at a URL, as Gitea, Forgejo and sourcehut have for each account. It has no account number.
import { addressOf } from '../../crypto/openpgp/names.js';
import type { Context } from '../../host/context.js';
import { Api } from './api.js';
import { keysInList } from './keys.js';
import type { Account, Published, Site } from './site.js';

export const NAMELESS: Account = { number: null, name: null, noreply: null, noreplyByName: null, owns: () => null };

/** No token is ever sent for a list. */
export function openList(context: Context, url = ''): Site {
  const api = new Api(context, url, { tokenAdvice: null });
  const read = (path: string): Promise<Published> =>
    api.file(path, new URL(url + path).pathname, (data) => keysInList(data, context.clock.now()));
  return {
    url,
    byName: async () => NAMELESS,
    byNumber: async () => NAMELESS,
    signingKeys: () => read(''),
    async mergeKeys() {
      // The URL of a whole site means the place where Gitea and Forgejo keep theirs.
      const published = await read(new URL(url).pathname === '/' ? '/api/v1/signing-key.gpg' : '');
      const userIds = published.keys.flatMap((key) => (key.format === 'openpgp' ? key.certificate.userIds : []));
      const addresses = new Set(userIds.flatMap((userId) => addressOf(userId) ?? []));
      return { ...published, committers: addresses.size === 1 ? [...addresses] : [] };
    },
  };
}
