// Counts how many different people have signed, for `verify --threshold` and for a seal's quorum.
import type { X509Certificate } from '../crypto/x509/certificate.js';
import { rosterOf } from '../trust/roster.js';
import type { Trust } from '../trust/trust.js';
import type { FullVerdict } from '../trust/verdict.js';
import { countDistinct, makersUnder } from './people.js';

export interface Count {
  /** How many different signers have made a good signature. */
  readonly signers: number;
  /** Whether a signature is bad, or so damaged that it might be. No number of good ones makes up for that. */
  readonly isSpoilt: boolean;
}

/**
 * `anchors` are the X.509 certificates from `--key`. Each counts as one signer, together with all that it has issued.
 * `everyone` is a wider trust, whose entries may show that two keys are one person's.
 */
export async function countSigners(
  verdicts: readonly FullVerdict[],
  trust: Trust,
  time: number,
  anchors: readonly X509Certificate[],
  everyone: Trust = trust,
): Promise<Count> {
  const good = verdicts.filter(({ status }) => status === 'good');
  const entries = good.length > 1 ? (await rosterOf(everyone, time)).entries : null;
  const makers = good.map(makersUnder(trust, entries, { signatures: good, anchors }));
  // Makers with the same marks are interchangeable, so keep one of each.
  const named = makers.filter(({ person }) => person.size > 0);
  const distinct = new Map(named.map((one) => [JSON.stringify([[...one.person].sort(), one.patterns]), one]));
  return {
    signers: countDistinct([...distinct.values()]),
    isSpoilt: verdicts.some(({ status }) => status === 'bad' || status === 'malformed'),
  };
}
