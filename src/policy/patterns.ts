// Patterns for refs.
import { matchesPattern } from '../encoding/patterns.js';
import { KeysignError } from '../errors.js';

/** `*` matches slashes too, and a name stands for what is below it, as in `git for-each-ref`. */
export function matchesRef(ref: string, pattern: string): boolean {
  return matchesPattern(ref, pattern) || ref.startsWith(pattern.replace(/\/?$/, '/'));
}

/** On macOS and Windows, names that differ only in capitals, or in how an accent is encoded, are one file. */
export function folded(ref: string): string {
  // Some letters, such as the long s, meet their twins only as capitals.
  return ref.toLowerCase().toUpperCase().toLowerCase().normalize('NFC');
}

/**
 * For a pattern that makes a demand of a ref, which another spelling of the name must not escape. A pattern with capitals
 * matches only as it is written, because released settings may tell `V1` from `v1`.
 */
export function matchesAnySpelling(ref: string, pattern: string): boolean {
  return matchesRef(ref, pattern) || (pattern === pattern.toLowerCase() && matchesRef(folded(ref), folded(pattern)));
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
