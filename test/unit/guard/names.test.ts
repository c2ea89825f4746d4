// The table "Names that would mean something else" in docs/reference/guard.md, row by row.
import { expect, test } from 'vitest';
import { moveOf } from '../../../src/guard/change.js';
import { Judging } from '../../../src/guard/judging.js';
import { names } from '../../../src/guard/rules/names.js';
import { guardSettings, idOf } from '../../support/parts.js';

const ID = idOf('a');
const refsIn = (text) => text.split(' ').flatMap((name) => (name ? name.replace(/^(-?)/, '$1refs/') : []));
const protect = (...patterns) => patterns.map((one) => `keysign.protect=${one.replace(/^(!?)/, '$1refs/')}`);
const POLICY = ['keysign.policyref=main', `keysign.since=${ID}`];

/** What is said of the first of the refs that are pushed. One with a `-` is deleted. */
async function faultOf(existing, pushed, lines, gate = 'server') {
  const settings = await guardSettings(...lines);
  const updates = refsIn(pushed).map((ref) =>
    moveOf(settings, ref.replace(/^-/, ''), null, ref.startsWith('-') ? null : { id: ID }),
  );
  const refs = {
    refs: new Map(refsIn(existing).map((ref) => [ref, ID])),
    aliases: new Map([['HEAD', 'refs/heads/main']]),
  };
  const [finding] = await names.apply(new Judging({}, null, { gate, settings, refs, updates }, null), updates[0]);
  return finding?.verdict.reason ?? null;
}

const hides = (ref) => `git would take it in place of refs/${ref}, which is guarded: choose another name`;
const hidden = (ref) => `git would take refs/${ref} in its place: delete that, or choose another name`;
const cloned = (branch, tag) =>
  `git clone would take refs/${branch}, which is not guarded, in place of refs/${tag}: rename the branch`;

test.each([
  ['heads/a', 'heads/b', [], null],
  ['heads/a', 'heads/a', [], null],
  ['heads/a', 'tags/a', [], hides('heads/a')],
  ['heads/a', 'a', [], hides('heads/a')],
  ['tags/a', 'a', [], hides('tags/a')],
  ['heads/tags/a', 'tags/a', [], hides('heads/tags/a')],
  ['heads/a', 'note/a', [], null],
  ['heads/a', 'heads/A', [], hides('heads/a')],
  ['heads/a', 'TAGS/A', [], hides('heads/a')],
  ['heads/s', 'heads/\u017f', [], hides('heads/s')],
  ['heads/\u00e9', 'heads/e\u0301', [], hides('heads/\u00e9')],
  ['heads/a heads/A', 'tags/a', [], hides('heads/a')],
  ['heads/A heads/a', 'tags/a', protect('tags/*', 'heads/*', '!heads/A'), hides('heads/a')],
  ['heads/a', 'refs/heads/b', [], hides('heads/b')],
  ['heads/a', 'refs/notes/b', [], null],
  ['', 'heads/b', ['keysign.protect=*b'], null],
  ['', 'heads/Main', [...POLICY, ...protect('tags/*')], hides('heads/main')],
  ['', 'main', POLICY, hides('heads/main')],
  // Two guarded refs may keep a name that they share, and bring it to an empty server.
  ['heads/a tags/a', 'tags/a', [], null],
  ['heads/a tags/a', 'heads/a', [], null],
  ['heads/a a', 'a', [], hides('heads/a')],
  ['', 'tags/a heads/a', [], null],
  ['', 'a heads/a', [], hides('heads/a')],
  ['heads/b', 'tags/a heads/a', [], hides('heads/a')],
  ['heads/b', 'tags/a -heads/a', [], null],
  ['tags/a', 'tags/a heads/a', [], hides('heads/a')],
  // The policy branch counts before it exists.
  ['', 'tags/main', POLICY, hides('heads/main')],
  ['', 'tags/main heads/main', POLICY, null],
  ['', 'heads/main', POLICY, null],
  ['', 'tags/main', [], null],
  // So does a name that a narrow pattern singles out.
  ['', 'release/1', protect('heads/release/*'), hides('heads/release/1')],
  ['', 'tags/Release/1', protect('heads/release/*'), hides('heads/release/1')],
  ['', 'tags/Release/1', protect('heads/Release/*'), hides('heads/Release/1')],
  ['', 'heads/Release/1', protect('heads/release/*'), hides('heads/release/1')],
  ['', 'v1', protect('tags/v*', 'heads/v*'), hides('tags/v1')],
  ['', 'V1', protect('tags/v*', 'heads/v*'), hides('tags/v1')],
  ['', 'tags/release/1', protect('heads/release/*', 'tags/*'), null],
  ['', 'release/1', protect('heads/*'), null],
  ['', 'other', protect('heads/*', 'heads/release/*'), null],
  ['', 'release/1', protect('heads/release/*', '!heads/release/1'), null],
  // A new guarded ref may not come under a name that is taken.
  ['tags/a', 'heads/a', [], hidden('tags/a')],
  ['a tags/a', 'heads/a', [], hidden('a')],
  ['A', 'tags/a', [], hidden('A')],
  ['heads/b', 'heads/a tags/a', [], null],
  ['a', 'heads/a', protect('tags/*'), null],
  ['heads/A', 'heads/a', protect('heads/a'), hidden('heads/A')],
  // git clone takes a branch before a tag.
  ['tags/a', 'heads/a', protect('tags/*'), cloned('heads/a', 'tags/a')],
  ['heads/A', 'tags/a', protect('tags/*'), cloned('heads/A', 'tags/a')],
  ['heads/A heads/a', 'tags/a', protect('tags/*'), cloned('heads/A', 'tags/a')],
  ['tags/A tags/a', 'heads/a', protect('tags/*'), cloned('heads/a', 'tags/A')],
  ['tags/a', 'heads/a', protect('heads/b'), null],
  ['heads/a', 'tags/a', protect('heads/b'), null],
  ['heads/a heads/A tags/a', 'heads/a', protect('tags/*', 'heads/a'), null],
  ['heads/undefined tags/undefined', 'notes/x', protect('tags/*'), null],
  ['heads/a', 'Replace/x', [], 'a replace ref would make git show other commits than were checked'],
  ['heads/a', '-replace/x', [], null],
  ['heads/a', '-namespaces/x/refs/heads/a', [], expect.stringContaining('push to the namespace itself')],
  // A deletion matters only if the ref is not there, and a guarded twin is.
  ['heads/a', '-heads/A', [], 'git would take it in place of refs/heads/a, which is guarded'],
  ['heads/a heads/A', '-heads/A', [], null],
  ['heads/a', '-heads/A', protect('tags/*'), null],
  ['', '-heads/main', POLICY, null],
])('beside "%s", a push of "%s" with %j', async (existing, pushed, lines, expected) => {
  expect(await faultOf(existing, pushed, lines)).toEqual(expected);
});

test("only a job refuses a ref that has the policy branch's name already", async () => {
  const faultsAt = (gate) => faultOf('heads/main tags/main', 'tags/main', POLICY, gate);
  expect([await faultsAt('server'), await faultsAt('ci')]).toEqual([null, hides('heads/main')]);
});
