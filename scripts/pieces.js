// Cuts the program into pieces at each import(), so that a call compiles only the code that it runs. Each piece has its
// own copy of what it imports, which starts faster than many small shared chunks. So no module may keep state. Only
// errors.ts is shared, through the first piece, so that `instanceof` works.
import { dirname, join, relative, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import { readSource } from './packages.js';

const SOURCE = fileURLToPath(new URL('../src', import.meta.url));
const IMPORT_CALL = /(?<!typeof )\bimport\('((?:\.|node:)[^']+)'\)/g;

const MAIN = join(SOURCE, 'main.ts');
/** The agent's entry point. Its piece is not cut, and includes everything that it can import. */
const UNCUT = join(SOURCE, 'dialects/resident.ts');

function pieceName(path) {
  return `./${relative(SOURCE, path).replace(/[\\/]/g, '.').replace(/\.ts$/, '.cjs')}`;
}

/** esbuild's options for writing a piece as the function that bin/keysign.js calls. */
function asPiece(name) {
  return {
    outfile: join('dist/program', name),
    format: 'cjs',
    minify: true,
    banner: { js: '(function (module, require, loadLater) {"use strict";' },
    footer: { js: '})' },
    // import() would start the ES module loader, which the paths that git calls cannot afford.
    supported: { 'dynamic-import': false },
  };
}

/**
 * A module's code with each import() turned into a call of `loadLater`, from bin/keysign.js. `cutAt` takes the imported
 * file and returns the name of its piece. Without it, only Node's own modules are loaded that way.
 */
function withLoads(path, cutAt) {
  return readSource(path).replace(IMPORT_CALL, (whole, name) => {
    if (name.startsWith('node:')) return `loadLater('${name}')`;
    return cutAt ? `loadLater('${cutAt(join(dirname(path), name).replace(/\.js$/, '.ts'))}')` : whole;
  });
}

/** esbuild's options for bundling the pieces whose entry points are `starts`. */
function bundling(packages, starts, cutAt) {
  const cutter = {
    name: 'cut',
    setup({ onResolve, onLoad }) {
      // The entry points of cut pieces count too, as each may be among the imports of another.
      onResolve({ filter: cutAt ? /^\.|\.ts$/ : /^\./ }, ({ path, resolveDir }) => {
        const target = resolve(resolveDir, path);
        if (target === join(SOURCE, 'errors.js') && !starts.includes(MAIN))
          return { path: pieceName(MAIN), external: true };
        // A module that keeps no state can be left out wherever none of its exports is used.
        return target.startsWith(SOURCE) ? { path: target.replace(/\.js$/, '.ts'), sideEffects: false } : null;
      });
      onLoad({ filter: /\.ts$/ }, ({ path }) => ({ contents: withLoads(path, cutAt), loader: 'ts' }));
    },
  };
  return { entryPoints: starts, metafile: true, plugins: [packages, cutter] };
}

/** Each piece as an ES module. One run of esbuild makes them all, so that it reads the modules that they share once. */
async function cutPieces(common, packages, starts, cutAt) {
  // With its identifiers left alone, each CommonJS module would be named by its path, which may lead out of the checkout.
  const minify = { minifySyntax: true, minifyIdentifiers: true };
  const options = { format: 'esm', ...minify, write: false, outbase: SOURCE, outdir: SOURCE };
  const { outputFiles, metafile } = await build({ ...common, ...bundling(packages, starts, cutAt), ...options });
  return Object.entries(metafile.outputs).map(([output, { entryPoint, exports, inputs }]) => ({
    name: pieceName(join(common.absWorkingDir, entryPoint)),
    code: outputFiles.find(({ path }) => path === join(common.absWorkingDir, output)).text,
    exports,
    inputs: Object.keys(inputs),
  }));
}

/** A module that replaces one from outside the piece. It loads that once, and takes only the names that are used. */
function lazyModule(path, names) {
  const named = names.map(
    (name) => `const _${name} = /* @__PURE__ */ (() => whole.${name})(); export { _${name} as ${name} };`,
  );
  return [`const whole = require('${path}');`, 'export default whole;', ...named].join('\n');
}

/** Converts a piece to CommonJS. esbuild's own would have a `require` for each import, and a getter for each export. */
function writePiece(common, { name, code, exports }, exportsOf) {
  const linker = {
    name: 'link',
    setup({ onResolve, onLoad }) {
      onResolve({ filter: /^piece$/ }, () => ({ path: name, namespace: 'piece' }));
      onLoad({ filter: /./, namespace: 'piece' }, () => ({ contents: code }));
      onResolve({ filter: /^(\.\.?\/|node:)/ }, ({ path, kind }) =>
        kind === 'import-statement' ? { path, namespace: 'outside', sideEffects: false } : { path, external: true },
      );
      onLoad({ filter: /./, namespace: 'outside' }, ({ path }) => ({ contents: lazyModule(path, exportsOf(path)) }));
    },
  };
  const contents = `import { ${exports} } from 'piece'; module.exports = { ${exports} };`;
  return build({ ...common, ...asPiece(name), stdin: { contents }, plugins: [linker] });
}

/**
 * Writes every piece into dist/program, and returns the files that went into them. `common` holds the options that all
 * of esbuild's runs share, and `packages` is the plugin for imports of packages.
 */
export async function buildPieces(common, packages) {
  const known = new Set([MAIN, UNCUT]);
  const waiting = [];
  function cutAt(start) {
    if (!known.has(start)) waiting.push(start);
    known.add(start);
    return pieceName(start);
  }
  const pieces = await cutPieces(common, packages, [MAIN], cutAt);
  const [main] = pieces;
  // Each round may name further pieces.
  while (waiting.length > 0) pieces.push(...(await cutPieces(common, packages, waiting.splice(0), cutAt)));
  const exportsOf = (path) => (path.startsWith('node:') ? Object.keys(process.getBuiltinModule(path)) : main.exports);
  for (const piece of pieces) await writePiece(common, piece, exportsOf);
  // In one step, because an ES module would load at its start every package that any part of it may need.
  const uncut = await build({ ...common, ...bundling(packages, [UNCUT]), ...asPiece(pieceName(UNCUT)) });
  return [...pieces.flatMap(({ inputs }) => inputs), ...Object.keys(uncut.metafile.inputs)];
}
