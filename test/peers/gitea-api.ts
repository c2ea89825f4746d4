// What people do on Gitea's pages, done through its API.
import { randomUUID } from 'node:crypto';
import { until } from '../support/sandbox.js';

/** One account's way to the API, or with `base` to a part of it. */
export class GiteaApi {
  constructor(url, authorization, base = '') {
    Object.assign(this, { url, authorization, base });
  }

  /** The reply, whatever its status. `line` is a method and a path. */
  async try(line, body) {
    const [method, path = ''] = line.split(' ');
    const headers = { authorization: this.authorization, 'content-type': 'application/json' };
    const reply = await fetch(`${this.url}/api/v1${this.base}${path}`, { method, headers, body: JSON.stringify(body) });
    return { status: reply.status, text: await reply.text() };
  }

  /** It must succeed. */
  async ok(line, body) {
    const { status, text } = await this.try(line, body);
    if (status >= 300) throw new Error(`${line} has the status ${status}: ${text}`);
    return text && JSON.parse(text);
  }

  /** For an admin. The account's API, with its token in `token`. */
  async addUser(name, fields = {}) {
    const password = randomUUID();
    const account = { username: name, email: `${name}@example.com`, password, must_change_password: false };
    await this.ok('POST /admin/users', { ...account, ...fields });
    const byPassword = new GiteaApi(this.url, `Basic ${btoa(`${name}:${password}`)}`);
    const newToken = async (...scopes) =>
      (await byPassword.ok(`POST /users/${name}/tokens`, { name: randomUUID(), scopes })).sha1;
    const token = await newToken('all');
    return Object.assign(new GiteaApi(this.url, `token ${token}`), { name, newToken });
  }

  addKey({ line }) {
    return this.ok('POST /user/keys', { title: randomUUID(), key: line });
  }

  repository(fullName) {
    return new Repository(this.url, this.authorization, `/repos/${fullName}`);
  }
}

class Repository extends GiteaApi {
  async tip(branch = 'main') {
    return (await this.ok(`GET /git/refs/heads/${branch}`))[0].object.sha;
  }

  /** Returns the request's number. Gitea learns of a pushed branch a moment after the push. */
  async openRequest(head, base = 'main') {
    for (const name of [head, base])
      await until(async () => (await this.try(`GET /branches/${name}`)).status === 200, `the branch ${name}`);
    return (await this.ok('POST /pulls', { head, base, title: `Take ${head}` })).number;
  }

  /** Presses a merge button. Gitea puts that off while it works out whether the request has a conflict. */
  async merge(number, button) {
    let reply;
    await until(async () => {
      reply = await this.try(`POST /pulls/${number}/merge`, { Do: button });
      return !reply.text.includes('try again later');
    }, `the request ${number} to be ready`);
    return reply;
  }
}
