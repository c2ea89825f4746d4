// Patterns for refs.
import { matchesPattern } from '../encoding/patterns.js';
import { KeysignError } from '../errors.js';

/** `*` matches slashes too, and a name stands for what is below it, as in `git for-each-ref`. */
export function matchesRef(ref: string, pattern: string): boolean {
  return matchesPattern(ref, pattern) || ref.startsWith(pattern.replace(/\/?$/, '/'));
}

/** A pattern that would quietly match nothing is an error. */
export function requireRefPattern(pattern: string, subject: string): void {
  if (/^(refs\/|\*)[^\s[\]{}!,\\]*$/.test(pattern)) return;
  throw new KeysignError(
    'settings',
    `${subject} is "${pattern}", which matches no ref`,
    'write one whole ref name or pattern: refs/heads/main, refs/heads/release/*',
  );
}
