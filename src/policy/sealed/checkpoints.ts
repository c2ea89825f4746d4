// A cache in the git directory: tips of the policy branch whose whole history has passed. With one, a push or an audit
// judges only what has come since. It can be deleted at any time.
import { mkdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { digestOf } from '../../crypto/digest.js';
import { hasCode, systemCode } from '../../errors.js';
import type { Lookup } from '../../git/lookup.js';
import { readFileWithin, statIfThere } from '../../host/files/reading.js';
import { writeFileAtomically } from '../../host/files/writing.js';
import { SIGNATURE_LIMIT } from '../../limits.js';
import { memoryDirectory } from '../audited.js';

export interface Checkpoint {
  /** A digest of keysign's version and of the settings under which it has passed. */
  readonly basis: string;
  readonly tip: string;
  /** The commit from which the tip's policy is in force. */
  readonly landing: string;
  /** Whether any policy up to there has had trustMerges. */
  readonly mayHaveVouched: boolean;
}

/** A hook records a tip before git has moved the ref, and git may yet fail to. So the one before is kept as well. */
const KEPT_FOR_A_BASIS = 2;
const KEPT_IN_ALL = 8;

/** It ends in a checksum, since a damaged line could name the wrong policy. */
function encodeCheckpoint({ basis, tip, landing, mayHaveVouched }: Checkpoint): string {
  const fields = `${basis} ${tip} ${landing} ${mayHaveVouched ? 'vouched' : 'signed'}`;
  return `${fields} ${digestOf('sha256', fields).toString('hex', 0, 8)}\n`;
}

function parseCheckpoint(line: string): Checkpoint[] {
  const [basis = '', tip = '', landing = '', merges] = line.split(' ');
  const checkpoint = { basis, tip, landing, mayHaveVouched: merges === 'vouched' };
  return encodeCheckpoint(checkpoint) === `${line}\n` ? [checkpoint] : [];
}

export class Checkpoints {
  /** The newest first. */
  readonly all: readonly Checkpoint[];
  readonly #path: string | null;

  private constructor(path: string | null, all: readonly Checkpoint[]) {
    this.#path = path;
    this.all = all;
  }

  static async read(lookup: Lookup): Promise<Checkpoints> {
    const directory = await memoryDirectory(lookup);
    const path = directory && join(directory, 'checkpoints');
    const text = path && statIfThere(path) ? readFileWithin(path, SIGNATURE_LIMIT).toString() : '';
    return new Checkpoints(path, text.split('\n').flatMap(parseCheckpoint));
  }

  has(basis: string, tip: string): boolean {
    return this.all.some((one) => one.basis === basis && one.tip === tip);
  }

  /** Where it cannot be written, the next run only takes longer. */
  add(passed: readonly Checkpoint[], usedTip: string | null): void {
    const isUsed = ({ tip }: Checkpoint): number => Number(tip === usedTip);
    const kept: Checkpoint[] = [];
    for (const one of [...passed, ...this.all.toSorted((a, b) => isUsed(b) - isUsed(a))]) {
      const alike = kept.filter(({ basis }) => basis === one.basis);
      if (alike.length < KEPT_FOR_A_BASIS && !alike.some(({ tip }) => tip === one.tip)) kept.push(one);
    }
    if (this.#path === null) return;
    try {
      mkdirSync(dirname(this.#path), { recursive: true });
      writeFileAtomically(this.#path, kept.slice(0, KEPT_IN_ALL).map(encodeCheckpoint).join(''));
    } catch (error) {
      if (!hasCode(error, 'io') && !systemCode(error)) throw error;
    }
  }
}
