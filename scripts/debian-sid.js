// Unpacks packages of Debian's unstable suite into a directory. The system's own sources and packages stay as they are.
import { spawnSync } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

const KEYRING = '/usr/share/keyrings/debian-archive-keyring.gpg';

/** The mirror from which apt takes this system's own release, or null if there is none. */
function findMirror() {
  const args = ['indextargets', '--no-release-info', '--format', '$(RELEASE) $(REPO_URI)'];
  const { status, stdout } = spawnSync('apt-get', args, { encoding: 'utf8' });
  if (status !== 0) return null;
  const codename = /^VERSION_CODENAME=(\w+)/m.exec(readFileSync('/etc/os-release', 'utf8'))?.[1];
  const suites = [codename, 'stable', 'testing', 'unstable', 'sid'];
  const targets = stdout.split('\n').map((line) => line.split(' '));
  return suites.map((suite) => targets.find(([release]) => release === suite)?.[1]).find(Boolean) ?? null;
}

/**
 * Puts what the package `name` has under /usr into `directory`, and returns the reason if it cannot. Its dependencies
 * are left out, so this suits programs that need no newer libraries, such as those written in Go.
 */
export function unpackFromSid(name, directory) {
  const mirror = findMirror();
  if (mirror === null) return "apt's sources name no Debian mirror";
  const work = mkdtempSync(join(tmpdir(), 'keysign-sid-'));
  const run = (program, ...args) => spawnSync(program, args, { cwd: work, stdio: ['ignore', 2, 2] }).status === 0;
  const options = [
    `Dir::Etc::SourceList=${join(work, 'sid.list')}`,
    `Dir::Etc::SourceParts=${join(work, 'parts')}`,
    `Dir::State::Lists=${join(work, 'lists')}`,
    `Dir::Cache=${join(work, 'cache')}`,
    'Acquire::Languages=none',
  ];
  const apt = (...args) => run('apt-get', '--quiet', ...options.flatMap((option) => ['-o', option]), ...args);
  try {
    for (const folder of ['parts', 'lists/partial', 'cache']) mkdirSync(join(work, folder), { recursive: true });
    writeFileSync(join(work, 'sid.list'), `deb [signed-by=${KEYRING}] ${mirror} sid main\n`);
    if (!apt('update', '--error-on=any')) return 'apt could not read the list of packages in sid';
    if (!apt('download', `${name}/sid`)) return `apt could not download ${name} from sid`;
    const archive = readdirSync(work).find((file) => file.endsWith('.deb'));
    if (!run('dpkg-deb', '--extract', archive, 'root')) return `dpkg-deb could not unpack ${archive}`;
    cpSync(join(work, 'root/usr'), directory, { recursive: true, verbatimSymlinks: true });
    return null;
  } finally {
    rmSync(work, { recursive: true, force: true });
  }
}
