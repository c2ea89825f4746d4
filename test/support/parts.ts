// What the guard's parts need in order to be tested without git: settings from a list, and a mock store of objects.
import { createHash } from 'node:crypto';
import { parseConfigList, Settings } from '../../src/git/settings.js';
import { readGuardSettings } from '../../src/policy/settings.js';
import { bareContext } from './property.js';

/** Each line is `NAME=VALUE`, with the name as git lists it. */
export const settingsOf = (lines, context = bareContext()) =>
  new Settings(context, parseConfigList(lines.map((line) => `${line.replace('=', '\n')}\0`).join('')));

export const guardSettings = (...lines) => readGuardSettings(settingsOf(lines));

/** A made-up id, such as `aaaa…`. */
export const idOf = (digit) => digit.repeat(40);

/** In place of an `ObjectReader`. */
export class Objects {
  /** The ids that have been asked for. */
  reads = [];
  #byId = new Map();

  add(type, content) {
    const data = Buffer.from(content);
    const id = createHash('sha1').update(`${type} ${data.length}\0`).update(data).digest('hex');
    this.#byId.set(id, { id, type, data, rest: '' });
    return id;
  }

  /** Each entry is a name, a file's text or a directory's entries, and perhaps a mode. They keep their order. */
  tree(entries) {
    const parts = entries.flatMap(([name, content, mode]) => {
      const isTree = Array.isArray(content);
      const id = isTree ? this.tree(content) : this.add('blob', content);
      return [Buffer.from(`${mode ?? (isTree ? '40000' : '100644')} ${name}\0`), Buffer.from(id, 'hex')];
    });
    return this.add('tree', Buffer.concat(parts));
  }

  policy(entries) {
    return `40000 ${this.tree(entries)}`;
  }

  async find(id) {
    this.reads.push(id);
    return this.#byId.get(id) ?? null;
  }

  async read(id) {
    return (await this.find(id)) ?? Promise.reject(new Error(`${id} is missing`));
  }

  readAll(ids) {
    return Promise.all(ids.map((id) => this.read(id)));
  }
}
