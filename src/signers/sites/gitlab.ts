// gitlab.com, and instances that others run.
import { foldCase } from '../../encoding/text.js';
import { KeysignError, malformed } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { Api, fieldsOf, type JsonObject, numberIn, textIn } from './api.js';
import { certificatesIn, NO_KEYS, sshKeyIn, together } from './keys.js';
import { gitlabLogin } from './logins.js';
import { type Account, isAccountName, type Published, type Site } from './site.js';

function accountOf(number: string, name: string, url: string): Account {
  const domain = `@users.noreply.${new URL(url).hostname}`;
  return {
    number,
    name,
    noreply: `${number}-${name}${domain}`,
    noreplyByName: null,
    owns: (address) => (foldCase(address).endsWith(domain) ? address.startsWith(`${number}-`) : null),
  };
}

function accountIn(fields: JsonObject, url: string): Account {
  const { username, state } = fields;
  if (!isAccountName(username)) throw malformed('the account has no name that keysign can use');
  if (/blocked|banned/.test(String(state)))
    throw new KeysignError('key-not-found', `the account ${username} is blocked on ${new URL(url).host}`);
  return accountOf(numberIn(fields), username, url);
}

function signingKeyOf(item: JsonObject): Published {
  // Before GitLab 15.7 there was no such field, and a key served for both. An unknown value does not count as signing.
  if (!['signing', 'auth_and_signing', undefined].includes(item.usage_type as string)) return NO_KEYS;
  const expiry = item.expires_at ? Math.floor(Date.parse(textIn(item, 'expires_at')) / 1000) : null;
  if (expiry !== null && !(expiry > 0 && expiry < Date.UTC(10_000) / 1000))
    throw malformed("a key's expiry is not a time");
  return sshKeyIn(textIn(item, 'key'), expiry);
}

/** Without `given`, it is the site that the user's variables name. */
export function openGitlab(context: Context, given?: string): Site {
  const { env, clock } = context;
  const { url, token, tokenAdvice } = gitlabLogin(env, given);
  const api = new Api(context, `${url}/api/v4`, {
    headers: { accept: 'application/json' },
    credentials: token ? { 'private-token': token } : undefined,
    tokenAdvice,
  });

  const holderOf = (name: string): Promise<JsonObject | undefined> =>
    api.json(`/users?username=${name}`, `the account ${name}`, (value) => {
      if (!Array.isArray(value)) throw malformed('it is not a list');
      const [found, other] = value.map(fieldsOf).filter((one) => foldCase(textIn(one, 'username')) === foldCase(name));
      if (other) throw malformed('it has several accounts of that name');
      return found;
    });

  return {
    url,
    async byName(name) {
      const found = await holderOf(name);
      if (!found) throw api.unknown(`the account ${name}`);
      return accountIn(found, url);
    },
    async byNumber(number, lastName) {
      // Asking by number needs a token. Without one the old name is tried; keys are fetched by number, so it may be
      // stale.
      const what = `the account ${number} (${lastName})`;
      const found = await (token ? api.json(`/users/${number}`, what, fieldsOf) : holderOf(lastName));
      return found && numberIn(found) === number ? accountIn(found, url) : accountOf(number, lastName, url);
    },
    async signingKeys({ number, name }) {
      const what = `the keys of the account ${number} (${name})`;
      return together([
        await api.keys(`/users/${number}/keys`, what, signingKeyOf),
        await api.keys(`/users/${number}/gpg_keys`, what, (item) => certificatesIn(textIn(item, 'key'), clock.now())),
      ]);
    },
    async mergeKeys() {
      // GitLab's manual shows a list, and its code sends one object.
      const keys = await api.json('/web_commits/public_key', 'its own signing key', (value) =>
        together([value].flat().map((item) => sshKeyIn(textIn(fieldsOf(item), 'public_key')))),
      );
      return { ...keys, committers: ['noreply@gitlab.com'] };
    },
  };
}
