import { allow } from './allow.js';
import { approvals } from './approvals.js';
import { claimedTip } from './claimed-tip.js';
import { moves } from './moves.js';
import { names } from './names.js';
import { newToPolicyBranch } from './new-to-policy-branch.js';
import { ownLine } from './own-line.js';
import { policyBranch } from './policy-branch.js';
import { pushCertificate } from './push-certificate.js';
import { receiveSettings } from './receive-settings.js';
import { rewrites } from './rewrites.js';
import type { Rule } from './rule.js';
import { seal } from './seal.js';
import { signatures } from './signatures.js';
import { tags } from './tags.js';
import { trialMerge } from './trial-merge.js';

/** Every gate applies these, in this order. A rule may rely on the signatures only if it comes after that rule. */
export const RULES: readonly Rule[] = [
  rewrites,
  names,
  receiveSettings,
  claimedTip,
  pushCertificate,
  signatures,
  tags,
  moves,
  newToPolicyBranch,
  policyBranch,
  seal,
  ownLine,
  allow,
  approvals,
  trialMerge,
];
