// The build installs packages without their scripts. This compiles the one native addon, for the tests and the .deb.
import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

const cwd = fileURLToPath(new URL('../node_modules/pkcs11js', import.meta.url));
// node-gyp comes with npm, which puts it on the PATH only of what it runs.
if (!existsSync(`${cwd}/build/Release/pkcs11.node`))
  execFileSync('npm', ['exec', '--offline', '--call', 'node-gyp rebuild'], { cwd, stdio: ['ignore', 2, 2] });
