// Key files. Their names are paths, with or without `file:`.
import { fileURLToPath } from 'node:url';
import { hintWord } from '../../encoding/escape.js';
import { KeysignError } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { resolvePath } from '../../host/files/paths.js';
import { readFileWithin, statIfThere } from '../../host/files/reading.js';
import { KEY_FILE_LIMIT } from '../../limits.js';
import type { Content, ParsedName, ResolvePath, Source } from '../source.js';
import { splitKeyId } from './key-id.js';

function pathOfUrl(name: string): string {
  if (!name.startsWith('file://')) return name.slice('file:'.length);
  const [url, keyId] = splitKeyId(name);
  try {
    return fileURLToPath(url.replace(/[#?]/g, encodeURIComponent)) + (keyId ? `#${keyId}` : '');
  } catch {
    throw new KeysignError('usage', `${name} is not the URL of a local file`, 'write it as file:///absolute/path');
  }
}

/** A relative path starts from `KEYSIGN_KEY_DIR`, else where `resolve` says, else from the working directory. */
export async function parsePath(
  context: Context,
  given: string,
  resolve: ResolvePath | undefined,
): Promise<ParsedName & { path: string }> {
  const directory = context.env.KEYSIGN_KEY_DIR;
  const base = directory ? resolvePath(context, directory) : undefined;
  const text = !base && resolve ? await resolve(given) : resolvePath(context, given, base);
  const [path, keyId] = statIfThere(text) ? [text, null] : splitKeyId(text);
  return { text, path, keyId };
}

function readContent(context: Context, { text, path: named = text, keyId = null }: ParsedName): Content {
  // As in ssh-keygen, a key that is only in the agent may be named by the file that its .pub belongs to.
  const path = [named, `${named}.pub`].find(statIfThere);
  if (path) return { data: readFileWithin(path, KEY_FILE_LIMIT), origin: { label: path, path }, keyId };
  throw new KeysignError(
    'key-not-found',
    `there is no key file at ${named}`,
    /\.(pub|crt|cer|asc)$/.test(named)
      ? 'correct the name; to see the keys within reach, run: keysign key list'
      : `correct the name, or make a key: keysign key generate ${hintWord(context.platform, named)}`,
  );
}

export const fileSource: Source = {
  kind: 'file',
  reaches: 'files',
  names: {
    includes: (text) => text.startsWith('file:'),
    parse: (context, text, resolve) => parsePath(context, pathOfUrl(text), resolve),
    open: async ({ context }, name) => readContent(context, name),
  },
  list: async ({ context }) => (await import('./list.js')).listKeyFiles(context),
  generate: async ({ context }, target, request) => (await import('./generate.js')).generate(context, target, request),
};
