// A seal may keep a ref as it stands. The commits under that id then count as signed, but only for a ref that has the
// kept commit itself:
//
//     R---A---K    topic    The seal keeps K, and so A and K pass on topic.
//          \
//           B      other    A does not pass here.
//
// Once topic is deleted, a fresh clone has no K, and cannot tell that A was under it. Its verdict on `other` would then
// differ from the server's.
import type { Finding } from '../history/finding.js';
import type { CommitGraph } from '../history/graph.js';
import type { SealedAuthority } from '../policy/sealed/authority.js';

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
