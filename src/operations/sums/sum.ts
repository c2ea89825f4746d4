// What a list of checksums says, whichever form it has.
import type { SumHash } from './hashes.js';

export interface Sum {
  readonly name: string;
  /** If not, `name` has U+FFFD for some of its bytes, and is not the file's name. */
  readonly isUtf8: boolean;
  /** There are two where the list does not say which it is, the likelier first. */
  readonly hashes: readonly SumHash[];
  /** In lower-case hex. */
  readonly digest: string;
  /** In bytes, where the list gives it. */
  readonly size?: number;
}

export interface SumList {
  readonly sums: readonly Sum[];
  /** The numbers of the lines that may be about a file, and give no sum of these hashes for it. */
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
