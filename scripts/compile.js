// Saves some of the program's pieces as compiled V8 code, because compiling is much of what a call costs beyond starting Node.
// The result fits only the Node that runs the build. Under any other, bin/keysign.js compiles each piece as it loads
// it.
import { mkdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setFlagsFromString } from 'node:v8';
import { Script } from 'node:vm';

/**
 * The pieces that git's usual calls, the hooks and `keysign sign` load. Compiled code is four times the size of its
 * source, so that of all pieces would more than double an install.
 */
const OFTEN_LOADED = [
  ['main', 'cli.main', 'cli.sign', 'cli.hook'],
  ['dialects.ssh-keygen.main', 'dialects.ssh-keygen.sign', 'dialects.ssh-keygen.verify'],
  ['dialects.gpg.main', 'dialects.gpg.sign', 'dialects.gpg.verify', 'dialects.gpg.format', 'dialects.gpg.target'],
  ['keys.openpgp-choice', 'keys.x509-choice', 'keys.private-half', 'gnupg.certificates', 'gnupg.daemon', 'gnupg.tools'],
  [
    'sources.file.openpgp',
    'sources.file.pem',
    'sources.gpg-agent.keys',
    'sources.ssh-agent.keys',
    'sources.ssh-agent.signers',
  ],
  ['formats.openpgp.sign-data', 'formats.x509.sign', 'trust.x509.judge'],
].flat();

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
  mkdirSync(compiled);
  for (const name of OFTEN_LOADED.map((piece) => `${piece}.cjs`))
    writeFileSync(join(compiled, `${name}.v8`), compileWhole(readFileSync(join(directory, name), 'utf8')));
}
