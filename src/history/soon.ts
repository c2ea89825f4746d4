// A long history would spend much of its time on promises that are settled already.

/** A promise only while something is still to be loaded. */
export type Soon<T> = T | Promise<T>;

/** Goes on at once, if there is nothing to wait for. */
export function andThen<T, U>(value: Soon<T>, next: (value: T) => Soon<U>): Soon<U> {
  return value instanceof Promise ? value.then(next) : next(value);
}
