// A seal may keep a ref as it stands. The commits under that id then count as signed, but only for a ref that has the
// kept commit itself:
//
//     R---A---K    topic    The seal keeps K, and so A and K pass on topic.
//          \
//           B      other    A does not pass here.
//
// Once topic is deleted, a fresh clone has no K, and cannot tell that A was under it. Its verdict on `other` would then
// differ from the server's.
import { excluding, listCommits } from '../git/rev-list.js';
import type { Finding } from '../history/finding.js';
import type { CommitGraph } from '../history/graph.js';
import type { SealedAuthority } from '../policy/sealed/authority.js';
import type { Judging } from './judging.js';
import { keptCommits } from './sealed.js';
import { surplusAmong } from './surplus.js';

/**
 * The findings whose commit is a kept commit or its ancestor, where the same seal judges both. Only the kept commits
 * for which `isThere` is true count.
 */
export function keptAmong(
  sealed: SealedAuthority,
  graph: CommitGraph,
  findings: readonly Finding[],
  isThere: (commit: string) => boolean,
): Finding[] {
  const covered = new Map<unknown, ReadonlySet<string>>();
  return findings.filter((finding) => {
    const { id } = finding.object;
    const landing = sealed.landingFor(id);
    const isForeign = (commit: string): boolean => sealed.landingFor(commit) !== landing;
    if (!covered.has(landing)) {
      const kept = sealed.keepsFor(id).map((one) => one.id);
      covered.set(landing, graph.under(kept.filter(isThere), isForeign));
    }
    return sealed.mayKeep(finding) && covered.get(landing)?.has(id);
  });
}

/** Takes the commits that are kept for any ref from the graph's refused ones, and returns their findings as they were. */
export function takeKept(sealed: SealedAuthority, graph: CommitGraph): Finding[] {
  const kept = keptAmong(sealed, graph, [...graph.refused.values()], () => true);
  for (const { object } of kept) graph.refused.delete(object.id);
  return kept;
}

/** The commits under these that the newest seal judges, and perhaps a surplus. */
async function sinceNewestSeal(judging: Judging, tips: readonly string[]): Promise<string[]> {
  const { newest } = (await judging.inspector()).sealed as SealedAuthority;
  return tips.length > 0 ? listCommits(judging.context, [...tips, ...excluding([newest.commit])]) : [];
}

async function underAnyKeep(judging: Judging): Promise<Set<string>> {
  const sealed = (await judging.inspector()).sealed as SealedAuthority;
  return new Set(await sinceNewestSeal(judging, await keptCommits(judging.objects, sealed)));
}

/** Like `keptAmong`, for commits that the policy branch has merged, and that are therefore in no graph. */
export async function keptBelow(
  judging: Judging,
  { newest }: SealedAuthority,
  tip: string,
  ids: readonly string[],
): Promise<string[]> {
  const candidates = ids.length > 0 ? await judging.once(underAnyKeep) : null;
  if (!ids.some((id) => candidates?.has(id))) return [];
  const kept = new Set(newest.seal?.keeps.map(({ id }) => id));
  const had = (await sinceNewestSeal(judging, [tip])).filter((id) => kept.has(id));
  const under = new Set(await sinceNewestSeal(judging, had));
  const covered = ids.filter((id) => under.has(id));
  const older = await surplusAmong(judging.context, covered, [newest.commit]);
  return covered.filter((id) => !older.has(id));
}
