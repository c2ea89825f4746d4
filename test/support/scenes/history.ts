// The commits and tags of a scene, written straight into a store of objects from the documented formats.
//
//   A: R by bob WORD…          a commit on R. A merge has several parents, and an orphan none. `by nobody` is unsigned.
//   V: tag v1 of A by ann      an annotated tag
//
// A commit has its first parent's files, which the words in `EDITS` change. So do `keysign.NAME=VALUE`, for
// .keysign/config, and `./PATH=TEXT`; with no value, those remove the setting or the file. Times are hours from `NOW`.
import { encodeArmor } from '../../../src/encoding/armor.js';
import { compactTime } from '../../../src/encoding/time.js';
import { sign } from '../../../src/index.js';
import { Reviews } from '../approvals.js';
import { CREATED, certificate, flags, lifetime, pgpKey, signature } from '../openpgp.js';
import { SealedScribe } from '../sealed-team/scribe.js';

export const NOW = Date.UTC(2026, 0, 15) / 1000;
export const timeAt = (hours) => NOW + Math.round(Number(hours) * 3600);
export const wholeRef = (name) =>
  name.startsWith('refs/') ? name : `refs/${name.startsWith('tags/') ? '' : 'heads/'}${name}`;

const [CONFIG, SEAL] = ['.keysign/config', '.keysign/seal'];

function openPgpMember(userId, options?) {
  const key = pgpKey();
  const text = encodeArmor('PGP PUBLIC KEY BLOCK', Buffer.concat(certificate(key, [userId], [], options)));
  return {
    entry: () => text,
    text: `${key.fingerprint}\n`,
    sign: async (data, _, at) => encodeArmor('PGP SIGNATURE', signature(key, 0, [data], { at })),
  };
}

/** All have SSH keys, except for pia and pam, whose keys are OpenPGP's. pam's has expired five hours ago. */
export async function makeCast(box) {
  const scribe = new SealedScribe(box, 'store');
  const keys = {};
  for (const name of ['ann', 'bob', 'cy', 'dan', 'eve']) {
    const { signer, line, email } = await scribe.key(name, `${name}@example.com`);
    keys[name] = {
      entry: (options = '') => `${email} ${options}${line}\n`,
      text: `${line}\n`,
      sign: async (text, namespace) => (await sign(text, signer, { format: 'ssh', namespace })).armored,
    };
  }
  keys.pia = openPgpMember('Pia <pia@example.com>');
  keys.pam = openPgpMember('Pam <pam@example.com>', { subpackets: [flags(3), lifetime(timeAt(-5) - CREATED)] });
  for (const [name, key] of Object.entries(keys)) box.write(`${name}.pub`, key.text);
  box.write('signers', ['ann', 'bob', 'eve'].map((name) => keys[name].entry()).join(''));
  box.write('ended', keys.ann.entry() + keys.eve.entry(`valid-before="${compactTime(timeAt(-5))}" `));
  return Object.assign(new Reviews(), { scribe, keys });
}

function list({ files }, keys, role, name, options?) {
  for (const old of ['signers', 'maintainers']) delete files[`.keysign/${old}/${name}`];
  if (role) files[`.keysign/${role}/${name}`] = keys[name].entry(options);
}

const EDITS = {
  signer: (draft, name, { keys }) => list(draft, keys, 'signers', name),
  maintainer: (draft, name, { keys }) => list(draft, keys, 'maintainers', name),
  drop: (draft, name, { keys }) => list(draft, keys, null, name),
  revoke: ({ files }, name, { keys }) => (files[`.keysign/revoked/${name}`] = keys[name].text),
  /** `alias=eve:dan` lists eve's key for dan's address too. */
  alias({ files }, value, { keys }) {
    const [name, address] = value.split(':');
    files[`.keysign/signers/${address}`] = `${address}@example.com ${keys[name].text}`;
  },
  /** `end=eve@-5` */
  end(draft, value, { keys }) {
    const [name, hours] = value.split('@');
    const role = draft.files[`.keysign/maintainers/${name}`] ? 'maintainers' : 'signers';
    list(draft, keys, role, name, `valid-before="${compactTime(timeAt(hours))}" `);
  },
  /** All the files of another commit. */
  like: (draft, name, history) => (draft.files = { ...history.get(name).files }),
  at: (draft, hours) => (draft.time = timeAt(hours)),
  /** The committer, where that is not the signer. */
  as: (draft, name) => (draft.committer = name),
  author: (draft, name) => (draft.author = name),
  /** The message is changed after signing. */
  altered: (draft) => (draft.addition = 'and more\n'),
  /** `approves=R:main` */
  approves(draft, value, history) {
    const [base, ref] = value.split(':');
    draft.trailer = `\nKeysign-Approves: ${history.get(base).id}..${draft.parents[0].id} for ${wholeRef(ref)}\n`;
  },
  /** `seal`, or `seal=ann,bob`. It follows the first parent and has the commit's date, but for the next words. */
  seal: (draft, names = 'ann') => (draft.sealers = names.split(',')),
  follows: (draft, name, history) => (draft.follows = history.get(name)),
  after: (draft, name, history) => (draft.after = history.get(name)),
  dated: (draft, hours) => (draft.dated = timeAt(hours)),
  /** `keep=A:topic` */
  keep(draft, value, history) {
    const [name, ref] = value.split(':');
    draft.keeps.push(`keep ${history.get(name).id} ${wholeRef(ref)}`);
  },
};

function configure({ files }, name, value) {
  const [, section, key] = /^keysign\.(?:(.*)\.)?(\w+)$/.exec(name);
  const start = `[keysign${section ? ` "${section}"` : ''}] ${key} = `;
  const lines = (files[CONFIG] ?? '').split(/^/m);
  files[CONFIG] = (value ? [...lines, `${start}${value}\n`] : lines.filter((one) => !one.startsWith(start))).join('');
}

export class History {
  /** By name. No repository has the commit `Gone`. */
  objects = new Map([['Gone', { id: 'f'.repeat(40) }]]);
  #cast;

  constructor(cast) {
    this.#cast = cast;
    this.keys = cast.keys;
  }

  get(name) {
    if (!this.objects.has(name)) throw new Error(`the scene has no ${name}`);
    return this.objects.get(name);
  }

  withIds(text) {
    return text.replace(/\b[A-Z]\w*/g, (name) => this.objects.get(name)?.id ?? name);
  }

  withNames(text) {
    const nameOf = (start) => [...this.objects].find(([, { id }]) => id.startsWith(start))?.[0];
    return text.replace(/\b[0-9a-f]{7,40}\b/g, (start) => (nameOf(start) ? `<${nameOf(start)}>` : start));
  }

  async #seal({ files, parents, time, sealers, keeps, follows = parents[0], after = follows, dated = time }) {
    const treeOf = (all) => this.#cast.tree(all, {}, '.keysign/');
    if (!files[CONFIG]?.includes('sealed')) configure({ files }, 'keysign.sealed', 'true');
    delete files[SEAL];
    const statement = [
      'keysign policy 1',
      `number ${Number(/^number (\d+)/m.exec(follows?.files[SEAL])?.[1] ?? 0) + 1}`,
      `date ${new Date(dated * 1000).toISOString().replace('.000', '')}`,
      ...(follows ? [`after ${after.id}`, `previous ${treeOf(follows.files)}`] : []),
      `content ${treeOf(files)}`,
      ...keeps,
      '',
    ].join('\n');
    const signatures = await Promise.all(sealers.map((name) => this.keys[name].sign(statement, 'keysign-policy')));
    files[SEAL] = `${statement}\n${signatures.join('')}`;
  }

  async #commit(name, key, draft) {
    if (draft.sealers) await this.#seal(draft);
    const { files, parents, time, committer = key, author = committer, trailer = '', addition = '' } = draft;
    const person = (who) => `Dev <${who}@example.com> ${time} +0000`;
    const links = parents.map(({ id }) => `parent ${id}\n`).join('');
    const headers = `tree ${this.#cast.tree(files)}\n${links}author ${person(author)}\ncommitter ${person(committer)}\n`;
    const message = `\n${name}\n${trailer}`;
    const armor = await this.keys[key]?.sign(headers + message, 'git', time);
    const header = armor ? `gpgsig ${armor.trimEnd().replaceAll('\n', '\n ')}\n` : '';
    return { id: this.#cast.scribe.store('commit', headers + header + message + addition), type: 'commit', files };
  }

  /** The target `nothing` is a blob. */
  async #tag(name, key, [, tag, , target], { time, committer = key }) {
    const { id, type } =
      target === 'nothing' ? { id: this.#cast.scribe.store('blob', ''), type: 'blob' } : this.get(target);
    const text = `object ${id}\ntype ${type}\ntag ${tag}\ntagger Dev <${committer}@example.com> ${time} +0000\n\n${name}\n`;
    const armor = (await this.keys[key]?.sign(text, 'git', time)) ?? '';
    return { id: this.#cast.scribe.store('tag', text + armor), type: 'tag' };
  }

  /** `words` are those after the name's colon. Each object is a minute younger than the one before. */
  async add(name, words) {
    const [sources, [, key, ...edits]] = [words.slice(0, words.indexOf('by')), words.slice(words.indexOf('by'))];
    const isTag = sources[0] === 'tag';
    const parents = isTag ? [] : sources.map((one) => this.get(one));
    const draft = { parents, files: { ...parents[0]?.files }, time: timeAt(this.objects.size / 60 - 10), keeps: [] };
    for (const [word, value] of edits.map((edit) => edit.split('='))) {
      if (word.startsWith('keysign.')) configure(draft, word, this.withIds(value));
      else if (!word.startsWith('./')) EDITS[word](draft, value, this);
      else if (value) draft.files[word.slice(2)] = `${value.replaceAll('|', '\n')}\n`;
      else delete draft.files[word.slice(2)];
    }
    this.objects.set(name, await (isTag ? this.#tag(name, key, sources, draft) : this.#commit(name, key, draft)));
  }
}
