// The hashes of lists of checksums, and how people name them in comments and in the lists' own names.

/** By Node's names. */
export const SUM_HASHES = {
  sha256: { label: 'SHA-256', digits: 64 },
  sha512: { label: 'SHA-512', digits: 128 },
  blake2b512: { label: 'BLAKE2b', digits: 128 },
} as const;

export type SumHash = keyof typeof SUM_HASHES;

export const ANY_SUM = 'SHA-256, SHA-512 or BLAKE2b';

export interface NamedHash {
  /** As it was written. */
  readonly word: string;
  /** Null for one that keysign neither writes nor checks. */
  readonly hash: SumHash | null;
  /** How long its digests are in hex. */
  readonly digits: number;
}

/** Order matters: a longer spelling comes before any that is its prefix. */
const SPELLINGS: readonly [pattern: string, hash: SumHash | null, digits: number][] = [
  [
    'sha[-_]?512[-_/]256|sha3[-_]?256|blake2b[-_]?256|blake2s(?:[-_]?256)?|blake3|b3(?=sum)|(?<=\\.)b3$|sm3|streebog[-_]?256',
    null,
    64,
  ],
  ['sha3(?:[-_]?512)?|whirlpool|streebog(?:[-_]?512)?', null, 128],
  ['sha(?:2[-_]|sums?)?[-_]?256', 'sha256', 64],
  ['sha(?:2[-_]|sums?)?[-_]?512', 'sha512', 128],
  ['blake2b?(?:[-_]?512)?|b2(?=sum)|(?<=\\.)b2$', 'blake2b512', 128],
  ['sha(?:2[-_]|sums?)?[-_]?384', null, 96],
  ['sha(?:2[-_]|sums?)?[-_]?224', null, 56],
  ['sha[-_]?1|rmd160|ripemd[-_]?160', null, 40],
  ['md5', null, 32],
];

const ANY_SPELLING = SPELLINGS.map(([pattern]) => `(${pattern})`).join('|');

function namedBy(match: RegExpMatchArray | null | undefined): NamedHash | null {
  const index = match?.findIndex((group, at) => at > 0 && group !== undefined) ?? 0;
  const [, hash, digits] = SPELLINGS[index - 1] ?? [];
  return digits ? { word: match?.[index] ?? '', hash: hash ?? null, digits } : null;
}

/** The hash that a comment such as `# BLAKE2B HASH` announces for the lines below it. Null for any other comment. */
export function hashInHeading(comment: string): NamedHash | null {
  const heading = new RegExp(`^#+ ?(?:${ANY_SPELLING}) ?(?:hash(?:es)?|(?:check)?sums?|digests?)?:?$`, 'i');
  return namedBy(heading.exec(comment.trim().replace(/\s+/g, ' ')));
}

/** The hash that a list's name promises. Of several, the last counts, as the others belong to the product's name. */
export function hashInFileName(name: string): NamedHash | null {
  // "sha256" and "sha512" count inside a longer word too. Other hashes' names could be there by chance.
  const word = `(?:(?<![a-z])|(?=sha.?(?:256|512)))(?:${ANY_SPELLING})(?:(?=sum|check|hash|[^a-z0-9]|$)|(?<=256|512))`;
  return namedBy([...name.matchAll(new RegExp(word, 'gi'))].at(-1));
}
