// Other programs come from PATH alone, because the working directory may be a stranger's checkout.
import { expect, test } from 'vitest';
import { KEYSIGN, sandbox } from '../../support/sandbox.js';
import { sshKey } from '../../support/ssh.js';

async function checkoutWithGit() {
  const box = sandbox();
  await box.git('init');
  await box.git('commit', '--allow-empty', '-m', 'Add the parser');
  for (const name of ['git', 'tools/git']) box.script(name, `echo > ${box.path('ran')}; exit 1`);
  const log = (PATH) => box.run(process.execPath, [KEYSIGN, 'log'], { env: { PATH } });
  return { box, log };
}

test('an empty or relative entry of PATH is passed over, and a whole one is not', async () => {
  const { box, log } = await checkoutWithGit();
  for (const entry of ['', '.', 'tools'])
    expect((await log(`${entry}:${box.env.PATH}`)).stdout, entry).toMatch(/unsigned +Add the parser/);
  for (const PATH of ['', '.']) expect((await log(PATH)).status).toBe(2);
  expect(box.has('ran')).toBe(false);

  await log(`${box.path('tools')}:${box.env.PATH}`);
  expect(box.has('ran')).toBe(true);
});

test("without PATH, git is found in the system's own directories", async () => {
  const { box, log } = await checkoutWithGit();
  expect((await log(undefined)).stdout).toMatch(/unsigned +Add the parser/);
  expect(box.has('ran')).toBe(false);
});

test('a git that may not be run is an error, where a missing one only means no settings', async () => {
  const box = sandbox();
  await sshKey(box);
  const sign = () => box.call(['sign', '--key', './key', 'data'], { env: { PATH: box.path('tools') } });
  expect((await sign()).status).toBe(0);
  box.write('tools/git', '');
  expect((await sign()).stderr).toContain('cannot run git: permission denied');
});

test('a program that the user names with a slash may be in the working directory', async () => {
  const box = sandbox();
  await sshKey(box, 'key', undefined, 'sesame');
  box.script('ask', 'echo sesame');
  const sign = (SSH_ASKPASS) =>
    box.call(['sign', '--key', './key', 'data'], {
      env: { SSH_ASKPASS, SSH_ASKPASS_REQUIRE: 'force', PATH: `.:${box.env.PATH}` },
    });
  expect((await sign('ask')).stderr).toContain('cannot run ask: no such file or directory');
  expect((await sign('./ask')).status).toBe(0);
});
