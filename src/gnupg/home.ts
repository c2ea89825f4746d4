// A GnuPG home's certificates, their validity, and the options in gpg.conf that bear on them. Nothing is written here.

import { readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { OpenPgpCertificate } from '../crypto/openpgp/certificate.js';
import { isUsable, Keyring } from '../crypto/openpgp/keyring.js';
import { HASH_IDS } from '../crypto/openpgp/signature.js';
import { userIdHash, type Validities } from '../crypto/openpgp/validity.js';
import { type Packet, parsePackets } from '../encoding/packets.js';
import { contentLines, decodeText } from '../encoding/text.js';
import { about, isUnreadable, KeysignError, tryParse } from '../errors.js';
import type { CacheInput, Clock, Context } from '../host/context.js';
import { cannotRead, isClosedToUser, readFileWithin, statIfThere, wasMissing } from '../host/files/reading.js';
import { ownUid } from '../host/process.js';
import { TRUST_FILE_LIMIT } from '../limits.js';
import { gpgconfHint, sharedDirectory } from './installation.js';
import { BLOB, type KeyQuery, keyboxHasOpenPgp, searchKeybox, searchKeyring } from './keybox.js';
import { gnupgHomePath } from './place.js';
import { type KeyringName, readKeyFile } from './replacement.js';
import { isDisabled, isFresh, parseListedValidities, readValidities } from './trustdb.js';

/**
 * gpg.conf options under which the home's usual files are not enough, so that gpg itself is asked for keys or trust.
 */
const MOVES_KEYS = ['keyring', 'primary-keyring', 'no-default-keyring'];
const MOVES_TRUST = [
  'trustdb-name',
  'trusted-key',
  'marginals-needed',
  'completes-needed',
  'max-cert-depth',
  'min-cert-level',
];
const QUIETLY = ['--batch', '--no-tty', '--disable-dirmngr'];
const NOT_FOUND = [27, 16383];

const OPTIONS_FILE = 'gpg.conf';

/** gpg 2.4.7 takes the first of gpg.conf-2.4.7, gpg.conf-2.4, gpg.conf-2 and gpg.conf that is there. */
async function optionsFileIn(context: Context, home: string): Promise<string> {
  let names: string[];
  try {
    names = readdirSync(home);
  } catch (error) {
    // A home that cannot be read is not an empty one: it may hold a revocation.
    throw cannotRead(home, error);
  }
  const isWorthAsking = names.some((name) => name.startsWith(`${OPTIONS_FILE}-2.`));
  const version = isWorthAsking ? await (await import('./tools.js')).gpgVersion(context, home) : ['2'];
  const candidates = version.map((_, index) => `${OPTIONS_FILE}-${version.slice(0, index + 1).join('.')}`);
  return candidates.findLast((name) => names.includes(name)) ?? OPTIONS_FILE;
}

/** gpg takes a hash by its name, or as H and its number. */
export function hashNamed(name: string): string {
  if (/^(oid\.)?\d+(\.\d+)+$/i.test(name))
    throw new KeysignError('settings', `gpg.conf has weak-digest ${name}`, "write the hash's name, such as SHA1");
  const byNumber = /^h\d+$/i.test(name) ? HASH_IDS.get(Number(name.slice(1))) : undefined;
  return (
    byNumber ??
    name
      .toLowerCase()
      .replace(/^rmd/, 'ripemd')
      .replace(/^(sha|ripemd)-(?=\d+$)/, '$1')
  );
}

/** gpg's `--keyring` and `--no-default-keyring`. */
export interface NamedKeyrings {
  readonly names: readonly string[];
  /** Whether the home's usual keys count too. */
  readonly withDefault: boolean;
}

export class GnupgHome {
  readonly path: string;
  readonly #context: Context;
  readonly #files = new Map<string, Buffer | null>();
  readonly #options = new Map<string, readonly (readonly string[])[]>();

  #hasKeyboxd: Promise<boolean> | undefined;
  #shared: string | undefined;

  /** The file that gpg reads as its gpg.conf. */
  readonly #optionsFile: string;

  readonly #keyrings: NamedKeyrings | undefined;

  private constructor(context: Context, path: string, optionsFile: string, keyrings?: NamedKeyrings) {
    this.#keyrings = keyrings;
    this.#context = context;
    this.path = path;
    this.#optionsFile = optionsFile;
  }

  /** Null when the user has none, unless keyrings are named: those need no home. */
  static async open(context: Context, keyrings?: NamedKeyrings): Promise<GnupgHome | null> {
    const path = await gnupgHomePath(context);
    const open = (): Promise<GnupgHome | null> => GnupgHome.#openAt(context, path);
    const home = await (context.resident?.once(`GnuPG home ${path}`, open) ?? open());
    return keyrings ? new GnupgHome(context, path, home ? home.#optionsFile : OPTIONS_FILE, keyrings) : home;
  }

  static async #openAt(context: Context, path: string): Promise<GnupgHome | null> {
    const isOwn = Boolean(context.env.GNUPGHOME) || !isClosedToUser(dirname(path), ownUid());
    const stats = isOwn ? statIfThere(path) : null;
    return stats?.isDirectory() ? new GnupgHome(context, path, await optionsFileIn(context, path)) : null;
  }

  #read(path: string): Buffer | null {
    if (statIfThere(path)?.isDirectory() !== false) return null;
    this.#context.resident?.vet(path);
    try {
      return readFileWithin(path, TRUST_FILE_LIMIT);
    } catch (error) {
      if (wasMissing(error)) return null;
      throw error;
    }
  }

  /** Each file is read once. */
  file(name: string): Buffer | null {
    if (!this.#files.has(name)) this.#files.set(name, this.#read(join(this.path, name)));
    return this.#files.get(name) ?? null;
  }

  async #keyFile(name: KeyringName): Promise<Buffer | null> {
    if (!this.#files.has(name))
      this.#files.set(name, await readKeyFile(this.#context, this.path, name, () => this.#read(join(this.path, name))));
    return this.#files.get(name) ?? null;
  }

  /** Reads one of GnuPG's system-wide files. Their directory is looked up only now, as that takes a search of PATH. */
  #sharedFile(name: string): Buffer | null {
    this.#shared ??= sharedDirectory(this.#context);
    // Like gpg, skip a system directory that this user may not enter.
    return isClosedToUser(this.#shared, ownUid()) ? null : this.#read(join(this.#shared, name));
  }

  /** An options file's lines, the system's first. Each is parsed once, as one call asks for a dozen options. */
  #optionLines(file: string): readonly (readonly string[])[] {
    const known = this.#options.get(file);
    if (known) return known;
    const texts = [this.#sharedFile(file), this.file(file === OPTIONS_FILE ? this.#optionsFile : file)];
    const lines = texts
      .flatMap((text) => (text ? [...contentLines(decodeText(text))] : []))
      .map(({ text }) => /^(\S+)\s*(.*)$/s.exec(text) ?? []);
    this.#options.set(file, lines);
    return lines;
  }

  /** An option's values; for one that takes none, empty strings. */
  options(name: string, file: string = OPTIONS_FILE): string[] {
    return this.#optionLines(file).flatMap(([, keyword, value = '']) =>
      keyword === name ? [value.replace(/^"(.*)"$/, '$1')] : [],
    );
  }

  option(name: string, file?: string): string | undefined {
    return this.options(name, file).at(-1);
  }

  /** The hashes that gpg.conf has turned off, as Node names them. */
  weakHashes(): string[] {
    return this.options('weak-digest').map(hashNamed);
  }

  isDisabled(fingerprint: string): boolean {
    return isDisabled(this.file('trustdb.gpg') ?? Buffer.alloc(0), fingerprint);
  }

  /** Each key's keygrip, by fingerprint. */
  async keygrips(fingerprints: readonly string[]): Promise<Map<string, string>> {
    const listing = await this.#askGpg([
      '--no-auto-check-trustdb',
      '--with-colons',
      '--with-keygrip',
      '--list-keys',
      '--',
      // So many would not fit on a command line, and with none gpg lists all.
      ...(fingerprints.length > 64 ? [] : fingerprints),
    ]);
    return new Map(
      [...listing.toString().matchAll(/^fpr:+(\w+):\r?\ngrp:+([0-9A-F]{40}):/gm)].map(
        ([, fingerprint = '', keygrip = '']) => [fingerprint, keygrip],
      ),
    );
  }

  get hasSecretKeys(): boolean {
    return statIfThere(join(this.path, 'private-keys-v1.d')) !== null;
  }

  async #askGpg(args: readonly string[]): Promise<Buffer> {
    const { names = [], withDefault = true } = this.#keyrings ?? {};
    const keyrings = [...(withDefault ? [] : ['--no-default-keyring']), ...names.map((name) => `--keyring=${name}`)];
    const { runGnupg } = await import('./tools.js');
    return runGnupg(this.#context, this.path, 'gpg', [...QUIETLY, ...keyrings, ...args], true);
  }

  /** GnuPG 2.2 has no keyboxd, and passes over the option in a home that it shares with a newer version. */
  async #usesKeyboxd(): Promise<boolean> {
    if ((this.option('use-keyboxd', 'common.conf') ?? this.option('use-keyboxd')) === undefined) return false;
    this.#hasKeyboxd ??= (await import('./daemon.js')).hasKeyboxd(this.#context, this.path);
    return this.#hasKeyboxd;
  }

  async #askKeyboxd(type: number, pattern: string): Promise<Buffer[]> {
    const { Daemon } = await import('./daemon.js');
    return new Daemon(this.#context, this.path, 'keyboxd').run(async (ask) => {
      const blocks: Buffer[] = [];
      let reply = await ask(`SEARCH --${type === BLOB.openpgp ? 'openpgp' : 'x509'}${pattern && ` -- ${pattern}`}`);
      for (; reply.ok; reply = await ask('NEXT')) blocks.push(reply.data);
      if (!NOT_FOUND.includes(reply.code))
        throw new KeysignError(
          'agent',
          `keyboxd failed: ${reply.text}`,
          gpgconfHint(this.#context, this.path, 'to restart it', '--kill keyboxd'),
        );
      return blocks;
    });
  }

  /** The OpenPGP key blocks or X.509 certificates that may fit. */
  async blocks(type: number, query: KeyQuery): Promise<Buffer[]> {
    const { names = [], withDefault = true } = this.#keyrings ?? {};
    const usual = withDefault ? await this.#usualBlocks(type, query) : [];
    if (names.length === 0 || type !== BLOB.openpgp) return usual;
    const { searchNamedKeyring } = await import('./named-keyring.js');
    return [...usual, ...names.flatMap((name) => searchNamedKeyring(this.#context, this.path, name, query))];
  }

  async #usualBlocks(type: number, query: KeyQuery): Promise<Buffer[]> {
    const isPlain = query !== 'all' && 'text' in query && /^[ -~]{1,200}$/.test(query.text);
    const pattern =
      query !== 'all' && 'id' in query ? `0x${query.id.toString('hex')}` : isPlain ? `*${query.text}` : '';
    if (await this.#usesKeyboxd()) return this.#askKeyboxd(type, pattern);
    const isOpenPgp = type === BLOB.openpgp;
    if (isOpenPgp && MOVES_KEYS.some((name) => this.option(name) !== undefined)) {
      const { exportKeys } = await import('./tools.js');
      return searchKeyring(await exportKeys(this.#context, this.path, QUIETLY, pattern ? [pattern] : []), 'all');
    }
    const keybox = await this.#keyFile('pubring.kbx');
    const keyring = isOpenPgp && !(keybox && keyboxHasOpenPgp(keybox)) ? await this.#keyFile('pubring.gpg') : null;
    try {
      return keyring ? searchKeyring(keyring, query) : keybox ? searchKeybox(keybox, type, query) : [];
    } catch (error) {
      throw about(join(this.path, keyring ? 'pubring.gpg' : 'pubring.kbx'), error);
    }
  }

  /** In the keyring's order. One damaged key does not hide the others. */
  async certificates(query: KeyQuery): Promise<readonly OpenPgpCertificate[]> {
    const { clock, resident } = this.#context;
    const weakHashes = this.weakHashes();
    const blocks = await this.blocks(BLOB.openpgp, query);
    function validate({ now }: Clock): OpenPgpCertificate[] {
      const keyring = new Keyring(now);
      keyring.refuseHashes(weakHashes);
      // Each block is copied, so that the cache does not keep the whole keybox in memory.
      for (const block of blocks) tryParse(() => keyring.add(parsePackets(Buffer.from(block))));
      return keyring.all().filter(isUsable);
    }
    const inputs = (): CacheInput[] => [JSON.stringify(weakHashes), ...blocks];
    return resident?.cache('certificates in a GnuPG home', inputs, validate) ?? validate(clock);
  }

  /** For verifying: all that the home has of a key, whether or not that is a valid certificate by itself. */
  async packetsFor(id: string): Promise<Packet[]> {
    const blocks = await this.blocks(BLOB.openpgp, { id: Buffer.from(id, 'hex') });
    try {
      return blocks.flatMap(parsePackets);
    } catch (error) {
      if (!isUnreadable(error)) throw error;
      throw new KeysignError(
        'settings',
        `the copy of key ${id} in ${this.path} is damaged, and may hold a revocation: ${error.message}`,
        'delete that key with gpg, and import it again',
      );
    }
  }

  /** gpgsm's certificates, and the roots that trustlist.txt trusts. A line with `!` takes the trust away. */
  async gpgsmStore(): Promise<{ certificates: Buffer[]; trusted: Set<string> }> {
    if (this.#keyrings?.withDefault === false) return { certificates: [], trusted: new Set() };
    const own = this.file('trustlist.txt')?.toString();
    const takesShared = own === undefined || /^include-default\b/m.test(own);
    const shared = (takesShared && this.#sharedFile('trustlist.txt')?.toString()) || '';
    const entries = [
      ...`${own ?? ''}\n${shared}`.matchAll(
        /^[ \t]*(!?)[ \t]*((?:[0-9a-f]{2}:?){20})(?:[ \t]+[S*](?=\s|$)|[ \t]*$)/gim,
      ),
    ];
    const listed = (mark: string): string[] =>
      entries.filter((entry) => entry[1] === mark).map(([, , text = '']) => text.replaceAll(':', '').toUpperCase());
    return {
      certificates: await this.blocks(BLOB.x509, 'all'),
      trusted: new Set(listed('').filter((fingerprint) => !listed('!').includes(fingerprint))),
    };
  }

  /** GnuPG's validity for each of these user ids of a certificate in the home. */
  async validities(fingerprint: string, userIds: readonly (Buffer | string)[]): Promise<Validities> {
    if (this.option('trust-model') === 'always' || this.option('always-trust') !== undefined)
      return new Map(userIds.map((userId) => [userIdHash(userId), 'fully']));
    const isUsual =
      ['auto', 'pgp', undefined].includes(this.option('trust-model')) &&
      MOVES_TRUST.every((name) => this.option(name) === undefined);
    const trustdb = this.file('trustdb.gpg');
    if (isUsual && !trustdb) return new Map();
    const cached =
      isUsual && trustdb && isFresh(trustdb, this.#context.clock.now())
        ? tryParse(() => readValidities(trustdb, fingerprint))
        : null;
    return (
      cached ??
      parseListedValidities(
        (await this.#askGpg(['--auto-check-trustdb', '--with-colons', '--list-keys', '--', fingerprint])).toString(),
        fingerprint,
      )
    );
  }
}
