// Makes the list of a release's files.
import { basename, dirname } from 'node:path';
import { hasCode, KeysignError, tryParse } from '../../errors.js';
import { resolvePath } from '../../host/files/paths.js';
import { readFileWithin, statIfThere, streamFile } from '../../host/files/reading.js';
import { SUMS_LIMIT } from '../../limits.js';
import { SIGNATURE_EXTENSIONS } from '../signed-file.js';
import { digestsOf, type Hashing, realNameOf, realPath, writtenNameOf } from './files.js';
import { hashInFileName, type SumHash } from './hashes.js';
import { encodeSums, parseSums } from './list.js';

function holdsOnlySums(path: string): boolean {
  try {
    const data = readFileWithin(path, SUMS_LIMIT);
    const list = tryParse(() => parseSums(data));
    return (
      data.length === 0 ||
      (list !== null && list.sums.length > 0 && list.otherLines.length === 0 && !list.isControlFile)
    );
  } catch (error) {
    if (hasCode(error, 'limit')) return false;
    throw error;
  }
}

/** Refuses to overwrite anything but an older list. In `sign --sums *.tar.gz`, the first archive would be the list. */
function guardListPath(list: string, path: string): void {
  const existing = statIfThere(path);
  if (!existing || (existing.isFile() && holdsOnlySums(path))) return;
  throw new KeysignError(
    'io',
    `${list} exists and is not a list of checksums, so it was left alone`,
    'name the list first: keysign sign --sums SHA256SUMS FILE…',
  );
}

/**
 * Maps each name in the list to its path. The list and its signatures are left out, so that `*` works a second time.
 */
function filesToList({ context }: Hashing, list: string, files: readonly string[]): Map<string, string> {
  const listPath = resolvePath(context, list);
  const directory = realPath(dirname(listPath));
  const own = ['', ...SIGNATURE_EXTENSIONS].map((extension) => basename(listPath) + extension);
  const paths = new Map<string, string>();
  for (const file of files) {
    const path = resolvePath(context, file);
    // Called only for its error, if the file is missing or is a directory.
    streamFile(path, file);
    const realName = realNameOf(directory, path);
    if (realName === null)
      throw new KeysignError(
        'usage',
        `${file} is outside the directory of ${list}, so it could not be checked against that`,
        'put the list beside the files, or in a directory above them',
      );
    if (!own.includes(realName)) paths.set(writtenNameOf(directory, path) ?? realName, path);
  }
  return paths;
}

/** People pick their tool by the list's name, so the name decides the hash. One that names none gets SHA-256. */
function hashFor(list: string): SumHash {
  const { word, hash } = hashInFileName(basename(list)) ?? { word: '', hash: 'sha256' as const };
  if (hash) return hash;
  throw new KeysignError(
    'usage',
    `the name ${list} promises ${word} checksums, which keysign does not write`,
    'name the list SHA256SUMS, SHA512SUMS or B2SUMS',
  );
}

/** The content for the file `list`. Nothing is written. */
export async function makeList(hashing: Hashing, list: string, files: readonly string[]): Promise<Buffer> {
  if ([list, ...files].includes('-')) throw new KeysignError('usage', '--sums takes named files, and not stdin');
  guardListPath(list, resolvePath(hashing.context, list));
  const paths = filesToList(hashing, list, files);
  if (paths.size === 0)
    throw new KeysignError('usage', `no file is named for ${list}`, 'name them: keysign sign --sums SHA256SUMS FILE…');
  const hash = hashFor(list);
  const sums: { name: string; digest: string }[] = [];
  for (const [name, path] of paths) {
    const { digests } = await digestsOf(hashing, { name, path }, [hash]);
    for (const digest of digests.values()) sums.push({ name, digest });
  }
  // To sha256sum, a bare dash is stdin.
  return encodeSums(sums.map((sum) => (sum.name === '-' ? { ...sum, name: './-' } : sum)));
}
