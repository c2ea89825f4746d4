// Builds dist/: the program, the library, its types and the packages that they use. Installs those first where they are
// missing.
import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, readFileSync, realpathSync, rmSync, unlinkSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { compilePieces } from './compile.js';
import { licencesOf } from './licences.js';
import { buildTypes } from './types.js';

const root = fileURLToPath(new URL('..', import.meta.url));
const readJson = (path) => JSON.parse(readFileSync(join(root, path), 'utf8'));
const manifest = readJson('package.json');
const run = (program, args, options) => execFileSync(program, args, { cwd: root, stdio: ['ignore', 2, 2], ...options });

function packagesAreCurrent() {
  const locked = readJson('package-lock.json').packages;
  return Object.keys({ ...manifest.optionalDependencies, ...manifest.devDependencies }).every((name) => {
    const path = `node_modules/${name}`;
    return existsSync(join(root, path)) && readJson(`${path}/package.json`).version === locked[path].version;
  });
}

function installPackages() {
  // `npm install -g GIT-URL` hands its own settings down to this script; they must not reach this install.
  const inherited = /^npm_config_(global|location|prefix|omit|dry_run)$/i;
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !inherited.test(name)));
  run('npm', ['ci', '--include=dev', '--ignore-scripts'], { env, shell: process.platform === 'win32' });
}

/** To prepare a git URL, npm runs an install of its own in a temporary clone, and then runs this script once more. */
function isInnerInstall() {
  const { npm_config_local_prefix: project, _PACOTE_NO_PREPARE_: preparing } = process.env;
  return Boolean(preparing && project) && realpathSync(project) === realpathSync(root);
}

/**
 * Under `-g` that install is global too, and leaves a link to the clone where the package is about to be unpacked, so
 * the package would vanish with the clone.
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

if (isInnerInstall()) process.exit(0);
if (!packagesAreCurrent()) installPackages();
undoLinkToTemporaryClone();
const { build } = await import('esbuild');
const { buildPackages, readSource, requireFor, sharedPackages } = await import('./packages.js');
const { buildPieces } = await import('./pieces.js');

rmSync(join(root, 'dist'), { recursive: true, force: true });
const common = {
  absWorkingDir: root,
  bundle: true,
  platform: 'node',
  target: 'node20.19',
  external: Object.keys(manifest.optionalDependencies),
  define: { KEYSIGN_VERSION: JSON.stringify(manifest.version) },
  logLevel: 'warning',
};
const wanted = new Set();
const source = {
  name: 'source',
  setup: ({ onLoad }) => onLoad({ filter: /\.ts$/ }, ({ path }) => ({ contents: readSource(path), loader: 'ts' })),
};
const library = await build({
  ...common,
  entryPoints: ['src/index.ts'],
  outfile: 'dist/library/index.js',
  format: 'esm',
  banner: { js: "import require from './require.cjs';" },
  metafile: true,
  plugins: [source, sharedPackages(common, wanted, '../packages')],
});
writeFileSync(join(root, 'dist/library/require.cjs'), requireFor(wanted, '../packages'));
// A piece has the `require` of bin/keysign.js.
const inPieces = await buildPieces(common, sharedPackages(common, wanted, '../dist/packages'));
const inPackages = await buildPackages(common, wanted);
compilePieces(join(root, 'dist/program'));
buildTypes(root);

// action.yml takes this file for the sign of a finished build.
const inputs = [...Object.keys(library.metafile.inputs), ...inPieces, ...inPackages];
writeFileSync(join(root, 'dist/BUNDLED-LICENSES.txt'), licencesOf(root, inputs));
