// Which approvals a commit needs, by the files that it changes.
import type { ChangedFiles, CommitTrees } from '../../history/changed-files.js';
import { type ApprovalRule, coversPath, isForPaths } from '../../policy/approval-terms.js';
import { POLICY_DIRECTORY } from '../../policy/layout.js';

export interface ApprovalDemand {
  readonly rule: ApprovalRule;
  /** The files that call for it. Empty where they have not been listed, or cannot be. */
  readonly paths: readonly string[];
}

/** For a commit that is not empty. In a step that `landsPolicy`, the seal has spoken for the policy's files. */
export async function demandsOn(
  files: ChangedFiles,
  trees: CommitTrees,
  rules: readonly ApprovalRule[],
  landsPolicy: boolean,
): Promise<ApprovalDemand[]> {
  const needsPaths = trees.parents.length !== 1 || landsPolicy || rules.some(isForPaths);
  const changed = needsPaths ? await files.of(trees) : null;
  const paths = changed?.filter((path) => !landsPolicy || !path.startsWith(`${POLICY_DIRECTORY}/`));
  return rules.flatMap((rule) => {
    const own = isForPaths(rule) ? paths?.filter((path) => coversPath(rule, path)) : paths;
    return own?.length === 0 ? [] : { rule, paths: own ?? [] };
  });
}

const MAX_NAMED = 3;

export function someOf(names: readonly string[]): string {
  const more = names.length > MAX_NAMED ? ` and ${names.length - MAX_NAMED} more` : '';
  return `${names.slice(0, MAX_NAMED).join(', ')}${more}`;
}
