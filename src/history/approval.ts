// An approval is an empty commit on top of what was reviewed, with a trailer that says what that was, and for which ref.

const TRAILER = 'Keysign-Approves';
const ID = '[0-9a-f]{40}|[0-9a-f]{64}';
const WELL_FORMED = new RegExp(`^${TRAILER}: (${ID})\\.\\.(${ID}) for (refs/\\S+)$`);

export interface ApprovedRange {
  readonly base: string;
  /** The approval's own parent, so that a rebased or cherry-picked copy approves nothing. */
  readonly tip: string;
  readonly ref: string;
}

export function approvalMessage({ base, tip, ref }: ApprovedRange): string {
  return `Approve ${base.slice(0, 7)}..${tip.slice(0, 7)}\n\n${TRAILER}: ${base}..${tip} for ${ref}\n`;
}

/** The lines of a commit's message that claim to be that trailer, well formed or not. */
export function approvalLines(commit: Buffer | null): string[] {
  const start = commit?.includes(TRAILER) ? commit.indexOf('\n\n') : -1;
  const lines = commit && start >= 0 ? commit.toString('utf8', start).split('\n') : [];
  return lines.filter((line) => line.startsWith(`${TRAILER}:`));
}

/** What an empty commit with this one parent approves. */
export function approvedRanges(commit: Buffer | null, parent: string): ApprovedRange[] {
  return approvalLines(commit).flatMap((line) => {
    const [, base, tip, ref] = WELL_FORMED.exec(line) ?? [];
    return base && ref && tip === parent ? { base, tip, ref } : [];
  });
}
