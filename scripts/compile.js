// Saves the program's pieces as compiled V8 code, because compiling is much of what a call costs beyond starting Node.
// The result is for this very Node. Under another, bin/keysign.js finds no such directory, and compiles what it runs.
import { execFileSync } from 'node:child_process';
import {
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  realpathSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { setFlagsFromString } from 'node:v8';
import { Script } from 'node:vm';

const KEYSIGN = fileURLToPath(new URL('../bin/keysign.js', import.meta.url));
const RECORDER = fileURLToPath(new URL('record-compiled.cjs', import.meta.url));

/** The usual calls with an SSH key. They are the shortest, so loading counts most in them. */
const REHEARSED = [
  '-Y sign -n git -f key data',
  '-Y find-principals -f allowed -s data.sig -Overify-time=20260101000000',
  '-Y verify -n git -f allowed -I dev@example.com -s data.sig -Overify-time=20260101000000',
  '--status-fd=2 -bsau ./key',
  'sign --key key',
  'sign --key key data',
];

function compileWhole(source) {
  setFlagsFromString('--no-lazy');
  const script = new Script(source);
  // V8 takes compiled code back only under the flags that were in force when it was saved.
  setFlagsFromString('--lazy');
  return script.createCachedData();
}

/** Makes those calls in a scratch home, and gives what they have had compiled of each piece. */
function rehearseIn(home) {
  const recorded = join(home, 'recorded');
  const { PATH, SystemRoot } = process.env;
  const env = {
    PATH,
    SystemRoot,
    HOME: home,
    GIT_CONFIG_NOSYSTEM: '1',
    GIT_CEILING_DIRECTORIES: dirname(home),
    KEYSIGN_RECORDED: recorded,
  };
  const call = (options, line) =>
    execFileSync(process.execPath, [...options, KEYSIGN, ...line.split(' ')], {
      cwd: home,
      env,
      input: 'data',
      stdio: 'pipe',
    });
  mkdirSync(recorded);
  writeFileSync(join(home, '.gitconfig'), '[gpg]\n\tformat = "ssh"\n');
  writeFileSync(join(home, 'data'), 'data');
  call([], 'key generate --no-passphrase key');
  writeFileSync(join(home, 'allowed'), `dev@example.com ${readFileSync(join(home, 'key.pub'))}`);
  for (const line of REHEARSED) call(['--require', RECORDER], line);
  return new Map(readdirSync(recorded).map((name) => [name, readFileSync(join(recorded, name))]));
}

/** It only saves time, so an install goes on without it. */
function rehearse() {
  let home;
  try {
    home = realpathSync(mkdtempSync(join(tmpdir(), 'keysign-')));
    return rehearseIn(home);
  } catch (error) {
    console.error(`keysign will start a little slower, as its calls could not be rehearsed: ${error.message}`);
    return new Map();
  } finally {
    if (home) rmSync(home, { recursive: true, force: true });
  }
}

/**
 * Compiled code takes time to load, whether or not it runs. So a piece that a rehearsed call loads gets only the functions
 * that those calls run, and V8 compiles any other when it is needed. The other pieces are compiled whole.
 */
export function compilePieces(directory) {
  const { version, platform, arch, execPath } = process;
  const compiled = join(directory, `${version}-${platform}-${arch}-${statSync(execPath).size}`);
  const [names, rehearsed] = [readdirSync(directory), rehearse()];
  mkdirSync(compiled);
  for (const name of names) {
    const code = rehearsed.get(name) ?? compileWhole(readFileSync(join(directory, name), 'utf8'));
    writeFileSync(join(compiled, `${name}.v8`), code);
  }
}
