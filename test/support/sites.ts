// Mocks of GitHub, GitLab, Gitea and a site with plain lists, on one loopback port.
import { createServer } from 'node:http';

/** Listens on loopback until the sandbox is closed, and returns its port. */
export async function listen(box, server) {
  const sockets = new Set();
  server.on('connection', (socket) => sockets.add(socket.on('error', () => {})));
  await new Promise((ready) => server.listen(0, '127.0.0.1', ready));
  box.onClose(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  return server.address().port;
}

const CREATED = '2024-03-01T09:00:00Z';

export function githubUser({ id, name, created = CREATED, type = 'User' }) {
  const url = `https://api.github.com/users/${name}`;
  const links = ['avatar', 'events', 'followers', 'following', 'gists', 'html', 'organizations', 'received_events'];
  return {
    ...Object.fromEntries([...links, 'repos', 'starred', 'subscriptions'].map((link) => [`${link}_url`, url])),
    ...Object.fromEntries(
      ['bio', 'blog', 'company', 'email', 'hireable', 'location', 'name'].map((one) => [one, null]),
    ),
    ...{ login: name, id, node_id: `U_${id}`, gravatar_id: '', url, type, user_view_type: 'public', site_admin: false },
    ...{ followers: 0, following: 0, public_gists: 0, public_repos: 0, created_at: created, updated_at: created },
  };
}

export const githubSshKey = ({ line, title = 'laptop' }, index) => ({
  id: index + 1,
  key: line,
  title,
  created_at: CREATED,
});

export const githubGpgKey = ({ armor, fingerprint, revoked = false }, index) => ({
  ...{ id: index + 1, primary_key_id: null, key_id: fingerprint.slice(-16), public_key: '', raw_key: armor, revoked },
  ...{ can_sign: true, can_certify: true, can_encrypt_comms: false, can_encrypt_storage: false },
  ...{ emails: [], subkeys: [], created_at: CREATED, expires_at: null },
});

const gitlabUser = ({ id, name, state = 'active' }) => ({ id, username: name, name, state, locked: false });
const gitlabSshKey = ({ line, title = 'laptop', usage = 'auth_and_signing', expires = null }, index) => ({
  ...{ id: index + 1, title, key: `${line} ${title}`, created_at: CREATED, expires_at: expires, usage_type: usage },
});

/**
 * An account is `{ id, name, ssh, gpg }`, and is on each site. A key whose `usage` is `auth` is only for logging in.
 * Gitea shows an account that `isHidden` only in its API, which wants a token.
 * `files` has whole replies by path, and `fault` may answer any request first.
 */
export async function startSite(box) {
  const site = { accounts: [], files: {}, requests: [], pageSize: 100, fault: null };

  function page(url, response, items) {
    const size = Math.min(site.pageSize, Number(url.searchParams.get('per_page') ?? 30));
    const number = Number(url.searchParams.get('page') ?? 1);
    const link = (to, relation) => `<${site.url}${url.pathname}?per_page=${size}&page=${to}>; rel="${relation}"`;
    if (number * size < items.length) response.setHeader('link', `${link(1, 'first')}, ${link(number + 1, 'next')}`);
    return items.slice((number - 1) * size, number * size);
  }

  function github(url, response, [kind, who, list]) {
    const isIt = ({ id, name }) => (kind === 'user' ? `${id}` === who : name.toLowerCase() === who.toLowerCase());
    const account = site.accounts.find(isIt);
    if (!account || !list) return account && githubUser(account);
    const { ssh = [], gpg = [] } = account;
    const keys = ssh.filter(({ usage }) => (usage === 'auth') === (list === 'keys')).map(githubSshKey);
    return page(url, response, list === 'gpg_keys' ? gpg.map(githubGpgKey) : keys);
  }

  function gitlab(url, response, [, who, list], token) {
    const wanted = url.searchParams.get('username')?.toLowerCase();
    if (!who) return site.accounts.filter(({ name }) => name.toLowerCase() === wanted).map(gitlabUser);
    const account = site.accounts.find(({ id }) => `${id}` === who);
    if (!list && !token) response.statusCode = 403;
    if (!account || !list) return account && gitlabUser(account);
    const { ssh = [], gpg = [] } = account;
    const certificates = gpg.map(({ armor }, index) => ({ id: index + 1, key: armor, created_at: CREATED }));
    return page(url, response, list === 'gpg_keys' ? certificates : ssh.map(gitlabSshKey));
  }

  /** Gitea knows no `per_page`, and names no next page. */
  function gitea(url, response, [kind, who], token) {
    if (kind !== 'users') return undefined;
    if (!token) {
      response.statusCode = 401;
      return { message: 'token is required' };
    }
    const start = (Number(url.searchParams.get('page') ?? 1) - 1) * site.pageSize;
    const keys = site.accounts.find(({ name }) => name === who)?.ssh.map(githubSshKey);
    return keys?.slice(start, start + site.pageSize);
  }

  function plainText({ pathname }) {
    const account = site.accounts.find(({ name, isHidden }) => pathname === `/${name}.keys` && !isHidden);
    return site.files[pathname] ?? account?.ssh.map(({ line }) => `${line}\n`).join('');
  }

  const server = createServer((request, response) => {
    const url = new URL(request.url, site.url);
    const token = request.headers.authorization ?? request.headers['private-token'];
    site.requests.push({ path: url.pathname, token });
    if (site.fault?.(url, response)) return;
    const text = plainText(url);
    if (text !== undefined) return response.setHeader('content-type', 'text/plain;charset=utf-8').end(text);
    const [, , version, ...words] = url.pathname.split('/');
    const reply = { v1: gitea, v3: github, v4: gitlab }[version]?.(url, response, words, token);
    if (!reply) response.statusCode = 404;
    response.setHeader('content-type', 'application/json').end(JSON.stringify(reply ?? { message: 'Not Found' }));
  });
  site.url = `http://localhost:${await listen(box, server)}`;
  site.env = { GITHUB_SERVER_URL: site.url, GITHUB_API_URL: `${site.url}/api/v3`, CI_SERVER_URL: site.url };
  return site;
}
