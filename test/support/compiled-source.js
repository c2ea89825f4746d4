// A plugin for vitest that has Node itself load src/, as esbuild compiles it, once in each worker. Left to itself, vitest
// would load those hundreds of modules anew for each test file, and reach each import through a getter.
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const SOURCE = join(ROOT, 'src/');
const COMPILED = join(ROOT, '.compiled/');

const filesIn = (directory, ending) =>
  readdirSync(directory, { recursive: true })
    .filter((name) => name.endsWith(ending))
    .map((name) => join(directory, name));

/** The test files that replace a module, which vitest can do only in code that it loads itself. */
export const MOCKING = filesIn(join(ROOT, 'test'), '.test.ts')
  .filter((path) => /\bvi\.(mock|doMock)\(/.test(readFileSync(path, 'utf8')))
  .map((path) => relative(ROOT, path));

const compiledPath = (path) => join(COMPILED, relative(SOURCE, path).replace(/\.ts$/, '.js'));
const changedAt = (path) => statSync(path, { throwIfNoEntry: false })?.ctimeMs ?? 0;

async function compile(define) {
  const entryPoints = [...filesIn(SOURCE, '.ts'), ...filesIn(SOURCE, '.json')].filter(
    (path) => changedAt(path) >= changedAt(compiledPath(path)),
  );
  const options = { outbase: SOURCE, outdir: COMPILED, format: 'esm', target: 'node20.19', sourcemap: true };
  await build({ ...options, entryPoints, define, loader: { '.json': 'copy' } });
}

let compiling;

export const compiledSource = (define) => ({
  name: 'compiled source',
  enforce: 'pre',
  config: () => ({
    test: {
      isolate: false,
      exclude: MOCKING,
      setupFiles: [join(ROOT, 'test/support/next-file.ts')],
      server: { deps: { external: [/\/\.compiled\//] } },
    },
  }),
  async resolveId(name, importer) {
    const path = importer && name.startsWith('.') ? resolve(dirname(importer), name) : '';
    if (!path.startsWith(SOURCE)) return null;
    compiling ??= compile(define);
    await compiling;
    return compiledPath(path);
  },
});
