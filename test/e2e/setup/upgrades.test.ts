// The launcher and the hooks, while package managers move Node and keysign. The layouts are made by hand.
import { appendFileSync, copyFileSync, cpSync, linkSync, mkdirSync, rmSync, symlinkSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { expect, test } from 'vitest';
import { barePath, expectGoodCommit } from '../../support/desktop.js';
import { ROOT, sandbox } from '../../support/sandbox.js';
import { sshKey } from '../../support/ssh.js';

const LAUNCHER = '.config/keysign/launcher';

/** Each copy says in `ran` that it has run. */
function putKeysign(box, directory, version) {
  for (const part of ['bin', 'dist/program', 'native'])
    cpSync(resolve(ROOT, part), box.path(`${directory}/${part}`), { recursive: true });
  const mark = `require('node:fs').writeFileSync(${JSON.stringify(box.path('ran'))}, '${version}');\n`;
  appendFileSync(box.path(`${directory}/bin/keysign.js`), mark);
  return `${directory}/bin/keysign.js`;
}

function putNode(box, path) {
  mkdirSync(dirname(box.path(path)), { recursive: true });
  try {
    linkSync(process.execPath, box.path(path));
  } catch {
    copyFileSync(process.execPath, box.path(path));
  }
  return path;
}

function link(box, path, target) {
  mkdirSync(dirname(box.path(path)), { recursive: true });
  rmSync(box.path(path), { force: true });
  symlinkSync(box.path(target), box.path(path));
}

const remove = (box, path) => rmSync(box.path(path), { recursive: true });

/** Each installs a version, and returns the directory that it puts on PATH. */
const MANAGERS = {
  'Homebrew, npm, yarn or bun'(box, version) {
    if (version > 1) remove(box, "it's the Cellar");
    link(box, 'links/node', putNode(box, `it's the Cellar/node/${version}.0.0/bin/node`));
    link(box, 'links/keysign', putKeysign(box, `it's the Cellar/keysign/${version}`, version));
    return 'links';
  },
  pnpm(box, version) {
    const script = putKeysign(box, `pnpm/store/keysign@${version}`, version).slice('pnpm/'.length);
    box.script('pnpm/keysign', `basedir=$(dirname "$0")\nexec node  "$basedir/${script}" "$@"`);
    return 'pnpm';
  },
  'a later pnpm'(box, version) {
    const script = box.path(putKeysign(box, `pnpm/global/${version}`, version));
    box.write('pnpm/keysign', `#!/bin/sh\nexec node '${script}' "$@"\n# cmd-shim-target=${script}`, 0o700);
    return 'pnpm';
  },
  nvm(box, version) {
    box.script('.nvm/versions/node/v8.17.0/bin/node', 'exit 1');
    const prefix = (number) => `.nvm/versions/node/v2${number}.0.0`;
    if (version > 1) remove(box, prefix(version - 1));
    putNode(box, `${prefix(version)}/bin/node`);
    link(box, `${prefix(version)}/bin/keysign`, putKeysign(box, `${prefix(version)}/lib/keysign`, version));
    return `${prefix(version)}/bin`;
  },
};

const through = (box, directory) => ({ env: { PATH: `${box.path(directory)}:${box.env.PATH}` } });

async function setUp(box, directory) {
  await sshKey(box);
  await box.git('init', '--quiet', '--bare', 'server');
  await box.ok('keysign', ['setup', 'key'], through(box, directory));
  for (const args of ['signers add', 'hook install'])
    await box.ok('keysign', args.split(' '), { ...through(box, directory), cwd: 'server' });
}

async function findings(box, directory) {
  const found = [];
  for (const [cwd, step] of Object.entries({ '.': 'program', server: 'hook' })) {
    const { stdout } = await box.run('keysign', ['doctor', '--json'], { ...through(box, directory), cwd });
    const all = stdout.trim().split('\n').map(JSON.parse);
    found.push(...all.filter((one) => one.step === step).map(({ status, message }) => `${status}: ${message}`));
  }
  return found;
}

const both = (pattern) => [expect.stringMatching(pattern), expect.stringMatching(pattern)];

test.each(Object.keys(MANAGERS))(
  'after an upgrade by %s, git and the hook run the new version, and not the old agent',
  async (name) => {
    const box = sandbox();
    await setUp(box, MANAGERS[name](box, 1));
    await box.ok(box.path(LAUNCHER), ['agent', 'start']);
    const directory = MANAGERS[name](box, 2);
    await expectGoodCommit(box);
    expect(box.read('ran')).toBe('2');
    remove(box, 'ran');
    await box.ok('git', ['push', '-q', '../server', 'main'], { cwd: 'work', env: { PATH: await barePath(box) } });
    expect(box.read('ran')).toBe('2');
    expect(await findings(box, directory)).toEqual(both(/^ok/));
  },
);

test('doctor tells of a script that starts another copy, or needs PATH; one that finds nothing refuses', async () => {
  const box = sandbox();
  for (const name of ['old', 'new']) link(box, `${name}/links/keysign`, putKeysign(box, name, name));
  await setUp(box, 'old/links');
  expect(await findings(box, 'new/links')).toEqual(both(/^note: .* starts another copy of keysign, .*old/));
  remove(box, 'old');
  expect(await findings(box, 'new/links')).toEqual(both(/^note: .* only through PATH/));

  // Nor is the working directory any part of PATH.
  const bare = await barePath(box);
  for (const PATH of [bare, `:${bare}`, `.:${bare}`, `../links:${bare}`])
    for (const script of [LAUNCHER, 'server/hooks/pre-receive'])
      expect(await box.run(box.path(script), [], { cwd: 'new/links', env: { PATH } })).toMatchObject({
        status: 2,
        stderr: expect.stringContaining('no longer where'),
      });
});

test('doctor warns where git runs keysign without the launcher, and setup where it will not last', async () => {
  const box = sandbox();
  await sshKey(box);
  const script = box.path(putKeysign(box, '.npm/_npx/1f/node_modules/keysign', 1));
  expect((await box.run(script, ['setup', 'key'])).stderr).toMatch(/will not last.*npm install -g/s);
  await box.config({ 'gpg.ssh.program': script });
  expect((await box.call(['doctor'])).stdout).toMatch(/^note +program .*NODE_OPTIONS/m);
});

test('hook uninstall removes the hooks that keysign wrote, and no other', async () => {
  const box = sandbox();
  await box.git('init', '--quiet', '--bare', 'server');
  const hook = (...args) => box.call(['hook', ...args], { cwd: 'server' });
  const present = () => ['pre-receive', 'update', 'pre-push'].filter((name) => box.has(`server/hooks/${name}`));
  box.script('server/hooks/pre-push', 'exit 0');
  for (const name of ['pre-receive', 'update', 'update']) expect((await hook('install', name)).status).toBe(0);
  await hook('uninstall', 'update');
  expect(present()).toEqual(['pre-receive', 'pre-push']);
  await hook('uninstall');
  expect(present()).toEqual(['pre-push']);
  expect(await hook('uninstall')).toMatchObject({ status: 0, stderr: 'keysign: no hook runs keysign here\n' });

  await hook('install');
  const edited = box.read('server/hooks/pre-receive').replace('\nexec ', '\n./other-check || exit\nexec ');
  box.write('server/hooks/pre-receive', edited);
  for (const command of ['uninstall', 'install'])
    expect(await hook(command)).toMatchObject({ status: 2, stderr: expect.stringContaining('left alone') });
  expect(box.read('server/hooks/pre-receive')).toBe(edited);
});
