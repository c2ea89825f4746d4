// The work behind `keysign attestation`: making evidence, writing a challenge for it, and judging it.
import type { Challenge, Evidence } from '../crypto/evidence.js';
import type { PublicKey } from '../crypto/public-key.js';
import { parseCertificate } from '../crypto/x509/certificate.js';
import { about, KeysignError, malformed } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { type Context, STDIN } from '../host/context.js';
import { resolvePath } from '../host/files/paths.js';
import { readFileWithin } from '../host/files/reading.js';
import { collect } from '../host/payload.js';
import { evidenceFor } from '../keys/evidence.js';
import { EVIDENCE_LIMIT } from '../limits.js';
import type { Attestation, RejectedEvidence } from '../trust/attestation/attestation.js';
import { armorChallenge, parseChallenge } from '../trust/attestation/challenge.js';
import { armorEvidence, parseEvidence } from '../trust/attestation/evidence.js';
import { judgeEvidence, unreadableEvidence } from '../trust/attestation/judge.js';
import { Roots } from '../trust/attestation/roots.js';
import { challengeFor } from '../trust/attestation/tpm.js';
import { readAttestationRoots } from '../trust/load.js';
import { splitTrustFile } from '../trust/store/trust-file.js';

export function inputLabel(path: string): string {
  return path === '-' ? 'stdin' : path;
}

async function readInput(context: Context, path: string): Promise<Buffer> {
  if (path === '-') return collect(context.streams.read(STDIN), EVIDENCE_LIMIT, inputLabel(path));
  return readFileWithin(resolvePath(context, path), EVIDENCE_LIMIT);
}

async function parseInput<T>(context: Context, path: string, parse: (data: Buffer) => T): Promise<T> {
  const data = await readInput(context, path);
  try {
    return parse(data);
  } catch (error) {
    throw about(inputLabel(path), error);
  }
}

function certificatesIn(data: Buffer): Buffer[] {
  const { certificates } = splitTrustFile(data);
  if (certificates.length === 0) throw malformed('it holds no certificate');
  return certificates.map((wrapped) => parseCertificate(wrapped.data).der);
}

export interface MakeRequest {
  /** The paths of `--challenge` and `--endorsement`. */
  readonly challenge?: string | undefined;
  readonly endorsement?: string | undefined;
}

export async function makeEvidence(lookup: Lookup, name: string, paths: MakeRequest): Promise<string> {
  const { context } = lookup;
  const challenge = paths.challenge === undefined ? null : await parseInput(context, paths.challenge, parseChallenge);
  const certificates =
    paths.endorsement === undefined ? [] : await parseInput(context, paths.endorsement, certificatesIn);
  return armorEvidence(await evidenceFor(lookup, name, { challenge, certificates }));
}

export function makeChallenge(context: Context, path: string): Promise<string> {
  return parseInput(context, path, (data) => {
    const evidence = parseEvidence(data);
    if (evidence.form === 'tpm') return armorChallenge(challengeFor(evidence));
    throw new KeysignError(
      'usage',
      `${inputLabel(path)} is not a TPM's evidence, and no other is answered with a challenge`,
      'to check it, run: keysign attestation verify EVIDENCE',
    );
  });
}

export interface EvidenceCheck {
  /** `evidence`, `challenge` and `roots` are paths. */
  readonly evidence: string;
  readonly challenge?: string | undefined;
  readonly roots?: readonly string[] | undefined;
  /** The evidence must be about one of these keys. Null accepts any key. */
  readonly keys: readonly PublicKey[] | null;
}

/** A good verdict, with the evidence in the form in which it is stored. */
export type Accepted = Attestation & { readonly evidence: Evidence };

/**
 * A FIDO challenge is arbitrary bytes, which are stored in the evidence. A TPM's challenge is returned beside the
 * evidence, so that the answer can be checked against it.
 */
async function withChallenge(
  context: Context,
  evidence: Evidence,
  path: string | undefined,
): Promise<[Evidence, Challenge | null]> {
  if (path === undefined) return [evidence, null];
  if (evidence.form === 'tpm') return [evidence, await parseInput(context, path, parseChallenge)];
  if (evidence.form === 'fido') return [{ ...evidence, challenge: await readInput(context, path) }, null];
  throw new KeysignError('usage', "a card's statement answers no challenge", 'leave out --challenge');
}

export async function checkEvidence(lookup: Lookup, request: EvidenceCheck): Promise<Accepted | RejectedEvidence> {
  const { context } = lookup;
  if (request.evidence === '-' && request.challenge === '-')
    throw new KeysignError('usage', 'stdin cannot hold both the evidence and the challenge');
  const roots = new Roots(await readAttestationRoots(lookup, request.roots));
  const data = await readInput(context, request.evidence);
  let parsed: Evidence;
  try {
    parsed = parseEvidence(data);
  } catch (error) {
    return unreadableEvidence(error);
  }
  const [evidence, answerCheck] = await withChallenge(context, parsed, request.challenge);
  const verdict = judgeEvidence(evidence, { roots, keys: request.keys, answerCheck });
  return verdict.status === 'good' ? { ...verdict, evidence } : verdict;
}
