import type { Context } from '../host/context.js';
import { gitList } from './plumbing.js';

export interface Refs {
  readonly refs: ReadonlyMap<string, string>;
  /** The symbolic refs, each with the ref that it stands for. */
  readonly aliases: ReadonlyMap<string, string>;
}

/** The refs under a prefix, by what follows it. Unlike a name that is given to git, none can stand for another. */
export async function readRefs(context: Context, prefix = ''): Promise<Refs> {
  const [refs, aliases] = [new Map<string, string>(), new Map<string, string>()];
  const short = (ref: string): string => (ref.startsWith(prefix) ? ref.slice(prefix.length) : ref);
  const format = '--format=%(objectname) %(refname) %(symref)';
  for (const line of await gitList(context, ['for-each-ref', format, ...(prefix ? [prefix] : [])])) {
    const [id = '', ref = '', target] = line.split(' ');
    if (target) aliases.set(short(ref), short(target));
    else refs.set(short(ref), id);
  }
  return { refs, aliases };
}
