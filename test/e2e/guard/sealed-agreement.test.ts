// What a server admits under a sealed policy passes an audit, then and later.
import { expect, test } from 'vitest';
import { compactTime } from '../../../src/encoding/time.js';
import { sharedSandbox } from '../../support/sandbox.js';
import { sealedProjects } from '../../support/sealed.js';

const box = sharedSandbox(() => prepare());
const { prepare, project, policy, write, seal, sealByHand, land, expectSound } = sealedProjects(box);

const seconds = () => Math.floor(Date.now() / 1000);
const patUntil = (time) => ({
  '.keysign/signers/pat': `pat@example.com valid-before="${compactTime(time)}" ${box.keys.pat.line}\n`,
});

test('a ref may start under a kept commit once the policy branch has merged that', async () => {
  const p = await project();
  await p.git('checkout', '-qb', 'topic');
  const [first, kept] = [await p.commit({ key: 'pat' }), await p.commit({ key: 'pat' })];
  await p.git('checkout', '-q', 'main');
  await land(p, { '.keysign/signers/pat': null }, { keep: [[kept, 'refs/heads/topic']] });
  await p.refuses(/untrusted/, `${first}:refs/heads/other`);
  await p.do({}, 'merge', '-q', '--no-ff', 'topic');
  await p.admits();
  await p.admits(`${first}:refs/heads/other`);
  await expectSound(p);
});

test('a key that is retired in the second of the seal gets nothing in by an earlier date', async () => {
  const p = await project();
  const now = seconds();
  await seal(p, patUntil(now), { now });
  await p.commit();
  await p.admits();
  const backdated = await p.commit({ key: 'pat', date: `${now - 60} +0000` });
  await p.git('push', '-q', '--receive-pack=git -c core.hooksPath=/dev/null receive-pack', 'origin', 'HEAD:unseen');
  await p.refuses(new RegExp(`${backdated.slice(0, 7)} .* expired`));
});

test.each([
  [-1, false],
  [1, true],
])('a key that ends %i s from the date of a seal that is a little ahead may push: %s', async (offset, mayPush) => {
  const p = await project();
  const date = seconds() + 250;
  await land(p, patUntil(date + offset), { lines: { date: new Date(date * 1000).toISOString().replace('.000', '') } });
  await p.commit({ key: 'pat' });
  const { status, stderr } = await p.push();
  expect([status === 0, /expired/.test(stderr)]).toEqual([mayPush, !mayPush]);
});

test("a time with no zone is in UTC, whatever an auditor's own zone is", async () => {
  const p = await project();
  const end = compactTime(seconds() + 3600).replace('Z', '');
  await land(p, { '.keysign/maintainers/eve': `eve@example.com valid-before="${end}" ${box.keys.eve.line}\n` });
  await land(p, { '.keysign/signers/pat': null }, { by: ['eve'] });
  const { stdout } = await box.keysign(['audit', '--full', '--json'], { cwd: p.work, env: { TZ: 'JST-9' } });
  expect(JSON.parse(stdout)).toMatchObject({ passed: true, seal: 3 });
});

test('a commit that has no date outlasts its key', async () => {
  const p = await project();
  await land(p, patUntil(seconds() + 3600));
  await p.commit({ key: 'pat', date: '@0 +0000' });
  await p.admits();
  expect((await box.call(['audit', '--full'], { cwd: p.work, now: () => seconds() + 7200 })).status).toBe(0);
});

test("two maintainers' keys are one person's if the signers' files say so", async () => {
  const p = await project();
  const home = { '.keysign/maintainers/home': `dev@home.example ${box.keys.eve.line}\n` };
  const tie = { '.keysign/signers/dev': `dev@example.com ${box.keys.eve.line}\n` };
  await p.git('config', '--file', '.keysign/config', 'keysign.quorum', '2');
  write(p, { ...home, ...tie });
  expect((await policy(p, ['seal', '--yes'])).stderr).toContain('only 1 of the maintainers could sign');
  await land(p, {});
  await sealByHand(p, { '.keysign/signers/pat': null }, { by: ['dev', 'eve'] });
  await p.commit();
  await p.refuses('signed by 1 of the 2 maintainers');
});
