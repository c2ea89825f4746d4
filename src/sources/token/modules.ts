// Which PKCS#11 modules a URI is looked for in.
import { readdirSync } from 'node:fs';
import { basename, isAbsolute, join } from 'node:path';
import { decodeText } from '../../encoding/text.js';
import { KeysignError } from '../../errors.js';
import type { Lookup } from '../../git/lookup.js';
import type { Context } from '../../host/context.js';
import { isFile, readFileWithin, statOrNull } from '../../host/files.js';
import { resolvePath } from '../../host/paths.js';
import { KEY_FILE_LIMIT } from '../../limits.js';
import { namesLibraryOrSlot, type TokenUri } from './uri.js';

const LIBRARY_FILE = /\.(so(\.\d+)*|dylib|dll)$/;
const P11_KIT_DIRECTORIES = [
  '~/.config/pkcs11/modules',
  '/etc/pkcs11/modules',
  '/usr/share/p11-kit/modules',
  '/usr/local/share/p11-kit/modules',
  '/opt/homebrew/share/p11-kit/modules',
];

function filesIn(directory: string): string[] {
  try {
    return readdirSync(directory)
      .sort()
      .map((name) => join(directory, name));
  } catch {
    return [];
  }
}

function libraryDirectories(): string[] {
  const roots = [
    ...filesIn('/usr/lib').filter((path) => path.includes('-linux-')),
    '/usr/lib64',
    '/usr/lib',
    '/usr/local/lib',
    '/opt/homebrew/lib',
  ];
  return roots.flatMap((root) => [join(root, 'pkcs11'), root]);
}

/** The modules that p11-kit is told of, by name, apart from its store of CA certificates: pkcs11.conf(5). */
function registeredModules(context: Context): Map<string, string> {
  const modules = new Map<string, string>();
  for (const file of P11_KIT_DIRECTORIES.flatMap((directory) => filesIn(resolvePath(context, directory))).filter(
    isFile,
  )) {
    const text = decodeText(readFileWithin(file, KEY_FILE_LIMIT));
    const given = /^module:[ \t]*(\S.*)$/m.exec(text)?.[1]?.trim();
    const path =
      given &&
      (isAbsolute(given)
        ? given
        : libraryDirectories()
            .map((directory) => join(directory, given))
            .find(isFile));
    const name = basename(file, '.module');
    if (path && !modules.has(name) && !/^trust-policy:[ \t]*yes/m.test(text)) modules.set(name, path);
  }
  return modules;
}

function moduleNamed(context: Context, name: string, configured: readonly string[]): string {
  const hasName = (path: string): boolean =>
    LIBRARY_FILE.test(path) && [name, `lib${name}`].includes(basename(path).replace(LIBRARY_FILE, ''));
  const registered = registeredModules(context);
  const found =
    configured.find(hasName) ??
    registered.get(name) ??
    [...registered.values(), ...libraryDirectories().flatMap(filesIn)].find(hasName);
  if (found) return found;
  throw new KeysignError(
    'key-not-found',
    `there is no PKCS#11 module named ${name}`,
    'give its path with ?module-path=, or in keysign.pkcs11Module',
  );
}

/** p11-kit's module, which stands for all that are registered with it. */
export function proxyModule({ platform }: Context): string {
  return `p11-kit-proxy.${platform === 'darwin' ? 'dylib' : platform === 'win32' ? 'dll' : 'so'}`;
}

/** Groups of modules. A later group is tried only if the earlier ones do not have the key. */
export async function moduleGroups({ context, settings }: Lookup, uri: TokenUri): Promise<string[][]> {
  const { 'module-path': path, 'module-name': name } = uri;
  // A bare file name is the dynamic loader's to find.
  const isBare = (text: string): boolean => basename(text) === text;
  if (path !== undefined) {
    const resolved = isBare(path) ? path : resolvePath(context, path);
    if (isBare(path) || !statOrNull(resolved)?.isDirectory()) return [[resolved]];
    const inside = filesIn(resolved).filter((file) => LIBRARY_FILE.test(file));
    return [name === undefined ? inside : [moduleNamed(context, name, inside)]];
  }
  const configured: string[] = [];
  for (const value of await settings.all('keysign.pkcs11Module'))
    configured.push(isBare(value) ? value : await settings.resolvePath(value));
  if (name !== undefined) return [[moduleNamed(context, name, configured)]];
  return [configured, namesLibraryOrSlot(uri) ? [...registeredModules(context).values()] : [proxyModule(context)]];
}
