// The rules for what a ref points at, above the commit that it leads to.
import { tryParse } from '../../errors.js';
import { type Finding, passes } from '../finding.js';
import type { Guard } from '../guard.js';
import { notAllowed } from '../judge.js';
import { tagLinks } from '../signed-object.js';
import type { Tip } from '../tags.js';
import { disallowed } from './allow.js';
import type { Allowance } from './terms.js';

function onRef({ id, tagName }: Tip, reason: string): Finding {
  return { object: { id, type: tagName === null ? 'ref' : 'tag', data: null }, judgement: notAllowed(null, reason) };
}

async function mayBeUnsigned(
  { authority }: Guard,
  { commit }: Tip,
  allowances: readonly Allowance[],
): Promise<boolean> {
  return allowances.length === 0 && authority.grants(commit, ({ requireSignedTags }) => !requireSignedTags);
}

/** Its id is its commit's. An exception means the tag only where the commit itself needs none. */
async function judgeLightweight(guard: Guard, tip: Tip, allowances: readonly Allowance[]): Promise<Finding[]> {
  if (await mayBeUnsigned(guard, tip, allowances)) return [];
  const refused = onRef(tip, 'it is a lightweight tag, which has no signature');
  const excepted = await guard.except(refused);
  return [passes(excepted) && (await guard.isCovered(tip.id)) ? excepted : refused];
}

/** A tag that passes must still be what it was made as: of this name, and on a commit. */
function asAWhole({ tagName, fault }: Tip, finding: Finding): Finding {
  const { object, judgement, passedAs } = finding;
  const { data } = object;
  const ownName = data && tryParse(() => tagLinks(data))?.name;
  const misnamed = tagName !== null && ownName !== tagName && `the tag was signed as "${ownName}", not as "${tagName}"`;
  const reason = passes(finding) && (misnamed || (!passedAs && fault));
  return reason ? { object, judgement: notAllowed(judgement, reason) } : finding;
}

/** Judges a tag's layers. Call it after the commits under the tag. */
export async function judgeTip(guard: Guard, tip: Tip): Promise<Finding[]> {
  const { layers, commit, fault, tagName } = tip;
  const allowances = tagName === null ? [] : await guard.authority.allowances(`refs/tags/${tagName}`);
  if (layers.length === 0 && fault) return [onRef(tip, fault)];
  if (layers.length === 0) return tagName === null ? [] : judgeLightweight(guard, tip, allowances);

  const base = commit ? [commit] : [];
  const findings: Finding[] = [];
  for (const [depth, object] of layers.entries()) {
    const own = await guard.authority.signature(object, base);
    const ruling = depth === 0 ? allowances : [];
    if (own.status === 'unsigned' && (await mayBeUnsigned(guard, tip, ruling))) continue;
    const judgement = (own.status === 'good' && (await disallowed(guard, object, base, ruling))) || own;
    // An exception is for the tag alone, so it must be plain that no commit hides behind a tag that cannot be followed.
    const finding = tip.isCutShort ? { object, judgement } : await guard.except({ object, judgement }, commit);
    findings.push(depth === 0 ? asAWhole(tip, finding) : finding);
  }
  // A tag that leads to no commit has escaped the check of the commits under it.
  const isSettled = findings.some((finding) => !passes(finding)) || findings[0]?.passedAs;
  return fault && !isSettled ? [onRef(tip, fault)] : findings;
}
