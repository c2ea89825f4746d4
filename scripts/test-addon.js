// The build installs packages without their scripts, so the tests compile the one native addon that they need.
import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

const cwd = fileURLToPath(new URL('../node_modules/pkcs11js', import.meta.url));
if (!existsSync(`${cwd}/build/Release/pkcs11.node`))
  execFileSync('node-gyp', ['rebuild'], { cwd, stdio: ['ignore', 2, 2] });
