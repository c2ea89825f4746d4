// The files that may hold the private half of a `.pub`.
import { isVisibleFile } from '../host/files/reading.js';
import { SOURCES } from '../sources/table.js';

/** `id`, for `id.pub` and `id-cert.pub`. */
export function stemOf(path: string | undefined): string | undefined {
  return path?.endsWith('.pub') ? path.replace(/(-cert)?\.pub$/, '') : undefined;
}

/**
 * The existing files beside a `.pub` that have a source's suffix, such as `id.tpm`. Other tools use those suffixes too.
 */
export function deviceFilesBeside(path: string | undefined): string[] {
  const stem = stemOf(path);
  return stem
    ? SOURCES.flatMap(({ keyFileSuffix }) => (keyFileSuffix ? [stem + keyFileSuffix] : [])).filter(isVisibleFile)
    : [];
}
