// Repositories whose signers come from a mock site on loopback. Each commit is signed by the stock tools.
// Importing it gives the test file the sandbox that holds them.
import { readdirSync, statSync } from 'node:fs';
import { expect } from 'vitest';
import { exportPublic, gpg, gpgKey } from './gpg.js';
import { EMAIL, sharedSandbox } from './sandbox.js';
import { startSite } from './sites.js';
import { sshKey } from './ssh.js';

export const NOREPLY = '7+dev@users.noreply.localhost';
export const BY_NAME = 'dev@users.noreply.localhost';
export const BOSS = 'boss@example.com';
export const TOKEN = 'secret-t0ken';
export const START = Math.floor(Date.now() / 1000);
export const keys = {};
const signatures = new Map();
let count = 0;

export const certificate = async (fingerprint) => ({ fingerprint, armor: await exportPublic(box, fingerprint) });
export const box = sharedSandbox(async () => {
  for (const name of ['a', 'b', 'c', 'login']) keys[name] = await sshKey(box, name);
  const own = await gpgKey(box);
  for (const address of [NOREPLY, BOSS]) await gpg(box, ['--quick-add-uid', own, `<${address}>`]);
  keys.pgp = await certificate(own);
  keys.other = await certificate(await gpgKey(box, { userId: `Other <${BOSS}>` }));
  await box.git('init', '--quiet', '--bare', 'commits');
});

/** A commit by that key under that address, which every test's repository can see. */
export async function commitBy(key, email, date = START + 30) {
  const id = `${key.fingerprint} ${email} ${date}`;
  const signing = key.path
    ? ['gpg.format=ssh', `user.signingKey=${key.path}`]
    : [`user.signingKey=${key.fingerprint}!`];
  const settings = [...signing, `user.email=${email}`].flatMap((one) => ['-c', one]);
  const args = [...settings, 'commit-tree', '-S', '-m', 'Work', '4b825dc642cb6eb9a060e54bf8d69288fbee4904'];
  if (!signatures.has(id))
    signatures.set(id, await box.ok('git', args, { cwd: 'commits', env: { GIT_COMMITTER_DATE: `${date} +0000` } }));
  return signatures.get(id);
}

/** A repository, a site with the account 7, and a clock that moves a minute with each command. */
export async function team(account = { ssh: [keys.a] }) {
  const cwd = `team${++count}`;
  await box.git('init', '--quiet', '--template=', cwd);
  box.write(`${cwd}/.git/objects/info/alternates`, box.path('commits/objects'));
  const site = await startSite(box);
  const dev = { id: 7, name: 'dev', ...account };
  site.accounts.push(dev);
  let time = Math.floor(Date.now() / 1000) + 60;
  const call = (args, env) => {
    time += 60;
    // The clock ticks as it is read, so that no command waits for a retired key's last second to end.
    return box.call(args, { cwd, env: { ...site.env, ...env }, now: () => time++ });
  };
  const files = () =>
    Object.fromEntries(
      readdirSync(box.path(cwd), { recursive: true })
        .filter((name) => statSync(box.path(`${cwd}/${name}`)).isFile())
        .map((name) => [name, box.read(`${cwd}/${name}`)]),
    );
  const path = (name) => `${cwd}/${name}`;
  return {
    ...{ cwd, site, dev, files, path, call },
    allowed: path('.git/keysign/allowed_signers'),
    async signers(line, env) {
      const { status, stdout, stderr } = await call(['signers', ...line.split(' ')], env);
      expect(status, stderr).toBe(0);
      return stdout + stderr;
    },
    async refuses(line, message, env) {
      const before = files();
      const { status, stderr } = await call(['signers', ...line.split(' ')], env);
      expect(stderr).toMatch(message);
      expect([status, stderr.match(/error:/g).length, files()]).toEqual([2, 1, before]);
      return stderr;
    },
    async status(key, email = EMAIL, ...options) {
      const { stdout, stderr } = await call(['check', '--json', ...options, await commitBy(key, email)]);
      return stdout ? JSON.parse(stdout).status : stderr;
    },
  };
}
