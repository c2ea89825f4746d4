// Saves the program's pieces as compiled V8 code, because compiling is much of what a call costs beyond starting Node.
// The result fits only the Node that runs the build. Under any other, bin/keysign.js compiles each piece as it loads
// it.
import { mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setFlagsFromString } from 'node:v8';
import { Script } from 'node:vm';

function compileWhole(source) {
  setFlagsFromString('--no-lazy');
  const script = new Script(source);
  // V8 accepts compiled code only under the flags that were in force when it was saved.
  setFlagsFromString('--lazy');
  return script.createCachedData();
}

export function compilePieces(directory) {
  const { version, platform, arch, execPath } = process;
  const compiled = join(directory, `${version}-${platform}-${arch}-${statSync(execPath).size}`);
  const names = readdirSync(directory);
  mkdirSync(compiled);
  for (const name of names)
    writeFileSync(join(compiled, `${name}.v8`), compileWhole(readFileSync(join(directory, name), 'utf8')));
}
