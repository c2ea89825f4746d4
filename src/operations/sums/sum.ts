// What a list of checksums says, whichever form it has.
import type { SumHash } from './hashes.js';

export interface Sum {
  readonly name: string;
  /** If false, `name` has U+FFFD in place of some bytes, and is not the file's real name. */
  readonly isUtf8: boolean;
  /** The hash that made the digest. If the list leaves that open, the two candidates, with the likelier first. */
  readonly hashes: readonly SumHash[];
  /** In lower-case hex. */
  readonly digest: string;
  /** In bytes, where the list gives it. */
  readonly size?: number;
}

export interface SumList {
  readonly sums: readonly Sum[];
  /** The numbers of the lines that may be about a file, but have no checksum that keysign accepts. */
  readonly otherLines: readonly number[];
  /** Whether it is one of Debian's, which says more than its checksums. */
  readonly isControlFile: boolean;
}

export interface ListLine {
  readonly number: number;
  /** Without its line end. */
  readonly text: string;
  readonly isUtf8: boolean;
}
