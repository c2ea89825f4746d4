// The modules that p11-kit is told of, and their options: pkcs11.conf(5).
import { readdirSync } from 'node:fs';
import { basename, isAbsolute, join } from 'node:path';
import { decodeText } from '../../encoding/text.js';
import type { Context } from '../../host/context.js';
import { resolvePath } from '../../host/files/paths.js';
import { isVisibleFile, readFileWithin } from '../../host/files/reading.js';
import { KEY_FILE_LIMIT } from '../../limits.js';
import type { Module } from './messages.js';

const SYSTEM_SETTINGS = '/etc/pkcs11/pkcs11.conf';
const SYSTEM_DIRECTORIES = [
  '/etc/pkcs11/modules',
  '/usr/share/p11-kit/modules',
  '/usr/local/share/p11-kit/modules',
  '/opt/homebrew/share/p11-kit/modules',
];
/** The program names that match in `enable-in` and `disable-in`. The proxy's counts, as keysign does its job here. */
const OWN_NAMES = ['keysign', 'p11-kit-proxy'];

type ModuleOptions = ReadonlyMap<string, string>;

export interface Registration {
  readonly name: string;
  /** Null where it is blanked out, or not installed. */
  readonly module: Module | null;
  /** Whether a search among all modules includes it. */
  readonly isEnabled: boolean;
  readonly isRemote: boolean;
}

export function filesIn(directory: string): string[] {
  try {
    return readdirSync(directory)
      .sort()
      .map((name) => join(directory, name));
  } catch {
    return [];
  }
}

export function libraryDirectories(): string[] {
  const roots = [
    ...filesIn('/usr/lib').filter((path) => path.includes('-linux-')),
    '/usr/lib64',
    '/usr/lib',
    '/usr/local/lib',
    '/opt/homebrew/lib',
  ];
  return roots.flatMap((root) => [join(root, 'pkcs11'), root]);
}

function readOptions(file: string): ModuleOptions {
  const lines = isVisibleFile(file) ? decodeText(readFileWithin(file, KEY_FILE_LIMIT)).split('\n') : [];
  return new Map(
    lines.flatMap((line) => {
      const [, name, value = ''] = /^([\w.-]+)\s*:(.*)$/s.exec(line.trim()) ?? [];
      return name ? [[name, value.trim()] as const] : [];
    }),
  );
}

/** The user's come first, and win. */
function directories(context: Context): string[] {
  const own = resolvePath(context, join(context.env.XDG_CONFIG_HOME || '~/.config', 'pkcs11'));
  const modeIn = (file: string): string | undefined => readOptions(file).get('user-config');
  const system = modeIn(SYSTEM_SETTINGS);
  const mode = system === 'none' ? system : (modeIn(join(own, 'pkcs11.conf')) ?? system);
  return [...(mode === 'none' ? [] : [join(own, 'modules')]), ...(mode === 'only' ? [] : SYSTEM_DIRECTORIES)];
}

function moduleOf(options: ModuleOptions): Module | null {
  const given = options.get('module');
  if (!given) return null;
  const path = isAbsolute(given)
    ? given
    : libraryDirectories()
        .map((directory) => join(directory, given))
        .find(isVisibleFile);
  return path ? { path, parameters: options.get('x-init-reserved') } : null;
}

function isEnabled(options: ModuleOptions): boolean {
  const namesUs = (option: string): boolean | undefined =>
    options
      .get(option)
      ?.split(/[\s,]+/)
      .some((program) => OWN_NAMES.includes(program));
  return namesUs('enable-in') ?? !namesUs('disable-in');
}

/** The highest priority first. p11-kit's store of CA certificates is left out. */
export function registrations(context: Context): Registration[] {
  const merged = new Map<string, ModuleOptions>();
  for (const file of directories(context).flatMap(filesIn).filter(isVisibleFile)) {
    const name = basename(file, '.module');
    merged.set(name, new Map([...readOptions(file), ...(merged.get(name) ?? [])]));
  }
  const priority = (options: ModuleOptions): number => Number(options.get('priority')) || 0;
  return [...merged]
    .filter(([, options]) => !/^(yes|true)$/.test(options.get('trust-policy') ?? ''))
    .sort(([, a], [, b]) => priority(b) - priority(a))
    .map(([name, options]) => ({
      name,
      module: moduleOf(options),
      isEnabled: isEnabled(options),
      isRemote: Boolean(options.get('remote')),
    }));
}
