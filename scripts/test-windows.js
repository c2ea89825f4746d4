// Makes the Windows of test/windows: Wine, with Node and Git for Windows at pinned versions, and this build of keysign.
import { execFileSync, spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { cpSync, existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { DRIVE, GIT, NODE, PREFIX, WINE_ENVIRONMENT } from '../test/windows/machine.js';
import { requirePackages } from './debian-packages.js';

const root = fileURLToPath(new URL('..', import.meta.url));
const readJson = (path) => JSON.parse(readFileSync(join(root, path), 'utf8'));
const run = (program, args, options) => execFileSync(program, args, { stdio: ['ignore', 2, 2], ...options });

/** Unpacks one directory of an npm package. */
function unpack({ name, version, integrity }, directory, target) {
  run('npm', ['pack', '--loglevel=error', '--prefer-offline', `${name}@${version}`], { cwd: PREFIX });
  const archive = join(PREFIX, `${name}-${version}.tgz`);
  const found = `sha512-${createHash('sha512').update(readFileSync(archive)).digest('base64')}`;
  if (found !== integrity) throw new Error(`${name}@${version} has the checksum ${found}, not ${integrity}`);
  mkdirSync(target);
  run('tar', [
    '-xzf',
    archive,
    '-C',
    target,
    '--no-same-owner',
    '--strip-components=2',
    '--wildcards',
    `*/${directory}/*`,
  ]);
  rmSync(archive);
}

function makeWindows() {
  const complete = join(PREFIX, 'complete');
  if (existsSync(complete)) return;
  rmSync(PREFIX, { recursive: true, force: true });
  mkdirSync(PREFIX, { recursive: true });
  run('wine', ['wineboot', '--init'], { env: WINE_ENVIRONMENT });
  run('wine', ['winecfg', '-v', 'win10'], { env: WINE_ENVIRONMENT });
  spawnSync('wineserver', ['--wait'], { env: WINE_ENVIRONMENT });
  unpack(NODE, 'bin', join(DRIVE, 'node'));
  // Where its installer puts it, with a space in the path.
  unpack(GIT, 'out', join(DRIVE, 'Program Files/Git'));
  writeFileSync(complete, '');
}

/** As `npm install --global` lays it out. */
function installKeysign() {
  const target = join(DRIVE, 'npm/node_modules/keysign');
  rmSync(join(DRIVE, 'npm'), { recursive: true, force: true });
  for (const path of ['package.json', ...readJson('package.json').files])
    cpSync(join(root, path), join(target, path), { recursive: true });
  writeFileSync(
    join(DRIVE, 'npm/keysign.cmd'),
    '@C:\\node\\node.exe C:\\npm\\node_modules\\keysign\\bin\\keysign.js %*\r\n',
  );
}

/** For test/windows/mock-agent.cjs, in a place where keysign cannot find them. */
function installMockPackages() {
  for (const name of ['ssh2', 'asn1', 'bcrypt-pbkdf', 'safer-buffer', 'tweetnacl'])
    cpSync(join(root, 'node_modules', name), join(DRIVE, 'mock/node_modules', name), { recursive: true });
}

requirePackages(['wine', 'wine64', 'git', 'gnupg', 'openssh-client', 'openssl', 'bsdutils']);
makeWindows();
installKeysign();
installMockPackages();
