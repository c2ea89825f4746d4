// Bundles the packages that the source imports into dist/packages, so that an install fetches none of them. Each is a
// CommonJS file of its own, which the program and the library both load, and only when they need it.
import { cpSync, readFileSync } from 'node:fs';
import { isBuiltin } from 'node:module';
import { join, posix } from 'node:path';
import { build } from 'esbuild';

/** An import that is no path, and does not start with `node:`. */
const PACKAGE = /^[@a-z][^:]*$/;
/** They stay inside the pieces of the command line, which load them on every call. */
const INLINE = ['commander', 'chalk'];
/** The source imports none of these, but several packages do. */
const SHARED = ['asn1', 'safer-buffer', 'tweetnacl'];
/** ssh2 and debug try to load these, and do without. */
const LEFT_OUT = /^(cpu-features|supports-color)$|\.node$/;
/** Files that are shipped unchanged: from node_modules, to dist/packages. */
const COPIED = {
  // Under the LGPL, a user must be able to replace it.
  'openpgp/dist/node/openpgp.min.cjs': 'openpgp.cjs',
  // ssh2 starts it to reach Pageant, and looks for it relative to its own file.
  'ssh2/util/pagent.exe': 'ssh2/util/pagent.exe',
};

const fileOf = (name) => `${name.replace(/\.js$/, '')}.cjs`;

/** A module's code, with its way of requiring a package turned into one that esbuild sees. */
export function readSource(path) {
  return readFileSync(path, 'utf8').replaceAll('createRequire(import.meta.url)', 'require');
}

/**
 * A plugin that points the source's imports of packages at their files, and adds each name to the set `wanted`.
 * `directory` is dist/packages, as the built code's `require` finds it. The import leads to a small CommonJS module,
 * because an ES module would load at its start whatever it imports from outside.
 */
export function sharedPackages({ external }, wanted, directory) {
  return {
    name: 'shared packages',
    setup({ onResolve, onLoad }) {
      onResolve({ filter: /./, namespace: 'package' }, ({ path }) => ({ path, external: true }));
      onResolve({ filter: PACKAGE, namespace: 'file' }, ({ path, kind }) => {
        if (kind === 'entry-point' || isBuiltin(path) || [...INLINE, ...external].includes(path)) return null;
        wanted.add(path);
        return { path, namespace: 'package' };
      });
      onLoad({ filter: /./, namespace: 'package' }, ({ path }) => ({
        contents: `module.exports = require('${directory}/${fileOf(path)}');`,
      }));
    },
  };
}

/** The code of the library's `require`. It spells each call out, so that a user's bundler can follow it. */
export function requireFor(names, directory) {
  const paths = [...names].sort().map((name) => `'${directory}/${fileOf(name)}'`);
  const loaders = paths.map((path) => `  ${path}: () => require(${path}),\n`);
  return `const loaders = {\n${loaders.join('')}};\nmodule.exports = (path) => loaders[path]();\n`;
}

async function bundle(common, name, all) {
  const siblings = {
    name: 'siblings',
    setup({ onResolve, onLoad }) {
      onResolve({ filter: LEFT_OUT }, () => ({ path: 'optional', namespace: 'absent' }));
      onLoad({ filter: /./, namespace: 'absent' }, () => ({ contents: "throw new Error('it is not bundled');" }));
      onResolve({ filter: PACKAGE }, ({ path }) =>
        path !== name && all.includes(path)
          ? { path: `./${posix.relative(posix.dirname(name), fileOf(path))}`, external: true }
          : null,
      );
    },
  };
  const { metafile } = await build({
    ...common,
    entryPoints: [name],
    outfile: join('dist/packages', fileOf(name)),
    format: 'cjs',
    minify: true,
    // Errors are told apart by the names of their classes.
    keepNames: true,
    metafile: true,
    plugins: [siblings],
  });
  return Object.keys(metafile.inputs);
}

/** Writes dist/packages for the names in `wanted`, and returns the files that went into it. */
export async function buildPackages(common, wanted) {
  const root = common.absWorkingDir;
  const all = [...wanted, ...SHARED];
  for (const [from, to] of Object.entries(COPIED))
    cpSync(join(root, 'node_modules', from), join(root, 'dist/packages', to));
  const toBundle = all.filter((name) => !Object.values(COPIED).includes(fileOf(name)));
  const inputs = await Promise.all(toBundle.map((name) => bundle(common, name, all)));
  return [...inputs.flat(), ...Object.keys(COPIED).map((path) => `node_modules/${path}`)];
}
