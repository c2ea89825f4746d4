// The `sh` blocks of each page run in order, in a repository of a user who has an SSH key. The npm lines have tests of
// their own, in package.test.ts.
import { existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { stopAgentAtClose } from '../support/agent.js';
import { EMAIL, KEYSIGN, ROOT, sandbox } from '../support/sandbox.js';
import { sshKey } from '../support/ssh.js';

const PAGES = ['README.md', ...readdirSync(join(ROOT, 'docs')).map((name) => `docs/${name}`)];
const textOf = (page) => readFileSync(join(ROOT, page), 'utf8');
const commandsOf = (page) =>
  [...textOf(page).matchAll(/^```sh\n(.*?)^```/gms)].map(([, block]) => block.replace(/^npm .*\n/gm, '')).join('');

/** What a page takes for granted. */
const BEFORE = {
  'docs/verifying.md': 'keysign sign --key ~/.ssh/id_ed25519 release.tar.gz',
  'docs/hooks.md': 'keysign setup ~/.ssh/id_ed25519 && git commit --allow-empty -m Work',
  'docs/ci.md': 'export SIGNING_KEY="$(cat ~/.ssh/id_ed25519)"',
};

test.each(PAGES.filter(commandsOf))('the examples in %s run', async (page) => {
  const box = sandbox();
  stopAgentAtClose(box);
  for (const directory of ['bin', '.ssh']) mkdirSync(box.path(directory));
  symlinkSync(KEYSIGN, box.path('bin/keysign'));
  box.write('.ssh/allowed_signers', `${EMAIL} ${(await sshKey(box, '.ssh/id_ed25519')).line}\n`);
  box.write('work/release.tar.gz', 'a release');
  await box.git('init', '--quiet', 'work');
  const options = { cwd: 'work', env: { PATH: `${box.path('bin')}:${box.env.PATH}` } };
  const { status, stderr } = await box.run('sh', ['-exc', `${BEFORE[page] ?? ''}\n${commandsOf(page)}`], options);
  expect(status, stderr).toBe(0);
});

test('every link between the pages leads somewhere', () => {
  const links = PAGES.flatMap((page) =>
    [...textOf(page).matchAll(/\]\((?!https?:)([^)#]+)/g)].map(([, target]) => join(ROOT, page, '..', target)),
  );
  expect(links.length).toBeGreaterThan(PAGES.length);
  expect(links.filter((path) => !existsSync(path))).toEqual([]);
});
