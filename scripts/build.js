// Builds dist/: the program, the library and its types. Installs the packages first where they are missing.
import { execFileSync } from 'node:child_process';
import {
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  realpathSync,
  rmSync,
  statSync,
  unlinkSync,
  writeFileSync,
} from 'node:fs';
import { basename, join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { setFlagsFromString } from 'node:v8';
import { Script } from 'node:vm';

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

/**
 * The program is cut at each import(), so that a call compiles only the code that it runs. Each piece carries its own
 * copy of what it needs, which starts faster than many small shared chunks. So no module may keep state, and only
 * errors.ts is shared, for `instanceof`. The piece that starts at `uncut` holds all that it can reach.
 */
async function buildPieces(entry, uncut) {
  const started = new Map();
  function pieceFor(path) {
    const name = `./${relative(join(root, 'src'), path)
      .replace(/[\\/]/g, '.')
      .replace(/\.[jt]s$/, '.cjs')}`;
    if (!started.has(name)) {
      const source = path.replace(/\.js$/, '.ts');
      const options = {
        entryPoints: [source],
        outfile: join('dist/program', name),
        format: 'cjs',
        minify: true,
        banner: { js: '(function (module, require) {' },
        footer: { js: '})' },
      };
      // import() would start the ES module loader, which the paths that git calls cannot afford.
      const supported = { 'dynamic-import': false };
      started.set(name, build({ ...common, ...options, supported, plugins: [cutter(source !== uncut)] }));
    }
    return name;
  }
  const cutter = (isCut) => ({
    name: 'cut',
    setup({ onResolve, onLoad }) {
      onResolve({ filter: /^(\.|node:)/ }, ({ path, kind, resolveDir, namespace }) => {
        if (namespace === 'later') return { path, external: true };
        const isLater = kind === 'dynamic-import';
        if (path.startsWith('node:')) return isLater ? { path, namespace: 'later' } : null;
        const target = join(resolveDir, path);
        if (isCut && isLater && target.startsWith(join(root, 'src')))
          return { path: pieceFor(target), namespace: 'later' };
        return target === join(root, 'src/errors.js') ? { path: pieceFor(target), external: true } : null;
      });
      // esbuild copies an external module's exports at every import(). Through a module of the bundle, it does so once.
      onLoad({ filter: /./, namespace: 'later' }, ({ path }) => ({ contents: `export * from '${path}';` }));
    },
  });
  pieceFor(entry);
  for (const piece of started.values()) await piece;
}
await buildPieces(join(root, 'src/main.ts'), join(root, 'src/dialects/resident.ts'));

/**
 * Compiling is much of what a call costs beyond starting Node, so every function is compiled here. The result is for
 * this very Node. Under another, bin/keysign.js finds no such directory, and compiles what it runs.
 */
function compilePieces(directory) {
  const names = readdirSync(directory);
  const { version, platform, arch, execPath } = process;
  const compiled = join(directory, `${version}-${platform}-${arch}-${statSync(execPath).size}`);
  mkdirSync(compiled);
  for (const name of names) {
    setFlagsFromString('--no-lazy');
    const script = new Script(readFileSync(join(directory, name), 'utf8'));
    // V8 takes compiled code back only under the flags that were in force when it was saved.
    setFlagsFromString('--lazy');
    writeFileSync(join(compiled, `${name}.v8`), script.createCachedData());
  }
}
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
