import { keyFingerprint } from '../../crypto/ssh/key.js';
import { jsonLine, printable } from '../../encoding/escape.js';
import { Settings } from '../../git/settings.js';
import { type Context, STDOUT } from '../../host/context.js';
import { inform } from '../../host/report.js';
import { checkEvidence, type MakeRequest, makeChallenge, makeEvidence } from '../../operations/attestation.js';
import { keysNamed, ownKeysOf } from '../../signers/named-keys.js';
import { describeDevice, deviceFields, type EvidenceVerdict } from '../../trust/attestation/attestation.js';
import { EXIT } from '../exit.js';
import { palette, statusColour } from '../style.js';
import { keyArgument, lookupFor } from '../values.js';

export async function make(
  context: Context,
  name: string,
  options: MakeRequest & { passphraseFd?: number },
): Promise<void> {
  context.streams.write(STDOUT, await makeEvidence(lookupFor(context, options), keyArgument(name) ?? '', options));
}

export async function challenge(context: Context, path: string): Promise<void> {
  context.streams.write(STDOUT, await makeChallenge(context, path));
}

interface EvidenceFlags {
  readonly roots?: string[];
  readonly challenge?: string;
  readonly key?: string;
  readonly json?: boolean;
}

function reasonOf(verdict: EvidenceVerdict): string | null {
  if (verdict.status !== 'good') return verdict.reason;
  if (!verdict.key) return 'the key is for another application than ssh:, so only --key can tell which key it is';
  return verdict.isTouchOptional ? "the card's admin PIN can turn the touch off" : null;
}

export async function verify(context: Context, evidence: string, options: EvidenceFlags): Promise<number> {
  const lookup = { context, settings: new Settings(context) };
  const name = keyArgument(options.key);
  const keys = name === null ? null : (await keysNamed(lookup, name)).keys.flatMap(ownKeysOf);
  const verdict = await checkEvidence(lookup, { ...options, evidence, keys });
  const { status } = verdict;
  const fingerprint = verdict.status === 'good' && verdict.key ? keyFingerprint(verdict.key) : null;
  const reason = reasonOf(verdict);
  if (options.json) context.streams.write(STDOUT, jsonLine({ status, fingerprint, ...deviceFields(verdict), reason }));
  else {
    const subject = fingerprint ? `key ${fingerprint}` : 'a key';
    const shown = verdict.status === 'good' && `${subject} was made in this device: ${describeDevice(verdict)}`;
    const sentence = printable([shown, reason].filter(Boolean).join('; '));
    context.streams.write(STDOUT, `${statusColour(palette(context, STDOUT), status)(status)}: ${sentence}\n`);
    if (verdict.status !== 'good' && verdict.hint) inform(context, `hint: ${verdict.hint}`);
  }
  return status === 'good' ? EXIT.success : EXIT.no;
}
