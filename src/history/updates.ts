// A push, as the hooks learn of it.
import type { Refs } from '../git/refs.js';

export interface Update {
  readonly ref: string;
  /** The client's claim. Nothing is ever excluded from checking on its word. */
  readonly from: string;
  readonly to: string;
}

/** Its refs are the receiving side's, before the push. */
export interface Push extends Refs {
  readonly hook: 'pre-receive' | 'update' | 'pre-push';
  readonly updates: readonly Update[];
  /** For pre-push: the clone's own refs, and the commits and tags that some remote is known to have. */
  readonly clone?: Refs & { readonly published: readonly string[] };
}

export function isDeletion({ to }: Update): boolean {
  return /^0+$/.test(to);
}
