// Builds dist/: the program, the library and its types. Installs the packages first where they are missing.
import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, readFileSync, realpathSync, rmSync, unlinkSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { compilePieces } from './compile.js';

const root = fileURLToPath(new URL('..', import.meta.url));
const readJson = (path) => JSON.parse(readFileSync(join(root, path), 'utf8'));
const manifest = readJson('package.json');
const run = (program, args, options) => execFileSync(program, args, { cwd: root, stdio: ['ignore', 2, 2], ...options });

/** Bundled because loading them from node_modules costs more than a whole signature. cborg cannot be required at all. */
const BUNDLED = { commander: 'LICENSE', chalk: 'license', cborg: 'LICENSE' };

function packagesAreCurrent() {
  const locked = readJson('package-lock.json').packages;
  return Object.keys({ ...manifest.dependencies, ...manifest.optionalDependencies, ...manifest.devDependencies }).every(
    (name) => {
      const path = `node_modules/${name}`;
      return existsSync(join(root, path)) && readJson(`${path}/package.json`).version === locked[path].version;
    },
  );
}

function installPackages() {
  // `npm install -g GIT-URL` hands its own settings down to this script; they must not reach this install.
  const inherited = /^npm_config_(global|location|prefix|omit|dry_run)$/i;
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !inherited.test(name)));
  run('npm', ['ci', '--include=dev', '--ignore-scripts'], { env, shell: process.platform === 'win32' });
}

/**
 * To prepare a git URL, npm runs an install of its own in a temporary clone. Under `-g` that one is global too, and
 * leaves a link to the clone where the package is about to be unpacked, so the package would vanish with the clone.
 */
function undoLinkToTemporaryClone() {
  const { npm_config_global_prefix: prefix, _PACOTE_NO_PREPARE_: inInnerInstall } = process.env;
  if (!prefix || inInnerInstall || !basename(root).startsWith('git-clone')) return;
  const link = join(prefix, process.platform === 'win32' ? '' : 'lib', 'node_modules', manifest.name);
  if (!existsSync(link) || realpathSync(link) !== realpathSync(root)) return;
  unlinkSync(link);
  mkdirSync(link);
  // The link also took the place of the dependencies that npm had unpacked there.
  for (const [path, { dev }] of Object.entries(readJson('package-lock.json').packages)) {
    if (path && !dev && existsSync(join(root, path))) cpSync(join(root, path), join(link, path), { recursive: true });
  }
}

if (!packagesAreCurrent()) installPackages();
undoLinkToTemporaryClone();
const { build } = await import('esbuild');
const { buildPieces } = await import('./pieces.js');

rmSync(join(root, 'dist'), { recursive: true, force: true });
const common = {
  absWorkingDir: root,
  bundle: true,
  platform: 'node',
  target: 'node20.19',
  external: Object.keys({ ...manifest.dependencies, ...manifest.optionalDependencies }),
  define: { KEYSIGN_VERSION: JSON.stringify(manifest.version) },
  logLevel: 'warning',
};
await build({ ...common, entryPoints: ['src/index.ts'], outfile: 'dist/library/index.js', format: 'esm' });

await buildPieces(common);
compilePieces(join(root, 'dist/program'));

const emitTypes = ['--noEmit', 'false', '--declaration', '--emitDeclarationOnly', '--outDir', 'dist/types'];
run(process.execPath, [
  join('node_modules/typescript', readJson('node_modules/typescript/package.json').bin.tsc),
  ...emitTypes,
]);

const notices = Object.entries(BUNDLED).map(
  ([name, file]) => `${name}\n\n${readFileSync(join(root, 'node_modules', name, file), 'utf8')}`,
);
writeFileSync(join(root, 'dist/BUNDLED-LICENSES.txt'), notices.join('\n\n'));
