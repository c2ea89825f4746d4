// A real Gitea on loopback, with SQLite and no way out. It refuses to run as root, so under root it runs as nobody.
import { chmodSync, cpSync, existsSync, mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { createServer } from 'node:net';
import { userInfo } from 'node:os';
import { join } from 'node:path';
import { ROOT, Sandbox, until } from '../support/sandbox.js';
import { peer } from './programs.js';

const IS_ROOT = process.getuid() === 0;
const NOBODY = 65534;
const AS_USER = IS_ROOT ? ['setpriv', `--reuid=${NOBODY}`, `--regid=${NOBODY}`, '--clear-groups'] : ['env'];

const baseSettings = (home, port) => `
RUN_USER = ${IS_ROOT ? 'nobody' : userInfo().username}
WORK_PATH = ${home}/gitea
[server]
HTTP_ADDR = 127.0.0.1
HTTP_PORT = ${port}
ROOT_URL = http://127.0.0.1:${port}/
OFFLINE_MODE = true
SSH_CREATE_AUTHORIZED_KEYS_FILE = false
[database]
DB_TYPE = sqlite3
SQLITE_JOURNAL_MODE = WAL
SQLITE_TIMEOUT = 30000
[repository]
ROOT = ${home}/gitea-repositories
[security]
INSTALL_LOCK = true
[cron.update_checker]
ENABLED = false
[indexer]
ISSUE_INDEXER_TYPE = db
[queue]
TYPE = channel
[actions]
DEFAULT_ACTIONS_URL = self
[log]
LEVEL = Warn
`;

async function freePort() {
  const server = createServer();
  await new Promise((ready) => server.listen(0, '127.0.0.1', ready));
  const { port } = server.address();
  await new Promise((closed) => server.close(closed));
  return port;
}

/** Copies Gitea, Node and keysign, because the user nobody may be unable to enter the directories that have them. */
function install(place) {
  const { packages } = JSON.parse(readFileSync(join(ROOT, 'package-lock.json'), 'utf8'));
  const needed = Object.keys(packages).filter((path) => path && !packages[path].dev && existsSync(join(ROOT, path)));
  for (const path of ['package.json', 'bin', 'dist', ...needed])
    cpSync(join(ROOT, path), place.path(`keysign/${path}`), { recursive: true });
  for (const directory of ['bin', 'gitea']) mkdirSync(place.path(directory));
  cpSync(peer('gitea'), place.path('bin/gitea'), { dereference: true });
  cpSync(process.execPath, place.path('bin/node'), { dereference: true });
  symlinkSync(place.path('keysign/bin/keysign.js'), place.path('bin/keysign'));
  chmodSync(place.path('keysign/bin/keysign.js'), 0o755);
}

export class GiteaServer {
  /** The home of Gitea's user. */
  #place = new Sandbox();
  #running;
  #port;

  /** It is removed with `box`. */
  async prepare(box) {
    const place = this.#place.open();
    box.onClose(() => place.close());
    install(place);
    place.env.PATH = `${place.path('bin')}:/usr/local/bin:/usr/bin:/bin`;
    place.env.USER = IS_ROOT ? 'nobody' : userInfo().username;
    if (IS_ROOT) await place.ok('chown', ['-hR', `${NOBODY}:${NOBODY}`, place.dir]);
    this.#port = await freePort();
    this.home = place.dir;
    this.url = `http://127.0.0.1:${this.#port}`;
  }

  /** Runs commands as Gitea's user, in its home. They must succeed. */
  async shell(commands, { env, input } = {}) {
    const [program, ...args] = [...AS_USER, 'sh', '-ec', commands];
    const { status, stdout, stderr } = await this.#place.run(program, args, { env, input });
    if (status !== 0) throw new Error(`${commands} exited with ${status}:\n${stdout}${stderr}`);
    return stdout.trim();
  }

  /** Starts it, or starts it again, with these further lines in its app.ini. */
  async start(settings) {
    await this.#running?.stop();
    await this.shell('cat > app.ini', { input: baseSettings(this.home, this.#port) + settings });
    const [program, ...args] = [...AS_USER, 'gitea', 'web', '--config', `${this.home}/app.ini`];
    this.#running = this.#place.start(program, args);
    const answers = () =>
      fetch(`${this.url}/api/healthz`).then(
        ({ ok }) => ok,
        () => false,
      );
    const { child, done, output } = this.#running;
    await until(
      async () => child.exitCode !== null || (await answers()),
      () => `Gitea, which says: ${output()}`,
    );
    if (child.exitCode !== null) throw new Error(`Gitea has ended: ${output()}${(await done).stderr}`);
  }

  /** Makes the first account, an admin's, and returns its token. */
  async addAdmin() {
    const account = '--admin --username boss --email boss@example.com --random-password --must-change-password=false';
    const said = await this.shell(`gitea --config "$HOME/app.ini" admin user create ${account} --access-token`);
    return /\b[0-9a-f]{40}\b/.exec(said)[0];
  }
}
