// Commits with a sealed policy, written by hand from the documented format, with what the model needs to know of each.
import { createHash, createPrivateKey } from 'node:crypto';
import { compactTime } from '../../../src/encoding/time.js';
import { importKey, sign, sshPublicKey } from '../../../src/index.js';
import { Scribe } from '../team/scribe.js';

export const SEAL = '.keysign/seal';
const ED25519_PKCS8_HEAD = Buffer.from('302e020100300506032b657004220420', 'hex');

const isInPolicy = ([path]) => path.startsWith('.keysign/');

/** Files are maps from a path to a blob's id. This gives `files` with the `.keysign/` of `other`. */
export const withPolicyOf = (files, other) =>
  new Map([...[...files].filter((file) => !isInPolicy(file)), ...[...other].filter(isInPolicy)]);

export const signerLine = ({ email, line }, until?: number) =>
  `${email} ${until ? `valid-before="${compactTime(until)}" ` : ''}${line}\n`;

function statementOf({ number, date, after, previous, content, keeps }) {
  const lines = [
    'keysign policy 1',
    `number ${number}`,
    `date ${new Date(date * 1000).toISOString().replace('.000', '')}`,
    `after ${after.id}`,
    ...(previous ? [`previous ${previous}`] : []),
    `content ${content}`,
    ...[...keeps].map(([ref, id]) => `keep ${id} ${ref}`),
  ];
  return `${lines.join('\n')}\n`;
}

export class SealedScribe extends Scribe {
  /** What each tree of policy files and each seal's blob means. One that git's merge has made up is in neither. */
  #contents = new Map();
  #seals = new Map();
  #commits = 0;

  /** The same name gives the same key, so that a seed repeats with the same ids. It is also put in a file. */
  async key(name: string, email: string) {
    const der = Buffer.concat([ED25519_PKCS8_HEAD, createHash('sha256').update(name).digest()]);
    const secret = createPrivateKey({ key: der, format: 'der', type: 'pkcs8' });
    const signer = await importKey(secret);
    const path = this.box.write(`keys/${name}`, secret.export({ format: 'pem', type: 'pkcs8' }));
    return { name, email, signer, path, line: sshPublicKey(signer.publicKey) };
  }

  #tree(files, prefix = ''): string {
    const inside = [...files.keys()].filter((path) => path.startsWith(prefix));
    const names = new Set(inside.map((path) => path.slice(prefix.length).match(/^[^/]+\/?/)[0]));
    const entries = [...names].sort().flatMap((name) => {
      const [mode, id] = name.endsWith('/')
        ? ['40000', this.#tree(files, prefix + name)]
        : ['100644', files.get(prefix + name)];
      return [Buffer.from(`${mode} ${name.replace('/', '')}\0`), Buffer.from(id, 'hex')];
    });
    return this.store('tree', Buffer.concat(entries));
  }

  directoryOf(files) {
    if (![...files].some(isInPolicy)) return undefined;
    const contentId = this.#tree(new Map([...files].filter(([path]) => path !== SEAL)), '.keysign/');
    const [content, seal] = [this.#contents.get(contentId), this.#seals.get(files.get(SEAL))];
    return { id: this.#tree(files, '.keysign/'), contentId, content, seal, files };
  }

  /** `files` with this content in `.keysign/`, and with the seal that they had. */
  withContent(files, content) {
    const exceptions = [...content.except].map((id) => `except = ${id}\n`).join('');
    const texts = [
      ['config', `[keysign]\nsealed = true\nquorum = ${content.quorum}\n${exceptions}`],
      ...[...content.revoked].map(({ name, line }) => [`revoked/${name}`, `${line}\n`]),
      ...[...content.members].map(([key, { isMaintainer, until }]) => [
        `${isMaintainer ? 'maintainers' : 'signers'}/${key.name}`,
        signerLine(key, until),
      ]),
    ];
    const policy = new Map(texts.map(([path, text]) => [`.keysign/${path}`, this.store('blob', text)]));
    this.#contents.set(this.#tree(policy, '.keysign/'), content);
    return withPolicyOf(files, files.has(SEAL) ? policy.set(SEAL, files.get(SEAL)) : policy);
  }

  /** `text` is the seal's file, and `seal` what it means. */
  withSeal(files, text: string, seal) {
    const id = this.store('blob', text);
    this.#seals.set(id, seal);
    return new Map([...files, [SEAL, id]]);
  }

  /** With `signed` or `namespace`, the signatures are over something else, and so count for nothing. */
  async sealByHand(files, seal, { signed = seal, namespace = 'keysign-policy' } = {}) {
    let text = `${statementOf(seal)}\n`;
    for (const { signer } of seal.signers)
      text += (await sign(statementOf(signed), signer, { format: 'ssh', namespace })).armored;
    const counts = signed === seal && namespace === 'keysign-policy';
    return this.withSeal(files, text, counts ? seal : { ...seal, signers: [] });
  }

  /** A `key` of null leaves it unsigned. `date` is what it claims. */
  async commit(key, parents, files, { date = this.time } = {}) {
    const person = `Dev <${key?.email ?? 'guest@example.com'}> ${date} +0000`;
    const links = parents.map(({ id }) => `parent ${id}\n`).join('');
    const headers = `tree ${this.#tree(files)}\n${links}author ${person}\ncommitter ${person}\n`;
    const message = `\nWork ${++this.#commits}\n`;
    const armor = key && (await sign(headers + message, key.signer, { format: 'ssh', namespace: 'git' })).armored;
    const signature = armor ? `gpgsig ${armor.trimEnd().replaceAll('\n', '\n ')}\n` : '';
    const id = this.store('commit', headers + signature + message);
    const history = new Set(parents.flatMap((parent) => [...parent.history]));
    const commit = { id, key, time: date, parents, history, files, directory: this.directoryOf(files) };
    history.add(commit);
    return commit;
  }

  /** The files that git's own merge gives, with the markers of any conflict. */
  async merge(ours, theirs) {
    if (theirs.history.has(ours)) return theirs.files;
    const cwd = this.gitDirectory;
    const { stdout } = await this.box.runTool('git', ['merge-tree', '--write-tree', ours.id, theirs.id], { cwd });
    const listing = await this.box.ok('git', ['ls-tree', '-r', stdout.split('\n')[0]], { cwd });
    return new Map([...listing.matchAll(/blob (\w+)\t(.+)/g)].map(([, id, path]) => [path, id]));
  }
}
