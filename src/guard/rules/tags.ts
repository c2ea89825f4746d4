// keysign.requireSignedTags: a tag must be annotated and signed, have its ref's name, and lead to a commit.

import { hintWord } from '../../encoding/escape.js';
import { tryParse } from '../../errors.js';
import { type Finding, passes } from '../../history/finding.js';
import { notAllowed } from '../../history/judge.js';
import { tagLinks } from '../../history/signed-object.js';
import type { Tip } from '../../history/tags.js';
import type { Inspector } from '../../policy/inspector.js';
import type { AllowRule } from '../../policy/terms.js';
import type { Judging } from '../judging.js';
import { exceptHint, isSignableAgain, keepHint, REVOKED_BY_SETTINGS, settingHint } from '../remedies.js';
import { disallowed } from './allow.js';
import type { Rule } from './rule.js';

function onRef({ id, tagName }: Tip, reason: string): Finding {
  return { object: { id, type: tagName === null ? 'ref' : 'tag', data: null }, verdict: notAllowed(null, reason) };
}

async function mayBeUnsigned(
  { authority, sealed }: Inspector,
  { commit }: Tip,
  allowRules: readonly AllowRule[],
): Promise<boolean> {
  return (
    allowRules.length === 0 && authority.grants(sealed ? null : commit, ({ requireSignedTags }) => !requireSignedTags)
  );
}

/** Its id is its commit's. An exception means the tag only where the commit itself needs none. */
async function judgeLightweight(inspector: Inspector, tip: Tip, allowRules: readonly AllowRule[]): Promise<Finding[]> {
  if (await mayBeUnsigned(inspector, tip, allowRules)) return [];
  const refused = onRef(tip, 'it is a lightweight tag, which has no signature');
  const excepted = await inspector.except(refused);
  return [passes(excepted) && (await inspector.isCovered(tip.id)) ? excepted : refused];
}

/** A tag that passes must still have the name that it was made under. */
function underItsName({ tagName }: Tip, finding: Finding): Finding {
  const { object, verdict } = finding;
  const { data } = object;
  const ownName = data && tryParse(() => tagLinks(data))?.name;
  if (tagName === null || ownName === tagName || !passes(finding)) return finding;
  return { object, verdict: notAllowed(verdict, `the tag was signed as "${ownName}", not as "${tagName}"`) };
}

/** Judges what a ref points at, above the commit that it leads to. */
async function judgeTip(inspector: Inspector, tip: Tip): Promise<Finding[]> {
  const { layers, commit, fault, tagName } = tip;
  const allowRules = tagName === null ? [] : await inspector.authority.allowRules(`refs/tags/${tagName}`);
  if (layers.length === 0 && fault) return [onRef(tip, fault)];
  if (layers.length === 0) return tagName === null ? [] : judgeLightweight(inspector, tip, allowRules);

  const base = commit ? [commit] : [];
  const findings: Finding[] = [];
  for (const [depth, object] of layers.entries()) {
    const own = await inspector.authority.signature(object, base);
    const applying = depth === 0 ? allowRules : [];
    if (own.status === 'unsigned' && (await mayBeUnsigned(inspector, tip, applying))) continue;
    const signed = (own.status === 'good' && (await disallowed(inspector.authority, object, base, applying))) || own;
    const verdict = depth === 0 && fault && signed.status === 'good' ? notAllowed(signed, fault) : signed;
    // An exception is for the tag alone, so it must be plain that no commit hides behind a tag that cannot be followed.
    const finding = tip.isCutShort ? { object, verdict } : await inspector.except({ object, verdict }, commit);
    findings.push(depth === 0 ? underItsName(tip, finding) : finding);
  }
  // A tag that leads to no commit has escaped the check of the commits under it.
  const isSettled = findings.some((finding) => !passes(finding)) || findings[0]?.passedAs;
  return fault && !isSettled ? [onRef(tip, fault)] : findings;
}

/** A seal keeps a tag under its own name alone. */
function withKept({ sealed }: Inspector, { id, tagName }: Tip, findings: Finding[]): Finding[] {
  const isKept = sealed?.newest.seal?.keeps.some((kept) => kept.id === id && kept.ref === `refs/tags/${tagName}`);
  return findings.map((one) => (isKept && !passes(one) && sealed?.mayKeep(one) ? { ...one, passedAs: 'kept' } : one));
}

/** A tag that others may have fetched is never made again. */
async function tagHints(judging: Judging, { commit, tagName }: Tip, tag: Finding): Promise<string[]> {
  const { context, change } = judging;
  const inspector = await judging.inspector();
  if (!commit) return [];
  if (tag.verdict.cause === 'revoked-by-settings') return [REVOKED_BY_SETTINGS];
  if (inspector.sealed?.mayKeep(tag) && change.gate === 'audit' && tagName !== null)
    return [keepHint(judging, `refs/tags/${tagName}`)];
  if (await inspector.isCovered(commit))
    return [
      exceptHint(inspector, 'a tag on history from before keysign.since', tag.object.id),
      'for many unsigned ones, an admin can set keysign.requireSignedTags to false for one push',
    ];
  const isLightweight = tag.object.data === null;
  const anew = 'sign a new tag, under another name';
  if (change.gate === 'ci')
    return [
      anew,
      isLightweight
        ? `a release form makes such tags; to admit them where no allow applies, ${settingHint(inspector.sealed ? 'sealed' : 'unsealed', 'keysign.requireSignedTags false')}`
        : exceptHint(inspector, 'the tag', tag.object.id),
    ];
  if (!isLightweight && !isSignableAgain(tag)) return [];
  const isPublished =
    change.gate === 'range' || change.gate === 'audit' || change.refs.refs.has(`refs/tags/${tagName}`);
  if (isPublished || tagName === null || tagName.startsWith('-')) return [anew];
  return [
    `to make the tag again, run: git tag --force --sign ${hintWord(context.platform, tagName)} ${commit.slice(0, 12)}`,
  ];
}

export const tags: Rule = {
  name: 'Tags',
  async apply(judging, { tip }) {
    if (!tip) return [];
    const inspector = await judging.inspector();
    return withKept(inspector, tip, await judgeTip(inspector, tip));
  },
  async remedy(judging, { tip }, offenders) {
    const tag = offenders.find(({ object }) => object.type === 'tag');
    return tip && tag ? tagHints(judging, tip, tag) : [];
  },
};
