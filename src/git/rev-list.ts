// Lists of commits. A commit that is missing from one would go unjudged, so each is checked against git's own count.
import type { Readable } from 'node:stream';
import type { Context } from '../host/context.js';
import { asLines, cutShort, gitLine, gitLines, startGit, succeeds } from './plumbing.js';

/** The lines for `git rev-list --stdin` that leave out these commits and their ancestors. */
export function excluding(commits: readonly string[]): string[] {
  return commits.map((id) => `^${id}`);
}

async function count(context: Context, args: readonly string[], input: readonly string[]): Promise<number> {
  return Number(await gitLine(context, ['rev-list', '--count', ...args], input));
}

/** How many commits the tips reach, and the `excluded` ones do not. */
export function countCommits(context: Context, tips: readonly string[], excluded: readonly string[]): Promise<number> {
  return count(context, ['--stdin'], [...tips, ...excluding(excluded)]);
}

/** A `git rev-list` that is running. */
export interface RunningListing {
  readonly output: Readable;
  /** Waits for git to exit, and rejects unless it has succeeded and its own count of commits equals `received`. */
  confirm(received: number): Promise<void>;
  stop(): void;
}

export async function startListing(
  context: Context,
  args: readonly string[],
  input: readonly string[],
): Promise<RunningListing> {
  const child = await startGit(context, ['rev-list', '--progress=listed', ...args]);
  const ended = succeeds(child, 'rev-list');
  child.process.stdin.end(asLines(input));
  async function confirm(received: number): Promise<void> {
    // git shows no progress for an empty list, nor before 2.25 for a short one. It is then asked to count.
    const reported = /listed: (\d+), done/.exec(await ended)?.[1];
    if (received !== Number(reported ?? (await count(context, args, input)))) throw cutShort('rev-list');
  }
  return { output: child.process.stdout, confirm, stop: child.stop };
}

/** A line for each commit, in batches of at least `size` lines but for the last. */
export async function* streamListing(
  context: Context,
  args: readonly string[],
  input: readonly string[],
  size: number,
): AsyncGenerator<string[]> {
  const listing = await startListing(context, args, input);
  try {
    let [lines, rest, received] = [[] as string[], '', 0];
    for await (const chunk of listing.output.setEncoding('utf8')) {
      const found = `${rest}${chunk}`.split('\n');
      rest = found.pop() ?? '';
      received += found.length;
      for (const line of found) lines.push(line);
      if (lines.length < size) continue;
      yield lines;
      lines = [];
    }
    await listing.confirm(received);
    yield lines;
  } finally {
    listing.stop();
  }
}

/** All the lines of `streamListing` at once. `input` names the commits. */
export async function listCommits(
  context: Context,
  input: readonly string[],
  options: readonly string[] = [],
): Promise<string[]> {
  const batches: string[][] = [];
  for await (const lines of streamListing(context, ['--stdin', ...options], input, Infinity)) batches.push(lines);
  return batches.flat();
}

/** The nearest common ancestors of one commit and any of the others. */
export async function mergeBases(context: Context, one: string, ...others: string[]): Promise<string[]> {
  const bases = await gitLines(context, ['merge-base', '--all', one, ...others]);
  if (bases?.length === 0) throw cutShort('merge-base');
  return bases ?? [];
}

export async function isAncestor(context: Context, ancestor: string, commit: string): Promise<boolean> {
  return ancestor === commit || (await mergeBases(context, ancestor, commit)).includes(ancestor);
}
