// A team's commits and tags, written straight into a repository, with what a model needs to know of each.

import { createHash } from 'node:crypto';
import { deflateSync } from 'node:zlib';
import { compactTime } from '../../../src/encoding/time.js';
import { importKey, sign, sshPublicKey } from '../../../src/index.js';
import { newKeyPair } from '../key-pairs.js';

export async function newKey(name, email) {
  const signer = await importKey(newKeyPair('ed25519').privateKey);
  return { name, email, signer, line: sshPublicKey(signer.publicKey) };
}

/** A policy maps a key to `maintainer`, `signer`, `revoked`, or the time at which it was retired. */
export class Scribe {
  #written = new Set();

  /** `config` is the text of each commit's .keysign/config. */
  constructor(box, gitDirectory, time, config = '') {
    Object.assign(this, { box, gitDirectory, time, config });
  }

  store(type, content) {
    const data = Buffer.concat([Buffer.from(`${type} ${Buffer.byteLength(content)}\0`), Buffer.from(content)]);
    const id = createHash('sha1').update(data).digest('hex');
    const path = `${this.gitDirectory}/objects/${id.slice(0, 2)}/${id.slice(2)}`;
    if (!this.#written.has(id)) this.box.write(path, deflateSync(data));
    this.#written.add(id);
    return id;
  }

  /** From names to contents, or to other such objects. */
  #tree(entries) {
    const parts = Object.entries(entries)
      .filter(([, value]) => Object.keys(value).length > 0)
      .sort(([a], [b]) => (a < b ? -1 : 1))
      .flatMap(([name, value]) => {
        const [mode, id] =
          typeof value === 'string' ? ['100644', this.store('blob', value)] : ['40000', this.#tree(value)];
        return [Buffer.from(`${mode} ${name}\0`), Buffer.from(id, 'hex')];
      });
    return this.store('tree', Buffer.concat(parts));
  }

  #treeOf(policy, draft) {
    const files = { maintainers: {}, signers: {}, revoked: {}, config: this.config };
    for (const [{ name, email, line }, state] of policy) {
      if (state === 'revoked') files.revoked[name] = `${line}\n`;
      const option = typeof state === 'number' ? `valid-before="${compactTime(state)}" ` : '';
      files[state === 'maintainer' ? 'maintainers' : 'signers'][name] = `${email} ${option}${line}\n`;
    }
    return this.#tree({ '.keysign': files, draft: draft ? `${draft.email} ${draft.line}\n` : '' });
  }

  async #signed(key, text) {
    return (await sign(text, key.signer, { format: 'ssh', namespace: 'git' })).armored;
  }

  /**
   * A `key` of null leaves it unsigned. `date` and `email` are what it claims. With `isAltered`, its message is changed
   * after signing. `draft` is a key whose line it has in a file outside of the policy.
   */
  async commit(key, parents, policy, { date, email = key?.email ?? 'guest@example.com', isAltered, draft } = {}) {
    this.time += 100;
    const time = date ?? this.time;
    const person = `Dev <${email}> ${time} +0000`;
    const links = parents.map(({ id }) => `parent ${id}\n`).join('');
    const headers = `tree ${this.#treeOf(policy, draft)}\n${links}author ${person}\ncommitter ${person}\n`;
    const message = `\nWork at ${this.time}\n`;
    const armor = key && (await this.#signed(key, headers + message));
    const signature = armor ? `gpgsig ${armor.trimEnd().replaceAll('\n', '\n ')}\n` : '';
    const id = this.store('commit', `${headers}${signature}${message}${isAltered ? 'and more\n' : ''}`);
    const history = new Set(parents.flatMap((parent) => [...parent.history]));
    const commit = { id, key, email, isAltered, parents, policy, draft, history, time };
    history.add(commit);
    return commit;
  }

  async tag(key, name, target, { date } = {}) {
    this.time += 100;
    const [email, time] = [key?.email ?? 'guest@example.com', date ?? this.time];
    const text = `object ${target.id}\ntype commit\ntag ${name}\ntagger Dev <${email}> ${time} +0000\n\nTag\n`;
    return { id: this.store('tag', text + (key ? await this.#signed(key, text) : '')), key, email, name, time };
  }
}
