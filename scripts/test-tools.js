// Makes sure that the real tools which judge the tests are there. No test is skipped for want of one.
import { spawnSync } from 'node:child_process';

const PACKAGES = [
  ['git', 'gnupg', 'gpgsm', 'openssh-client', 'openssl', 'sq', 'putty-tools', 'pinentry-curses'],
  ['git-crypt', 'git-remote-gcrypt'],
  ['softhsm2', 'opensc', 'p11-kit', 'gnutls-bin'],
  ['swtpm', 'tpm2-tools', 'tpm2-openssl', 'libtss2-tcti-swtpm0'],
  ['bsdutils', 'mandoc', 'zsh', 'fish', 'tzdata', 'gcc', 'g++', 'make', 'python3', 'libssl-dev'],
].flat();

const query = (format, ...names) =>
  spawnSync('dpkg-query', ['--show', `--showformat=${format}`, ...names], { encoding: 'utf8' });

function missingPackages() {
  // A package may be there under a newer name that provides the old one.
  const { stdout, error } = query(`\${db:Status-Status} \${Package} \${Provides}\n`);
  if (error) return null;
  const installed = new Set(
    stdout.split('\n').flatMap((line) => (line.startsWith('installed ') ? line.split(/[ ,]+/) : [])),
  );
  return PACKAGES.filter((name) => !installed.has(name));
}

function install(names) {
  const asRoot = process.getuid() === 0 ? [] : ['sudo', '--non-interactive'];
  const apt = (...args) => {
    const [program, ...rest] = [...asRoot, 'env', 'DEBIAN_FRONTEND=noninteractive', 'apt-get', '--quiet', ...args];
    return spawnSync(program, rest, { stdio: ['ignore', 2, 2] }).status === 0;
  };
  apt('update');
  return apt('install', '--yes', '--no-install-recommends', ...names);
}

const missing = missingPackages();
if (missing === null) {
  console.error(
    `This is not a Debian system. The tests fail without what these packages hold:\n  ${PACKAGES.join(' ')}`,
  );
} else if (missing.length > 0 && !install(missing)) {
  console.error(`The tests need more packages. Run:\n  sudo apt-get install ${missing.join(' ')}`);
  process.exit(1);
}
