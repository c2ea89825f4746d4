// What the source calls once mutants.js has built the mutants in. With its switch off, a mutant changes nothing.

/** More than any test needs, so a mutant that gets there is in an endless loop. */
const MAX_TURNS = 5_000_000;

export class Switches {
  /** The mutants that have changed a value, or would have if they were on. */
  met = new Set();
  #on = new Set();
  #turns = 0;

  turnOn(ids) {
    this.#on = new Set(ids);
    this.#turns = 0;
  }

  pick(id, original, mutated) {
    this.met.add(id);
    if (!this.#on.has(id)) return original;
    if (++this.#turns > MAX_TURNS) throw new Error('the mutant does not end');
    return mutated;
  }

  force(id, forced, isResult, value) {
    return (isResult ? value : Boolean(value)) === forced ? value : this.pick(id, value, forced);
  }

  compare(id, operator, left, right) {
    const [strict, loose] = operator.startsWith('<') ? [left < right, left <= right] : [left > right, left >= right];
    if (strict === loose) return strict;
    return operator.endsWith('=') ? this.pick(id, loose, strict) : this.pick(id, strict, loose);
  }
}

/** Divides the mutants into groups in which none lies within another. */
export function apart(mutants) {
  const overlap = (a, b) => a.path === b.path && a.start < b.end && b.start < a.end;
  const groups = [];
  for (const mutant of mutants)
    if (!groups.find((group) => !group.some((other) => overlap(mutant, other)))?.push(mutant)) groups.push([mutant]);
  return groups;
}
