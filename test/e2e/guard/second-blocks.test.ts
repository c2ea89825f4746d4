// Commits and tags that hold more than their own signature: one for git's other hash, or an OpenTimestamps block.
import { describe, expect, test } from 'vitest';
import { exportPublic, gpgKey, useGnupg } from '../../support/gpg.js';
import { Project } from '../../support/history.js';
import { sharedSandbox } from '../../support/sandbox.js';

const box = sharedSandbox(Project.prepare);
const ARMOR = /-----BEGIN SSH SIGNATURE-----.*-----END SSH SIGNATURE-----\n/s;

// git 2.39 does not write these, so the second signature is put in here. git's own verdict is the judge.
describe.each([
  ['SHA-1', [], 'gpgsig-sha256'],
  ['SHA-256', ['--object-format=sha256'], 'gpgsig'],
])('in a %s repository, a signature for the other hash', (_, init, name) => {
  const header = (armor) => `${name} ${armor.trimEnd().replaceAll('\n', '\n ')}\n`;

  async function signedTwice() {
    const p = await Project.create(box, { init });
    await p.commit();
    await p.do({}, 'tag', '-m', 'Tag', 'v1');
    const [other] = ARMOR.exec(`${await p.git('cat-file', 'tag', 'v1')}\n`);
    await p.commit();
    const add = (text) => (object) => object.replace('\n\n', `\n${text}\n`);
    return { p, other: header(other), add };
  }

  test('is left out of a commit and of a tag, as git leaves it out', async () => {
    const { p, other, add } = await signedTwice();
    const [commit, tag] = [await p.forge('HEAD', 'commit', add(other)), await p.forge('v1', 'tag', add(other))];
    const trusted = ['-c', `gpg.ssh.allowedSignersFile=${box.path('team')}`];
    await p.git(...trusted, 'verify-commit', commit);
    await p.git(...trusted, 'verify-tag', tag);
    await p.admits(`${commit}:refs/heads/main`, `${tag}:refs/tags/v1`);
    const changed = await p.forge(commit, 'commit', (text) => text.replace('Work', 'Harm'));
    await p.refuses(/bad: /, `${changed}:refs/heads/other`);
  });

  test('must be one whole signature, and stand after the parents', async () => {
    const { p, other, add } = await signedTwice();
    for (const change of [
      add(other + other),
      add(`${other} and some text\n`),
      add(other.replace(name, 'gpgsig-other')),
      (text) => text.replace(/^(parent|tagger) /m, `${other}$&`),
    ]) {
      await p.refuses(/malformed/, `${await p.forge('HEAD', 'commit', change)}:refs/heads/main`);
      await p.refuses(/malformed/, `${await p.forge('v1', 'tag', change)}:refs/tags/v1`);
    }
  });
});

test('log judges a signature that an OpenTimestamps block follows, and the guard does not take it', async () => {
  const p = await Project.create(box);
  useGnupg(box);
  const key = await gpgKey(box);
  const signers = ['--signers', box.write('dev.asc', await exportPublic(box, key))];
  const block =
    '-----BEGIN OPENTIMESTAMPS GIT TIMESTAMP-----\n\nAQHwBHRlc3QI\n-----END OPENTIMESTAMPS GIT TIMESTAMP-----';
  const stamping = {
    key: { 'user.signingKey': key, 'gpg.program': box.script('stamping', `gpg "$@" && echo '${block}'`) },
  };
  const stamped = await p.commit(stamping);
  await p.do(stamping, 'tag', '-m', 'Tag', 'v1');
  expect(await p.git('log', '--format=%G?')).toBe('G');
  expect(await p.statuses(['log', ...signers, 'v1'])).toEqual(['good', 'good']);
  expect(await p.statuses(['check', ...signers, 'v1'])).toEqual(['malformed', 'malformed']);
  expect((await box.call(['check', ...signers, 'v1'], { cwd: p.work })).stderr).toContain('its OpenTimestamps block');
  for (const [from, to, status] of [
    ['Work', 'Harm', 'bad'],
    ['GIT TIMESTAMP-----\n\n', 'GIT TIMESTAMP-----\n more\n\n', 'malformed'],
  ]) {
    const changed = await p.forge(stamped, 'commit', (text) => text.replace(from, to));
    expect(await p.statuses(['log', ...signers, changed])).toEqual([status]);
  }
});
