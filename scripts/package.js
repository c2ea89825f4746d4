// `npm run package [-- DIRECTORY]`: makes the npm tarball, and from it a Debian package for this machine's architecture.
import { execFileSync, spawnSync } from 'node:child_process';
import {
  chmodSync,
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, dirname, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { gzipSync } from 'node:zlib';

const COMPLETIONS = {
  bash: 'bash-completion/completions/keysign',
  zsh: 'zsh/vendor-completions/_keysign',
  fish: 'fish/vendor_completions.d/keysign.fish',
};
/** Compiled, it fits every version of Node. */
const ADDON = ['package.json', 'index.js', 'LICENSE', 'build/Release/pkcs11.node'];

const root = fileURLToPath(new URL('..', import.meta.url));
const { name, version, description, engines } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
const destination = resolve(process.env.INIT_CWD ?? '', process.argv[2] ?? '');
const run = (program, args, options) =>
  execFileSync(program, args, { cwd: root, encoding: 'utf8', stdio: ['ignore', 'pipe', 2], ...options });

function write(path, content) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, content);
}

function layOutProgram(tarball, program) {
  mkdirSync(program, { recursive: true });
  run('tar', ['-xzf', tarball, '-C', program, '--strip-components=1']);
  for (const entry of readdirSync(program, { recursive: true })) {
    // Compiled V8 code fits only the Node that has packed it.
    const isForThisNode = /^dist\/program\/v\d[^/]*$/.test(entry);
    const isForOthers = /^native\/ready\/.*\/|\.exe$/.test(entry) && basename(entry) !== `linux-${process.arch}`;
    if (isForThisNode || isForOthers) rmSync(join(program, entry), { recursive: true });
  }
  run(process.execPath, ['scripts/test-addon.js']);
  for (const file of ADDON)
    cpSync(join(root, 'node_modules/pkcs11js', file), join(program, 'node_modules/pkcs11js', file));
  // Debugging symbols, which some builds of Node ask for, would name this machine's directories.
  const library = join(program, 'node_modules/pkcs11js', ADDON.at(-1));
  run('strip', ['--strip-unneeded', library]);
  chmodSync(library, 0o644);
}

function layOutShared(program, share) {
  const read = (path) => readFileSync(join(program, path), 'utf8');
  write(join(share, 'man/man1/keysign.1.gz'), gzipSync(read('man/keysign.1'), { level: 9 }));
  rmSync(join(program, 'man'), { recursive: true });
  for (const [shell, path] of Object.entries(COMPLETIONS))
    write(join(share, path), run(process.execPath, [join(program, 'bin/keysign.js'), 'completions', shell]));
  const notices = [
    read('LICENSE'),
    read('dist/BUNDLED-LICENSES.txt'),
    `======== pkcs11js\n\n${read('node_modules/pkcs11js/LICENSE')}`,
    ...(existsSync(join(program, 'native/ready'))
      ? [`======== The front\n\n${read('native/ready/LICENSES.txt')}`]
      : []),
    'The GNU licences are in /usr/share/common-licenses.\n',
  ];
  write(join(share, 'doc', name, 'copyright'), notices.join('\n'));
  for (const part of ['README.md', 'docs', 'examples']) renameSync(join(program, part), join(share, 'doc', name, part));
}

function control(architecture, kibibytes) {
  return `Package: ${name}
Version: ${version.replace('-', '~')}
Architecture: ${architecture}
Maintainer: ${process.env.DEBFULLNAME ?? 'The keysign authors'}${process.env.DEBEMAIL ? ` <${process.env.DEBEMAIL}>` : ''}
Installed-Size: ${kibibytes}
Depends: nodejs (>= ${engines.node.replace('>=', '')}), git
Section: vcs
Priority: optional
Description: signs and verifies git commits, tags and files
 ${description.replace(': ', ':\n ')}.
`;
}

function makeDeb(tarball, stage) {
  const program = join(stage, 'usr/lib', name);
  layOutProgram(tarball, program);
  layOutShared(program, join(stage, 'usr/share'));
  mkdirSync(join(stage, 'usr/bin'));
  symlinkSync(`../lib/${name}/bin/keysign.js`, join(stage, 'usr/bin/keysign'));
  const architecture = run('dpkg', ['--print-architecture']).trim();
  write(join(stage, 'DEBIAN/control'), control(architecture, Number.parseInt(run('du', ['-sk', stage]), 10)));
  run('chmod', ['-R', 'u=rwX,go=rX', stage]);
  const deb = join(destination, `${name}_${version}_${architecture}.deb`);
  run('dpkg-deb', ['--root-owner-group', '-Zgzip', '-z6', '--build', stage, deb]);
  return deb;
}

mkdirSync(destination, { recursive: true });
run('npm', ['pack', '--silent', '--ignore-scripts=false', '--pack-destination', destination]);
const tarball = join(destination, `${name}-${version}.tgz`);
console.log(tarball);
if (process.platform !== 'linux' || spawnSync('dpkg-deb', ['--version']).status !== 0) {
  console.error('The Debian package was not made, because that needs Linux and dpkg-deb.');
  process.exit(1);
}
const stage = mkdtempSync(join(tmpdir(), 'keysign-deb-'));
try {
  console.log(makeDeb(tarball, stage));
} finally {
  rmSync(stage, { recursive: true });
}
