// Checks files against a list whose signature has been found good.
import { basename, dirname, join, sep } from 'node:path';
import { resolvePath } from '../../host/files/paths.js';
import { statIfThere } from '../../host/files/reading.js';
import type { Status } from '../../trust/verdict.js';
import { digestsOf, type Hashing, nameBelow, realNameOf, realPath, writtenNameOf } from './files.js';
import { ANY_SUM, SUM_HASHES, type SumHash } from './hashes.js';
import type { Sum } from './sum.js';

export interface FileVerdict {
  readonly file: string;
  readonly status: Extract<Status, 'good' | 'bad' | 'unsigned' | 'not-allowed'>;
  readonly reason: string;
}

export interface SignedList {
  /**
   * As the user typed it; null for stdin. The listed names are relative to its directory, or else to the current one.
   */
  readonly name: string | null;
  readonly sums: readonly Sum[];
}

function labelsOf(hashes: readonly SumHash[], word: 'and' | 'or'): string {
  return [...new Set(hashes)].map((hash) => SUM_HASHES[hash].label).join(` ${word} `);
}

/** Groups the sums by file, with `./a` and `a` as one. `..` is kept, because what precedes it may be a link. */
function byName(sums: readonly Sum[]): Map<string, Sum[]> {
  const groups = new Map<string, Sum[]>();
  for (const sum of sums) {
    const name = sum.name
      .split('/')
      .filter((part, index) => part !== '.' && (part !== '' || index === 0))
      .join('/');
    if (!groups.get(name)?.push(sum)) groups.set(name, [sum]);
  }
  return groups;
}

function leadsOut(name: string, platform: NodeJS.Platform): boolean {
  const parts = name.split(platform === 'win32' ? /[\\/]/ : '/');
  return parts[0] === '' || parts.includes('..') || (platform === 'win32' && name.includes(':'));
}

function refusal(file: string, why: string): FileVerdict {
  return { file, status: 'not-allowed', reason: `${why}, so it was not read` };
}

export class ListCheck {
  readonly #hashing: Hashing;
  readonly #label: string;
  /** The list's directory: as the user would write it, as a whole path, and with every link followed. */
  readonly #shownDirectory: string;
  readonly #wholeDirectory: string;
  readonly #directory: string;
  readonly #sums: ReadonlyMap<string, readonly Sum[]>;
  /** The names that are not UTF-8. Their files may well be there, under bytes that Node cannot ask for. */
  readonly #undecodable: readonly string[];

  constructor(hashing: Hashing, { name, sums }: SignedList) {
    this.#hashing = hashing;
    this.#label = name ?? 'the list';
    this.#shownDirectory = dirname(name ?? '');
    this.#wholeDirectory = resolvePath(hashing.context, this.#shownDirectory);
    this.#directory = realPath(this.#wholeDirectory);
    this.#sums = byName(sums.filter(({ isUtf8 }) => isUtf8));
    this.#undecodable = [...byName(sums.filter(({ isUtf8 }) => !isUtf8)).keys()];
  }

  /** How many files the list names. */
  get size(): number {
    return this.#sums.size + this.#undecodable.length;
  }

  /** A file that is listed several times must match each line. */
  async #compare(file: string, path: string, sums: readonly Sum[]): Promise<FileVerdict> {
    const read = (hashes: readonly SumHash[]) => digestsOf(this.#hashing, { name: file, path }, hashes);
    // A line may fit two hashes. Try the likelier one first, unless the file cannot be read twice.
    const isRegular = statIfThere(path)?.isFile();
    let found = await read(sums.flatMap(({ hashes }) => (isRegular ? hashes.slice(0, 1) : hashes)));
    const matchOf = ({ hashes, digest }: Sum): SumHash[] => hashes.filter((hash) => found.digests.get(hash) === digest);
    const isOpen = (sum: Sum): boolean =>
      matchOf(sum).length === 0 && sum.hashes.some((one) => !found.digests.has(one));
    if (sums.some(isOpen)) found = await read(sums.flatMap(({ hashes }) => hashes));

    const wrong = sums.find((sum) => matchOf(sum).length === 0);
    const bad = (what: string): FileVerdict => ({
      file,
      status: 'bad',
      reason: `it does not match its ${what} in ${this.#label}`,
    });
    if (wrong) return bad(labelsOf(wrong.hashes, 'or'));
    if (sums.some(({ size = found.size }) => size !== found.size)) return bad('size');
    return {
      file,
      status: 'good',
      reason: `it matches its ${labelsOf(sums.flatMap(matchOf), 'and')} in ${this.#label}`,
    };
  }

  /**
   * The name to look up for a path. Outside the list's directory, it is the longest suffix of the path that is listed.
   */
  #nameOf(path: string): string {
    const inside = writtenNameOf(this.#directory, path) ?? realNameOf(this.#directory, path);
    if (inside !== null) return inside;
    const parts = path.replaceAll(sep, '/').split('/');
    const ends = parts.map((_, index) => parts.slice(index).join('/'));
    return ends.find((end) => !leadsOut(end, this.#hashing.context.platform) && this.#sums.has(end)) ?? basename(path);
  }

  async named(file: string): Promise<FileVerdict> {
    const path = resolvePath(this.#hashing.context, file);
    const name = this.#nameOf(path);
    const sums = this.#sums.get(name);
    if (sums) return this.#compare(file, path, sums);
    const namesake = [...this.#sums.keys()].find((other) => basename(other) === basename(name));
    const listedAs = namesake ? `; it lists ${namesake}, and a file is checked only under its listed name` : '';
    return { file, status: 'unsigned', reason: `${this.#label} has no ${ANY_SUM} for ${name}${listedAs}` };
  }

  /** Null if the file is not there. */
  async #listed(name: string, sums: readonly Sum[]): Promise<FileVerdict | null> {
    if (leadsOut(name, this.#hashing.context.platform))
      return refusal(name, `the name leads out of the directory of ${this.#label}`);
    // Open the path as written, never the resolved one, which may have bytes that are not UTF-8.
    const [file, path] = [join(this.#shownDirectory, name), this.#wholeDirectory + sep + name];
    const stats = statIfThere(path);
    if (!stats) return null;
    if (nameBelow(this.#directory, realPath(path)) === null)
      return refusal(file, `a link leads out of the directory of ${this.#label}`);
    return stats.isFile() ? this.#compare(file, path, sums) : refusal(file, 'it is not a regular file');
  }

  /** A verdict for each listed file that is there. */
  async *present(): AsyncGenerator<FileVerdict> {
    for (const [name, sums] of this.#sums) {
      const verdict = await this.#listed(name, sums);
      if (verdict) yield verdict;
    }
    for (const name of this.#undecodable)
      yield refusal(join(this.#shownDirectory, name), `its name in ${this.#label} is not UTF-8`);
  }
}
