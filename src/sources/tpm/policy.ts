// The policy that a TSS2 key file gives for its key: commands that are run in order in a policy session. A file is
// not trusted to pick commands, so each step is rebuilt from a list of those that keysign knows.

import { sized, TPM_HASHES, TpmReader } from '../../crypto/tpm/structures.js';
import { EMPTY, uint32 } from '../../encoding/bytes.js';
import { type DerValue, derChildren, derContent, derNumber, TAG } from '../../encoding/der.js';
import { KeysignError, malformed } from '../../errors.js';
import { COMMAND } from './replies.js';

const POLICY_PASSWORD = 0x18c;
const MAX_STEPS = 32;

/** For messages. */
const OTHER_COMMANDS: ReadonlyMap<number, string> = new Map([
  [0x149, 'PolicyNV'],
  [0x151, 'PolicySecret'],
  [0x160, 'PolicySigned'],
  [0x16a, 'PolicyAuthorize'],
  [0x16d, 'PolicyCounterTimer'],
  [0x16f, 'PolicyLocality'],
  [0x171, 'PolicyOR'],
]);

export interface PolicyStep {
  readonly code: number;
  /** As the TPM takes them. */
  readonly parameters: Buffer;
  /** The PCRs that it depends on, as tpm2_pcrread takes them: `sha256:0,7`. */
  readonly pcrs?: string;
}

export interface TpmPolicy {
  readonly steps: readonly PolicyStep[];
  readonly needsPassword: boolean;
  /** The first of its commands that keysign does not run. */
  readonly unsupported: string | null;
}

/** A TPML_PCR_SELECTION. */
function readSelection(reader: TpmReader): { bytes: Buffer; pcrs: string } {
  const start = reader.consumed().length;
  const banks: string[] = [];
  for (let left = reader.uint32(); left > 0; left--) {
    const hash = reader.uint16();
    const chosen = [...reader.take(reader.uint8())].flatMap((byte, index) =>
      [0, 1, 2, 3, 4, 5, 6, 7].filter((bit) => byte & (1 << bit)).map((bit) => index * 8 + bit),
    );
    if (chosen.length > 0) banks.push(`${TPM_HASHES.get(hash) ?? hash}:${chosen.join(',')}`);
  }
  return { bytes: reader.consumed().subarray(start), pcrs: banks.join('+') };
}

/**
 * openssl_tpm2_engine writes the selection and then the bare digest. The TPM's own order is the sized digest and then
 * the selection. Only a selection starts with a small count that is not zero.
 */
function pcrStep(body: Buffer): PolicyStep {
  const reader = new TpmReader(body, "the TPM key's policy");
  const isSelectionFirst = body.length >= 4 && body.readUInt16BE(0) === 0 && body.readUInt16BE(2) > 0;
  const first = isSelectionFirst ? null : reader.sized();
  const { bytes, pcrs } = readSelection(reader);
  const digest = first ?? reader.take(Math.min(reader.remaining, 64));
  reader.end();
  return { code: COMMAND.policyPcr, parameters: Buffer.concat([sized(digest), bytes]), pcrs };
}

function stepOf(code: number, body: Buffer): PolicyStep | null {
  if (code === COMMAND.policyPcr) return pcrStep(body);
  // PolicyPassword and PolicyAuthValue give the same digest, and the second keeps the password off the bus.
  if (code === COMMAND.policyAuthValue || code === POLICY_PASSWORD)
    return { code: COMMAND.policyAuthValue, parameters: EMPTY };
  if (code !== COMMAND.policyCommandCode) return null;
  return { code, parameters: uint32(new TpmReader(body, "the TPM key's policy").uint32()) };
}

/** `entries` are the members of the file's SEQUENCE OF TPMPolicy. */
export function parsePolicy(entries: readonly DerValue[]): TpmPolicy {
  if (entries.length > MAX_STEPS) throw malformed(`the TPM key's policy has more than ${MAX_STEPS} steps`);
  const steps: PolicyStep[] = [];
  let unsupported: string | null = null;
  for (const entry of entries) {
    const [first, second] = derChildren(entry);
    const code = derNumber(derChildren(first, 0xa0)[0]);
    const step = stepOf(code, derContent(derChildren(second, 0xa1)[0], TAG.octetString));
    if (step) steps.push(step);
    else unsupported ??= OTHER_COMMANDS.get(code) ?? `command 0x${code.toString(16)}`;
  }
  return { steps, needsPassword: steps.some(({ code }) => code === COMMAND.policyAuthValue), unsupported };
}

export function policyBroken({ steps }: TpmPolicy, subject: string): KeysignError {
  const pcrs = steps.flatMap((step) => step.pcrs || []).join('+');
  if (!pcrs)
    return new KeysignError(
      'key-unusable',
      `${subject} is bound to another policy than its file gives; no try was spent`,
      'copy the key file again, whole',
    );
  return new KeysignError(
    'key-unusable',
    `the policy of ${subject} no longer holds: PCRs ${pcrs} do not have the values that it is bound to; no try was spent`,
    'an update of the firmware or the boot chain changes them; start the machine as before, or make a new key',
    `to see their values, run: tpm2_pcrread ${pcrs}`,
  );
}
