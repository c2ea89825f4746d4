// Under the agent, trust files are read for every call, and parsed only when their content is new.
import type { CacheInput, Clock, Context } from '../../host/context.js';
import type { TrustStore } from './store.js';
import type { TrustSource } from './trust-file.js';

/** The result is cached by the names and contents of the files in `lists`, so `parse` must depend on nothing else. */
export function keptStore(
  { clock, resident }: Context,
  kind: string,
  lists: readonly (readonly TrustSource[])[],
  parse: (clock: Clock) => TrustStore,
): TrustStore {
  if (!resident) return parse(clock);
  const inputs = (): CacheInput[] => [
    JSON.stringify(lists.map((files) => files.map(({ label }) => label))),
    ...lists.flat().map(({ data }) => data),
  ];
  // Parsing needs only the time zone. The time is for validating certificates, which each call's own keyring does.
  const parsed = resident.cache(kind, inputs, ({ utcOffset }) => parse({ utcOffset, now: () => 0 }));
  return parsed.forCall(clock, resident.cache);
}
