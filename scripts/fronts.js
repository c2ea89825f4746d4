// Builds the ready fronts that a packed release carries, so that `keysign setup` needs no compiler. With zig they are
// for Linux and macOS on x64 and arm64, and otherwise for this system alone. `--remove` takes them away after packing.
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

const ZIG_TARGETS = {
  'linux-x64': 'x86_64-linux-musl',
  'linux-arm64': 'aarch64-linux-musl',
  // The oldest macOS that Node 20 runs on.
  'darwin-x64': 'x86_64-macos.10.15',
  'darwin-arm64': 'aarch64-macos.11.0',
};
const OWN_LIBRARY = `The front for Linux may hold parts of the C library of the system that packed it. The GNU C Library is under the
GNU Lesser General Public License, version 2.1 or later, which is in keysign's licences/LGPL-2.1.txt. Its source is at
https://www.gnu.org/software/libc/. native/front.c is all the rest of the front, so you can link it against
another version.`;

const native = fileURLToPath(new URL('../native', import.meta.url));
const source = join(native, 'front.c');
// src/agent/front.ts looks under the same digest, and so never finds a front that was built from other source.
const directory = join(native, 'ready', createHash('sha256').update(readFileSync(source)).digest('hex').slice(0, 16));
const system = `${process.platform}-${process.arch}`;
const { CC: cc = 'cc', ZIG: zig = 'zig' } = process.env;

const runs = (program, ...args) => program !== '' && spawnSync(program, args).status === 0;

function compile(name, program, ...args) {
  const all = [...args, '-O2', '-s', '-o', join(directory, name), source];
  return spawnSync(program, all, { stdio: ['ignore', 2, 2] }).status === 0;
}

/** Each builder returns the notice for what it has linked in. */
function buildWithZig() {
  for (const [name, target] of Object.entries(ZIG_TARGETS))
    if (!compile(name, zig, 'cc', '-target', target)) throw new Error(`${zig} cannot build the front for ${name}`);
  const [, library] = /lib_dir"? ?[=:] "(.*)"/.exec(spawnSync(zig, ['env'], { encoding: 'utf8' }).stdout);
  const musl = readFileSync(resolve(library, 'libc/musl/COPYRIGHT'), 'utf8');
  return `The fronts for Linux hold parts of musl, and of Zig's runtime (MIT licence, copyright Zig contributors).\n\n${musl}`;
}

function buildForThisSystem() {
  // Loading the C library is a fifth of what a call costs. Not every system can link it in.
  const isBuilt = (process.platform === 'linux' && compile(system, cc, '-static')) || compile(system, cc);
  if (!isBuilt) throw new Error(`${cc} cannot build the front`);
  return OWN_LIBRARY;
}

function buildFronts() {
  mkdirSync(directory, { recursive: true });
  const notices = runs(zig, 'version') ? [buildWithZig()] : [];
  if (process.platform !== 'win32' && !(notices.length > 0 && system in ZIG_TARGETS)) {
    if (runs(cc, '--version')) notices.push(buildForThisSystem());
    else console.error('There is no C compiler, so the package gets no ready front for this system.');
  }
  if (notices.length > 0) writeFileSync(join(native, 'ready/LICENSES.txt'), `${notices.join('\n\n')}\n`);
}

rmSync(join(native, 'ready'), { recursive: true, force: true });
if (!process.argv.includes('--remove')) buildFronts();
