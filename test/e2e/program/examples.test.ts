// The `sh` blocks of each page run in order, in a repository of a user who has an SSH key. The npm lines have tests of
// their own, in package.test.ts.
import { existsSync, lstatSync, mkdirSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { noAgentMark } from '../../../src/setup/launcher.js';
import { stopAgentAtClose } from '../../support/agent.js';
import { startClouds } from '../../support/clouds/all.js';
import { newKey } from '../../support/clouds/server.js';
import { libraryPath, manufactureTpm, PIN, startTpm, useTokens } from '../../support/devices.js';
import { exportPublic, gpgKey } from '../../support/gpg.js';
import { Maker } from '../../support/maker.js';
import { PivCard, useReader } from '../../support/piv-card.js';
import { EMAIL, KEYSIGN, ROOT, sandbox } from '../../support/sandbox.js';
import { startSite } from '../../support/sites.js';
import { sshKey, startSshAgent, useFidoProvider } from '../../support/ssh.js';
import { CA, issue } from '../../support/x509.js';

const PAGES = [
  'README.md',
  ...readdirSync(join(ROOT, 'docs'), { recursive: true })
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`)
    .filter((page) => !lstatSync(join(ROOT, page)).isSymbolicLink()),
];
const textOf = (page) => readFileSync(join(ROOT, page), 'utf8');
const proseOf = (page) => textOf(page).replace(/^```.*?^```/gms, '');

/** A block runs in the reader's clone, or in a colleague's if a comment before it says so. The reader agrees when asked. */
const commandsOf = (page) =>
  [...textOf(page).matchAll(/^(?:<!-- in the clone of (\w+) -->\n\n)?```sh\n(.*?)^```/gms)]
    .map(([, colleague, block]) =>
      colleague ? `(ROOT=$(git config keysign.since)\ncd ~/clone-of-${colleague}\n${block})\n` : block,
    )
    .join('')
    .replace(/^npm .*\n/gm, '')
    .replace(/^keysign (policy seal|approve)$/gm, '$& --yes')
    // `sh -e` goes on after a failure on the left of `&&`.
    .replace(/^(git .*) && /gm, '$1\n');

const shell = (box, commands) => box.ok('sh', ['-exc', commands], { cwd: 'project' });

/** A site that has a key of its own. */
async function useSite(box) {
  const site = await startSite(box);
  site.files['/web-flow.gpg'] = await exportPublic(box, await gpgKey(box, { userId: 'GitHub <noreply@github.com>' }));
  Object.assign(box.env, site.env);
}

/** Has git sign with the reader's key, as `keysign setup` would, without the cost of a compiler and of Node for each commit. */
const signCommits = (box) =>
  box.config({
    'gpg.format': 'ssh',
    'user.signingKey': box.path('.ssh/id_ed25519'),
    'commit.gpgSign': 'true',
    'tag.gpgSign': 'true',
  });

/** Spares `keysign setup` the compiling of the front, which the page on getting started covers. */
const skipFront = (box) => box.write(noAgentMark('.config/keysign'), '');

/** What a page takes for granted. */
const BEFORE = {
  'README.md': skipFront,
  'docs/start.md': (box) => gpgKey(box),
  'docs/keys.md': async (box) => {
    skipFront(box);
    const [agent] = await Promise.all([startSshAgent(box), gpgKey(box)]);
    Object.assign(box.env, agent.env, { SIGNING_KEY: box.read('.ssh/id_ed25519') });
  },
  'docs/hardware-and-cloud.md': async (box) => {
    skipFront(box);
    const maker = new Maker();
    await Promise.all([useTokens(box, 'work'), useFidoProvider(box), startTpm(box)]);
    // It comes last, as it takes those tools off PATH.
    const { aws } = await startClouds(box);
    aws.put('release', newKey('P-256'));
    maker.equipFidoProvider(box);
    await box.config({ 'keysign.attestationRoots': box.write('maker.pem', maker.pem) });
    Object.assign(box.env, aws.env, { KEYSIGN_PASSPHRASE: PIN });
  },
  'docs/files.md': async (box) => {
    await Promise.all([signCommits(box), sshKey(box, 'second')]);
    box.write('project/docs.tar.gz', 'its manual');
    box.write('project/NEWS', 'Version 1\n- It works\n');
  },
  'docs/team.md': async (box) => {
    await Promise.all([signCommits(box), ...['ops', 'qa', 'qa-new', 'lead'].map((name) => sshKey(box, name))]);
    await shell(
      box,
      `git init --bare ~/app.git; git remote add origin ~/app.git
      git commit --allow-empty --no-gpg-sign -m "Before the policy"; git push --set-upstream origin main
      git clone -c user.email=ops@example.com -c user.signingKey="$HOME/ops" ~/app.git ~/clone-of-ops`,
    );
    box.write('project/NEWS', 'It works\n');
    // The server's admin enforces the policy as soon as its root has arrived.
    box.script('app.git/hooks/post-receive', 'keysign policy trust && keysign hook install && rm "$0"');
  },
  'docs/enforce.md': async (box) => {
    await Promise.all([useSite(box), signCommits(box), sshKey(box, 'qa')]);
    await shell(box, 'keysign policy init');
    await shell(box, 'git init --bare ~/app.git && git remote add origin ~/app.git && git push origin main');
    box.env.ROOT = await shell(box, 'git rev-parse HEAD');
    box.env.KEYSIGN_ACTION = `example/keysign@${'0'.repeat(40)}`;
  },
  'docs/reference/attestation.md': async (box) => {
    const maker = new Maker();
    const [reader, factory] = await Promise.all([useReader(box), manufactureTpm(box)]);
    await startTpm(box);
    reader.card = new PivCard(box, maker.authority);
    reader.card.generate(0x9c);
    box.write('tpm-makers/swtpm.pem', box.read(factory.root) + box.read(factory.issuer));
    await box.config({ 'keysign.attestationRoots': box.write('maker.pem', maker.pem) });
    box.env.YKCS11 = libraryPath('libykcs11.so.2');
  },
  'docs/reference/x509.md': async (box) => {
    await issue(box, 'ca.pem', { extensions: CA });
    await issue(box, 'dev', { by: 'ca.pem' });
    await box.ok('openssl', 'pkcs12 -export -inkey dev.key -in dev -passout pass: -out dev.p12'.split(' '));
  },
};

/** What a page promises once its commands have run. */
const AFTER = {
  async 'docs/team.md'(box) {
    expect(box.has('app.git/hooks/pre-receive')).toBe(true);
    const { seal, members } = JSON.parse((await box.call(['policy', 'show', '--json'], { cwd: 'project' })).stdout);
    expect(seal).toMatchObject({ number: 9, sealedBy: [EMAIL, 'ops@example.com'] });
    expect(members.map(({ role, signer, state }) => `${role} ${signer} ${state}`).sort()).toEqual([
      'maintainer dev@example.com valid',
      'maintainer lead@example.com valid',
      'maintainer ops@example.com valid',
      'signer qa@example.com expired',
      'signer qa@example.com revoked',
    ]);
    expect((await box.call(['audit'], { cwd: 'project' })).stdout).toMatch(/approved by ops@example.com/);
  },
  async 'docs/enforce.md'(box) {
    const { on, jobs } = parse(box.read('project/.github/workflows/keysign.yml'));
    expect(jobs.keysign.steps.at(-1).uses).toBe(box.env.KEYSIGN_ACTION);
    // The required job must have one result for each commit: it runs for one base, and for nothing else.
    expect(on).toEqual({
      pull_request: { branches: ['main'], types: expect.arrayContaining(['edited']) },
      merge_group: { branches: ['main'] },
    });
    const onPush = parse(box.read('project/.github/workflows/keysign-push.yml'));
    expect(Object.entries(onPush.jobs)).toEqual([['keysign-push', jobs.keysign]]);
    const { since, revoked } = jobs.keysign.steps.at(-1).with;
    expect(revoked).toMatch(/^\$\{\{ vars\.KEYSIGN_REVOKED \}\}$/);
    expect(await shell(box, `git log -1 --format=%s ${since}`)).toBe('Start the signing policy');
    const [before, after] = (await shell(box, 'git rev-parse origin/main~1 origin/main')).split('\n');
    const event = JSON.stringify({
      ref: `refs/heads/${onPush.on.push.branches[0]}`,
      before,
      after,
      repository: { default_branch: 'main' },
    });
    const env = { GITHUB_ACTIONS: 'true', GITHUB_EVENT_NAME: 'push', GITHUB_EVENT_PATH: box.write('event', event) };
    expect((await box.call(['check', '--ci'], { cwd: 'project', env })).stdout).toBe('1 commit checked, all good\n');
    const transcript = textOf('docs/enforce.md')
      .match(/(?<=^\$ ).*/gm)
      .join('\n');
    expect(await box.run('sh', ['-ec', transcript])).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('Fix retry delay    unsigned'),
    });
  },
};

test.each(PAGES.filter(commandsOf))('the examples in %s run', async (page) => {
  const box = sandbox();
  stopAgentAtClose(box);
  for (const directory of ['bin', '.ssh']) mkdirSync(box.path(directory));
  symlinkSync(KEYSIGN, box.path('bin/keysign'));
  box.env.PATH = `${box.path('bin')}:${box.env.PATH}`;
  box.write('.ssh/allowed_signers', `${EMAIL} ${(await sshKey(box, '.ssh/id_ed25519')).line}\n`);
  box.write('project/release.tar.gz', 'a release');
  await box.git('init', '--quiet', 'project');
  await BEFORE[page]?.(box);
  const { status, stderr } = await box.run('sh', ['-exc', commandsOf(page)], { cwd: 'project' });
  expect(status, stderr).toBe(0);
  await AFTER[page]?.(box);
});

test("the library's examples print what its page shows", async () => {
  const box = sandbox();
  for (const directory of ['node_modules', '.ssh']) mkdirSync(box.path(directory));
  symlinkSync(ROOT, box.path('node_modules/keysign'));
  await Promise.all([sshKey(box, '.ssh/id_ed25519'), signCommits(box), box.git('init', '--quiet', 'project')]);
  await box.ok(KEYSIGN, ['policy', 'init'], { cwd: 'project' });
  const examples = [...textOf('docs/library.md').matchAll(/^```js\n(.*?)^```\n\n```text\n(.*?)^```/gms)];
  expect(examples).not.toEqual([]);
  for (const [, program, output] of examples)
    expect(await box.ok(process.execPath, [box.write('example.mjs', program)])).toBe(output.trim());
});

/** The anchors that GitHub makes of a page's headings. */
const anchorsOf = (page) =>
  [...proseOf(page).matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

const linksOf = (page) =>
  [...proseOf(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)].map(([, path, anchor]) => ({
    page,
    target: path ? join(page, '..', path) : page,
    anchor,
  }));

test('every link between the pages leads to a file, and to a heading if it names one', () => {
  const links = PAGES.flatMap(linksOf);
  const resolves = ({ target, anchor }) =>
    existsSync(join(ROOT, target)) && (anchor === undefined || anchorsOf(target).includes(anchor));
  expect(links.filter(({ anchor }) => anchor).length).toBeGreaterThan(PAGES.length);
  expect(links.filter((link) => !resolves(link))).toEqual([]);
});

test('every page is reachable from the README', () => {
  const reached = new Set(['README.md']);
  // A set's iterator also visits what is added on the way.
  for (const page of reached) for (const { target } of linksOf(page)) if (PAGES.includes(target)) reached.add(target);
  expect(PAGES.filter((page) => !reached.has(page))).toEqual([]);
});
