// Installs the Debian packages that tests need.
import { spawnSync } from 'node:child_process';

const query = (format, ...names) =>
  spawnSync('dpkg-query', ['--show', `--showformat=${format}`, ...names], { encoding: 'utf8' });

function missingPackages(names) {
  // A package may be there under a newer name that provides the old one.
  const { stdout, error } = query(`\${db:Status-Status} \${Package} \${Provides}\n`);
  if (error) return null;
  const installed = new Set(
    stdout.split('\n').flatMap((line) => (line.startsWith('installed ') ? line.split(/[ ,]+/) : [])),
  );
  return names.filter((name) => !installed.has(name));
}

/** Runs apt-get as root, and says whether it succeeded. */
export function apt(...args) {
  const asRoot = process.getuid() === 0 ? [] : ['sudo', '--non-interactive'];
  const [program, ...rest] = [...asRoot, 'env', 'DEBIAN_FRONTEND=noninteractive', 'apt-get', '--quiet', ...args];
  return spawnSync(program, rest, { stdio: ['ignore', 2, 2] }).status === 0;
}

function install(names) {
  apt('update');
  return apt('install', '--yes', '--no-install-recommends', ...names);
}

/** Ends the process if some are missing and cannot be installed. */
export function requirePackages(names) {
  const missing = missingPackages(names);
  if (missing === null) {
    console.error(
      `This is not a Debian system. The tests fail without what these packages hold:\n  ${names.join(' ')}`,
    );
  } else if (missing.length > 0 && !install(missing)) {
    console.error(`The tests need more packages. Run:\n  sudo apt-get install ${missing.join(' ')}`);
    process.exit(1);
  }
}
