// github.com, GitHub Enterprise Cloud on ghe.com, and GitHub Enterprise Server.
import { foldCase } from '../../encoding/text.js';
import { KeysignError, malformed } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { Api, fieldsOf, type JsonObject, numberIn, textIn } from './api.js';
import { certificatesIn, keysInList, noneBecause, sshKeyIn, together } from './keys.js';
import { type GithubUrls, githubLogin } from './logins.js';
import { type Account, isAccountName, type Published, type Site } from './site.js';

/** Accounts that were made before this may have a noreply address with no number. */
const NUMBERED_SINCE = Date.UTC(2017, 6, 18);

function accountIn(value: unknown, { web }: GithubUrls): Account {
  const fields = fieldsOf(value);
  const [number, name] = [numberIn(fields), fields.login];
  if (!isAccountName(name)) throw malformed('the account has no name that keysign can use');
  if (fields.type === 'Organization')
    throw new KeysignError('usage', `${name} is an organization, which has no keys`, "name each member's own account");
  const domain = `@users.noreply.${new URL(web).hostname}`;
  return {
    number,
    name,
    noreply: `${number}+${name}${domain}`,
    noreplyByName: Date.parse(String(fields.created_at)) < NUMBERED_SINCE ? name + domain : null,
    owns(given) {
      const address = foldCase(given);
      return address.endsWith(domain) ? address.startsWith(`${number}+`) || address === foldCase(name + domain) : null;
    },
  };
}

function certificatesOf(item: JsonObject, now: number): Published {
  const id = /^[0-9A-F]{16}$/i.test(String(item.key_id)) ? String(item.key_id).toUpperCase() : null;
  const subject = `the OpenPGP key ${id ?? 'with no id'} is left out`;
  if (item.raw_key === null || item.raw_key === '') {
    const withheld = id && item.revoked !== true ? [id] : [];
    return {
      ...noneBecause(`${subject}: GitHub has not kept its certificate, so it must be uploaded again`),
      withheld,
    };
  }
  const found = certificatesIn(textIn(item, 'raw_key'), now);
  // A revoked certificate is kept if it contains its revocation, which then revokes the copies that were taken earlier.
  const showsIt = found.keys.every((key) => key.format === 'openpgp' && key.certificate.primary.revoked !== null);
  return item.revoked === true && !showsIt ? noneBecause(`${subject}: GitHub says that it is revoked`) : found;
}

/** Without `url`, it is the site that the user's variables name. */
export function openGithub(context: Context, url?: string): Site {
  const { env, clock } = context;
  const { token, tokenAdvice, ...place } = githubLogin(env, url);
  const api = new Api(context, place.api, {
    headers: { accept: 'application/vnd.github+json', 'x-github-api-version': '2022-11-28' },
    credentials: token ? { authorization: `Bearer ${token}` } : undefined,
    tokenAdvice,
  });

  const byNumber = (number: string, lastName: string): Promise<Account> =>
    api.json(`/user/${number}`, `the account ${number} (${lastName})`, (value) => {
      const account = accountIn(value, place);
      if (account.number !== number) throw malformed('it is about another account');
      return account;
    });

  return {
    url: place.url,
    byNumber,
    byName: (name) =>
      api.json(`/users/${name}`, `the account ${name}`, (value) => {
        const account = accountIn(value, place);
        if (foldCase(account.name ?? '') !== foldCase(name)) throw malformed('it is about another account');
        return account;
      }),
    async signingKeys({ number, name }) {
      const what = `the keys of ${name}`;
      const lists = [
        await api.keys(`/users/${name}/ssh_signing_keys`, what, (item) => sshKeyIn(textIn(item, 'key'))),
        await api.keys(`/users/${name}/gpg_keys`, what, (item) => certificatesOf(item, clock.now())),
      ];
      // Keys can be asked for only by name, so the name must have been this account's all along.
      if ((await byNumber(number ?? '', name ?? '')).name === name) return together(lists);
      throw new KeysignError('network', `the account ${name} was renamed while its keys were read`, 'try again');
    },
    async mergeKeys() {
      const web = new Api(context, place.web, { tokenAdvice: null });
      const keys = await web.file('/web-flow.gpg', 'its own signing keys', (data) => keysInList(data, clock.now()));
      return { ...keys, committers: [`noreply@${new URL(place.web).hostname}`, 'noreply@github.com'] };
    },
  };
}
