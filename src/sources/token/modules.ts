// Which PKCS#11 modules a URI is looked for in.
import { basename, dirname, isAbsolute } from 'node:path';
import { KeysignError } from '../../errors.js';
import type { Lookup } from '../../git/lookup.js';
import type { Context, Environment } from '../../host/context.js';
import { resolvePath } from '../../host/files/paths.js';
import { statIfVisible } from '../../host/files/reading.js';
import { windowsPathDirectories } from '../../host/windows/programs.js';
import type { Module } from './messages.js';
import { filesIn, libraryDirectories, type Registration, registrations } from './p11-kit.js';
import { namesLibraryOrSlot, type TokenUri } from './uri.js';

const LIBRARY_FILE = /\.(so(\.\d+)*|dylib|dll)$/;

/** RFC 7512 section 2.4: the name has no prefix or suffix of the system's, and its case does not count. */
function hasName({ path }: Module, name: string): boolean {
  const own = basename(path).toLowerCase();
  return LIBRARY_FILE.test(own) && [name, `lib${name}`].includes(own.replace(LIBRARY_FILE, ''));
}

function atPath(path: string): Module {
  return { path };
}

/** On Windows, p11-kit's directories such as /etc would be on the drive of the working directory. */
function registeredModules(context: Context): Registration[] {
  return context.platform === 'win32' ? [] : registrations(context);
}

function moduleNamed(context: Context, given: string, configured: readonly Module[]): Module {
  const name = given.toLowerCase();
  const fits = (module: Module): boolean => hasName(module, name);
  const preferred = configured.find(fits);
  if (preferred) return preferred;
  const registered = registeredModules(context);
  const entry =
    registered.find((one) => one.name === given) ?? registered.find((one) => one.name.toLowerCase() === name);
  if (entry?.isRemote)
    throw new KeysignError(
      'unsupported',
      `the PKCS#11 module ${given} is a remote one, which only p11-kit itself can reach`,
      'leave module-name out of the URI',
    );
  const found =
    entry?.module ??
    registered.flatMap(({ module }) => module ?? []).find(fits) ??
    (context.platform === 'win32' ? [] : libraryDirectories()).flatMap(filesIn).map(atPath).find(fits);
  if (found) return found;
  throw new KeysignError(
    'key-not-found',
    `there is no PKCS#11 module named ${given}`,
    'give its path with ?module-path=, or in keysign.pkcs11Module',
  );
}

/** p11-kit's module, which stands for all that are registered with it. */
export function proxyModule({ platform }: Context): string {
  return `p11-kit-proxy.${platform === 'darwin' ? 'dylib' : platform === 'win32' ? 'dll' : 'so'}`;
}

/**
 * Where the process that loads modules runs, and with what variables. The search for a module, and for the libraries
 * that it needs, must not include the caller's working directory, which may be a stranger's checkout.
 */
export function loadingPlace({ platform, cwd, self }: Context, env: Environment): { cwd: string; env: Environment } {
  if (platform === 'win32') {
    const others = Object.entries(env).filter(([name]) => name.toUpperCase() !== 'PATH');
    // Windows searches Node's directory in any case, then the working directory, then PATH.
    return {
      cwd: dirname(self[0]),
      env: { ...Object.fromEntries(others), PATH: windowsPathDirectories(env).join(';') },
    };
  }
  // dyld searches the working directory, and only root can write to this one.
  if (platform === 'darwin') return { cwd: '/', env };
  // Other loaders search it only for an entry that is empty or relative.
  const whole = env.LD_LIBRARY_PATH?.split(/[:;]/).filter((directory) => isAbsolute(directory));
  return { cwd, env: { ...env, LD_LIBRARY_PATH: whole?.join(':') || undefined } };
}

/** Groups of modules. A later group is tried only if the earlier ones do not have the key. */
export async function moduleGroups({ context, settings }: Lookup, uri: TokenUri): Promise<Module[][]> {
  const { 'module-path': path, 'module-name': name } = uri;
  // A bare file name is the dynamic loader's to find, within `loadingPlace`.
  const isBare = (text: string): boolean => basename(text) === text;
  if (path !== undefined) {
    const resolved = isBare(path) ? path : resolvePath(context, path);
    if (isBare(path) || !statIfVisible(resolved)?.isDirectory()) return [[atPath(resolved)]];
    const inside = filesIn(resolved)
      .filter((file) => LIBRARY_FILE.test(file))
      .map(atPath);
    return [name === undefined ? inside : [moduleNamed(context, name, inside)]];
  }
  const configured: Module[] = [];
  for (const value of await settings.all('keysign.pkcs11Module'))
    configured.push(atPath(isBare(value) ? value : await settings.resolvePath(value)));
  if (name !== undefined) return [[moduleNamed(context, name, configured)]];
  if (!namesLibraryOrSlot(uri)) return [configured, [atPath(proxyModule(context))]];
  return [
    configured,
    registeredModules(context).flatMap(({ module, isEnabled }) => (module && isEnabled ? [module] : [])),
  ];
}
