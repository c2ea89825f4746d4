import { expect, test } from 'vitest';
import { sharedSandbox } from '../../support/sandbox.js';
import { sealedProjects } from '../../support/sealed.js';

const box = sharedSandbox(() => prepare());
const { prepare, entry, project, seal, land, expectSound } = sealedProjects(box);

test('a seal lands, whether keysign has made it or the stock tools have', async () => {
  const p = await project();
  await seal(p, entry('eve'));
  await p.commit();
  await p.commit({ key: 'eve' });
  await p.admits();
  await land(p, { '.keysign/signers/eve': null });
  await p.commit({ key: 'eve' });
  await p.refuses(/untrusted/);
  await expectSound(p);
  expect(box.read(`${p.work}/.git/config`)).toContain(p.work);
});
