// Projects with a sealed policy, and two ways to seal the next one: with keysign, and by hand as the manual has it.
import { rmSync } from 'node:fs';
import { expect } from 'vitest';
import { Project } from './history.js';
import { policyProjects } from './policy.js';
import { sshKey } from './ssh.js';

const SEAL = '.keysign/seal';

export function sealedProjects(box) {
  const { entry, expectSound } = policyProjects(box);

  /** The keys of dev, pat and eve, and of the `others`. */
  async function prepare(...others) {
    await Project.prepare(box);
    for (const name of others) box.keys[name] = await sshKey(box, name);
  }

  /** Runs `keysign policy …` in the clone, with somebody's key. `now` is a time in seconds. */
  function policy(p, args, { key = 'dev', now } = {}) {
    const settings = `'gpg.format=ssh' 'user.signingKey=${box.path(key)}' 'user.email=${key}@example.com'`;
    const options = { cwd: p.work, env: { GIT_CONFIG_PARAMETERS: settings }, now: now && (() => now) };
    return box.call(['policy', ...args], options);
  }

  /** Null removes a file. */
  function write(p, files = {}) {
    for (const [name, content] of Object.entries(files))
      if (content === null) rmSync(box.path(`${p.work}/${name}`), { recursive: true });
      else box.write(`${p.work}/${name}`, content);
  }

  /** Writes the files, and has each of `by` run `keysign policy seal --yes`. That stages them. */
  async function seal(p, files, { by = ['dev'], args = [], now } = {}) {
    write(p, files);
    for (const key of by) {
      const { status, stderr } = await policy(p, ['seal', '--yes', ...args], { key, now });
      expect(status, stderr).toBe(0);
    }
  }

  /**
   * The same with git and ssh-keygen alone, and several times quicker. It follows the policy at `on`, and keeps only the
   * `keep` pairs of an id and a ref. `lines` replace lines of the statement, and `edit` changes the finished file.
   */
  async function sealByHand(p, files, options = {}) {
    const { by = ['dev'], on = 'origin/main', keep = [], lines, namespace = 'keysign-policy', edit = String } = options;
    write(p, files);
    rmSync(box.path(`${p.work}/${SEAL}`), { force: true });
    const script = `git add --force --all .keysign && git write-tree --prefix=.keysign/ &&
      git rev-parse "$1" "$1:.keysign" && { git cat-file blob "$1:${SEAL}" | sed -n 's/^number //p'; }`;
    const found = await box.ok('sh', ['-c', script, 'sh', on], { cwd: p.work });
    const [content, after, previous, number = 0] = found.split('\n');
    const date = new Date().toISOString().replace(/\.\d+/, '');
    const fields = { 'keysign policy': 1, number: Number(number) + 1, date, after, previous, content, ...lines };
    const statement = [...Object.entries(fields), ...keep.map((pair) => ['keep', pair.join(' ')])]
      .map(([name, value]) => `${name} ${value}\n`)
      .join('');
    let text = `${statement}\n`;
    for (const key of by)
      text += `${await box.ok('ssh-keygen', ['-Y', 'sign', '-n', namespace, '-f', key], { input: statement })}\n`;
    write(p, { [SEAL]: edit(text) });
    await p.git('add', '--force', SEAL);
  }

  /** Seals by hand on main, commits as the first of `by`, and pushes. Returns the commit. */
  async function land(p, files, options = {}) {
    await sealByHand(p, files, options);
    const commit = await p.commit({ key: options.by?.[0] });
    await p.admits();
    return commit;
  }

  async function build(init) {
    const p = await Project.create(box, { init, settings: {} });
    p.before = await p.commit({ key: null, files: { README: 'A project\n' } });
    write(p, entry('pat'));
    const { status, stderr } = await policy(p, ['init']);
    expect(status, stderr).toBe(0);
    p.root = await p.git('rev-parse', 'HEAD');
    p.settings = { 'keysign.policyRef': 'main', 'keysign.since': p.root };
    await p.set(p.settings);
    await p.admits('--set-upstream', 'main');
    return p;
  }

  /** As `Project.copyOf`, with git's signers file moved along. */
  async function copyOf(name, make) {
    const p = await Project.copyOf(box, name, make);
    const config = `${p.work}/.git/config`;
    box.write(config, box.read(config).replace(/\/work\d+\/\.git\//g, `/${p.work}/.git/`));
    return p;
  }

  /** dev maintains the policy, and pat may sign. The clone and the server trust `p.root`. `init` is for `git init`. */
  const project = (init = []) => copyOf(`sealed ${init}`, () => build(init));

  /** What `play` has made of `from()` is built once for each name, and copied for every caller. */
  const projectWith = (name, play, from = project) =>
    copyOf(name, async () => {
      const p = await from();
      await play(p);
      return p;
    });

  return { prepare, entry, project, projectWith, policy, write, seal, sealByHand, land, expectSound };
}
