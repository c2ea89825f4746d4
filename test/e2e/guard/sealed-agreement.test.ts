// What a server admits under a sealed policy passes an audit, then and later.
import { expect, test } from 'vitest';
import { compactTime } from '../../../src/encoding/time.js';
import { sharedSandbox } from '../../support/sandbox.js';
import { sealedProjects } from '../../support/sealed.js';

const box = sharedSandbox(() => prepare());
const { prepare, project, seal, land, expectSound } = sealedProjects(box);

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
