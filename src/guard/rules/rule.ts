import type { Finding } from '../../history/finding.js';
import { notAllowed } from '../../history/judge.js';
import type { Gate, Update } from '../change.js';
import type { Judging } from '../judging.js';

export interface Rule {
  /** As the manual's table of gates has it. */
  readonly name: string;
  /** The gates that cannot apply it, each with the reason. Every other gate does. */
  readonly notAt?: Partial<Record<Gate, string>>;
  /** Whether it also applies to the refs that are not guarded. */
  readonly isForEveryRef?: boolean;
  /** What it finds on one update. The update is refused if any finding does not pass. */
  apply(judging: Judging, update: Update): Promise<Finding[]>;
  /** Ways out for an update that is refused. The offenders are those of all rules. */
  remedy?(judging: Judging, update: Update, offenders: readonly Finding[]): Promise<string[]>;
}

export const NOTHING_MOVES = 'an audit moves no ref';

/** Refuses the update as a whole, if there is a reason. No later rule is then applied to it. */
export function refuseRef({ tip, from }: Update, reason: string | null): Finding[] {
  const id = tip?.id ?? from ?? '';
  return reason ? [{ object: { id, type: 'ref', data: null }, verdict: notAllowed(null, reason) }] : [];
}
