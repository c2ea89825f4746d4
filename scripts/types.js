// Writes dist/types: the declarations that the library's exports lead to.
import { execFileSync } from 'node:child_process';
import { cpSync, readFileSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';

const IMPORT = /(?:\bfrom |\bimport\(|^import )['"]([^'"]+)['"]/gm;
const COMMENT = /\/\*.*?\*\//gs;

/** It throws if one of them imports a package, which an install would not have. */
function reachedFromIndex(directory) {
  const chains = new Map([['index.d.ts', 'index.d.ts']]);
  for (const [file, chain] of chains) {
    for (const [, name] of readFileSync(join(directory, file), 'utf8').replace(COMMENT, '').matchAll(IMPORT)) {
      if (name.startsWith('node:')) continue;
      if (!name.startsWith('.')) throw new Error(`the library's types must need no package: ${chain} -> ${name}`);
      const next = join(dirname(file), name.replace(/\.js$/, '.d.ts'));
      if (!chains.has(next)) chains.set(next, `${chain} -> ${next}`);
    }
  }
  return chains.keys();
}

export function buildTypes(root) {
  const [typescript, all] = [join(root, 'node_modules/typescript'), join(root, 'dist/all-types')];
  const tsc = join(typescript, JSON.parse(readFileSync(join(typescript, 'package.json'), 'utf8')).bin.tsc);
  const emit = ['--noEmit', 'false', '--declaration', '--emitDeclarationOnly', '--stripInternal', '--outDir', all];
  execFileSync(process.execPath, [tsc, ...emit], { cwd: root, stdio: ['ignore', 2, 2] });
  for (const file of reachedFromIndex(all)) cpSync(join(all, file), join(root, 'dist/types', file));
  rmSync(all, { recursive: true });
}
